"""Rows bundled into bytes, so that an engine shuffles a few large rows and not many small ones."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np
import pandas as pd
import pyarrow as pa

from drspark.engine.base import gathered
from drspark.lake.tables import BYTES, COUNT, columns
from drspark.methods.segments import segment_lengths, segment_starts, stable_order

BUNDLE = columns(bucket=COUNT, rows=BYTES)
MAX_HELD_BYTES = 48 << 20


def to_bundles(
    batches: Iterable[pa.RecordBatch], bucket_of: Callable[[pa.RecordBatch], np.ndarray]
) -> Iterator[pa.RecordBatch]:
    """Rows keep their order within a bucket."""
    return (_bundles(rows, bucket_of) for rows in gathered(batches, MAX_HELD_BYTES))


def hash_of_id(rows: pa.RecordBatch, buckets: int) -> np.ndarray:
    ids = rows["meter_id"].dictionary_encode()
    hashes = pd.util.hash_array(ids.dictionary.to_numpy(zero_copy_only=False), categorize=False)
    return (hashes % buckets).astype(np.int64)[ids.indices.to_numpy()]


def _bundles(rows: pa.RecordBatch, bucket_of: Callable[[pa.RecordBatch], np.ndarray]) -> pa.RecordBatch:
    bucket = bucket_of(rows)
    order = stable_order(bucket)
    rows, bucket = rows.take(order), bucket[order]
    starts = segment_starts(bucket)
    stretches = zip(starts.tolist(), segment_lengths(starts, len(bucket)).tolist(), strict=True)
    return pa.record_batch([bucket[starts], [rows.slice(*each).serialize().to_pybytes() for each in stretches]], BUNDLE)


def from_bundles(bundles: Iterable[pa.BinaryScalar], schema: pa.Schema) -> pa.Table:
    return pa.Table.from_batches([pa.ipc.read_record_batch(each.as_buffer(), schema) for each in bundles], schema)
