"""Rows bundled into bytes, so that an engine shuffles a few large rows and not many small ones."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np
import pyarrow as pa

from drspark.engine.base import gathered
from drspark.lake.readings.packing import binary_rows, places_of_rows
from drspark.lake.tables import BYTES, COUNT, columns
from drspark.methods.compiled import compiled
from drspark.methods.segments import bounded_slices, segment_lengths, segment_starts, stable_order

BUNDLE = columns(bucket=COUNT, rows=BYTES)
MAX_HELD_BYTES = 48 << 20
# Bundles are made a few at a time, so that their copies stay in cache and use the same memory again.
BYTES_AT_ONCE = 2 << 20


def to_bundles(
    batches: Iterable[pa.RecordBatch], bucket_of: Callable[[pa.RecordBatch], np.ndarray]
) -> Iterator[pa.RecordBatch]:
    """Rows keep their order within a bucket."""
    for rows in gathered(batches, MAX_HELD_BYTES):
        yield from _bundles(rows, bucket_of(rows))


def bucket_of_ids(meter_ids: pa.Array, buckets: int) -> np.ndarray:
    hashes = np.empty(len(meter_ids), np.uint64)
    _hash(*places_of_rows(meter_ids, np.arange(len(meter_ids)), np.uint8), hashes)
    return ((hashes >> np.uint64(32)) * np.uint64(buckets) >> np.uint64(32)).view(np.int64)


@compiled
def _hash(text: np.ndarray, firsts: np.ndarray, sizes: np.ndarray, hashes: np.ndarray) -> None:
    """FNV-1a, and then a mix that lets the last bytes reach the high bits."""
    for row in range(len(hashes)):
        bits = np.uint64(0xCBF29CE484222325)
        for at in range(firsts[row], firsts[row] + sizes[row]):
            bits = (bits ^ np.uint64(text[at])) * np.uint64(0x100000001B3)
        hashes[row] = (bits ^ (bits >> np.uint64(32))) * np.uint64(0x9E3779B97F4A7C15)


def _bundles(rows: pa.RecordBatch, bucket: np.ndarray) -> Iterator[pa.RecordBatch]:
    order = stable_order(bucket)
    bucket = bucket[order]
    starts = segment_starts(bucket)
    lengths = segment_lengths(starts, len(bucket))
    for some in bounded_slices(lengths, BYTES_AT_ONCE * len(rows) // max(rows.nbytes, 1) + 1):
        first = starts[some.start]
        taken = rows.take(order[first : first + lengths[some].sum()])
        stretches = zip((starts[some] - first).tolist(), lengths[some].tolist(), strict=True)
        parts = [taken.slice(*each).serialize() for each in stretches]
        joined = np.frombuffer(parts[0] if len(parts) == 1 else b"".join(parts), np.uint8)
        yield pa.record_batch([bucket[starts[some]], binary_rows(joined, np.array(list(map(len, parts))))], BUNDLE)


def from_bundles(bundles: Iterable[pa.BinaryScalar], schema: pa.Schema) -> pa.Table:
    return pa.Table.from_batches([pa.ipc.read_record_batch(each.as_buffer(), schema) for each in bundles], schema)
