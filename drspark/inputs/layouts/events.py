"""The `events` input."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa

from drspark.inputs.columns import values
from drspark.inputs.columns.headers import DATE, END, EVENT_ID, METER_ID, START, TIME_ZONE
from drspark.inputs.columns.layout import Layout, unit_of
from drspark.inputs.columns.raw_rows import RawRows
from drspark.inputs.times.stamp_text import duration_seconds
from drspark.inputs.times.stamps import read_stamps, require_times_of_day
from drspark.methods.calendar.clock import DAY_SECONDS, HOUR_SECONDS
from drspark.methods.calendar.events import DOWN, MAX_EVENT_DAYS, UP

LAYOUT = Layout(
    "events",
    {
        "event_id": f"{EVENT_ID} id",
        "name": "event_name event_type",
        "start": f"{START} event_start event_start_time",
        "end": f"{END} event_end event_end_time",
        "duration": "event_duration length",
        "date": f"{DATE} event_date",
        "time_zone": TIME_ZONE,
        "notified_at": "notified notification_time notice_time",
        "direction": "",
        "meter_id": METER_ID,
    },
    needs=(("start",), ("end", "duration")),
    units={"duration": ("hours", "minutes", "seconds")},
    strict=True,
)
UPCOMING_LAYOUT = LAYOUT.for_input("upcoming")
SCHEMA = pa.schema(
    {
        "event_id": pa.string(),
        "name": pa.string(),
        "start": pa.int64(),
        "end": pa.int64(),
        "notified_at": pa.int64(),
        "direction": pa.string(),
        "file": pa.string(),
        "meter_id": pa.string(),  # that the row says was called
        # The rest are of OpenADR's messages.
        "dispatch": pa.string(),  # the sender and its id for the event
        "revision": pa.float64(),
        "is_notice_stated": pa.bool_(),
        "dropped_as": pa.string(),
    }
)
_DIRECTIONS = {
    **dict.fromkeys([DOWN, "decrease", "reduce", "reduction", "shed", "turndown"], DOWN),
    **dict.fromkeys([UP, "increase", "turnup"], UP),
}
_READERS: dict[str, Callable[[RawRows, str], pa.Array]] = {
    "name": values.text,
    "meter_id": values.ids,
    "direction": partial(values.choice, known=_DIRECTIONS, expected="down, for less load, or up, for more"),
}
# A bare number is hours. From here on it is as likely to be minutes.
MIN_DOUBTFUL_HOURS = 15


def clean_events(batch: RawRows) -> pa.Table:
    """Any bad row is a fault: a dropped event would leave its days in every baseline."""
    if "dispatch" in batch.columns:
        return _as_rows(batch, **batch.columns)
    if "event_id" in batch.columns:
        event_id = values.ids(batch, "event_id")
        batch.fault(values.mask_of(event_id.is_null()), "missing_event_id", "event_id", "is blank")
    start, end, column = spans(batch)
    if "event_id" not in batch.columns:
        event_id = _ids_from_times(batch, start, end)
        advice = f"if a column has ids, name it in {batch.setting('columns.event_id')}"
        batch.note("id_from_start", f"each event's id is its start, such as {event_id[0].as_py()!r}; {advice}")
    too_long = end - start > MAX_EVENT_DAYS * DAY_SECONDS
    batch.fault(too_long, "event_too_long", column, f"is more than {MAX_EVENT_DAYS} days after the event's start")
    require_times_of_day(batch, "start", end - start < DAY_SECONDS - HOUR_SECONDS)
    others = {name: read(batch, name) for name, read in _READERS.items() if name in batch.columns}
    if "notified_at" in batch.columns:
        others["notified_at"] = _notices(batch, start)
    return _as_rows(batch, event_id=event_id, start=start, end=end, **others)


def _as_rows(batch: RawRows, **columns: pa.Array | np.ndarray) -> pa.Table:
    absent = {field.name: pa.nulls(len(batch), field.type) for field in SCHEMA}
    return batch.table(**absent | columns | {"file": pa.repeat(batch.file, len(batch))})


def _ids_from_times(batch: RawRows, start: np.ndarray, end: np.ndarray) -> pa.Array:
    """Name events by their start, and by their end too where meters were called from then for different times."""
    starts, ends = (
        pd.Series(pd.to_datetime(each, unit="s", utc=True).tz_convert(batch.settings.study_timezone))
        for each in (start, end)
    )
    ids = starts.dt.strftime("%Y-%m-%d %H:%M")
    if "meter_id" in batch.columns:
        ids = ids.mask(ends.groupby(ids).transform("nunique") > 1, ids + ends.dt.strftime(" to %H:%M"))
    return pa.array(ids, pa.string())


def _notices(batch: RawRows, start: np.ndarray) -> pa.Array:
    given = ~values.is_blank(values.text(batch, "notified_at"))
    if not given.any():
        return pa.nulls(len(batch), pa.int64())
    notified_at = instants(batch, "notified_at", given)
    batch.fault(given & (notified_at > start), "notified_after_start", "notified_at", "is after the event's start")
    too_early = given & (start - notified_at > MAX_EVENT_DAYS * DAY_SECONDS)
    batch.fault(too_early, "notified_too_early", "notified_at", f"is over {MAX_EVENT_DAYS} days before the event")
    return pa.array(notified_at, mask=~given)


def spans(batch: RawRows) -> tuple[np.ndarray, np.ndarray, str]:
    """Each row's start and end, and the column that the end comes from."""
    start = instants(batch, "start", np.ones(len(batch), dtype=bool))
    end, column = _ends(batch, start)
    batch.fault(end <= start, "end_not_after_start", column, "is not after the event's start")
    return start, end, column


