"""Delta reads and writes, and the one place where lineage is broken."""

import os
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property

import pandas as pd
import pyarrow as pa
from pyspark.errors import AnalysisException
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql.pandas.types import from_arrow_schema
from pyspark.sql.types import StructType

from drspark.errors import InputError
from drspark.lake import direct
from drspark.lake.files import Files, files_of
from drspark.lake.tables import Table
from drspark.settings.paths import is_url, literal_path

ROWS_PER_FILE = 1_000_000
# Checkpoints are mostly packed numbers, which neither compress nor repeat.
SCRATCH_OPTIONS = {"compression": "none", "parquet.enable.dictionary": "false"}


def spark_schema(schema: pa.Schema) -> StructType:
    return from_arrow_schema(schema)


class Lake:
    """A folder of Delta tables. Spark starts on first use, so a fault found before then is reported at once."""

    def __init__(self, path: str, start_spark: Callable[[], SparkSession]) -> None:
        self.path = path.rstrip("/")
        self._start_spark = start_spark
        self._collected: dict[str, pa.Table] = {}
        self._scratch: str | None = None

    @cached_property
    def spark(self) -> SparkSession:
        return self._start_spark()

    @cached_property
    def cores(self) -> int:
        """How many tasks can run at once. Spark Connect and clusters that grow on demand only say so in settings."""
        if stated := self.spark.conf.get("spark.default.parallelism", None):
            return int(stated)
        if context := getattr(self.spark, "_sc", None):
            return context.defaultParallelism
        return int(self.spark.conf.get("spark.sql.shuffle.partitions") or 1)

    @cached_property
    def files(self) -> Files:
        return files_of(self.path, lambda: self.spark)

    def other(self, path: str) -> "Lake":
        return Lake(path, lambda: self.spark)

    def location(self, table: Table) -> str:
        return f"{self.path}/{table.name}"

    def has(self, table: Table) -> bool:
        return bool(self.files.names(f"{table.name}/_delta_log"))

    def read(self, table: Table) -> DataFrame:
        absent = InputError(
            f"{self.path}: the lake has no table '{table.name}' yet. Run `drspark {table.stage}` first."
        )
        if not is_url(self.path) and not os.path.isdir(self.location(table)):
            raise absent
        try:
            frame = self.spark.read.format("delta").load(self.location(table))
            frame.schema  # noqa: B018 - Spark Connect looks for the table only now
        except AnalysisException as error:
            if error.getCondition() in ("PATH_NOT_FOUND", "DELTA_PATH_DOES_NOT_EXIST", "DELTA_TABLE_NOT_FOUND"):
                raise absent from None
            raise
        return frame

    def collect(self, table: Table) -> pa.Table:
        """A small table, on the driver."""
        if table.name not in self._collected:
            is_direct = direct.reaches(self.path) and self.has(table)
            rows = direct.read(self.location(table)) if is_direct else self.read(table).toArrow()
            self._collected[table.name] = rows.select(table.schema.names).cast(table.schema)
        return self._collected[table.name]

    def write(self, table: Table, rows: DataFrame | pa.Table | pd.DataFrame, extra_columns: Sequence[str] = ()) -> None:
        """Replace the table's rows, in one Delta commit."""
        self._collected.pop(table.name, None)
        if isinstance(rows, pd.DataFrame) and rows.empty:
            rows = table.schema.empty_table()
        elif isinstance(rows, pd.DataFrame):
            rows = pa.Table.from_pandas(rows, table.schema, preserve_index=False).replace_schema_metadata()
        if isinstance(rows, pa.Table):
            small = rows.select(table.schema.names).cast(table.schema)
            if direct.reaches(self.path):
                direct.write(self.location(table), small, table.partitions)
                self._collected[table.name] = small
                return
            frame = self.frame(small).coalesce(small.num_rows // ROWS_PER_FILE + 1)
        else:
            typed = [F.col(field.name).cast(field.dataType) for field in spark_schema(table.schema)]
            small, frame = None, rows.select(*typed, *extra_columns)
        writer = frame.write.format("delta").mode("overwrite").option("overwriteSchema", True)
        writer.partitionBy(*table.partitions).save(self.location(table))
        if small is not None:
            self._collected[table.name] = small

    def clear(self, table: Table) -> None:
        self.write(table, table.schema.empty_table())

    def frame(self, rows: pa.Table) -> DataFrame:
        return self.spark.createDataFrame(rows, spark_schema(rows.schema))

    def check_writable(self) -> None:
        if is_url(self.path):
            return
        existing = self.path
        while not os.path.exists(existing):
            existing = os.path.dirname(existing) or os.sep
        if not os.path.isdir(existing) or not os.access(existing, os.W_OK):
            cause = "is not writable" if os.path.isdir(existing) else "is not a folder"
            raise InputError(
                f"{self.path}: cannot write the lake, because {existing} {cause}. Choose another with --lake."
            )

    @contextmanager
    def scratch(self) -> Iterator[None]:
        """The life of checkpoints."""
        self.check_writable()
        is_new = not os.path.exists(self.path)
        folder = f"_scratch-{uuid.uuid4().hex[:12]}"
        self._scratch = f"{self.path}/{folder}"
        try:
            yield
        finally:
            self._scratch = None
            self.files.delete(folder)
            if is_new and os.path.isdir(self.path) and not os.listdir(self.path):
                os.rmdir(self.path)

    def checkpoint(self, frame: DataFrame) -> DataFrame:
        """Compute `frame` once. Files in the lake, unlike a cache, outlive a lost worker and are read by column."""
        if self._scratch is None:
            raise RuntimeError("A checkpoint needs an open scratch()")
        path = f"{self._scratch}/{uuid.uuid4().hex[:12]}"
        frame.write.options(**SCRATCH_OPTIONS).parquet(path)
        return self.spark.read.schema(frame.schema).parquet(literal_path(path))
