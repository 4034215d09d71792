"""Each treatment and comparison meter's observed and counterfactual load on its events' days."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date, timedelta
from functools import cached_property

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from drspark.engine.tasks import from_arrays
from drspark.lake import tables
from drspark.lake.tables import DAY, TEXT, TREATMENT
from drspark.methods.calendar.clock import Clock, positions
from drspark.methods.calendar.events import Event, covered
from drspark.methods.cautions.codes import SAT_OUT_DAYS, SIGNS, beyond_fit_f, is_weather_faulty
from drspark.methods.savings.group_history import left_out_predictions, mean_of_rows
from drspark.methods.savings.method import (
    CALIBRATED,
    FLEXMETER,
    Arrays,
    MeterHistories,
    Method,
    method_named,
    models_of,
)
from drspark.methods.towt.eligibility import Exclusion, JudgedFit
from drspark.settings.measurement import BASE_STRATA, Impacts
from drspark.stages.common.baseline_periods import Periods
from drspark.stages.common.calibrated.meters import StratumFits, some_at_a_time
from drspark.stages.common.damage import CheckedReadings
from drspark.stages.common.roster import Calendar, EventSets, calendar_of, with_events
from drspark.stages.common.stage_data import StageData
from drspark.stages.common.tasks.blocks import BLOCK_OF_PERIODS, Block, OverlappingChecks, run_on_blocks
from drspark.stages.common.tasks.outputs import Output, Outputs, TaskResults
from drspark.stages.common.tasks.sums import Sums
from drspark.stages.impacts import ImpactsInputs, cells
from drspark.stages.impacts.cells import in_event_hours, only
from drspark.stages.impacts.histories import (
    MEMBERS,
    METER_ERRORS,
    Groups,
    comparison_sums,
    error_sums,
    participant_sums,
    sums_for,
)

# What summaries and cautions need of each meter, by the method whose model it is.
METER_RESULTS = Output(
    "meter results",
    tables.columns(
        **dict.fromkeys(("method", "event_id", "meter_id", "stratum", "sector", "climate_zone"), TEXT),
        **dict.fromkeys(("reason", "excluded_in", "faulty_station"), TEXT),
        solar=tables.FLAG,
        treated=tables.FLAG,
        has_faulty_weather=tables.FLAG,  # in event hours
        is_replaced=tables.FLAG,  # by `calibrated`, for want of a pool
        measured_event_hours=tables.COUNT,
        # These are over the measured event hours. The first two are always by the TOWT model.
        **dict.fromkeys(("counterfactual_kwh", "unadjusted_savings_kwh", "saved_kwh", "expected_kwh"), tables.NUMBER),
        **dict.fromkeys((*SIGNS, "beyond_fit_f", "sat_out"), tables.NUMBER),
    ),
)
# The rows of `meter_impacts`, before they have their share of the adjustment.
PARTICIPANTS = Output("participants", tables.METER_IMPACTS.schema)
_OF_METERS: tuple[Output | tables.Table, ...] = (PARTICIPANTS, tables.COMPARISON_METERS)


@dataclass(frozen=True)
class CalibrationScope:
    """Where the `calibrated` method is used: everywhere, or only in some sampling periods' strata."""

    fits: StratumFits
    in_place_of_flexmeter: frozenset[tuple[date, str]] | None


def methods_on_models(settings: Impacts) -> list[str]:
    """List the methods that adjust the meters' TOWT models. FLEXmeter is always worked out, for the others to use."""
    names = list(dict.fromkeys([FLEXMETER, *(name for name in settings.methods if models_of(name) == FLEXMETER)]))
    for method in map(method_named, names):
        # `assess` would heed these, and so rank another estimate than this stage makes.
        if method.learns_from_pool or type(method).members is not Method.members:
            raise NotImplementedError(f"{method.title}: a method with its own members or pool needs a pass of its own")
    return names


def history_outputs(settings: Impacts) -> list[Output]:
    return [MEMBERS, METER_ERRORS, *(output for name in methods_on_models(settings) for output in sums_for(name))]


def measure_meters(
    inputs: ImpactsInputs, data: StageData, periods: Periods, groups: Column, calibration: CalibrationScope | None
) -> TaskResults:
    """Measure each participant of each event that is due, and each of its comparison meters."""
    sampling_start = {event_id: batch.sampling_start for batch in data.due for event_id in batch.event_ids}
    roster = data.lake.checkpoint(_roster(data, sampling_start, groups))
    calendar = calendar_of(data, roster)
    work = _Measure(inputs, calendar, periods, sampling_start, data.clock, data.damaged_weather(), calibration)
    hours = periods.of_all([calendar.events[event_id] for event_id in sampling_start]).hours
    sums = [cells.OF_TREATED, cells.OF_COMPARED, *history_outputs(inputs.impacts)]
    return run_on_blocks(data, roster, hours, work, [*_OF_METERS, METER_RESULTS, *sums], size=BLOCK_OF_PERIODS)


