"""A meter's readings from one stretch of input, packed into one row, so that no single reading is ever shuffled."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np
import pyarrow as pa

from drspark.inputs.layouts.readings import NamedReadings
from drspark.lake.packing import binary_rows, flat_values, pack_kwh, unpack_kwh
from drspark.lake.tables import REGISTER_READS
from drspark.methods.cleaning.hourly_readings import Readings
from drspark.methods.segments import offsets_of, segment_lengths, segment_starts, stable_order

# `runs` holds (count, step from the row before, interval and traits) triples; a fragment's first step is its stamp.
FRAGMENT = REGISTER_READS.schema
# Files ordered by meter are packed a batch at a time, in cache. Others are held until fragments are worth a row.
WORTHWHILE_READINGS = 16
MAX_HELD_READINGS = 6_000_000


def pack_fragments(batches: Iterable[NamedReadings]) -> Iterator[pa.RecordBatch]:
    held: list[NamedReadings] = []
    rows = 0
    for batch in batches:
        if not len(batch.readings):
            continue
        held.append(batch)
        rows += len(batch.readings)
        by_meter = len(batch.readings) >= WORTHWHILE_READINGS * len(segment_starts(batch.readings.meter))
        if by_meter or rows >= MAX_HELD_READINGS:
            yield _pack(_joined(held))
            held, rows = [], 0
    if held:
        yield _pack(_joined(held))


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


def _pack(batch: NamedReadings) -> pa.RecordBatch:
    rows = batch.readings
    firsts = segment_starts(rows.meter)
    if len(firsts) > len(batch.meter_ids):
        rows = rows.take(stable_order(rows.meter))
        firsts = segment_starts(rows.meter)
    lengths = segment_lengths(firsts, len(rows))
    step = np.empty_like(rows.start)
    np.subtract(rows.start[1:], rows.start[:-1], out=step[1:])
    step[firsts] = rows.start[firsts]
    runs = segment_starts(step, rows.meter, rows.seconds, rows.traits)
    kind = rows.seconds[runs].astype(np.int64) << 8 | rows.traits[runs]
    triples = np.stack([segment_lengths(runs, len(rows)), step[runs], kind], axis=1)
    runs_in_fragment = segment_lengths(np.searchsorted(runs, firsts), len(runs))
    meter_ids = batch.meter_ids.take(rows.meter[firsts])
    packed_runs = binary_rows(triples.ravel(), 3 * runs_in_fragment)
    return pa.record_batch([meter_ids, lengths, packed_runs, *pack_kwh(rows.kwh, lengths)], FRAGMENT)


def unpack_fragments(fragments: pa.RecordBatch, meter: np.ndarray, shift_seconds: int) -> Readings:
    """`meter` numbers each fragment's meter, and `shift_seconds` is added to every stamp."""
    kwh, lengths = unpack_kwh(fragments["encoding"], fragments["packed"])
    triples, sizes = flat_values(fragments["runs"], np.int64)
    count, step, kind = triples.reshape(-1, 3).T
    steps = np.repeat(step, count)
    totals = np.add.reduceat(count * step, offsets_of(sizes // 3)[:-1])
    steps[offsets_of(lengths)[1:-1]] -= totals[:-1]
    steps[0] += shift_seconds
    seconds, traits = np.repeat((kind >> 8).astype(np.int32), count), np.repeat(kind.astype(np.uint8), count)
    return Readings(np.repeat(meter.astype(np.int32), lengths), np.cumsum(steps, out=steps), seconds, kwh, traits)
