"""The groups that participants are summed under, and how many different meters each has."""

import pandas as pd
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from drspark.engine.tasks import to_arrow
from drspark.inputs.columns.layout import plain_name
from drspark.lake import tables
from drspark.methods.calendar.events import DOWN
from drspark.settings.measurement import BASE_STRATA
from drspark.stages.common.columns import BLANK, meter_value
from drspark.stages.common.stage_data import StageData
from drspark.stages.impacts import ImpactsInputs


def meter_groups(inputs: ImpactsInputs, data: StageData) -> Column:
    """Make the (group_by, group) pairs that a participant is summed under."""
    named = dict.fromkeys(map(plain_name, [*data.extra_strata, *inputs.impacts.summarize_by]))
    return _pairs(*(_pair(name, meter_value(name)) for name in named if name not in BASE_STRATA)).alias("groups")


def _with_groups(inputs: ImpactsInputs, data: StageData, participants: DataFrame) -> DataFrame:
    meters = data.meters(meter_groups(inputs, data)).drop("stratum", "solar")  # those of its event may be earlier ones
    names = data.lake.frame(data.lake.collect(tables.EVENTS).select(["event_id", "name", "direction"]))
    return participants.join(meters, "meter_id").join(F.broadcast(names), "event_id")


def _pairs(*pairs: Column) -> Column:
    return F.array(*pairs).cast("array<struct<group_by: string, group: string>>")


def _pair(group_by: str, group: Column) -> Column:
    return F.struct(F.lit(group_by).alias("group_by"), group.cast("string").alias("group"))


def reach_of_groups(inputs: ImpactsInputs, data: StageData) -> pd.DataFrame:
    """For each group, how many different meters were measured in some event."""
    treated = _with_groups(inputs, data, data.lake.read(tables.MEASURED_METERS))
    built_in = [
        _pair("all", F.lit("all")),
        _pair("event_name", F.coalesce("name", F.lit(BLANK))),
        *(_pair(name, F.col(name)) for name in ("stratum", *BASE_STRATA)),
    ]
    groups = treated.where(F.col("measured_event_hours") > 0).select(
        "method",
        "meter_id",
        F.coalesce("direction", F.lit(DOWN)).alias("direction"),
        F.inline(F.concat(_pairs(*built_in), "groups")),
    )
    return to_arrow(
        groups.groupBy("method", "direction", "group_by", "group").agg(
            F.count_distinct("meter_id").alias("unique_participants")
        )
    ).to_pandas()
