"""When a meter's newest rows give the same hours alone as they would with its whole history.

Cleaning looks beyond an hour only to infer the interval, to see which channels a meter has, to place the repeated hour,
and to follow a register. A meter's `Pattern` says what its history has shown of the first two.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from drspark.methods.cleaning.grid import IntervalGrid
from drspark.methods.cleaning.hourly_readings import HourlyReadings, Readings, Trait, meter_time_key
from drspark.methods.cleaning.intervals import is_supported
from drspark.methods.segments import bounds_of, segment_starts

# In place of a meter's interval: its rows show no single one, or each row states its own.
UNSTEADY, STATED = 0, -1
_TELLING = np.array([Trait.NET, Trait.RECEIVED, Trait.OTHER_REGISTER, Trait.LATER_REGISTER, Trait.MARKS_END])
# A row's kind is a number below 32, with a bit for each of those traits.
_KIND_OF_TRAITS = (np.arange(256)[:, None] & _TELLING > 0) @ 2 ** np.arange(5)
_NET_KINDS = sum(1 << kind for kind in range(1, 32, 2))


@dataclass(frozen=True)
class Pattern:
    """Each is (meters,)."""

    interval: np.ndarray  # seconds
    kinds: np.ndarray  # a bit for each channel with start stamps, and 16 higher for each with end stamps


def pattern_of(rows: Readings, hours: HourlyReadings, meters: int) -> Pattern:
    """Describe the whole history of some meters. `rows` are in order of meter, and have been cleaned to `hours`."""
    kinds, least, most = _kinds(rows, meters), np.full(meters, np.inf), np.zeros(meters)
    for meter, seconds in hours.inferred:
        least[meter], most[meter] = np.minimum(least[meter], seconds), np.maximum(most[meter], seconds)
    interval = np.where(least == most, most, UNSTEADY).astype(np.int64)
    if rows.seconds.any():
        interval[~_any_of(rows.meter[rows.seconds == 0], meters)] = STATED
    # The interval of the other channels is inferred only from the hours that have no net reading.
    interval[(kinds & _NET_KINDS != 0) & (kinds & ~_NET_KINDS != 0)] = UNSTEADY
    interval[rows.meter[rows.have(Trait.OTHER_METER)]] = UNSTEADY
    return Pattern(interval, kinds)


def pattern_on(grid: IntervalGrid, meters: int) -> Pattern:
    """Describe meters whose rows all lie on a grid."""
    interval = STATED if grid.is_stated else grid.seconds
    return Pattern(np.full(meters, interval), np.full(meters, 1 << _KIND_OF_TRAITS[grid.traits]))


def only_extends(before: Readings, after: Readings, pattern: Pattern, stop_hour: np.ndarray) -> np.ndarray:
    """Say which meters keep every hour before their `stop_hour`, and keep their pattern too.

    `before` and `after` are the rows that stood and stand, from at least two hours before `stop_hour` (meters,).
    """
    meters, is_late = len(stop_hour), after.hour >= stop_hour[after.meter]
    late, interval = after.take(is_late), pattern.interval
    earlier_sums = _checksums(before.take(before.hour < stop_hour[before.meter]), meters)
    extends = (interval != UNSTEADY) & (earlier_sums == _checksums(after.take(~is_late), meters))
    for rows in (before, after):
        extends &= ~_any_of(rows.meter[rows.have(Trait.REPEATED_HOUR | Trait.OTHER_METER)], meters)

    kinds = _kinds(late, meters)
    extends &= (kinds == 0) | ((kinds & ~pattern.kinds == 0) & (_channels(kinds) == _channels(pattern.kinds)))
    extends &= ~((interval == STATED) & _any_of(late.meter[late.seconds == 0], meters))
    return np.asarray(extends & ((interval == STATED) | _keeps_interval(after, is_late, interval)))


def _keeps_interval(rows: Readings, is_late: np.ndarray, interval: np.ndarray) -> np.ndarray:
    """Say where the late rows add no vote for another interval, nor so many gaps that theirs no longer shows."""
    series = 32 * rows.meter.astype(np.int64) + _KIND_OF_TRAITS[rows.traits]
    order = np.argsort(meter_time_key(series, rows.start), kind="stable")
    rows, series, is_late = rows.take(order), series[order], is_late[order]
    usual = np.maximum(interval, 1)[rows.meter]
    # The step to a series' first row comes from before these rows, so it is longer than any interval.
    step = np.where(np.diff(series, prepend=-1) == 0, np.diff(rows.start, prepend=0), 2**20)
    is_usual, is_gap = step == usual, (step > 0) & ~is_supported(step)
    is_other = is_late & ((rows.start % usual != 0) | ((step > 0) & ~is_usual & ~is_gap))
    balance = np.bincount(series, is_late * (4 * is_usual - is_gap))
    return ~_any_of(np.r_[rows.meter[is_other], np.flatnonzero(balance < 0) // 32], len(interval))


def _any_of(meter: np.ndarray, meters: int) -> np.ndarray:
    return np.bincount(meter, minlength=meters) > 0


def _kinds(rows: Readings, meters: int) -> np.ndarray:
    kinds = np.zeros(meters, np.int64)
    if len(rows):
        firsts = np.r_[segment_starts(rows.traits), bounds_of(rows.meter, meters).clip(max=len(rows) - 1)]
        np.bitwise_or.at(kinds, rows.meter[firsts], 1 << _KIND_OF_TRAITS[rows.traits[firsts]])
    return kinds


def _channels(kinds: np.ndarray) -> np.ndarray:
    return (kinds | kinds >> 16) & 0xFFFF


def _checksums(rows: Readings, meters: int) -> np.ndarray:
    described = rows.start << 24 | rows.seconds.astype(np.int64) << 8 | rows.traits
    sums = np.zeros(meters, np.uint64)
    np.add.at(sums, rows.meter, pd.util.hash_array(pd.util.hash_array(described) ^ rows.kwh.view(np.uint64)))
    return sums
