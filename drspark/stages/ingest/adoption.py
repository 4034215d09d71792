"""Tiles for the files that are gone, when all the others are read again. Their rows are counted as read once more."""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from drspark.engine.base import one_batch
from drspark.engine.tasks import map_batches, map_groups, task_count, to_arrow, with_schema
from drspark.inputs.tally import Outcome, Tally
from drspark.lake import tables
from drspark.lake.readings.month_rows import stored_hours
from drspark.lake.readings.register_rows import stored_reads
from drspark.lake.readings.tiles import TileRows, stored_tile, to_tiles
from drspark.methods.calendar.clock import Clock
from drspark.methods.cleaning.channels import to_net_hours
from drspark.methods.cleaning.corrections import adopted_layer, cancel_out, compare_hours, lay_over, layer_of
from drspark.methods.cleaning.hourly_readings import HourlyReadings, Readings, Trait, meter_time_key
from drspark.methods.segments import bounded_slices, ranges, stable_order
from drspark.stages.common.columns import union
from drspark.stages.common.context import Context
from drspark.stages.ingest.changes import File, InputChanges
from drspark.stages.ingest.readings.arrivals import CUT_TILE, TileCutter, recut
from drspark.stages.ingest.readings.bucket import READINGS_AT_ONCE
from drspark.stages.ingest.readings.update import BUCKETS_PER_TASK, Arrived

_ROWS_AT_ONCE = 1000
_NO_FILE = ""  # as an origin
_VALUES = tables.columns(origin=tables.TEXT, rows=tables.COUNT)
_IDS = tables.columns(meter_id=tables.TEXT)


def kept_tiles(context: Context, found: InputChanges, arrived: Arrived, tally: Tally) -> DataFrame:
    """Find all that the lake holds from files that are not being read: in its tiles, or without those in its hours."""
    lake, gone = context.lake, [*found.gone, *found.lost]
    others = [*found.to_read, *found.withdrawn, *found.dropped]
    if lake.has(tables.TILES):
        tiles = recut(tiles_without(context, {file.fingerprint for file in others}), arrived.buckets)
    else:
        tiles = _adopted_tiles(context, found, arrived, gone, others)
    tiles = lake.checkpoint(tiles.withColumn("update", F.lit(None).cast("long")))
    paths = {file.fingerprint: file.counted_as for file in gone}
    for row in map_batches(tiles, _count_values, _VALUES).groupBy("origin").sum("rows").collect():
        tally.add("readings", Outcome.READ, row[1], file=paths.get(row[0]))
    return tiles


def _adopted_tiles(
    context: Context, found: InputChanges, arrived: Arrived, gone: Sequence[File], others: Sequence[File]
) -> DataFrame:
    """Make tiles of the stored readings that a file which is gone may have shaped, and that the others do not give.

    Nothing tells any longer which file gave them. So they belong to none, and lie over all earlier deliveries.
    """
    lake, buckets, clock = context.lake, arrived.buckets, context.clock
    # Only a lake of format 1 has a register's reads apart from its tiles.
    are_reads = context.study.inputs.readings.cumulative
    work = partial(_stored_as_tiles, gone=gone, others=others, are_reads=are_reads, buckets=buckets, clock=clock)
    stored = map_batches(lake.read(tables.REGISTER_READS if are_reads else tables.READINGS), work, CUT_TILE)

    new = {file.fingerprint for file in found.new}
    earlier = [file for file in (*found.to_read, *gone) if file.fingerprint not in new]
    layers = {file.fingerprint: layer_of(file.delivery) for file in earlier}
    layers[_NO_FILE] = adopted_layer(max(file.delivery for file in (*earlier, *found.withdrawn)), is_net=not are_reads)
    compare = partial(_not_given_again, layers=layers, are_reads=are_reads, buckets=buckets, clock=clock)
    tasks = task_count(buckets, BUCKETS_PER_TASK, lake.cores, least_per_task=1)
    return map_groups(arrived.tiles.unionByName(stored), "bucket", tasks, compare, CUT_TILE, ["arrival"])


