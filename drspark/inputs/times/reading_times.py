"""When each reading applies, from whichever columns the file has for that."""

from dataclasses import dataclass

import numpy as np

from drspark.errors import InputError
from drspark.inputs.columns import values
from drspark.inputs.columns.raw_rows import RawRows
from drspark.inputs.times.numbered_hours import HOUR_COLUMNS, melt, numbered_starts
from drspark.inputs.times.stamps import Stamps, as_ends, read_stamps
from drspark.methods.calendar.clock import HOUR_SECONDS


@dataclass(frozen=True)
class Times:
    stamps: Stamps
    seconds: np.ndarray  # int32 length of each interval; 0 when it is to be inferred
    mark_ends: bool = False


def reading_times(batch: RawRows) -> Times:
    """A row a day becomes a row a reading here."""
    columns = batch.columns
    if "period:0" in columns:
        starts, step = melt(batch)
        return Times(starts, np.full(len(batch), step, np.int32))
    unstated = np.zeros(len(batch), np.int32)
    hours = next((name for name in HOUR_COLUMNS if name in columns), None)
    name = next(name for name in ("start", "time", "end", hours, "date") if name in columns)
    if name == hours and "date" in columns and not values.matches(values.coded_text(batch, name)[1], ":").any():
        return Times(numbered_starts(batch, name), unstated + HOUR_SECONDS)
    stamps = read_stamps(batch, name)
    if "end" in columns and name != "end":
        return Times(stamps, _stated_seconds(batch, stamps))
    named = {"start": "start", "hour_beginning": "start", "end": "end", "hour_ending": "end"}.get(name)
    marks = batch.settings.stamps or named
    if not marks:
        raise InputError(
            f"{batch.file}: column '{batch.headers[name]}' may mark the start or the end of each interval. "
            f'Set {batch.setting("stamps")} to "start" or "end".'
            + ' If it is the moment at which the register was read, that is "end".'
            * batch.settings.cumulative
        )
    return Times(as_ends(stamps), unstated, mark_ends=True) if marks == "end" else Times(stamps, unstated)


def _stated_seconds(batch: RawRows, start: Stamps) -> np.ndarray:
    end = read_stamps(batch, "end")
    seconds = as_ends(end).seconds - start.seconds
    at_change = start.repeated | end.repeated | end.skipped
    if at_change.any():
        # Local stamps there are uncertain by whole hours, and no supported interval is longer than one.
        seconds = np.where(at_change & (abs(seconds) <= 2 * HOUR_SECONDS), (seconds - 1) % HOUR_SECONDS + 1, seconds)
    batch.reject(start.unreadable, "unreadable_time")
    if end.unreadable.any():
        batch.reject(end.unreadable & values.mask_of(values.text(batch, "end").is_valid()), "unreadable_time")
    batch.reject((seconds <= 0) & ~end.unreadable, "end_not_after_start")
    return np.where(end.unreadable, 0, np.clip(seconds, 0, 2 * HOUR_SECONDS)).astype(np.int32)
