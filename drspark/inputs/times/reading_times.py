"""When each reading applies, from whichever columns the file has for that."""

from dataclasses import dataclass, replace

import numpy as np

from drspark.errors import InputError
from drspark.inputs.columns import values
from drspark.inputs.columns.numbers import numbers
from drspark.inputs.columns.raw_rows import RawRows
from drspark.inputs.times.numbered_hours import HOUR_COLUMNS, melt, numbered_starts
from drspark.inputs.times.stamps import Stamps, as_ends, as_starts, read_stamps
from drspark.methods.calendar.clock import HOUR_SECONDS
from drspark.methods.cleaning.registers import LEAST_MOVES, RISING_SHARE

_USUAL_SECONDS, _LONGEST_SECONDS = (600, 900, 1800, 3600), 2**30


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
        if "minutes" in batch.columns:
            is_other = np.isin(_stated_lengths(batch), (0, step), invert=True)
            batch.fault(is_other, "other_interval", "minutes", f"disagrees with the columns of {step // 60} minutes")
        return Times(starts, np.full(len(batch), step, np.int32))
    hours = next((name for name in HOUR_COLUMNS if name in columns), None)
    name = next(name for name in ("start", "time", "end", hours, "date") if name in columns)
    if name == hours and "date" in columns and not values.matches(values.coded_text(batch, name)[1], ":").any():
        return Times(numbered_starts(batch, name), np.full(len(batch), HOUR_SECONDS, np.int32))
    stamps = read_stamps(batch, name)
    if "end" in columns and name != "end":
        return _with_ends(batch, as_starts(stamps))
    named = {"start": "start", "hour_beginning": "start", "end": "end", "hour_ending": "end"}.get(name)
    # A register's stamp is the moment of the read.
    is_register = getattr(batch.settings, "cumulative", False)
    if not (marks := batch.settings.stamps or named or ("end" if is_register else None)):
        raise _unclear_stamps(batch, name)
    batch.assumed["stamps"] = f"a stamp is the {marks} of its interval"
    stamps = as_ends(stamps) if marks == "end" else as_starts(stamps)
    return Times(stamps, _stated_lengths(batch), mark_ends=marks == "end")


def _unclear_stamps(batch: RawRows, name: str) -> InputError:
    if "kwh" in batch.columns:
        steps = np.diff((found := numbers(batch, "kwh")[0])[np.isfinite(found)])
        if (steps > 0).sum() >= max(LEAST_MOVES, RISING_SHARE * (steps != 0).sum()):
            return InputError(
                f"{batch.file}: column '{batch.headers['kwh']}' keeps rising, as a register's running total does. "
                f"If it is one, set {batch.setting('cumulative')} = true. If it is each interval's use, set "
                f'{batch.setting("stamps")} to "start" or "end".'
            )
    return InputError(
        f"{batch.file}: column '{batch.headers[name]}' may mark the start or the end of each interval. "
        f'Set {batch.setting("stamps")} to "start" or "end".'
    )


def _stated_lengths(batch: RawRows) -> np.ndarray:
    """In seconds, and 0 where there is none."""
    if "minutes" not in batch.columns:
        return np.zeros(len(batch), np.int32)
    return (60 * np.nan_to_num(numbers(batch, "minutes")[0])).clip(0, _LONGEST_SECONDS).astype(np.int32)


def _with_ends(batch: RawRows, start: Stamps) -> Times:
    end = read_stamps(batch, "end")
    seconds = as_ends(end).seconds - start.seconds
    at_change = start.repeated | end.repeated | end.skipped
    if at_change.any():
        # Local stamps there are uncertain by whole hours, and no supported interval is longer than one.
        seconds = np.where(at_change & (abs(seconds) <= 2 * HOUR_SECONDS), (seconds - 1) % HOUR_SECONDS + 1, seconds)
        # The repeated hour's first row may start on the old time, as in 02:00 to 01:15.
        is_back = end.repeated & ~start.repeated & (start.seconds > end.seconds)
        start = replace(
            start,
            seconds=np.where(is_back, as_ends(end).seconds - seconds, start.seconds),
            repeated=start.repeated | is_back,
        )
    if (is_minute_late := np.isin(seconds + 60, _USUAL_SECONDS)).any():  # as in 00:01 to 00:30
        is_minute_late &= start.seconds % 300 == 60
        start, seconds = replace(start, seconds=start.seconds - 60 * is_minute_late), seconds + 60 * is_minute_late
    batch.reject(start.unreadable, "unreadable_time")
    if end.unreadable.any():
        batch.reject(end.unreadable & values.mask_of(values.text(batch, "end").is_valid()), "unreadable_time")
    batch.reject((seconds <= 0) & ~end.unreadable & ~start.skipped, "end_not_after_start")
    return Times(start, np.where(end.unreadable, 0, np.clip(seconds, 0, _LONGEST_SECONDS)).astype(np.int32))
