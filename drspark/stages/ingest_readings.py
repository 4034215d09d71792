"""Readings files to packed hours: pack where the files are read, shuffle the packs by meter, then clean."""

from collections.abc import Iterable, Iterator
from datetime import UTC, datetime
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from drspark.inputs.batch import Batch
from drspark.inputs.readings import clean_readings
from drspark.inputs.tally import Outcome, Tally
from drspark.lake import tables
from drspark.lake.packing import pack_kwh
from drspark.methods.clock import Clock
from drspark.methods.hourly_readings import HourlyReadings, Verdict, to_hours
from drspark.methods.segments import bounded_slices, offsets_of, segment_lengths, segment_starts, stable_order
from drspark.stages.context import Context, instants_of
from drspark.stages.fragments import FRAGMENT, pack_fragments, unpack_fragments
from drspark.stages.parcels import PARCEL, from_parcels, hash_of_id, to_parcels
from drspark.stages.scan import TALLY, Source, each_cleaned, scan
from drspark.stages.tasks import map_batches, map_groups, task_count, with_schema
from drspark.study import ReadingsInput

METERS_PER_BUCKET = 3000
INPUT_BYTES_PER_BUCKET = 32 << 20
BUCKETS_PER_TASK = 8
READINGS_AT_ONCE = 250_000
TALLY_BUCKET = -1

_HOURS = tables.READINGS.schema.append(pa.field(TALLY, tables.TEXT))


def hourly_readings(context: Context, source: Source, meters: DataFrame, meter_count: int) -> DataFrame:
    """Rows of the readings table, and rows that hold only a tally."""
    buckets = max(meter_count // METERS_PER_BUCKET, source.size_bytes // INPUT_BYTES_PER_BUCKET) + 1
    fragments = scan(context, source, partial(_read, settings=context.study.inputs.readings, buckets=buckets), PARCEL)
    # A meter's own row travels to the bucket of its fragments, which spares a join.
    attributes = map_batches(meters.select(*tables.METERS.schema.names), partial(_pack_meters, buckets=buckets), PARCEL)
    together = (
        fragments.withColumn("arrival", F.monotonically_increasing_id())
        .unionByName(attributes, allowMissingColumns=True)
        .fillna({"bucket": TALLY_BUCKET})
    )
    tasks = task_count(buckets, BUCKETS_PER_TASK, context.lake.cores, least_per_task=1)
    return map_groups(together, "bucket", tasks, partial(_clean_bucket, clock=context.clock), _HOURS, ["arrival"])


def _read(batches: Iterator[Batch], tally: Tally, settings: ReadingsInput, buckets: int) -> Iterator[pa.RecordBatch]:
    fragments = pack_fragments(each_cleaned(batches, partial(clean_readings, settings=settings)))
    return to_parcels(fragments, partial(hash_of_id, buckets=buckets))


def _pack_meters(batches: Iterable[pa.RecordBatch], buckets: int) -> Iterator[pa.RecordBatch]:
    return to_parcels((batch.cast(tables.METERS.schema) for batch in batches), partial(hash_of_id, buckets=buckets))


def _clean_bucket(bucket: int, batches: Iterator[pa.RecordBatch], clock: Clock) -> Iterator[pa.RecordBatch]:
    parcels, tally = pa.Table.from_batches(batches), Tally()
    if bucket == TALLY_BUCKET:
        tally.absorb(parcels[TALLY].to_pylist())
    elif parcels["arrival"].null_count < parcels.num_rows:
        attributes = parcels["arrival"].null_count  # sorted first
        meters = from_parcels(parcels["rows"][:attributes], tables.METERS.schema).combine_chunks()
        yield from _clean_meters(from_parcels(parcels["rows"][attributes:], FRAGMENT), meters, clock, tally)
    yield with_schema(_HOURS, 1, tally=tally.to_json())


def _clean_meters(arrived: pa.Table, meters: pa.Table, clock: Clock, tally: Tally) -> Iterator[pa.RecordBatch]:
    fragments = pa.concat_batches(arrived.to_batches())
    ids = fragments["meter_id"].dictionary_encode()
    by_id = pc.sort_indices(ids.dictionary).to_numpy()
    meter_ids, meter = ids.dictionary.take(by_id), np.argsort(by_id)[ids.indices.to_numpy()]
    order = stable_order(meter)
    fragments, meter = fragments.take(order), meter[order]
    attributes = meters.take(pc.index_in(meter_ids, meters["meter_id"].combine_chunks()))
    known = attributes["meter_id"].is_valid().to_numpy()
    bounds = np.append(segment_starts(meter), len(meter))

    for some in bounded_slices(np.add.reduceat(fragments["readings"].to_numpy(), bounds[:-1]), READINGS_AT_ONCE):
        theirs = slice(bounds[some.start], bounds[some.stop])
        hours = to_hours(
            unpack_fragments(fragments[theirs], meter[theirs] - some.start, clock.shift_seconds), known[some]
        )
        _account(hours, meter_ids[some], clock, tally)
        if len(hours.kwh):
            yield _monthly_rows(hours, attributes[some], clock)


def _account(hours: HourlyReadings, meter_ids: pa.Array, clock: Clock, tally: Tally) -> None:
    tally.add("readings", Outcome.USED, hours.rows_used)
    for aside in hours.set_aside:
        outcome = Outcome.MERGED if aside.verdict == Verdict.IDENTICAL_DUPLICATE else Outcome.REJECTED
        when = datetime.fromtimestamp(aside.start - clock.shift_seconds, UTC)
        example = f"meter {meter_ids[aside.meter].as_py()!r} at {when}"
        tally.add("readings", outcome, aside.rows, aside.verdict.name.lower(), example)


def _monthly_rows(hours: HourlyReadings, meters: pa.Table, clock: Clock) -> pa.RecordBatch:
    """A row for each meter and UTC month, from its first hour with a reading to its last."""
    earliest = hours.hour.min()
    month_of_hour = np.arange(earliest, hours.hour.max() + 1).astype("datetime64[h]").astype("datetime64[M]")
    firsts = segment_starts(hours.meter, month_of_hour.view(np.int64).astype(np.int16)[hours.hour - earliest])
    counts = segment_lengths(firsts, len(hours.kwh))
    start, end = hours.hour[firsts], hours.hour[firsts + counts - 1] + 1
    offsets = offsets_of(end - start)
    kwh = np.full(offsets[-1], np.nan)
    kwh[hours.hour + np.repeat(offsets[:-1] - start, counts)] = hours.kwh
    encoding, packed = pack_kwh(kwh, end - start)
    owners = meters.take(hours.meter[firsts])
    return with_schema(
        _HOURS,
        len(firsts),
        **{name: owners[name] for name in owners.column_names},
        start=instants_of(clock.start_of(start)),
        end=instants_of(clock.start_of(end)),
        encoding=encoding,
        packed=packed,
    )
