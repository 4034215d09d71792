"""Interval readings to hourly ones, with a verdict on every row."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from enum import IntEnum, IntFlag

import numpy as np

from drspark.methods.calendar.clock import HOUR_SECONDS
from drspark.methods.cleaning import intervals
from drspark.methods.compiled import as_input, compiled
from drspark.methods.segments import segment_lengths, segment_starts

# Sums are rounded to this many decimals, so that 0.1 + 0.2 and 0.3 are the same reading.
KWH_DECIMALS = 9


class Trait(IntFlag):
    """What about a row can only be settled once all of its meter's rows are together."""

    REPEATED_HOUR = 1  # a local stamp that the autumn clock change repeats, placed at its first occurrence
    MARKS_END = 2  # the stamp is the interval's end
    POWER = 4  # the value is the interval's mean kW
    RECEIVED = 8  # the energy went from the customer to the grid
    NET = 16  # said to be net, in a file that may have the two channels too
    OTHER_METER = 32  # of a meter that stands in for the site's first one, or beside it
    OTHER_REGISTER = 64  # with the next bit, which of a site's four registers in that direction it is
    LATER_REGISTER = 128


CHANNEL = np.uint8(Trait.RECEIVED | Trait.OTHER_METER | Trait.OTHER_REGISTER | Trait.LATER_REGISTER)


class ReadingVerdict(IntEnum):
    USED = 0
    IDENTICAL_DUPLICATE = 1
    CONFLICTING_DUPLICATE = 2
    OVERLAPPING_INTERVALS = 3
    OFF_INTERVAL_GRID = 4
    UNSUPPORTED_INTERVAL = 5
    INCOMPLETE_HOUR = 6
    AMBIGUOUS_LOCAL_TIME = 7
    UNKNOWN_METER = 8
    GAS_METER = 9
    MISSING_CHANNEL = 10
    COVERED_BY_NET_READING = 11
    RECEIVED_TAKEN_AS_ZERO = 12  # a remark on rows that are used
    NO_EARLIER_READ = 13
    REGISTER_JUMP = 14
    NOT_CUMULATIVE = 15
    REGISTER_TAKEN_AS_ZERO = 16  # also a remark


_ABOUT_INTERVALS = (
    ReadingVerdict.UNSUPPORTED_INTERVAL,
    ReadingVerdict.OFF_INTERVAL_GRID,
    ReadingVerdict.INCOMPLETE_HOUR,
    ReadingVerdict.OVERLAPPING_INTERVALS,
)


