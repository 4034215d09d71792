"""Readings files to packed hours: pack where the files are read, shuffle the packs by meter, then clean."""

import json
from collections.abc import Iterable, Iterator
from dataclasses import astuple, replace
from functools import partial, reduce
from operator import or_

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from drspark.engine.tasks import map_batches, map_groups, task_count, with_schema
from drspark.inputs.columns.raw_rows import RawRows
from drspark.inputs.layouts.readings import NamedReadings, clean_readings
from drspark.inputs.tally import Tally
from drspark.lake import tables
from drspark.lake.readings.month_rows import Extent
from drspark.lake.readings.packing import seconds_of
from drspark.methods.calendar.clock import DAY_SECONDS, HOUR_SECONDS, Clock
from drspark.methods.cleaning.hourly_readings import Trait
from drspark.methods.cleaning.registers import register_use
from drspark.methods.damage.span import spans_of
from drspark.methods.segments import counts_in_bins
from drspark.stages.common.context import Context
from drspark.stages.common.tasks.bundles import BUNDLE, from_bundles, hash_of_id, to_bundles
from drspark.stages.ingest.buckets import ATTRIBUTES, HOURS, CleanBucket
from drspark.stages.ingest.fragments import FRAGMENT, pack_fragments
from drspark.stages.ingest.scan import ARRIVAL, TALLY, each_cleaned, scan, split_tally
from drspark.stages.ingest.sources import Source

METERS_PER_BUCKET = 3000
INPUT_BYTES_PER_BUCKET = 32 << 20
STORED_HOURS_PER_BUCKET = 3_000_000
BUCKETS_PER_TASK = 8
TALLY_BUCKET = -1
_NUMBERED_BUNDLE = BUNDLE.append(pa.field(ARRIVAL, tables.COUNT))
# In place of a bundle's place in the files.
_OF_METERS, _OF_STORED = -2, -1
# How far back a meter's interval is looked for.
INTERVAL_DAYS = 45
# A later delivery leaves alone what the lake has in a gap of its own that is longer than any stored row.
LONGEST_GAP_HOURS = 32 * 24
MOST_SPANS = 20  # in one filter


