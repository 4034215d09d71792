"""Rows of the readings table, which each hold a meter's month, to arrays and back.

Rows on their way to arrays also have their meter's position, `row`, and their `first_hour`.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from drspark.lake.readings.packing import (
    ENCODINGS,
    WH_PER_KWH,
    flat_values,
    instants_of,
    kwh_of_rows,
    lengths_of,
    pack_kwh,
    seconds_of,
    unpack_kwh,
)
from drspark.methods.calendar.clock import HOUR_SECONDS, Clock
from drspark.methods.cleaning.hourly_readings import HourlyReadings, Readings, rounded
from drspark.methods.cleaning.sub_hourly import INTERVALS, lay_out_intervals, spread_kwh
from drspark.methods.compiled import as_input, compiled
from drspark.methods.segments import bounded_slices, offsets_of, ranges, segment_lengths, segment_starts

STEP_COLUMNS = ("steps_per_hour", "steps_encoding", "steps_packed")
HOURS_AT_ONCE = 250_000


def lay_out(packed: pa.Table, meters: int, hours: range) -> np.ndarray:
    """(meters, hours), NaN where there is no reading."""
    matrix = np.full((meters, len(hours)), np.nan)
    for name, dtype in ENCODINGS.items():
        if (rows := packed.filter(pc.equal(packed["encoding"], name))).num_rows:
            values, lengths = flat_values(rows["packed"], dtype)
            column = rows["first_hour"].to_numpy() - hours.start
            places = np.stack([np.arange(meters)[rows["row"].to_numpy()], column, lengths], axis=1).astype(np.int64)
            missing, divisor = (np.iinfo(dtype).min, WH_PER_KWH) if dtype.kind == "i" else (np.nan, 1)
            _place(as_input(values, dtype.type), places, float(missing), float(divisor), matrix)
    return matrix


@compiled
def _place(values: np.ndarray, places: np.ndarray, missing: float, divisor: float, matrix: np.ndarray) -> None:
    """`places` has the row, first column and length of each stretch of `values`. It may reach beyond the matrix."""
    at = 0
    for place in range(len(places)):
        row, column, length = places[place, 0], places[place, 1], places[place, 2]
        first, stop = max(column, 0), min(column + length, matrix.shape[1])
        if first < stop:
            source, target = values[at + first - column : at + stop - column], matrix[row, first:stop]
            for hour in range(len(target)):
                # An earlier release could leave one row in a gap of another, so a gap must not erase a reading.
                is_gap = (source[hour] == missing) | (source[hour] != source[hour])
                target[hour] = target[hour] if is_gap else source[hour] / divisor
        at += length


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
    traits = np.zeros(len(at), np.uint8)
    intervals = Readings(owner[at], hour[at] * HOUR_SECONDS + offset, seconds, np.r_[kwh[whole], cells[filled]], traits)
    kept = np.flatnonzero(read)
    if ((meter[1:] == meter[:-1]) & (first_hour[1:] < (first_hour + lengths)[:-1])).any():  # see `_place`
        kept = kept[np.lexsort((hour[kept], owner[kept]))]
    return HourlyReadings(owner[kept], hour[kept], kwh[kept], np.zeros(len(kept), np.uint8), [], ((intervals, 1),))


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

    def __bool__(self) -> bool:
        return bool(len(self._kwh))

    def during(self, rows: np.ndarray, hours: range, intervals: int = INTERVALS) -> tuple[np.ndarray, np.ndarray]:
        """(rows, hours, intervals): each interval's kWh less the hour's mean. (rows, hours): minutes a reading."""
        unevenness, minutes = np.zeros((len(rows), len(hours), intervals)), np.full((len(rows), len(hours)), 60)
        place = np.full(self._meters, -1)
        place[rows] = np.arange(len(rows))
        wanted = np.flatnonzero(place[self._row] >= 0)
        within = np.array(hours) - self._first[wanted, None]
        held = (within >= 0) & (within < self._hours[wanted, None])
        for steps in np.unique(self._steps[wanted]):
            source, hour = np.nonzero(held & (self._steps[wanted] == steps)[:, None])
            cells = self._kwh[(self._offset[wanted[source]] + within[source, hour] * steps)[:, None] + np.arange(steps)]
            read = np.isfinite(cells[:, 0])
            if read.any():
                at = place[self._row[wanted[source[read]]]], hour[read]
                kwh, minutes[at] = spread_kwh(cells[read], intervals)
                unevenness[at] = kwh - kwh.mean(axis=1, keepdims=True)
        return unevenness, minutes


@dataclass(frozen=True)
class Extent:
    """All the readings of one file lie within it."""

    start: int  # Unix seconds
    end: int
    first_meter_id: str
    last_meter_id: str

    def meets(self, other: "Extent") -> bool:
        share_meters = self.first_meter_id <= other.last_meter_id and other.first_meter_id <= self.last_meter_id
        return share_meters and self.meets_time(range(other.start, other.end))

    def meets_time(self, seconds: range) -> bool:
        return self.start < seconds.stop and seconds.start < self.end

    def __or__(self, other: "Extent") -> "Extent":
        first, last = min(self.first_meter_id, other.first_meter_id), max(self.last_meter_id, other.last_meter_id)
        return Extent(min(self.start, other.start), max(self.end, other.end), first, last)


def month_columns(hours: HourlyReadings, clock: Clock) -> tuple[np.ndarray, dict[str, pa.Array]]:
    """Each row's meter, and its times and packed columns."""
    meter, start, end, kwh = _months(hours)
    encoding, packed = pack_kwh(kwh, end - start)
    times = {"start": instants_of(clock.start_of(start)), "end": instants_of(clock.start_of(end))}
    return meter, {**times, "encoding": encoding, "packed": packed, **_packed_intervals(hours, meter, start, end)}


