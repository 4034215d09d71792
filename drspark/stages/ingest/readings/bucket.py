"""What a task does with a bucket's tiles: clean each meter's rows as they were and as they are, and compare."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from drspark.engine.base import one_batch
from drspark.engine.tasks import from_arrays, with_schema
from drspark.inputs.tally import Outcome, Tally
from drspark.lake import tables
from drspark.lake.readings.month_rows import month_columns, months_of_matrix, whole_months
from drspark.lake.readings.packing import instants_of
from drspark.lake.readings.tiles import TileRows
from drspark.lake.tables import FLAG, INSTANT, NUMBER, TEXT, columns
from drspark.methods.calendar.clock import HOUR_SECONDS, Clock
from drspark.methods.cleaning.appending import UNSTEADY, Pattern, only_extends, pattern_of, pattern_on
from drspark.methods.cleaning.channels import to_net_hours
from drspark.methods.cleaning.corrections import StandingRows, cancel_out, compare_hours, lay_over, layer_of, only
from drspark.methods.cleaning.grid import LEAST_SHARE_READ, grid_of
from drspark.methods.cleaning.hourly_readings import HourlyReadings, ReadingVerdict, ToUse
from drspark.methods.cleaning.suspicions import (
    SUMS,
    joined_sums,
    matrix_sums,
    meter_sums,
    signs_of_sums,
    size_histogram,
)
from drspark.methods.segments import bounded_slices, bounds_of, segment_lengths, segment_starts
from drspark.stages.common.tasks.outputs import Output, Outputs
from drspark.stages.ingest.readings import findings

READINGS_AT_ONCE, ROW_GROUP_BYTES = 250_000, 1 << 20
ATTRIBUTES = pa.schema([*map(tables.METERS.schema.field, tables.METER_COLUMNS), ("gas", FLAG)])
SUMMARY = tables.METER_SUMMARIES.schema

# New rows of the readings table, and the spans in which they take the place of a meter's stored rows.
MONTH_ROWS = Output("month rows", tables.READINGS.schema)
REPLACED = Output("replaced", columns(meter_id=TEXT, since=INSTANT, until=INSTANT))
# What each meter's hours show. `covered` says whether it has enough of them in each of the windows.
SIGNS = Output(
    "signs",
    columns(
        meter_id=TEXT,
        sector=TEXT,
        size_kwh=NUMBER,
        export_share=NUMBER,
        **dict.fromkeys(("solar", "stuck", "spike", "unstated_exports"), FLAG),
        covered=pa.list_(FLAG),
    ),
)
# The summaries of the meters that cannot be brought up to date without their whole history.
PUT_OFF = Output("put off", SUMMARY)
TALLY = Output("tally", columns(tally=TEXT))
OUTPUTS = (MONTH_ROWS, REPLACED, SIGNS, PUT_OFF, TALLY)
CORRECTED, REMOVED = "corrected_hour", "removed_hour"
# What a tally may observe. The edges are each bucket's first hour, and the one after its last.
UNMATCHED, SUB_HOURLY, EDGE = "unmatched retraction", "sub-hourly", "edge"

_NO_HOURS = HourlyReadings(np.empty(0, np.int32), np.empty(0, np.int64), np.empty(0), np.empty(0, np.uint8), [])


@dataclass(frozen=True)
class UpdatePlan:
    """What every task knows of an update."""

    clock: Clock
    number: int = 1
    layer: int = layer_of(1)  # of the tiles that have just been read
    layers: Mapping[str, int] = field(default_factory=dict)  # by origin, where that is another
    withdrawn: frozenset[str] = frozenset()  # the origins whose stored tiles go
    is_first: bool = True  # there are no stored tiles
    since_hour: int | None = None  # only the stored tiles that reach this hour are at hand
    is_second_pass: bool = False  # over the meters that the first has put off
    meters_are_listed: bool = True
    to_use: ToUse | None = None  # for readings that are cumulative
    windows: tuple[range, ...] = ()  # in which `check` asks for coverage
    min_coverage: float = 0


class Bucket:
    """`meters` are places in `ids`. Rows and hours number them from 0."""

    def __init__(self, plan: UpdatePlan, tiles: pa.Table, listed: pa.Table, summaries: pa.Table, out: Outputs) -> None:
        self.plan, self.out, self.tally = plan, out, Tally()
        labelled = self._labelled(tiles.select(tables.TILES.schema.names))
        self.layer, self.is_retraction = (np.asarray(labelled[name]) for name in ("layer", "is_retraction"))
        self.is_new = labelled["update"].to_numpy() == plan.number
        is_withdrawn = np.array([origin in plan.withdrawn for origin in labelled["origin"].to_pylist()], dtype=bool)
        self.stays = self.is_new | ~is_withdrawn
        if tables.TILES.name in out.batches and not plan.is_second_pass:
            new = labelled if self.is_new.all() else labelled.filter(self.is_new)
            # Each slice becomes a row group, which a night can skip by its stamps.
            for some in bounded_slices(pc.binary_length(new["packed"]).to_numpy(), ROW_GROUP_BYTES):
                out.rows(tables.TILES, new[some])

        self.tiles = TileRows(labelled, summaries["meter_id"].combine_chunks())
        self.ids = self.tiles.meter_ids
        self.attributes = self._by_meter(listed)
        is_unknown = self.attributes["meter_id"].is_null().to_numpy() & plan.meters_are_listed
        is_gas = self.attributes["gas"].fill_null(False).to_numpy()
        self.verdict = np.select([is_unknown, is_gas], [ReadingVerdict.UNKNOWN_METER, ReadingVerdict.GAS_METER], 0)
        summaries = self._by_meter(summaries)
        self.is_summarised = summaries["meter_id"].is_valid().to_numpy()
        self.summary = {name: summaries[name].fill_null(0).to_numpy().copy() for name in SUMMARY.names[1:]}
        self.is_put_off, self.has_rows = np.zeros(len(self.ids), dtype=bool), self.is_summarised.copy()
        self.is_covered = np.zeros((len(self.ids), len(plan.windows)), dtype=bool)

    def _labelled(self, tiles: pa.Table) -> pa.RecordBatch:
        plan = self.plan
        layers = [plan.layers.get(origin, plan.layer) for origin in tiles["origin"].to_pylist()]
        for name, default in (("layer", pa.array(layers, tables.COUNT)), ("update", plan.number)):
            tiles = tiles.set_column(tiles.schema.get_field_index(name), name, pc.coalesce(tiles[name], default))
        tiles = tiles.cast(tables.TILES.schema)
        order = np.lexsort([tiles[name].to_numpy() for name in ("arrival", "update", "layer")])
        # Slices are copied once, where a sort would copy them twice.
        runs = segment_starts(order - np.arange(len(order)))
        parts = [tiles.slice(*run) for run in zip(order[runs], segment_lengths(runs, len(order)), strict=True)]
        return one_batch(pa.concat_tables([tiles[:0], *parts]))

    def _by_meter(self, rows: pa.Table) -> pa.Table:
        return rows.take(pc.index_in(self.ids, rows["meter_id"].combine_chunks()))

    def update(self) -> None:
        plan, is_reclassed = self.plan, self.is_summarised & (self.verdict != self.summary["verdict"])
        is_due = self.tiles.meters_in(self.is_new | ~self.stays) | is_reclassed
        if plan.is_second_pass:
            is_due = self.is_summarised
        if plan.since_hour is not None:
            self.is_put_off |= (
                is_reclassed | self.tiles.meters_in(self.is_new & self.is_retraction) & self.is_summarised
            )
            for meters in self._chunks(is_due & self.is_summarised & ~self.is_put_off):
                self._extend(meters, plan.since_hour)
            is_due = is_due & ~self.is_summarised  # all of a new meter's rows are at hand
        if plan.is_first and is_due.any():
            sample = self._chunks(is_due)[0]
            self._rework(sample, is_sample=True)
            is_due[sample] = False
            self._take_from_grid(is_due)
        for meters in self._chunks(is_due):
            self._rework(meters, is_sample=False)
        self._put_out_summaries()
        self.out.rows(TALLY, with_schema(TALLY.schema, 1, tally=self.tally.to_json()))

    def _chunks(self, chosen: np.ndarray, times: int = 1) -> list[np.ndarray]:
        meters = np.flatnonzero(chosen)
        return [meters[some] for some in bounded_slices(self.tiles.sizes[meters], times * READINGS_AT_ONCE)]

    def _standing(self, meters: np.ndarray, tiles: np.ndarray, verdict: np.ndarray) -> StandingRows:
        rows, tile = self.tiles.rows_of(meters, tiles, self.plan.clock.shift_seconds)
        if self.is_retraction[tiles].any():
            is_retraction = self.is_retraction[tile]
            is_cancelled = cancel_out(rows, is_retraction)
            if (is_retraction & ~is_cancelled).any() and self.plan.since_hour is None:
                self.tally.observe("readings", UNMATCHED)
            rows, tile = rows.take(~is_cancelled & ~is_retraction), tile[~is_cancelled & ~is_retraction]
        if len(np.unique(self.layer[tiles])) < 2:
            return StandingRows(rows)
        return lay_over(rows, self.layer[tile], verdict == ReadingVerdict.USED)

    def _cleaned(self, meters: np.ndarray, standing: StandingRows, verdict: np.ndarray, sign: int) -> HourlyReadings:
        """Clean rows to hours, and count them or take their count back. A row that was corrected had been used."""
        hours = to_net_hours(standing.rows, verdict, self.plan.to_use)
        findings.count_rows(hours, self.ids.take(meters), self.plan.clock, self.tally, sign)
        self.tally.add("readings", Outcome.USED, sign * standing.corrected)
        remark = "an earlier release stored that hour as net, so send all of its channels"
        self.tally.add("readings", Outcome.REJECTED, sign * standing.waiting, "missing_channel", remark)
        return hours

    def _rework(self, meters: np.ndarray, is_sample: bool) -> None:
        """Work out meters' hours from all their rows."""
        plan, was, now = self.plan, self.summary["verdict"][meters], self.verdict[meters]
        earlier = _NO_HOURS
        if self.is_summarised[meters].any():
            earlier = self._cleaned(meters, self._standing(meters, ~self.is_new, was), was, -1)
        standing = self._standing(meters, self.stays, now)
        hours = self._cleaned(meters, standing, now, 1)
        sums, pattern = meter_sums(hours.meter, hours.kwh, len(meters)), pattern_of(standing.rows, hours, len(meters))
        first_hour, stop_hour = _edges(hours.meter, hours.hour, len(meters))
        stored_until = self.summary["stop_hour"][meters]
        self._summarise(meters, **sums, **vars(pattern), verdict=now, first_hour=first_hour, stop_hour=stop_hour)
        self.has_rows[meters] = np.diff(bounds_of(standing.rows.meter, len(meters))) > 0
        self._put_out_changes(meters, earlier, hours, stored_until)
        if plan.windows:
            self.is_covered[meters] = findings.coverage(hours, len(meters), list(plan.windows)) >= plan.min_coverage
        if is_sample and len(hours.kwh):
            signs = signs_of_sums(sums)
            findings.add_profiles(hours, signs, self._solar(meters)[signs.meter], plan.clock, self.tally)

    def _take_from_grid(self, is_due: np.ndarray) -> None:
        """In a first load, store the meters that have nothing to mend as their tiles have them, and mark them done."""
        axis, is_column = self.tiles.axis(self.plan.clock.shift_seconds)
        if self.plan.to_use or self.plan.windows or not (grid := grid_of(axis.take(is_column))):
            return
        column, width, tally = grid.columns_of(axis), grid.steps * len(grid.hours), self.tally
        is_large_enough = self.tiles.sizes >= LEAST_SHARE_READ * width
        for meters in self._chunks(is_due & is_large_enough & (self.verdict == ReadingVerdict.USED), times=2):
            cells, fits = self.tiles.matrix_of(meters, column, width)
            kwh, is_plain = grid.hours_of(cells)
            if not (is_plain := is_plain & fits).all():
                meters, cells, kwh = meters[is_plain], cells[is_plain], kwh[is_plain]
            if not len(meters):
                continue
            is_read = kwh == kwh
            sums = matrix_sums(kwh)
            self._summarise(
                meters,
                **sums,
                **vars(pattern_on(grid, len(meters))),
                first_hour=grid.hours.start + is_read.argmax(axis=1),
                stop_hour=grid.hours.stop - is_read[:, ::-1].argmax(axis=1),
            )
            is_due[meters], self.has_rows[meters] = False, True
            tally.add("readings", Outcome.USED, grid.steps * int(sums["hours"].sum()))
            findings.add_hour_counts(grid.hours.start, is_read.sum(axis=0, dtype=np.int32), tally, 1, are_changed=True)
            findings.count_registers_of_matrix(kwh, self.ids.take(meters), tally, among=len(self.ids))
            self._put_out_rows(meters, *months_of_matrix(kwh, cells, grid.hours, self.plan.clock))

    def _extend(self, meters: np.ndarray, since_hour: int) -> None:
        """Add the hours after those that meters have, or put them off if more than that has changed."""
        verdict, stop_hour = self.verdict[meters], self.summary["stop_hour"][meters]
        pattern = Pattern(self.summary["interval"][meters], self.summary["kinds"][meters])
        before, after = (self._standing(meters, tiles, verdict) for tiles in (~self.is_new, self.stays))
        # Two hours at the edge may lack rows, or the rows that the steps between stamps lead from. A meter that has
        # been silent since before them keeps what it has up to there.
        kept_until = np.maximum(stop_hour, since_hour + 2)
        extends = (self.summary["hours"][meters] > 0) & only_extends(before.rows, after.rows, pattern, kept_until)
        arrived, _ = self.tiles.rows_of(meters, self.is_new, self.plan.clock.shift_seconds)
        extends[arrived.meter[arrived.hour < since_hour + 2]] = False
        extends |= verdict != ReadingVerdict.USED  # their rows are only counted
        if not extends.all():
            self.is_put_off[meters[~extends]] = True
            if extends.any():
                self._extend(meters[extends], since_hour)
            return

        def later_part(standing: StandingRows) -> StandingRows:
            rows = standing.rows.take(standing.rows.hour >= kept_until[standing.rows.meter])
            usual = np.maximum(pattern.interval, UNSTEADY).astype(np.int32)[rows.meter]
            return replace(standing, rows=replace(rows, seconds=np.where(rows.seconds > 0, rows.seconds, usual)))

        none = self._cleaned(meters, later_part(before), verdict, -1)  # rows that were waiting for the rest
        hours = self._cleaned(meters, later_part(after), verdict, 1)
        earlier_sums = {name: self.summary[name][meters] for name in SUMS}
        sums = joined_sums(earlier_sums, meter_sums(hours.meter, hours.kwh, len(meters)))
        self._summarise(
            meters, **sums, stop_hour=np.maximum(stop_hour, _edges(hours.meter, hours.hour, len(meters))[1])
        )
        self._put_out_changes(meters, none, hours, stop_hour)

    def _summarise(self, meters: np.ndarray, **values: np.ndarray) -> None:
        for name, of_meters in values.items():
            self.summary[name][meters] = of_meters

    def _solar(self, meters: np.ndarray) -> np.ndarray:
        """Say which have solar: as listed, or else as their readings show."""
        signs = signs_of_sums({name: self.summary[name][meters] for name in SUMS})
        exports = np.zeros(len(meters), dtype=bool)
        exports[signs.meter] = signs.exports
        return np.asarray(pc.coalesce(self.attributes["solar"].take(meters), pa.array(exports)))

    def _put_out_changes(
        self, meters: np.ndarray, earlier: HourlyReadings, hours: HourlyReadings, stored_until: np.ndarray
    ) -> None:
        clock, ids, tally = self.plan.clock, self.ids.take(meters), self.tally
        findings.count_hours(earlier.hour, tally, gained=-1, are_changed=False)
        findings.count_hours(hours.hour, tally, gained=1, are_changed=not len(earlier.kwh))
        changed = written = hours
        if len(earlier.kwh):
            changes = compare_hours(earlier, hours)
            for reason, of_hours, marked in (
                (CORRECTED, hours, changes.corrected),
                (REMOVED, earlier, changes.removed),
            ):
                if marked.any():
                    meter, hour = of_hours.meter[marked][0], of_hours.hour[marked][0]
                    example = findings.example_of(ids, meter, hour * HOUR_SECONDS, clock)
                    tally.add("readings", Outcome.NOTED, marked.sum(), reason, example)
            changed = only(replace(hours, channels=()), changes.differs)
            meter = np.r_[earlier.meter[changes.removed], changed.meter]
            hour = np.r_[earlier.hour[changes.removed], changed.hour]
            findings.count_hours(hour, tally, gained=0, are_changed=True)
            order = np.lexsort((hour, meter))
            since, until = self._replace_stored(ids, *_edges(meter[order], hour[order], len(meters)), stored_until)
            written = only(hours, (hours.hour >= since[hours.meter]) & (hours.hour < until[hours.meter]))
        if len(changed.kwh) and not self.plan.to_use:
            findings.count_registers(changed.meter, changed.kwh, ids, tally, among=len(self.ids))
        if len(written.kwh):
            self._put_out_rows(meters, *month_columns(written, clock))

    def _put_out_rows(self, meters: np.ndarray, owner: np.ndarray, packed: Mapping[str, object]) -> None:
        if "steps_per_hour" in packed:
            self.tally.observe("readings", SUB_HOURLY)
        attributes = self.attributes.take(meters[owner])
        labels = {name: attributes[name] for name in tables.METER_COLUMNS}
        labels |= {"meter_id": self.ids.take(meters[owner]), "solar": self._solar(meters)[owner]}
        self.out.rows(MONTH_ROWS, with_schema(MONTH_ROWS.schema, len(owner), **labels, **packed))

    def _replace_stored(
        self, ids: pa.Array, since: np.ndarray, until: np.ndarray, stored_until: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Widen each meter's changed hours to whole months where they reach stored rows, and have those replaced."""
        replaces = (since < until) & (since < stored_until)
        since[replaces], until[replaces] = whole_months(since[replaces], until[replaces])
        first, last = (instants_of(self.plan.clock.start_of(hour[replaces])) for hour in (since, until))
        self.out.rows(REPLACED, pa.record_batch([ids.filter(replaces), first, last], REPLACED.schema))
        return since, until

    def _put_out_summaries(self) -> None:
        is_done = self.has_rows & ~self.is_put_off
        for output, chosen in ((tables.METER_SUMMARIES, is_done), (PUT_OFF, self.is_put_off)):
            if output.name in self.out.batches and chosen.any():
                summaries = {name: values[chosen] for name, values in self.summary.items()}
                self.out.rows(output, from_arrays(SUMMARY, summaries, meter_id=self.ids.filter(chosen)))

        signs = signs_of_sums(self.summary | {"hours": self.summary["hours"] * is_done})
        if not len(meters := signs.meter):
            return
        edges = self.summary["first_hour"][meters].min(), self.summary["stop_hour"][meters].max()
        self.tally.observations |= {("readings", EDGE, str(hour)) for hour in edges}
        sector = self.attributes["sector"].take(meters)
        sectors = sector.fill_null("").to_numpy()
        for name in set(sectors):
            self.tally.add_to_sum(f"sizes {name}", size_histogram(signs.size_kwh[sectors == name]))
        shown = {
            "meter_id": self.ids.take(meters),
            "sector": sector,
            "solar": self._solar(meters),
            "export_share": signs.exports * self.summary["negatives"][meters] / self.summary["hours"][meters],
            "unstated_exports": signs.exports & ~self.attributes["solar"].take(meters).fill_null(False).to_numpy(),
            "covered": self.is_covered[meters].tolist() if self.plan.windows else None,
        }
        self.out.rows(SIGNS, with_schema(SIGNS.schema, len(meters), **vars(signs), **shown))


def _edges(meter: np.ndarray, hour: np.ndarray, meters: int) -> tuple[np.ndarray, np.ndarray]:
    """Find each meter's first hour and the one after its last, or 0 for both, from hours that are in order."""
    bounds, (first_hour, stop_hour) = bounds_of(meter, meters), np.zeros((2, meters), np.int64)
    has_any = np.diff(bounds) > 0
    first_hour[has_any], stop_hour[has_any] = hour[bounds[:-1][has_any]], hour[bounds[1:][has_any] - 1] + 1
    return first_hour, stop_hour
