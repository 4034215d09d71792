"""Who takes part in which events, of this program and of others, and whose days are blacked out."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from drspark.lake import tables
from drspark.lake.packing import seconds_of
from drspark.methods.calendar.events import Event
from drspark.stages.common.blocks import EventSets
from drspark.stages.common.context import Context


@dataclass(frozen=True)
class Calendar:
    events: dict[str, Event]
    events_of_stratum: dict[str, tuple[str, ...]]

    def called_in(self, meters: pd.DataFrame) -> EventSets:
        return EventSets.of(meters.event_ids, self.events)

    def blackout_events(self, meters: pd.DataFrame) -> EventSets:
        """A participant's own events; for a pool meter, those of any participant in its stratum."""
        pairs = zip(meters.event_ids, meters.stratum, strict=True)
        return EventSets.of(
            (self.events_of_stratum[stratum] if of_meter is None else of_meter for of_meter, stratum in pairs),
            self.events,
        )


def with_events(context: Context, meters: DataFrame) -> DataFrame:
    """Adds `event_ids`, which is null for the pool."""
    participation = context.lake.read(tables.PARTICIPATION)
    events = participation.groupBy("meter_id").agg(F.array_sort(F.collect_list("event_id")).alias("event_ids"))
    return meters.join(events, "meter_id", "left")


def calendar_of(context: Context, roster: DataFrame) -> Calendar:
    """`roster` must hold every participant."""
    events = F.array_sort(F.collect_set("event_id"))
    strata = roster.select("stratum", F.explode("event_ids").alias("event_id")).groupBy("stratum").agg(events)
    by_id = {event.event_id: event for event in context.events()}
    return Calendar(by_id, {stratum: tuple(event_ids) for stratum, event_ids in strata.collect()})


@dataclass(frozen=True)
class OtherEvents:
    events: dict[str, Event]  # each is named after its program
    of_everyone: list[str]

    def of(self, meters: pd.DataFrame) -> EventSets:
        return EventSets.of(
            ([*self.of_everyone, *(() if of_meter is None else of_meter)] for of_meter in meters.other_ids), self.events
        )


def with_other_events(context: Context, meters: DataFrame) -> tuple[DataFrame, OtherEvents]:
    """Adds `other_ids`."""
    if not context.has_input("other_events"):
        return meters.withColumn("other_ids", F.lit(None).cast("array<string>")), OtherEvents({}, [])
    listed, key = context.lake.read(tables.OTHER_EVENTS), ["start", "end", "program"]
    distinct = listed.groupBy(*key).agg(F.bool_or(F.col("meter_id").isNull()).alias("everyone")).orderBy(*key).toArrow()
    ids = np.arange(distinct.num_rows).astype(str).tolist()
    spans = zip(
        ids, *(seconds_of(distinct[name]).tolist() for name in key[:2]), distinct["program"].to_pylist(), strict=True
    )
    events = {span[0]: Event.on(context.clock, *span) for span in spans}
    named = context.lake.frame(distinct.select(key).append_column("other_id", pa.array(ids, tables.TEXT)))
    of_meter = (
        listed.join(F.broadcast(named), key)
        .groupBy("meter_id")
        .agg(F.array_sort(F.collect_set("other_id")).alias("other_ids"))
    )
    everyone = [other_id for other_id, applies in zip(ids, distinct["everyone"].to_pylist(), strict=True) if applies]
    return meters.join(of_meter, "meter_id", "left"), OtherEvents(events, everyone)
