"""What a task does once all the fragments of a bucket's meters are together."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, datetime

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from drspark.inputs.tally import Outcome, Tally
from drspark.lake import tables
from drspark.lake.packing import pack_kwh
from drspark.lake.tables import FLAG, NUMBER, TEXT, columns
from drspark.methods.channels import to_net_hours
from drspark.methods.clock import Clock
from drspark.methods.hourly_readings import HourlyReadings, Verdict, meter_time_key
from drspark.methods.segments import bounded_slices, offsets_of, segment_lengths, segment_starts, stable_order
from drspark.methods.sub_hourly import lay_out_intervals
from drspark.methods.suspicions import MeterSigns, meter_signs, size_histogram
from drspark.stages.context import instants_of
from drspark.stages.fragments import unpack_fragments
from drspark.stages.tasks import with_schema

READINGS_AT_ONCE = 250_000

ATTRIBUTES = pa.schema([*map(tables.METERS.schema.field, tables.METER_COLUMNS), ("gas", FLAG)])
# The readings table, and on each meter's first row what its readings show.
HOURS = pa.unify_schemas(
    [
        tables.READINGS.schema,
        columns(size_kwh=NUMBER, stuck=FLAG, spike=FLAG, unstated_exports=FLAG, covered=pa.list_(FLAG), tally=TEXT),
    ]
)
_OUTCOMES = {
    Verdict.IDENTICAL_DUPLICATE: Outcome.MERGED,
    Verdict.COVERED_BY_NET_READING: Outcome.MERGED,
    Verdict.RECEIVED_TAKEN_AS_ZERO: Outcome.NOTED,
}


@dataclass(frozen=True)
class CleanBucket:
    clock: Clock
    meters_are_listed: bool
    windows: list[range]  # spans of hours to judge each meter's coverage in
    min_coverage: float

    def __call__(self, arrived: pa.Table, meters: pa.Table, tally: Tally) -> Iterator[pa.RecordBatch]:
        fragments = pa.concat_batches(arrived.to_batches())
        ids = fragments["meter_id"].dictionary_encode()
        by_id = pc.sort_indices(ids.dictionary).to_numpy()
        meter_ids, meter = ids.dictionary.take(by_id), np.argsort(by_id)[ids.indices.to_numpy()]
        order = stable_order(meter)
        fragments, meter = fragments.take(order), meter[order]
        attributes = meters.take(pc.index_in(meter_ids, meters["meter_id"].combine_chunks()))
        unknown = attributes["meter_id"].is_null().to_numpy() & self.meters_are_listed
        gas = attributes["gas"].fill_null(False).to_numpy()
        verdicts = np.select([unknown, gas], [Verdict.UNKNOWN_METER, Verdict.GAS_METER], Verdict.USED)
        attributes = attributes.set_column(0, "meter_id", meter_ids)

        bounds = np.append(segment_starts(meter), len(meter))
        for some in bounded_slices(np.add.reduceat(fragments["readings"].to_numpy(), bounds[:-1]), READINGS_AT_ONCE):
            theirs = slice(bounds[some.start], bounds[some.stop])
            readings = unpack_fragments(fragments[theirs], meter[theirs] - some.start, self.clock.shift_seconds)
            hours = to_net_hours(readings, verdicts[some])
            self._account(hours, meter_ids[some], tally)
            if len(hours.kwh):
                yield self._rows(hours, attributes[some], tally, is_sample=some.start == 0)

    def _account(self, hours: HourlyReadings, meter_ids: pa.Array, tally: Tally) -> None:
        tally.add("readings", Outcome.USED, int(hours.rows.sum()))
        for aside in hours.set_aside:
            when = datetime.fromtimestamp(aside.start - self.clock.shift_seconds, UTC)
            example = f"meter {meter_ids[aside.meter].as_py()!r} at {when}"
            outcome = _OUTCOMES.get(aside.verdict, Outcome.REJECTED)
            tally.add("readings", outcome, aside.rows, aside.verdict.name.lower(), example)

    def _rows(self, hours: HourlyReadings, meters: pa.Table, tally: Tally, is_sample: bool) -> pa.RecordBatch:
        signs = meter_signs(hours.meter, hours.kwh)
        meters = meters.take(signs.meter)
        stated = meters["solar"].fill_null(False).to_numpy()
        solar = np.where(meters["solar"].is_null().to_numpy(), signs.exports, stated)
        sectors = meters["sector"].fill_null("").to_numpy()
        for sector in set(sectors):
            tally.add_to_sum(f"sizes {sector}", size_histogram(signs.size_kwh[sectors == sector]))
        if is_sample:
            self._add_profiles(hours, signs, solar, tally)

        month_meter, start, end, kwh = _months(hours)
        owner = np.searchsorted(signs.meter, month_meter)
        on_first_row = pa.array(owner, mask=np.diff(owner, prepend=-1) == 0)
        shown = {"size_kwh": signs.size_kwh, "stuck": signs.stuck, "spike": signs.spike}
        shown["unstated_exports"] = signs.exports & ~stated
        if self.windows:
            shown["covered"] = self._covered(hours, signs.meter).tolist()
        encoding, packed = pack_kwh(kwh, end - start)
        return with_schema(
            HOURS,
            len(owner),
            **{name: meters[name].take(owner) for name in tables.METER_COLUMNS} | {"solar": solar[owner]},
            **{name: pa.array(values).take(on_first_row) for name, values in shown.items()},
            start=instants_of(self.clock.start_of(start)),
            end=instants_of(self.clock.start_of(end)),
            encoding=encoding,
            packed=packed,
            **_packed_intervals(hours, month_meter, start, end),
        )

    def _add_profiles(self, hours: HourlyReadings, signs: MeterSigns, solar: np.ndarray, tally: Tally) -> None:
        """Load by clock hour, in thousandths of each meter's size. Whole numbers add up alike in any order."""
        span, owner = range(hours.hour.min(), hours.hour.max() + 1), np.searchsorted(signs.meter, hours.meter)
        cell = self.clock.slots(span)[hours.hour - span.start] % 24 + 24 * (solar | signs.exports)[owner]
        relative = np.clip(hours.kwh / np.maximum(signs.size_kwh[owner], 1e-9), -10, 10)
        tally.add_to_sum("profile totals", np.bincount(cell, np.rint(1000 * relative), minlength=48))
        tally.add_to_sum("profile counts", np.bincount(cell, minlength=48))

    def _covered(self, hours: HourlyReadings, meters: np.ndarray) -> np.ndarray:
        """(meters, windows)"""
        key, base = meter_time_key(hours.meter, hours.hour), meter_time_key(meters, np.zeros_like(meters))[:, None]
        starts, stops = np.array([(window.start, window.stop) for window in self.windows]).T
        counts = np.searchsorted(key, base + stops) - np.searchsorted(key, base + starts)
        return counts / (stops - starts) >= self.min_coverage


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
        "steps_packed": packed.take(position),
    }


def _months(hours: HourlyReadings) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """For each meter and UTC month: the meter, its first hour and the hour after its last; then all kWh, with gaps."""
    earliest = hours.hour.min()
    month_of_hour = np.arange(earliest, hours.hour.max() + 1).astype("datetime64[h]").astype("datetime64[M]")
    firsts = segment_starts(hours.meter, month_of_hour.view(np.int64).astype(np.int16)[hours.hour - earliest])
    counts = segment_lengths(firsts, len(hours.kwh))
    start, end = hours.hour[firsts], hours.hour[firsts + counts - 1] + 1
    offsets = offsets_of(end - start)
    kwh = np.full(offsets[-1], np.nan)
    kwh[hours.hour + np.repeat(offsets[:-1] - start, counts)] = hours.kwh
    return hours.meter[firsts], start, end, kwh
