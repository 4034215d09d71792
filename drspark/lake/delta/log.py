"""Reading a Delta table's log, and adding an entry to it. An entry is never changed once it is there."""

import json
import re
import time
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from drspark.engine.files import Files

# Delta would otherwise expire a version by its age, though last night's run may still have read it. `compact` decides.
RETENTION = {
    "delta.logRetentionDuration": "interval 36500 days",
    "delta.deletedFileRetentionDuration": "interval 36500 days",
    "delta.enableExpiredLogCleanup": "false",
}
# A session may turn these on for every new table, as Databricks does. Other engines and readers could not follow.
PLAIN = {
    "delta.enableDeletionVectors": "false",
    "delta.columnMapping.mode": "none",
    "delta.randomizeFilePrefixes": "false",
    "delta.enableRowTracking": "false",
    "delta.enableChangeDataFeed": "false",
    "delta.enableInCommitTimestamps": "false",
    "delta.enableTypeWidening": "false",
    "delta.checkpointPolicy": "classic",
    "delta.appendOnly": "false",
}
LOG, HINT = "_delta_log", "_delta_log/_last_checkpoint"
READS_AT_ONCE = 8
_LONG_AGO_MS = -2_208_988_800_000  # 1900, which is before RETENTION begins
Action = dict[str, Any]


@dataclass
class Snapshot:
    """One version of a table, in the words of its log."""

    protocol: Action = field(default_factory=dict)
    metadata: Action = field(default_factory=dict)
    files: dict[str, Action] = field(default_factory=dict)  # the `add` of each, by its path as the log spells it
    tombstones: dict[str, Action] = field(default_factory=dict)  # the `remove` of each file that it once had

    @property
    def is_plain(self) -> bool:
        """Whether adding and removing files is all that a writer must know of."""
        if "writerFeatures" in self.protocol and self.protocol["minWriterVersion"] >= 7:
            return set(self.protocol["writerFeatures"]) <= {"appendOnly", "invariants"}
        return bool(self.protocol["minWriterVersion"] <= 2)


def entry_path(version: int) -> str:
    return f"{LOG}/{version:020d}.json"


def latest_version(files: Files, table: str) -> int | None:
    entries = (name for name in files.names(f"{table}/{LOG}") if re.fullmatch(r"\d{20}\.json", name))
    return max((int(name[:20]) for name in entries), default=None)


def read_entry(files: Files, table: str, version: int) -> bytes:
    return files.read(f"{table}/{entry_path(version)}") or b""


def read_entries(files: Files, table: str, versions: Iterable[int]) -> Iterator[bytes]:
    with ThreadPoolExecutor(READS_AT_ONCE) as threads:
        yield from threads.map(partial(read_entry, files, table), versions)


def parse_actions(entry: bytes) -> list[tuple[str, Action]]:
    """Split an entry into each action's kind and content. Raises ValueError if it is no list of actions."""
    lines = [json.loads(line) for line in entry.splitlines() if line.strip()]
    if not all(isinstance(line, dict) for line in lines):
        raise ValueError("A line is not an action")
    return [(kind, action) for line in lines for kind, action in line.items() if action]


def is_whole_entry(entry: bytes) -> bool:
    try:
        return bool(parse_actions(entry))
    except ValueError:
        return False


def hinted_checkpoint(files: Files, table: str) -> int | None:
    """The version that `_last_checkpoint` names, if there is such a file and it makes sense."""
    try:
        hint = json.loads(files.read(f"{table}/{HINT}") or b"")
        return hint["version"] if isinstance(hint["version"], int) and isinstance(hint["size"], int) else None
    except (ValueError, KeyError, TypeError):
        return None


def rows_added(files: Files, table: str, version: int) -> int:
    added = (action for kind, action in parse_actions(read_entry(files, table, version)) if kind == "add")
    return sum(json.loads(action.get("stats") or "{}").get("numRecords", 0) for action in added)


def snapshot_at(files: Files, table: str, version: int) -> Snapshot:
    """Replay the log from its start, which the tables of a lake keep."""
    snapshot = Snapshot()
    for entry in read_entries(files, table, range(version + 1)):
        for kind, action in removals_first(parse_actions(entry)):
            if kind == "protocol":
                snapshot.protocol = action
            elif kind == "metaData":
                snapshot.metadata = action
            elif kind == "remove":
                snapshot.files.pop(action["path"], None)
                snapshot.tombstones[action["path"]] = action
            elif kind == "add":
                snapshot.files[action["path"]] = action
                snapshot.tombstones.pop(action["path"], None)
    return snapshot


def removals_first(actions: list[tuple[str, Action]]) -> list[tuple[str, Action]]:
    """One entry may remove a file and add it again, to give it a deletion vector."""
    return sorted(actions, key=lambda pair: pair[0] != "remove")


def entry_between(old: Snapshot, new: Snapshot, operation: str) -> bytes:
    """Make the entry that turns one version of a plain table into another.

    Earlier releases made paths with escapes, which each engine spells in its own way. Readers match a file's removal
    to its addition by the exact text, so this copies it. Sail would also carry such a removal into every checkpoint,
    in a spelling that Spark refuses. Dated long ago, it has expired and is left out.
    """
    now = int(time.time() * 1000)
    actions: list[Action] = [{"commitInfo": {"timestamp": now, "operation": operation, "operationParameters": {}}}]
    if new.metadata != old.metadata:
        actions.append({"metaData": new.metadata})
    for path in sorted(old.files.keys() - new.files.keys()):
        described = {key: old.files[path][key] for key in ("path", "partitionValues", "size")}
        removed_at = now if _is_plain_path(path) else _LONG_AGO_MS
        removal = {"deletionTimestamp": removed_at, "dataChange": True, "extendedFileMetadata": True}
        actions.append({"remove": described | removal})
    for path, removal in sorted(old.tombstones.items()):
        if not _is_plain_path(path) and path not in new.files and removal.get("deletionTimestamp") != _LONG_AGO_MS:
            actions.append({"remove": {"path": path, "deletionTimestamp": _LONG_AGO_MS, "dataChange": True}})
    for path in sorted(new.files.keys() - old.files.keys()):
        actions.append({"add": new.files[path] | {"dataChange": True}})
    return "".join(f"{json.dumps(action)}\n" for action in actions).encode()


def _is_plain_path(path: str) -> bool:
    return bool(re.fullmatch(r"[A-Za-z0-9_=./-]*", path))
