"""The meters that settlement works on, and their loads as those of resources."""

from dataclasses import dataclass
from datetime import date, timedelta
from functools import cached_property

import numpy as np
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from drspark.methods.baselines.loads import SIZE_DAYS, Loads, gap_scale, meter_sizes
from drspark.methods.calendar.days import Days
from drspark.methods.calendar.events import Event
from drspark.settings.rules import WHOLE
from drspark.settings.settlement import Settlement
from drspark.stages.common.blocks import Block
from drspark.stages.common.context import Context, meter_value
from drspark.stages.common.roster import EventSets, OtherEvents, with_events, with_other_events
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
    due: dict[str, date]  # the events to settle, and the sampling start that names each one's batch

    def days_of(self, event: Event) -> Days:
        return self.days.part(event.first_day - timedelta(self.lookback_days), event.last_day + timedelta(1))

    @property
    def event_hours(self) -> range:
        spans = [self.events[event_id].hours for event_id in self.due]
        return range(min(each.start for each in spans), max(each.stop for each in spans))


def plan_for(context: Context, other: OtherEvents, lookback_days: int) -> Plan:
    due = {event_id: batch.sampling_start for batch in context.due_batches() for event_id in batch.event_ids}
    by_id, lookback_days = {event.event_id: event for event in context.events()}, max(lookback_days, SIZE_DAYS)
    events = [by_id[event_id] for event_id in due]
    first = min(max(events[0].first_day - timedelta(lookback_days), context.data_days().first), events[0].first_day)
    days = context.days(first, max(event.last_day for event in events) + timedelta(1))
    return Plan(context.study.settlement, by_id, other, days, lookback_days, context.has_input("bids"), due)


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
    """Some of a block's meters on the days that one event's baselines may use, each as a resource of its own."""

    def __init__(self, block: Block, rows: np.ndarray, event: Event, plan: Plan) -> None:
        self.rows, self._block, self._event, self._floors_exports = rows, block, event, plan.settings.floor_exports
        days, meters = plan.days_of(event), block.meters.iloc[rows]
        self._readings = block.checked(rows, days.hours, plan.due[event.event_id])
        kwh = np.maximum(self._readings.kwh, 0) if self._floors_exports else self._readings.kwh
        called_in = (EventSets.of(meters.event_ids, plan.events), plan.other.of(meters))
        flags = (sets.event_hours(days.hours) for sets in called_in)
        self.loads = Loads(days, kwh, block.during(block.temp_f, days.hours)[None], *flags)

    @cached_property
    def in_event(self) -> Arrays:
        """What a result needs to know of each meter's readings on the event's days."""
        event, readings = self._event, self._readings
        unevenness, minutes = (each[self.rows] for each in self._block.sub_hourly.during(event.hours))
        kwh = readings.during(event.hours)
        unevenness[np.isnan(kwh) | ((kwh < 0) & self._floors_exports)] = 0
        signs = {
            "coarse": ((minutes > REAL_TIME_MINUTES) & np.isfinite(kwh)).any(axis=1),
            "measured": np.isfinite(kwh).any(axis=1),
            **readings.signs(event),
            "hours_left_out": readings.hours_in(event.hours),
        }
        return {
            **{name: each[:, None] for name, each in signs.items()},
            "unevenness": unevenness.reshape(len(kwh), -1),
            "read": np.isfinite(readings.during(event.day_hours)),
        }

    @cached_property
    def sizes(self) -> Arrays:
        size = meter_sizes(self.loads.kwh, self.loads.days, self._event)[:, None]
        return {"size": size, "sized": size > 0}

    def addends(self) -> Arrays:
        """What `summed_loads` needs the sums of."""
        loads = self.loads
        return {
            "meters": np.ones((1, 1)),
            **self.sizes,
            **self.in_event,
            "in_event": loads.in_event,
            "in_other": loads.in_other,
            "kwh": np.nan_to_num(loads.kwh),
            "read_size": np.isfinite(loads.kwh) * self.sizes["size"],
            "temp_f": np.nan_to_num(loads.temp_f),
            "with_temp": np.isfinite(loads.temp_f),
        }


def scale_of(sums: Sums, settings: Settlement) -> np.ndarray:
    size, sized, meters = (sums[name][:, 0] for name in ("size", "sized", "meters"))
    return gap_scale(sums["read_size"], size, sized, meters, settings.max_missing_share)


def summed_loads(sums: Sums, event: Event, plan: Plan) -> Loads:
    enough = sums["with_temp"] >= (1 - plan.settings.max_missing_share) * sums["meters"] - 1e-9
    temp_f = sums["temp_f"] / np.where(enough, sums["with_temp"], np.nan)
    kwh = sums["kwh"] * scale_of(sums, plan.settings)
    return Loads(plan.days_of(event), kwh, temp_f, sums["in_event"] > 0, sums["in_other"] > 0)
