"""Changes to a table that add no rows: putting it back, merging its files, and bringing it up to this release."""

from collections.abc import Collection
from dataclasses import replace
from urllib.parse import unquote

from drspark.errors import SetupError
from drspark.lake.delta import direct
from drspark.lake.delta.log import RETENTION, Snapshot, entry_between, entry_path, latest_version, snapshot_at
from drspark.lake.store import Lake
from drspark.lake.tables import Table
from drspark.settings.paths import local_path


def restore(lake: Lake, table: Table, version: int) -> None:
    """Undo every commit after that version, by one more."""
    latest = latest_version(lake.files, table.name) or 0
    now = snapshot_at(lake.files, table.name, latest)
    lake.state.versions[table.name] = latest  # which the commit is to follow
    try:
        if now.is_plain:
            _commit(lake, table, now, snapshot_at(lake.files, table.name, version), "RESTORE")
        else:
            _by_spark(lake, table, "RESTORE TABLE", f"TO VERSION AS OF {version}")
    except BaseException:
        lake.state.versions[table.name] = version
        raise


def remove_files(lake: Lake, table: Table, paths: Collection[str]) -> None:
    """Take data files out of a plain table. They stay on the disk."""
    now = snapshot_of(lake, table)
    kept = {path: added for path, added in now.files.items() if unquote(path) not in paths}
    _commit(lake, table, now, replace(now, files=kept), "DELETE")


def merge_small_files(lake: Lake, table: Table) -> None:
    """Sail has no OPTIMIZE, so there delta-rs stands in."""
    if lake.engine.is_spark:
        lake.sql(table, "OPTIMIZE", "")
        return
    if lake.is_direct(table):
        folder = lake.folder(table)
    elif (path := local_path(lake.location(table))) and direct.can_optimize(path):
        folder = direct.TableFolder(path)
    else:
        raise SetupError(f"{lake.path}: only Spark can compact a lake with a % in its path. Use --engine spark.")
    with lake.committing(table, adds_rows=False):
        direct.optimize(folder)


def keep_history(lake: Lake, table: Table) -> None:
    """Turn off Delta's expiry of versions by their age, which the first release left on."""
    now = snapshot_of(lake, table)
    properties = now.metadata.get("configuration") or {}
    if RETENTION.items() <= properties.items():
        return
    if now.is_plain:
        metadata = now.metadata | {"configuration": properties | RETENTION}
        _commit(lake, table, now, replace(now, metadata=metadata), "SET TBLPROPERTIES")
    else:
        listed = ", ".join(f"'{key}' = '{value}'" for key, value in RETENTION.items())
        _by_spark(lake, table, "ALTER TABLE", f"SET TBLPROPERTIES ({listed})")


def partition_by_codes(lake: Lake, table: Table) -> bool:
    """Write a table again if an earlier release partitioned it by text, and say whether it did."""
    record, version = lake.record(table), lake.state.versions[table.name]
    paths = (path for path, file in record.data.items() if file.is_in(version))
    if any(f"{code}=" in path for path in paths for code in table.codes):  # which saves reading the log
        return False
    now = snapshot_of(lake, table)
    if now.metadata["partitionColumns"] == list(table.partitions):
        return False
    rows = lake.read(table)
    if now.is_plain:  # the old paths must be removed as they are spelt; see `entry_between`
        _commit(lake, table, now, replace(now, files={}), "DELETE")
    lake.write(table, lake.engine.rebalanced(rows, [table.codes.get(name, name) for name in table.partitions]))
    return True


def snapshot_of(lake: Lake, table: Table) -> Snapshot:
    return snapshot_at(lake.files, table.name, lake.inspector.version(table, lake.state))


def _commit(lake: Lake, table: Table, old: Snapshot, new: Snapshot, operation: str) -> None:
    path = f"{table.name}/{entry_path(lake.inspector.version(table, lake.state) + 1)}"
    with lake.committing(table, adds_rows=False):
        if not lake.files.create(path, entry_between(old, new, operation)):
            raise lake.written_by_another(table)


def _by_spark(lake: Lake, table: Table, command: str, rest: str) -> None:
    lake.refuse_features(table)
    lake.sql(table, command, rest)
