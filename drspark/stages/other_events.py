"""Outages and other programs' events, for each meter."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from drspark.lake import tables
from drspark.methods.periods import Event
from drspark.stages.blocks import EventSets
from drspark.stages.context import Context, seconds_of


@dataclass(frozen=True)
class OtherEvents:
    events: dict[str, Event]  # each is named after its program
    of_everyone: list[str]

    def of(self, meters: pd.DataFrame) -> EventSets:
        return EventSets.of(
            ([*self.of_everyone, *(() if own is None else own)] for own in meters.other_ids), self.events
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
    own = (
        listed.join(F.broadcast(named), key)
        .groupBy("meter_id")
        .agg(F.array_sort(F.collect_set("other_id")).alias("other_ids"))
    )
    everyone = [other_id for other_id, applies in zip(ids, distinct["everyone"].to_pylist(), strict=True) if applies]
    return meters.join(own, "meter_id", "left"), OtherEvents(events, everyone)
