"""How groups of rows reach Spark's tasks, in ways that every release from 3.5 on has."""

from collections.abc import Iterator
from itertools import groupby
from operator import itemgetter

import pyarrow as pa
from pyspark.sql import Column, SparkSession
from pyspark.sql import functions as F

from drspark.engine.base import Batches
from drspark.methods.segments import segment_starts


def numbers_hashed_to(spark: SparkSession, tasks: int) -> list[int]:
    """Find a number that `repartition` sends to each task. It cannot be told the task itself before Spark 4.1."""
    if tasks == 1:
        return [0]
    number = F.col("id").cast("int")
    tried = spark.range(0, 32 * tasks, 1, 1).select(F.pmod(F.hash(number), F.lit(tasks)), number).collect()
    number_of_task = {row[0]: row[1] for row in tried}
    return [number_of_task[task] for task in sorted(number_of_task)]


def round_robin_key(key: str, numbers: list[int]) -> Column:
    """Deal the keys to the tasks of `numbers_hashed_to` in turn. Their own hashes would load the tasks unevenly."""
    listed = F.expr(f"array({', '.join(map(str, numbers))})")
    return F.get(listed, F.pmod(key, F.lit(len(numbers))).cast("int"))


def groups_of_sorted(batches: Batches, key: str) -> Iterator[pa.Table]:
    """Gather the rows of each key in turn. Spark 3.5 has no `applyInArrow` to do so."""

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
