"""What an engine offers beyond PySpark's DataFrame API."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from inspect import signature
from math import inf
from pathlib import Path
from typing import Any, ClassVar, TypeGuard

import pyarrow as pa
import pyspark
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql.pandas.types import from_arrow_schema, to_arrow_schema
from pyspark.sql.types import StructType

from drspark.engine.object_store import Options

Batches = Iterable[pa.RecordBatch]
# PySpark 4 has `toArrow` and `applyInArrow`, and makes a DataFrame of an Arrow table. 3.5 has only `mapInArrow`.
IS_PYSPARK_4 = not pyspark.__version__.startswith("3.")
ROWS_IN_BATCH = 65_536


class Engine(ABC):
    """It starts on first use, so that a fault found before then is reported at once."""

    name: ClassVar[str]
    # Whether it has Spark's catalog, its connectors to object stores, and all of Delta's SQL.
    is_spark: ClassVar[bool]
    # Larger tables than this are not sent to the engine inside a plan.
    max_inline_bytes: ClassVar[float] = inf

    @abstractmethod
    def start(self) -> SparkSession:
        """The session. Not even a column can be named before this."""

    @property
    @abstractmethod
    def cores(self) -> int:
        """How many tasks can run at once."""

    @property
    @abstractmethod
    def local_folder(self) -> Path | None:
        """A temporary folder that the driver and all tasks share. A cluster has none."""

    @abstractmethod
    def path(self, path: str) -> str:
        """How to name a folder to the engine's writers and to its Delta reader."""

    @abstractmethod
    def read_parquet(self, paths: Sequence[str], schema: StructType) -> DataFrame:
        """Files or folders, whose names are not patterns."""

    @abstractmethod
    def map_batches(self, frame: DataFrame, work: Callable[[Batches], Batches], schema: pa.Schema) -> DataFrame:
        """Run `work` on each partition."""

    @abstractmethod
    def map_tasks(self, tasks: int, work: Callable[[int], Batches], schema: pa.Schema) -> DataFrame:
        """Run `work` on each number below `tasks`."""

    @abstractmethod
    def map_groups(
        self, frame: DataFrame, key: str, tasks: int, work: Callable[[pa.Table], Batches], schema: pa.Schema
    ) -> DataFrame:
        """Run `work` on the rows that share each value of an integer column. They come in no particular order."""

    @abstractmethod
    def in_order(self, frame: DataFrame, order: Sequence[str]) -> Iterator[pa.RecordBatch]:
        """Sorted rows, streamed to the driver."""

    @abstractmethod
    def store_options(self, url: str) -> Options | None:
        """With which Python reaches the same object store as the engine. None if only the engine can be relied on."""

    def rebalanced(self, frame: DataFrame, partitions: Sequence[str]) -> DataFrame:
        """Rows of meters, so placed that a write gives each partition of a table few files, and none too large."""
        return frame

    def in_processes(self, work: Callable[[pa.Table], Batches]) -> Callable[[pa.Table], Batches]:
        """The same work, with no two of its tasks sharing an interpreter. Spark's never do."""
        return work

    def hashed(self, *columns: str | Column) -> Column:
        """`xxhash64`, for text columns that come straight from a table."""
        return F.xxhash64(*columns)

    def among(self, rows: DataFrame, key: Column, wanted: DataFrame) -> DataFrame:
        """The rows whose integer `key` is in the one column of `wanted`. Only that column is held in memory."""
        return rows.join(F.broadcast(wanted), key == F.col(wanted.columns[0]), "left_semi")

    def input_path(self, path: str) -> str:
        """Where an input is read from. It stays a URL only if the engine's own readers fetch it."""
        return path

    def frame(self, rows: pa.Table) -> DataFrame:
        if IS_PYSPARK_4 and rows.nbytes <= self.max_inline_bytes:
            return self.start().createDataFrame(rows, spark_schema(rows.schema))
        return self.map_tasks(1, lambda _: rows.to_batches(ROWS_IN_BATCH), rows.schema)

    @abstractmethod
    def to_arrow(self, frame: DataFrame) -> pa.Table:
        """All the rows, on the driver."""

    def tasks_done(self) -> tuple[int, int] | None:
        """Count the running job's tasks that have ended, and all of them, if that is known. Any thread may ask."""
        return None

    def working(self) -> AbstractContextManager[None]:
        """Around a piece of work. If that fails or is interrupted, no task of it outlives this."""
        return nullcontext()


def is_frame(rows: object) -> TypeGuard[DataFrame]:
    """In PySpark 3.5, Spark Connect's DataFrame is a class apart."""
    return isinstance(rows, DataFrame) or type(rows).__module__ == "pyspark.sql.connect.dataframe"


def gathered(batches: Batches, least_bytes: int) -> Iterator[pa.RecordBatch]:
    """The same rows in the same order, in batches of which only the last may be smaller than `least_bytes`."""
    held, size = [], 0
    for batch in filter(len, batches):
        held.append(batch)
        size += batch.nbytes
        if size >= least_bytes:
            joined, held, size = one_batch(pa.Table.from_batches(held)), [], 0
            yield joined
    if held:
        yield one_batch(pa.Table.from_batches(held))


def one_batch(rows: pa.Table) -> pa.RecordBatch:
    return pa.RecordBatch.from_arrays([one_array(column) for column in rows.columns], schema=rows.schema)


def one_array(column: pa.ChunkedArray) -> pa.Array:
    """`combine_chunks` would copy even a single chunk."""
    return column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()


def arrow_schema(frame: DataFrame) -> pa.Schema:
    """Without running a job."""
    # From PySpark 4.2 on, instants get their zone only if it is named.
    zone: dict[str, Any] = {"timezone": "UTC"} if "timezone" in signature(to_arrow_schema).parameters else {}
    return pa.schema(field.with_nullable(True) for field in to_arrow_schema(frame.schema, **zone))


def spark_schema(schema: pa.Schema) -> StructType:
    return from_arrow_schema(schema)
