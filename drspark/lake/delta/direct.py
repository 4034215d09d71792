"""Delta tables that the driver can reach, through delta-rs. That takes milliseconds, where Spark takes seconds."""

import json
import os
import re
import time
import uuid
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from drspark.engine.base import gathered
from drspark.engine.files import Files
from drspark.engine.object_store import Options, allows_http, native_url
from drspark.lake.delta.log import RETENTION
from drspark.lake.tables import BYTES, COUNT, NUMBER, NUMBERS, TEXT, Table, columns
from drspark.settings.paths import is_mounted_store, is_url

if TYPE_CHECKING:
    from deltalake import DeltaTable

FILES = columns(table=TEXT, name=TEXT, rows=COUNT, bytes=COUNT)
TARGET_FILE_BYTES = 100 << 20
LEAST_ROW_GROUP_BYTES = 1 << 20


@dataclass(frozen=True)
class TableFolder:
    path: str
    options: Options | None = field(default=None, repr=False)

    @property
    def storage_options(self) -> dict[str, str] | None:
        return {**self.options, "aws_allow_http": str(allows_http(self.options)).lower()} if self.options else None


@dataclass(frozen=True)
class DataFile:
    path: str
    partition: dict[str, Any]  # the values that its rows share, and that it does not hold itself


def reaches(lake_path: str) -> bool:
    """delta-rs takes a path for a URL, and panics on characters such as brackets."""
    is_plain = re.fullmatch(r"([A-Za-z]:)?[\w/ .,()=@+~-]+", lake_path)
    return bool(is_plain) and not is_url(lake_path) and not is_mounted_store(lake_path)


def can_optimize(path: str) -> bool:
    """Whether delta-rs can merge the files of a table there. It misreads %20 and the like."""
    return not re.search(r"%[0-9A-Fa-f]{2}", os.path.realpath(path))


def _open(folder: TableFolder, version: int | None = None) -> "DeltaTable":
    from deltalake import DeltaTable

    return DeltaTable(native_url(folder.path), version, folder.storage_options)


def features(folder: TableFolder) -> list[str]:
    """Those that make a table more than its Parquet files. An earlier release let a session's defaults add them."""
    table = _open(folder)
    protocol, configuration = table.protocol(), table.metadata().configuration
    named = {str(each) for each in protocol.writer_features or ()} - {"appendOnly", "invariants"}
    if configuration.get("delta.columnMapping.mode", "none") != "none":
        named.add("columnMapping")
    return sorted(named)


def column_names(folder: TableFolder, version: int) -> list[str]:
    return [each.name for each in _open(folder, version).schema().fields]


def read(folder: TableFolder, version: int) -> pa.Table:
    return _open(folder, version).to_pyarrow_table(engine="datafusion")


def data_files(folder: TableFolder, version: int) -> tuple[list[DataFile], dict[str, Any]]:
    """List a version's files. Also returns its schema, as Spark has it in JSON."""
    table = _open(folder, version)
    actions = pa.table(table.get_add_actions())
    partitions = actions["partition"].to_pylist() if "partition" in actions.column_names else [{}] * len(actions)
    files = [
        DataFile(f"{folder.path}/{unquote(path)}", values)
        for path, values in zip(actions["path"].to_pylist(), partitions, strict=True)
    ]
    return files, json.loads(table.schema().to_json())


def has_deletion_vectors(folder: TableFolder, version: int) -> bool:
    return any(batch.num_rows for batch in _open(folder, version).deletion_vectors())


def write(folder: TableFolder, rows: pa.Table, partitions: Sequence[str], append: bool) -> None:
    from deltalake import write_deltalake

    mode = {"mode": "append"} if append else {"mode": "overwrite", "schema_mode": "overwrite"}
    write_deltalake(
        native_url(folder.path),
        rows,
        partition_by=list(partitions) or None,
        configuration=RETENTION,
        storage_options=folder.storage_options,
        **mode,
    )


def write_files(files: Files, table: Table, batches: Sequence[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    """In a task: data files that `commit_files` will make part of the table. Yields their rows of FILES.

    Partitions must have plain names. Each of the batches that is large enough becomes a row group.
    """
    stored = pa.schema(each for each in table.schema if each.name not in table.partitions)
    labels = [each.name for each in stored if each.type not in (NUMBER, NUMBERS, BYTES)]
    compression: str | dict[str, str] = "snappy"
    if table.uncompressed:
        compression = {name: "none" if name in table.uncompressed else "snappy" for name in stored.names}
    by_folder = defaultdict(list)
    for batch in filter(len, batches):
        parts = {"": batch}
        for name in table.partitions:
            parts = {
                f"{folder}{name}={value}/": rows.filter(pc.equal(rows[name], value))
                for folder, rows in parts.items()
                for value in rows[name].unique().to_pylist()
            }
        for folder, rows in parts.items():
            by_folder[folder].append(rows.select(stored.names))
    for folder, of_folder in by_folder.items():
        name, sink = f"{folder}part-{uuid.uuid4()}.parquet", pa.BufferOutputStream()
        # By these a reader skips the periods and events that it does not need.
        skipped_by = [each for each in labels if each in ("sampling_start", "event_id", "last_stamp")]
        with pq.ParquetWriter(
            sink,
            _as_coded_in(of_folder[0], stored),
            compression=compression,
            use_dictionary=labels,
            write_statistics=skipped_by,
            store_schema=False,
        ) as writer:
            for rows in gathered(of_folder, LEAST_ROW_GROUP_BYTES):
                writer.write_batch(rows)
        files.write(f"{table.name}/{name}", content := sink.getvalue().to_pybytes())
        yield pa.record_batch([[table.name], [name], [sum(map(len, of_folder))], [len(content)]], FILES)


def _as_coded_in(rows: pa.RecordBatch, schema: pa.Schema) -> pa.Schema:
    """A column that comes as a dictionary is stored as any other of its values' type."""
    return pa.schema(
        given if pa.types.is_dictionary(given.type) else each for each, given in zip(schema, rows.schema, strict=True)
    )


def commit_files(folder: TableFolder, files: pa.Table, append: bool) -> None:
    """Beside what the table holds, or in place of it."""
    from deltalake.transaction import AddAction

    now, table = int(time.time() * 1000), _open(folder)
    added = [
        AddAction(name, size, dict(re.findall("([^/]+)=([^/]+)/", name)), now, True, json.dumps({"numRecords": rows}))
        for name, rows, size in zip(*(files[each].to_pylist() for each in ("name", "rows", "bytes")), strict=True)
    ]
    mode, partitions = "append" if append else "overwrite", table.metadata().partition_columns
    table.create_write_transaction(list(added), mode, table.schema(), partitions or None)


def optimize(folder: TableFolder) -> None:
    _open(folder).optimize.compact(target_size=TARGET_FILE_BYTES, max_concurrent_tasks=1)
