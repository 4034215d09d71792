"""Which version of a Delta input the lake has, and whether the commits since then change any row."""

import json
from dataclasses import dataclass, replace

from drspark.lake.delta.history import Action, Commits, stored_columns
from drspark.stages.ingest.sources import Source


@dataclass(frozen=True)
class Position:
    version: int
    mark: str  # of that version's commit
    content: str  # the input's fingerprint, which commits that change no row leave as it is
    columns: dict[str, Action] | None  # how those that are read are stored, if the log tells
    has_iso_stamps: bool = False  # known to hold for every row, where stamps are text

    @classmethod
    def stored(cls, fingerprints: dict[str, str], name: str) -> "Position | None":
        text = fingerprints.get(f"{name} log")
        return cls(**json.loads(text)) if text else None

    def as_fingerprints(self, name: str) -> dict[str, str]:
        return {f"{name} version": str(self.version), f"{name} log": json.dumps(vars(self))}


@dataclass(frozen=True)
class Advance:
    """From one version to a later one of the same table, whose columns mean what they did."""

    start: Position
    commits: Commits


def follow(source: Source, before: Position | None) -> tuple[Position, Advance | None]:
    """Where the table is now, and the way there if rows have changed and the log shows it."""
    table = source.table
    assert table and source.frame is not None
    names, mark = list(source.frame.columns), table.mark(table.version)
    if before and (commits := table.since(before.version, before.mark)):
        columns = [before.columns, *(stored_columns(each, names) for each in commits.metadata)]
        if before.columns and set(before.columns) == set(names) and all(each == before.columns for each in columns):
            now = replace(before, version=table.version, mark=mark)
            if commits.added or commits.removed:
                return replace(now, content=mark), Advance(before, commits)
            return now, None
    return Position(table.version, mark, mark, table.metadata and stored_columns(table.metadata, names)), None
