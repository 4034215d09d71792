"""Rows to tiles where they are read, cut by bucket of meters, so that no single reading is ever shuffled."""

import json
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import astuple, replace
from functools import partial
from itertools import groupby

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import DataFrame

from drspark.engine.base import gathered
from drspark.engine.tasks import map_batches, with_schema
from drspark.inputs.columns.raw_rows import RawRows
from drspark.inputs.layouts.readings import NamedReadings, clean_readings
from drspark.inputs.tally import Tally
from drspark.lake import tables
from drspark.lake.readings.month_rows import Extent
from drspark.lake.readings.tiles import Tile, ids_of, stored_tile, to_tiles
from drspark.methods.calendar.clock import HOUR_SECONDS, Clock
from drspark.methods.cleaning.hourly_readings import Readings, Trait
from drspark.methods.segments import offsets_of, segment_starts, stable_order
from drspark.stages.common.context import Context
from drspark.stages.common.tasks.bundles import bucket_of_ids
from drspark.stages.ingest.scan import each_cleaned, scan
from drspark.stages.ingest.sources import Source

# A tile on its way to a bucket. One that has just been read has no `layer` or `update` yet.
CUT_TILE = tables.TILES.schema.append(pa.field("bucket", tables.COUNT))
# A file that is ordered by meter gives a tile for each batch. Others are held until they fill one.
WORTHWHILE_READINGS, MAX_HELD_READINGS = 16, 4_000_000
LEAST_BATCH_BYTES, RECUT_BYTES = 256 << 10, 8 << 20
_LABELS = ("origin", "layer", "update", "arrival", "is_retraction")


def read_tiles(context: Context, source: Source, origins: Mapping[str, str], buckets: int) -> DataFrame:
    """Plan to read an input into rows of CUT_TILE and tallies. `origins` has each file's fingerprint, by its path."""
    work = partial(tiles_of_batches, origins=origins, buckets=buckets, clock=context.clock)
    return scan(context, source, work, CUT_TILE)


def tiles_of_batches(
    batches: Iterable[RawRows], tally: Tally, origins: Mapping[str, str], buckets: int, clock: Clock
) -> Iterator[pa.RecordBatch]:
    """In a task: tile each file's rows, and note its extent."""
    cutter = TileCutter(buckets)

    def cut_tiles() -> Iterator[pa.RecordBatch]:
        for path, of_file in groupby(batches, lambda batch: batch.input_file):
            extent = None
            for named in _worth_a_tile(each_cleaned(of_file, clean_readings)):
                for tile in to_tiles(named.meter_ids, named.readings):
                    yield cutter.cut(tile, origin=origins[path] if origins else "", is_retraction=False)
                    extent = _extent(tile, clock) | extent if extent else _extent(tile, clock)
            if extent:
                tally.observe("readings", "extent", json.dumps([path, *astuple(extent)]))

    return gathered(cut_tiles(), LEAST_BATCH_BYTES)


def _worth_a_tile(batches: Iterable[NamedReadings]) -> Iterator[NamedReadings]:
    held: list[NamedReadings] = []
    rows = 0
    for batch in batches:
        if not len(batch.readings):
            continue
        held.append(batch)
        rows += len(batch.readings)
        is_by_meter = len(batch.readings) >= WORTHWHILE_READINGS * len(segment_starts(batch.readings.meter))
        if is_by_meter or rows >= MAX_HELD_READINGS:
            yield _joined(held)
            held, rows = [], 0
    if held:
        yield _joined(held)


def _joined(batches: list[NamedReadings]) -> NamedReadings:
    if len(batches) == 1:
        return batches[0]
    parts = []
    names: list[pa.Array] = []
    offset = 0
    for batch in batches:
        # Batches of one Parquet row group repeat its dictionary.
        if not names or not batch.meter_ids.equals(names[-1]):
            offset += len(names[-1]) if names else 0
            names.append(batch.meter_ids)
        parts.append(replace(batch.readings, meter=batch.readings.meter + offset))
    rows = Readings.joined(parts)
    unified = pa.concat_arrays(names).dictionary_encode()
    return NamedReadings(unified.dictionary, replace(rows, meter=unified.indices.to_numpy()[rows.meter]))


