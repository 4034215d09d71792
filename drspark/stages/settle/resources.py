"""The meters that settlement works on, and their loads as those of resources."""

from dataclasses import dataclass
from datetime import timedelta
from functools import cached_property

import numpy as np
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from drspark.lake.month_rows import SubHourly
from drspark.methods.baselines.loads import SIZE_DAYS, Loads, gap_scale, meter_sizes
from drspark.methods.calendar.clock import positions
from drspark.methods.calendar.days import Days
from drspark.methods.calendar.events import Event
from drspark.settings.rules import WHOLE
from drspark.settings.settlement import Settlement
from drspark.stages.common.blocks import Block, EventSets
from drspark.stages.common.context import Context, meter_value
from drspark.stages.common.roster import OtherEvents, with_events, with_other_events
from drspark.stages.common.sums import Arrays, Sums

REAL_TIME_MINUTES = 15


@dataclass(frozen=True)
class Plan:
    """What every task needs to know."""

    settings: Settlement
    events: dict[str, Event]
    other: OtherEvents
    days: Days
    lookback_days: int
    has_bids: bool

    def days_of(self, event: Event) -> Days:
        return self.days.part(event.first_day - timedelta(self.lookback_days), event.last_day + timedelta(1))

    @property
    def event_hours(self) -> range:
        return range(
            min(each.hours.start for each in self.events.values()),
            max(each.hours.stop for each in self.events.values()),
        )


def plan_for(context: Context, other: OtherEvents, lookback_days: int) -> Plan:
    events, lookback_days = context.events(), max(lookback_days, SIZE_DAYS)
    first = min(max(events[0].first_day - timedelta(lookback_days), context.data_days().first), events[0].first_day)
    days = context.days(first, max(event.last_day for event in events) + timedelta(1))
    by_id = {event.event_id: event for event in events}
    return Plan(context.study.settlement, by_id, other, days, lookback_days, context.has_input("bids"))


def resource_meters(context: Context, *others: Column) -> tuple[DataFrame, OtherEvents]:
    """Every meter, with its `resource_id`, its `event_ids` and `other_ids`, and whether it is `withheld`."""
    settings = context.study.settlement
    resource = meter_value(settings.resource_by) if settings.resource_by else F.lit(WHOLE)
    meters = with_events(context, context.meters(resource.alias("resource_id"), *others).drop("stratum", "set_apart"))
    withheld = F.lit(False)
    if settings.control.source == "random":
        digest = F.sha2(F.concat(F.lit(f"{context.study.seed}:"), "meter_id"), 256)
        draw = F.conv(F.substring(digest, 1, 8), 16, 10).cast("double") / 2**32
        withheld = F.col("event_ids").isNotNull() & (draw < settings.control.share)
    meters = meters.withColumn("withheld", withheld)
    return with_other_events(context, meters.withColumn("event_ids", F.when(~F.col("withheld"), F.col("event_ids"))))


class MeterLoads:
    """A block's meters, each as a resource of its own."""

    def __init__(self, block: Block, plan: Plan) -> None:
        self.meters, self._block, self._plan = block.meters, block, plan
        self.called_in = EventSets.of(block.meters.event_ids, plan.events)
        kwh = np.maximum(block.kwh, 0) if plan.settings.floor_exports else block.kwh
        flags = (sets.event_hours(block.hours) for sets in (self.called_in, plan.other.of(block.meters)))
        self.loads = Loads(plan.days, kwh, block.temp_f[None], *flags)

    @cached_property
    def _sub_hourly(self) -> SubHourly:
        return SubHourly(self._block.packed, len(self.meters))

    def within_hours(self, event: Event, rows: np.ndarray) -> Arrays:
        unevenness, minutes = (each[rows] for each in self._sub_hourly.during(event.hours))
        kwh = self._block.during(self._block.kwh, event.hours)[rows]
        unevenness[(kwh < 0) & self._plan.settings.floor_exports] = 0
        coarse = ((minutes > REAL_TIME_MINUTES) & np.isfinite(kwh)).any(axis=1)
        return {"unevenness": unevenness.reshape(len(rows), -1), "coarse": coarse[:, None]}

    def counts(self, event: Event, rows: np.ndarray) -> Arrays:
        size = meter_sizes(self.loads.kwh[rows], self.loads.days, event)[:, None]
        return {"meters": np.ones((1, 1)), "size": size, "sized": size > 0}

    def addends(self, event: Event, rows: np.ndarray) -> Arrays:
        """What `summed_loads` needs the sums of."""
        hours, loads, counts = self._plan.days_of(event).hours, self.loads, self.counts(event, rows)
        kwh, temp_f = loads.during(loads.kwh, hours)[rows], loads.during(loads.temp_f, hours)
        flags = {name: loads.during(getattr(loads, name), hours) for name in ("in_event", "in_other")}
        return {
            **counts,
            **self.within_hours(event, rows),
            **{name: each[rows] if len(each) > 1 else each for name, each in flags.items()},
            "kwh": np.nan_to_num(kwh),
            "read_size": np.isfinite(kwh) * counts["size"],
            "read": np.isfinite(kwh[:, positions(event.day_hours, hours)]),
            "temp_f": np.nan_to_num(temp_f),
            "with_temp": np.isfinite(temp_f),
        }


def scale_of(sums: Sums, settings: Settlement) -> np.ndarray:
    size, sized, meters = (sums[name][:, 0] for name in ("size", "sized", "meters"))
    return gap_scale(sums["read_size"], size, sized, meters, settings.max_missing_share)


def summed_loads(sums: Sums, event: Event, plan: Plan) -> Loads:
    enough = sums["with_temp"] >= (1 - plan.settings.max_missing_share) * sums["meters"] - 1e-9
    temp_f = sums["temp_f"] / np.where(enough, sums["with_temp"], np.nan)
    kwh = sums["kwh"] * scale_of(sums, plan.settings)
    return Loads(plan.days_of(event), kwh, temp_f, sums["in_event"] > 0, sums["in_other"] > 0)
