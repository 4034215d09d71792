"""The meters that settlement works on, and their loads as those of resources."""

from dataclasses import dataclass
from datetime import date, timedelta
from functools import cached_property

import numpy as np
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from drspark.errors import InputError
from drspark.methods.baselines.baseline import first_day_needed
from drspark.methods.baselines.loads import (
    INTERVAL_MINUTES,
    SIZE_DAYS,
    Loads,
    WithinHours,
    gap_scale,
    meter_sizes,
    shortest_minutes,
)
from drspark.methods.calendar.days import Days
from drspark.methods.calendar.events import Event
from drspark.methods.cleaning.sub_hourly import INTERVALS
from drspark.methods.savings.method import Arrays
from drspark.settings.rules import WHOLE, options_of
from drspark.settings.settlement import Settlement
from drspark.stages.common.columns import BLANK, meter_draw, meter_value, null_if
from drspark.stages.common.roster import EventSets, OtherEvents, with_events, with_other_events
from drspark.stages.common.stage_data import StageData
from drspark.stages.common.tasks.blocks import Block
from drspark.stages.common.tasks.sums import Sums

REAL_TIME_MINUTES = 15
INTERVALS_AT_ONCE = 3_000_000


@dataclass(frozen=True)
class Plan:
    """What every task needs to know."""

    settings: Settlement
    events: dict[str, Event]
    other: OtherEvents
    days: Days
    lookback_days: int
    due: dict[str, date]  # the events to settle, and the sampling start that names each one's batch
    keeps_event_hours: bool = False  # for payments or statements

    @cached_property
    def steps(self) -> int:
        """The most intervals an hour that any rule has."""
        return self.settings.intervals_an_hour

    @cached_property
    def _restored(self) -> list[Event]:
        return list(self.events.values()) if self.settings.adds_back else []

    def overlaps_another(self, event: Event) -> bool:
        others = (other for other in self.events.values() if other.event_id != event.event_id)
        return any(other.start < event.end and event.start < other.end for other in others)

    def days_of(self, event: Event) -> Days:
        first = first_day_needed(event, self._restored, self.lookback_days)
        return self.days.part(first, event.last_day + timedelta(1))

    def restored_for(self, event: Event) -> list[Event]:
        """The events whose savings a rule may add back. An `event` without an id stands for a test period."""
        return [each for each in self._restored if each.last_day < event.first_day or not event.event_id]

    @property
    def sub_hourly_hours(self) -> range:
        return self.days.hours if self.steps > 1 else self.event_hours

    @property
    def event_hours(self) -> range:
        spans = [self.events[event_id].hours for event_id in self.due]
        return range(min(each.start for each in spans), max(each.stop for each in spans))


def plan_for(data: StageData, settings: Settlement, other: OtherEvents, lookback_days: int) -> Plan:
    due = {event_id: batch.sampling_start for batch in data.due for event_id in batch.event_ids}
    by_id, lookback_days = data.events_by_id(), max(lookback_days, SIZE_DAYS)
    events = [by_id[event_id] for event_id in due]
    first = first_day_needed(events[0], data.events() if settings.adds_back else [], lookback_days)
    first = min(max(first, data.reading_days().first), events[0].first_day)
    days = data.days(first, max(event.last_day for event in events) + timedelta(1))
    return Plan(settings, by_id, other, days, lookback_days, due)


def resource_meters(data: StageData, settings: Settlement, seed: int, *others: Column) -> tuple[DataFrame, OtherEvents]:
    """Read every meter, with its `resource_id`, `kind`, `event_ids` and `other_ids`, and whether it is `withheld`."""
    others = (resource_of(settings.resource_by), meter_kind(settings), *others)
    if settings.has_firm_level:
        others = (*others, firm_level(settings).alias("firm_kw"))
    meters = with_events(data, data.meters(*others).drop("stratum", "set_apart"))
    meters = meters.withColumn("withheld", is_withheld(settings, seed))
    return with_other_events(data, meters.withColumn("event_ids", F.when(~F.col("withheld"), F.col("event_ids"))))


def is_withheld(settings: Settlement, seed: int) -> Column:
    """Say whether a meter is a participant that is never dispatched, so as to be a random control."""
    if settings.control.source != "random":
        return F.lit(False)
    return F.col("event_ids").isNotNull() & (meter_draw(seed) < settings.control.share)


def resource_of(resource_by: str | None) -> Column:
    return (meter_value(resource_by) if resource_by else F.lit(WHOLE)).alias("resource_id")


def meter_kind(settings: Settlement) -> Column:
    """Give the `kind` that `part_for` takes: the meter's sector, and the rule that it has chosen if it has."""
    if not (column := settings.option_column):
        return F.col("sector").alias("kind")
    option = null_if(null_if(F.trim(meter_value(column)), BLANK), "")
    return F.concat_ws("/", "sector", option).alias("kind")


def require_known_options(data: StageData, settings: Settlement, roster: DataFrame) -> None:
    kinds = roster.groupBy("kind").agg(F.min("meter_id")).sort("kind").collect()
    for name, parts in settings.parts().items():
        options = options_of(parts)
        for kind, meter_id in kinds if options else ():
            if (option := kind.partition("/")[2]) and option not in options:
                raise InputError(
                    f"{data.labels['meters']}: column '{settings.option_column}' gives meter {meter_id!r} the rule "
                    f"{option!r}, which is not among the options of '{name}': {', '.join(options)}."
                )


