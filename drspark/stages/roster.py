"""Who takes part in what, and whose days are blacked out."""

from dataclasses import dataclass

import pandas as pd
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from drspark.lake import tables
from drspark.methods.periods import Event
from drspark.stages.blocks import EventSets
from drspark.stages.context import Context


@dataclass(frozen=True)
class Calendar:
    events: dict[str, Event]
    events_of_stratum: dict[str, tuple[str, ...]]

    def own_events(self, meters: pd.DataFrame) -> EventSets:
        return EventSets.of(meters.event_ids, self.events)

    def blackout_events(self, meters: pd.DataFrame) -> EventSets:
        """A participant's own events; for a pool meter, those of any participant in its stratum."""
        pairs = zip(meters.event_ids, meters.stratum, strict=True)
        return EventSets.of(
            (self.events_of_stratum[stratum] if own is None else own for own, stratum in pairs), self.events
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
