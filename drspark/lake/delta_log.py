"""What a Delta table's log says, without opening the table."""

import json
import re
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


def commit_versions(files: Files, table: str) -> list[int]:
    commits = (name for name in files.names(f"{table}/_delta_log") if re.fullmatch(r"\d{20}\.json", name))
    return sorted(int(name[:20]) for name in commits)


def latest_version(files: Files, table: str) -> int | None:
    return max(commit_versions(files, table), default=None)


def properties(files: Files, table: str) -> dict[str, str]:
    """Those of the latest commit that states any."""
    for version in reversed(commit_versions(files, table)):
        for action in actions(files, table, version):
            if "metaData" in action:
                return action["metaData"].get("configuration") or {}
    return {}


def commit(files: Files, table: str, version: int) -> bytes:
    return files.read(f"{table}/_delta_log/{version:020d}.json") or b""


def actions(files: Files, table: str, version: int) -> list[dict[str, Any]]:
    return [json.loads(line) for line in commit(files, table, version).splitlines()]


def rows_added(files: Files, table: str, version: int) -> int:
    added = (each.get("add") for each in actions(files, table, version))
    return sum(json.loads(each.get("stats") or "{}").get("numRecords", 0) for each in added if each)
