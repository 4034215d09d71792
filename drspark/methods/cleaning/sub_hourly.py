"""Readings shorter than an hour: laid out in equal steps for the lake, and from there in five-minute intervals.

A reading stands at its first step, and its other steps are NaN, so a meter that changes interval loses nothing.
"""

import numpy as np

from drspark.methods.calendar.clock import HOUR_SECONDS
from drspark.methods.cleaning.hourly_readings import HourlyReadings, meter_time_key, rounded
from drspark.methods.compiled import as_input, compiled
from drspark.methods.segments import offsets_of, segment_lengths

INTERVAL_SECONDS = 300
INTERVALS = HOUR_SECONDS // INTERVAL_SECONDS


def lay_out_intervals(
    hours: HourlyReadings, meter: np.ndarray, start: np.ndarray, end: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Lay the sub-hourly readings of each stretch of a meter's hours on a grid of equal steps.

    `meter`, `start` and `end` (exclusive) are (stretches,), the last two as hour numbers. Returns each stretch's steps
    an hour, and the kWh in each step, joined end to end. Stretches of one step an hour add no kWh.
    """
    if all(rows.seconds.min(initial=HOUR_SECONDS) == HOUR_SECONDS for rows, _ in hours.channels):
        return np.ones(len(meter), np.int64), np.empty(0)
    keys, channels = meter_time_key(hours.meter, hours.hour), []
    # Channels on different grids are known together only at the coarser one, or by the hour.
    longest, common = np.zeros(len(keys), np.int32), np.ones(len(keys), np.int32)
    for rows, sign in hours.channels:
        moments, hour = as_input(rows.start, np.int64), np.empty(len(rows), np.int64)
        wanted = meter_time_key(rows.meter, moments // HOUR_SECONDS)
        _find_hours(keys, wanted, as_input(rows.seconds, np.int32), hour, longest, common)
        channels.append((hour, moments, as_input(rows.kwh, np.float64), sign))
    length = np.where(common > longest, np.int32(HOUR_SECONDS), longest)

    firsts = np.searchsorted(keys, meter_time_key(meter, start))
    counts, step = segment_lengths(firsts, len(keys)), np.minimum.reduceat(length, firsts)
    if (step != np.maximum.reduceat(length, firsts)).any():
        step = np.gcd.reduceat(length, firsts)
    steps = HOUR_SECONDS // step.astype(np.int64)
    offsets = offsets_of((end - start) * steps * (steps > 1))
    first_cell = np.repeat(offsets[:-1] - start * steps, counts) + hours.hour * np.repeat(steps, counts)
    cells, hour_step = np.full(offsets[-1], np.nan), np.repeat(step, counts)
    for channel in channels:
        _add_to_cells(*channel, length, hour_step, first_cell, cells)
    return steps, rounded(cells)


@compiled
def _find_hours(
    keys: np.ndarray, wanted: np.ndarray, seconds: np.ndarray, hour: np.ndarray, longest: np.ndarray, common: np.ndarray
) -> None:
    """Each row's place in `keys`, or -1; and of each hour's intervals, the longest and the least common multiple."""
    at = 0
    for row in range(len(wanted)):
        if at + 1 < len(keys) and keys[at + 1] == wanted[row]:
            at += 1
        elif at == len(keys) or keys[at] != wanted[row]:
            at, stop = 0, len(keys)
            while at < stop:
                middle = (at + stop) >> 1
                at, stop = (middle + 1, stop) if keys[middle] < wanted[row] else (at, middle)
        hour[row] = at if at < len(keys) and keys[at] == wanted[row] else -1
        if hour[row] >= 0 and seconds[row] != common[at]:
            divisor, rest = np.int64(seconds[row]), np.int64(common[at])
            while rest > 1:
                divisor, rest = rest, divisor % rest
            common[at] = common[at] * seconds[row] // (1 if rest else divisor)
        if hour[row] >= 0 and seconds[row] > longest[at]:
            longest[at] = seconds[row]


@compiled
def _add_to_cells(
    hour: np.ndarray,
    start: np.ndarray,
    kwh: np.ndarray,
    sign: int,
    length: np.ndarray,
    step: np.ndarray,
    first_cell: np.ndarray,
    cells: np.ndarray,
) -> None:
    for row in range(len(hour)):
        at = hour[row]
        if at >= 0 and step[at] < HOUR_SECONDS:
            intervals = np.int64(start[row] % HOUR_SECONDS / length[at])
            cell = first_cell[at] + (intervals if length[at] == step[at] else intervals * (length[at] // step[at]))
            if not 0 <= cell < len(cells):
                raise IndexError
            cells[cell] = (0.0 if np.isnan(cells[cell]) else cells[cell]) + sign * kwh[row]


def spread_kwh(cells: np.ndarray, intervals: int = INTERVALS) -> tuple[np.ndarray, np.ndarray]:
    """Spread each reading evenly over its time, to give kWh in so many equal `intervals` an hour.

    `cells` is kWh, of shape (hours, steps), as `lay_out_intervals` leaves it. Returns (hours, intervals) kWh, and the
    minutes that each hour's readings last, of shape (hours,).

    Source: drspark's own; see docs/settlement.md.
    """
    steps = cells.shape[1]
    readings = np.maximum(np.isfinite(cells).sum(axis=1), 1)
    if (readings < steps).any():
        span = (steps // readings)[:, None]
        cells = np.take_along_axis(cells, np.arange(steps) // span * span, axis=1) / span
    if (parts := np.lcm(steps, intervals) // steps) > 1:
        cells = np.repeat(cells / parts, parts, axis=1)
    return cells.reshape(len(cells), intervals, -1).sum(axis=2), 60 // readings
