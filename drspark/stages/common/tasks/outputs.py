"""A task's named outputs. An engine lets a task return one schema, and only this module knows how they share it."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TypeAlias

import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from drspark.engine.base import Batches, gathered
from drspark.engine.files import Files
from drspark.engine.tasks import conformed, map_batches, map_groups, to_arrow, with_schema
from drspark.lake.delta import direct
from drspark.lake.store import Kept, Lake
from drspark.lake.tables import TEXT, Table
from drspark.stages.common.columns import union
from drspark.stages.common.tasks.sums import SUMS, Sums

_WHICH = "_output"
BYTES_AT_ONCE = 4 << 20
# What a task's work returns. A generator's outputs are passed on at each `yield`, so that the task need not hold them.
Steps: TypeAlias = Iterator[None] | None


@dataclass(frozen=True)
class Output:
    """Rows that go back to the stage, and not into a table. Without a schema of its own, it holds sums."""

    name: str
    schema: pa.Schema = SUMS


_FILES = Output("files", direct.FILES)


class Outputs:
    """What one task has put out so far."""

    def __init__(self, declared: Sequence[Output | Table]) -> None:
        self.batches: dict[str, list[pa.RecordBatch]] = {output.name: [] for output in declared}

    def rows(self, output: Output | Table, rows: pa.RecordBatch) -> None:
        """Add rows. Of their columns only those of the output are kept, and any that they lack is null."""
        if rows.schema.names != output.schema.names:
            rows = conformed(output.schema, rows)
        self.batches[output.name].append(rows)

    def sums(self, output: Output, key: str, sums: Sums) -> None:
        """Add sums. All with the same key, such as an event's id, must have the same arrays."""
        if len(sums.owner):
            self.rows(output, sums.as_rows(output.name, key))


class Carrier:
    """The one schema in which an engine carries some outputs: a column that says which, and the columns of them all.

    Where tasks can reach the lake they write a table's files themselves, and only the files' names are carried. The
    engine would take longer to pass on and write those rows than they take to work out.
    """

    def __init__(self, lake: Lake, outputs: Sequence[Output | Table]) -> None:
        self.declared = outputs
        self.direct_tables = [output for output in outputs if isinstance(output, Table) and lake.is_direct(output)]
        self._files: Files | None = lake.files if self.direct_tables else None
        self._carried = [output for output in outputs if not any(output is table for table in self.direct_tables)]
        if self.direct_tables:
            self._carried.append(_FILES)
        # Outputs share a column that has the same name and type.
        kinds = dict.fromkeys((field.name, field.type) for output in self._carried for field in output.schema)
        self._columns = {kind: f"{kind[0]}_{number}" for number, kind in enumerate(kinds)}
        self.schema = pa.schema([(_WHICH, TEXT), *((column, kind[1]) for kind, column in self._columns.items())])

    def column_of(self, field: pa.Field) -> str:
        return self._columns[field.name, field.type]

    def run(self, work: Callable[..., Steps], *arguments: object) -> Iterator[pa.RecordBatch]:
        """In a task: call `work(*arguments, out)`, and yield what it has put out."""
        out = Outputs([*self.declared, _FILES])
        for _ in work(*arguments, out) or ():
            yield from self._passed_on(out, least_bytes=BYTES_AT_ONCE)
        for table in self.direct_tables:
            assert self._files
            out.batches[_FILES.name] += direct.write_files(self._files, table, out.batches.pop(table.name))
        yield from self._passed_on(out, least_bytes=0)

    def _passed_on(self, out: Outputs, least_bytes: int) -> Iterator[pa.RecordBatch]:
        """Take the rows of each carried output that has gathered so many bytes, and yield them in the one schema."""
        for output in self._carried:
            batches = out.batches[output.name]
            if sum(batch.get_total_buffer_size() for batch in batches) < least_bytes:
                continue
            out.batches[output.name] = []
            for rows in gathered(batches, BYTES_AT_ONCE):
                columns = {self.column_of(field): rows[field.name] for field in output.schema}
                yield with_schema(self.schema, len(rows), **{_WHICH: output.name}, **columns)


@dataclass(frozen=True)
class TaskResults:
    """What all the tasks of one job have put out."""

    lake: Lake
    carrier: Carrier
    carried: DataFrame

    @classmethod
    def of(cls, lake: Lake, carrier: Carrier, carried: DataFrame) -> "TaskResults":
        """Run the job now, unless it has just one output that can be worked out where it is read."""
        if len(carrier.declared) > 1 or carrier.direct_tables:
            carried = lake.checkpoint(carried)
        return cls(lake, carrier, carried)

    def frame(self, *outputs: Output | Table) -> DataFrame:
        """Select the rows of an output, or of several with the same schema."""
        rows = self.carried
        if len(self.carrier.declared) > 1:
            rows = rows.where(F.col(_WHICH).isin(*(output.name for output in outputs)))
        return rows.select(*(F.col(self.carrier.column_of(field)).alias(field.name) for field in outputs[0].schema))

    @cached_property
    def files(self) -> pa.Table:
        return to_arrow(self.frame(_FILES))

    def discard(self) -> None:
        """Delete the files that the tasks have written, if they are never to be committed."""
        for table in self.carrier.direct_tables:
            self.lake.delete_files(table, self.files.filter(pc.field("table") == table.name)["name"].to_pylist())
            if not self.lake.has(table) and not self.lake.files.sizes(table.name):
                self.lake.files.delete(table.name)


def write_table(table: Table, *results: TaskResults, kept: Kept | None = None, append: bool = False) -> None:
    """Replace a table's rows with those that the tasks of some jobs have put out, or add them."""
    lake = results[0].lake
    if table in results[0].carrier.direct_tables:
        files = pa.concat_tables(job.files for job in results).filter(pc.field("table") == table.name)
        if len(files) or not append:
            lake.write_files(table, files, kept, append)
    elif append:
        lake.append(table, union(job.frame(table) for job in results))
    else:
        lake.write(table, union(job.frame(table) for job in results), kept=kept)


def run_on_groups(
    lake: Lake,
    rows: DataFrame,
    key: str,
    tasks: int,
    work: Callable[[int, Iterator[pa.RecordBatch], Outputs], Steps],
    outputs: Sequence[Output | Table],
    order: Sequence[str] = (),
) -> TaskResults:
    """Run `work` on the rows that share each integer key, sorted by the columns in `order`."""
    carrier = Carrier(lake, outputs)
    return TaskResults.of(
        lake, carrier, map_groups(rows, key, tasks, partial(carrier.run, work), carrier.schema, order)
    )


def run_on_partitions(
    lake: Lake, rows: DataFrame, work: Callable[[Batches, Outputs], None], outputs: Sequence[Output | Table]
) -> TaskResults:
    """Run `work` on each partition. Neither engine promises which rows share one, nor their order."""
    carrier = Carrier(lake, outputs)
    return TaskResults.of(lake, carrier, map_batches(rows, partial(carrier.run, work), carrier.schema))


def run_on_driver(lake: Lake, work: Callable[[Outputs], None], outputs: Sequence[Output | Table]) -> TaskResults:
    """Run `work` here and now, for results that are few but go the same way as those of tasks."""
    carrier = Carrier(lake, outputs)
    carried = pa.Table.from_batches(carrier.run(work), carrier.schema).combine_chunks()
    return TaskResults(lake, carrier, lake.frame(carried).coalesce(1))
