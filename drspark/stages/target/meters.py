"""A row for each meter: its usage, its traits, and what was measured of it in each event."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import timedelta

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from drspark.engine.tasks import from_arrays
from drspark.inputs.columns.layout import plain_name
from drspark.inputs.layouts.meters import RESERVED
from drspark.lake import tables
from drspark.lake.tables import FLAG, NUMBER, TEXT, columns
from drspark.methods.calendar.events import Event
from drspark.methods.savings.method import CALIBRATED
from drspark.methods.targeting.records import EventDates
from drspark.methods.targeting.scores import Scored
from drspark.methods.targeting.usage import TypicalEvent, usage_of
from drspark.stages.common.roster import with_events
from drspark.stages.common.stage_data import StageData
from drspark.stages.common.tasks.blocks import Block, run_on_blocks
from drspark.stages.common.tasks.outputs import Output, Outputs
from drspark.stages.target import TargetInputs

USAGE = ("event_load_kw", "weather_load_kw", "mean_load_kw", "noise_kw")
_USAGE = Output("usage", columns(meter_id=TEXT, is_still_read=FLAG, **dict.fromkeys(USAGE, NUMBER)))
# The days that usage is learnt from end with the last event's, and are as few as hold this many without an event.
ORDINARY_DAYS, MOST_DAYS = 90, 730
# A meter with no reading in the last of those days has probably gone.
RECENT_DAYS = 14
_NO_TRAITS = {*RESERVED, "meter_id", "sector", "station_id", "site_id", "said", "enrolled_on", "solar_since"}
_NO_TRAITS |= {"latitude", "longitude", "zip_code", "meter_type"}


@dataclass(frozen=True)
class MeterLayout:
    """How a task makes sense of the rows of `meter_rows`."""

    traits: list[str]
    dates: EventDates

    def scored(self, rows: pa.Table, savings: str = "delivered") -> Scored:
        meters = rows.select(USAGE).to_pandas()
        values = np.array(rows["traits"].to_pylist(), dtype=object).reshape(len(rows), len(self.traits))
        meters = pd.concat([meters, pd.DataFrame(values, columns=self.trait_names)], axis=1)
        lists = rows[savings].combine_chunks()
        kw, pairs = np.full((len(rows), len(self.dates.day)), np.nan), lists.flatten()
        row = np.arange(len(rows)).repeat(lists.value_lengths().fill_null(0).to_numpy())
        kw[row, pairs.field("event").to_numpy()] = pairs.field("kw").to_numpy()
        return Scored(meters, kw, self.dates)

    @property
    def trait_names(self) -> list[str]:
        """Users' columns may have any name, so these stand in for them."""
        return [f"trait {number}" for number in range(len(self.traits))]


def meter_rows(inputs: TargetInputs, data: StageData, events: Sequence[Event]) -> tuple[DataFrame, MeterLayout]:
    """Select each meter with what it `delivered` in those events, and what it seemed to as a `comparison` meter."""
    lake, typical = data.lake, _typical_event(data, events)
    traits = sorted(set(lake.column_names(tables.METERS)) - _NO_TRAITS)
    if inputs.target.traits is not None:
        traits = list(dict.fromkeys(map(plain_name, inputs.target.traits)))
    roster = with_events(data, data.meters()).drop("stratum", "set_apart")

    def describe(block: Block, out: Outputs) -> None:
        is_still_read = np.isfinite(block.raw_kwh[:, -24 * RECENT_DAYS :]).any(axis=1)
        known = {"meter_id": block.meters.meter_id.to_numpy(), "is_still_read": is_still_read}
        out.rows(_USAGE, from_arrays(_USAGE.schema, known | usage_of(typical, block.kwh, block.temp_f)))

    usage = run_on_blocks(data, roster, typical.days.hours, describe, [_USAGE], is_minority=False).frame(_USAGE)
    listed = F.array(*(F.col(name).cast("string") for name in traits)).cast("array<string>").alias("traits")
    # Those who were always held out, or have only just enrolled, are no more to be recruited than the others.
    signed_up = F.col("enrolled_on").isNotNull() if "enrolled_on" in lake.column_names(tables.METERS) else F.lit(False)
    pairs = lake.read(tables.PARTICIPATION).unionByName(lake.read(tables.ASSIGNMENTS).select("meter_id", "event_id"))
    described = with_events(data, data.meters(listed, signed_up.alias("signed_up")), pairs)
    is_participant = (F.col("event_ids").isNotNull() | F.col("signed_up")).alias("is_participant")
    rows = usage.join(described.select("meter_id", "sector", "set_apart", "traits", is_participant), "meter_id")
    # The comparison meters' errors are those of their TOWT models, which say nothing of `calibrated`'s.
    has_comparison = F.lit(inputs.impacts.methods[0] != CALIBRATED)
    compared = F.when(has_comparison, F.col("unadjusted_savings_kwh"))
    rows = rows.join(
        _savings(data, tables.METER_IMPACTS, F.col("adjusted_savings_kwh"), events, "delivered"), "meter_id", "left"
    )
    rows = rows.join(_savings(data, tables.COMPARISON_METERS, compared, events, "comparison"), "meter_id", "left")
    called_on = {event.first_day for event in events} | {event.last_day for event in events}
    follows = np.array([event.first_day - timedelta(1) in called_on for event in events])
    return lake.checkpoint(rows), MeterLayout(
        traits, EventDates(np.array([each.first_day.toordinal() for each in events]), follows)
    )


def _typical_event(data: StageData, events: Sequence[Event]) -> TypicalEvent:
    read = data.reading_days()
    days = read.part(events[-1].last_day - timedelta(MOST_DAYS), events[-1].last_day + timedelta(14))
    free_days = np.flatnonzero(~days.touched(data.events()))[-ORDINARY_DAYS:]
    first = days.date(free_days[0]) if len(free_days) else days.first
    return TypicalEvent.of(days.part(min(first, events[-1].first_day), days.last), events, data.events())


def _savings(data: StageData, table: tables.Table, saved_kwh: Column, events: Sequence[Event], name: str) -> DataFrame:
    """List each meter's kW in the direction that was asked for, in each event with half of its hours or more."""
    described = {
        "event_id": [event.event_id for event in events],
        "event": list(range(len(events))),
        "hours": [len(event.hours) for event in events],
        "kw_per_kwh": [event.sign / data.shares_called(event).sum() for event in events],
    }
    rows = data.lake.read(table).join(F.broadcast(data.lake.frame(pa.table(described))), "event_id")
    kw = saved_kwh * F.col("kw_per_kwh") * F.col("hours") / F.col("measured_event_hours")
    rows = rows.where(saved_kwh.isNotNull() & (2 * F.col("measured_event_hours") >= F.col("hours")))
    return rows.groupBy("meter_id").agg(F.collect_list(F.struct("event", kw.alias("kw"))).alias(name))
