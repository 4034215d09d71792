"""Writing the lake's tables, and the one place where lineage is broken."""

import os
import uuid
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from drspark.engine.base import Engine, is_frame, spark_schema
from drspark.engine.tasks import to_arrow
from drspark.errors import InputError, SetupError
from drspark.lake.delta import direct
from drspark.lake.delta.log import PLAIN, RETENTION, latest_version, rows_added
from drspark.lake.integrity.checks import hadoop_checksum_path
from drspark.lake.integrity.spares import spare_path
from drspark.lake.state import State, mark_format
from drspark.lake.tables import Table
from drspark.lake.view import LakeView
from drspark.settings.paths import is_url, local_path

ROWS_PER_FILE = 1_000_000
WRITES_AT_ONCE = 4
# Checkpoints are mostly packed numbers, which neither compress nor repeat.
SCRATCH_OPTIONS = {"compression": "none", "parquet.enable.dictionary": "false"}
# Sail has its own name for that option. It writes four files at once, and holds several row groups of each.
SAIL_SCRATCH_OPTIONS = {"dictionary_enabled": "false", "max_row_group_size": "4096"}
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


class Lake(LakeView):
    """The one writer of tables. Every commit passes `committing`."""

    def __init__(self, path: str, engine: Engine, base: LakeView | None = None) -> None:
        super().__init__(path, engine, base)
        self.scratch_prefix = SCRATCH
        self.check_lease: Callable[[], None] = lambda: None  # raises if another run has taken the lake
        self.rows_written: dict[str, int] = {}
        self._scratch: str | None = None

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
        """Write several tables whose rows the driver holds. Most of each write is a wait for its commit."""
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

    def write_files(self, table: Table, files: pa.Table, kept: Kept | None, append: bool = False) -> None:
        """Replace the table's rows with those that tasks wrote by `direct.write_files`, or add them."""
        if table.name not in self.state.versions:
            self.clear(table)
        elif set(self.column_names(table)) != set(table.schema.names):  # an earlier release's
            self._write(table, self.read(table))
        if kept:
            self.sql(table, "DELETE FROM", f"WHERE {kept.replace_predicate}")
        with self.committing(table):
            direct.commit_files(self.folder(table), files, append=append or bool(kept))

    def delete(self, table: Table, rows: DataFrame, where: str) -> None:
        """Delete each `old` row of the table that meets `where` together with one of the `listed` rows."""
        view = f"drspark_{uuid.uuid4().hex}"
        rows.createTempView(view)
        try:
            self.sql(table, "MERGE INTO", f"old USING {view} listed ON {where} WHEN MATCHED THEN DELETE")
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

    def cut_short(self, end_seconds: int) -> "Lake":
        """Make a lake in the open scratch folder that has this one's tables, but no reading from that instant on."""
        if self._scratch is None:
            raise RuntimeError("A lake that is cut short needs an open scratch()")
        earlier, contents = Lake(f"{self._scratch}/earlier", self.engine, base=self), self.state.contents
        earlier.state = State({}, self.state.made_from, replace(contents, span=[contents.span[0], end_seconds]))
        return earlier

    def checkpoint(self, frame: DataFrame) -> DataFrame:
        """Compute `frame` once. Files in the lake, unlike a cache, outlive a lost worker and are read by column."""
        if self._scratch is None:
            raise RuntimeError("A checkpoint needs an open scratch()")
        path = f"{self._scratch}/{uuid.uuid4().hex[:12]}"
        if local := local_path(self._scratch):
            os.makedirs(local, exist_ok=True)
        options = SCRATCH_OPTIONS if self.engine.is_spark else SCRATCH_OPTIONS | SAIL_SCRATCH_OPTIONS
        frame.write.options(**options).parquet(self.engine.path(path))
        return self.engine.read_parquet([path], frame.schema)


def typed(table: Table, rows: pa.Table | pd.DataFrame) -> pa.Table:
    if isinstance(rows, pa.Table):
        return rows.select(table.schema.names).cast(table.schema)
    if rows.empty:
        return table.schema.empty_table()
    return pa.Table.from_pandas(rows, table.schema, preserve_index=False).replace_schema_metadata()