def hourly_readings(
    context: Context,
    source: Source,
    meters: DataFrame | None,
    meter_count: int,
    tally: Tally,
    *,
    windows: list[range] | None = None,
    withdrawn: list[Extent] | None = None,
) -> DataFrame:
    """Rows of HOURS. Without `meters`, every meter counts as known.

    With `withdrawn`, even an empty list, this is a later delivery, and is laid over the lake's readings.
    """
    lake, clock = context.lake, context.clock
    buckets = max(meter_count // METERS_PER_BUCKET, source.size_bytes // INPUT_BYTES_PER_BUCKET) + 1
    to_use = None
    if context.study.inputs.readings.cumulative:
        to_use = partial(register_use, checks_kind=context.study.validation.checks("register_total"))
        buckets += (
            0 if withdrawn is None else meter_count * len(context.catalog.reading_hours()) // STORED_HOURS_PER_BUCKET
        )
    bundles = scanned_bundles(context, source, buckets, is_later=withdrawn is not None).fillna({"bucket": TALLY_BUCKET})
    clean = CleanBucket(clock, meters is not None, windows or [], context.study.eligibility.min_coverage, to_use=to_use)

    def with_bundles(rows: DataFrame, schema: pa.Schema, arrival: int) -> DataFrame:
        """A meter's other rows travel to the bucket of its fragments, which spares a join."""
        packed = map_batches(rows.select(*schema.names), partial(bundled, schema=schema, buckets=buckets), BUNDLE)
        return bundles.unionByName(packed.withColumn(ARRIVAL, F.lit(arrival).cast("long")), allowMissingColumns=True)

    if withdrawn is not None:
        bundles = split_tally(lake.checkpoint(bundles), tally).withColumn(TALLY, F.lit(None).cast("string"))
        clean, touched = replace(clean, withdrawn=tuple(withdrawn)), [*touched_by(tally, source), *withdrawn]
        if to_use:
            bundles = with_bundles(lake.read(tables.REGISTER_READS), tables.REGISTER_READS.schema, _OF_STORED)
        elif touched and meters is not None:
            stored, meters = _earlier(context, touched, meters)
            bundles = with_bundles(stored, tables.READINGS.schema, _OF_STORED) if stored else bundles
    if meters is not None:
        meters = meters if "_steps" in meters.columns else meters.withColumn("_steps", F.lit(None).cast("long"))
        bundles = with_bundles(meters.withColumn("steps", F.col("_steps")), ATTRIBUTES, _OF_METERS)
    tasks = task_count(buckets, BUCKETS_PER_TASK, lake.cores, least_per_task=1)
    work = partial(_clean_bucket, clean=clean, is_later=withdrawn is not None)
    return split_tally(lake.checkpoint(map_groups(bundles, "bucket", tasks, work, HOURS, [ARRIVAL])), tally)


def scanned_bundles(context: Context, source: Source, buckets: int, is_later: bool = False) -> DataFrame:
    work = partial(_read, buckets=buckets, clock=context.clock, is_later=is_later)
    return scan(context, source, work, _NUMBERED_BUNDLE)


def extents_of(tally: Tally, source: Source) -> dict[str, Extent]:
    found: dict[str, Extent] = {}
    for file, *bounds in map(json.loads, tally.observed("readings", "extent")):
        if file in source.files or not source.files:
            found[file] = found.get(file, extent := Extent(*bounds)) | extent
    return found


def touched_by(tally: Tally, source: Source) -> list[Extent]:
    """A later delivery's extents, less their long gaps. One stray stamp would otherwise touch all that lies between."""
    spans: dict[str, list[tuple[int, int]]] = {}
    for file, start, end in map(json.loads, tally.observed("readings", "span")):
        spans.setdefault(file, []).append((start, end))
    return [
        # An end stamp's reading lies before it, and a repeated hour's may lie after.
        replace(extent, start=max(extent.start, start - HOUR_SECONDS), end=min(extent.end, end + HOUR_SECONDS))
        for file, extent in extents_of(tally, source).items()
        for start, end in _joined(spans[file])
    ]


def take_changed_spans(tally: Tally) -> list[tuple[int, int]]:
    """Where later register reads, or a table's new version, have changed any meter's use. They leave the tally."""
    spans = tally.observed("readings", "changed")
    tally.observations -= {("readings", "changed", each) for each in spans}
    return [(int(start), int(end)) for start, end in map(str.split, spans)]


def _joined(spans: Iterable[tuple[int, int]]) -> list[tuple[int, int]]:
    joined: list[tuple[int, int]] = []
    for start, end in sorted(spans):
        if joined and start - joined[-1][1] <= LONGEST_GAP_HOURS * HOUR_SECONDS:
            joined[-1] = joined[-1][0], max(end, joined[-1][1])
        else:
            joined.append((start, end))
    return joined


def _earlier(context: Context, touched: list[Extent], meters: DataFrame) -> tuple[DataFrame | None, DataFrame]:
    """The stored rows that a delivery may correct, if there can be any; and `meters` with their steps an hour."""
    lake, extent = context.lake, reduce(or_, touched)
    deliveries = lake.collect(tables.DELIVERIES)
    first, last = int(seconds_of(deliveries["start"]).min()), int(seconds_of(deliveries["end"]).max())
    theirs = F.col("meter_id").between(extent.first_meter_id, extent.last_meter_id) & (F.col("start") < _at(extent.end))
    if pc.any(deliveries["is_sub_hourly"]).as_py():
        since = _at(min(extent.start, lake.state.contents.span[1]) - INTERVAL_DAYS * DAY_SECONDS)
        recent = lake.read(tables.READINGS).where(theirs & (F.col("end") > since))
        meters = meters.join(
            recent.groupBy("meter_id").agg(F.max("steps_per_hour").alias("_steps")), "meter_id", "left"
        )
    # A meter's new hours in one month become one row, which must take in every stored row that lies between them.
    joined = _joined((each.start, each.end) for each in touched)
    spans = [(start, end) for start, end in joined if start < last and end > first]
    return lake.read(tables.READINGS).where(theirs & meeting(spans)) if spans else None, meters


def meeting(spans: list[tuple[int, int]]) -> Column:
    """Whether a stored row meets any of the spans, or lies between two that may share a month."""
    spans = _joined(spans)
    spans = spans if len(spans) <= MOST_SPANS else [(spans[0][0], spans[-1][1])]
    return reduce(or_, ((F.col("start") < _at(end)) & (F.col("end") > _at(start)) for start, end in spans))


def _at(seconds: int) -> Column:
    return F.timestamp_seconds(F.lit(seconds))


def _read(
    batches: Iterator[RawRows], tally: Tally, buckets: int, clock: Clock, is_later: bool
) -> Iterator[pa.RecordBatch]:
    return to_bundles(pack_fragments(_cleaned(batches, tally, clock, is_later)), partial(hash_of_id, buckets=buckets))


def _cleaned(batches: Iterator[RawRows], tally: Tally, clock: Clock, notes_spans: bool) -> Iterator[NamedReadings]:
    """Notes each file's extent on the way."""
    extents: dict[str, Extent] = {}
    spans: dict[str, list[tuple[int, int]]] = {}
    ids, id_range = pa.array([], pa.string()), []
    for batch in batches:
        file = batch.archive or batch.file
        for named in each_cleaned([batch], clean_readings):
            if len(rows := named.readings):
                if not named.meter_ids.equals(ids):
                    ids, id_range = named.meter_ids, list(pc.min_max(named.meter_ids).as_py().values())
                first, last = (clock.hour_of(int(each)) for each in (rows.start.min(), rows.start.max()))
                if rows.traits.any():
                    marks_end = rows.have(Trait.MARKS_END)
                    first = clock.hour_of(int((rows.start - marks_end).min()))
                    last = clock.hour_of(
                        int((rows.start - marks_end + HOUR_SECONDS * rows.have(Trait.REPEATED_HOUR)).max())
                    )
                extent = Extent(clock.start_of(first), clock.start_of(last + 1), *id_range)
                extents[file] = extents.get(file, extent) | extent
                if notes_spans:
                    earliest, counts = counts_in_bins(clock.hour_of(rows.start), 1)
                    hours = earliest + np.flatnonzero(counts)
                    for span in spans_of(hours, LONGEST_GAP_HOURS):
                        spans.setdefault(file, []).append((clock.start_of(span.start), clock.start_of(span.stop)))
            yield named
    for file, of_file in spans.items():
        for bounds in _joined(of_file):
            tally.observe("readings", "span", json.dumps([file, *bounds]))
    for file, extent in extents.items():
        tally.observe("readings", "extent", json.dumps([file, *astuple(extent)]))


def bundled(batches: Iterable[pa.RecordBatch], schema: pa.Schema, buckets: int) -> Iterator[pa.RecordBatch]:
    return to_bundles((batch.cast(schema) for batch in batches), partial(hash_of_id, buckets=buckets))


def _clean_bucket(
    bucket: int, batches: Iterator[pa.RecordBatch], clean: CleanBucket, is_later: bool
) -> Iterator[pa.RecordBatch]:
    bundles, tally = pa.Table.from_batches(batches), Tally()
    if bucket == TALLY_BUCKET:
        tally.absorb(bundles[TALLY].to_pylist())
    else:
        rows, (first_stored, first_fragment) = (
            bundles["rows"],
            bundles[ARRIVAL].to_numpy().searchsorted([_OF_STORED, 0]),
        )
        meters = from_bundles(rows[:first_stored], ATTRIBUTES).combine_chunks()
        schema = (tables.REGISTER_READS if clean.to_use else tables.READINGS).schema
        stored = from_bundles(rows[first_stored:first_fragment], schema) if is_later else None
        yield from clean(from_bundles(rows[first_fragment:], FRAGMENT), meters, tally, stored)
    yield with_schema(HOURS, 1, tally=tally.to_json())
