"""Each treatment and comparison meter's observed and counterfactual load on its events' days."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date, timedelta
from functools import cached_property, partial

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from drspark.engine.base import gathered
from drspark.engine.files import Files
from drspark.engine.tasks import conformed, from_arrays
from drspark.lake import direct, tables
from drspark.lake.tables import DAY, TEXT, TREATMENT
from drspark.methods.calendar.clock import Clock, overlap, positions
from drspark.methods.calendar.days import Days
from drspark.methods.calendar.events import Event, covered, hour_claims
from drspark.methods.cautions.codes import SAT_OUT_DAYS, SIGNS, beyond_fit_f, is_weather_faulty
from drspark.methods.savings.group_history import left_out_predictions, mean_of_rows
from drspark.methods.towt.eligibility import Exclusion, JudgedFit
from drspark.methods.towt.model import TowtFit
from drspark.settings.measurement import BASE_STRATA, Eligibility
from drspark.stages.common.baseline_periods import Periods
from drspark.stages.common.blocks import BLOCK_OF_PERIODS, Block, OverlappingChecks, map_blocks
from drspark.stages.common.calibrated_meters import Calibration
from drspark.stages.common.calibration import some_at_a_time
from drspark.stages.common.context import Context
from drspark.stages.common.damage import CheckedReadings, DamageLog
from drspark.stages.common.roster import Calendar, EventSets, calendar_of, with_events
from drspark.stages.common.sums import SUMS, Arrays, Sums
from drspark.stages.impacts import cells
from drspark.stages.impacts.histories import ERRORS_OF, STATIONS_OF, Groups, error_sums, history_sums

FLEXMETER, CALIBRATED = "flexmeter", "calibrated"
# The meter_impacts table, and what summaries need besides. Rows with a `layout` are sums instead, and those with a
# `table` name files that a task has written.
METER_RESULTS = pa.unify_schemas(
    [
        tables.METER_IMPACTS.schema,
        tables.columns(
            method=TEXT,
            treated=tables.FLAG,
            is_replaced=tables.FLAG,  # by `calibrated`, for want of a pool
            sector=TEXT,
            climate_zone=TEXT,
            solar=tables.FLAG,
        ),
        # For cautions. The first two are over the measured event hours, and by the row's own method.
        tables.columns(
            **dict.fromkeys(("saved_kwh", "expected_kwh", *SIGNS, "beyond_fit_f", "sat_out"), tables.NUMBER),
            faulty_station=TEXT,
        ),
        SUMS,
        direct.FILES,
    ]
)
# Whether each holds participants.
METER_TABLES = {tables.METER_IMPACTS: True, tables.COMPARISON_METERS: False}
_HOURLY = ["hourly_observed_kwh", "hourly_counterfactual_kwh", "hourly_calibrated_kwh"]


@dataclass(frozen=True)
class Calibrating:
    """Where the `calibrated` method is used: everywhere, or only in some sampling periods' strata."""

    calibration: Calibration
    in_place_of_flexmeter: frozenset[tuple[date, str]] | None


def meter_results(
    context: Context,
    periods: Periods,
    groups: Column,
    calibrating: Calibrating | None,
    log: DamageLog,
    files: Files | None,
) -> DataFrame:
    """Rows of METER_RESULTS for each participant of each event, and for each of its comparison meters.

    With `files`, tasks write the METER_TABLES' files there, and the rows lack their hours.
    """
    sampling_start = {event_id: batch.sampling_start for batch in context.due_batches() for event_id in batch.event_ids}
    roster = context.lake.checkpoint(_roster(context, sampling_start, groups))
    calendar, settings = calendar_of(context, roster), context.study.eligibility
    work = _Measure(calendar, periods, sampling_start, context.clock, settings, context.damaged_weather(), calibrating)
    hours = periods.of_all([work.calendar.events[event_id] for event_id in sampling_start]).hours
    return map_blocks(
        context,
        roster,
        hours,
        partial(_stored, work=work, files=files) if files else work,
        METER_RESULTS,
        size=BLOCK_OF_PERIODS,
        log=log,
    )


def _stored(block: Block, work: "_Measure", files: Files) -> Iterator[pa.RecordBatch]:
    """The engine would take longer to pass on and write the meters' hours than they take to work out."""
    of_flexmeter = []
    for batch in gathered(work(block), 1 << 22):
        of_flexmeter.append(batch.filter(pc.equal(batch["method"], FLEXMETER)))
        yield conformed(METER_RESULTS, batch.drop_columns(_HOURLY))
    for table, treated in METER_TABLES.items():
        stored = [each.select(table.schema.names).filter(pc.equal(each["treated"], treated)) for each in of_flexmeter]
        yield from (conformed(METER_RESULTS, each) for each in direct.write_files(files, table, stored))


