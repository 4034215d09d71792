"""The `calibrated` method's first pass: sum each stratum's participants and donors, and forecast it as a whole."""

import pickle
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from drspark.engine.tasks import to_arrow, with_schema
from drspark.lake.tables import BYTES, TEXT, columns
from drspark.methods.calendar.clock import positions
from drspark.methods.calendar.days import Days
from drspark.methods.calendar.events import Batch, Event
from drspark.methods.calibrated.group import (
    MAX_SINGLE_DONORS,
    Surroundings,
    anomalies,
    counterfactual,
    donor_labels,
    fit_group,
    known_hours,
)
from drspark.methods.calibrated.meters import Remainder
from drspark.methods.savings.group_history import FIELDS, History
from drspark.stages.common.baseline_periods import Periods, Weather
from drspark.stages.common.blocks import BLOCK_OF_PERIODS, Block, OverlappingChecks, map_blocks
from drspark.stages.common.calibrated_meters import Calibration, StratumFit
from drspark.stages.common.context import Context
from drspark.stages.common.damage import DamageLog
from drspark.stages.common.roster import with_events, with_other_events
from drspark.stages.common.sums import SUMS, Sums, added_up, by_stratum_and_batch

# More of a stratum's pool would add little but time.
DONOR_METERS = 2500
# Each has the errors of every day of its period, in each hour of the event's days.
METERS_AT_ONCE = 500
_DONORS_OF = " donors of "  # no event's id starts with a space
_FITS = columns(event_id=TEXT, stratum=TEXT, fit=BYTES)


def calibrate(
    context: Context,
    periods: Periods,
    batches: Sequence[Batch],
    log: DamageLog,
    strata: Collection[str] | None = None,
    *,
    is_evaluation: bool = False,
) -> Calibration:
    """For the events of `batches`, in those `strata` or in all. Needs an open scratch.

    An evaluation checks readings over all its days at once, knows of other programs, and takes sparse meters too.
    """
    meters = with_events(context, context.meters())
    meters = meters if strata is None else meters.where(F.col("stratum").isin(*strata))
    meters, other = with_other_events(context, meters) if is_evaluation else (meters, None)
    events, weather = {event.event_id: event for event in context.events()}, Weather.of(context, periods.days.hours)
    coverage, start = context.study.eligibility.min_coverage, context.data_hours().start
    calibration = Calibration(periods, events, weather.irradiance, start, coverage, is_evaluation, other)
    roster, count = _with_donors(context, context.lake.checkpoint(meters))
    due = [events[event_id] for batch in batches for event_id in batch.event_ids]
    hours, work = (periods.days if is_evaluation else periods.of_all(due)).hours, _Sum(calibration, batches)
    sums = map_blocks(context, roster, hours, work, SUMS, size=BLOCK_OF_PERIODS, other=other, log=log)
    names = [(*batch.event_ids, _donors_of(batch)) for batch in batches]
    fits = by_stratum_and_batch(context, sums, names, count, _Fit(periods, events, batches, weather), _FITS)
    # The bytes come from this job's own tasks, and are never stored.
    found = {(row["event_id"], row["stratum"]): pickle.loads(row["fit"]) for row in to_arrow(fits).to_pylist()}
    return replace(calibration, strata=found)


def _donors_of(batch: Batch) -> str:
    return f"{_DONORS_OF}{batch.sampling_start}"


def _with_donors(context: Context, meters: DataFrame) -> tuple[DataFrame, int]:
    """Participants and donors, and how many strata have participants. A small pool's donors are `is_single`."""
    takes_part, in_pool = F.col("event_ids").isNotNull(), F.col("event_ids").isNull() & F.col("set_apart").isNull()
    counts = meters.groupBy("stratum").agg(F.count_if(in_pool).alias("pool"), F.bool_or(takes_part).alias("is_called"))
    pools = to_arrow(counts.where("is_called").drop("is_called"))
    drawn = F.pmod(F.xxhash64(F.lit(context.study.seed), "meter_id"), F.greatest("pool", F.lit(1))) < DONOR_METERS
    roster = meters.join(F.broadcast(context.lake.frame(pools)), "stratum").where(takes_part | (in_pool & drawn))
    roster = roster.withColumn("is_single", F.col("pool") <= MAX_SINGLE_DONORS).drop("pool")
    return context.lake.checkpoint(roster), len(pools)