def months_of_matrix(
    kwh: np.ndarray, cells: np.ndarray, hours: range, clock: Clock
) -> tuple[np.ndarray, dict[str, object]]:
    """As `month_columns`, from (meters, hours) kWh. If its `cells` are finer than an hour, none of them is missing."""
    month_starts = np.unique(whole_months(np.array(hours), np.array(hours) + 1)[0]).clip(hours.start) - hours.start
    is_read, steps = kwh == kwh, cells.shape[1] // len(hours)
    months = np.split(is_read, month_starts[1:], axis=1)
    start = month_starts + np.stack([month.argmax(axis=1) for month in months], axis=1)
    end = month_starts + np.stack([month.shape[1] - month[:, ::-1].argmax(axis=1) for month in months], axis=1)
    meter, month = np.nonzero(np.take_along_axis(is_read, start, axis=1))
    start, end = start[meter, month], end[meter, month]
    columns: dict[str, object] = {
        name: instants_of(clock.start_of(hours.start + hour)) for name, hour in (("start", start), ("end", end))
    }
    columns["encoding"], columns["packed"] = pack_kwh(kwh.ravel(), end - start, meter * len(hours) + start)
    if steps > 1:
        columns |= dict(
            zip(STEP_COLUMNS, (steps, *pack_kwh(rounded(cells.ravel()), steps * (end - start))), strict=True)
        )
    return meter, columns


