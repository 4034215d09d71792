"""Second copies of the small files that nothing could make again: log entries, and the lake's own records."""

import posixpath
import zlib

from drspark.engine.files import Files
from drspark.lake.integrity.inventory import FileRecord

SPARES = "_spares"


def spare_path(table: str, path: str) -> str:
    """So named that no tool takes the folder for a table."""
    return f"{SPARES}/{table}/{posixpath.basename(path)}.spare"


def read_spare(files: Files, table: str, path: str, record: FileRecord) -> bytes | None:
    """The file as it was written, if it has a spare and that is whole."""
    content = files.read(spare_path(table, path))
    return content if content is not None and zlib.crc32(content) == record.checksum else None


def write_spare(files: Files, table: str, path: str) -> int | None:
    """Copy a file of a table, and return its checksum. None if the file is not there."""
    if (content := files.read(f"{table}/{path}")) is None:
        return None
    files.write(spare_path(table, path), content)
    return zlib.crc32(content)
