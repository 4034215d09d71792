"""Control groups: who is in them, whether they pass validation, and the baselines of those that do."""

import json
from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import date
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from drspark.engine.tasks import to_arrow
from drspark.errors import InputError
from drspark.lake import tables
from drspark.lake.tables import DAY, TEXT, columns
from drspark.methods.baselines.baseline import baseline
from drspark.methods.baselines.validation import LONGEST_DAYS_BACK, Group, drawn_for, validate
from drspark.methods.calendar.clock import positions
from drspark.methods.calendar.days import Days
from drspark.methods.calendar.events import Event
from drspark.settings.rules import WHOLE, Parts
from drspark.stages.common.columns import meter_value
from drspark.stages.common.resources import MeterLoads, Plan, plan_for, read_share, resource_meters, summed_loads
from drspark.stages.common.stage_data import StageData
from drspark.stages.common.tasks.blocks import Block, run_on_blocks
from drspark.stages.common.tasks.outputs import Output, Outputs
from drspark.stages.common.tasks.sums import Sums
from drspark.stages.common.tasks.totals import totals_of
from drspark.stages.settle import SettleInputs
from drspark.stages.settle.rows import TimingSigns, as_settled, result_rows, working_rows

# Sums by event. A treatment group's owner is its resource, and its part is [sub-LAP, its control group's name]. A
# control group's owner is NO_RESOURCE, and its part is that name.
_GROUPS, NO_RESOURCE = Output("groups"), ""
_SCHEDULE = columns(event_id=TEXT, control_group=TEXT, drawn_for=TEXT, sampling_start=DAY)


def settle_on_control_groups(
    inputs: SettleInputs, data: StageData, rules: dict[str, Parts], keeps_event_hours: bool, out: Outputs
) -> Iterator[pa.RecordBatch]:
    """On the driver: write the groups and their validation, put out the workings, and yield rows of RESULTS."""
    lake, settings = data.lake, inputs.settlement.control
    sub_lap = settings.sub_lap or next(
        (name for name in ("sub_lap", "sublap") if name in lake.column_names(tables.METERS)), None
    )
    within = [F.concat(F.lit(f"{name}="), meter_value(name)) for name in settings.within]
    meters, other = resource_meters(
        data,
        inputs.settlement,
        inputs.seed,
        F.concat_ws(", ", F.lit(WHOLE), *within).alias("within"),
        (meter_value(sub_lap) if sub_lap else F.lit(WHOLE)).alias("sub_lap"),
    )
    meters, events = lake.checkpoint(meters), data.events()
    treated, controls, matched_on = _members(data, inputs.control_source, meters, events, settings.validated_on)
    lake.write(tables.CONTROL_METERS, controls)
    places = treated.select(
        "meter_id", "event_id", "resource_id", F.to_json(F.array("sub_lap", "control_group")).alias("part")
    )
    places = places.union(
        lake.read(tables.CONTROL_METERS).select("meter_id", "event_id", F.lit(NO_RESOURCE), "control_group")
    )
    places = places.groupBy("meter_id").agg(F.collect_list(F.struct("event_id", "resource_id", "part")).alias("places"))

    oldest = max((event.first_day - _validated_on(event, settings.validated_on)).days for event in events)
    plan = plan_for(data, inputs.settlement, other, LONGEST_DAYS_BACK + oldest)
    # The other rules' short intervals and added-back savings would only cost time here.
    plan = replace(
        plan, settings=plan.settings.model_copy(update={"rules": list(rules)}), keeps_event_hours=keeps_event_hours
    )
    roster = lake.checkpoint(meters.join(places, "meter_id"))
    results = run_on_blocks(
        data, roster, plan.days.hours, _SumGroups(plan), [_GROUPS], sub_hourly_in=plan.sub_hourly_hours, other=other
    )
    totals = totals_of(results, _GROUPS)[_GROUPS]

    windows = {name: parts[WHOLE].weekday.control_window or settings.window for name, parts in rules.items()}
    verdicts = []
    for window in sorted(set(windows.values())):
        judge = _Judge(plan, {name: parts for name, parts in rules.items() if windows[name] == window}, window)
        for event in events:
            if event.event_id in totals:
                yield from judge.settle(event, totals[event.event_id], out)
        for verdict in judge.verdicts:
            verdicts.append(verdict | {"matched_on": matched_on.get((verdict["event_id"], verdict["control_group"]))})
    lake.write(tables.CONTROL_VALIDATION, pd.DataFrame(verdicts, columns=tables.CONTROL_VALIDATION.schema.names))


