"""Reading what has changed in a Delta table of readings from both its versions, and accounting for the difference."""

import logging
import re
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from drspark.engine.base import is_frame
from drspark.engine.tasks import map_batches, map_groups, task_count, with_schema
from drspark.errors import InputError
from drspark.inputs.columns.layout import resolve
from drspark.inputs.tally import Outcome, Tally
from drspark.inputs.verdicts import judge_registers, judge_rows
from drspark.lake import tables
from drspark.lake.delta.reader import read_delta
from drspark.methods.calendar.clock import DAY_SECONDS, HOUR_SECONDS
from drspark.settings.secrets import gist
from drspark.stages.common.context import Context
from drspark.stages.common.tasks.bundles import BUNDLE, from_bundles
from drspark.stages.ingest.buckets import ATTRIBUTES, HOURS
from drspark.stages.ingest.delta_input.patch import MIXED, UNSETTLED, PatchBucket, take_off
from drspark.stages.ingest.delta_input.position import Advance
from drspark.stages.ingest.delta_input.window import NeedsFullReadError, Window, changed_window
from drspark.stages.ingest.fragments import FRAGMENT
from drspark.stages.ingest.readings import (
    BUCKETS_PER_TASK,
    METERS_PER_BUCKET,
    STORED_HOURS_PER_BUCKET,
    bundled,
    meeting,
    scanned_bundles,
)
from drspark.stages.ingest.scan import ARRIVAL, split_tally
from drspark.stages.ingest.sources import Source, quoted

# Beyond this many meters whose whole history is needed, the whole table is read.
MOST_WHOLE_METERS = 2000
_OF_METERS, _OF_STORED, _OLD, _NEW = range(4)
_PART = "part"
# A stamp on any clock, or a row that holds a day, lies this near its readings.
_REACH_SECONDS = 2 * DAY_SECONDS
_UNPLACED = ("unsupported_interval", "incomplete_hour", "off_interval_grid", "conflicting_duplicate")
# However a table spells an id, it is the same without these.
_SPELLING = r"\.0|[^0-9A-Za-z]"


def changed_rows(
    context: Context, source: Source, advance: Advance, meters: DataFrame, meter_count: int, tally: Tally
) -> DataFrame | None:
    """Rows of HOURS that bring the lake to the table's version, or None if all of it must be read. Writes no table."""
    if context.study.inputs.readings.cumulative:  # any read may change what a register's others mean
        return None
    try:
        update = _Update(context, source, advance, meters, meter_count)
        rows, found = update.attempt(())
        if whole := _unsettled(rows):
            rows, found = update.attempt(whole)
            if _unsettled(rows):
                return None
    except NeedsFullReadError:
        return None
    except (InputError, MemoryError):
        raise
    except Exception as error:
        # Engines have no one error for a version that has been vacuumed. Any other fault meets the full read too.
        logging.getLogger(__name__).warning(
            "The readings' changes since version %d of their table cannot be read, so all of it is read. The cause: %s",
            advance.start.version,
            gist(error),
        )
        return None
    total = update.counts
    total.absorb([found.to_json()])
    if any(count < 0 for count, _ in total.counts.values()):  # the earlier rows were judged otherwise at the time
        return None
    _judge(context, source.label, total, meter_count)
    tally.absorb([found.to_json()])
    return rows


def _unsettled(rows: DataFrame) -> tuple[str, ...]:
    found = rows.where(F.col("change") == UNSETTLED).select("meter_id").take(MOST_WHOLE_METERS + 1)
    if len(found) > MOST_WHOLE_METERS:
        raise NeedsFullReadError
    return tuple(row[0] for row in found)