def instants(batch: RawRows, column: str, needed: np.ndarray) -> np.ndarray:
    stamps, zone = read_stamps(batch, column), batch.settings.zone
    batch.fault(needed & stamps.unreadable, "unreadable_time", column, "is not a time such as 2024-08-14 16:00")
    batch.fault(needed & stamps.skipped, "nonexistent_local_time", column, f"is a time that {zone} skips in spring")
    advice = f"is a time that {zone} repeats in autumn; write it with its UTC offset"
    batch.fault(needed & stamps.repeated, "ambiguous_local_time", column, advice)
    return stamps.seconds


def _ends(batch: RawRows, start: np.ndarray) -> tuple[np.ndarray, str]:
    """And the column that they come from."""
    if "duration" not in batch.columns:
        return instants(batch, "end", np.ones(len(batch), dtype=bool)), "end"
    seconds, has_duration = _durations(batch)
    by_duration = start + np.nan_to_num(seconds).clip(0, 2**40).round().astype(np.int64)
    has_end = np.zeros(len(batch), dtype=bool)
    if "end" in batch.columns:
        has_end = ~values.is_blank(values.text(batch, "end"))
    unreadable = np.isnan(seconds) & (has_duration | ~has_end)
    batch.fault(unreadable, "unreadable_duration", "duration", "is not a length of time such as 4:00 or PT4H")
    if not has_end.any():
        return by_duration, "duration"
    end = instants(batch, "end", has_end)
    disagree = has_end & has_duration & (end != by_duration) & (end > start)
    batch.fault(disagree, "conflicting_end", "duration", "disagrees with the event's end")
    return np.where(has_end, end, by_duration), "end"


def _durations(batch: RawRows) -> tuple[np.ndarray, np.ndarray]:
    column, unit = batch.columns["duration"], unit_of(batch.headers["duration"])
    if pa.types.is_duration(column.type):
        return column.to_pandas().dt.total_seconds().to_numpy(), values.mask_of(column.is_valid())
    texts = values.text(batch, "duration")
    seconds = np.array([duration_seconds(text or "", unit or "hours") for text in texts.to_pylist()])
    if not unit:
        doubtful = values.matches(texts, r"^[\d.]+$") & (seconds >= MIN_DOUBTFUL_HOURS * 3600)
        advice = "may be hours or minutes; name the unit in the header, as in 'Duration (minutes)', or write 4:00"
        batch.fault(doubtful, "ambiguous_duration", "duration", advice)
    return seconds, ~values.is_blank(texts)