def _roster(context: Context, sampling_start: dict[str, date], groups: Column) -> DataFrame:
    """Participants and comparison meters, with the events that each is measured in."""
    lake = context.lake
    batches = pa.table(
        {"event_id": pa.array(sampling_start, TEXT), "sampling_start": pa.array(sampling_start.values(), DAY)}
    )
    participation = lake.read(tables.PARTICIPATION).join(F.broadcast(lake.frame(batches)), "event_id")
    matches = lake.read(tables.MATCHES).withColumnRenamed("treatment_meter_id", "meter_id")
    compared = (
        participation.join(matches, ["meter_id", "sampling_start"])
        .groupBy(F.col("comparison_meter_id").alias("meter_id"))
        .agg(F.array_sort(F.collect_list("event_id")).alias("compared_in"))
    )
    failed = (
        context.read_due(tables.LOAD_SHAPES)
        .where((F.col("role") == TREATMENT) & F.col("reason").isNotNull())
        .groupBy("meter_id")
        .agg(
            F.map_from_entries(F.collect_list(F.struct(F.col("sampling_start").cast("string"), "reason"))).alias(
                "failed"
            )
        )
    )
    roster = (
        with_events(context, context.meters(groups)).join(compared, "meter_id", "left").join(failed, "meter_id", "left")
    )
    return roster.where(F.col("event_ids").isNotNull() | F.col("compared_in").isNotNull())


@dataclass(frozen=True)
class _Measure:
    calendar: Calendar
    periods: Periods
    sampling_start: dict[str, date]
    clock: Clock
    settings: Eligibility
    damaged_weather: dict[str, list[range]]
    calibrating: Calibrating | None

    def __call__(self, block: Block) -> Iterator[pa.RecordBatch]:
        sharing_a_period = defaultdict(list)
        for event in (self.calendar.events[event_id] for event_id in self.sampling_start):
            sharing_a_period[event.day_hours].append(event)
        measured, checks = (
            _MeasuredBlock(self, block),
            {start: OverlappingChecks(block) for start in self.sampling_start.values()},
        )
        for events in sharing_a_period.values():
            yield from measured.in_events(events, checks[self.sampling_start[events[0].event_id]])


