"""Which of a meter's delivered rows stand, and which hours differ once others do.

Each row has a `layer`, and a higher one corrects a lower. Rows come in order of meter and then of layer.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from drspark.methods.calendar.clock import HOUR_SECONDS
from drspark.methods.cleaning.hourly_readings import (
    CHANNEL,
    HourlyReadings,
    Readings,
    Trait,
    inferred_seconds,
    meter_time_key,
)
from drspark.methods.cleaning.intervals import is_supported
from drspark.methods.compiled import as_input, compiled
from drspark.methods.segments import rank_in_segment, segment_lengths, segment_starts

# Fewer rows than this in a delivery do not show that they have a coarser interval than their meter's others.
MIN_ROWS_TO_CHANGE = 24


def layer_of(delivery: int) -> int:
    return 4 * delivery


def adopted_layer(last_delivery: int, is_net: bool) -> int:
    """Number the layer of rows that stand in for files which are gone. It is odd if they are stored, net hours."""
    return layer_of(last_delivery) + (1 if is_net else 2)


@dataclass(frozen=True)
class StandingRows:
    rows: Readings
    corrected: int = 0  # how many rows with a value gave way to later ones
    waiting: int = 0  # and how many cannot correct a net hour until all of its channels have come


def cancel_out(rows: Readings, is_retraction: np.ndarray) -> np.ndarray:
    """Pair each retraction with the earliest row that is just like it, and mark both."""
    keys = meter_time_key(rows.meter, rows.start)
    near = np.flatnonzero(np.isin(keys, keys[is_retraction]))
    is_cancelled = np.zeros(len(rows), dtype=bool)
    if not len(near):
        return is_cancelled
    values = [each[near] for each in (keys, rows.seconds, rows.traits, np.nan_to_num(rows.kwh, nan=np.inf))]
    order = np.lexsort((is_retraction[near], *values[::-1]))
    values, retracts = [each[order] for each in values], is_retraction[near[order]]
    firsts = segment_starts(*values)
    sizes, retractions = segment_lengths(firsts, len(order)), np.add.reduceat(retracts, firsts, dtype=np.int64)
    pairs = np.minimum(retractions, sizes - retractions).repeat(sizes)
    is_cancelled[near[order]] = rank_in_segment(*values, retracts) < pairs
    return is_cancelled


def lay_over(rows: Readings, layer: np.ndarray, may_correct: np.ndarray) -> StandingRows:
    """Drop each row whose interval a row of a higher layer has a value for, in the same channel.

    `may_correct` is (meters,). All the rows of other meters stand.

    Source: drspark's own; see docs/operations.md.
    """
    places = _rows_of_overlapping_layers(rows, layer, may_correct)
    if not len(places):
        return StandingRows(rows)
    own, layer = rows.take(places), layer[places]
    channel = _channels(own, layer)
    series = np.unique(own.meter.astype(np.int64) << 8 | channel, return_inverse=True)[1]
    delivered = np.unique(series << 32 | layer, return_inverse=True)[1]
    stated_beside = _stated_in_hour(own, series)
    usual = np.where(stated_beside > 0, stated_beside, _inferred(own, series))
    seconds = np.where(own.seconds > 0, own.seconds, _delivered_seconds(own, delivered, usual))

    # Each row is the minutes that it covers of its hour.
    length = np.where(is_supported(seconds), seconds, 60)
    begin = own.start - length * own.have(Trait.MARKS_END)
    minutes = ((1 << length.astype(np.int64) // 60) - 1) << begin % HOUR_SECONDS // 60
    corrects = ~np.isnan(own.kwh) & (begin % length == 0) & ~_is_half_of_repeated_hour(own, delivered)
    hour = begin // HOUR_SECONDS + _is_second_of_repeated_hour(own, delivered)
    keys = meter_time_key(series, hour)
    corrects &= _may_be_sent_again(own, keys, series)
    order = np.lexsort((-layer, keys))
    is_corrected = np.empty(len(own), dtype=bool)
    covered = np.empty(len(own), dtype=np.int64)
    ordered = [as_input(each[order], np.int64) for each in (keys, layer, minutes * corrects)]
    _cover(ordered[0], ordered[1], ordered[2], covered)
    is_corrected[order] = covered & minutes[order] != 0

    # An adopted hour no longer has its channels, so it gives way only to a whole one.
    is_adopted, meter_hour = layer % 2 == 1, meter_time_key(own.meter, hour)
    stays_net = np.isin(
        meter_hour, np.intersect1d(meter_hour[is_adopted & ~is_corrected], meter_hour[own.traits & CHANNEL > 0])
    )
    is_waiting = stays_net & ~is_adopted & ~is_corrected
    is_corrected &= ~(stays_net & is_adopted)

    # Coarser rows would otherwise pass for what is left of an hour, and a few among stated ones show no interval.
    needs_length = ((seconds > usual) | (stated_beside > 0)) & np.isin(keys, keys[is_corrected])
    stated, stands = rows.seconds.copy(), np.ones(len(rows), dtype=bool)
    stated[places[needs_length]] = seconds[needs_length]
    stands[places[is_corrected | is_waiting]] = False
    corrected, waiting = (int((each & ~np.isnan(own.kwh)).sum()) for each in (is_corrected, is_waiting))
    return StandingRows(replace(rows, seconds=stated).take(stands), corrected, waiting)


def _rows_of_overlapping_layers(rows: Readings, layer: np.ndarray, may_correct: np.ndarray) -> np.ndarray:
    """Find all the rows of the meters that have a layer which starts before a lower one has ended."""
    if not len(rows) or layer.min() == layer.max():
        return np.empty(0, np.int64)
    firsts, hour = segment_starts(rows.meter, layer), rows.hour
    meter = rows.meter[firsts]
    first, last = (meter_time_key(meter, each.reduceat(hour, firsts)) for each in (np.minimum, np.maximum))
    overlaps = np.zeros(len(may_correct), dtype=bool)
    overlaps[meter[1:][first[1:] <= np.maximum.accumulate(last)[:-1]]] = True
    return np.flatnonzero((overlaps & may_correct)[rows.meter])


def _channels(rows: Readings, layer: np.ndarray) -> np.ndarray:
    """Number each row's channel. Net is one apart only if some delivery gives it beside the delivered energy."""
    channel, is_net = (rows.traits & CHANNEL).astype(np.int64), rows.have(Trait.NET)
    firsts = segment_starts(rows.meter, layer)
    has_both = np.logical_or.reduceat(is_net, firsts) & np.logical_or.reduceat(~is_net & (channel == 0), firsts)
    return channel + (is_net & np.isin(rows.meter, rows.meter[firsts[has_both]]))