@dataclass(frozen=True)
class _Sum:
    """In its sums, `resource_id` is the stratum. `part` is the participants' station, or the donor."""

    calibration: Calibration
    batches: Sequence[Batch]

    def __call__(self, block: Block) -> Iterator[pa.RecordBatch]:
        plan, treated = self.calibration, np.flatnonzero(block.meters.event_ids.notna())
        called = defaultdict(list)
        for row, event_ids in block.meters.event_ids.dropna().items():
            for event_id in event_ids:
                called[event_id].append(row)
        whole = block.checked(treated, block.hours).kwh if plan.takes_sparse and len(treated) else None
        for batch in self.batches:
            checks, events = OverlappingChecks(block), [plan.events[event_id] for event_id in batch.event_ids]
            for event in (each for each in events if called[each.event_id]):
                rows, hours = np.array(called[event.event_id]), plan.periods.of(event).hours
                if whole is None:
                    kwh = checks.checked(rows, hours, event, batch.sampling_start).kwh
                else:
                    kwh = block.during(whole, hours)[np.searchsorted(treated, rows)]
                for some in some_at_a_time(len(rows)):
                    yield from self._participants(block, rows[some], kwh[some], event)
            yield from self._donors(block, plan.periods.of_all(events), batch)

    def _participants(self, block: Block, rows: np.ndarray, kwh: np.ndarray, event: Event) -> Iterator[pa.RecordBatch]:
        own = self.calibration.own(block, rows, kwh, event)
        if len(members := np.flatnonzero(own.is_member)):
            arrays = History.addends(own.kwh, own.stand_in_kwh) | {"meters": np.ones((1, 1))}
            arrays |= {f"own_{name}": getattr(own.forecasts, name) for name in ("kwh", "errors", "weight")}
            stratum = block.meters.stratum.to_numpy()[rows[members]]
            yield Sums.of(stratum, block.meters.station_id[0], arrays, members).as_rows(event.event_id)

    def _donors(self, block: Block, days: Days, batch: Batch) -> Iterator[pa.RecordBatch]:
        if len(rows := np.flatnonzero(block.meters.event_ids.isna())):
            meters, kwh = block.meters.iloc[rows], block.checked(rows, days.hours, batch.sampling_start).kwh
            if (other := self.calibration.other) and other.events:
                kwh = np.where(other.of(meters).blackout(np.arange(len(rows)), days.hours), np.nan, kwh)
            kinds = meters.station_id + " " + donor_labels(kwh, block.during(block.temp_f, days.hours)).astype(str)
            apart, donor = anomalies(kwh, days), meters.meter_id.where(meters.is_single, kinds).to_numpy()
            arrays = {"meters": np.ones((1, 1)), "kwh": np.nan_to_num(apart), "read": np.isfinite(apart)}
            yield Sums.of(meters.stratum.to_numpy(), donor, arrays).as_rows(_donors_of(batch))


def some_at_a_time(meters: int) -> Iterator[slice]:
    return (slice(first, first + METERS_AT_ONCE) for first in range(0, meters, METERS_AT_ONCE))


@dataclass(frozen=True)
class _Fit:
    periods: Periods
    events: dict[str, Event]
    batches: Sequence[Batch]
    weather: Weather

    def __call__(self, number: int, rows: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        batch, totals = self.batches[number], added_up(rows)
        donors = totals.pop(_donors_of(batch), None)
        donor_hours = self.periods.of_all([self.events[event_id] for event_id in batch.event_ids]).hours
        for event_id, stations in totals.items():
            event, total = self.events[event_id], {name: each.sum(axis=0) for name, each in stations.arrays.items()}
            days, history = self.periods.of(event), History(*(total[name] for name in FIELDS))
            donor_kwh, donor_meters = np.empty((0, len(days.hours))), np.empty(0)
            if donors is not None:
                kwh, read = (donors[name][:, positions(days.hours, donor_hours)] for name in ("kwh", "read"))
                donor_kwh, donor_meters = kwh / np.where(read > 0, read, np.nan), donors["meters"][:, 0]
            around = Surroundings(*self.weather.mean(stations, days.hours), donor_kwh, donor_meters)
            if fit := fit_group(days, history.filled_kwh, event, around):
                kwh, errors = counterfactual(fit, event, known_hours(days, history.filled_kwh, event))
                own = total["own_kwh"], total["own_errors"].reshape(errors.shape), total["own_weight"]
                residuals = (history.whole_kwh - history.filled_kwh).astype(np.float32)
                found = StratumFit(Remainder.of(kwh, errors, *own), fit.persistence, fit.shared, residuals)
                yield with_schema(_FITS, 1, event_id=event_id, stratum=stations.resource_id[0], fit=pickle.dumps(found))