def _roster(data: StageData, sampling_start: dict[str, date], groups: Column) -> DataFrame:
    """Participants and comparison meters, with the events that each is measured in."""
    lake = data.lake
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
        data.read_due(tables.LOAD_SHAPES)
        .where((F.col("role") == TREATMENT) & F.col("reason").isNotNull())
        .groupBy("meter_id")
        .agg(
            F.map_from_entries(F.collect_list(F.struct(F.col("sampling_start").cast("string"), "reason"))).alias(
                "failed"
            )
        )
    )
    roster = with_events(data, data.meters(groups)).join(compared, "meter_id", "left").join(failed, "meter_id", "left")
    return roster.where(F.col("event_ids").isNotNull() | F.col("compared_in").isNotNull())


@dataclass(frozen=True)
class _Measure:
    inputs: ImpactsInputs
    calendar: Calendar
    periods: Periods
    sampling_start: dict[str, date]
    clock: Clock
    damaged_weather: dict[str, list[range]]
    calibration: CalibrationScope | None

    def __call__(self, block: Block, out: Outputs) -> Iterator[None]:
        sharing_a_period = defaultdict(list)
        for event in (self.calendar.events[event_id] for event_id in self.sampling_start):
            sharing_a_period[event.day_hours].append(event)
        measured = _MeasuredBlock(self, block, out)
        checks = {start: OverlappingChecks(block) for start in self.sampling_start.values()}
        for events in sharing_a_period.values():
            measured.measure(events, checks[self.sampling_start[events[0].event_id]])
            yield


