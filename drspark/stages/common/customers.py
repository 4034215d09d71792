"""The participants as the evaluation sees them: in groups, and with their loads by day."""

from dataclasses import dataclass
from datetime import date

import numpy as np
import pandas as pd
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from drspark.inputs.columns.layout import plain_name
from drspark.inputs.columns.values import FLAGS, NO_VALUE
from drspark.lake import tables
from drspark.methods.calendar.days import Days
from drspark.methods.calendar.events import Event
from drspark.methods.evaluation.ex_post import MORNING, Customers
from drspark.methods.evaluation.groups import industries, sizes
from drspark.settings.evaluation import Evaluate
from drspark.stages.common.columns import BLANK, meter_value
from drspark.stages.common.roster import EventSets, OtherEvents, with_events, with_other_events
from drspark.stages.common.stage_data import StageData
from drspark.stages.common.tasks.blocks import Block

_USUAL_COLUMNS = {
    "naics": ("naics", "naics_code"),
    "lca": ("lca", "local_capacity_area"),
    "dual": ("dual", "dual_enrolled", "dually_enrolled", "dual_enrolment", "dual_enrollment"),
}
_NOT_DUAL = [BLANK, *NO_VALUE.to_pylist(), *(word for word, meaning in FLAGS.items() if not meaning)]


@dataclass(frozen=True)
class Program:
    settings: Evaluate
    days: Days
    events: dict[str, Event]
    other: OtherEvents
    columns: list[str]  # of the meters, by what they are to the evaluation

    def customers(self, block: Block) -> Customers:
        days, count = self.days, len(block.kwh)
        in_event = np.broadcast_to(
            EventSets.of(block.meters.event_ids, self.events).event_hours(days.hours), block.kwh.shape
        )
        others, programs = self.other.of(block.meters), sorted({str(each.name) for each in self.other.events.values()})
        other_days, busy = np.zeros((count, len(days), len(programs))), in_event
        for at, name in enumerate(programs):
            of_program = EventSets(
                [[each for each in events if each.name == name] for events in others.sets], others.of_meter
            )
            hours = of_program.event_hours(days.hours)
            other_days[:, :, at], busy = days.any_hour(hours), busy | hours
        mornings = days.any_hour(busy & (days.clock_hour < MORNING.stop)) | (not self.settings.morning_load)
        return Customers(days, days.grid(block.kwh), days.any_hour(in_event), other_days, mornings)

    def groups(self, block: Block) -> pd.DataFrame:
        """Each meter's value in each column that results are grouped by."""
        found = pd.DataFrame(block.meters.traits.tolist(), columns=self.columns)
        if "naics" in found:
            found = found.assign(naics=industries(found.naics)).rename(columns={"naics": "industry"})
        if "dual" in found:
            found["dual"] = np.where(found.dual.str.lower().isin(_NOT_DUAL), "no", "yes")
        elif self.other.events:
            found["dual"] = np.where(block.meters.other_ids.isna(), "no", "yes")
        size = sizes(np.nan_to_num(block.kwh).max(axis=1), self.settings.size_limits_kw)
        return found.assign(size=np.where(np.isfinite(block.kwh).any(axis=1), size, BLANK))


def participants(data: StageData, settings: Evaluate, first: date, last: date) -> tuple[DataFrame, Program]:
    """Select the participants with the `traits` that they are grouped by, and describe the program on those days."""
    present = data.lake.column_names(tables.METERS)
    named = {
        key: getattr(settings, key) or next((name for name in usual if name in present), None)
        for key, usual in _USUAL_COLUMNS.items()
    }
    columns = {key: plain_name(name) for key, name in named.items() if name}
    for name in map(plain_name, settings.group_by):
        columns[f"{name}_given" if name in (*_USUAL_COLUMNS, "industry", "size", "all") else name] = name
    traits = F.array(*map(meter_value, columns.values())).cast("array<string>").alias("traits")
    called = with_events(data, data.meters(traits)).where(F.col("event_ids").isNotNull())
    meters, other = with_other_events(data, called)
    events = data.events_by_id()
    return data.lake.checkpoint(meters), Program(settings, data.days(first, last), events, other, list(columns))
