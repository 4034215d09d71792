"""What a Delta table's log says, without opening the table."""

import json
import re

from drspark.engine.files import Files

# Three years, and a month to spare. Delta's own defaults are 30 days for the log and 7 for files.
RETAINED_HOURS = 1127 * 24
RETENTION = dict.fromkeys(
    ["delta.logRetentionDuration", "delta.deletedFileRetentionDuration"], f"interval {RETAINED_HOURS // 24} days"
)


def latest_version(files: Files, table: str) -> int | None:
    commits = (name for name in files.names(f"{table}/_delta_log") if re.fullmatch(r"\d{20}\.json", name))
    return max((int(name[:20]) for name in commits), default=None)


def commit(files: Files, table: str, version: int) -> bytes:
    return files.read(f"{table}/_delta_log/{version:020d}.json") or b""


def rows_added(files: Files, table: str, version: int) -> int:
    added = (json.loads(line).get("add") for line in commit(files, table, version).splitlines())
    return sum(json.loads(each.get("stats") or "{}").get("numRecords", 0) for each in added if each)
