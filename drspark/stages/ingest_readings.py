"""Readings files to packed hours: pack where the files are read, shuffle the packs by meter, then clean."""

from collections.abc import Iterable, Iterator
from functools import partial

import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from drspark.inputs.batch import Batch
from drspark.inputs.readings import clean_readings
from drspark.inputs.tally import Tally
from drspark.stages.bucket_work import ATTRIBUTES, HOURS, CleanBucket
from drspark.stages.context import Context
from drspark.stages.fragments import FRAGMENT, pack_fragments
from drspark.stages.parcels import PARCEL, from_parcels, hash_of_id, to_parcels
from drspark.stages.scan import TALLY, each_cleaned, scan
from drspark.stages.sources import Source
from drspark.stages.tasks import map_batches, map_groups, task_count, with_schema

METERS_PER_BUCKET = 3000
INPUT_BYTES_PER_BUCKET = 32 << 20
BUCKETS_PER_TASK = 8
TALLY_BUCKET = -1


def hourly_readings(
    context: Context, source: Source, meters: DataFrame | None, meter_count: int, windows: list[range]
) -> DataFrame:
    """Rows of HOURS, and rows that hold only a tally. Without `meters`, every meter counts as known."""
    buckets = max(meter_count // METERS_PER_BUCKET, source.size_bytes // INPUT_BYTES_PER_BUCKET) + 1
    parcels = scan(context, source, partial(_read, buckets=buckets), PARCEL)
    parcels = parcels.withColumn("arrival", F.monotonically_increasing_id()).fillna({"bucket": TALLY_BUCKET})
    if meters is not None:
        # A meter's own row travels to the bucket of its fragments, which spares a join.
        attributes = map_batches(meters.select(*ATTRIBUTES.names), partial(_pack_meters, buckets=buckets), PARCEL)
        parcels = parcels.unionByName(attributes, allowMissingColumns=True)
    clean = CleanBucket(context.clock, meters is not None, windows, context.study.eligibility.min_coverage)
    tasks = task_count(buckets, BUCKETS_PER_TASK, context.lake.cores, least_per_task=1)
    return map_groups(parcels, "bucket", tasks, partial(_clean_bucket, clean=clean), HOURS, ["arrival"])


def _read(batches: Iterator[Batch], tally: Tally, buckets: int) -> Iterator[pa.RecordBatch]:
    return to_parcels(pack_fragments(each_cleaned(batches, clean_readings)), partial(hash_of_id, buckets=buckets))


def _pack_meters(batches: Iterable[pa.RecordBatch], buckets: int) -> Iterator[pa.RecordBatch]:
    return to_parcels((batch.cast(ATTRIBUTES) for batch in batches), partial(hash_of_id, buckets=buckets))


def _clean_bucket(bucket: int, batches: Iterator[pa.RecordBatch], clean: CleanBucket) -> Iterator[pa.RecordBatch]:
    parcels, tally = pa.Table.from_batches(batches), Tally()
    attributes = parcels["arrival"].null_count  # these are sorted first
    if bucket == TALLY_BUCKET:
        tally.absorb(parcels[TALLY].to_pylist())
    elif attributes < parcels.num_rows:
        meters = from_parcels(parcels["rows"][:attributes], ATTRIBUTES).combine_chunks()
        yield from clean(from_parcels(parcels["rows"][attributes:], FRAGMENT), meters, tally)
    yield with_schema(HOURS, 1, tally=tally.to_json())
