"""How stages hand work to Python, on either engine."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from math import ceil

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import DataFrame

from drspark.engine.base import Batches, one_array
from drspark.engine.session import engine_of

MAX_BROADCAST_METERS = 4_000_000
# Rows this large are put in order one by one, since a sorted copy of them would double a task's memory.
LARGE_ROW_BYTES = 64 << 10


def task_count(work: float, work_per_task: float, cores: int, least_per_task: float) -> int:
    """Whole waves of tasks for a large job, and no idle task for a small one."""
    wanted = ceil(work / work_per_task / cores) * cores
    return max(1, min(wanted, ceil(work / least_per_task)))


def with_schema(schema: pa.Schema, rows: int, /, **columns: object) -> pa.RecordBatch:
    """A batch in which a scalar is repeated, and a column that is not given is null. So is NaN in a pandas Series."""
    arrays = []
    for field in schema:
        value = columns.get(field.name)
        if isinstance(value, pa.ChunkedArray):
            value = one_array(value)
        if value is None:
            arrays.append(pa.nulls(rows, field.type))
        elif isinstance(value, pa.Array):
            arrays.append(value if value.type == field.type else value.cast(field.type))
        elif hasattr(value, "__len__") and not isinstance(value, str | bytes):
            arrays.append(pa.array(value, field.type))
        else:
            arrays.append(pa.repeat(pa.scalar(value, field.type), rows))
    return pa.RecordBatch.from_arrays(arrays, schema=schema)


def conformed(schema: pa.Schema, batch: pa.RecordBatch) -> pa.RecordBatch:
    """The batch's columns that `schema` has, and nulls for the rest."""
    return with_schema(schema, len(batch), **dict(zip(batch.schema.names, batch.columns, strict=True)))


def to_arrow(frame: DataFrame) -> pa.Table:
    """All the rows, on the driver."""
    return engine_of(frame).to_arrow(frame)


def from_arrays(
    schema: pa.Schema, columns: Mapping[str, np.ndarray] | pd.DataFrame, **others: object
) -> pa.RecordBatch:
    """NaN becomes null, in lists too, and so does a column that is not given. A matrix becomes a column of lists.

    The `others` are as `with_schema` takes them.
    """

    def converted(values: np.ndarray, kind: pa.DataType) -> pa.Array:
        if values.ndim == 1:
            return pa.array(values, kind, from_pandas=True)
        items = pa.array(values.ravel(), kind.value_type, from_pandas=True)
        return pa.ListArray.from_arrays(np.arange(len(values) + 1, dtype=np.int32) * values.shape[1], items, kind)

    given = {each.name: converted(columns[each.name], each.type) for each in schema if each.name in columns}
    return with_schema(schema, len(next(iter(given.values()))), **given, **others)


def map_batches(frame: DataFrame, work: Callable[[Batches], Batches], schema: pa.Schema) -> DataFrame:
    """Run `work` on each partition. Neither engine promises which rows share one, nor their order."""
    return engine_of(frame).map_batches(frame, work, schema)


def map_groups(
    frame: DataFrame,
    key: str,
    tasks: int,
    work: Callable[[int, Iterator[pa.RecordBatch]], Batches],
    schema: pa.Schema,
    order: Sequence[str] = (),
    in_processes: bool = False,
) -> DataFrame:
    """The grouped UDF: run `work` on the rows that share each integer key, sorted by the columns in `order`.

    Ask for `in_processes` if the work is long and mostly Python's. On the embedded engine that costs seconds to start.
    """
    engine = engine_of(frame)

    def run(rows: pa.Table) -> Batches:
        return work(rows[key][0].as_py(), _sorted(rows, order))

    return engine.map_groups(frame, key, tasks, engine.in_processes(run) if in_processes else run, schema)


def _sorted(rows: pa.Table, order: Sequence[str]) -> Iterator[pa.RecordBatch]:
    if not order:
        return iter(rows.to_batches())
    places = pc.sort_indices(rows, [(name, "ascending") for name in order])
    if rows.nbytes < LARGE_ROW_BYTES * rows.num_rows:
        return iter(rows.take(places).to_batches())
    return (batch for place in places.to_pylist() for batch in rows.slice(place, 1).to_batches() if len(batch))


def prefilter_by_meter(rows: DataFrame, wanted: DataFrame, count: int) -> DataFrame:
    """Most of the rows of meters other than the `count` in `wanted` are dropped, ahead of a shuffle that joins them.

    At 8 bytes a meter, a broadcast of id hashes costs far less than shuffling the others' arrays.
    """
    if count > MAX_BROADCAST_METERS:
        return rows
    engine = engine_of(rows)
    return engine.among(rows, engine.hashed("meter_id"), wanted.select(engine.hashed("meter_id").alias("wanted")))