class _Update:
    def __init__(self, context: Context, source: Source, advance: Advance, meters: DataFrame, meter_count: int) -> None:
        assert source.table and is_frame(source.frame)
        self.context, self.lake, self.source, self.meter_count = context, context.lake, source, meter_count
        self.new = source.frame
        earlier = read_delta(self.lake.engine, source.table.location, advance.start.version)
        self.old = earlier.select(*map(quoted, self.new.columns))
        self.window: Window = changed_window(context, source, self.old, advance)
        self.counts = Tally()
        for row in self.lake.collect(tables.INGEST_COUNTS).to_pylist():
            self.counts.add(row["input"], row["outcome"], row["rows"], row["reason"], row["example"], row["file"])
        steps = F.coalesce("steps_per_hour", F.lit(1))
        usual = F.when(F.min(steps) == F.max(steps), F.max(steps)).otherwise(MIXED).alias("_steps")
        known = self.lake.read(tables.READINGS).groupBy("meter_id").agg(usual)
        self.meters = meters.join(known, "meter_id", "left").withColumn("steps", F.col("_steps"))

    def attempt(self, whole: tuple[str, ...]) -> tuple[DataFrame, Tally]:
        """From the window, and from all the rows of the `whole` meters."""
        context, lake, found, undone = self.context, self.lake, Tally(), Tally()
        spans = [(start - _REACH_SECONDS, end + _REACH_SECONDS) for start, end in self.window.spans]
        wanted, stored = self.window.rows, meeting(spans) if spans else F.lit(False)
        if whole:
            wanted, stored = wanted | self._may_be_of(whole), stored | F.col("meter_id").isin(*whole)
        hours = self.meter_count * sum(end - start for start, end in spans) // HOUR_SECONDS
        hours += len(whole) * len(context.catalog.reading_hours())
        buckets = max(self.meter_count // METERS_PER_BUCKET, hours // STORED_HOURS_PER_BUCKET) + 1

        def of_lake(rows: DataFrame, schema: pa.Schema, part: int) -> DataFrame:
            packed = map_batches(rows.select(*schema.names), partial(bundled, schema=schema, buckets=buckets), BUNDLE)
            return packed.withColumns({ARRIVAL: F.lit(0).cast("long"), _PART: F.lit(part)})

        def of_table(rows: DataFrame, tally: Tally, part: int) -> DataFrame:
            bundles = scanned_bundles(context, replace(self.source, frame=rows.where(wanted)), buckets)
            return split_tally(lake.checkpoint(bundles), tally).withColumn(_PART, F.lit(part))

        bundles = (
            of_table(self.new, found, _NEW)
            .unionByName(of_table(self.old, undone, _OLD))
            .unionByName(of_lake(lake.read(tables.READINGS).where(stored), tables.READINGS.schema, _OF_STORED))
            .unionByName(of_lake(self.meters, ATTRIBUTES, _OF_METERS))
        )
        for each in (found, undone):
            each.resolve_doubts("readings")
            if each.has_faults("readings"):  # the full read names it, unless other rows settle it
                raise NeedsFullReadError
        take_off(found, undone)
        has_unplaced = any(self.counts.found("readings", Outcome.REJECTED, each)[0] for each in _UNPLACED)
        patch = PatchBucket(context.clock, True, [], 0, whole=whole, has_unplaced_rows=has_unplaced)
        tasks = task_count(buckets, BUCKETS_PER_TASK, lake.cores, least_per_task=1)
        rows = map_groups(bundles, "bucket", tasks, partial(_patch_bucket, patch=patch), HOURS, [ARRIVAL])
        return split_tally(lake.checkpoint(rows), found), found

    def _may_be_of(self, meter_ids: tuple[str, ...]) -> Column:
        found = resolve(self.source.layout, self.new.columns, self.source.label)
        name, kind = self.new.dtypes[found["meter_id" if "meter_id" in found else "said"]]
        if kind not in ("string", "int", "bigint"):  # the engine may spell it otherwise
            raise NeedsFullReadError
        plain = F.regexp_replace(F.col(quoted(name)).cast("string"), _SPELLING, "")
        return plain.isin(*{re.sub(_SPELLING, "", each) for each in meter_ids})


def _judge(context: Context, label: str, total: Tally, meter_count: int) -> None:
    """The table as a whole, as a full read would."""
    study = context.study
    if study.validation.checks("register_total"):
        judge_registers(label, total, study.inputs.readings, meter_count)
    judge_rows("readings", label, total, study.quality.max_rejected_share)
    total.raise_faults()


def _patch_bucket(_: int, batches: Iterator[pa.RecordBatch], patch: PatchBucket) -> Iterator[pa.RecordBatch]:
    bundles, tally = pa.Table.from_batches(batches), Tally()

    def part(number: int, schema: pa.Schema) -> pa.Table:
        return from_bundles(bundles["rows"].filter(bundles[_PART].to_numpy() == number), schema)

    stored, meters = part(_OF_STORED, tables.READINGS.schema), part(_OF_METERS, ATTRIBUTES).combine_chunks()
    yield from patch.patched(part(_OLD, FRAGMENT), part(_NEW, FRAGMENT), stored, meters, tally)
    yield with_schema(HOURS, 1, tally=tally.to_json())