def _may_be_sent_again(rows: Readings, hour_keys: np.ndarray, series: np.ndarray) -> np.ndarray:
    """Mark all rows but those that merely fill an hour up: its stamps all differ, mean the same and state no length."""
    _, which, copies = np.unique(meter_time_key(series, rows.start), return_inverse=True, return_counts=True)
    marks_end = rows.have(Trait.MARKS_END)
    of_both_kinds = np.intersect1d(hour_keys[marks_end], hour_keys[~marks_end])
    return np.isin(hour_keys, np.r_[hour_keys[(copies[which] > 1) | (rows.seconds > 0)], of_both_kinds])


def _stated_in_hour(rows: Readings, series: np.ndarray) -> np.ndarray:
    """Find the longest interval that any row of each row's hour states, or 0."""
    if not rows.seconds.any():
        return rows.seconds
    return pd.Series(rows.seconds).groupby(meter_time_key(series, rows.hour)).transform("max").to_numpy()


def _is_second_of_repeated_hour(rows: Readings, delivered: np.ndarray) -> np.ndarray:
    is_second, repeated = np.zeros(len(rows), dtype=bool), np.flatnonzero(rows.have(Trait.REPEATED_HOUR))
    is_second[repeated] = pd.Index(meter_time_key(delivered[repeated], rows.start[repeated])).duplicated()
    return is_second


def _inferred(rows: Readings, series: np.ndarray) -> np.ndarray:
    order = np.argsort(meter_time_key(series, rows.start), kind="stable")
    seconds = np.empty(len(rows), np.int32)
    seconds[order] = inferred_seconds(replace(rows, meter=series.astype(np.int32)).take(order))
    return seconds


