"""Each treatment and comparison meter's observed and counterfactual load on its events' days."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from drspark.lake import tables
from drspark.lake.tables import DAY, NUMBERS, TEXT, TREATMENT
from drspark.methods.clock import Clock, overlap, positions
from drspark.methods.eligibility import JudgedFit
from drspark.methods.hour_types import hour_claims
from drspark.methods.periods import BaselinePeriod, Event
from drspark.stages.blocks import Block, EventSets, map_blocks
from drspark.stages.context import Context
from drspark.stages.roster import Calendar, calendar_of, with_events
from drspark.study import Eligibility

# The meter_impacts table, and for participants what summaries need besides.
METER_RESULTS = pa.unify_schemas(
    [
        tables.METER_IMPACTS.schema,
        tables.columns(
            treated=tables.FLAG, temp_f=NUMBERS, in_other_event=pa.list_(tables.FLAG), counted=pa.list_(tables.FLAG)
        ),
    ]
)


def meter_results(context: Context, periods: dict[str, BaselinePeriod]) -> DataFrame:
    """A row of METER_RESULTS for each participant of each event, and for each of its comparison meters."""
    sampling_start = {event_id: batch.sampling_start for batch in context.batches() for event_id in batch.event_ids}
    roster = context.lake.checkpoint(_roster(context, sampling_start))
    calendar = calendar_of(context, roster)
    spans = [span for event in calendar.events.values() for span in (periods[event.event_id].hours, event.day_hours)]
    hours = range(min(span.start for span in spans), max(span.stop for span in spans))
    work = _Measure(calendar, periods, sampling_start, context.clock, context.study.eligibility)
    return map_blocks(context, roster, hours, work, METER_RESULTS, is_minority=True)


def _roster(context: Context, sampling_start: dict[str, date]) -> DataFrame:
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
        lake.read(tables.LOAD_SHAPES)
        .where((F.col("role") == TREATMENT) & F.col("reason").isNotNull())
        .groupBy("meter_id")
        .agg(
            F.map_from_entries(F.collect_list(F.struct(F.col("sampling_start").cast("string"), "reason"))).alias(
                "failed"
            )
        )
    )
    roster = with_events(context, context.meters()).join(compared, "meter_id", "left").join(failed, "meter_id", "left")
    return roster.where(F.col("event_ids").isNotNull() | F.col("compared_in").isNotNull())


@dataclass(frozen=True)
class _Measure:
    calendar: Calendar
    periods: dict[str, BaselinePeriod]
    sampling_start: dict[str, date]
    clock: Clock
    settings: Eligibility

    def __call__(self, block: Block) -> Iterator[pd.DataFrame]:
        meters = block.meters
        own, blackouts = self.calendar.own_events(meters), self.calendar.blackout_events(meters)
        measured_in = EventSets.of(
            meters.event_ids.where(meters.event_ids.notna(), meters.compared_in), self.calendar.events
        )
        sharing_a_period = defaultdict(list)
        for event in self.calendar.events.values():
            sharing_a_period[event.day_hours].append(event)
        for events in sharing_a_period.values():
            rows = np.flatnonzero(measured_in.include_any(event.event_id for event in events))
            if not len(rows):
                continue
            hours = self.periods[events[0].event_id].hours
            dark = blackouts.blackout(rows, hours)
            judged = block.fit(rows, hours, dark, self.settings)
            kwh = block.during(block.kwh, hours)[rows]
            ordinary = np.isfinite(kwh) & ~dark
            counts = np.count_nonzero(ordinary, axis=1)
            usual_kwh = kwh.sum(axis=1, where=ordinary) / np.where(counts > 0, counts, np.nan)
            for event in events:
                results = self._results(block, rows, judged, event, own).assign(usual_kwh=usual_kwh)
                yield results[measured_in.include_any([event.event_id])[rows]]

    def _results(self, block: Block, rows: np.ndarray, judged: JudgedFit, event: Event, own: EventSets) -> pd.DataFrame:
        meters, days = block.meters.iloc[rows], event.day_hours
        period = self.sampling_start[event.event_id].isoformat()
        sampling_reason = np.array([failed.get(period) if failed else None for failed in meters.failed], dtype=object)
        sampled = pd.isna(sampling_reason)
        eligible, treated = sampled & judged.eligible, meters.event_ids.notna().to_numpy()

        temp_f = block.during(block.temp_f, days)
        observed = block.during(block.kwh, days)[rows]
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
        reason[eligible & ~both.any(axis=1)] = "no_event_hour_data"
        temperatures = temp_f.tolist()
        claims = {number: _claims(event, own.sets[number]) for number in np.unique(own.of_meter[rows])}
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
                # PySpark converts Python lists several times faster than NumPy rows.
                "hourly_observed_kwh": observed.tolist(),
                "hourly_counterfactual_kwh": counterfactual.tolist(),
                "treated": treated,
                "temp_f": [temperatures if is_treated else None for is_treated in treated.tolist()],
                "in_other_event": [claims[number][0] for number in own.of_meter[rows]],
                "counted": [claims[number][1] for number in own.of_meter[rows]],
            }
        )


def _claims(event: Event, meter_events: list[Event]) -> list[list[bool] | None]:
    nearby = [other for other in meter_events if overlap(other.day_hours, event.day_hours)]
    return [flags.tolist() for flags in hour_claims(event, nearby)] if event in nearby else [None, None]