class _MeasuredBlock:
    """`rows` are places among the block's meters, and results are columns of METER_RESULTS for those meters."""

    def __init__(self, plan: _Measure, block: Block) -> None:
        meters, calendar = block.meters, plan.calendar
        self.plan, self.block, self.groups = plan, block, Groups.of(meters)
        self.called_in, self.of_strata = calendar.called_in(meters), calendar.blackout_events(meters, as_pool=True)
        is_own = plan.periods.settings.blackout == "own_events"
        self.blackouts = calendar.blackout_events(meters) if is_own else self.of_strata
        self.treated = meters.event_ids.notna().to_numpy()
        self.measured_in = EventSets.of(meters.event_ids.where(self.treated, meters.compared_in), calendar.events)
        self.labels = {name: meters[name].to_numpy() for name in ("meter_id", "stratum", *BASE_STRATA)}

    def in_events(self, events: list[Event], checks: OverlappingChecks) -> Iterator[pa.RecordBatch]:
        """Of the same days, so that they share their models."""
        plan, block, first = self.plan, self.block, events[0]
        if not len(rows := np.flatnonzero(self.measured_in.include_any(event.event_id for event in events))):
            return
        hours, days, treated = plan.periods.fitted(first).hours, plan.periods.of(first), self.treated[rows]
        readings = checks.checked(rows, days.hours, first, plan.sampling_start[first.event_id])
        blackout, fitted = self.blackouts.blackout(rows, days.hours), positions(hours, days.hours)
        judged = block.fit(readings, hours, blackout[:, fitted], plan.settings)
        training, predicted = self._out_of_sample(readings.kwh, judged.fit, blackout, days)
        usual_kwh = np.where(readings.has_no_sure_size, np.nan, mean_of_rows(training[:, fitted]))
        temp_f, was_fitted = block.during(block.temp_f, days.hours), np.isfinite(training[treated])
        nearby = days.part(first.first_day - timedelta(SAT_OUT_DAYS), first.last_day + timedelta(SAT_OUT_DAYS)).hours
        sat_out = (self.of_strata.blackout(rows, nearby) & ~blackout[:, positions(nearby, days.hours)]).any(axis=1)
        training[~treated, positions(first.day_hours, days.hours)] = readings.during(first.day_hours)[~treated]
        for event in events:
            called, results = (
                self.measured_in.include_any([event.event_id])[rows],
                self._results(rows, readings, judged, event),
            )
            results |= {"usual_kwh": usual_kwh, "beyond_fit_f": np.zeros(len(rows)), "sat_out": 1.0 * sat_out}
            results["beyond_fit_f"][treated] = beyond_fit_f(temp_f, was_fitted, positions(event.hours, days.hours))
            if plan.calibrating:
                yield from self._calibrated(plan.calibrating, rows, called & treated, readings.kwh, results, event)
            yield from self._rows_and_cells(FLEXMETER, event, rows[called], _only(results, called))
            if (summed := called & pd.isna(results["excluded_in"]) & ~results["is_replaced"]).any():
                yield _as_rows(
                    history_sums(block.meters, self.groups, rows, summed, training, predicted), event.event_id
                )
            if len(strata := results["stratum"][summed & treated]):
                counts = Sums.of(strata, block.meters.station_id[0], {"meters": np.ones((1, 1))})
                yield _as_rows(counts, STATIONS_OF + event.event_id)

    def _out_of_sample(
        self, kwh: np.ndarray, fit: TowtFit, blackout: np.ndarray, days: Days
    ) -> tuple[np.ndarray, np.ndarray]:
        """The readings outside the blackout, and the predictions with each day left out."""
        training, temp_f = np.where(blackout, np.nan, kwh), self.block.during(self.block.temp_f, days.hours)
        return training, left_out_predictions(training, fit.predict(days.slots, temp_f), days.slots)

    def _rows_and_cells(self, method: str, event: Event, rows: np.ndarray, results: Arrays) -> Iterator[pa.RecordBatch]:
        if not len(rows):
            return
        first_hour = pd.Timestamp(self.plan.clock.start_of(event.day_hours.start), unit="s", tz="UTC")
        yield from_arrays(METER_RESULTS, results, method=method, event_id=event.event_id, first_hour=first_hour)
        if (compared := ~results["treated"]).any():
            yield _as_rows(cells.comparison_sums(_only(results, compared)), cells.OF_COMPARED + event.event_id)
        if (treated := results["treated"] & ~results["is_replaced"]).any():
            place, group = self.groups.members(rows[treated])
            sets, of_meter = np.unique(self.called_in.of_meter[rows[treated]], return_inverse=True)
            claims = [_claims(event, self.called_in.sets[number]) for number in sets]
            pairs, pair = np.unique(group * len(sets) + of_meter[place], return_inverse=True)
            parts = [
                cells.cell_part(method, self.groups.names[each // len(sets)], *claims[each % len(sets)])
                for each in pairs
            ]
            temp_f = self.block.during(self.block.temp_f, event.day_hours)
            sums = cells.treatment_sums(_only(results, treated), temp_f, place, np.array(parts, dtype=object)[pair])
            yield _as_rows(sums, cells.OF_TREATED + event.event_id)

    def _calibrated(
        self, plan: Calibrating, rows: np.ndarray, called: np.ndarray, kwh: np.ndarray, results: Arrays, event: Event
    ) -> Iterator[pa.RecordBatch]:
        """The rows and sums of those of `rows` that are `called`. Adds their columns to FLEXmeter's `results`."""
        if (replaced := plan.in_place_of_flexmeter) is not None:
            start = self.plan.sampling_start[event.event_id]
            called = called & np.isin(results["stratum"], [stratum for each, stratum in replaced if each == start])
        places, during = np.flatnonzero(called), positions(event.hours, event.day_hours)
        hourly, halves = np.full(results["hourly_observed_kwh"].shape, np.nan), np.full(len(rows), np.nan)
        reasons = np.full(len(rows), None)
        for some in (places[each] for each in some_at_a_time(len(places))):
            found, own = plan.calibration.of_meters(self.block, rows[some], kwh[some], event), _only(results, some)
            observed = own["hourly_observed_kwh"]
            measured = np.isfinite(found.own_kwh + observed)
            counted = measured & covered([event.hours], event.day_hours)
            hourly[some], halves[some], reasons[some] = found.kwh, found.half_widths(counted), found.reason
            own |= {
                "hourly_counterfactual_kwh": found.own_kwh,
                "hourly_calibration_kwh": found.kwh - found.own_kwh,
                "measured_event_hours": counted.sum(axis=1),
                "saved_kwh": np.nansum((found.kwh - observed)[:, during], axis=1),
                "expected_kwh": np.nansum(np.where(counted, found.kwh, 0), axis=1),
            }
            yield from self._rows_and_cells(CALIBRATED, event, rows[some], own)
            if (kept := pd.isna(found.reason)).any():
                errors = found.errors[kept] * measured[kept, None]
                yield _as_rows(
                    error_sums(self.block.meters, self.groups, rows[some[kept]], errors), ERRORS_OF + event.event_id
                )
        expected_kwh, observed_kwh = _in_event(hourly, results["hourly_observed_kwh"], during)
        saved_kwh = expected_kwh - observed_kwh
        reasons[called & pd.isna(reasons) & np.isnan(saved_kwh)] = "no_event_hour_data"
        results |= {
            "is_replaced": called & (replaced is not None),
            "calibrated_counterfactual_kwh": expected_kwh,
            "calibrated_savings_kwh": saved_kwh,
            "calibrated_savings_low_kwh": saved_kwh - halves,
            "calibrated_savings_high_kwh": saved_kwh + halves,
            "calibrated_reason": reasons,
            "hourly_calibrated_kwh": hourly,
        }

    @cached_property
    def _sampling_reasons(self) -> dict[str, np.ndarray]:
        """By sampling period, why each participant has no load shape."""
        reasons: dict[str, np.ndarray] = defaultdict(lambda: np.full(len(self.treated), None))
        for row, failed in self.block.meters.failed.dropna().items():
            for period, reason in failed.items():
                reasons[period][row] = reason
        return reasons

    def _results(self, rows: np.ndarray, readings: CheckedReadings, judged: JudgedFit, event: Event) -> Arrays:
        block, days = self.block, event.day_hours
        sampling_reason = self._sampling_reasons[self.plan.sampling_start[event.event_id].isoformat()][rows]
        sampled = pd.isna(sampling_reason)
        eligible = sampled & judged.eligible

        temp_f = block.during(block.temp_f, days)
        observed = readings.during(days)
        counterfactual = np.where(
            eligible[:, None], judged.fit.predict(block.during(block.slots, days), temp_f), np.nan
        )
        during = positions(event.hours, days)
        both = np.isfinite(observed + counterfactual)[:, during]
        counterfactual_kwh, observed_kwh = _in_event(counterfactual, observed, during)
        reason = np.where(sampled, judged.reason, sampling_reason)
        unmeasured = eligible & ~both.any(axis=1)
        reason[unmeasured] = "no_event_hour_data"
        reason[unmeasured & (readings.hours_in(event.hours) > 0)] = Exclusion.DAMAGED_READINGS.value
        reason[unmeasured & np.isfinite(observed[:, during]).any(axis=1)] = Exclusion.NO_WEATHER.value
        station = block.meters.station_id[0]
        is_faulty = is_weather_faulty(temp_f[during], event.hours, self.plan.damaged_weather.get(station, []))
        signs = readings.signs(event)
        signs["damaged"] = np.maximum(signs["damaged"], reason == Exclusion.DAMAGED_READINGS)
        return {
            **_only(self.labels, rows),
            "reason": reason,
            "excluded_in": np.where(sampled, np.where(eligible, np.array(None), "baseline_period"), "sampling_period"),
            "coverage": judged.coverage,
            "cvrmse": np.where(np.isfinite(judged.cvrmse), judged.cvrmse, np.nan),
            "rank_deficient": judged.fit.rank_deficient,
            "measured_event_hours": both.sum(axis=1),
            "observed_kwh": observed_kwh,
            "counterfactual_kwh": counterfactual_kwh,
            "unadjusted_savings_kwh": counterfactual_kwh - observed_kwh,
            "hourly_observed_kwh": observed,
            "hourly_counterfactual_kwh": counterfactual,
            "treated": self.treated[rows],
            "is_replaced": np.zeros(len(rows), dtype=bool),
            "saved_kwh": counterfactual_kwh - observed_kwh,
            "expected_kwh": counterfactual_kwh,
            **signs,
            "faulty_station": np.where(is_faulty | (reason == Exclusion.NO_WEATHER), station, np.array(None)),
        }


def _in_event(counterfactual: np.ndarray, observed: np.ndarray, during: slice) -> list[np.ndarray]:
    """Each one's total over the event hours that have both, or NaN if none has."""
    both = np.isfinite(observed + counterfactual)[:, during]
    return [
        np.where(both.any(axis=1), np.where(both, kwh[:, during], 0).sum(axis=1), np.nan)
        for kwh in (counterfactual, observed)
    ]


def _only(columns: Arrays, rows: np.ndarray) -> Arrays:
    return {name: values[rows] for name, values in columns.items()}


def _claims(event: Event, meter_events: list[Event]) -> tuple[np.ndarray, np.ndarray]:
    return hour_claims(event, [other for other in meter_events if overlap(other.day_hours, event.day_hours)])


def _as_rows(sums: Sums, event_id: str) -> pa.RecordBatch:
    return sums.as_rows(event_id, METER_RESULTS)
