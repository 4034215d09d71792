"""Sending each bucket of meters its tiles, and committing what the tasks find."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from drspark.engine.tasks import map_batches, task_count, to_arrow, with_schema
from drspark.inputs.tally import Tally
from drspark.lake import tables
from drspark.lake.store import Lake
from drspark.methods.calendar.clock import HOUR_SECONDS
from drspark.methods.cleaning.registers import register_use
from drspark.settings.measurement import BASE_STRATA
from drspark.stages.common.columns import union
from drspark.stages.common.context import Context
from drspark.stages.common.tasks.bundles import BUNDLE, bucket_of_ids, from_bundles, to_bundles
from drspark.stages.common.tasks.outputs import Output, Outputs, TaskResults, run_on_groups, write_table
from drspark.stages.ingest import scan
from drspark.stages.ingest.readings.arrivals import recut
from drspark.stages.ingest.readings.bucket import (
    ATTRIBUTES,
    MONTH_ROWS,
    OUTPUTS,
    PUT_OFF,
    REPLACED,
    SUMMARY,
    TALLY,
    Bucket,
    UpdatePlan,
)

# A bucket is as large as the least of these allows. The first is for an input whose size is not known.
METERS_PER_BUCKET, MOST_METERS_PER_BUCKET = 3000, 20_000
INPUT_BYTES_PER_BUCKET, STORED_HOURS_PER_BUCKET = 32 << 20, 8_000_000
BUCKETS_PER_TASK = 8
# A delivery is first tried against the stored rows of the day before it, but of no more days than this.
MOST_RECENT_HOURS, HOURS_BEFORE = 10 * 24, 26
# For more meters than this, all stored tiles go to the buckets, and not just those meters' parts.
MOST_METERS_PICKED = 200_000
_TILE, _LISTED, _SUMMARIES = range(3)
_OF_TALLIES = -1  # in place of a bucket


def bucket_count(meters: int, input_bytes: int, stored_hours: int = 0) -> int:
    by_meters = meters // (MOST_METERS_PER_BUCKET if input_bytes or stored_hours else METERS_PER_BUCKET)
    return 1 + max(by_meters, input_bytes // INPUT_BYTES_PER_BUCKET, meters * stored_hours // STORED_HOURS_PER_BUCKET)


def first_plan(context: Context) -> UpdatePlan:
    """Plan an update that has nothing stored to go by."""
    study, to_use = context.study, None
    if study.inputs.readings.cumulative:
        to_use = partial(register_use, checks_kind=study.validation.checks("register_total"))
    return UpdatePlan(context.clock, to_use=to_use, min_coverage=study.eligibility.min_coverage)


@dataclass(frozen=True)
class Arrived:
    """New tiles, as rows of CUT_TILE. Until they are `kept`, they are only a plan, with their tasks' tallies."""

    tiles: DataFrame
    buckets: int

    def kept(self, lake: Lake, tally: Tally) -> "Arrived":
        """Read them now, so that they can be used more than once."""
        return replace(self, tiles=scan.split_tally(lake.checkpoint(self.tiles), tally))


@dataclass(frozen=True)
class Update:
    """What the tasks have found. No table has changed yet."""

    context: Context
    plan: UpdatePlan
    passes: list[TaskResults]

    def frame(self, output: Output) -> DataFrame:
        return union(results.frame(output) for results in self.passes)

    def discard(self) -> None:
        for results in self.passes:
            results.discard()

    def commit(self, has_changed_hours: bool) -> None:
        lake, plan = self.context.lake, self.plan
        month_rows = lake.engine.rebalanced(self.frame(MONTH_ROWS), BASE_STRATA)
        if plan.is_first:
            lake.write(tables.READINGS, month_rows)
        elif has_changed_hours:
            replaced = self.frame(REPLACED)
            if (since := replaced.agg(F.unix_seconds(F.min("since"))).collect()[0][0]) is not None:
                in_span = "old.meter_id = listed.meter_id AND old.start >= listed.since AND old.start < listed.until"
                lake.delete(tables.READINGS, replaced, f"{in_span} AND old.start >= timestamp_seconds({since})")
            lake.append(tables.READINGS, month_rows)
        if plan.withdrawn:
            origins = lake.frame(pa.table({"origin": pa.array(sorted(plan.withdrawn), tables.TEXT)}))
            lake.delete(tables.TILES, origins, "old.origin = listed.origin")
        write_table(tables.TILES, self.passes[0], append=not plan.is_first)
        write_table(tables.METER_SUMMARIES, *self.passes)
        lake.state.contents.updates = plan.number


