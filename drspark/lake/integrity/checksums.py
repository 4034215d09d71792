"""The CRC-32 of files. It catches any changed byte, costs little beside reading them, and Spark has it built in."""

import zlib
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from urllib.parse import unquote

from pyspark.sql import functions as F

from drspark.engine.base import Engine
from drspark.engine.files import Files, HadoopFiles
from drspark.lake.delta.log import READS_AT_ONCE
from drspark.settings.paths import literal_path

# A cluster's driver reads no more than this itself.
DRIVER_BYTES = 64 << 20
# Spark holds a whole file in memory.
LARGEST_SPARK_FILE_BYTES = 1 << 30


def checksums(files: Files, lake_path: str, engine: Engine, sizes: Mapping[str, int]) -> dict[str, int | None]:
    """Read those files of the lake, by path. One that a disk refuses to give has None."""
    known: dict[str, int | None] = {}
    if sum(sizes.values()) > DRIVER_BYTES and (isinstance(files, HadoopFiles) or engine.local_folder is None):
        paths = [path for path, size in sizes.items() if _suits_spark(path, size)]
        with suppress(Exception):  # Spark fails the job for one bad file. The driver then finds out which
            known |= checksums_on_spark(lake_path, engine, paths)
    others = [path for path in sizes if path not in known]
    with ThreadPoolExecutor(READS_AT_ONCE) as threads:
        return known | dict(zip(others, threads.map(partial(_checksum, files), others), strict=True))


def _suits_spark(path: str, size: int) -> bool:
    return path.endswith(".parquet") and "/_" not in path and size <= LARGEST_SPARK_FILE_BYTES


def checksums_on_spark(lake_path: str, engine: Engine, paths: list[str]) -> dict[str, int]:
    located = [literal_path(engine.path(f"{lake_path}/{path}")) for path in paths]
    contents = engine.start().read.format("binaryFile").load(located)
    wanted = set(paths)
    found: dict[str, int] = {}
    for url, checksum in contents.select("path", F.crc32("content")).collect():
        # Spark gives each path as a URL of its own spelling, which ends as ours does.
        for parts in (url.split("/"), unquote(url).split("/")):
            endings = {"/".join(parts[first:]) for first in range(len(parts))}
            found |= dict.fromkeys(endings & wanted, checksum)
    return found


def _checksum(files: Files, path: str) -> int | None:
    checksum = 0
    try:
        for part in files.parts(path):
            checksum = zlib.crc32(part, checksum)
    except PermissionError:  # which is no damage
        raise
    except OSError:
        return None
    return checksum