def _extent(tile: Tile, clock: Clock) -> Extent:
    stamps, traits = tile.stamps_and_traits()
    moments = stamps - (traits & Trait.MARKS_END > 0)
    latest = moments + HOUR_SECONDS * (traits & Trait.REPEATED_HOUR > 0)
    first, last = clock.hour_of(int(moments.min())), clock.hour_of(int(latest.max()))
    return Extent(clock.start_of(first), clock.start_of(last + 1), *pc.min_max(tile.meter_ids).as_py().values())


def extents_of(tally: Tally) -> dict[str, Extent]:
    """Collect the extent of each file that has been read, by its path."""
    extents: dict[str, Extent] = {}
    for path, *bounds in map(json.loads, tally.observed("readings", "extent")):
        extent = Extent(*bounds)
        extents[path] = extents.get(path, extent) | extent
    return extents


class TileCutter:
    """Cuts tiles by bucket."""

    def __init__(self, buckets: int) -> None:
        self._buckets = buckets
        # Daily files mostly list the same meters, so the last tile's are remembered.
        self._ids = pa.array([], tables.TEXT)
        self._order = self._bucket = np.empty(0, np.int64)

    def cut(self, tile: Tile, **labels: object) -> pa.RecordBatch:
        if not tile.meter_ids.equals(self._ids):
            self._ids, bucket = tile.meter_ids, bucket_of_ids(tile.meter_ids, self._buckets)
            self._order = stable_order(bucket)
            self._bucket = bucket[self._order]
        firsts = segment_starts(self._bucket)
        columns = tile.cut(self._order, firsts)
        return with_schema(CUT_TILE, len(firsts), bucket=self._bucket[firsts], **columns, **labels)


def recut(tiles: DataFrame, buckets: int, wanted: pa.Array | None = None) -> DataFrame:
    """Cut stored tiles for so many buckets. With `wanted`, all other meters are left out."""

    def cut_tiles(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for batch in gathered(batches, RECUT_BYTES):
            yield _recut(batch, buckets, wanted)

    return map_batches(tiles.select(*tables.TILES.schema.names), cut_tiles, CUT_TILE)


def _recut(stored: pa.RecordBatch, buckets: int, wanted: pa.Array | None) -> pa.RecordBatch:
    """Stored tiles are many and small, so whatever can be is done once for all of them."""
    ids = [ids_of(each.as_buffer()) for each in stored["meter_ids"]]
    all_ids, bounds = pa.concat_arrays(ids), offsets_of(np.array([len(each) for each in ids]))
    kept = np.arange(len(all_ids)) if wanted is None else np.flatnonzero(np.asarray(pc.is_in(all_ids, wanted)))
    kept_bounds, bucket = kept.searchsorted(bounds), bucket_of_ids(all_ids.take(kept), buckets)
    labels, rows = stored.select(_LABELS).to_pylist(), []
    for row in np.flatnonzero(np.diff(kept_bounds)).tolist():
        order = kept_bounds[row] + stable_order(bucket[kept_bounds[row] : kept_bounds[row + 1]])
        firsts = segment_starts(bucket[order])
        columns = stored_tile(stored, row).cut(kept[order] - bounds[row], firsts)
        parts = {name: columns.pop(name).to_pylist() for name in ("odd", "packed", "widths")}
        parts["meter_ids"] = columns.pop("meter_ids")
        for part, first in enumerate(firsts):
            of_part = {name: values[part] for name, values in parts.items()}
            rows.append(labels[row] | columns | of_part | {"bucket": int(bucket[order[first]])})
    return pa.RecordBatch.from_pylist(rows, CUT_TILE)
