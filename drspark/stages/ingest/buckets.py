"""What a task does once all the fragments of a bucket's meters are together."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from drspark.engine.base import one_batch
from drspark.engine.tasks import with_schema
from drspark.inputs.layouts.readings import NamedReadings
from drspark.inputs.tally import Outcome, Tally
from drspark.lake import tables
from drspark.lake.readings.month_rows import Extent, month_columns, stored_hours
from drspark.lake.readings.register_rows import register_rows, stored_reads
from drspark.lake.tables import COUNT, FLAG, NUMBER, TEXT, columns
from drspark.methods.calendar.clock import HOUR_SECONDS, Clock
from drspark.methods.cleaning.channels import to_net_hours
from drspark.methods.cleaning.corrections import changed_hours, only, overlaid, superseded
from drspark.methods.cleaning.hourly_readings import (
    HourlyReadings,
    Known,
    Readings,
    ReadingVerdict,
    ToUse,
    Trait,
    meter_time_key,
)
from drspark.methods.cleaning.registers import kinds_of
from drspark.methods.cleaning.suspicions import MeterSigns, meter_signs, size_histogram
from drspark.methods.damage.span import spans_of
from drspark.methods.segments import (
    bounded_slices,
    counts_in_bins,
    ranges,
    segment_lengths,
    segment_starts,
    stable_order,
)
from drspark.stages.ingest.fragments import pack_fragments, plain_hours, unpack_fragments

READINGS_AT_ONCE = 250_000
_SAMPLED_ONE_IN = 7
# A tally holds each day's change in the number of stored hours, in pages, so that a stray stamp costs only one.
_DAYS, _PAGE_DAYS = "days ", 256

ATTRIBUTES = pa.schema([*map(tables.METERS.schema.field, tables.METER_COLUMNS), ("gas", FLAG), ("steps", COUNT)])
# The readings table, and on each meter's first row what its readings show. A row with a `change` only names a stored
# row that is REPLACED, or a meter that is UNKNOWN; or it holds all a meter's register READS.
REPLACED, UNKNOWN, READS = "replaced", "unknown", "reads"
HOURS = pa.unify_schemas(
    [
        tables.READINGS.schema,
        columns(size_kwh=NUMBER, stuck=FLAG, spike=FLAG, unstated_exports=FLAG, covered=pa.list_(FLAG)),
        columns(change=TEXT, tally=TEXT),
        tables.REGISTER_READS.schema,
    ]
)
_OUTCOMES = {
    ReadingVerdict.IDENTICAL_DUPLICATE: Outcome.MERGED,
    ReadingVerdict.COVERED_BY_NET_READING: Outcome.MERGED,
    ReadingVerdict.RECEIVED_TAKEN_AS_ZERO: Outcome.NOTED,
    ReadingVerdict.REGISTER_TAKEN_AS_ZERO: Outcome.NOTED,
}


@dataclass(frozen=True)
class CleanBucket:
    clock: Clock
    meters_are_listed: bool
    windows: list[range]  # spans of hours to judge each meter's coverage in
    min_coverage: float
    withdrawn: tuple[Extent, ...] = ()  # stored readings that are dropped, because their file has changed
    to_use: ToUse | None = None  # for readings that are cumulative

    def __call__(
        self, arrived: pa.Table, meters: pa.Table, tally: Tally, stored: pa.Table | None = None
    ) -> Iterator[pa.RecordBatch]:
        """In a later delivery, `stored` has the lake's rows from the same span of time, or all its register reads."""
        if self.to_use:
            earlier = (NamedReadings(each["meter_id"], stored_reads(each)) for each in _batches_of(stored))
            old = pa.Table.from_batches(pack_fragments(earlier), arrived.schema)
            if fragments := pa.concat_tables([old, arrived]):
                yield from self._cleaned(fragments, meters, tally, None, None if stored is None else len(old))
            return
        if arrived.num_rows:
            yield from self._cleaned(arrived, meters, tally, stored)
        if stored and self.withdrawn:
            others = stored.filter(~pc.field("meter_id").isin(arrived["meter_id"].combine_chunks()))
            yield from self._thinned(others, tally)

    def _cleaned(
        self,
        arrived: pa.Table,
        meters: pa.Table,
        tally: Tally,
        stored: pa.Table | None,
        old_fragments: int | None = None,
    ) -> Iterator[pa.RecordBatch]:
        fragments = one_batch(arrived)
        coded = fragments["meter_id"].dictionary_encode()
        by_id = pc.sort_indices(coded.dictionary).to_numpy()
        meter_ids, meter = coded.dictionary.take(by_id), np.argsort(by_id)[coded.indices.to_numpy()]
        order = stable_order(meter)
        meter, lengths = meter[order], fragments["readings"].to_numpy()[order]
        attributes = meters.take(pc.index_in(meter_ids, meters["meter_id"].combine_chunks()))
        unknown = attributes["meter_id"].is_null().to_numpy() & self.meters_are_listed
        gas = attributes["gas"].fill_null(False).to_numpy()
        verdicts = np.select(
            [unknown, gas], [ReadingVerdict.UNKNOWN_METER, ReadingVerdict.GAS_METER], ReadingVerdict.USED
        )
        attributes = attributes.set_column(0, "meter_id", meter_ids)

        seconds = HOUR_SECONDS // attributes["steps"].fill_null(1).to_numpy().astype(np.int32)
        if unknown.any():
            yield with_schema(HOURS, unknown.sum(), meter_id=meter_ids.filter(unknown), change=UNKNOWN)

        bounds = np.append(segment_starts(meter), len(meter))
        for some in bounded_slices(np.add.reduceat(lengths, bounds[:-1], dtype=np.int64), READINGS_AT_ONCE):
            theirs = slice(bounds[some.start], bounds[some.stop])
            ids, chosen = meter_ids[some], (fragments, order[theirs], meter[theirs] - some.start)
            stored_rows = stored and stored.filter(pc.field("meter_id").isin(ids))
            earlier = stored_hours(stored_rows, ids, self.clock) if stored_rows else None
            known = None if stored is None else Known(seconds[some], earlier.channels[0][0] if earlier else None)
            if self.to_use:
                reads = unpack_fragments(*chosen, self.clock.shift_seconds)
                is_old = (order[theirs] < (old_fragments or 0)).repeat(lengths[theirs])
                old, reads = reads.take(is_old), self._laid_over(reads, is_old, ids)
                yield from self._reads(reads, ids)
                hours = to_net_hours(reads, verdicts[some], known, self.to_use)
                if old_fragments is not None:
                    self._note_changes(to_net_hours(old, verdicts[some], None, self.to_use), hours, tally)
            elif len((hours := self._hours(*chosen, verdicts[some], known)).kwh):
                count_registers(hours, ids, tally, among=len(meter_ids))
            self._account(hours, ids, tally)
            if stored_rows and earlier:
                yield replaced(stored_rows)
                count_days(earlier.hour, tally, -1)
                merged, corrected = overlaid(earlier, hours, self._is_withdrawn(earlier, ids))
                if len(corrected):
                    example = self._example(ids, hours.meter[corrected[0]], hours.hour[corrected[0]] * HOUR_SECONDS)
                    tally.add("readings", Outcome.NOTED, len(corrected), "corrected_hour", example)
                hours = merged
            if len(hours.kwh):
                is_sample = some.start == 0 and stored is None and old_fragments is None  # only a first read is judged
                yield self._rows(hours, attributes[some], tally, is_sample)

    def _hours(
        self, fragments: pa.RecordBatch, rows: np.ndarray, meter: np.ndarray, verdicts: np.ndarray, known: Known | None
    ) -> HourlyReadings:
        shift = self.clock.shift_seconds
        may_be_plain = known is None or (known.intervals is None and (known.seconds == HOUR_SECONDS).all())
        if may_be_plain and not verdicts.any() and (hours := plain_hours(fragments, rows, meter, shift, bool(known))):
            return hours
        return to_net_hours(unpack_fragments(fragments, rows, meter, shift), verdicts, known)

    def _laid_over(self, reads: Readings, is_old: np.ndarray, meter_ids: pa.Array) -> Readings:
        reads = replace(reads, traits=reads.traits | is_old * np.uint8(Trait.STORED))
        moments = reads.start - self.clock.shift_seconds - reads.have(Trait.MARKS_END)
        dropped = [
            superseded(reads),
            *(is_old & each.holds(meter_ids, reads.meter, moments) for each in self.withdrawn),
        ]
        return reads.take(~np.any(dropped, axis=0))

    def _reads(self, reads: Readings, meter_ids: pa.Array) -> Iterator[pa.RecordBatch]:
        as_read = replace(
            reads, start=reads.start - self.clock.shift_seconds, traits=reads.traits & ~np.uint8(Trait.STORED)
        )
        if len(as_read):
            rows = register_rows(meter_ids, as_read)
            yield with_schema(HOURS, len(rows), change=READS, **dict(zip(rows.column_names, rows.columns, strict=True)))

    def _note_changes(self, before: HourlyReadings, after: HourlyReadings, tally: Tally) -> None:
        """A read also changes the use of the interval after it, and may show that earlier reads were false."""
        for span in spans_of(changed_hours(before, after), longest_gap=24):
            tally.observe("readings", "changed", f"{self.clock.start_of(span.start)} {self.clock.start_of(span.stop)}")

    def _is_withdrawn(self, hours: HourlyReadings, meter_ids: pa.Array) -> np.ndarray:
        flags = [each.holds(meter_ids, hours.meter, self.clock.start_of(hours.hour)) for each in self.withdrawn]
        return np.any([np.zeros(len(hours.kwh), dtype=bool), *flags], axis=0)

    def _thinned(self, stored: pa.Table, tally: Tally) -> Iterator[pa.RecordBatch]:
        def is_dropped(hours: HourlyReadings, meter_ids: pa.Array) -> np.ndarray:
            dropped = self._is_withdrawn(hours, meter_ids)
            count_days(hours.hour[dropped], tally, -1)
            return dropped

        if stored:
            yield replaced(stored)
            yield from repacked(stored, self.clock, is_dropped)

    def _example(self, meter_ids: pa.Array, meter: int, start: int) -> str:
        return f"meter {meter_ids[meter].as_py()!r} at {datetime.fromtimestamp(start - self.clock.shift_seconds, UTC)}"

    def _account(self, hours: HourlyReadings, meter_ids: pa.Array, tally: Tally) -> None:
        tally.add("readings", Outcome.USED, int(hours.rows.sum()))
        for aside in hours.set_aside:
            example = self._example(meter_ids, aside.meter, aside.start)
            outcome = _OUTCOMES.get(aside.verdict, Outcome.REJECTED)
            tally.add("readings", outcome, aside.rows, aside.verdict.name.lower(), example)

    def _rows(self, hours: HourlyReadings, meters: pa.Table, tally: Tally, is_sample: bool) -> pa.RecordBatch:
        count_days(hours.hour, tally, 1)
        signs = meter_signs(hours.meter, hours.kwh)
        meters = meters.take(signs.meter)
        shown = shown_by(signs, meters, tally)
        solar = shown.pop("solar")
        if is_sample:
            self._add_profiles(hours, signs, solar, tally)

        month_meter, packed = month_columns(hours, self.clock)
        owner = np.searchsorted(signs.meter, month_meter)
        on_first_row = pa.array(owner, mask=np.diff(owner, prepend=-1) == 0)
        if self.windows:
            shown["covered"] = self._covered(hours, signs.meter).tolist()
        return with_schema(
            HOURS,
            len(owner),
            **{name: meters[name].take(owner) for name in tables.METER_COLUMNS} | {"solar": solar[owner]},
            **{name: pa.array(values).take(on_first_row) for name, values in shown.items()},
            **packed,
        )

    def _add_profiles(self, hours: HourlyReadings, signs: MeterSigns, solar: np.ndarray, tally: Tally) -> None:
        """Load by clock hour, in thousandths of each meter's size. Whole numbers add up alike in any order."""
        first, counts = hours.hour.min(), segment_lengths(segment_starts(hours.meter), len(hours.kwh))
        slots = np.bincount(hours.hour - first)
        for span in spans_of(np.flatnonzero(slots), _PAGE_DAYS * 24):
            slots[span.start : span.stop] = self.clock.slots(range(first + span.start, first + span.stop))
        cell = slots[hours.hour - first] % 24 + 24 * (solar | signs.exports).repeat(counts)
        relative = np.clip(hours.kwh / np.maximum(signs.size_kwh, 1e-9).repeat(counts), -10, 10)
        tally.add_to_sum("profile totals", np.bincount(cell, np.rint(1000 * relative), minlength=48))
        tally.add_to_sum("profile counts", np.bincount(cell, minlength=48))

    def _covered(self, hours: HourlyReadings, meters: np.ndarray) -> np.ndarray:
        """(meters, windows)"""
        key, base = meter_time_key(hours.meter, hours.hour), meter_time_key(meters, np.zeros_like(meters))[:, None]
        starts, stops = np.array([(window.start, window.stop) for window in self.windows]).T
        counts = np.searchsorted(key, base + stops) - np.searchsorted(key, base + starts)
        return counts / (stops - starts) >= self.min_coverage


