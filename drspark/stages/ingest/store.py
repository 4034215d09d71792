"""Changing the readings table: adding a delivery, and bringing it in line with the meters."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.sql import DataFrame, Window
from pyspark.sql import functions as F

from drspark.engine.tasks import map_groups, task_count, to_arrow, with_schema
from drspark.errors import InputError
from drspark.inputs.tally import Tally
from drspark.lake import tables, upkeep
from drspark.lake.readings.month_rows import whole_hours
from drspark.methods.calendar.clock import DAY_SECONDS, Clock
from drspark.methods.cleaning.suspicions import MeterSigns, meter_signs
from drspark.settings.measurement import BASE_STRATA
from drspark.stages.common.context import Context
from drspark.stages.common.fingerprints import digest
from drspark.stages.ingest.buckets import HOURS, READS, REPLACED, UNKNOWN, repacked, shown_by, take_day_counts
from drspark.stages.ingest.scan import split_tally
from drspark.stages.ingest.stored_days.span import note_day_counts, whole_span

HOURS_PER_BUCKET = 3_000_000
Spans = list[tuple[int, int]]  # in Unix seconds


def store_delivery(
    context: Context, rows: DataFrame, number: int, fingerprint: str, touched: Spans | None, tally: Tally
) -> None:
    """`rows` are of HOURS. The first delivery replaces all, and for a later one `touched` says what it may change.

    Use is worked out from all of a register's reads each time, so with those, `rows` always replace all.
    """
    lake, change, is_cumulative = context.lake, F.col("change"), context.study.inputs.readings.cumulative
    are_all = touched is None or is_cumulative
    days = [(F.unix_seconds(name) / DAY_SECONDS).cast("long").alias(f"{name}_day") for name in ("start", "end")]
    spans = rows.groupBy(change, *days).agg(
        F.min("start").alias("start"), F.max("end").alias("end"), F.count("steps_per_hour").alias("finer")
    )
    found = to_arrow(spans).to_pandas()
    new, unknown = lake.engine.rebalanced(rows.where(change.isNull()), BASE_STRATA), rows.where(change == UNKNOWN)
    has_unknown, added = (found.change == UNKNOWN).any(), found[found.change.isna()]
    if are_all:
        lake.write(tables.READINGS, new)
        lake.write(tables.REGISTER_READS, rows.where(change == READS) if is_cumulative else pd.DataFrame())
        lake.write(tables.UNKNOWN_METERS, unknown if has_unknown else pd.DataFrame())
    else:
        if len(replaced := found[found.change == REPLACED]):
            recent = f"old.start >= timestamp_seconds({int(replaced.start.min().timestamp())})"
            lake.delete(tables.READINGS, rows.where(change == REPLACED).select("meter_id", "start"), recent)
        if len(added):
            lake.append(tables.READINGS, new)
        if has_unknown:
            lake.append(tables.UNKNOWN_METERS, unknown.join(lake.read(tables.UNKNOWN_METERS), "meter_id", "left_anti"))
    _note(context, found, number, fingerprint, touched)
    _note_ends(context, found, are_all)
    note_day_counts(context, take_day_counts(tally), are_all)


def _note(context: Context, found: pd.DataFrame, number: int, fingerprint: str, touched: Spans | None) -> None:
    """`found` has the spans of the rows of each change, and how many are `finer` than hourly."""
    lake, added = context.lake, found[found.change.isna()]
    deliveries = [] if touched is None else [lake.collect(tables.DELIVERIES).to_pandas()]
    bounds = added[["start", "end"]] if touched is None else as_instants(touched)
    delivered = bounds.assign(delivery=number, fingerprint=fingerprint, is_sub_hourly=added.finer.any())
    if len(delivered):
        deliveries.append(_joined_up(delivered))
    lake.write(tables.DELIVERIES, pd.concat(deliveries, ignore_index=True))


def as_instants(spans: Spans) -> pd.DataFrame:
    seconds = pd.DataFrame(spans, columns=["start", "end"], dtype="int64")
    return pd.DataFrame({name: pd.to_datetime(seconds[name], unit="s", utc=True) for name in seconds.columns})


def _note_ends(context: Context, found: pd.DataFrame, are_all: bool) -> None:
    """Rejected rows widen a file's extent, so the span of what is kept is noted apart."""
    lake, added = context.lake, found[found.change.isna()]
    if (found.change == REPLACED).any():
        span = _stored_span(context)
    else:
        span = [int(each.timestamp()) for each in (*added.start, *added.end)]
        span += [] if are_all else whole_span(context)
    if None in span or not span:
        raise InputError(f"{context.study.inputs.readings.label}: no reading is left.")
    lake.state.contents.whole_span = [min(span), max(span)]
    if not lake.state.contents.span:
        lake.state.contents.span = whole_span(context)


def _stored_span(context: Context) -> list[int]:
    ends = F.unix_seconds(F.min("start")), F.unix_seconds(F.max("end"))
    return list(context.lake.read(tables.READINGS).agg(*ends).collect()[0])


def _joined_up(spans: pd.DataFrame) -> pd.DataFrame:
    spans = spans.sort_values("start")
    stretch = (spans.start > spans.end.cummax().shift()).cumsum()
    return spans.groupby(stretch).agg(dict.fromkeys(spans.columns, "first") | {"end": "max"})


