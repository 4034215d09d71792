"""Delta reads and writes, and the one place where lineage is broken."""

import os
import uuid
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from drspark.engine.base import Engine, is_frame, spark_schema
from drspark.engine.files import Files, files_of
from drspark.engine.object_store import is_plain
from drspark.engine.tasks import to_arrow
from drspark.errors import InputError, SetupError
from drspark.lake import direct
from drspark.lake.delta_log import PLAIN, RETENTION, latest_version, rows_added
from drspark.lake.delta_reader import read_data_files, read_delta
from drspark.lake.integrity.checks import hadoop_checksum_path
from drspark.lake.integrity.faults import Fault, damage_error
from drspark.lake.integrity.inspector import Inspector
from drspark.lake.integrity.inventory import TableRecord
from drspark.lake.integrity.spares import spare_path
from drspark.lake.state import State, check_format, mark_format
from drspark.lake.tables import EVERY_TABLE, RUNS, Table
from drspark.settings.paths import is_url, local_path

ROWS_PER_FILE = 1_000_000
WRITES_AT_ONCE = 4
# Checkpoints are mostly packed numbers, which neither compress nor repeat.
SCRATCH_OPTIONS = {"compression": "none", "parquet.enable.dictionary": "false"}
# Sail holds each file in memory until it is complete, and has one open for each core and partition.
SAIL_OPTIONS = {"target_file_size": str(16 << 20)}
SCRATCH = "_scratch-"
Rows: TypeAlias = DataFrame | pa.Table | pd.DataFrame


@dataclass(frozen=True)
class Kept:
    """The rows of a table that a write leaves as they are."""

    column: str
    values: Collection[Any]

    def __bool__(self) -> bool:
        return bool(self.values)

    @property
    def replace_predicate(self) -> str:
        """SQL for the rows that are not kept. In hexadecimal, no id can be mistaken for code."""
        listed = ", ".join(f"'{str(value).encode().hex().upper()}'" for value in self.values)
        return f"hex(cast({self.column} as string)) not in ({listed})"


