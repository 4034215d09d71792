"""Delta reads and writes, and the one place where lineage is broken."""

import os
import uuid
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql.pandas.types import from_arrow_schema
from pyspark.sql.types import StructType

from drspark.errors import InputError
from drspark.lake import direct
from drspark.lake.delta_log import RETENTION, latest_version, rows_added
from drspark.lake.files import Files, files_of
from drspark.lake.state import State, check_format, mark_format
from drspark.lake.tables import RUNS, Table
from drspark.settings.paths import is_url, literal_path

ROWS_PER_FILE = 1_000_000
# Checkpoints are mostly packed numbers, which neither compress nor repeat.
SCRATCH_OPTIONS = {"compression": "none", "parquet.enable.dictionary": "false"}
SCRATCH = "_scratch-"
Rows: TypeAlias = DataFrame | pa.Table | pd.DataFrame


def spark_schema(schema: pa.Schema) -> StructType:
    return from_arrow_schema(schema)


@dataclass(frozen=True)
class Kept:
    """The rows of a table that a write leaves as they are."""

    column: str
    values: Collection[Any]

    @property
    def others(self) -> str:
        """As SQL. In hexadecimal, no id can be mistaken for code."""
        listed = ", ".join(f"'{str(value).encode().hex().upper()}'" for value in self.values)
        return f"hex(cast({self.column} as string)) not in ({listed})"


