"""Control groups: who is in them, whether they pass validation, and the baselines of those that do."""

import json
from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import date

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from drspark.errors import InputError
from drspark.lake import tables
from drspark.methods.baselines.baseline import baseline
from drspark.methods.baselines.validation import LONGEST_DAYS_BACK, Group, validate
from drspark.methods.calendar.clock import positions
from drspark.methods.calendar.days import Days
from drspark.methods.calendar.events import Event
from drspark.methods.cautions.wrong_clock import drop_shift_in_loads
from drspark.settings.rules import WHOLE, Parts
from drspark.stages.common.blocks import Block, map_blocks
from drspark.stages.common.context import Context, meter_value
from drspark.stages.common.damage import DamageLog
from drspark.stages.common.resources import MeterLoads, Plan, plan_for, read_share, resource_meters, summed_loads
from drspark.stages.common.sums import SUMS, Sums, totals_of
from drspark.stages.settle.rows import ROWS, as_settled, result_columns, rows_of, working_columns

# In sums, a control group has no resource, and its name as its part. A treatment group's part is [sub-LAP, that name].
NO_RESOURCE = ""


def control_source(context: Context) -> str:
    source, is_listed = context.study.settlement.control.source, context.has_input("control_group")
    if source == "list" and not is_listed:
        raise InputError('settlement.control.source is "list", but the study has no [inputs.control_group].')
    return source if source != "auto" else "list" if is_listed else "matched"


def settle_on_control_groups(context: Context, rules: dict[str, Parts], log: DamageLog) -> DataFrame | None:
    """Writes the groups and their validation, and returns rows of ROWS."""
    lake, settings = context.lake, context.study.settlement.control
    if not rules:
        lake.clear(tables.CONTROL_METERS, tables.CONTROL_VALIDATION)
        return None
    sub_lap = settings.sub_lap or next(
        (name for name in ("sub_lap", "sublap") if name in lake.read(tables.METERS).columns), None
    )
    within = [F.concat(F.lit(f"{name}="), meter_value(name)) for name in settings.within]
    meters, other = resource_meters(
        context,
        F.concat_ws(", ", F.lit(WHOLE), *within).alias("within"),
        (meter_value(sub_lap) if sub_lap else F.lit(WHOLE)).alias("sub_lap"),
    )
    meters, events = lake.checkpoint(meters), context.events()
    treated, controls = _members(context, meters, events)
    lake.write(tables.CONTROL_METERS, controls)
    places = treated.select(
        "meter_id", "event_id", "resource_id", F.to_json(F.array("sub_lap", "control_group")).alias("part")
    )
    places = places.union(
        lake.read(tables.CONTROL_METERS).select("meter_id", "event_id", F.lit(NO_RESOURCE), "control_group")
    )
    places = places.groupBy("meter_id").agg(F.collect_list(F.struct("event_id", "resource_id", "part")).alias("places"))

    oldest = max((event.first_day - _validated_on(event, settings.validated_on)).days for event in events)
    plan = plan_for(context, other, LONGEST_DAYS_BACK + oldest)
    # The other rules' short intervals and added-back savings would only cost time here.
    plan = replace(plan, settings=plan.settings.model_copy(update={"rules": list(rules)}))
    roster = lake.checkpoint(meters.join(places, "meter_id"))
    partial_sums = map_blocks(
        context,
        roster,
        plan.days.hours,
        _SumGroups(plan),
        SUMS,
        sub_hourly_in=plan.sub_hourly_hours,
        other=other,
        log=log,
    )
    sums = totals_of(context, partial_sums)

    windows = {name: parts[WHOLE].weekday.control_window or settings.window for name, parts in rules.items()}
    rows, verdicts = [], []
    for window in sorted(set(windows.values())):
        judge = _Judge(plan, {name: parts for name, parts in rules.items() if windows[name] == window}, window)
        rows += [row for event in events if event.event_id in sums for row in judge.settle(event, sums[event.event_id])]
        verdicts += judge.verdicts
    lake.write(tables.CONTROL_VALIDATION, pd.DataFrame(verdicts, columns=tables.CONTROL_VALIDATION.schema.names))
    return lake.frame(pa.Table.from_batches(rows, ROWS).combine_chunks()).coalesce(1)


