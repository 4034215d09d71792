"""What has happened to someone else's Delta table, as far as its log tells."""

import json
import re
from dataclasses import dataclass, field
from functools import cached_property
from hashlib import sha256

import pyarrow as pa
import pyarrow.parquet as pq

from drspark.engine.files import Files
from drspark.lake.delta.log import Action, parse_actions, read_entry, snapshot_at


def is_elsewhere(path: str) -> bool:
    """Whether a path in a log lies outside its table, as a shallow clone's do."""
    return path.startswith("/") or ":/" in path


@dataclass
class Commits:
    """Only files that change the table's rows count, which leaves out those of OPTIMIZE."""

    added: list[Action] = field(default_factory=list)
    removed: list[Action] = field(default_factory=list)
    metadata: list[Action] = field(default_factory=list)


@dataclass(frozen=True)
class TableVersion:
    location: str
    version: int
    files: Files

    def mark(self, version: int) -> str:
        """Tells this table's commit from that of another, such as one that was dropped from the same place."""
        return sha256(read_entry(self.files, ".", version)).hexdigest()

    def since(self, version: int, mark: str) -> Commits | None:
        """None if the log no longer leads from that commit to this version."""
        if version > self.version or self.mark(version) != mark:
            return None
        found = Commits()
        lists = {"add": found.added, "remove": found.removed, "metaData": found.metadata}
        for number in range(version + 1, self.version + 1):
            if not (content := read_entry(self.files, ".", number)):
                return None
            for kind, action in parse_actions(content):
                if kind in lists and action.get("dataChange", True):
                    lists[kind].append(action)
        return found

    @property
    def is_shallow_clone(self) -> bool:
        """Whether it began with another table's files, and still has any. A log that has lost its start cannot tell."""
        first = parse_actions(read_entry(self.files, ".", 0))
        if not any(kind == "add" and is_elsewhere(action["path"]) for kind, action in first):
            return False
        return any(map(is_elsewhere, snapshot_at(self.files, ".", self.version).files))

    @cached_property
    def metadata(self) -> Action | None:
        names = self.files.names("./_delta_log")
        checkpoints = [name for name in names if re.fullmatch(r"\d{20}\.checkpoint.*\.(parquet|json)", name)]
        for number in range(self.version, -1, -1):
            content = read_entry(self.files, ".", number)
            if found := _metadata_in(content):
                return found
            for name in (name for name in checkpoints if int(name[:20]) == number):
                if found := _metadata_in(self.files.read(f"./_delta_log/{name}") or b""):
                    return found
            if not content:
                break
        return None


def stored_columns(metadata: Action, names: list[str]) -> dict[str, Action]:
    """For each of those columns, its name in the data files, its type, and whether it is a partition's."""
    is_mapped = (dict(metadata.get("configuration") or {}).get("delta.columnMapping.mode") or "none") != "none"
    return {
        each["name"]: {
            "stored": (is_mapped and each["metadata"].get("delta.columnMapping.physicalName")) or each["name"],
            "type": each["type"],
            "is_partition": each["name"] in metadata["partitionColumns"],
        }
        for each in json.loads(metadata["schemaString"])["fields"]
        if each["name"] in names
    }


def _metadata_in(content: bytes) -> Action | None:
    if not content.startswith(b"PAR1"):
        return next((action for kind, action in parse_actions(content) if kind == "metaData"), None)
    rows = pq.ParquetFile(pa.BufferReader(content)).read(["metaData"])
    return next(iter(rows["metaData"].drop_null().to_pylist()), None) if rows.num_columns else None