def _members(
    data: StageData, source: str | None, meters: DataFrame, events: list[Event], validated_on: list[date]
) -> tuple[DataFrame, DataFrame, dict[tuple[str, str], date]]:
    """Find each event's dispatched meters and its control meters, both with the name of their `control_group`.

    Also returns the day on which a matched group was drawn, by event and name.
    """
    lake = data.lake
    treated = meters.select("meter_id", "resource_id", "sub_lap", "within", F.explode("event_ids").alias("event_id"))
    if source == "matched":
        treated = treated.withColumn("control_group", F.concat("resource_id", F.lit(": "), "within"))
        return treated, *_matched(data, treated, events, validated_on)
    members = (
        meters.where("withheld") if source == "random" else meters.join(lake.read(tables.CONTROL_GROUP), "meter_id")
    )
    members = members.withColumn("event_id", F.explode(F.lit([event.event_id for event in events])))
    # One that was dispatched after all is no control in that event.
    members = members.where(F.col("event_ids").isNull() | ~F.array_contains("event_ids", F.col("event_id")))
    treated, members = (each.withColumnRenamed("within", "control_group") for each in (treated, members))
    return treated, members, {}


def _matched(
    data: StageData, treated: DataFrame, events: list[Event], validated_on: list[date]
) -> tuple[DataFrame, dict[tuple[str, str], date]]:
    """Give each group the matches of the event that it was drawn for, and say on which day that was."""
    called = to_arrow(treated.select("control_group", "event_id").distinct()).to_pandas()
    sampling_start = {event_id: batch.sampling_start for batch in data.batches for event_id in batch.event_ids}
    schedule, matched_on = [], {}
    for name, event_ids in called.groupby("control_group").event_id.agg(set).items():
        of_group = [event for event in events if event.event_id in event_ids]
        validations = [_validated_on(event, validated_on) for event in of_group]
        for event, first in zip(of_group, drawn_for(of_group, validations), strict=True):
            schedule.append((event.event_id, name, first.event_id, sampling_start[first.event_id]))
            matched_on[event.event_id, name] = first.first_day
    drawn = pa.Table.from_pandas(pd.DataFrame(schedule, columns=_SCHEDULE.names), _SCHEDULE, preserve_index=False)
    participants = treated.select("control_group", F.col("event_id").alias("drawn_for"), "meter_id")
    matches = data.lake.read(tables.MATCHES).withColumnRenamed("treatment_meter_id", "meter_id")
    pairs = participants.join(F.broadcast(data.lake.frame(drawn)), ["control_group", "drawn_for"])
    pairs = pairs.join(matches, ["meter_id", "sampling_start"])
    return pairs.select("event_id", "control_group", F.col("comparison_meter_id").alias("meter_id")), matched_on


def _validated_on(event: Event, dates: list[date]) -> date:
    if not dates:
        return event.first_day
    if min(dates) > event.first_day:
        raise InputError(
            f"settlement.control.validated_on has no date on or before that of the event '{event.event_id}'."
        )
    return max(day for day in dates if day <= event.first_day)


@dataclass(frozen=True)
class _SumGroups:
    plan: Plan

    def __call__(self, block: Block, out: Outputs) -> None:
        days = self.plan.days
        places = pd.DataFrame(
            [{"row": row, **place} for row, of_meter in enumerate(block.meters.places) for place in of_meter]
        )
        first_day = days.day_of_hour[np.isfinite(block.raw_kwh).argmax(axis=1)]
        for event_id, members in places.groupby("event_id"):
            event, rows = self.plan.events[event_id], members.row.to_numpy()
            addends, event_period = MeterLoads(block, rows, event, self.plan).addends(), self.plan.days_of(event)
            started = first_day[rows, None] <= days.index(event_period.first) + np.arange(len(event_period))
            addends["started"] = started & addends["read"].any(axis=1, keepdims=True)
            out.sums(_GROUPS, event_id, Sums.of(members.resource_id.to_numpy(), members.part.to_numpy(), addends))


