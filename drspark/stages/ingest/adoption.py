"""Tiles for the files that are gone, when all the others are read again. Their rows are counted as read once more."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from drspark.engine.tasks import map_batches, to_arrow, with_schema
from drspark.inputs.tally import Outcome, Tally
from drspark.lake import tables
from drspark.lake.readings.month_rows import stored_hours
from drspark.lake.readings.packing import unpack_kwh
from drspark.lake.readings.register_rows import stored_reads
from drspark.lake.readings.tiles import ids_of, to_tiles
from drspark.methods.calendar.clock import Clock
from drspark.methods.cleaning.corrections import layer_of
from drspark.methods.cleaning.hourly_readings import Readings, Trait, meter_time_key
from drspark.methods.segments import ranges, segment_starts, stable_order
from drspark.stages.common.context import Context
from drspark.stages.ingest.changes import File
from drspark.stages.ingest.readings.arrivals import CUT_TILE, TileCutter, recut

_ROWS_AT_ONCE = 1000
_VALUES = tables.columns(origin=tables.TEXT, rows=tables.COUNT)
_IDS = tables.columns(meter_id=tables.TEXT)


def kept_tiles(context: Context, gone: Sequence[File], others: Sequence[File], buckets: int, tally: Tally) -> DataFrame:
    """Find all that the lake holds from files but the `others`: in its tiles, or without those in its hours."""
    lake, number = context.lake, context.lake.state.contents.updates
    if lake.has(tables.TILES):
        tiles = recut(tiles_without(context, {file.fingerprint for file in others}), buckets)
    else:
        # Only a lake of format 1 has a register's reads apart from its tiles.
        are_reads = context.study.inputs.readings.cumulative and not number
        work = partial(_adopted, gone=gone, others=others, are_reads=are_reads, buckets=buckets, clock=context.clock)
        tiles = map_batches(lake.read(tables.REGISTER_READS if are_reads else tables.READINGS), work, CUT_TILE)
    tiles = lake.checkpoint(tiles.withColumn("update", F.lit(None).cast("long")))
    paths = {file.fingerprint: file.counted_as for file in gone}
    for row in map_batches(tiles, _count_values, _VALUES).groupBy("origin").sum("rows").collect():
        tally.add("readings", Outcome.READ, row[1], file=paths.get(row[0]))
    return tiles


def tiles_without(context: Context, origins: Collection[str]) -> DataFrame:
    listed = context.lake.frame(pa.table({"origin": pa.array(sorted(origins), tables.TEXT)}))
    return context.lake.read(tables.TILES).join(F.broadcast(listed), "origin", "left_anti")


def meter_ids_in(tiles: DataFrame) -> set[str]:
    def listed(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for batch in batches:
            for stored in batch["meter_ids"].unique():
                yield pa.record_batch([ids_of(stored.as_buffer())], _IDS)

    return set(to_arrow(map_batches(tiles.select("meter_ids"), listed, _IDS).distinct())["meter_id"].to_pylist())


def _count_values(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    for batch in batches:
        tiles = (batch.slice(row, 1) for row in range(len(batch)))
        counts = [np.isfinite(unpack_kwh(tile["encoding"], tile["packed"])[0]).sum() for tile in tiles]
        yield with_schema(_VALUES, len(batch), origin=batch["origin"], rows=np.array(counts, np.int64))


def _adopted(
    batches: Iterable[pa.RecordBatch],
    gone: Sequence[File],
    others: Sequence[File],
    are_reads: bool,
    buckets: int,
    clock: Clock,
) -> Iterator[pa.RecordBatch]:
    """Give each stored reading to the latest file that is gone and may have held it. Another file's is read again."""
    cutter, files = TileCutter(buckets), [*others, *sorted(gone, key=lambda file: file.delivery)]
    for batch in batches:
        for first in range(0, len(batch), _ROWS_AT_ONCE):
            meter_ids, rows = _stored_rows(batch.slice(first, _ROWS_AT_ONCE), are_reads, clock)
            owner = _owners(meter_ids, rows, files)
            adopted = np.flatnonzero((owner < 0) | (owner >= len(others)))
            adopted = adopted[stable_order(owner[adopted] + 1)]
            for of_file in np.split(adopted, segment_starts(owner[adopted])[1:]) if len(adopted) else ():
                file = files[owner[of_file[0]]] if owner[of_file[0]] >= 0 else None
                origin, delivery = (file.fingerprint, file.delivery) if file else ("", 1)
                labels = {"origin": origin, "layer": layer_of(delivery, is_adopted=not are_reads), "arrival": -1}
                for tile in to_tiles(meter_ids, rows.take(of_file)):
                    yield cutter.cut(tile, **labels, is_retraction=False)


def _stored_rows(stored: pa.RecordBatch, are_reads: bool, clock: Clock) -> tuple[pa.Array, Readings]:
    """Unpack rows of the table of readings or of register reads, with the meters numbered in order of id."""
    if are_reads:
        stored = stored.cast(tables.REGISTER_READS.schema).sort_by("meter_id")
        return stored["meter_id"], stored_reads(stored)
    month_rows = pa.table(stored).cast(tables.READINGS.schema)
    meter_ids = month_rows["meter_id"].unique().sort()
    ((rows, _),) = stored_hours(month_rows, meter_ids, clock).channels
    return meter_ids, replace(rows, start=rows.start - clock.shift_seconds)


def _owners(meter_ids: pa.Array, rows: Readings, files: Sequence[File]) -> np.ndarray:
    """Find the last of the files whose extent holds each row, or -1."""
    keys = meter_time_key(rows.meter, rows.start - rows.have(Trait.MARKS_END))
    order, ids = np.argsort(keys), meter_ids.to_numpy(zero_copy_only=False)
    keys, owner = keys[order], np.full(len(rows), -1)
    for number, file in enumerate(files):
        if extent := file.extent:
            meters = np.arange(ids.searchsorted(extent.first_meter_id), ids.searchsorted(extent.last_meter_id, "right"))
            first, stop = (keys.searchsorted(meter_time_key(meters, np.array(at))) for at in (extent.start, extent.end))
            owner[order[ranges(first, stop - first)]] = number
    return owner