def _not_given_again(
    _: int, batches: Iterator[pa.RecordBatch], layers: Mapping[str, int], are_reads: bool, buckets: int, clock: Clock
) -> Iterator[pa.RecordBatch]:
    all_tiles = pa.Table.from_batches(batches)
    layer = np.array([layers.get(origin, 0) for origin in all_tiles["origin"].to_pylist()])
    order = stable_order(layer)
    tiles, layer = TileRows(one_batch(all_tiles.take(order)), pa.array([], tables.TEXT)), layer[order]
    is_stored, cutter = layer == layers[_NO_FILE], TileCutter(buckets)
    having_stored = np.flatnonzero(tiles.meters_in(is_stored))
    for some in bounded_slices(tiles.sizes[having_stored], READINGS_AT_ONCE):
        meters = having_stored[some]
        stored = tiles.rows_of(meters, is_stored, clock.shift_seconds)[0]
        rows, of_tile = tiles.rows_of(meters, (layer > 0) & ~is_stored, clock.shift_seconds)
        read = lay_over(rows, layer[of_tile], np.ones(len(meters), dtype=bool)).rows
        if are_reads:
            both = Readings.joined([stored, read])
            differs = ~cancel_out(both, np.arange(len(both)) >= len(stored))[: len(stored)]
        else:
            given, held = (to_net_hours(each, np.zeros(len(meters), np.int64)) for each in (read, stored))
            changed = meter_time_key(held.meter, held.hour)[compare_hours(_net_only(given), _net_only(held)).differs]
            differs = np.isin(meter_time_key(stored.meter, stored.hour), changed)
        if differs.any():
            adopted = replace(stored, start=stored.start - clock.shift_seconds).take(differs)
            for tile_of_rows in to_tiles(tiles.meter_ids.take(meters), adopted):
                yield cutter.cut(tile_of_rows, origin=_NO_FILE, layer=layers[_NO_FILE], arrival=0, is_retraction=False)


def _net_only(hours: HourlyReadings) -> HourlyReadings:
    """Keep the intervals within hours only where they are of one channel, as the lake's are."""
    return hours if len(hours.channels) == 1 else replace(hours, channels=())


def tiles_without(context: Context, origins: Collection[str]) -> DataFrame:
    listed = context.lake.frame(pa.table({"origin": pa.array(sorted(origins), tables.TEXT)}))
    return context.lake.read(tables.TILES).join(F.broadcast(listed), "origin", "left_anti")


def meter_ids_in(tiles: Iterable[DataFrame]) -> set[str]:
    """List the meters that have any value in those tiles."""

    def listed(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for batch in filter(len, batches):
            meter_ids = [stored_tile(batch, row).meters_with_values() for row in range(len(batch))]
            yield pa.record_batch([pa.concat_arrays(meter_ids).unique()], _IDS)

    rows = union(frame.select("meter_ids", "axis", "odd", "packed", "widths") for frame in tiles)
    return set(to_arrow(map_batches(rows, listed, _IDS).distinct())["meter_id"].to_pylist())


def _count_values(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    for batch in batches:
        tiles = (stored_tile(batch, row) for row in range(len(batch)))
        counts = [np.isfinite(tile.matrix).sum() + np.isfinite(tile.odd_values).sum() for tile in tiles]
        yield with_schema(_VALUES, len(batch), origin=batch["origin"], rows=np.array(counts, np.int64))


def _stored_as_tiles(
    batches: Iterable[pa.RecordBatch],
    gone: Sequence[File],
    others: Sequence[File],
    are_reads: bool,
    buckets: int,
    clock: Clock,
) -> Iterator[pa.RecordBatch]:
    """Tile the stored readings, but for those that only the `others` can have given."""
    cutter = TileCutter(buckets)
    for batch in batches:
        for first in range(0, len(batch), _ROWS_AT_ONCE):
            meter_ids, rows = _stored_rows(batch.slice(first, _ROWS_AT_ONCE), are_reads, clock)
            if (chosen := _lie_within(meter_ids, rows, gone) | ~_lie_within(meter_ids, rows, others)).any():
                for tile in to_tiles(meter_ids, rows.take(chosen)):
                    yield cutter.cut(tile, origin=_NO_FILE, arrival=0, is_retraction=False)


def _stored_rows(stored: pa.RecordBatch, are_reads: bool, clock: Clock) -> tuple[pa.Array, Readings]:
    """Unpack rows of the table of readings or of register reads, with the meters numbered in order of id."""
    if are_reads:
        stored = stored.cast(tables.REGISTER_READS.schema).sort_by("meter_id")
        return stored["meter_id"], stored_reads(stored)
    month_rows = pa.table(stored).cast(tables.READINGS.schema)
    meter_ids = month_rows["meter_id"].unique().sort()
    ((rows, _),) = stored_hours(month_rows, meter_ids, clock).channels
    return meter_ids, replace(rows, start=rows.start - clock.shift_seconds)


def _lie_within(meter_ids: pa.Array, rows: Readings, files: Sequence[File]) -> np.ndarray:
    """Mark the rows that the extent of any of the files holds."""
    keys = meter_time_key(rows.meter, rows.start - rows.have(Trait.MARKS_END))
    order, ids = np.argsort(keys), meter_ids.to_numpy(zero_copy_only=False)
    keys, is_within = keys[order], np.zeros(len(rows), dtype=bool)
    for file in files:
        if extent := file.extent:
            meters = np.arange(ids.searchsorted(extent.first_meter_id), ids.searchsorted(extent.last_meter_id, "right"))
            first, stop = (keys.searchsorted(meter_time_key(meters, np.array(at))) for at in (extent.start, extent.end))
            is_within[order[ranges(first, stop - first)]] = True
    return is_within
