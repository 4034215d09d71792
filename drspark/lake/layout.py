"""Rows of the readings table as arrays. Each row also has its meter's position, `row`, and its `first_hour`."""

import numpy as np
import pyarrow as pa

from drspark.lake.packing import unpack_kwh
from drspark.methods.clock import HOUR_SECONDS
from drspark.methods.hourly_readings import HourlyReadings, Readings, Trait
from drspark.methods.segments import offsets_of, ranges
from drspark.methods.sub_hourly import INTERVALS, five_minute_kwh

STEP_COLUMNS = ("steps_per_hour", "steps_encoding", "steps_packed")


def lay_out(packed: pa.Table, meters: int, hours: range) -> np.ndarray:
    """(meters, hours), NaN where there is no reading."""
    matrix = np.full((meters, len(hours)), np.nan)
    if packed.num_rows:
        kwh, lengths = unpack_kwh(packed["encoding"].combine_chunks(), packed["packed"].combine_chunks())
        column = packed["first_hour"].to_numpy() - hours.start
        first, stop = np.maximum(column, 0), np.minimum(column + lengths, len(hours))
        source = offsets_of(lengths)[:-1] + first - column
        for row, a, b, at in zip(
            packed["row"].to_pylist(), first.tolist(), stop.tolist(), source.tolist(), strict=True
        ):
            matrix[row, a:b] = kwh[at : at + b - a]
    return matrix


def as_hours(packed: pa.Table, meter: np.ndarray, first_hour: np.ndarray) -> HourlyReadings:
    """The rows, which are in order of `meter` and time, as ingest had them."""
    kwh, lengths = unpack_kwh(packed["encoding"].combine_chunks(), packed["packed"].combine_chunks())
    steps, read = packed["steps_per_hour"].fill_null(1).to_numpy(), np.isfinite(kwh)
    owner, hour, hour_steps = meter.astype(np.int32).repeat(lengths), ranges(first_hour, lengths), steps.repeat(lengths)
    finer, is_finer = packed.filter(steps > 1), hour_steps > 1
    cells = unpack_kwh(*(finer[name].combine_chunks() for name in STEP_COLUMNS[1:]))[0]
    at, filled = np.flatnonzero(is_finer).repeat(hour_steps[is_finer]), np.isfinite(cells)
    offset = (ranges(0 * hour_steps[is_finer], hour_steps[is_finer]) * HOUR_SECONDS // hour_steps[at])[filled]
    whole = np.flatnonzero(read & ~is_finer)
    at, offset = np.r_[whole, at[filled]], np.r_[0 * whole, offset]
    seconds = (HOUR_SECONDS // np.bincount(at)[at]).astype(np.int32)
    traits = np.full(len(at), Trait.STORED, np.uint8)
    intervals = Readings(owner[at], hour[at] * HOUR_SECONDS + offset, seconds, np.r_[kwh[whole], cells[filled]], traits)
    return HourlyReadings(owner[read], hour[read], kwh[read], np.zeros(read.sum(), np.uint8), [], ((intervals, 1),))


class SubHourly:
    """The readings shorter than an hour, unpacked once for many events."""

    def __init__(self, packed: pa.Table, meters: int) -> None:
        packed = packed.filter(packed["steps_per_hour"].is_valid())
        self._meters = meters
        self._row, self._first, self._steps = (
            packed[name].to_numpy() for name in ("row", "first_hour", "steps_per_hour")
        )
        self._kwh, lengths = unpack_kwh(*(packed[name].combine_chunks() for name in STEP_COLUMNS[1:]))
        self._offset, self._hours = offsets_of(lengths)[:-1], lengths // self._steps

    def during(self, hours: range) -> tuple[np.ndarray, np.ndarray]:
        """(meters, hours, 12): each interval's kWh less the hour's mean. (meters, hours): minutes a reading."""
        unevenness, minutes = np.zeros((self._meters, len(hours), INTERVALS)), np.full((self._meters, len(hours)), 60)
        within = np.array(hours) - self._first[:, None]
        held = (within >= 0) & (within < self._hours[:, None])
        for steps in np.unique(self._steps):
            source, hour = np.nonzero(held & (self._steps == steps)[:, None])
            cells = self._kwh[(self._offset[source] + within[source, hour] * steps)[:, None] + np.arange(steps)]
            read = np.isfinite(cells[:, 0])
            if read.any():
                at = self._row[source[read]], hour[read]
                kwh, minutes[at] = five_minute_kwh(cells[read])
                unevenness[at] = kwh - kwh.mean(axis=1, keepdims=True)
        return unevenness, minutes
