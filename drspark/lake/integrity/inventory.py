"""The size and checksum of every file of the lake's tables, and which versions have it."""

import gzip
import json
import zlib
from dataclasses import dataclass, field
from urllib.parse import unquote

from drspark.engine.files import Files
from drspark.lake.delta.log import entry_path, parse_actions, read_entries, removals_first

# The spare is written first, so that a crash leaves one of the two whole.
INVENTORY_COPIES = ("_inventory.json.gz", "_spares/inventory.json.gz")


class UnreadableEntryError(Exception):
    def __init__(self, version: int) -> None:
        self.version = version


@dataclass
class FileRecord:
    size: int
    added: int  # the first version that has it
    removed: int | None = None  # the first version that no longer has it
    checksum: int | None = None  # CRC-32, once it has been sealed
    is_ours: bool = False  # a run saw itself commit it
    is_given_up: bool = False  # it is damaged, and the runs that had it can no longer be audited

    def is_in(self, version: int) -> bool:
        return self.added <= version and (self.removed is None or version < self.removed)


@dataclass
class TableRecord:
    """Paths are relative to the table's folder."""

    generation: int = 0  # see `State.generations`
    version: int = -1  # up to which the log has been taken in
    entries: dict[str, FileRecord] = field(default_factory=dict)  # of the log
    data: dict[str, FileRecord] = field(default_factory=dict)
    # Files that engines can do without: checkpoints, and their own checksums.
    aids: dict[str, FileRecord] = field(default_factory=dict)

    def follow_log(self, files: Files, table: str, until: int) -> None:
        """Take in the entries that are not recorded yet, and the files that they name, without checksums."""
        versions = range(self.version + 1, until + 1)
        for version, entry in zip(versions, read_entries(files, table, versions), strict=True):
            try:
                self._take_in(entry, version)
            except (ValueError, KeyError, TypeError):
                raise UnreadableEntryError(version) from None

    def _take_in(self, entry: bytes, version: int) -> None:
        if not (actions := parse_actions(entry)):
            raise ValueError("The entry is empty")
        for kind, action in removals_first(actions):
            if kind not in ("add", "remove") or not _is_inside_table(path := unquote(action["path"])):
                continue
            if kind == "add":
                self.data.setdefault(path, FileRecord(action["size"], version)).removed = None
            elif path in self.data:
                self.data[path].removed = version
        self.entries[entry_path(version)] = FileRecord(len(entry), version)
        self.version = version


def _is_inside_table(path: str) -> bool:
    """Another program's entry may name a file anywhere."""
    return not (path.startswith(("/", "_")) or ":/" in path or "\\" in path or ".." in path.split("/"))


@dataclass
class Inventory:
    tables: dict[str, TableRecord] = field(default_factory=dict)

    @classmethod
    def load(cls, files: Files) -> "Inventory":
        """Read the later of the copies that are whole. A lake of an earlier release has none, and starts empty."""
        contents = {files.read(path) for path in INVENTORY_COPIES}
        whole = [inventory for inventory in map(cls.from_bytes, contents) if inventory]
        return max(whole, key=cls._progress, default=cls())

    def _progress(self) -> tuple[int, int]:
        """It rises with every commit, and with every table that begins again."""
        records = self.tables.values()
        return sum(record.generation for record in records), sum(record.version + 1 for record in records)

    @classmethod
    def from_bytes(cls, content: bytes | None) -> "Inventory | None":
        try:
            stored = json.loads(gzip.decompress(content or b""))  # which checks its own CRC-32
        except (ValueError, OSError, EOFError, zlib.error):
            return None
        for table in stored.values():
            for kind in ("entries", "data", "aids"):
                table[kind] = {path: FileRecord(**record) for path, record in table[kind].items()}
        return cls({name: TableRecord(**table) for name, table in stored.items()})

    def save(self, files: Files) -> None:
        content = gzip.compress(json.dumps(self.tables, default=vars).encode(), compresslevel=3, mtime=0)
        for path in reversed(INVENTORY_COPIES):
            files.write(path, content)
