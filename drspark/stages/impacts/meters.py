"""Each treatment and comparison meter's observed and counterfactual load on its events' days."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from drspark.engine.tasks import from_pandas
from drspark.lake import tables
from drspark.lake.tables import DAY, NUMBERS, TEXT, TREATMENT
from drspark.methods.calendar.clock import Clock, overlap, positions
from drspark.methods.calendar.days import Days
from drspark.methods.calendar.events import Event, hour_claims
from drspark.methods.cautions.codes import SIGNS, beyond_fit_f, is_weather_faulty
from drspark.methods.savings.group_history import left_out_predictions, weighted_mean, with_stand_ins
from drspark.methods.towt.eligibility import Exclusion, JudgedFit
from drspark.methods.towt.model import TowtFit, fit_towt
from drspark.settings.measurement import Eligibility
from drspark.stages.common.blocks import Block, OverlappingChecks, map_blocks
from drspark.stages.common.context import Context
from drspark.stages.common.damage import CheckedReadings, DamageLog
from drspark.stages.common.roster import Calendar, EventSets, calendar_of, with_events
from drspark.stages.common.sums import SUMS, Sums
from drspark.stages.impacts.baseline_periods import Periods
from drspark.stages.impacts.histories import DONORS_OF, donor_kind, donor_sums, history_sums, station_sums

FLEXMETER, CALIBRATED = "flexmeter", "calibrated"
# The meter_impacts table, and for participants what summaries need besides. Rows with a `layout` are sums instead.
METER_RESULTS = pa.unify_schemas(
    [
        tables.METER_IMPACTS.schema,
        tables.columns(
            method=TEXT,
            treated=tables.FLAG,
            temp_f=NUMBERS,
            in_other_event=pa.list_(tables.FLAG),
            counted=pa.list_(tables.FLAG),
            solar=tables.FLAG,
        ),
        # For cautions. The first two are over the measured event hours, and by the row's own method.
        tables.columns(
            **dict.fromkeys(("saved_kwh", "expected_kwh", *SIGNS, "beyond_fit_f"), tables.NUMBER),
            faulty_station=TEXT,
        ),
        SUMS,
    ]
)


def meter_results(context: Context, periods: Periods, groups: Column, log: DamageLog) -> DataFrame:
    """Rows of METER_RESULTS for each participant of each event, and for each of its comparison meters."""
    sampling_start = {event_id: batch.sampling_start for batch in context.due_batches() for event_id in batch.event_ids}
    roster = context.lake.checkpoint(_roster(context, sampling_start, groups))
    calendar, settings = calendar_of(context, roster), context.study.eligibility
    work = _Measure(calendar, periods, sampling_start, context.clock, settings, context.damaged_weather())
    hours = periods.of_all([work.calendar.events[event_id] for event_id in sampling_start]).hours
    return map_blocks(context, roster, hours, work, METER_RESULTS, log=log)


def _roster(context: Context, sampling_start: dict[str, date], groups: Column) -> DataFrame:
    """Participants, comparison meters and donors, with the events that each is measured in."""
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
    is_calibrated = CALIBRATED in context.study.impacts.methods
    roster = roster.withColumn("donor", donor_kind(context) if is_calibrated else F.lit(None).cast("string"))
    return roster.where(F.col("event_ids").isNotNull() | F.col("compared_in").isNotNull() | F.col("donor").isNotNull())


@dataclass(frozen=True)
class _Measure:
    calendar: Calendar
    periods: Periods
    sampling_start: dict[str, date]
    clock: Clock
    settings: Eligibility
    damaged_weather: dict[str, list[range]]

    def __call__(self, block: Block) -> Iterator[pa.RecordBatch]:
        meters = block.meters
        called_in, blackouts = self.calendar.called_in(meters), self.calendar.blackout_events(meters)
        measured_in = EventSets.of(
            meters.event_ids.where(meters.event_ids.notna(), meters.compared_in), self.calendar.events
        )
        sharing_a_period = defaultdict(list)
        batches = defaultdict(list)
        for event in (self.calendar.events[event_id] for event_id in self.sampling_start):
            sharing_a_period[event.day_hours].append(event)
            batches[self.sampling_start[event.event_id]].append(event)
        checks = {start: OverlappingChecks(block) for start in batches}
        for events in sharing_a_period.values():
            rows = np.flatnonzero(measured_in.include_any(event.event_id for event in events))
            if not len(rows):
                continue
            hours, days = self.periods.fitted(events[0]).hours, self.periods.of(events[0])
            start = self.sampling_start[events[0].event_id]
            readings = checks[start].checked(rows, days.hours, events[0], start)
            blackout = blackouts.blackout(rows, hours)
            judged = block.fit(readings, hours, blackout, self.settings)
            kwh = readings.during(hours)
            ordinary = np.isfinite(kwh) & ~blackout
            counts = np.count_nonzero(ordinary, axis=1)
            usual_kwh = kwh.sum(axis=1, where=ordinary) / np.where(
                (counts > 0) & ~readings.has_no_sure_size, counts, np.nan
            )
            training, predicted = self._out_of_sample(
                block, readings.kwh, judged.fit, blackouts.blackout(rows, days.hours), days
            )
            temp_f, fitted = block.during(block.temp_f, days.hours), np.isfinite(training)
            today, compared = positions(events[0].day_hours, days.hours), meters.event_ids.isna().to_numpy()[rows]
            training[compared, today] = readings.during(events[0].day_hours)[compared]
            for event in events:
                called = measured_in.include_any([event.event_id])[rows]
                beyond_f = np.zeros(len(rows))
                beyond_f[~compared] = beyond_fit_f(temp_f, fitted[~compared], positions(event.hours, days.hours))
                results = self._results(block, rows, readings, judged, event, called_in).assign(
                    usual_kwh=usual_kwh, method=FLEXMETER, beyond_fit_f=beyond_f
                )
                yield from_pandas(METER_RESULTS, results[called])
                if (summed := called & results.excluded_in.isna().to_numpy()).any():
                    arrays = (training, predicted) if summed.all() else (training[summed], predicted[summed])
                    yield _as_rows(history_sums(FLEXMETER, meters.iloc[rows[summed]], *arrays), event.event_id)
                if (
                    CALIBRATED in self.periods.settings.methods
                    and (treated := called & results.treated.to_numpy()).any()
                ):
                    of_treated = (readings.kwh[treated], results[treated], predicted[treated])
                    yield from self._calibrated(block, rows[treated], *of_treated, event, called_in)
        for start, events in batches.items():
            for sums in donor_sums(block, self.periods.of_all(events), start):
                yield _as_rows(sums, f"{DONORS_OF}{start}")

    @staticmethod
    def _out_of_sample(
        block: Block, kwh: np.ndarray, fit: TowtFit | None, blackout: np.ndarray, days: Days
    ) -> tuple[np.ndarray, np.ndarray]:
        """The readings outside the blackout, and the predictions with each day left out."""
        training, temp_f = np.where(blackout, np.nan, kwh), block.during(block.temp_f, days.hours)
        fit = fit or fit_towt(training, days.slots, temp_f)
        return training, left_out_predictions(training, fit.predict(days.slots, temp_f), days.slots)

    def _calibrated(
        self,
        block: Block,
        rows: np.ndarray,
        kwh: np.ndarray,
        results: pd.DataFrame,
        predicted: np.ndarray,
        event: Event,
        called_in: EventSets,
    ) -> Iterator[pa.RecordBatch]:
        """Participants' rows and sums. No reading after a notification counts here, not even for who is in."""
        days, meters = self.periods.of(event), block.meters.iloc[rows]
        blackout, notified = called_in.blackout(rows, days.hours), called_in.notified(rows, days.hours)
        if (notified & ~blackout).any():
            _, predicted = self._out_of_sample(block, kwh, None, blackout | notified, days)
        today, during = positions(event.day_hours, days.hours), positions(event.hours, event.day_hours)
        training = np.where(blackout | notified, np.nan, kwh)
        predicted = with_stand_ins(predicted, training, days)
        kept = (results.coverage >= self.settings.min_coverage).to_numpy() & meters.set_apart.isna().to_numpy()
        kept &= np.isfinite(predicted).all(axis=1)
        counterfactual = np.where(kept[:, None], predicted[:, today], np.nan)
        measured = np.isfinite(counterfactual + kwh[:, today])
        results = results.assign(
            method=CALIBRATED,
            hourly_counterfactual_kwh=counterfactual.tolist(),
            measured_event_hours=measured[:, during].sum(axis=1),
            saved_kwh=np.nansum((counterfactual - kwh[:, today])[:, during], axis=1),
            expected_kwh=np.where(measured, counterfactual, 0)[:, during].sum(axis=1),
            usual_kwh=np.where(results.usual_kwh.isna(), np.nan, weighted_mean(np.ones(len(days.hours)), training.T)),
        )
        yield from_pandas(METER_RESULTS, results)
        if kept.any():
            unaware = np.where(notified, np.nan, kwh)
            yield _as_rows(history_sums(CALIBRATED, meters[kept], unaware[kept], predicted[kept]), event.event_id)
            yield _as_rows(station_sums(meters[kept], measured[kept], predicted[kept]), event.event_id)

    def _results(
        self,
        block: Block,
        rows: np.ndarray,
        readings: CheckedReadings,
        judged: JudgedFit,
        event: Event,
        called_in: EventSets,
    ) -> pd.DataFrame:
        meters, days = block.meters.iloc[rows], event.day_hours
        period = self.sampling_start[event.event_id].isoformat()
        sampling_reason = np.array([failed.get(period) if failed else None for failed in meters.failed], dtype=object)
        sampled = pd.isna(sampling_reason)
        eligible, treated = sampled & judged.eligible, meters.event_ids.notna().to_numpy()

        temp_f = block.during(block.temp_f, days)
        observed = readings.during(days)
        counterfactual = np.where(
            eligible[:, None], judged.fit.predict(block.during(block.slots, days), temp_f), np.nan
        )
        during = positions(event.hours, days)
        both = np.isfinite(observed + counterfactual)[:, during]
        observed_kwh, counterfactual_kwh = (
            np.where(both.any(axis=1), np.where(both, kwh[:, during], 0).sum(axis=1), np.nan)
            for kwh in (observed, counterfactual)
        )
        reason = np.where(sampled, judged.reason, sampling_reason)
        unmeasured = eligible & ~both.any(axis=1)
        reason[unmeasured] = "no_event_hour_data"
        reason[unmeasured & (readings.hours_in(event.hours) > 0)] = Exclusion.DAMAGED_READINGS.value
        reason[unmeasured & np.isfinite(observed[:, during]).any(axis=1)] = Exclusion.NO_WEATHER.value
        station = block.meters.station_id[0]
        is_faulty = is_weather_faulty(temp_f[during], event.hours, self.damaged_weather.get(station, []))
        signs = readings.signs(event)
        signs["damaged"] = np.maximum(signs["damaged"], reason == Exclusion.DAMAGED_READINGS)
        temperatures = temp_f.tolist()
        claims = {number: _claims(event, called_in.sets[number]) for number in np.unique(called_in.of_meter[rows])}
        return pd.DataFrame(
            {
                "event_id": event.event_id,
                "meter_id": meters.meter_id.to_numpy(),
                "stratum": meters.stratum.to_numpy(),
                "reason": reason,
                "excluded_in": np.where(
                    sampled, np.where(eligible, np.array(None), "baseline_period"), "sampling_period"
                ),
                "coverage": judged.coverage,
                "cvrmse": np.where(np.isfinite(judged.cvrmse), judged.cvrmse, np.nan),
                "rank_deficient": judged.fit.rank_deficient,
                "measured_event_hours": both.sum(axis=1),
                "observed_kwh": observed_kwh,
                "counterfactual_kwh": counterfactual_kwh,
                "unadjusted_savings_kwh": counterfactual_kwh - observed_kwh,
                "first_hour": pd.Timestamp(self.clock.start_of(days.start), unit="s", tz="UTC"),
                "hourly_observed_kwh": observed.tolist(),
                "hourly_counterfactual_kwh": counterfactual.tolist(),
                "treated": treated,
                "solar": meters.solar.to_numpy(),
                "saved_kwh": counterfactual_kwh - observed_kwh,
                "expected_kwh": counterfactual_kwh,
                **signs,
                "faulty_station": np.where(is_faulty | (reason == Exclusion.NO_WEATHER), station, np.array(None)),
                "temp_f": [temperatures if is_treated else None for is_treated in treated.tolist()],
                "in_other_event": [claims[number][0] for number in called_in.of_meter[rows]],
                "counted": [claims[number][1] for number in called_in.of_meter[rows]],
            }
        )


def _claims(event: Event, meter_events: list[Event]) -> list[list[bool] | None]:
    nearby = [other for other in meter_events if overlap(other.day_hours, event.day_hours)]
    return [flags.tolist() for flags in hour_claims(event, nearby)] if event in nearby else [None, None]


def _as_rows(sums: Sums, event_id: str) -> pa.RecordBatch:
    return sums.as_rows(event_id, METER_RESULTS)
