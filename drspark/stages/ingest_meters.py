"""Meters and participation: read in tasks, since they are as long as the state, and checked against each other."""

from collections.abc import Collection

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from drspark.inputs import meters as meters_input
from drspark.inputs import participation as participation_input
from drspark.inputs.tally import Outcome, Tally
from drspark.lake import tables
from drspark.stages.context import Context
from drspark.stages.scan import Source, cleaning, scan, split_tally


def distinct_meters(context: Context, source: Source, stations: Collection[str], tally: Tally) -> DataFrame:
    """A row for each meter, with its extra columns."""
    scanned = scan(context, source, cleaning(meters_input.clean_meters), meters_input.SCHEMA)
    rows = split_tally(context.lake.checkpoint(scanned), tally)
    extras = [F.try_element_at("extras", F.lit(name)).alias(name) for name in sorted(tally.extra_columns)]
    meters = rows.select(*tables.METERS.schema.names, *extras)

    attributes = F.xxhash64(*(F.coalesce(F.col(name).cast("string"), F.lit("")) for name in meters.columns))
    by_id = meters.groupBy("meter_id").agg(
        F.count("*").alias("copies"),
        (F.min(attributes) != F.max(attributes)).alias("conflicting"),
        F.max(~F.col("station_id").isin(*stations)).alias("no_weather"),
    )
    conflicting, copies = F.col("conflicting"), F.col("copies")
    found = _findings(
        by_id,
        F.col("meter_id"),
        used=F.when(~conflicting, 1),
        merged=F.when(~conflicting & (copies > 1), copies - 1),
        conflicting=F.when(conflicting, copies),
        no_weather=F.when(F.col("no_weather"), 1),
    )
    tally.add("meters", Outcome.USED, found["used"][0])
    for key, outcome, reason in (
        ("merged", Outcome.MERGED, "identical_duplicate"),
        ("conflicting", Outcome.REJECTED, "conflicting_duplicate"),
        ("no_weather", Outcome.NOTED, "station_has_no_weather"),
    ):
        tally.add("meters", outcome, found[key][0], reason, f"meter_id={found[key][1]!r}")
    count, example = found["conflicting"]
    message = f"{source.label}: column 'meter_id' lists a meter twice, with different values. For example: {example!r}."
    tally.fault("meters", "conflicting_duplicate", message, count)
    if stations and found["no_weather"][0] >= found["used"][0] > 0:
        message = (
            f"{source.label}: column 'station_id' names no station that the weather has. For example, meter "
            f"{found['no_weather'][1]!r}; the weather has {min(stations)!r}."
        )
        tally.fault("meters", "no_station_has_weather", message)
    return meters.distinct() if found["merged"][0] else meters


def distinct_participation(
    context: Context, source: Source, meters: DataFrame, event_ids: Collection[str], tally: Tally
) -> DataFrame:
    scanned = scan(context, source, cleaning(participation_input.clean_participation), participation_input.SCHEMA)
    rows = split_tally(context.lake.checkpoint(scanned), tally)
    pairs = rows.groupBy("meter_id", "event_id").agg(F.count("*").alias("copies"), F.min("file").alias("file"))
    listed = meters.select("meter_id").distinct().withColumn("listed", F.lit(True))
    unknown_meter, copies = F.col("listed").isNull(), F.col("copies")
    unknown_event = ~unknown_meter & ~F.col("event_id").isin(*event_ids)
    known = ~unknown_meter & ~unknown_event
    found = _findings(
        pairs.join(listed, "meter_id", "left"),
        F.struct("meter_id", "event_id", "file"),
        used=F.when(known, 1),
        merged=F.when(known & (copies > 1), copies - 1),
        meter_id=F.when(unknown_meter, copies),
        event_id=F.when(unknown_event, copies),
    )
    tally.add("participation", Outcome.USED, found["used"][0])
    if count := found["merged"][0]:
        tally.add("participation", Outcome.MERGED, count, "identical_duplicate", _pair(found["merged"][1]))
    for column, reason, other in (("meter_id", "unknown_meter", "meters"), ("event_id", "unknown_event", "events")):
        count, row = found[column]
        if count:
            message = f"{row.file}: column '{column}' has an id that is absent from {other}. For example: {_pair(row)}."
            tally.fault("participation", reason, message, count)
            tally.add("participation", Outcome.REJECTED, count, reason, _pair(row))
    return pairs.select("meter_id", "event_id")


def _pair(row: dict[str, str]) -> str:
    return f"meter_id={row['meter_id']!r}, event_id={row['event_id']!r}"


def _findings(frame: DataFrame, example: Column, **weights: Column) -> dict[str, tuple]:
    """In one pass, the sum of each weight and the least example among the rows that have it."""
    totals = [F.struct(F.sum(weight), F.min(F.when(weight.isNotNull(), example))) for weight in weights.values()]
    row = frame.agg(*totals).collect()[0]
    return {name: (found[0] or 0, found[1]) for name, found in zip(weights, row, strict=True)}
