"""Keeping the readings table in order, and noting which of its hours have changed."""

from collections.abc import Callable, Iterator
from functools import partial

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import DataFrame, Window
from pyspark.sql import functions as F

from drspark.engine.tasks import map_groups, task_count, with_schema
from drspark.lake import tables, upkeep
from drspark.lake.readings.month_rows import month_columns, stored_hours
from drspark.lake.store import typed
from drspark.methods.calendar.clock import DAY_SECONDS, Clock
from drspark.settings.measurement import BASE_STRATA
from drspark.stages.common.context import Context
from drspark.stages.common.fingerprints import digest

HOURS_PER_BUCKET = 3_000_000
Spans = list[tuple[int, int]]  # in Unix seconds


def note_delivery(
    context: Context, spans: Spans, number: int, fingerprint: str, is_sub_hourly: bool, are_all: bool = False
) -> None:
    """List those hours as delivered, so that the results that rest on them are worked out again."""
    lake = context.lake
    seconds = pd.DataFrame(spans, columns=["start", "end"], dtype="int64")
    delivered = pd.DataFrame({name: pd.to_datetime(seconds[name], unit="s", utc=True) for name in seconds.columns})
    delivered = typed(
        tables.DELIVERIES, delivered.assign(delivery=number, fingerprint=fingerprint, is_sub_hourly=is_sub_hourly)
    )
    earlier = [] if are_all else [lake.collect(tables.DELIVERIES)]
    lake.write(tables.DELIVERIES, pa.concat_tables([*earlier, delivered]))


def by_meter(
    context: Context, rows: DataFrame, work: Callable[[pa.Table], Iterator[pa.RecordBatch]], schema: pa.Schema
) -> DataFrame:
    """Run `work` on all the rows of some meters at a time."""
    buckets = context.lake.state.contents.meter_count * len(context.catalog.reading_hours()) // HOURS_PER_BUCKET + 1
    keyed = rows.withColumn("bucket", F.pmod(context.lake.engine.hashed("meter_id"), F.lit(buckets)))
    tasks = task_count(buckets, 8, context.lake.cores, least_per_task=1)
    return map_groups(keyed, "bucket", tasks, lambda _, batches: work(pa.Table.from_batches(batches)), schema)


def relabel(context: Context) -> None:
    """Give each row its meter's stratum and station, if those have changed."""
    lake, labels = context.lake, tables.METER_COLUMNS[1:]
    meters = lake.read(tables.METERS).select("meter_id", F.struct(*labels).alias("now"))
    rows = lake.read(tables.READINGS).join(meters, "meter_id", "left")
    if not rows.where(F.col("now") != F.struct(*labels)).isEmpty():
        relabelled = rows.withColumns({name: F.coalesce(f"now.{name}", name) for name in labels})
        lake.write(tables.READINGS, lake.engine.rebalanced(relabelled, BASE_STRATA))


def repack(context: Context) -> None:
    """Give each meter one row a month, where deliveries have left it several."""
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
        merged = by_meter(context, rows, partial(_repacked, clock=context.clock), tables.READINGS.schema)
        lake.replace(
            tables.READINGS, lake.engine.rebalanced(merged, BASE_STRATA), f"start >= timestamp_seconds({since})"
        )


def _repacked(stored: pa.Table, clock: Clock) -> Iterator[pa.RecordBatch]:
    meter_ids = stored["meter_id"].unique()
    meter, packed = month_columns(stored_hours(stored, meter_ids, clock), clock)
    first_row = pc.index_in(meter_ids, stored["meter_id"].combine_chunks()).take(meter)
    labels = {name: stored[name].take(first_row) for name in tables.METER_COLUMNS}
    yield with_schema(tables.READINGS.schema, len(meter), **labels, **packed)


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
    number = max(lake.collect(tables.DELIVERIES)["delivery"].to_pylist())
    note_delivery(context, [(span[0], span[1])], number, digest("repacked", list(span)), is_sub_hourly=False)