def work_out_update(
    context: Context, plan: UpdatePlan, arrived: Arrived | None, listed: DataFrame | None, tally: Tally, stores: bool
) -> Update:
    """Find what an update changes. Without `stores`, its tasks write no file, and it cannot be committed.

    A first pass has only the latest stored tiles, which is enough where rows just go on from a meter's last hour. A
    second pass has the whole history of the other meters.
    """
    lake, meters = context.lake, context.lake.state.contents.meter_count
    outputs: list[Output | tables.Table] = list(OUTPUTS)
    if stores:
        outputs += [tables.TILES, tables.METER_SUMMARIES]

    def run(plan: UpdatePlan, buckets: int, tiles: list[DataFrame], summaries: DataFrame | None) -> TaskResults:
        parts = [rows.withColumn("part", F.lit(_TILE)).fillna({"bucket": _OF_TALLIES}) for rows in tiles]
        for part, rows, schema in ((_LISTED, listed, ATTRIBUTES), (_SUMMARIES, summaries, SUMMARY)):
            if rows is not None:  # a meter's other rows travel to the bucket of its tiles, which spares a join
                bundles = map_batches(rows.select(*schema.names), partial(_bundled, schema, buckets), BUNDLE)
                parts.append(bundles.withColumn("part", F.lit(part)))
        together = parts[0]
        for rows in parts[1:]:
            together = together.unionByName(rows, allowMissingColumns=True)
        tasks = task_count(buckets, BUCKETS_PER_TASK, lake.cores, least_per_task=1)
        results = run_on_groups(lake, together, "bucket", tasks, partial(_update_bucket, plan), outputs)
        tally.absorb(to_arrow(results.frame(TALLY))["tally"].to_pylist())
        return results

    def new_tiles(buckets: int) -> list[DataFrame]:
        if arrived is None:
            return []
        return [arrived.tiles if arrived.buckets == buckets else recut(arrived.tiles, buckets)]

    if plan.is_first:
        assert arrived
        return Update(context, plan, [run(plan, arrived.buckets, [arrived.tiles], None)])

    stored, summaries = lake.read(tables.TILES), lake.read(tables.METER_SUMMARIES)
    hours, least_buckets = context.catalog.reading_hours(), arrived.buckets if arrived else 1
    if plan.withdrawn or plan.to_use:  # any read may change what a register's others mean
        buckets = max(least_buckets, bucket_count(meters, 0, len(hours)))
        return Update(context, plan, [run(plan, buckets, [*new_tiles(buckets), recut(stored, buckets)], summaries)])

    since = _since_hour(context, arrived, hours.stop)
    buckets = max(least_buckets, bucket_count(meters, 0, hours.stop - since))
    recent = stored.where(F.col("last_stamp") >= context.clock.start_of(since))
    passes = [run(replace(plan, since_hour=since), buckets, [*new_tiles(buckets), recut(recent, buckets)], summaries)]
    put_off = passes[0].frame(PUT_OFF)
    if len(meter_ids := to_arrow(put_off.select("meter_id").limit(MOST_METERS_PICKED + 1))["meter_id"]):
        wanted = meter_ids.combine_chunks().cast(tables.TEXT) if len(meter_ids) <= MOST_METERS_PICKED else None
        buckets = max(least_buckets, bucket_count(meters if wanted is None else len(wanted), 0, len(hours)))
        tiles = [recut(rows, buckets, wanted) for rows in (stored, *new_tiles(least_buckets))]
        passes.append(run(replace(plan, is_second_pass=True), buckets, tiles, put_off))
    return Update(context, plan, passes)


def _since_hour(context: Context, arrived: Arrived | None, stop_hour: int) -> int:
    first_stamp = arrived.tiles.agg(F.min("first_stamp")).collect()[0][0] if arrived else None
    first_hour = stop_hour if first_stamp is None else first_stamp // HOUR_SECONDS
    return max(min(first_hour, stop_hour), stop_hour - MOST_RECENT_HOURS) - HOURS_BEFORE


def _bundled(schema: pa.Schema, buckets: int, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    return to_bundles((batch.cast(schema) for batch in batches), lambda rows: bucket_of_ids(rows["meter_id"], buckets))


def _update_bucket(plan: UpdatePlan, bucket: int, batches: Iterator[pa.RecordBatch], out: Outputs) -> None:
    rows = pa.Table.from_batches(batches)
    if bucket == _OF_TALLIES:
        out.rows(TALLY, with_schema(TALLY.schema, len(rows), tally=rows[scan.TALLY]))
        return

    def unbundled(part: int, schema: pa.Schema) -> pa.Table:
        bundles = rows.filter(pc.field("part") == part)
        return from_bundles(bundles["rows"] if len(bundles) else [], schema).combine_chunks()

    # Slices, since a filter would copy the tiles.
    is_tile = np.r_[False, rows["part"].to_numpy() == _TILE, False]
    stretches = np.flatnonzero(np.diff(is_tile)).reshape(-1, 2)
    tiles = pa.concat_tables([rows[:0], *(rows[first:stop] for first, stop in stretches)])
    Bucket(plan, tiles, unbundled(_LISTED, ATTRIBUTES), unbundled(_SUMMARIES, SUMMARY), out).update()