def firm_level(settings: Settlement) -> Column:
    """In kW, and null where it is not a number of zero or more."""
    text = F.trim(meter_value(settings.firm_level_by))
    return F.when(text.rlike(r"^([0-9]+[.]?[0-9]*|[.][0-9]+)([eE][-+]?[0-9]{1,2})?$"), text).cast("double")


def require_firm_levels(data: StageData, settings: Settlement, roster: DataFrame) -> None:
    for (meter_id,) in roster.where(F.col("firm_kw").isNull()).select("meter_id").sort("meter_id").take(1):
        label, column = data.labels["meters"], settings.firm_level_by
        raise InputError(
            f"{label}: column '{column}' should give each participant's firm service level in kW, as a number of "
            f"zero or more. Meter {meter_id!r} has none."
        )


def at_a_time(block: Block, rows: np.ndarray, plan: Plan) -> list[np.ndarray]:
    """So many that their intervals take about the memory of a full block's hours. Each part yields its own sums."""
    parts = min(-(-len(rows) * len(plan.days.hours) * plan.steps // INTERVALS_AT_ONCE), plan.steps, len(rows))
    return np.array_split(rows, parts) if parts > 1 and block.sub_hourly else [rows]


class MeterLoads:
    """Some of a block's meters on the days that one event's baselines may use, each as a resource of its own."""

    def __init__(self, block: Block, rows: np.ndarray, event: Event, plan: Plan) -> None:
        self.rows, self._block, self._event, self._floors_exports = rows, block, event, plan.settings.floor_exports
        self._steps = plan.steps
        days, meters = plan.days_of(event), block.meters.iloc[rows]
        self._readings = block.checked(rows, days.hours, plan.due[event.event_id])
        kwh = np.maximum(self._readings.kwh, 0) if self._floors_exports else self._readings.kwh
        self._called_in, temp_f = EventSets.of(meters.event_ids, plan.events), block.during(block.temp_f, days.hours)
        in_event, in_other = (sets.event_hours(days.hours) for sets in (self._called_in, plan.other.of(meters)))
        within_hours = None
        if self._steps > 1 and block.sub_hourly:
            finer = self._within_hours
            within_hours = WithinHours(
                finer["finer_kwh"], finer["finer_in_event"], shortest_minutes(finer["too_coarse"])
            )
        firm_kw = meters.firm_kw.to_numpy(float) if "firm_kw" in meters else None
        self.loads = Loads(days, kwh, temp_f[None], in_event, in_other, within_hours, firm_kw, plan.restored_for(event))

    def _unevenness(self, hours: range, intervals: int) -> tuple[np.ndarray, np.ndarray]:
        """As (meters, hours × intervals), and the minutes (meters, hours) of each reading, or 1 where there is none."""
        unevenness, minutes = self._block.sub_hourly.during(self.rows, hours, intervals)
        kwh = self._readings.during(hours)
        unevenness[np.isnan(kwh) | ((kwh < 0) & self._floors_exports)] = 0
        return unevenness.reshape(len(kwh), -1), np.where(np.isnan(kwh), 1, minutes)

    @cached_property
    def _within_hours(self) -> Arrays:
        hours, block = self._readings.hours, self._block
        finer_kwh = (
            self._unevenness(hours, self._steps)[0] if block.sub_hourly else np.zeros((1, self._steps * len(hours)))
        )
        minutes = self._unevenness(self._event.day_hours, 1)[1]
        return {
            "finer_kwh": finer_kwh,
            "finer_in_event": self._called_in.event_intervals(hours, block.clock, self._steps),
            "too_coarse": (np.array(INTERVAL_MINUTES[:-1])[:, None] % minutes[:, None]).any(axis=2),
        }

    @cached_property
    def in_event(self) -> Arrays:
        """What a result needs to know of each meter's readings on the event's days."""
        event, readings = self._event, self._readings
        (unevenness, minutes), kwh = self._unevenness(event.hours, INTERVALS), readings.during(event.hours)
        signs = {
            "coarse": (minutes > REAL_TIME_MINUTES).any(axis=1),
            "measured": np.isfinite(kwh).any(axis=1),
            **readings.signs(event),
            "hours_left_out": readings.hours_in(event.hours),
        }
        return {
            **{name: each[:, None] for name, each in signs.items()},
            "unevenness": unevenness,
            "read": np.isfinite(readings.during(event.day_hours)),
        }

    @cached_property
    def sizes(self) -> Arrays:
        size = meter_sizes(self.loads.kwh, self.loads.days, self._event)[:, None]
        return {"size": size, "sized": size > 0}

    def addends(self) -> Arrays:
        return self.load_addends() | self.in_event

    def load_addends(self) -> Arrays:
        """What `summed_loads` needs the sums of."""
        loads = self.loads
        return {
            "meters": np.ones((1, 1)),
            **self.sizes,
            **(self._within_hours if self._steps > 1 else {}),
            **({} if loads.firm_kw is None else {"firm_kw": loads.firm_kw[:, None]}),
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
    within_hours, firm_kw = None, sums["firm_kw"][:, 0] if "firm_kw" in sums.arrays else None
    if plan.steps > 1:
        within_hours = WithinHours(sums["finer_kwh"], sums["finer_in_event"] > 0, shortest_minutes(sums["too_coarse"]))
    flags = sums["in_event"] > 0, sums["in_other"] > 0
    return Loads(plan.days_of(event), kwh, temp_f, *flags, within_hours, firm_kw, plan.restored_for(event))


def read_share(sums: Sums, loads: Loads, event: Event, settings: Settlement) -> np.ndarray:
    """(resources, event hours): how much of each resource has readings. The rest of its load is scaled for."""
    return 1 / loads.during(scale_of(sums, settings), event.hours)