def _delivered_seconds(rows: Readings, delivered: np.ndarray, usual: np.ndarray) -> np.ndarray:
    """Infer the intervals within each delivery. A few corrections are too sparse to show theirs."""
    seconds = _inferred(rows, delivered)
    is_off_grid = np.bincount(delivered, rows.start % np.maximum(seconds, 1) != 0) > 0
    is_unclear = ((np.bincount(delivered) < MIN_ROWS_TO_CHANGE) | is_off_grid)[delivered]
    stamps = meter_time_key(delivered, rows.start)
    is_unclear |= ~np.isin(stamps - seconds, stamps) & ~np.isin(stamps + seconds, stamps)
    return np.where((seconds == 0) | (is_unclear & (seconds > usual)), usual, seconds)


def _is_half_of_repeated_hour(rows: Readings, delivered: np.ndarray) -> np.ndarray:
    """Mark a lone repeated stamp at the edge of a delivery. The same stamp in another one is then the other hour."""
    is_half = np.zeros(len(rows), dtype=bool)
    if len(repeated := np.flatnonzero(rows.have(Trait.REPEATED_HOUR))):
        stamps = pd.Series(rows.start).groupby(delivered)
        first, last = (stamps.transform(edge).to_numpy()[repeated] for edge in ("min", "max"))
        start = rows.start[repeated]
        _, which, copies = np.unique(
            meter_time_key(delivered[repeated], start), return_inverse=True, return_counts=True
        )
        is_half[repeated] = (copies[which] == 1) & (np.minimum(start - first, last - start) < 2 * HOUR_SECONDS)
    return is_half


@compiled
def _cover(keys: np.ndarray, layer: np.ndarray, minutes: np.ndarray, covered: np.ndarray) -> None:
    """Give each row the minutes of the rows before it that have its key and another layer."""
    above = so_far = 0
    for at in range(len(covered)):
        if at == 0 or keys[at] != keys[at - 1]:
            above = so_far = 0
        elif layer[at] != layer[at - 1]:
            above = so_far
        covered[at] = above
        so_far |= minutes[at]


def only(hours: HourlyReadings, kept: np.ndarray) -> HourlyReadings:
    """Take the hours that `kept` (hours,) marks, with the intervals of those hours and no others."""
    keys = meter_time_key(hours.meter, hours.hour)[kept]
    channels = tuple(
        (rows.take(np.isin(meter_time_key(rows.meter, rows.start // HOUR_SECONDS), keys)), sign)
        for rows, sign in hours.channels
    )
    return replace(
        hours,
        meter=hours.meter[kept],
        hour=hours.hour[kept],
        kwh=hours.kwh[kept],
        rows=hours.rows[kept],
        channels=channels,
    )


def hour_hashes(hours: HourlyReadings) -> np.ndarray:
    """Hash each hour's value, and the readings within it."""
    hashes, keys = pd.util.hash_array(hours.kwh + 0.0), meter_time_key(hours.meter, hours.hour)
    for rows, _ in hours.channels if len(keys) else ():
        rows = rows.take(rows.seconds < HOUR_SECONDS)
        wanted = meter_time_key(rows.meter, rows.start // HOUR_SECONDS)
        at = np.searchsorted(keys, wanted).clip(max=len(keys) - 1)
        of_rows = pd.util.hash_array(pd.util.hash_array(rows.kwh + 0.0) ^ rows.start.astype(np.uint64))
        np.add.at(hashes, at, of_rows * (keys[at] == wanted))
    return hashes


@dataclass(frozen=True)
class HourChanges:
    """Marks on the hours before a change and after it."""

    removed: np.ndarray  # (earlier hours,)
    corrected: np.ndarray  # (later hours,) those that had another value
    differs: np.ndarray  # (later hours,) those too that are new, or differ only within the hour


def compare_hours(earlier: HourlyReadings, later: HourlyReadings) -> HourChanges:
    removed, differs = np.ones(len(earlier.kwh), dtype=bool), np.ones(len(later.kwh), dtype=bool)
    corrected = ~differs
    if len(removed) and len(differs):
        old_keys, new_keys = (meter_time_key(each.meter, each.hour) for each in (earlier, later))
        at = np.searchsorted(old_keys, new_keys).clip(max=len(old_keys) - 1)
        was_there = old_keys[at] == new_keys
        removed[at[was_there]] = False
        corrected = was_there & (earlier.kwh[at] != later.kwh)
        differs = ~was_there | (hour_hashes(earlier)[at] != hour_hashes(later))
    return HourChanges(removed, corrected, differs)
