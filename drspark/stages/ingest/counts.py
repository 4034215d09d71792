"""The account of every input row, kept up over runs that each read only some inputs."""

from typing import Any

import pandas as pd

from drspark.inputs.formats.files import Piece
from drspark.inputs.tally import Outcome, Tally
from drspark.inputs.verdicts import FAR_EVENT, OVERLAPPING_EVENT
from drspark.lake import tables
from drspark.stages.common.context import Context
from drspark.stages.ingest import flags as ingest_flags
from drspark.stages.ingest.changes import READINGS, File, InputChanges
from drspark.stages.ingest.moves import listed_start, with_new_start
from drspark.stages.ingest.stored_days.span import STRAY

_GONE = "file_no_longer_there"


def are_counts_outdated(context: Context, found: InputChanges) -> bool:
    counts = context.lake.collect(tables.INGEST_COUNTS).to_pandas()
    return counts.rows[counts.reason == _GONE].sum() != len(found.gone)


def standing_counts(context: Context, found: InputChanges) -> list[dict[str, Any]]:
    """List the lake's counts, less those of readings that are withdrawn or counted afresh."""
    lake, standing = context.lake, []
    withdrawn, gone = ({file.counted_as for file in files} for files in (found.withdrawn, found.gone))
    for row in lake.collect(tables.INGEST_COUNTS).to_pylist() if lake.has(tables.INGEST_COUNTS) else ():
        if row["input"] != READINGS:
            standing.append(row)
            continue
        row["file"] = row["file"] and with_new_start(row["file"], found.renamed)
        if not found.from_scratch and listed_start(row["file"] or "", withdrawn) is None:
            standing.append(row)
        elif (path := listed_start(row["file"] or "", gone)) and row["outcome"] != Outcome.READ:
            # The rows with a value have been counted again, from the lake.
            standing.append(row)
            if row["outcome"] in (Outcome.REJECTED, Outcome.MERGED):
                standing.append(row | {"file": path, "outcome": Outcome.READ, "reason": None, "example": None})
    return standing


def write_counts(context: Context, found: InputChanges, tally: Tally) -> None:
    """Write the counts of all that the lake holds. An input that was not read again keeps its own."""
    lake = context.lake

    def note(files: list[File], reason: str, remark: str) -> None:
        tally.add(
            READINGS, Outcome.NOTED, len(files), reason, f"{Piece(files[0].path).name} {remark}" if files else None
        )

    note(found.repeated, "repeated_file", "has the content of an earlier file, and was not read")
    note(
        found.gone,
        _GONE,
        "is gone; its readings stay unless --force is used",
    )
    note(found.dropped, "file_dropped", "is no longer in the input, and neither are its readings in the lake")
    inputs = {*found.sources, "meters", "participation"}  # which ingest makes up, where the study has none
    reread = {name for name in inputs if tally.observed(name, "read")} - {READINGS}
    for row in standing_counts(context, found):
        is_finding = row["input"] == "meters" and row["reason"] in ingest_flags.REASONS
        outdated = tally.observed("meters", "findings") if is_finding else row["input"] in reread
        if (row["input"], row["reason"]) == (READINGS, STRAY):
            outdated = tally.observed(READINGS, STRAY)
        if row["input"] == "events" and row["reason"] in (FAR_EVENT, OVERLAPPING_EVENT):
            outdated = tally.observed("events", FAR_EVENT)
        if not outdated and row["reason"] != _GONE and (is_finding or row["input"] in inputs):
            tally.add(row["input"], row["outcome"], row["rows"], row["reason"], row["example"], row["file"])
    lake.write(tables.INGEST_COUNTS, pd.DataFrame([each for each in tally.records() if each["rows"] > 0]))
