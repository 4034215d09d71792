"""The account of every input row, kept up over runs that each read only some inputs."""

import pandas as pd

from drspark.inputs.formats.files import Piece
from drspark.inputs.tally import Outcome, Tally
from drspark.lake import tables
from drspark.stages.common.context import Context
from drspark.stages.ingest import flags as ingest_flags
from drspark.stages.ingest.changes import READINGS, File, InputChanges
from drspark.stages.ingest.stored_days.span import STRAY

_GONE = "file_no_longer_there"


def are_counts_outdated(context: Context, found: InputChanges) -> bool:
    counts = context.lake.collect(tables.INGEST_COUNTS).to_pandas()
    return counts.rows[counts.reason == _GONE].sum() != len(found.gone)


def write_counts(context: Context, found: InputChanges, tally: Tally) -> None:
    """Those of readings add up over deliveries. An input that was not read again keeps its own."""
    lake = context.lake

    def note(files: list[File], reason: str, remark: str) -> None:
        tally.add(
            READINGS, Outcome.NOTED, len(files), reason, f"{Piece(files[0].path).name} {remark}" if files else None
        )

    note(found.repeated, "repeated_file", "has the content of an earlier file, and was not read")
    note(
        found.gone,
        _GONE,
        "is gone, and so are its readings"
        if found.from_scratch
        else "is gone; its readings stay unless --force is used",
    )
    inputs = {*found.sources, "meters", "participation"}  # which ingest makes up, where the study has none
    reread = {name for name in inputs if tally.observed(name, "read")} - {READINGS}
    reread |= {READINGS} if found.from_scratch else set()
    for row in lake.collect(tables.INGEST_COUNTS).to_pylist() if lake.has(tables.INGEST_COUNTS) else ():
        is_finding = row["input"] == "meters" and row["reason"] in ingest_flags.REASONS
        outdated = tally.observed("meters", "findings") if is_finding else row["input"] in reread
        if (row["input"], row["reason"]) == (READINGS, STRAY):
            outdated = tally.observed(READINGS, STRAY)
        if not outdated and row["reason"] != _GONE and (is_finding or row["input"] in inputs):
            tally.add(row["input"], row["outcome"], row["rows"], row["reason"], row["example"], row["file"])
    lake.write(tables.INGEST_COUNTS, pd.DataFrame([each for each in tally.records() if each["rows"] > 0]))
