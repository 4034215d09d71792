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
from drspark.methods.calendar.days import Days
from drspark.methods.calendar.events import Batch, Event
from drspark.methods.experiment import METHOD
from drspark.methods.experiment.usual_load import usual_days, usual_load
from drspark.methods.savings.group_history import mean_of_rows
from drspark.stages.common.columns import drawn_as
from drspark.stages.common.roster import EventSets
from drspark.stages.common.stage_data import StageData
from drspark.stages.common.tasks.blocks import BLOCK_OF_PERIODS, Block, run_on_blocks
from drspark.stages.common.tasks.outputs import Outputs, TaskResults
from drspark.stages.impacts import ImpactsInputs
from drspark.stages.impacts.contrasts.loads import ARM_SUMS, LOADS, LoadWriter

NOT_ASSIGNED = "not_assigned"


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
    kinds = {
        "event_ids": F.lit(True),
        "held_out_in": F.col("assignment") == CONTROL,
        "unassigned_in": F.col("assignment").isNull(),
        "complied_in": F.col("complied"),
    }
    lists = (
        F.array_sort(F.collect_list(F.when(applies, F.col("event_id")))).alias(name) for name, applies in kinds.items()
    )
    meters = data.meters(groups, drawn_as(inputs.experiment.cluster_by).alias("unit"))
    return meters.join(listed.groupBy("meter_id").agg(*lists), "meter_id")


@dataclass(frozen=True)
class _HoldOutLoads:
    events: dict[str, Event]
    usual: dict[str, list[date]]  # by event
    batches: list[tuple[Batch, Days]]

    def __call__(self, block: Block, out: Outputs) -> None:
        writer, meters = LoadWriter(METHOD, block, self.events, out), block.meters
        held_out, unassigned, complied = (
            EventSets.of(meters[name], self.events) for name in ("held_out_in", "unassigned_in", "complied_in")
        )
        for batch, days in self.batches:
            if not len(rows := np.flatnonzero(writer.event_sets.include_any(batch.event_ids))):
                continue
            readings, set_apart = (
                block.checked(rows, days.hours, batch.sampling_start),
                meters.set_apart.to_numpy()[rows],
            )
            for event_id in batch.event_ids:
                usual_kwh = usual_load(days, readings.kwh, self.usual[event_id], self.events[event_id])
                is_unassigned = unassigned.include_any([event_id])[rows]
                known = {
                    "listed": writer.event_sets.include_any([event_id])[rows],
                    "treated": ~held_out.include_any([event_id])[rows],
                    "complied": complied.include_any([event_id])[rows],
                    "reason": np.where(
                        is_unassigned, NOT_ASSIGNED, np.where(pd.isna(set_apart), np.array(None), set_apart)
                    ),
                    "usual_kwh": mean_of_rows(usual_kwh),
                    "has_faulty_weather": np.zeros(len(rows), dtype=bool),
                }
                # A meter with no history stays in. Chance shares such meters out, so they add noise but no bias.
                writer.put(self.events[event_id], rows, readings, np.nan_to_num(usual_kwh), known)
