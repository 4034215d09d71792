"""Savings: meters' results summed by hour in Spark, then adjusted and summarised on the driver."""

from collections import defaultdict

import pandas as pd
import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from drspark.inputs.columns import plain_name
from drspark.lake import tables
from drspark.methods import group_impacts, summaries
from drspark.stages.baseline_periods import Periods
from drspark.stages.context import BLANK, Context, meter_value
from drspark.stages.impact_errors import as_errors, find_errors
from drspark.stages.meter_impacts import FLEXMETER, meter_results
from drspark.study import BASE_STRATA


def impacts(context: Context) -> None:
    lake, events, periods = context.lake, context.events(), Periods.around(context)
    with lake.scratch():
        results = lake.checkpoint(meter_results(context, periods, _groups(context)))
        is_flexmeter = F.col("method") == FLEXMETER
        participants, compared = results.where("treated"), results.where(~F.col("treated"))
        treated = lake.checkpoint(
            _with_groups(context, participants.select("method", "event_id", "meter_id", "measured_event_hours"))
        )
        strata = treated.select("stratum", *BASE_STRATA).distinct().toArrow().to_pandas().sort_values("stratum")
        cells = _treatment_cells(participants, treated)
        comparison = _hour_sums(_by_hour(compared), ["event_id", "stratum", "position"])
        reach = _reach(treated)
        found = find_errors(context, results.where(F.col("layout").isNotNull()), periods, strata)
        lake.write(tables.METER_IMPACTS, participants.where(is_flexmeter))
        lake.write(tables.COMPARISON_METERS, compared)

    provisional = {event.event_id: periods.fitted(event).provisional for event in events}
    written = defaultdict(list)
    for method in dict.fromkeys(context.study.impacts.methods):
        errors, own_cells = as_errors(found[found.method == method], events, periods), cells[cells.method == method]
        hourly = group_impacts.hourly_sums(own_cells, strata, events, context.clock)
        if method == FLEXMETER:
            hourly = group_impacts.by_flexmeter(hourly, comparison, context.study.impacts.solar_guard)
        else:
            hourly = group_impacts.by_calibration(hourly, errors.cells)
        hourly = group_impacts.with_intervals(hourly.assign(provisional=hourly.event_id.map(provisional)), errors)
        shares = summaries.group_shares(own_cells, hourly, events, BLANK, errors)
        for table, rows in (
            (tables.HOURLY_IMPACTS, hourly),
            (tables.EVENT_IMPACTS, group_impacts.event_impacts(hourly, errors)),
            (tables.EVENT_SUMMARIES, summaries.by_event(shares, errors)),
            (tables.HOUR_TYPE_SUMMARIES, summaries.by_hour_type(shares, errors)),
            (tables.PROGRAM_SUMMARIES, summaries.by_program(shares, reach[reach.method == method], errors)),
        ):
            written[table.name].append(
                pa.Table.from_pandas(rows.assign(method=method), table.schema, preserve_index=False)
            )
    for name, parts in written.items():
        lake.write(tables.TABLES[name], pa.concat_tables(parts))


def _extra_columns(context: Context) -> list[str]:
    named = map(plain_name, [*context.study.extra_strata, *context.study.impacts.summarize_by])
    return [column for column in dict.fromkeys(named) if column not in BASE_STRATA]


def _groups(context: Context) -> Column:
    """The (group_by, group) pairs that a participant is summed under."""
    pairs = [_pair(name, meter_value(name)) for name in _extra_columns(context)]
    return F.array(*pairs).cast("array<struct<group_by: string, group: string>>").alias("groups")


def _with_groups(context: Context, participants: DataFrame) -> DataFrame:
    meters = context.meters(_groups(context))
    names = context.lake.frame(context.lake.collect(tables.EVENTS).select(["event_id", "name"]))
    return participants.join(meters, "meter_id").join(F.broadcast(names), "event_id")


def _pair(group_by: str, group: Column) -> Column:
    return F.struct(F.lit(group_by).alias("group_by"), group.cast("string").alias("group"))


def _by_hour(results: DataFrame) -> DataFrame:
    hours = results.select("*", F.posexplode("hourly_observed_kwh").alias("position", "observed"))
    return hours.withColumn("counterfactual", F.get("hourly_counterfactual_kwh", "position"))


def _hour_sums(hours: DataFrame, keys: list[str], *others: Column) -> pd.DataFrame:
    sums = hours.groupBy(*keys).agg(
        F.count_if(_measured()).alias("meters"),
        F.sum(F.when(_measured(), F.col("observed"))).alias("observed_kwh"),
        F.sum(F.when(_measured(), F.col("counterfactual"))).alias("counterfactual_kwh"),
        *others,
    )
    return sums.toArrow().to_pandas().sort_values(keys, ignore_index=True)


def _measured() -> Column:
    return F.col("observed").isNotNull() & F.col("counterfactual").isNotNull()


def _treatment_cells(results: DataFrame, treated: DataFrame) -> pd.DataFrame:
    """Sums for each stratum as a whole (group_by `all`) and for each of its groups."""
    everyone = F.array(_pair("all", F.lit("all")))
    groups = treated.select("method", "event_id", "meter_id", F.inline(F.concat(everyone, "groups")))
    hours = _by_hour(results.join(groups, ["method", "event_id", "meter_id"]))
    hours = hours.withColumns({name: F.get(name, "position") for name in ("in_other_event", "counted", "temp_f")})
    return _hour_sums(
        hours,
        ["method", "event_id", "stratum", "position", "group_by", "group", "in_other_event", "counted"],
        F.count("*").alias("participants"),
        F.sum(F.when(_measured(), F.col("temp_f"))).alias("temp_f_total"),
        F.sum(F.when(~_measured(), F.col("usual_kwh"))).alias("left_out_usual_kwh"),
    )


def _reach(treated: DataFrame) -> pd.DataFrame:
    """For each group, how many different meters were measured in some event."""
    built_in = [
        _pair("all", F.lit("all")),
        _pair("event_name", F.coalesce("name", F.lit(BLANK))),
        *(_pair(name, F.col(name)) for name in ("stratum", *BASE_STRATA)),
    ]
    groups = treated.where(F.col("measured_event_hours") > 0).select(
        "method", "meter_id", F.inline(F.concat(F.array(*built_in), "groups"))
    )
    return (
        groups.groupBy("method", "group_by", "group")
        .agg(F.count_distinct("meter_id").alias("unique_participants"))
        .toArrow()
        .to_pandas()
    )