def _members(context: Context, meters: DataFrame, events: list[Event]) -> tuple[DataFrame, DataFrame]:
    """Each event's dispatched meters and its control meters, both with the name of their `control_group`."""
    lake, source = context.lake, control_source(context)
    treated = meters.select("meter_id", "resource_id", "sub_lap", "within", F.explode("event_ids").alias("event_id"))
    if source == "matched":
        treated = treated.withColumn("control_group", F.concat("resource_id", F.lit(": "), "within"))
        periods = [(event_id, batch.sampling_start) for batch in context.batches() for event_id in batch.event_ids]
        matches = lake.read(tables.MATCHES).withColumnRenamed("treatment_meter_id", "meter_id")
        matches = matches.join(
            F.broadcast(lake.start().createDataFrame(periods, ["event_id", "sampling_start"])), "sampling_start"
        )
        pairs = treated.join(matches, ["meter_id", "event_id"])
        return treated, pairs.select("event_id", "control_group", F.col("comparison_meter_id").alias("meter_id"))
    members = (
        meters.where("withheld") if source == "random" else meters.join(lake.read(tables.CONTROL_GROUP), "meter_id")
    )
    members = members.withColumn("event_id", F.explode(F.lit([event.event_id for event in events])))
    # One that was dispatched after all is no control in that event.
    members = members.where(F.col("event_ids").isNull() | ~F.array_contains("event_ids", F.col("event_id")))
    return treated.withColumnRenamed("within", "control_group"), members.withColumnRenamed("within", "control_group")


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

    def __call__(self, block: Block) -> Iterator[pa.RecordBatch]:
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
            yield Sums.of(members.resource_id.to_numpy(), members.part.to_numpy(), addends).as_rows(event_id)


class _Judge:
    """Takes the events in order, since a validation remembers the size of the group that first used it."""

    def __init__(self, plan: Plan, rules: dict[str, Parts], window: str) -> None:
        if (holidays := next(iter(rules.values()))[WHOLE].weekday.holidays) is not None:
            plan = replace(plan, days=Days.between(plan.days.clock, plan.days.first, plan.days.last, holidays))
        self.plan, self.rules, self.settings = plan, rules, plan.settings.control.model_copy(update={"window": window})
        self.verdicts: list[dict[str, object]] = []
        self._first_sizes: dict[tuple, int] = {}
        on_days_off = (plan.days.touched(plan.events.values()) & plan.days.is_off).any()
        self._all_days = self.settings.days == "all" or (self.settings.days == "auto" and on_days_off)

    def settle(self, event: Event, sums: Sums) -> Iterator[pa.RecordBatch]:
        is_treated = sums.resource_id != NO_RESOURCE
        if not is_treated.any():
            return
        expected_kwh, failed = self._validate(event, sums)
        addends = sums.arrays | {"expected": expected_kwh, "failed": failed}
        whole = Sums.of(sums.resource_id[is_treated], WHOLE, {name: each[is_treated] for name, each in addends.items()})
        loads, failed = summed_loads(whole, event, self.plan), whole["failed"][:, 0] > 0
        for name, parts in self.rules.items():
            found = baseline(loads, event, parts[WHOLE], np.where(failed[:, None], np.nan, whole["expected"]))
            found = replace(found, reason=np.where(failed, "control_group_failed", found.reason))
            settled = as_settled(whole.resource_id, found, parts[WHOLE], whole.arrays)
            settled = replace(settled, read_share=read_share(whole, loads, event, self.plan.settings))
            workings = working_columns(found, whole.resource_id, WHOLE)
            yield rows_of(
                name, event, workings, result_columns(settled, event, self.plan, drop_shift_in_loads(loads, event))
            )

    def _validate(self, event: Event, sums: Sums) -> tuple[np.ndarray, np.ndarray]:
        """For each treatment group: its control's mean times its size, and whether the control failed."""
        loads, meters = summed_loads(sums, event, self.plan), sums["meters"][:, 0].astype(int).tolist()
        days, validated_on = loads.days, _validated_on(event, self.settings.validated_on)
        groups = [Group(loads.kwh[row] / count, count, sums["started"][row]) for row, count in enumerate(meters)]
        nobody = Group(np.full(len(days.hours), np.nan), 0, np.zeros(len(days)))
        controls = {sums.part[row]: row for row in np.flatnonzero(sums.resource_id == NO_RESOURCE)}
        expected_kwh, failed = np.full(sums["read"].shape, np.nan), np.zeros(len(meters))
        for row in np.flatnonzero(sums.resource_id != NO_RESOURCE):
            sub_lap, name = json.loads(sums.part[row])
            control = groups[controls[name]] if name in controls else nobody
            involved = (sums.resource_id == sums.resource_id[row]) | (np.arange(len(meters)) == controls.get(name, -1))
            disturbed = (loads.event_days | loads.other_days)[involved].any(axis=0)
            first_size = self._first_sizes.setdefault(
                (sums.resource_id[row], sums.part[row], validated_on), meters[row]
            )
            candidates = ~disturbed & (self._all_days | ~days.is_off)
            found = validate(
                days, groups[row], control, candidates, validated_on, event.first_day, first_size, self.settings
            )
            self.verdicts.append(
                vars(found)
                | {
                    "event_id": event.event_id,
                    "resource_id": sums.resource_id[row],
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
