"""The first passes of `before_after`: the pool's load, and then each meter's prediction from before its enrolment."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date, timedelta

import numpy as np
import pandas as pd
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from drspark.engine.tasks import to_arrow
from drspark.lake import tables
from drspark.methods.before_after import METHOD
from drspark.methods.before_after.relation import (
    FEWEST_DAYS,
    YEAR_DAYS,
    CarriedForward,
    carry_forward,
    pool_addends,
    pool_load,
)
from drspark.methods.calendar.clock import positions
from drspark.methods.calendar.days import Days
from drspark.methods.calendar.events import Batch, Event
from drspark.methods.cautions.codes import beyond_fit_f, is_weather_faulty
from drspark.methods.savings.method import Arrays
from drspark.stages.common.columns import meter_draw
from drspark.stages.common.copies import stored_copies
from drspark.stages.common.roster import EventSets, with_donors, with_events
from drspark.stages.common.stage_data import StageData
from drspark.stages.common.tasks.blocks import BLOCK_OF_PERIODS, Block, run_on_blocks
from drspark.stages.common.tasks.outputs import Output, Outputs, TaskResults
from drspark.stages.common.tasks.sums import Sums
from drspark.stages.common.tasks.totals import totals_of
from drspark.stages.impacts import ImpactsInputs
from drspark.stages.impacts.contrasts.loads import ARM_SUMS, LOADS, LoadWriter

METERS_AT_ONCE = 250
# By sampling period. The owner is the stratum.
_POOLS = Output("pools")
_NEVER = np.iinfo(np.int32).max


@dataclass(frozen=True)
class _Plan:
    """What one batch of events is measured from. Days are given as their positions in `days`."""

    batch: Batch
    days: Days  # from a year before the first enrolment, to the last event
    later: range  # the events' days
    # By stratum: the days on which its participants enrolled, and the share of them that had by each.
    enrolments: dict[str, tuple[np.ndarray, np.ndarray]]
    copies: frozenset[str]
    pools: dict[str, Arrays]  # by stratum, once the first pass has summed them

    def enrolled(self, meters: pd.DataFrame) -> np.ndarray:
        days = (pd.to_datetime(meters.enrolled_on) - pd.Timestamp(self.days.first)).dt.days
        return np.asarray(days.fillna(_NEVER), np.int64)

    def is_pool(self, meters: pd.DataFrame, events: EventSets) -> np.ndarray:
        """Say which meters have not enrolled, nor been called, by the end of these events."""
        was_called = np.array([any(each.first_day <= self.days.last for each in own) for own in events.sets])
        is_usable = (
            meters.set_apart.isna() & ~meters.meter_id.isin(self.copies) & meters.stratum.isin(list(self.enrolments))
        )
        return np.asarray(is_usable & ~was_called[events.of_meter] & (self.enrolled(meters) >= self.later.stop))


def enrolment_loads(inputs: ImpactsInputs, data: StageData, groups: Column) -> TaskResults:
    others = groups, F.col("enrolled_on"), F.col("meter_id").alias("unit"), meter_draw(inputs.seed).alias("draw")
    roster, _ = with_donors(data, data.lake.checkpoint(with_events(data, data.meters(*others))), inputs.seed)
    plans, events = _plans(data, roster), data.events_by_id()
    hours = range(min(plan.days.hours.start for plan in plans), max(plan.days.hours.stop for plan in plans))
    summed = run_on_blocks(
        data, roster, hours, _SumPools(plans, events), [_POOLS], size=BLOCK_OF_PERIODS, lists_damage=False
    )
    pools = totals_of(summed, _POOLS)[_POOLS]
    plans = [replace(plan, pools=_by_stratum(pools.get(str(plan.batch.sampling_start)))) for plan in plans]
    work = _CarryForward(plans, events, data.damaged_weather())
    return run_on_blocks(data, roster, hours, work, [LOADS, ARM_SUMS], size=BLOCK_OF_PERIODS)


def _by_stratum(sums: Sums | None) -> dict[str, Arrays]:
    return {} if sums is None else {stratum: sums.where(sums.owner == stratum).total() for stratum in sums.owner}


def _plans(data: StageData, roster: DataFrame) -> list[_Plan]:
    called = roster.select("stratum", "enrolled_on", F.explode("event_ids").alias("event_id"))
    counts = to_arrow(called.groupBy("event_id", "stratum", "enrolled_on").count()).to_pandas()
    copies = stored_copies(data.lake)
    copies = copies[copies.role == tables.POOL]
    events, plans = data.events_by_id(), []
    for batch in data.due:
        copied = frozenset(copies.meter_id[copies.sampling_start == batch.sampling_start])
        of_batch = [events[event_id] for event_id in batch.event_ids]
        plans.append(_plan(data, batch, of_batch, counts[counts.event_id.isin(batch.event_ids)], copied))
    return plans


def _plan(
    data: StageData, batch: Batch, events: Sequence[Event], counts: pd.DataFrame, copies: frozenset[str]
) -> _Plan:
    first_event, read_from = events[0].first_day, data.reading_days().first
    # A participant with no history has no figure, so no pool meter need stand in for it.
    earliest = min(read_from + timedelta(FEWEST_DAYS), first_event)
    enrolled = [
        min(max(date.fromisoformat(day or str(first_event)), earliest), first_event) for day in counts.enrolled_on
    ]
    first = min(max(min(enrolled, default=first_event) - timedelta(YEAR_DAYS), read_from), first_event)
    days = data.days(first, max(event.last_day for event in events))
    enrolments = {}
    for stratum, rows in counts.assign(day=[days.index(day) for day in enrolled]).groupby("stratum"):
        by_day = rows.groupby("day")["count"].sum()
        enrolments[stratum] = by_day.index.to_numpy(), by_day.cumsum().to_numpy() / by_day.sum()
    return _Plan(batch, days, range(days.index(first_event), len(days)), enrolments, copies, {})


@dataclass(frozen=True)
class _SumPools:
    plans: list[_Plan]
    events: dict[str, Event]

    def __call__(self, block: Block, out: Outputs) -> None:
        own_events = EventSets.of(block.meters.event_ids, self.events)
        for plan in self.plans:
            if len(rows := np.flatnonzero(plan.is_pool(block.meters, own_events))):
                addends = pool_addends(block.checked(rows, plan.days.hours).kwh)
                out.sums(
                    _POOLS, str(plan.batch.sampling_start), Sums.of(block.meters.stratum.to_numpy()[rows], "", addends)
                )


@dataclass(frozen=True)
class _CarryForward:
    plans: list[_Plan]
    events: dict[str, Event]
    damaged_weather: dict[str, list[range]]

    def __call__(self, block: Block, out: Outputs) -> None:
        writer = LoadWriter(METHOD, block, EventSets.of(block.meters.event_ids, self.events), out)
        for plan in self.plans:
            is_pool = plan.is_pool(block.meters, writer.called_in)
            is_needed = is_pool | writer.called_in.include_any(plan.batch.event_ids)
            for (_, in_pool), rows in (
                block.meters.assign(in_pool=is_pool).groupby(["stratum", "in_pool"]).indices.items()
            ):
                rows = rows[is_needed[rows]]
                for first in range(0, len(rows), METERS_AT_ONCE):
                    self._put(writer, plan, rows[first : first + METERS_AT_ONCE], bool(in_pool))

    def _put(self, writer: LoadWriter, plan: _Plan, rows: np.ndarray, in_pool: bool) -> None:
        """Predict and put out some meters of one stratum: either participants, or pool meters."""
        block, days = writer.block, plan.days
        meters, temp_f = block.meters.iloc[rows], block.during(block.temp_f, days.hours)
        readings, enrolled = block.checked(rows, days.hours, plan.batch.sampling_start), plan.enrolled(meters)
        stratum, pool = meters.stratum.iloc[0], np.ones((1, len(temp_f)))
        if in_pool:
            false_days, shares = plan.enrolments[stratum]
            enrolled = false_days[np.searchsorted(shares[:-1], meters.draw, side="right")]
        if stratum in plan.pools:
            pool = pool_load(plan.pools[stratum], readings.kwh if in_pool else None)
        training_kwh = np.where(writer.called_in.blackout(rows, days.hours), np.nan, readings.kwh)
        found = carry_forward(days, training_kwh, temp_f, pool, enrolled.clip(max=plan.later.start), plan.later)

        later_hours = range(days.hours.start + days.first_hours[plan.later.start], days.hours.stop)
        is_trained_on, damaged = (
            found.is_trained_on[:, days.day_of_hour],
            self.damaged_weather.get(meters.station_id.iloc[0], []),
        )
        for event in (self.events[event_id] for event_id in plan.batch.event_ids):
            during = positions(event.hours, days.hours)
            known = {
                "listed": writer.called_in.include_any([event.event_id])[rows] | in_pool,
                "treated": np.full(len(rows), not in_pool),
                "reason": _reasons(meters, found, enrolled, days.index(days.clock.day_of(event.start)), temp_f),
                "usual_kwh": np.where(found.size_kw > 0, found.size_kw, np.nan),
                "beyond_fit_f": beyond_fit_f(temp_f, is_trained_on, during),
                "has_faulty_weather": np.full(len(rows), is_weather_faulty(temp_f[during], event.hours, damaged)),
            }
            writer.put(event, rows, readings, found.kwh[:, positions(event.day_hours, later_hours)], known)


def _reasons(
    meters: pd.DataFrame, found: CarriedForward, enrolled: np.ndarray, event_day: int, temp_f: np.ndarray
) -> np.ndarray:
    """Say why each meter can have no prediction, or None."""
    causes = {
        "no_enrolment_date": enrolled == _NEVER,
        "not_enrolled_yet": enrolled > event_day,
        "no_weather": np.full(len(meters), np.isnan(temp_f).all()),
        "too_little_history": ~found.has_history,
    }
    reason = np.select(list(causes.values()), [np.array(code, dtype=object) for code in causes], np.array(None))
    return np.where(meters.set_apart.isna(), reason, meters.set_apart)
