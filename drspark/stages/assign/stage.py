"""Who is enrolled for each event, and which of them to hold out."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import pandas as pd
from pyspark.sql import functions as F

from drspark.engine.tasks import to_arrow
from drspark.errors import InputError, suggestion
from drspark.lake import tables
from drspark.methods.calendar.events import Event
from drspark.methods.experiment.design import draw_controls
from drspark.stages.common.columns import check_meter_columns, cluster_of, drawn_as, stratum_label
from drspark.stages.common.context import Context


@dataclass(frozen=True)
class Draw:
    share: float  # to hold out
    is_fixed: bool  # the same meters in every event
    seed: int
    event_ids: Sequence[str]  # by default, all that have no assignment


def events_to_assign(context: Context, draw: Draw) -> list[Event]:
    if not 0 < draw.share < 1:
        raise InputError(f"--share should lie between 0 and 1, as in 0.2 for a fifth, and not be {draw.share:g}.")
    events = context.catalog.events_by_id()
    assigned = {row[0] for row in context.lake.read(tables.ASSIGNMENTS).select("event_id").distinct().collect()}
    for event_id in draw.event_ids:
        if event_id not in events:
            raise InputError(f"--event: there is no event '{event_id}'.{suggestion(event_id, events)}")
        if event_id in assigned:
            raise InputError(f"--event: '{event_id}' has an assignment already. To draw another, take its rows out.")
    wanted = set(draw.event_ids or events) - assigned
    if not wanted:
        raise InputError("Every event has an assignment already. Add the coming events to [inputs.events].")
    return [event for event in events.values() if event.event_id in wanted]


def assignments(context: Context, draw: Draw, events: Sequence[Event]) -> Iterator[pd.DataFrame]:
    """Yield each event's meters, with their `stratum` and whether each `is_control`.

    They are the event's participants, or if it lists none, everyone who is listed in any event.
    """
    lake, study = context.lake, context.study
    check_meter_columns(study, lake.column_names(tables.METERS))
    listed = lake.read(tables.PARTICIPATION).unionByName(lake.read(tables.ASSIGNMENTS).select("meter_id", "event_id"))
    labels = stratum_label(study.extra_strata).alias("stratum"), cluster_of(study.experiment.cluster_by)
    meters = lake.read(tables.METERS).join(listed, "meter_id", "left_semi").select("meter_id", *labels)
    meters = meters.select("meter_id", "stratum", drawn_as(F.lit(None).cast("string")).alias("unit"))
    enrolled = to_arrow(meters).to_pandas().sort_values("meter_id", ignore_index=True)
    if draw.is_fixed:
        enrolled["is_control"] = draw_controls(enrolled.stratum, enrolled.unit, draw.share, str(draw.seed))
    for event in events:
        called = to_arrow(listed.where(F.col("event_id") == event.event_id))["meter_id"].to_pandas()
        rows = enrolled[enrolled.meter_id.isin(called)] if len(called) else enrolled
        if not draw.is_fixed:
            seed = f"{draw.seed}:{event.event_id}"
            rows = rows.assign(is_control=draw_controls(rows.stratum, rows.unit, draw.share, seed))
        yield rows.assign(event_id=event.event_id)
