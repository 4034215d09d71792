"""What a task does with some meters' rows from two versions of a table: it changes the stored hours that differ."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from drspark.engine.base import one_batch
from drspark.engine.tasks import with_schema
from drspark.inputs.tally import Tally
from drspark.lake.readings.month_rows import month_columns, stored_hours
from drspark.lake.readings.packing import seconds_of
from drspark.methods.calendar.clock import DAY_SECONDS, HOUR_SECONDS
from drspark.methods.cleaning.channels import to_net_hours
from drspark.methods.cleaning.corrections import only, overlaid
from drspark.methods.cleaning.hourly_readings import HourlyReadings, Readings, ReadingVerdict, Trait, meter_time_key
from drspark.methods.cleaning.intervals import SUPPORTED_SECONDS, infer_seconds
from drspark.methods.damage.span import spans_of
from drspark.methods.segments import bounded_slices, segment_starts, stable_order
from drspark.stages.ingest.buckets import (
    HOURS,
    READINGS_AT_ONCE,
    UNKNOWN,
    CleanBucket,
    count_days,
    count_registers,
    replaced,
)
from drspark.stages.ingest.fragments import unpack_fragments
from drspark.stages.ingest.stored_days.contents import hour_hashes

# A row of HOURS with this change names a meter that cannot be judged without the rest of its history.
UNSETTLED = "unsettled"
# In place of a meter's steps an hour: its stored rows have several, or it has none.
MIXED, UNSTORED = -1, 0
# With fewer hours than this left, a meter may no longer show its interval.
_LEAST_HOURS = 24
_NO_READINGS = Readings(*(np.empty(0, kind) for kind in (np.int32, np.int64, np.int32, np.float64, np.uint8)))
_NO_HOURS = HourlyReadings(_NO_READINGS.meter, _NO_READINGS.start, _NO_READINGS.kwh, np.empty(0, np.uint8), [])


@dataclass(frozen=True)
class PatchBucket(CleanBucket):
    whole: tuple[str, ...] = ()  # the meters of which all rows are there, and not just the window's
    has_unplaced_rows: bool = False  # so a meter with no stored hour may yet have earlier rows

    def patched(
        self, old: pa.Table, new: pa.Table, stored: pa.Table, meters: pa.Table, tally: Tally
    ) -> Iterator[pa.RecordBatch]:
        """`old` and `new` are fragments. The tally gets the new rows' counts less those of the old."""
        sizes = pa.concat_tables([old, new]).group_by("meter_id").aggregate([("readings", "sum")]).sort_by("meter_id")
        if not len(sizes):
            return
        work = sizes["readings_sum"].to_numpy().copy()
        if len(stored := stored.filter(pc.field("meter_id").isin(sizes["meter_id"].combine_chunks()))):
            hours = (seconds_of(stored["end"]) - seconds_of(stored["start"])) // HOUR_SECONDS
            owner = pc.index_in(stored["meter_id"], sizes["meter_id"].combine_chunks()).to_numpy()
            np.add.at(work, owner, hours * stored["steps_per_hour"].fill_null(1).to_numpy())
        for some in bounded_slices(work, READINGS_AT_ONCE):
            ids = sizes["meter_id"].combine_chunks()[some]
            theirs = (rows.filter(pc.field("meter_id").isin(ids)) for rows in (old, new, stored))
            attributes = meters.take(pc.index_in(ids, meters["meter_id"].combine_chunks()))
            yield from self._of_meters(ids, attributes, tally, *theirs)

    def _of_meters(
        self, ids: pa.Array, meters: pa.Table, tally: Tally, old: pa.Table, new: pa.Table, stored: pa.Table
    ) -> Iterator[pa.RecordBatch]:
        unknown, gas = meters["meter_id"].is_null().to_numpy(), meters["gas"].fill_null(False).to_numpy()
        verdicts = np.select([unknown, gas], [ReadingVerdict.UNKNOWN_METER, ReadingVerdict.GAS_METER], 0)
        if unknown.any():
            yield with_schema(HOURS, unknown.sum(), meter_id=ids.filter(unknown), change=UNKNOWN)
        is_whole = np.asarray(pc.is_in(ids, pa.array(self.whole, ids.type)))
        versions = [self._unpacked(each, ids) for each in (old, new)]
        is_touched = _checksums(versions[0], len(ids)) != _checksums(versions[1], len(ids))
        stored = stored.filter(pc.field("meter_id").isin(ids.filter(is_touched)))
        held = stored_hours(stored, ids, self.clock) if len(stored) else _NO_HOURS
        seconds, is_doubtful = self._intervals(versions, held, meters["steps"].fill_null(UNSTORED).to_numpy())
        seconds = np.where(is_whole | is_doubtful, 0, seconds).astype(np.int32)
        before, after = (
            to_net_hours(replace(each, seconds=np.where(each.seconds, each.seconds, seconds[each.meter])), verdicts)
            if len(each)
            else _NO_HOURS
            for each in versions
        )
        undone = Tally()
        self._account(before, ids, undone)
        self._account(after, ids, tally)
        take_off(tally, undone)
        if len(after.kwh):
            count_registers(after, ids, tally)

        was, now = (self._as_stored(each, ids) for each in (before, after))
        keys = np.sort(np.r_[_keys(was), _keys(now), _keys(held)[is_whole[held.meter]]], kind="stable")
        keys = keys[is_touched[_meter(keys)] & (np.diff(keys, prepend=-1) > 0)]
        in_lake, in_old, in_new = (_hashes_at(each, keys) for each in (held, was, now))
        is_changed = in_new != np.where(is_whole[_meter(keys)], in_lake, in_old)
        changed, lost = keys[is_changed], keys[is_changed & (in_new == 0)]
        left = np.bincount(held.meter, minlength=len(ids)) - np.bincount(_meter(lost), minlength=len(ids))
        # A window that does not give the hours that the lake has is no guide to what a full read gives now.
        is_doubtful[_meter(keys[is_changed & (in_old != in_lake)])] = True
        is_doubtful[_meter(lost)] |= (left < _LEAST_HOURS)[_meter(lost)]
        # The stored hours of a meter that is no longer listed can follow no change, so a full read must drop them.
        is_held = np.bincount(held.meter, minlength=len(ids)) > 0
        if (unsettled := is_touched & np.where(unknown | gas, is_held, is_doubtful & ~is_whole)).any():
            yield with_schema(HOURS, unsettled.sum(), meter_id=ids.filter(unsettled), change=UNSETTLED)
        elif len(changed):
            yield from self._rewritten(ids, meters, tally, stored, only(now, np.isin(_keys(now), changed)), changed)

    def _rewritten(
        self, ids: pa.Array, meters: pa.Table, tally: Tally, stored: pa.Table, now: HourlyReadings, changed: np.ndarray
    ) -> Iterator[pa.RecordBatch]:
        meter = _meter(changed)
        hour = changed - meter_time_key(meter, 0 * meter)
        for span in spans_of(np.unique(hour), longest_gap=0):
            tally.observe("readings", "changed", f"{self.clock.start_of(span.start)} {self.clock.start_of(span.stop)}")
        # No two rows of a meter may overlap, so those between its changes are rewritten too.
        first, last = np.full(len(ids), hour.max() + 1), np.full(len(ids), -1)
        np.minimum.at(first, meter, hour)
        np.maximum.at(last, meter, hour)
        if len(stored):
            owner = pc.index_in(stored["meter_id"], ids).to_numpy()
            start, end = (self.clock.hour_of(seconds_of(stored[name])) for name in ("start", "end"))
            stored = stored.filter((start <= last[owner]) & (end > first[owner]))
        if len(stored):
            yield replaced(stored)
            earlier = stored_hours(stored, ids, self.clock)
            count_days(earlier.hour, tally, -1)
            now, _ = overlaid(earlier, now, np.isin(_keys(earlier), changed))
        if len(now.kwh):
            yield self._rows(now, meters, tally, is_sample=False)

    def _intervals(
        self, versions: list[Readings], held: HourlyReadings, steps: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each meter's interval, and whether it is in doubt. A full read infers it from the meter's whole history.

        So it is taken as known only where the lake has the meter at one interval, and no row speaks for another.
        """
        seconds = np.where(steps > 0, HOUR_SECONDS // np.maximum(steps, 1), 0)
        infers = np.zeros(len(steps), dtype=bool)
        for rows in versions:
            infers[rows.meter[rows.seconds == 0]] = True
        if not self.has_unplaced_rows and len(rows := versions[1].take((steps == UNSTORED)[versions[1].meter])):
            rows = rows.take(np.lexsort((rows.start, rows.meter)))
            seconds[rows.meter] = infer_seconds(rows.meter, rows.start)
        is_doubtful = seconds == 0
        for rows, _ in held.channels:
            is_doubtful[rows.meter[rows.seconds != seconds[rows.meter]]] = True
        for rows in versions:
            is_doubtful[_off_interval(rows.take((infers & ~is_doubtful)[rows.meter]), seconds)] = True
        return seconds, is_doubtful & infers

    def _unpacked(self, fragments: pa.Table, ids: pa.Array) -> Readings:
        if not len(fragments):
            return _NO_READINGS
        meter = pc.index_in(fragments["meter_id"], ids).to_numpy()
        order = stable_order(meter)
        return unpack_fragments(one_batch(fragments), order, meter[order], self.clock.shift_seconds)

    def _as_stored(self, hours: HourlyReadings, ids: pa.Array) -> HourlyReadings:
        """The lake keeps the net of a meter's channels."""
        if not len(hours.kwh):
            return _NO_HOURS
        meter, packed = month_columns(hours, self.clock)
        rows = with_schema(HOURS, len(meter), meter_id=ids.take(meter), **packed)
        return stored_hours(pa.table(rows), ids, self.clock)


def take_off(tally: Tally, undone: Tally) -> None:
    for key, (rows, _) in undone.counts.items():
        tally.add(key.input, key.outcome, -rows, key.reason, file=key.file)


def _off_interval(rows: Readings, seconds: np.ndarray) -> np.ndarray:
    """The meters with a stamp off their grid, or with a day whose commonest step is not their interval."""
    if not len(rows):
        return rows.meter
    series = 4 * rows.meter + 2 * rows.have(Trait.RECEIVED) + rows.have(Trait.NET)
    order = np.argsort(meter_time_key(series, rows.start), kind="stable")
    rows, series = rows.take(order), series[order]
    usual, step = seconds[rows.meter], np.diff(rows.start) * (series[1:] == series[:-1])
    # An end stamp's step is the one that leads up to it.
    marks_end = rows.have(Trait.MARKS_END)
    step = np.where(marks_end, np.r_[0, step], np.r_[step, 0])
    days = segment_starts(series, (rows.start - marks_end) // DAY_SECONDS)
    own = np.add.reduceat(step == usual, days, dtype=np.int64)
    others = np.add.reduceat((step != usual) & np.isin(step, SUPPORTED_SECONDS), days, dtype=np.int64)
    is_odd = (own <= others) & (usual[days] < HOUR_SECONDS)
    return np.r_[rows.meter[rows.start % usual != 0], rows.meter[days[is_odd]]]


def _checksums(rows: Readings, meters: int) -> np.ndarray:
    hashes = np.zeros(len(rows), np.uint64)
    for values in (rows.start, rows.seconds, rows.kwh, rows.traits):
        hashes = pd.util.hash_array(hashes ^ pd.util.hash_array(values))
    sums = np.zeros(meters, np.uint64)
    np.add.at(sums, rows.meter, hashes)
    return sums


def _keys(hours: HourlyReadings) -> np.ndarray:
    return meter_time_key(hours.meter, hours.hour)


def _meter(keys: np.ndarray) -> np.ndarray:
    return keys // meter_time_key(np.array(1), np.array(0))


def _hashes_at(hours: HourlyReadings, keys: np.ndarray) -> np.ndarray:
    """0 where there is no such hour."""
    if not len(own := _keys(hours)):
        return np.zeros(len(keys), np.uint64)
    at = np.searchsorted(own, keys).clip(max=len(own) - 1)
    return (hour_hashes(hours)[at] | np.uint64(1)) * (own[at] == keys)