class _MeasuredBlock:
    """`rows` are places among the block's meters, and `results` are columns for those meters."""

    def __init__(self, plan: _Measure, block: Block, out: Outputs) -> None:
        meters, calendar = block.meters, plan.calendar
        self.plan, self.block, self.out, self.groups = plan, block, out, Groups.of(meters)
        self.called_in, self.of_strata = calendar.called_in(meters), calendar.blackout_events(meters, as_pool=True)
        is_own = plan.inputs.impacts.blackout == "own_events"
        self.blackouts = calendar.blackout_events(meters) if is_own else self.of_strata
        self.treated = meters.event_ids.notna().to_numpy()
        self.measured_in = EventSets.of(meters.event_ids.where(self.treated, meters.compared_in), calendar.events)
        self.labels = {name: meters[name].to_numpy() for name in ("meter_id", "stratum", *BASE_STRATA)}

    def measure(self, events: list[Event], checks: OverlappingChecks) -> None:
        """Measure events of the same days, which share their models."""
        plan, block, first = self.plan, self.block, events[0]
        if not len(rows := np.flatnonzero(self.measured_in.include_any(event.event_id for event in events))):
            return
        hours, days, treated = plan.periods.fitted(first).hours, plan.periods.of(first), self.treated[rows]
        readings = checks.checked(rows, days.hours, first, plan.sampling_start[first.event_id])
        blackout, fitted = self.blackouts.blackout(rows, days.hours), positions(hours, days.hours)
        judged = block.fit(readings, hours, blackout[:, fitted], plan.inputs.eligibility)

        seen, temp_f = np.where(blackout, np.nan, readings.kwh), block.during(block.temp_f, days.hours)
        predicted = left_out_predictions(seen, judged.fit.predict(days.slots, temp_f), days.slots)
        usual_kwh = np.where(readings.has_no_sure_size, np.nan, mean_of_rows(seen[:, fitted]))
        was_fitted = np.isfinite(seen[treated])
        seen[~treated, positions(first.day_hours, days.hours)] = readings.during(first.day_hours)[~treated]
        histories = MeterHistories(days, seen, temp_f, blackout, known_predictions=predicted)

        nearby = days.part(first.first_day - timedelta(SAT_OUT_DAYS), first.last_day + timedelta(SAT_OUT_DAYS)).hours
        sat_out = (self.of_strata.blackout(rows, nearby) & ~blackout[:, positions(nearby, days.hours)]).any(axis=1)
        for event in events:
            called = self.measured_in.include_any([event.event_id])[rows]
            results = self._results(rows, readings, judged, event)
            results |= {"usual_kwh": usual_kwh, "beyond_fit_f": np.zeros(len(rows)), "sat_out": 1.0 * sat_out}
            results["beyond_fit_f"][treated] = beyond_fit_f(temp_f, was_fitted, positions(event.hours, days.hours))
            if plan.calibration:
                self._calibrate(plan.calibration, rows, called & treated, readings.kwh, results, event)
            self._add_to_tables(event, results, called)
            self._add_to_cells(FLEXMETER, event, rows[called], only(results, called))
            is_summed = called & pd.isna(results["excluded_in"]) & ~results["is_replaced"]
            self._add_to_histories(event, histories, rows, is_summed)

    def _add_to_tables(self, event: Event, results: Arrays, called: np.ndarray) -> None:
        first_hour = pd.Timestamp(self.plan.clock.start_of(event.day_hours.start), unit="s", tz="UTC")
        for table, belongs in zip(_OF_METERS, (results["treated"], ~results["treated"]), strict=True):
            if (listed := called & belongs).any():
                meters = from_arrays(
                    table.schema, only(results, listed), event_id=event.event_id, first_hour=first_hour
                )
                self.out.rows(table, meters)

    def _add_to_histories(self, event: Event, meters: MeterHistories, rows: np.ndarray, is_summed: np.ndarray) -> None:
        stratum, treated = self.labels["stratum"][rows], self.treated[rows]
        members, compared = np.flatnonzero(is_summed & treated), np.flatnonzero(is_summed & ~treated)
        if len(members):
            counts = Sums.of(stratum[members], self.block.meters.station_id[0], {"meters": np.ones((1, 1))})
            self.out.sums(MEMBERS, event.event_id, counts)
        for name in methods_on_models(self.plan.inputs.impacts):
            method, (of_participants, of_comparison) = method_named(name), sums_for(name)
            if len(members):
                sums = participant_sums(method, meters, stratum, self.groups, rows, members)
                self.out.sums(of_participants, event.event_id, sums)
            if len(compared):
                self.out.sums(of_comparison, event.event_id, comparison_sums(method, meters, stratum, compared))

    def _add_to_cells(self, method: str, event: Event, rows: np.ndarray, results: Arrays) -> None:
        if not len(rows):
            return
        self.out.rows(METER_RESULTS, from_arrays(METER_RESULTS.schema, results, method=method, event_id=event.event_id))
        if (compared := ~results["treated"]).any():
            self.out.sums(cells.OF_COMPARED, event.event_id, cells.comparison_sums(only(results, compared)))
        if (treated := results["treated"] & ~results["is_replaced"]).any():
            place, group = self.groups.members(rows[treated])
            sets, of_meter = np.unique(self.called_in.of_meter[rows[treated]], return_inverse=True)
            claims = [cells.claims_of(event, self.called_in.sets[number]) for number in sets]
            pairs, pair = np.unique(group * len(sets) + of_meter[place], return_inverse=True)
            parts = [
                cells.cell_part(method, self.groups.names[of_group], claims[of_set])
                for of_group, of_set in zip(*np.divmod(pairs, len(sets)), strict=True)
            ]
            temp_f = self.block.during(self.block.temp_f, event.day_hours)
            sums = cells.treatment_sums(only(results, treated), temp_f, place, np.array(parts, dtype=object)[pair])
            self.out.sums(cells.OF_TREATED, event.event_id, sums)

    def _calibrate(
        self,
        plan: CalibrationScope,
        rows: np.ndarray,
        called: np.ndarray,
        kwh: np.ndarray,
        results: Arrays,
        event: Event,
    ) -> None:
        """Measure those of `rows` that are `called` by `calibrated` too, and add its columns to `results`."""
        if (replaced := plan.in_place_of_flexmeter) is not None:
            start = self.plan.sampling_start[event.event_id]
            called = called & np.isin(results["stratum"], [stratum for period, stratum in replaced if period == start])
        places, during = np.flatnonzero(called), positions(event.hours, event.day_hours)
        hourly, halves = np.full(results["hourly_observed_kwh"].shape, np.nan), np.full(len(rows), np.nan)
        reasons = np.full(len(rows), None)
        for chunk in (places[span] for span in some_at_a_time(len(places))):
            forecast, own = plan.fits.of_meters(self.block, rows[chunk], kwh[chunk], event), only(results, chunk)
            observed = own["hourly_observed_kwh"]
            measured = np.isfinite(forecast.own_kwh + observed)
            counted = measured & covered([event.hours], event.day_hours)
            hourly[chunk], halves[chunk], reasons[chunk] = forecast.kwh, forecast.half_widths(counted), forecast.reason
            own |= {
                "hourly_counterfactual_kwh": forecast.own_kwh,
                "hourly_calibration_kwh": forecast.kwh - forecast.own_kwh,
                "measured_event_hours": counted.sum(axis=1),
                "saved_kwh": np.nansum((forecast.kwh - observed)[:, during], axis=1),
                "expected_kwh": np.nansum(np.where(counted, forecast.kwh, 0), axis=1),
            }
            self._add_to_cells(CALIBRATED, event, rows[chunk], own)
            if (kept := pd.isna(forecast.reason)).any():
                errors = forecast.errors[kept] * measured[kept, None]
                sums = error_sums(self.block.meters, self.groups, rows[chunk[kept]], errors)
                self.out.sums(METER_ERRORS, event.event_id, sums)
        expected_kwh, observed_kwh = in_event_hours(hourly, results["hourly_observed_kwh"], during)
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
        counterfactual_kwh, observed_kwh = in_event_hours(counterfactual, observed, during)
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
            **only(self.labels, rows),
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
            "has_faulty_weather": np.full(len(rows), is_faulty),
            "faulty_station": np.where(is_faulty | (reason == Exclusion.NO_WEATHER), station, np.array(None)),
        }
