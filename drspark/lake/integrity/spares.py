"""Second copies of the small files that nothing could make again: log entries, and the lake's own records."""

import posixpath
import zlib

from drspark.engine.files import Files
from drspark.lake.delta.log import LOG, is_whole_entry
from drspark.lake.integrity.inventory import TableRecord

SPARES = "_spares"


def spare_path(table: str, path: str) -> str:
    """So named that no tool takes the folder for a table."""
    return f"{SPARES}/{table}/{posixpath.basename(path)}.spare"


def read_spare(files: Files, table: str, path: str, record: TableRecord) -> bytes | None:
    """The file as it was written, if it has a spare and that is whole, as far as the record can tell."""
    if not (content := files.read(spare_path(table, path))):
        return None
    if (file := record.entries.get(path) or record.data.get(path)) is None:
        # The inventory is lost too, so an entry can only be asked to make sense.
        return content if path.startswith(f"{LOG}/") and is_whole_entry(content) else None
    is_whole = len(content) == file.size and file.checksum in (None, zlib.crc32(content))
    return content if is_whole else None


def write_spare(files: Files, table: str, path: str) -> int | None:
    """Copy a file of a table, and return its checksum. None if the file is not there."""
    if (content := files.read(f"{table}/{path}")) is None:
        return None
    files.write(spare_path(table, path), content)
    return zlib.crc32(content)
