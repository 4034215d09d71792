"""Any version of a Delta table as a DataFrame, on either engine."""

import os
import re
import tempfile
from collections import defaultdict
from pathlib import Path

from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql.types import StructField, StructType

from drspark.engine.base import Engine
from drspark.engine.files import files_of
from drspark.engine.links import link
from drspark.errors import SetupError
from drspark.lake.delta import direct
from drspark.lake.delta.log import LOG, hinted_checkpoint
from drspark.settings.paths import local_path


def read_delta(engine: Engine, location: str, version: int) -> DataFrame:
    """Open one version. Sail 0.7 starts from `_last_checkpoint` even for an earlier version, and then fails."""
    if not engine.is_spark and (hinted_checkpoint(files_of(location, engine), ".") or 0) > version:
        if folder := local_path(location):
            location = _linked_up_to(version, Path(folder), engine)
        else:
            return _read_from_object_store(engine, location, version)
    return engine.start().read.format("delta").option("versionAsOf", version).load(engine.path(location))


def _linked_up_to(version: int, table: Path, engine: Engine) -> str:
    """Make a temporary folder of links, in which the table's log ends at that version."""
    links = Path(tempfile.mkdtemp(dir=engine.local_folder))
    for name in set(os.listdir(table)) - {LOG}:
        link(table / name, links / name)
    (links / LOG).mkdir()
    for name in os.listdir(table / LOG):
        numbered = re.match(r"(\d{20})\.(json|checkpoint)", name)
        if name == "_sidecars" or (numbered and int(numbered[1]) <= version):
            link(table / LOG / name, links / LOG / name)
    return str(links)


def _read_from_object_store(engine: Engine, location: str, version: int) -> DataFrame:
    folder = direct.TableFolder(location, engine.store_options(location))
    if direct.has_deletion_vectors(folder, version):
        raise SetupError(
            f"{location}: version {version} has deletion vectors and a later checkpoint. "
            "In an object store, only --engine spark can read such a version."
        )
    return read_data_files(engine, folder, version)


def read_data_files(engine: Engine, folder: direct.TableFolder, version: int) -> DataFrame:
    """Have delta-rs list a version's files, and the engine read them as Parquet. None may have a deletion vector."""
    spark = engine.start()  # before which no column can be named
    files, described = direct.data_files(folder, version)
    schema = StructType.fromJson(described)
    if not files:
        return spark.createDataFrame([], schema)
    stored_name = {each.name: each.metadata.get("delta.columnMapping.physicalName", each.name) for each in schema}
    by_partition = defaultdict(list)
    for file in files:
        by_partition[tuple(file.partition.items())].append(file.path)

    parts = []
    for partition, paths in by_partition.items():
        values, stored, columns = dict(partition), [], []
        for each in schema:
            key = each.name if each.name in values else stored_name[each.name]
            if key in values:
                columns.append(F.lit(values[key]).cast(each.dataType.simpleString()).alias(each.name))
            else:
                stored.append(StructField(key, each.dataType))
                columns.append(F.col(f"`{key.replace('`', '``')}`").alias(each.name))
        parts.append(engine.read_parquet(paths, StructType(stored)).select(*columns))
    return _union(parts)


def _union(parts: list[DataFrame]) -> DataFrame:
    """By halves, since a plan may be nested only so deep."""
    if len(parts) == 1:
        return parts[0]
    half = len(parts) // 2
    return _union(parts[:half]).union(_union(parts[half:]))
