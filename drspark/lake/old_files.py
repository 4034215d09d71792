"""Deleting what no recent run needs. Delta's own VACUUM knows when a version was written, but not who has read it."""

import json
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from urllib.parse import unquote

from drspark.engine.files import Files
from drspark.lake.delta_log import actions, commit_versions
from drspark.lake.state import State
from drspark.lake.store import Lake
from drspark.lake.tables import RUNS, Table

# Three years, and a month to spare.
REPLAY_DAYS = 1127


def recent_states(lake: Lake) -> list[State]:
    """Those that runs can still be replayed from, latest first."""
    since, runs = datetime.now(UTC) - timedelta(REPLAY_DAYS), lake.collect(RUNS).sort_by([("number", "descending")])
    return [
        State.from_json(run["state"])
        for run in runs.select(["state", "ended_at"]).to_pylist()
        if run["ended_at"] >= since
    ]


def delete_unneeded(files: Files, table: Table, oldest_version: int) -> None:
    """The data files that no version from `oldest_version` on has, and those that no commit ever named.

    It needs the lake held, since a file that is being written is in no commit yet.
    """
    versions = commit_versions(files, table.name)
    is_needed: dict[str, bool] = {}  # by name, which is unique, whereas engines spell a path in different ways
    for version in versions:
        logged = actions(files, table.name, version)
        for kind in ("remove", "add"):  # a commit may do both to one file, to give it a deletion vector
            for action in (each[kind] for each in logged if kind in each):
                is_needed[unquote(action["path"].rpartition("/")[2])] = kind == "add" or version > oldest_version
    is_whole = versions == list(range(len(versions)))  # otherwise only a checkpoint may name a file
    for path in _data_files(files, table.name):
        if not is_needed.get(path.rpartition("/")[2], not is_whole):
            files.delete(path)


def _data_files(files: Files, folder: str) -> Iterator[str]:
    for name in files.names(folder):
        if name.endswith(".parquet") and "=" not in name and not name.startswith("."):
            yield f"{folder}/{name}"
        elif not name.startswith(("_", ".")):
            yield from _data_files(files, f"{folder}/{name}")


def forget_history(files: Files, table: Table, latest: int) -> None:
    """Leaves no trace of the rows that the latest version lacks. The log quotes rows too, in its statistics."""
    log = f"{table.name}/_delta_log"
    if (versions := commit_versions(files, table.name)) == list(range(len(versions))):
        others = {name for name in files.names(log) if not name.endswith(".json") or "compacted" in name}
        for name in sorted(others, reverse=True):  # checkpoints and checksums, after the file that points to them
            files.delete(f"{log}/{name}")
    for version in versions:
        logged = actions(files, table.name, version)
        described = (each[kind] for each in logged for kind in ("add", "remove") if kind in each)
        if any([action.pop("stats", None) for action in described]):  # noqa: C419
            files.write(f"{log}/{version:020d}.json", "".join(f"{json.dumps(each)}\n" for each in logged).encode())
    delete_unneeded(files, table, latest)
