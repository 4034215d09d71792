"""The `events` input."""

import numpy as np
import pandas as pd
import pyarrow as pa

from drspark.inputs import values
from drspark.inputs.batch import Batch
from drspark.inputs.columns import Layout
from drspark.inputs.stamps import read_stamps
from drspark.inputs.tally import Outcome, Tally
from drspark.methods.clock import DAY_SECONDS
from drspark.study import TimedInput

LAYOUT = Layout("events", required=("event_id", "start", "end"), optional=("name",))
SCHEMA = pa.schema(
    {"event_id": pa.string(), "name": pa.string(), "start": pa.int64(), "end": pa.int64(), "file": pa.string()}
)
MAX_EVENT_DAYS = 31


def clean_events(batch: Batch, settings: TimedInput) -> pa.Table:
    """Any bad row is a fault: a dropped event would leave its days in every baseline."""
    event_id = values.text(batch, "event_id")
    batch.fault(values.mask_of(event_id.is_null()), "missing_event_id", "event_id", "is blank")
    start, end = _instants(batch, "start", settings), _instants(batch, "end", settings)
    batch.fault(end <= start, "end_not_after_start", "end", "is not after the event's start")
    too_long = end - start > MAX_EVENT_DAYS * DAY_SECONDS
    batch.fault(too_long, "event_too_long", "end", f"is more than {MAX_EVENT_DAYS} days after the event's start")
    name = values.text(batch, "name") if "name" in batch.columns else pa.nulls(len(batch), pa.string())
    return batch.table(event_id=event_id, name=name, start=start, end=end, file=pa.repeat(batch.file, len(batch)))


def _instants(batch: Batch, column: str, settings: TimedInput) -> np.ndarray:
    stamps = read_stamps(batch, column, settings)
    batch.fault(stamps.unreadable, "unreadable_time", column, "is not a time such as 2024-08-14 16:00")
    batch.fault(stamps.skipped, "nonexistent_local_time", column, f"is a time that {settings.timezone} skips in spring")
    advice = f"is a time that {settings.timezone} repeats in autumn; write it with its UTC offset"
    batch.fault(stamps.repeated, "ambiguous_local_time", column, advice)
    return stamps.seconds


def distinct_events(rows: pa.Table, tally: Tally) -> pd.DataFrame:
    events = rows.to_pandas()
    is_copy = events.duplicated(["event_id", "name", "start", "end"])
    if is_copy.any():
        example = f"event_id={events.event_id[is_copy].iloc[0]!r}"
        tally.add(LAYOUT.name, Outcome.MERGED, is_copy.sum(), "identical_duplicate", example)
    events = events[~is_copy]
    clash = events.duplicated("event_id", keep=False)
    if clash.any():
        first = events[clash].iloc[0]
        message = f"{first.file}: column 'event_id' gives different events one id. For example: {first.event_id!r}."
        tally.fault(LAYOUT.name, "conflicting_duplicate", message, clash.sum())
        tally.add(LAYOUT.name, Outcome.REJECTED, clash.sum(), "conflicting_duplicate", f"event_id={first.event_id!r}")
    tally.add(LAYOUT.name, Outcome.USED, (~clash).sum())
    return events.drop_duplicates("event_id")
