"""How work is handed to Python on the executors."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cache
from itertools import groupby
from math import ceil
from operator import itemgetter

import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from threadpoolctl import threadpool_limits

from drspark.lake.store import spark_schema
from drspark.methods.segments import segment_lengths, segment_starts

MAX_BROADCAST_METERS = 4_000_000


@cache
def use_one_thread() -> None:
    """Spark runs a task on every core, so more threads only fight. A caller's session may not have said so."""
    threadpool_limits(1)
    pa.set_cpu_count(1)


def task_count(work: float, work_per_task: float, cores: int, least_per_task: float) -> int:
    """Whole waves of tasks for a large job, and no idle task for a small one."""
    wanted = ceil(work / work_per_task / cores) * cores
    return max(1, min(wanted, ceil(work / least_per_task)))


def with_schema(schema: pa.Schema, rows: int, /, **columns: object) -> pa.RecordBatch:
    """A batch in which a scalar is repeated, and a column that is not given is null."""
    arrays = []
    for field in schema:
        value = columns.get(field.name)
        if isinstance(value, pa.ChunkedArray):
            value = value.combine_chunks()
        if hasattr(value, "__len__") and not isinstance(value, str | bytes):
            arrays.append(value.cast(field.type) if isinstance(value, pa.Array) else pa.array(value, field.type))
        else:
            arrays.append(pa.repeat(pa.scalar(value, field.type), rows))
    return pa.RecordBatch.from_arrays(arrays, schema=schema)


def map_batches(
    frame: DataFrame, work: Callable[[Iterable[pa.RecordBatch]], Iterable[pa.RecordBatch]], schema: pa.Schema
) -> DataFrame:
    def run(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        use_one_thread()
        yield from work(batches)

    return frame.mapInArrow(run, spark_schema(schema))


def _stretches(batches: Iterable[pa.RecordBatch], key: str) -> Iterator[tuple[int, pa.RecordBatch]]:
    """Batches that are sorted by an integer column, cut wherever it changes."""
    for batch in batches:
        keys = batch[key].to_numpy()
        starts = segment_starts(keys)
        for start, length in zip(starts, segment_lengths(starts, len(keys)), strict=True):
            yield int(keys[start]), batch.slice(start, length)


def map_groups(
    frame: DataFrame,
    key: str,
    tasks: int,
    work: Callable[[int, Iterator[pa.RecordBatch]], Iterable[pa.RecordBatch]],
    schema: pa.Schema,
    order: Sequence[str] = (),
) -> DataFrame:
    """Run `work` on the rows that share each integer key. They are streamed, so a group need not fit in memory."""

    def run(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for value, parts in groupby(_stretches(batches, key), itemgetter(0)):
            yield from work(value, (part for _, part in parts))

    return map_batches(spread(frame, tasks, key).sortWithinPartitions(key, *order), run, schema)


def spread(frame: DataFrame, tasks: int, key: str) -> DataFrame:
    """Deal consecutive keys to tasks in turn. Hashing, all that Spark 4.0 has, loads the tasks unevenly."""
    if hasattr(DataFrame, "repartitionById"):
        return frame.repartitionById(tasks, F.pmod(key, F.lit(tasks)).cast("int"))
    return frame.repartition(tasks, key)


def narrowed(rows: DataFrame, wanted: DataFrame, count: int) -> DataFrame:
    """Most of the rows of meters other than the `count` in `wanted` are dropped, ahead of a shuffle that joins them.

    At 8 bytes a meter, a broadcast of id hashes costs far less than shuffling the others' arrays.
    """
    if count > MAX_BROADCAST_METERS:
        return rows
    hashes = F.broadcast(wanted.select(F.xxhash64("meter_id").alias("wanted")))
    return rows.join(hashes, F.xxhash64("meter_id") == F.col("wanted"), "left_semi")