def _batches_of(rows: pa.Table | None) -> Iterator[pa.RecordBatch]:
    return filter(len, [] if rows is None else rows.to_batches())


def count_registers(hours: HourlyReadings, meter_ids: pa.Array, tally: Tally, among: int = 0) -> None:
    """Of many meters, a sample tells what most are. These may be only some `among` the meters at hand."""
    every = 1 if max(len(meter_ids), among) < 8 * _SAMPLED_ONE_IN else _SAMPLED_ONE_IN
    firsts = segment_starts(hours.meter)
    rows = ranges(firsts[::every], segment_lengths(firsts, len(hours.kwh))[::every])
    kinds = kinds_of(hours.meter[rows], hours.kwh[rows])
    tally.add_to_sum("registers", np.array([round(kinds.is_register.mean() * len(firsts)), len(firsts)]))
    for meter in kinds.meter[kinds.is_register][:1].tolist():
        values = ", ".join(f"{each:.10g}" for each in hours.kwh[hours.meter == meter][:3])
        tally.observe("readings", "register", f"the first hours of meter {meter_ids[meter].as_py()!r} hold {values}")


def count_days(hour: np.ndarray, tally: Tally, sign: int) -> None:
    if len(hour):
        first_day, counts = counts_in_bins(hour, 24)
        first, before = divmod(first_day, _PAGE_DAYS)
        counts = np.r_[np.zeros(before, np.int64), counts, np.zeros(-(before + len(counts)) % _PAGE_DAYS, np.int64)]
        for page, days in enumerate(counts.reshape(-1, _PAGE_DAYS), first):
            if days.any():
                tally.add_to_sum(f"{_DAYS}{page}", sign * days)