class _Judge:
    """Takes the events in order, since a validation remembers the size of the group that first used it."""

    def __init__(self, plan: Plan, rules: dict[str, Parts], window: str) -> None:
        if (holidays := next(iter(rules.values()))[WHOLE].weekday.holidays) is not None:
            plan = replace(plan, days=Days.between(plan.days.clock, plan.days.first, plan.days.last, holidays))
        self.plan, self.rules, self.settings = plan, rules, plan.settings.control.model_copy(update={"window": window})
        self.verdicts: list[dict[str, Any]] = []
        self._first_sizes: dict[tuple, int] = {}
        on_days_off = (plan.days.touched(plan.events.values()) & plan.days.is_off).any()
        self._all_days = self.settings.days == "all" or (self.settings.days == "auto" and on_days_off)

    def settle(self, event: Event, sums: Sums, out: Outputs) -> Iterator[pa.RecordBatch]:
        is_treated = sums.owner != NO_RESOURCE
        if not is_treated.any():
            return
        expected_kwh, failed = self._validate(event, sums)
        addends = sums.arrays | {"expected": expected_kwh, "failed": failed}
        whole = Sums.of(sums.owner[is_treated], WHOLE, {name: each[is_treated] for name, each in addends.items()})
        loads, failed = summed_loads(whole, event, self.plan), whole["failed"][:, 0] > 0
        for name, parts in self.rules.items():
            found = baseline(loads, event, parts[WHOLE], np.where(failed[:, None], np.nan, whole["expected"]))
            found = replace(found, reason=np.where(failed, "control_group_failed", found.reason))
            settled = as_settled(whole.owner, found, parts[WHOLE], whole.arrays)
            settled = replace(settled, read_share=read_share(whole, loads, event, self.plan.settings))
            out.rows(tables.BASELINE_WORKINGS, working_rows(name, found, whole.owner, WHOLE))
            yield result_rows(name, event, settled, self.plan, TimingSigns.of(loads, event, parts))

    def _validate(self, event: Event, sums: Sums) -> tuple[np.ndarray, np.ndarray]:
        """For each treatment group: its control's mean times its size, and whether the control failed."""
        loads, meters = summed_loads(sums, event, self.plan), sums["meters"][:, 0].astype(int).tolist()
        days, validated_on = loads.days, _validated_on(event, self.settings.validated_on)
        groups = [Group(loads.kwh[row] / count, count, sums["started"][row]) for row, count in enumerate(meters)]
        nobody = Group(np.full(len(days.hours), np.nan), 0, np.zeros(len(days)))
        controls = {sums.part[row]: row for row in np.flatnonzero(sums.owner == NO_RESOURCE)}
        expected_kwh, failed = np.full(sums["read"].shape, np.nan), np.zeros(len(meters))
        for row in np.flatnonzero(sums.owner != NO_RESOURCE):
            sub_lap, name = json.loads(sums.part[row])
            control = groups[controls[name]] if name in controls else nobody
            involved = (sums.owner == sums.owner[row]) | (np.arange(len(meters)) == controls.get(name, -1))
            disturbed = (loads.event_days | loads.other_days)[involved].any(axis=0)
            first_size = self._first_sizes.setdefault((sums.owner[row], sums.part[row], validated_on), meters[row])
            candidates = ~disturbed & (self._all_days | ~days.is_off)
            found = validate(
                days, groups[row], control, candidates, validated_on, event.first_day, first_size, self.settings
            )
            self.verdicts.append(
                vars(found)
                | {
                    "event_id": event.event_id,
                    "resource_id": sums.owner[row],
                    "sub_lap": sub_lap,
                    "control_group": name,
                    "window": self.settings.window,
                }
                | {"meters": meters[row], "control_meters": control.meters, "validated_on": validated_on}
                | {"passed": not found.failures, "reason": " ".join(found.failures) or None}
            )
            expected_kwh[row] = meters[row] * control.mean_kwh[positions(event.day_hours, days.hours)]
            failed[row] = bool(found.failures)
        return expected_kwh, failed