class Lake:
    """A folder of Delta tables, seen as the last run left them and with this run's own writes.

    Tables that the lake lacks are read from `base`, if there is one.
    """

    def __init__(self, path: str, engine: Engine, base: "Lake | None" = None) -> None:
        self.path = path.rstrip("/")
        self._features: dict[str, list[str]] = {}
        self.scratch_prefix = SCRATCH
        self.check_lease: Callable[[], None] = lambda: None  # raises if another run has taken the lake
        self.versions_read: dict[str, int] = {}
        self.rows_written: dict[str, int] = {}
        self.engine, self._base = engine, base
        self._collected: dict[tuple[str, int], pa.Table] = {}
        self._scratch: str | None = None
        self._readable: Collection[Table] | None = None
        self._writable: Collection[Table] | None = None

    def start(self) -> SparkSession:
        """Not even a column can be named before this."""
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
        """Those that keep the table from being read."""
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

    def other(self, path: str) -> "Lake":
        return Lake(path, self.engine)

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
        """Only Spark can use a table that is more than its Parquet files."""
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

    def _find(self, table: Table) -> tuple["Lake", int]:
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
        """A column that the table has gained since an earlier release wrote it is null, here and in `collect`."""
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
        """A small table, on the driver."""
        lake, version = self._find(table)
        if (table.name, version) not in lake._collected:
            rows = direct.read(lake.folder(table), version) if lake.is_direct(table) else to_arrow(self.read(table))
            for field in (each for each in table.schema if each.name not in rows.column_names):
                rows = rows.append_column(field, pa.nulls(rows.num_rows, field.type))
            lake._collected[table.name, version] = rows.select(table.schema.names).cast(table.schema)
        return lake._collected[table.name, version]

    def write(self, table: Table, rows: Rows, extra_columns: Sequence[str] = (), kept: Kept | None = None) -> None:
        """Replace the table's rows, in one Delta commit."""
        if not kept:
            self._write(table, rows, extra_columns)
        elif table.is_large:
            self.replace(table, rows, kept.replace_predicate)
        else:
            new = to_arrow(rows) if is_frame(rows) else rows
            old = self.collect(table).filter(pc.field(kept.column).isin(list(kept.values)))
            self._write(table, pa.concat_tables([old, typed(table, new)]))

    def write_together(self, rows_of: Mapping[Table, pa.Table | pd.DataFrame], kept: Kept | None = None) -> None:
        """Several tables whose rows the driver holds. Most of each write is a wait for its commit."""
        with ThreadPoolExecutor(WRITES_AT_ONCE) as threads:
            for written in [threads.submit(self.write, table, rows, kept=kept) for table, rows in rows_of.items()]:
                written.result()

    def replace(self, table: Table, rows: Rows, where: str) -> None:
        if self.engine.is_spark:
            self._write(table, rows, replacing=where)
        else:  # Sail's replaceWhere fails on columns of arrays
            self.sql(table, "DELETE FROM", f"WHERE {where}")
            self.append(table, rows)

    def append(self, table: Table, rows: Rows) -> None:
        self._write(table, rows, append=self.has(table))

    def clear(self, *tables: Table) -> None:
        self.write_together({table: table.schema.empty_table() for table in tables})

    def _write(
        self, table: Table, rows: Rows, extra_columns: Sequence[str] = (), append: bool = False, replacing: str = ""
    ) -> None:
        small = None if is_frame(rows) else typed(table, rows)
        replaces_all = not (append or replacing or table.is_journal)
        if small is not None and replaces_all and self._is_known_to_hold(table, small):
            return
        with self.committing(table) as is_new:
            if self.is_direct(table) and small is not None and not (replacing or table.codes):
                direct.write(self.folder(table), small, table.partitions, append)
            else:
                frame = rows if small is None else self.frame(small).coalesce(small.num_rows // ROWS_PER_FILE + 1)
                options = self._write_options(is_new, append, replacing)
                writer = self._conformed(frame, table, extra_columns).write.format("delta").options(**options)
                writer = writer.mode("append" if append else "overwrite").partitionBy(*table.partitions)
                writer.save(self.engine.path(self.location(table)))
        if small is not None and replaces_all:
            self._collected[table.name, self.state.versions[table.name]] = small

    def _write_options(self, is_new: bool, append: bool, replacing: str) -> dict[str, str]:
        options = dict(RETENTION)
        if replacing:
            options["replaceWhere"] = replacing
        elif not append:
            options["overwriteSchema"] = "true"
        if not self.engine.is_spark:
            options |= SAIL_OPTIONS
        elif is_new:
            options |= PLAIN
        return options

    def _is_known_to_hold(self, table: Table, rows: pa.Table) -> bool:
        version = self.state.versions.get(table.name, -1)
        held = self._collected.get((table.name, version))
        return held is not None and held.equals(rows) and version == latest_version(self.files, table.name)

    def _conformed(self, frame: DataFrame, table: Table, extra_columns: Sequence[str]) -> DataFrame:
        # Types are named in SQL, since over Spark Connect a type object would put a collation in the table's schema.
        columns = {
            each.name: F.col(each.name).cast(each.dataType.simpleString()) for each in spark_schema(table.schema)
        }
        columns |= {name: F.col(name) for name in extra_columns}
        columns |= {name: F.crc32(columns[text].cast("binary")) for name, text in table.codes.items()}
        if not self.engine.is_spark:
            # Sail would declare NOT NULL any column that it knows to be filled, and a later row could not be added.
            columns = {name: F.when(F.spark_partition_id() >= 0, column) for name, column in columns.items()}
        return frame.select(*(column.alias(name) for name, column in columns.items()))

    def write_files(self, table: Table, files: pa.Table, kept: Kept | None) -> None:
        """Replace the table's rows with those that tasks wrote by `direct.write_files`."""
        if table.name not in self.state.versions:
            self.clear(table)
        elif set(self.column_names(table)) != set(table.schema.names):  # an earlier release's
            self._write(table, self.read(table))
        if kept:
            self.sql(table, "DELETE FROM", f"WHERE {kept.replace_predicate}")
        with self.committing(table):
            direct.commit_files(self.folder(table), files, append=bool(kept))

    def delete(self, table: Table, rows: DataFrame, where: str) -> None:
        """Those of the table's rows that meet `where` and equal one of `rows` in its columns. They are `old` there."""
        view = f"drspark_{uuid.uuid4().hex}"
        same = " AND ".join(f"old.`{name}` = listed.`{name}`" for name in rows.columns)
        rows.createTempView(view)
        try:
            self.sql(table, "MERGE INTO", f"old USING {view} listed ON {same} AND {where} WHEN MATCHED THEN DELETE")
        finally:
            self.start().catalog.dropTempView(view)

    def sql(self, table: Table, command: str, rest: str) -> None:
        """Change a table by a statement. Delta's Python API needs a plug-in under Spark Connect."""
        location = self.engine.path(self.location(table)).replace("`", "``")
        with self.committing(table, adds_rows=False):
            self.start().sql(f"{command} delta.`{location}` {rest}").collect()

    @contextmanager
    def committing(self, table: Table, adds_rows: bool = True) -> Iterator[bool]:
        """Wrap one commit to a table, and yield whether the table is new. From then on, this run sees that version.

        An engine commits as soon as its write ends, perhaps long after the lease was lost. So the lease is checked
        again afterwards, and the commit must directly follow the version that this run had. No run then records
        another's commit as its own, and the next run undoes it.
        """
        if self._writable is not None and table not in self._writable:
            raise RuntimeError(f"Only the stage `{table.stage}` may write the table '{table.name}'")
        self.check_lease()
        mark_format(self.files)
        if self.inspector.has_unusable_log(table):
            self.begin_again(table)
        before = latest_version(self.files, table.name)
        if not table.is_journal and before != self.state.versions.get(table.name, before):
            raise self.written_by_another(table)
        self.rows_written.setdefault(table.name, 0)
        yield before is None
        self.check_lease()
        if (version := latest_version(self.files, table.name)) is None:
            raise InputError(f"{self.path}: Spark wrote this lake where the driver cannot see it. Give it as a URL.")
        if version != before:
            if version != (0 if before is None else before + 1):
                raise self.written_by_another(table)
            self.inspector.note_commit(table, version)
            if adds_rows:
                self.rows_written[table.name] += rows_added(self.files, table.name, version)
        if not table.is_journal:
            self.state.versions[table.name] = version
            if generation := self.record(table).generation:
                self.state.generations[table.name] = generation

    def written_by_another(self, table: Table) -> SetupError:
        return SetupError(
            f"{self.path}: another program wrote to the table '{table.name}' during this run, so the run does not "
            "count. Try again when that program has ended."
        )

    def begin_again(self, table: Table) -> None:
        """Set the table's log aside, so that its next write makes a new table."""
        self.check_lease()
        self.inspector.begin_again(table)
        self._features.pop(table.name, None)
        self._collected = {key: rows for key, rows in self._collected.items() if key[0] != table.name}

    def give_up(self, table: Table) -> None:
        """Take a table out of the state, whether damaged or not, so that its stage makes it again."""
        self.inspector.give_up(table, self.faults(table))
        del self.state.versions[table.name]

    def delete_files(self, table: Table, paths: Iterable[str]) -> None:
        """Delete data files of a table for good, with their spares and Hadoop's checksums."""
        for path in paths:
            self.check_lease()
            self.files.delete(f"{table.name}/{path}")
            self.files.delete(f"{table.name}/{hadoop_checksum_path(path)}")
            if table.has_spare:
                self.files.delete(spare_path(table.name, path))

    def frame(self, rows: pa.Table) -> DataFrame:
        return self.engine.frame(rows)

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
        """Open a scratch folder for checkpoints, and delete it on exit."""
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
        if local := local_path(self._scratch):
            os.makedirs(local, exist_ok=True)
        frame.write.options(**SCRATCH_OPTIONS).parquet(self.engine.path(path))
        return self.engine.read_parquet([path], frame.schema)


def typed(table: Table, rows: pa.Table | pd.DataFrame) -> pa.Table:
    if isinstance(rows, pa.Table):
        return rows.select(table.schema.names).cast(table.schema)
    if rows.empty:
        return table.schema.empty_table()
    return pa.Table.from_pandas(rows, table.schema, preserve_index=False).replace_schema_metadata()