class Lake:
    """A folder of Delta tables, seen as the last run left them and with this run's own writes.

    Spark starts on first use, so a fault found before then is reported at once. Tables that the lake lacks are read
    from `base`, if there is one.
    """

    def __init__(self, path: str, start_spark: Callable[[], SparkSession], base: "Lake | None" = None) -> None:
        self.path, self.is_direct = path.rstrip("/"), direct.reaches(path)
        self.scratch_prefix = SCRATCH
        self.before_commit: Callable[[], None] = lambda: None
        self.versions_read: dict[str, int] = {}
        self.rows_written: dict[str, int] = {}
        self._start_spark, self._base = start_spark, base
        self._collected: dict[tuple[str, int], pa.Table] = {}
        self._scratch: str | None = None

    @cached_property
    def spark(self) -> SparkSession:
        return self._start_spark()

    def start(self) -> SparkSession:
        """Not even a column can be named before this."""
        return self.spark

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
        files = files_of(self.path, self.start)
        check_format(files, self.path)
        return files

    @cached_property
    def state(self) -> State:
        runs = self.collect(RUNS).sort_by("number") if self.has(RUNS) else None
        return State.from_json(runs["state"][-1].as_py()) if runs else State()

    def other(self, path: str) -> "Lake":
        return Lake(path, self.start)

    def location(self, table: Table) -> str:
        return f"{self.path}/{table.name}"

    def has(self, table: Table) -> bool:
        if table.is_journal:
            return latest_version(self.files, table.name) is not None
        return table.name in self.state.versions or bool(self._base and self._base.has(table))

    def _find(self, table: Table) -> tuple["Lake", int]:
        version = latest_version(self.files, table.name) if table.is_journal else self.state.versions.get(table.name)
        if version is None and self._base:
            return self._base._find(table)
        if version is None:
            raise InputError(
                f"{self.path}: the lake has no table '{table.name}' yet. Run `drspark {table.stage}` first."
            )
        if not table.is_journal:
            self.versions_read.setdefault(table.name, version)
        return self, version

    def read(self, table: Table) -> DataFrame:
        lake, version = self._find(table)
        if lake.is_direct and not table.partitions:
            # Spark would take seconds to read the log.
            files, schema = direct.data_files(lake.location(table), version)
            fields = StructType.fromJson(schema)
            return self.spark.read.schema(fields).parquet(*files) if files else self.spark.createDataFrame([], fields)
        return self.spark.read.format("delta").option("versionAsOf", version).load(lake.location(table))

    def collect(self, table: Table) -> pa.Table:
        """A small table, on the driver."""
        lake, version = self._find(table)
        if (table.name, version) not in lake._collected:
            rows = direct.read(lake.location(table), version) if lake.is_direct else self.read(table).toArrow()
            lake._collected[table.name, version] = rows.select(table.schema.names).cast(table.schema)
        return lake._collected[table.name, version]

    def write(self, table: Table, rows: Rows, extra_columns: Sequence[str] = (), kept: Kept | None = None) -> None:
        """Replace the table's rows, in one Delta commit."""
        if not (kept and kept.values):
            self._write(table, rows, extra_columns)
        elif table.is_large:
            self.replace(table, rows, kept.others)
        else:
            new = rows.toArrow() if isinstance(rows, DataFrame) else rows
            old = self.collect(table).filter(pc.field(kept.column).isin(list(kept.values)))
            self._write(table, pa.concat_tables([old, typed(table, new)]))

    def replace(self, table: Table, rows: Rows, where: str) -> None:
        self._write(table, rows, replacing=where)

    def append(self, table: Table, rows: Rows) -> None:
        self._write(table, rows, append=self.has(table))

    def clear(self, table: Table) -> None:
        self.write(table, table.schema.empty_table())

    def _write(
        self, table: Table, rows: Rows, extra_columns: Sequence[str] = (), append: bool = False, replacing: str = ""
    ) -> None:
        small = None if isinstance(rows, DataFrame) else typed(table, rows)
        with self.committing(table):
            if small is not None and self.is_direct and not replacing:
                direct.write(self.location(table), small, table.partitions, append)
            else:
                frame = rows if small is None else self.frame(small).coalesce(small.num_rows // ROWS_PER_FILE + 1)
                options = {"replaceWhere": replacing} if replacing else {} if append else {"overwriteSchema": "true"}
                writer = (
                    frame.select(*_cast(table), *extra_columns).write.format("delta").options(**options, **RETENTION)
                )
                writer.mode("append" if append else "overwrite").partitionBy(*table.partitions).save(
                    self.location(table)
                )
        if small is not None and not (append or replacing or table.is_journal):
            self._collected[table.name, self.state.versions[table.name]] = small

    def write_files(self, table: Table, files: pa.Table) -> None:
        """Replace the table's rows with those that tasks wrote by `direct.write_file`."""
        if table.name not in self.state.versions:
            self.clear(table)
        with self.committing(table):
            direct.commit_files(self.location(table), files.filter(pc.field("table") == table.name))

    def delta(self, table: Table) -> Any:
        from delta.tables import DeltaTable

        return DeltaTable.forPath(self.spark, self.location(table))

    @contextmanager
    def committing(self, table: Table) -> Iterator[None]:
        """Around whatever changes a table. From then on, this run sees the new version."""
        self.before_commit()
        mark_format(self.files)
        before = latest_version(self.files, table.name)
        self.rows_written.setdefault(table.name, 0)
        yield
        if (version := latest_version(self.files, table.name)) is None:
            raise InputError(f"{self.path}: Spark wrote this lake where the driver cannot see it. Give it as a URL.")
        if version != before:
            self.rows_written[table.name] += rows_added(self.files, table.name, version)
        if not table.is_journal:
            self.state.versions[table.name] = version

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
        folder = f"{self.scratch_prefix}{uuid.uuid4().hex[:12]}"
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


def _cast(table: Table) -> list[Column]:
    return [F.col(field.name).cast(field.dataType) for field in spark_schema(table.schema)]


def typed(table: Table, rows: pa.Table | pd.DataFrame) -> pa.Table:
    if isinstance(rows, pa.Table):
        return rows.select(table.schema.names).cast(table.schema)
    if rows.empty:
        return table.schema.empty_table()
    return pa.Table.from_pandas(rows, table.schema, preserve_index=False).replace_schema_metadata()
