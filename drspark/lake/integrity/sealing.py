"""Adding a table's new files to the inventory, with their checksums and spares."""

from collections.abc import Collection
from concurrent.futures import ThreadPoolExecutor
from functools import partial

from drspark.engine.files import Files
from drspark.lake.delta.log import READS_AT_ONCE, entry_path
from drspark.lake.integrity.checks import Checksums, hadoop_checksum_path, log_version
from drspark.lake.integrity.inventory import FileRecord, TableRecord
from drspark.lake.integrity.spares import write_spare
from drspark.lake.tables import Table


def seal_table(
    files: Files, table: Table, record: TableRecord, version: int, own_commits: Collection[int], checksums: Checksums
) -> None:
    """Bring the record up to that version. `own_commits` are the versions that this run made."""
    record.follow_log(files, table.name, version)
    new_entries = {path: file for path, file in record.entries.items() if file.checksum is None}
    if not new_entries:
        return
    sizes = files.sizes(table.name)
    new_data = {
        path: file
        for path, file in record.data.items()
        if file.checksum is None and not file.is_given_up and sizes.get(path) == file.size
    }
    for file in new_data.values():
        file.is_ours = file.added in own_commits
    new_aids = _new_aids(record, sizes)
    record.aids |= new_aids

    spared = new_entries | new_data if table.has_spare else new_entries
    with ThreadPoolExecutor(READS_AT_ONCE) as threads:
        for path, checksum in zip(spared, threads.map(partial(write_spare, files, table.name), spared), strict=True):
            spared[path].checksum = checksum
    others = {f"{table.name}/{path}": file for path, file in (new_data | new_aids).items() if path not in spared}
    for path, checksum in checksums({path: file.size for path, file in others.items()}).items():
        others[path].checksum = checksum


def _new_aids(record: TableRecord, sizes: dict[str, int]) -> dict[str, FileRecord]:
    versions = {hadoop_checksum_path(path): file.added for path, file in record.data.items()}
    for path in sizes:
        if (version := log_version(path)) is not None and version <= record.version and path != entry_path(version):
            versions[path] = version
    return {
        path: FileRecord(sizes[path], versions[path]) for path in versions.keys() & sizes.keys() - record.aids.keys()
    }