def take_day_counts(tally: Tally) -> dict[int, int]:
    """How many hours the lake gains on each day, counted from 1970. They leave the tally."""
    pages = {int(topic.removeprefix(_DAYS)): tally.sums.pop(topic) for topic in list(tally.sums) if _DAYS in topic}
    return {
        page * _PAGE_DAYS + at: count for page, days in pages.items() for at, count in enumerate(days.tolist()) if count
    }


def shown_by(signs: MeterSigns, meters: pa.Table, tally: Tally) -> dict[str, Any]:
    """Columns of HOURS, for `meters` in the order of `signs`."""
    stated, sectors = meters["solar"].fill_null(False).to_numpy(), meters["sector"].fill_null("").to_numpy()
    for sector in set(sectors):
        tally.add_to_sum(f"sizes {sector}", size_histogram(signs.size_kwh[sectors == sector]))
    solar = np.where(meters["solar"].is_null().to_numpy(), signs.exports, stated)
    return {
        "solar": solar,
        "size_kwh": signs.size_kwh,
        "stuck": signs.stuck,
        "spike": signs.spike,
        "unstated_exports": signs.exports & ~stated,
    }


def repacked(
    stored: pa.Table, clock: Clock, is_dropped: Callable[[HourlyReadings, pa.Array], np.ndarray] | None = None
) -> Iterator[pa.RecordBatch]:
    """Rows of the readings table, as one row of HOURS for each meter and month."""
    meter_ids = stored["meter_id"].unique()
    hours = stored_hours(stored, meter_ids, clock)
    hours = only(hours, ~is_dropped(hours, meter_ids)) if is_dropped else hours
    if len(hours.kwh):
        meter, packed = month_columns(hours, clock)
        labels = stored.select(tables.METER_COLUMNS).take(
            pc.index_in(meter_ids, stored["meter_id"].combine_chunks()).take(meter)
        )
        yield with_schema(HOURS, len(meter), **dict(zip(labels.column_names, labels.columns, strict=True)), **packed)


def replaced(stored: pa.Table) -> pa.RecordBatch:
    return with_schema(HOURS, stored.num_rows, meter_id=stored["meter_id"], start=stored["start"], change=REPLACED)
