"""Readings shorter than an hour: laid out in equal steps for the lake, and from there in five-minute intervals.

A reading stands at its first step, and its other steps are NaN, so a meter that changes interval loses nothing.
"""

import numpy as np

from drspark.methods.calendar.clock import HOUR_SECONDS
from drspark.methods.cleaning.hourly_readings import KWH_DECIMALS, HourlyReadings, meter_time_key
from drspark.methods.segments import offsets_of, segment_starts

INTERVAL_SECONDS = 300
INTERVALS = HOUR_SECONDS // INTERVAL_SECONDS


def lay_out_intervals(
    hours: HourlyReadings, meter: np.ndarray, start: np.ndarray, end: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Lay the sub-hourly readings of each stretch of a meter's hours on a grid of equal steps.

    `meter`, `start` and `end` (exclusive) are (stretches,), the last two as hour numbers. Returns each stretch's steps
    an hour, and the kWh in each step, joined end to end. Stretches of one step an hour add no kWh.

    Source: none; array bookkeeping.
    """
    if all(rows.seconds.min(initial=HOUR_SECONDS) == HOUR_SECONDS for rows, _ in hours.channels):
        return np.ones(len(meter), np.int64), np.empty(0)
    keys = meter_time_key(hours.meter, hours.hour)
    parts = []
    for rows, sign in hours.channels:
        wanted = meter_time_key(rows.meter, rows.start // HOUR_SECONDS)
        at = np.searchsorted(keys, wanted).clip(max=len(keys) - 1)
        kept = keys[at] == wanted
        parts.append((at[kept], rows.start[kept] % HOUR_SECONDS, rows.seconds[kept], sign * rows.kwh[kept]))
    hour, offset, seconds, kwh = map(np.concatenate, zip(*parts, strict=True))

    # Channels on different grids are known together only at the coarser one, or by the hour.
    length = np.zeros(len(keys), seconds.dtype)
    np.maximum.at(length, hour, seconds)
    length[hour[length[hour] % seconds > 0]] = HOUR_SECONDS
    stretch = np.searchsorted(meter_time_key(meter, start), keys, side="right") - 1
    step = np.gcd.reduceat(length, segment_starts(stretch))
    steps = HOUR_SECONDS // step.astype(np.int64)
    offsets = offsets_of((end - start) * steps * (steps > 1))
    first_cell = offsets[stretch] + (hours.hour - start[stretch]) * steps[stretch]
    cell = first_cell[hour] + offset // length[hour] * (length // step[stretch])[hour]
    finer = (steps > 1)[stretch][hour]
    laid_out = np.bincount(cell[finer], kwh[finer], offsets[-1]).astype(np.float64).round(KWH_DECIMALS)
    laid_out[np.bincount(cell[finer], minlength=offsets[-1]) == 0] = np.nan
    return steps, laid_out


def five_minute_kwh(cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Spread each reading evenly over its time, to give kWh in five-minute intervals.

    `cells` is kWh, of shape (hours, steps), as `lay_out_intervals` leaves it. Returns (hours, 12) kWh, and the minutes
    that each hour's readings last, of shape (hours,).

    Source: drspark's own; see docs/settlement.md.
    """
    steps = cells.shape[1]
    readings = np.maximum(np.isfinite(cells).sum(axis=1), 1)
    span = (steps // readings)[:, None]
    even = np.take_along_axis(cells, np.arange(steps) // span * span, axis=1) / span
    minutes = np.repeat(even / (60 // steps), 60 // steps, axis=1)
    return minutes.reshape(len(cells), INTERVALS, -1).sum(axis=2), 60 // readings