@dataclass(frozen=True)
class Readings:
    """Parallel arrays with one entry a row, each meter's rows in the order of the files."""

    meter: np.ndarray  # int32, numbered from 0
    start: np.ndarray  # int64 seconds, in which whole hours are the clock's
    seconds: np.ndarray  # int32 length of the interval; 0 when it is to be inferred
    kwh: np.ndarray  # NaN for a row that was rejected for its value, but whose stamp still shows the interval
    traits: np.ndarray  # uint8 Trait flags

    def __len__(self) -> int:
        return len(self.meter)

    def have(self, trait: Trait) -> np.ndarray:
        return (self.traits & np.uint8(trait)).astype(bool)

    @property
    def hour(self) -> np.ndarray:
        """The hour that each row falls in. A stamp of the repeated hour counts for its first occurrence."""
        return np.asarray((self.start - self.have(Trait.MARKS_END)) // HOUR_SECONDS)

    def take(self, rows: np.ndarray) -> "Readings":
        return Readings(*(getattr(self, field.name)[rows] for field in fields(self)))

    @classmethod
    def joined(cls, parts: "list[Readings]") -> "Readings":
        return cls(*(np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(cls)))


@dataclass(frozen=True)
class SetAside:
    """Rows that got one verdict, and the first of them."""

    verdict: ReadingVerdict
    rows: int
    meter: int
    start: int
    seconds: int = 0  # its interval, where the verdict rests on that


@dataclass(frozen=True)
class HourlyReadings:
    """Complete hours, sorted by meter and hour."""

    meter: np.ndarray
    hour: np.ndarray
    kwh: np.ndarray
    rows: np.ndarray  # how many went into each hour
    set_aside: list[SetAside]
    # The intervals of each channel, with the sign that they count with. They may cover hours that are not kept.
    channels: tuple[tuple[Readings, int], ...] = ()
    # For each channel whose intervals were inferred: its meters, and the one interval of each, or 0 if it has several.
    inferred: tuple[tuple[np.ndarray, np.ndarray], ...] = ()


# From a register's reads, each interval's kWh and its ReadingVerdict.
ToUse = Callable[[Readings], tuple[np.ndarray, np.ndarray]]


def to_hours(readings: Readings, verdicts: np.ndarray, to_use: ToUse | None = None) -> HourlyReadings:
    """Sum interval readings to kWh an hour, keeping only the hours that their intervals cover completely.

    `verdicts` (meters,) is USED for the meters to keep, and for the others says why not. Identical duplicates count
    once. Rows that conflict, overlap or lie off the meter's grid are rejected, and counted in `set_aside`. With
    `to_use`, the values are a register's.

    A step that looks beyond an hour must be weighed in `appending` too.

    Source: drspark's own; see docs/inputs.md and docs/checks.md.
    """
    sieve = _Sieve(readings)
    for verdict in set(verdicts.tolist()) - {ReadingVerdict.USED}:
        sieve.remove(verdicts[sieve.rows.meter] == verdict, ReadingVerdict(verdict))
    for step in (_separate_repeated_hour, _sort, _settle_intervals, _merge_duplicates, _reject_overlaps):
        if len(sieve.rows):
            step(sieve)
    if to_use and len(sieve.rows):
        _take_differences(sieve, to_use)

    rows = sieve.rows
    if not len(rows):
        return HourlyReadings(rows.meter, rows.start, rows.kwh, rows.seconds, sieve.set_aside, (), sieve.inferred)
    meter, hour, kwh, counts = rows.meter, rows.start // HOUR_SECONDS, rows.kwh, np.ones(len(rows), np.uint8)
    if rows.seconds.min() < HOUR_SECONDS or to_use:
        hours = segment_starts(meter, hour)
        counts, are_alike = segment_lengths(hours, len(rows)), rows.seconds.min() == rows.seconds.max()
        complete = (counts * rows.seconds[0] if are_alike else np.add.reduceat(rows.seconds, hours)) == HOUR_SECONDS
        if not complete.all():
            sieve.remove(np.repeat(~complete, counts), ReadingVerdict.INCOMPLETE_HOUR)
        meter, hour, kwh = meter[hours], hour[hours], np.add.reduceat(kwh, hours)
        if not complete.all():
            meter, hour, kwh, counts = (each[complete] for each in (meter, hour, kwh, counts))
    return HourlyReadings(meter, hour, rounded(kwh), counts, sieve.set_aside, ((sieve.rows, 1),), sieve.inferred)


def rounded(kwh: np.ndarray) -> np.ndarray:
    """`np.round` of (rows,) values to KWH_DECIMALS, in one pass."""
    result = np.empty(len(kwh))
    _round(as_input(kwh, np.float64), 10.0**KWH_DECIMALS, result)
    return result


@compiled
def _round(values: np.ndarray, scale: float, result: np.ndarray) -> None:
    for at in range(len(values)):
        result[at] = np.rint(values[at] * scale) / scale


class _Sieve:
    """The rows that are left, and an account of the others."""

    def __init__(self, rows: Readings) -> None:
        self.rows = rows
        self.inferred: tuple[tuple[np.ndarray, np.ndarray], ...] = ()
        self.set_aside: list[SetAside] = []

    def remove(self, mask: np.ndarray, verdict: ReadingVerdict) -> None:
        if not mask.any():
            return
        counted = np.flatnonzero(mask & ~np.isnan(self.rows.kwh))
        if len(counted):
            first = counted[0]
            meter, start = int(self.rows.meter[first]), int(self.rows.start[first])
            seconds = self._seconds_of(first) if verdict in _ABOUT_INTERVALS else 0
            self.set_aside.append(SetAside(verdict, len(counted), meter, start, seconds))
        self.rows = self.rows.take(~mask)

    def _seconds_of(self, row: int) -> int:
        """A row's interval, or where it has none the step to its meter's next stamp."""
        rows = self.rows
        later = rows.start[(rows.meter == rows.meter[row]) & (rows.start > rows.start[row])]
        return int(rows.seconds[row] or (later.min() - rows.start[row] if len(later) else 0))


def _separate_repeated_hour(sieve: _Sieve) -> None:
    """Give the later of two rows with a repeated local stamp to the second occurrence of that hour."""
    if not sieve.rows.have(Trait.REPEATED_HOUR).any():
        return
    rows = _with_hour_ending_labels_moved(sieve.rows)
    repeated = np.flatnonzero(rows.have(Trait.REPEATED_HOUR))
    steps = np.sign(np.diff(rows.start)) * (rows.meter[1:] == rows.meter[:-1])
    newest_first = np.bincount(rows.meter[1:], steps, minlength=rows.meter.max() + 1) < 0
    place = np.where(newest_first[rows.meter[repeated]], -repeated, repeated)
    repeated = repeated[np.lexsort((place, rows.start[repeated], rows.meter[repeated]))]
    firsts = segment_starts(rows.meter[repeated], rows.start[repeated])
    sizes = segment_lengths(firsts, len(repeated))
    kwh = np.nan_to_num(rows.kwh[repeated], nan=np.inf)
    # With copies of rows about, the second hour is the value that differs from the first; if none does, the last row.
    later = kwh != np.repeat(kwh[firsts], sizes)
    later[(firsts + sizes - 1)[~np.logical_or.reduceat(later, firsts)]] = True
    start = rows.start.copy()
    start[repeated[later]] += HOUR_SECONDS
    alone = np.zeros(len(rows), dtype=bool)
    alone[repeated[firsts[sizes == 1]]] = True
    sieve.rows = replace(rows, start=start)
    sieve.remove(alone, ReadingVerdict.AMBIGUOUS_LOCAL_TIME)


def _with_hour_ending_labels_moved(rows: Readings) -> Readings:
    """Across the autumn change, ends are written 1:00, 1:00, 2:00, or else 1:00, 2:00, 2:00. Make it the first."""
    on_the_hour = np.flatnonzero(rows.have(Trait.MARKS_END) & (rows.start % HOUR_SECONDS == 0))
    keys, first, counts = np.unique(
        meter_time_key(rows.meter, rows.start)[on_the_hour], return_index=True, return_counts=True
    )
    first = on_the_hour[first]
    lone = keys[(counts == 1) & rows.have(Trait.REPEATED_HOUR)[first]]
    moved = first[(counts == 2) & np.isin(keys, lone + 2 * HOUR_SECONDS)]
    start, traits = rows.start.copy(), rows.traits.copy()
    start[moved] -= 2 * HOUR_SECONDS
    traits[moved] |= np.uint8(Trait.REPEATED_HOUR)
    return replace(rows, start=start, traits=traits)


def _sort(sieve: _Sieve) -> None:
    rows = sieve.rows
    if _count_steps_back(as_input(rows.meter, np.int32), as_input(rows.start, np.int64)):
        sieve.rows = rows.take(np.argsort(meter_time_key(rows.meter, rows.start), kind="stable"))


@compiled
def _count_steps_back(meter: np.ndarray, start: np.ndarray) -> int:
    count = 0
    for at in range(min(len(meter), len(start)) - 1):
        count += (meter[at + 1] < meter[at]) | ((meter[at + 1] == meter[at]) & (start[at + 1] < start[at]))
    return count


def meter_time_key(meter: np.ndarray, time: np.ndarray) -> np.ndarray:
    """One integer for each row, which orders rows by meter and then by time.

    Both arguments are (rows,). `time` is seconds or hours since 1970, which fit in 34 bits until the year 2514.
    """
    return (meter.astype(np.int64) << 34) + time


def _settle_intervals(sieve: _Sieve) -> None:
    rows = sieve.rows
    if not rows.seconds.min():
        inferred, firsts = inferred_seconds(rows), segment_starts(rows.meter)
        least, most = np.minimum.reduceat(inferred, firsts), np.maximum.reduceat(inferred, firsts)
        sieve.inferred = ((rows.meter[firsts], np.where(least == most, least, 0)),)
        seconds = np.where(rows.seconds == 0, inferred, rows.seconds) if rows.seconds.max() else inferred
        sieve.rows = rows = replace(rows, seconds=seconds)
    traits = np.bitwise_or.reduce(rows.traits)
    if traits & Trait.POWER:
        sieve.rows = replace(
            rows, kwh=np.where(rows.have(Trait.POWER), rows.kwh * rows.seconds / HOUR_SECONDS, rows.kwh)
        )
    if traits & Trait.MARKS_END:
        sieve.rows = replace(sieve.rows, start=rows.start - rows.seconds * rows.have(Trait.MARKS_END))
        _sort(sieve)
    # Rows without a value were counted where they were read.
    sieve.remove(np.isnan(sieve.rows.kwh), ReadingVerdict.USED)
    sieve.remove(~intervals.is_supported(sieve.rows.seconds), ReadingVerdict.UNSUPPORTED_INTERVAL)
    sieve.remove(intervals.is_off_grid(sieve.rows.start, sieve.rows.seconds), ReadingVerdict.OFF_INTERVAL_GRID)


def inferred_seconds(rows: Readings) -> np.ndarray:
    """Infer each row's interval from the stamps, which are in order of meter and time. 0 where they show none."""
    marks_end = rows.have(Trait.MARKS_END)
    if not marks_end.any():
        return intervals.infer_seconds(rows.meter, rows.start)
    seconds = np.zeros(len(rows), dtype=np.int32)
    if len(starts := np.flatnonzero(~marks_end)):
        seconds[starts] = intervals.infer_seconds(rows.meter[starts], rows.start[starts])
    # With time running backwards, an end is a start.
    ends = np.flatnonzero(marks_end)[::-1]
    seconds[ends] = intervals.infer_seconds(rows.meter[-1] - rows.meter[ends], -rows.start[ends], is_reversed=True)
    return seconds


def _merge_duplicates(sieve: _Sieve) -> None:
    rows = sieve.rows
    if not (rows.start[1:] == rows.start[:-1]).any():
        return
    firsts = segment_starts(rows.meter, rows.start)
    sizes = segment_lengths(firsts, len(rows))
    first = np.repeat(firsts, sizes)
    kwh = np.round(rows.kwh, KWH_DECIMALS)
    differs = (kwh != kwh[first]) | (rows.seconds != rows.seconds[first])
    conflicting = np.repeat(np.logical_or.reduceat(differs, firsts), sizes)
    is_copy = first != np.arange(len(rows))
    sieve.remove(conflicting, ReadingVerdict.CONFLICTING_DUPLICATE)
    sieve.remove(is_copy[~conflicting], ReadingVerdict.IDENTICAL_DUPLICATE)


def _reject_overlaps(sieve: _Sieve) -> None:
    rows = sieve.rows
    if rows.seconds.min() == rows.seconds.max():
        return
    start = meter_time_key(rows.meter, rows.start)
    end = start + rows.seconds
    overlapping = np.zeros(len(rows), dtype=bool)
    overlapping[1:] = start[1:] < np.maximum.accumulate(end)[:-1]
    overlapping[:-1] |= end[:-1] > start[1:]
    sieve.remove(overlapping, ReadingVerdict.OVERLAPPING_INTERVALS)


def _take_differences(sieve: _Sieve, to_use: ToUse) -> None:
    kwh, verdicts = to_use(sieve.rows)
    for verdict in np.unique(verdicts[verdicts != ReadingVerdict.USED]).tolist():
        sieve.remove(is_removed := verdicts == verdict, ReadingVerdict(verdict))
        kwh, verdicts = kwh[~is_removed], verdicts[~is_removed]
    sieve.rows = replace(sieve.rows, kwh=kwh)