def whole_months(first_hour: np.ndarray, stop_hour: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Widen spans of hours to the months by which rows are cut."""
    first, last = (hour.astype("datetime64[h]").astype("datetime64[M]") for hour in (first_hour, stop_hour - 1))
    return first.astype("datetime64[h]").view(np.int64), (last + 1).astype("datetime64[h]").view(np.int64)


def stored_hours(rows: pa.Table, meter_ids: pa.Array, clock: Clock) -> HourlyReadings:
    """Meters are numbered by their places in `meter_ids`."""
    meter = pc.index_in(rows["meter_id"], meter_ids).to_numpy()
    first_hour = clock.hour_of(seconds_of(rows["start"]))
    order = np.lexsort((first_hour, meter))
    return as_hours(rows.take(order), meter[order], first_hour[order])


def whole_hours(rows: pa.Table, meter_ids: pa.ChunkedArray, clock: Clock) -> Iterator[HourlyReadings]:
    """As `stored_hours`, without what lies within the hours, for a few meters at a time so that they stay in cache."""
    meter = pc.index_in(rows["meter_id"], meter_ids.combine_chunks()).to_numpy()
    first_hour, packed = clock.hour_of(seconds_of(rows["start"])), rows["packed"].combine_chunks()
    order, lengths = np.lexsort((first_hour, meter)), lengths_of(rows["encoding"].combine_chunks(), packed)
    bounds = np.append(segment_starts(meter[order]), len(order))
    for some in bounded_slices(np.add.reduceat(lengths[order], bounds[:-1]), HOURS_AT_ONCE):
        theirs = order[bounds[some.start] : bounds[some.stop]]
        read = np.isfinite(kwh := kwh_of_rows(packed, theirs, lengths[theirs]))
        owner, hour = meter[theirs].repeat(lengths[theirs])[read], ranges(first_hour[theirs], lengths[theirs])[read]
        yield HourlyReadings(owner, hour, kwh[read], np.zeros(len(hour), np.uint8), [])


def _packed_intervals(
    hours: HourlyReadings, meter: np.ndarray, start: np.ndarray, end: np.ndarray
) -> dict[str, pa.Array]:
    """Null for the rows whose readings are all hourly."""
    steps, kwh = lay_out_intervals(hours, meter, start, end)
    finer = steps > 1
    if not finer.any():
        return {}
    encoding, packed = pack_kwh(kwh, ((end - start) * steps)[finer])
    position = pa.array(np.cumsum(finer) - 1, mask=~finer)
    return {
        "steps_per_hour": pa.array(steps, mask=~finer),
        "steps_encoding": encoding.take(position),
        "steps_packed": packed if finer.all() else packed.take(position),
    }


def _months(hours: HourlyReadings) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """For each meter and UTC month: the meter, its first hour and the hour after its last; then all kWh, with gaps."""
    meter, hour, kwh = as_input(hours.meter, np.int32), as_input(hours.hour, np.int64), as_input(hours.kwh, np.float64)
    earliest, latest = np.array([hour.min(), hour.max()]).astype("datetime64[h]").astype("datetime64[M]")
    month_ends = np.arange(earliest + 1, latest + 2).astype("datetime64[h]").view(np.int64)
    firsts = np.empty(len(hour), np.int64)
    if not len(meter) == len(hour) == len(kwh) or (rows := _find_months(meter, hour, month_ends, firsts)) < 0:
        raise ValueError("The hours are not in order")
    counts = segment_lengths(firsts := firsts[:rows], len(hour))
    start, end = hour[firsts], hour[firsts + counts - 1] + 1
    if (cells := (end - start).sum()) > len(kwh):
        _spread(hour, kwh, counts, with_gaps := np.full(cells, np.nan))
        kwh = with_gaps
    return hours.meter[firsts], start, end, kwh


@compiled
def _find_months(meter: np.ndarray, hour: np.ndarray, month_ends: np.ndarray, firsts: np.ndarray) -> int:
    """Returns the number of rows, or -1 if a row's hours do not rise."""
    rows = month = 0
    for at in range(len(hour)):
        if at and meter[at] == meter[at - 1] and hour[at] < month_ends[month]:
            if hour[at] <= hour[at - 1]:
                return -1
            continue
        while month and hour[at] < month_ends[month - 1]:
            month -= 1
        while hour[at] >= month_ends[month]:
            month += 1
        firsts[rows] = at
        rows += 1
    return rows


@compiled
def _spread(hour: np.ndarray, kwh: np.ndarray, counts: np.ndarray, cells: np.ndarray) -> None:
    first = done = 0
    for row in range(len(counts)):
        shift = done - hour[first]
        for at in range(np.uint64(first), np.uint64(first + counts[row])):
            cells[np.uint64(shift + hour[at])] = kwh[at]
        first += counts[row]
        done = shift + hour[first - 1] + 1
