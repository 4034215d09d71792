"""The first pass of `experiment`. It reads only the meters that were assigned, and fits no model."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date

import numpy as np
import pandas as pd
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from drspark.errors import InputError
from drspark.inputs.layouts.participation import CONTROL
from drspark.lake import tables
from drspark.methods.calendar.clock import overlap, positions
from drspark.methods.calendar.days import Days
from drspark.methods.calendar.events import Batch, Event
from drspark.methods.experiment import METHOD
from drspark.methods.experiment.usual_load import usual_days, usual_load
from drspark.methods.savings.group_history import mean_of_rows
from drspark.methods.savings.method import Arrays
from drspark.stages.common.columns import cluster_of, drawn_as
from drspark.stages.common.roster import EventSets
from drspark.stages.common.stage_data import StageData
from drspark.stages.common.tasks.blocks import BLOCK_OF_PERIODS, Block, run_on_blocks
from drspark.stages.common.tasks.outputs import Outputs, TaskResults
from drspark.stages.impacts import ImpactsInputs
from drspark.stages.impacts.contrasts.loads import ARM_SUMS, LOADS, LoadWriter

NOT_ASSIGNED, TREATED_ELSEWHERE = "not_assigned", "treated_in_another_event"
# Each meter's events: all that it is listed in, and three kinds of those.
_LISTS = ("event_ids", "called_in", "unassigned_in", "complied_in")


def hold_out_loads(inputs: ImpactsInputs, data: StageData, groups: Column) -> TaskResults:
    if not data.lake.state.contents.has_assignments:
        raise InputError(
            f"{data.labels['participation']}: the method `experiment` needs a column `assignment`, which says whether "
            "each meter was `treated` or a `control`. `drspark assign` draws one for events that are to come."
        )
    events, event_days = data.events_by_id(), data.event_days
    due = [events[event_id] for batch in data.due for event_id in batch.event_ids]
    usual = {event.event_id: usual_days(event, event_days, inputs.impacts.days_before) for event in due}
    periods = [_period([events[event_id] for event_id in batch.event_ids], usual, data) for batch in data.due]
    hours = range(min(days.hours.start for days in periods), max(days.hours.stop for days in periods))
    roster = data.lake.checkpoint(_roster(inputs, data, groups))
    work = _HoldOutLoads(events, usual, list(zip(data.due, periods, strict=True)))
    return run_on_blocks(data, roster, hours, work, [LOADS, ARM_SUMS], size=BLOCK_OF_PERIODS)


def _period(events: Sequence[Event], usual: dict[str, list[date]], data: StageData) -> Days:
    first = max(min([events[0].first_day, *usual[events[0].event_id]]), data.reading_days().first)
    return data.days(min(first, events[0].first_day), max(event.last_day for event in events))


def _roster(inputs: ImpactsInputs, data: StageData, groups: Column) -> DataFrame:
    """List the meters with their events. Controls have theirs too, so that both groups' readings are checked alike."""
    listed = data.lake.read(tables.ASSIGNMENTS).join(
        data.lake.read(tables.PARTICIPATION), ["meter_id", "event_id"], "full"
    )
    is_unassigned = F.col("assignment").isNull()
    conditions = F.lit(True), is_unassigned | (F.col("assignment") != CONTROL), is_unassigned, F.col("complied")
    lists = (
        F.array_sort(F.collect_list(F.when(applies, F.col("event_id")))).alias(name)
        for name, applies in zip(_LISTS, conditions, strict=True)
    )
    by_meter = listed.groupBy("meter_id").agg(*lists, F.max("listed_as").alias("listed_as"))
    meters = data.meters(groups, cluster_of(inputs.experiment.cluster_by)).join(by_meter, "meter_id")
    return meters.withColumn("unit", drawn_as(F.col("listed_as"))).drop("cluster", "listed_as")


@dataclass(frozen=True)
class _HoldOutLoads:
    events: dict[str, Event]
    usual: dict[str, list[date]]  # by event
    batches: list[tuple[Batch, Days]]

    def __call__(self, block: Block, out: Outputs) -> None:
        sets = {name: EventSets.of(block.meters[name], self.events) for name in _LISTS}
        writer = LoadWriter(METHOD, block, sets["called_in"], out)
        for batch, days in self.batches:
            if len(rows := np.flatnonzero(sets["event_ids"].include_any(batch.event_ids))):
                readings = block.checked(rows, days.hours, batch.sampling_start)
                for event in (self.events[event_id] for event_id in batch.event_ids):
                    is_in = {name: each.include_any([event.event_id])[rows] for name, each in sets.items()}
                    usual_kwh = usual_load(days, readings.kwh, self.usual[event.event_id], event)
                    writer.put(event, rows, readings, *self._described(writer, event, rows, is_in, usual_kwh))

    def _described(
        self, writer: LoadWriter, event: Event, rows: np.ndarray, is_in: Arrays, usual_kwh: np.ndarray
    ) -> tuple[np.ndarray, Arrays]:
        """Give the meters' predictions, which are NaN in hours that they cannot serve in, and their columns."""
        during, is_control = positions(event.hours, event.day_hours), ~is_in["called_in"]
        # A meter with no history stays in. Chance shares such meters out, so they add noise but no bias.
        predicted_kwh = np.nan_to_num(usual_kwh)
        is_responding = is_control[:, None] & writer.called_in.in_phases(rows, event.day_hours)
        set_apart = writer.block.meters.set_apart.to_numpy()[rows]
        reason = np.where(pd.isna(set_apart), np.array(None), set_apart)
        reason[is_responding[:, during].all(axis=1)] = TREATED_ELSEWHERE
        reason[is_in["unassigned_in"]] = NOT_ASSIGNED
        nearby = (
            other.event_id
            for other in self.events.values()
            if other != event and overlap(other.day_hours, event.day_hours)
        )
        known = {
            "listed": is_in["event_ids"],
            "treated": ~is_control,
            "complied": is_in["complied_in"],
            "is_called_nearby": writer.called_in.include_any(nearby)[rows],
            "reason": reason,
            "usual_kwh": mean_of_rows(usual_kwh),
            "predicted_kw": predicted_kwh[:, during].mean(axis=1),
            "has_faulty_weather": np.zeros(len(rows), dtype=bool),
        }
        return np.where(is_responding, np.nan, predicted_kwh), known
