"""Reading the lake's tables."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from functools import cached_property
from typing import Self

import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from drspark.engine.base import Engine, spark_schema
from drspark.engine.files import Files, files_of
from drspark.engine.object_store import is_plain
from drspark.engine.tasks import to_arrow
from drspark.errors import InputError, SetupError
from drspark.lake.delta import direct
from drspark.lake.delta.log import latest_version
from drspark.lake.delta.reader import read_data_files, read_delta
from drspark.lake.integrity.faults import Fault, damage_error
from drspark.lake.integrity.inspector import Inspector
from drspark.lake.integrity.inventory import TableRecord
from drspark.lake.state import State, check_format
from drspark.lake.tables import EVERY_TABLE, RUNS, Table


class LakeView:
    """A folder of Delta tables, seen as the last run left them and with this run's own writes.

    Tables that the lake lacks are read from `base`, if there is one.
    """

    def __init__(self, path: str, engine: Engine, base: "LakeView | None" = None) -> None:
        self.path = path.rstrip("/")
        self._features: dict[str, list[str]] = {}
        self.versions_read: dict[str, int] = {}
        self.engine, self._base = engine, base
        self._collected: dict[tuple[str, int], pa.Table] = {}
        self._readable: Collection[Table] | None = None
        self._writable: Collection[Table] | None = None

    def start(self) -> SparkSession:
        """Start the engine. Not even a column can be named before this."""
        return self.engine.start()

    @property
    def cores(self) -> int:
        return self.engine.cores

    @cached_property
    def files(self) -> Files:
        files = files_of(self.path, self.engine)
        check_format(files, self.path)
        return files

    @cached_property
    def state(self) -> State:
        runs = self.collect(RUNS).sort_by("number") if self.has(RUNS) else None
        return State.from_json(runs["state"][-1].as_py()) if runs else State()

    @cached_property
    def inspector(self) -> Inspector:
        return Inspector(self.files, self.path, self.engine)

    def forget(self) -> None:
        """Drop what has been read of the lake, since another run may have changed it."""
        for name in ("state", "inspector"):
            vars(self).pop(name, None)
        self._collected.clear()

    def record(self, table: Table) -> TableRecord:
        return self.inspector.record(table, self._state_for(table))

    def _state_for(self, table: Table) -> State:
        """A journal is in no state, and must be known to be whole before one is read from it."""
        return State() if table.is_journal else self.state

    def faults(self, table: Table) -> list[Fault]:
        """Find the faults that keep the table from being read."""
        return [fault for fault in self.inspector.faults(table, self._state_for(table)) if fault.stops_reading]

    def damaged_tables(self) -> list[Table]:
        if self.faults(RUNS):  # which says what the others should hold
            return [RUNS]
        return [table for table in EVERY_TABLE.values() if self.has(table) and self.faults(table)]

    @contextmanager
    def working(self) -> Iterator[None]:
        """Run the engine. If that fails because of a damaged file, say so in place of a library's message."""
        try:
            with self.engine.working():
                yield
        except (InputError, SetupError):
            raise
        except Exception as error:
            faults = []
            with suppress(Exception):  # the first error then stands
                faults = self._faults_of_tables_read()
            if faults:
                raise damage_error(self.path, faults) from error
            raise

    def _faults_of_tables_read(self) -> list[Fault]:
        if faults := [fault for fault in self.inspector.check(RUNS, State(), past=[]) if fault.stops_reading]:
            return faults
        for name in self.versions_read:
            faults += self.inspector.check(EVERY_TABLE[name], self.state, past=[])
        return [fault for fault in faults if fault.stops_reading]

    @contextmanager
    def limited_to(self, readable: Collection[Table], writable: Collection[Table]) -> Iterator[None]:
        """Refuse all other tables for a while. A result that rested on one could not be known to be stale."""
        self._readable, self._writable = readable, writable
        try:
            yield
        finally:
            self._readable = self._writable = None

    def other(self, path: str) -> Self:
        return type(self)(path, self.engine)

    def location(self, table: Table) -> str:
        return f"{self.path}/{table.name}"

    def folder(self, table: Table) -> direct.TableFolder:
        return direct.TableFolder(self.location(table), self.engine.store_options(self.path))

    @cached_property
    def _is_reached(self) -> bool:
        return direct.reaches(self.path) or (is_plain(self.path) and self.engine.store_options(self.path) is not None)

    def is_direct(self, table: Table) -> bool:
        """Whether delta-rs may stand in for the engine."""
        if not self._is_reached:
            return False
        if table.name not in self._features:
            if self.inspector.has_unusable_log(table) or latest_version(self.files, table.name) is None:
                return True
            self._features[table.name] = direct.features(self.folder(table))
        if self._features[table.name]:
            self.refuse_features(table)
        return not self._features[table.name]

    def refuse_features(self, table: Table) -> None:
        """Refuse a table that is more than its Parquet files, unless the engine is Spark."""
        if not self.engine.is_spark:
            features = direct.features(self.folder(table)) if self._is_reached else ["later features"]
            raise InputError(
                f"{self.location(table)}: a Spark session gave this table Delta's {', '.join(features)}, which the "
                "embedded engine does not support. Use --engine spark."
            )

    def has(self, table: Table) -> bool:
        if table.is_journal:
            return latest_version(self.files, table.name) is not None or bool(self.faults(table))
        return table.name in self.state.versions or bool(self._base and self._base.has(table))

    def _find(self, table: Table) -> tuple["LakeView", int]:
        """Say which lake has the table, and at which version. Every read starts here, so none meets known damage."""
        if self._readable is not None and table not in self._readable:
            raise RuntimeError(f"The stage reads the table '{table.name}', which its `Reads` do not declare")
        if (table.is_journal or table.name in self.state.versions) and (faults := self.faults(table)):
            raise damage_error(self.path, faults)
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
        """Read a table. A column that it has gained since an earlier release wrote it is null, as in `collect`."""
        rows = self.read_as_stored(table)
        if lacking := [each for each in spark_schema(table.schema) if each.name not in rows.columns]:
            rows = rows.withColumns({each.name: F.lit(None).cast(each.dataType.simpleString()) for each in lacking})
        return rows.select(*table.schema.names) if table.partitions else rows  # Sail puts those columns last

    def read_as_stored(self, table: Table) -> DataFrame:
        lake, version = self._find(table)
        if lake.is_direct(table) and self.engine.is_spark and not table.partitions:
            return read_data_files(self.engine, lake.folder(table), version)  # Spark takes seconds to read a log
        return read_delta(self.engine, lake.location(table), version)

    def column_names(self, table: Table) -> list[str]:
        """List the stored columns, which for the meters include the user's own."""
        lake, version = self._find(table)
        if lake.is_direct(table):
            return direct.column_names(lake.folder(table), version)
        return self.read_as_stored(table).columns

    def collect(self, table: Table) -> pa.Table:
        """Read a small table to the driver."""
        lake, version = self._find(table)
        if (table.name, version) not in lake._collected:
            rows = direct.read(lake.folder(table), version) if lake.is_direct(table) else to_arrow(self.read(table))
            for field in (each for each in table.schema if each.name not in rows.column_names):
                rows = rows.append_column(field, pa.nulls(rows.num_rows, field.type))
            lake._collected[table.name, version] = rows.select(table.schema.names).cast(table.schema)
        return lake._collected[table.name, version]

    def frame(self, rows: pa.Table) -> DataFrame:
        return self.engine.frame(rows)
