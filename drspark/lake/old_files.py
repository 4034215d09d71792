"""Deleting what no recent run needs. Delta's own VACUUM knows when a version was written, but not who has read it."""

from collections.abc import Sequence
from datetime import UTC, datetime, timedelta

from drspark.lake.state import State
from drspark.lake.store import Lake
from drspark.lake.tables import RUNS, Table

# Three years, and a month to spare.
REPLAY_DAYS = 1127


def recent_states(lake: Lake) -> list[State]:
    """Those that runs can still be replayed from, latest first."""
    return states_since(lake, datetime.now(UTC) - timedelta(REPLAY_DAYS))


def states_since(lake: Lake, since: datetime | None = None) -> list[State]:
    """Those that the runs since then left, or else that all runs did, latest first."""
    if not lake.has(RUNS):
        return []
    runs = lake.collect(RUNS).sort_by([("number", "descending")]).select(["state", "ended_at"]).to_pylist()
    return [State.from_json(run["state"]) for run in runs if since is None or run["ended_at"] >= since]


def delete_unneeded(lake: Lake, table: Table, needed: Sequence[State], recorded: Sequence[State]) -> None:
    """Delete the data files that drspark is known to have written, and that no `needed` state has.

    A file is known to be drspark's if a run saw itself commit it, or if it was in one of the `recorded` states.
    The table must have been sealed, and found whole.
    """
    inspector = lake.inspector
    record, sizes = lake.record(table), lake.files.sizes(table.name)
    needed_versions = {record.version, *inspector.versions_in(table, needed)}
    recorded_versions = inspector.versions_in(table, recorded)
    unneeded = []
    for path, file in record.data.items():
        is_as_written = file.checksum is not None and sizes.get(path) == file.size
        # A journal is in no state, but all of its rows are in the files that have replaced this one.
        is_ours = file.is_ours or table.is_journal or any(map(file.is_in, recorded_versions))
        if is_as_written and is_ours and not any(map(file.is_in, needed_versions)):
            unneeded.append(path)
    lake.delete_files(table, unneeded)


def files_of_others(lake: Lake, table: Table) -> list[str]:
    """The files in a table's folder that its log has never named. drspark neither reads nor deletes them."""
    named = lake.record(table).data
    return sorted(
        f"{table.name}/{path}"
        for path in lake.files.sizes(table.name)
        if path not in named and not any(name.startswith(("_", ".")) for name in path.split("/"))
    )