def by_meter(
    context: Context, rows: DataFrame, work: Callable[[pa.Table], Iterator[pa.RecordBatch]], schema: pa.Schema = HOURS
) -> DataFrame:
    """Rows from `work`, which gets all the rows of some meters at a time."""
    buckets = context.lake.state.contents.meter_count * len(context.catalog.reading_hours()) // HOURS_PER_BUCKET + 1
    keyed = rows.withColumn("bucket", F.pmod(context.lake.engine.hashed("meter_id"), F.lit(buckets)))
    tasks = task_count(buckets, 8, context.lake.cores, least_per_task=1)
    return map_groups(keyed, "bucket", tasks, lambda _, batches: work(pa.Table.from_batches(batches)), schema)


def signs_of_meters(context: Context, listed: DataFrame, tally: Tally) -> DataFrame:
    """What each meter's stored readings show, as the first delivery's rows of HOURS have it."""
    tally.sums.clear()  # the sizes in the latest delivery alone
    readings = context.lake.read(tables.READINGS).select("meter_id", "start", "encoding", "packed")
    rows = readings.join(listed.select("meter_id", "sector", "solar"), "meter_id")
    return split_tally(context.lake.checkpoint(by_meter(context, rows, partial(_signs, clock=context.clock))), tally)


def _signs(rows: pa.Table, clock: Clock) -> Iterator[pa.RecordBatch]:
    meters, tally = rows.group_by(["meter_id", "sector", "solar"], use_threads=False).aggregate([]), Tally()
    found = [meter_signs(hours.meter, hours.kwh) for hours in whole_hours(rows, meters["meter_id"], clock)]
    signs = MeterSigns(*map(np.concatenate, zip(*(vars(each).values() for each in found), strict=True)))
    meters = meters.take(signs.meter)
    yield with_schema(
        HOURS, len(meters), meter_id=meters["meter_id"], sector=meters["sector"], **shown_by(signs, meters, tally)
    )
    yield with_schema(HOURS, 1, tally=tally.to_json())


def relabel(context: Context) -> None:
    """Each row carries its meter's stratum and station, which may have changed. An unlisted meter's rows stay."""
    lake, labels = context.lake, tables.METER_COLUMNS[1:]
    meters = lake.read(tables.METERS).select("meter_id", F.struct(*labels).alias("now"))
    rows = lake.read(tables.READINGS).join(meters, "meter_id", "left")
    if not rows.where(F.col("now") != F.struct(*labels)).isEmpty():
        relabelled = rows.withColumns({name: F.coalesce(f"now.{name}", name) for name in labels})
        lake.write(tables.READINGS, lake.engine.rebalanced(relabelled, BASE_STRATA))


def repack(context: Context) -> None:
    """Gives each meter one row a month, where deliveries have left it several."""
    lake = context.lake
    readings = lake.read(tables.READINGS)
    month = F.trunc(F.date_from_unix_date(F.floor(F.unix_seconds("start") / DAY_SECONDS).cast("int")), "month")
    split = (
        readings.groupBy("meter_id", month)
        .agg(F.count("*").alias("rows"), F.min("start").alias("start"))
        .where("rows > 1")
    )
    if (since := split.agg(F.unix_seconds(F.min("start"))).collect()[0][0]) is not None:
        rows = readings.where(F.col("start") >= F.timestamp_seconds(F.lit(since)))
        merged = lake.engine.rebalanced(by_meter(context, rows, partial(repacked, clock=context.clock)), BASE_STRATA)
        lake.replace(tables.READINGS, merged, f"start >= timestamp_seconds({since})")


def upgrade_readings(context: Context) -> None:
    """Bring the readings table of an earlier release up to this one. It happens once for each lake."""
    lake = context.lake
    if not lake.has(tables.READINGS) or not upkeep.partition_by_codes(lake, tables.READINGS):
        return
    # Those releases could store a row in a gap of another, and a stage then sometimes missed its readings.
    earlier_rows = Window.partitionBy("meter_id").orderBy("start").rowsBetween(Window.unboundedPreceding, -1)
    rows = lake.read(tables.READINGS).select("start", "end", F.max("end").over(earlier_rows).alias("reached"))
    hidden = rows.where(F.col("start") < F.col("reached"))
    span = hidden.agg(F.unix_seconds(F.min("start")), F.unix_seconds(F.max("end"))).collect()[0]
    if span[0] is None or not lake.has(tables.DELIVERIES):  # without them, all readings are read again
        return
    repack(context)
    _note_change(context, [(span[0], span[1])], digest("repacked", list(span)))


def note_lost_readings(context: Context, spans: Spans) -> None:
    """Bring what is known of the readings in line, after some within those spans have been given up."""
    _note_change(context, spans, digest("lost", context.lake.state.versions[tables.DELIVERIES.name]))
    if None not in (span := _stored_span(context)):
        context.lake.state.contents.whole_span = span


def _note_change(context: Context, spans: Spans, fingerprint: str) -> None:
    """List those hours as delivered again, so that the results that rest on them are worked out again."""
    deliveries = context.lake.collect(tables.DELIVERIES).to_pandas()
    changed = as_instants(spans).assign(
        delivery=deliveries.delivery.max(), fingerprint=fingerprint, is_sub_hourly=False
    )
    context.lake.write(tables.DELIVERIES, pd.concat([deliveries, changed], ignore_index=True))
