"""How groups of rows reach Spark's tasks, in ways that every release from 3.5 on has."""

from collections.abc import Iterator
from itertools import groupby
from operator import itemgetter

import numpy as np
import pyarrow as pa
from pyspark.sql import Column
from pyspark.sql import functions as F

from drspark.engine.base import Batches
from drspark.methods.segments import segment_starts


def round_robin_key(key: str, tasks: int) -> Column:
    """A column by which `repartition` sends key k to task k modulo `tasks`. The key itself would load them unevenly."""
    numbers = np.arange(32 * tasks)
    first_of_task = np.unique(_spark_hash(numbers) % tasks, return_index=True)[1]
    listed = F.expr(f"array({', '.join(map(str, first_of_task))})")
    return F.get(listed, F.pmod(key, F.lit(len(first_of_task))).cast("int"))


def _spark_hash(numbers: np.ndarray) -> np.ndarray:
    """Of 32-bit integers: Appleby's MurmurHash3, with the seed 42."""

    def rotated(bits: np.ndarray, by: int) -> np.ndarray:
        return (bits << by) | (bits >> (32 - by))

    mixed = rotated(numbers.astype(np.uint32) * np.uint32(0xCC9E2D51), 15) * np.uint32(0x1B873593)
    mixed = (rotated(mixed ^ 42, 13) * 5 + np.uint32(0xE6546B64)) ^ 4
    for shift, factor in ((16, 0x85EBCA6B), (13, 0xC2B2AE35), (16, 1)):
        mixed = (mixed ^ (mixed >> shift)) * np.uint32(factor)
    return mixed.view(np.int32)


def groups_of_sorted(batches: Batches, key: str) -> Iterator[pa.Table]:
    """The rows of each key in turn."""

    def pieces() -> Iterator[tuple[int, pa.RecordBatch]]:
        for batch in filter(len, batches):
            keys = batch[key].to_numpy()
            starts = segment_starts(keys)
            for start, end in zip(starts, (*starts[1:], len(keys)), strict=True):
                yield keys[start], batch.slice(start, end - start)

    last = None
    for value, of_key in groupby(pieces(), itemgetter(0)):
        if last is not None and value < last:
            raise RuntimeError(f"Spark did not keep rows sorted by {key}")
        last = value
        yield pa.Table.from_batches(piece for _, piece in of_key)
