"""Reading an input where its rows are needed, in tasks or on the driver, and counting what is found in them."""

from collections.abc import Callable, Collection, Iterable, Iterator
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from drspark.engine.tasks import map_batches, task_count, to_arrow, with_schema
from drspark.errors import InputError
from drspark.inputs.columns.layout import Layout
from drspark.inputs.columns.raw_rows import RawRows
from drspark.inputs.formats.detect import arrow_batch, read_piece
from drspark.inputs.formats.files import PIECE_BYTES, Piece, parts_of
from drspark.inputs.tally import UNREADABLE_FILE, Outcome, Tally
from drspark.lake.tables import TEXT
from drspark.stages.common.context import Context
from drspark.stages.ingest.sources import Source, remote_files

# Local files up to this size travel with the job, so that they need exist only on the driver.
SHIPPED_BYTES = 16 << 20
TALLY = "tally"
# A schema may ask for this column, which numbers the rows in the order of the input.
ARRIVAL = "arrival"
_PARTITION = "_partition"

Work = Callable[[Iterator[RawRows], Tally], Iterable[pa.RecordBatch]]


def scan(context: Context, source: Source, work: Work, schema: pa.Schema) -> DataFrame:
    """Rows of `schema` from `work`, and from each task one more row that holds only its tally."""
    layout, label, engine = source.layout, source.label, context.lake.engine
    output = schema.append(pa.field(TALLY, TEXT))

    def results(task: int, read: Callable[[Tally], Iterator[RawRows]]) -> Iterator[pa.RecordBatch]:
        tally, first = Tally(), task << 32
        for batch in work(read(tally), tally):
            columns = dict(zip(batch.schema.names, batch.columns, strict=True))
            yield with_schema(output, batch.num_rows, **columns | {ARRIVAL: first + np.arange(batch.num_rows)})
            first += batch.num_rows
        yield with_schema(output, 1, tally=tally.to_json())

    if isinstance(source.frame, pd.DataFrame) or (source.frame is None and not source.is_remote):
        tasks = _pieces_of_tasks(source, engine.cores)
        return engine.map_tasks(len(tasks), lambda n: results(n, partial(read_pieces, tasks[n], layout)), output)

    frame_label, fed = None if source.frame is None else label, _feed(context, source)
    names = fed.columns

    def run(rows: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        batches = filter(len, rows)
        for first in batches:
            named = (each.drop_columns(_PARTITION).rename_columns(names) for each in chain([first], batches))
            yield from results(first[_PARTITION][0].as_py(), partial(_batches, named, layout, frame_label))

    numbered = fed.toDF(*(f"c{at}" for at in range(len(names))))  # PySpark takes a dot in a name for a struct's field
    return map_batches(numbered.withColumn(_PARTITION, F.spark_partition_id()), run, output)


def read_in_tasks(
    context: Context, source: Source, clean: Callable[[RawRows], pa.Table], schema: pa.Schema, tally: Tally
) -> DataFrame:
    """An input that may be as long as the state, and whose rows are cleaned one batch at a time."""

    def work(batches: Iterator[RawRows], _: Tally) -> Iterator[pa.RecordBatch]:
        for table in each_cleaned(batches, clean):
            yield from table.to_batches()

    return split_tally(context.lake.checkpoint(scan(context, source, work, schema)), tally)


def each_cleaned(batches: Iterable[RawRows], clean: Callable) -> Iterator:
    for batch in batches:
        try:
            yield clean(batch)
        except InputError as error:
            batch.tally.fault(batch.layout.name, UNREADABLE_FILE, str(error), file=batch.file)


def split_tally(scanned: DataFrame, tally: Tally) -> DataFrame:
    """Add the tasks' tallies to `tally`, and return the other rows. `scanned` should be a checkpoint."""
    tally.absorb(row[0] for row in scanned.select(TALLY).dropna().collect())
    return scanned.where(F.col(TALLY).isNull()).drop(TALLY)


def read_on_driver(
    context: Context, source: Source, clean: Callable[[RawRows], pa.Table], schema: pa.Schema, tally: Tally
) -> pa.Table:
    """A small input."""
    if isinstance(source.frame, pd.DataFrame):
        batches = _batches(_arrow_table(source).to_batches(), source.layout, source.label, tally)
    elif source.frame is not None or source.is_remote:
        label = None if source.frame is None else source.label
        batches = _batches(to_arrow(_feed(context, source)).to_batches(), source.layout, label, tally)
    else:
        batches = read_pieces(map(source.piece, source.files), source.layout, tally)
    return pa.concat_tables([schema.empty_table(), *(table.cast(schema) for table in each_cleaned(batches, clean))])


def _batches(
    rows: Iterable[pa.RecordBatch], layout: Layout, frame_label: str | None, tally: Tally
) -> Iterator[RawRows]:
    """From a DataFrame's own rows when it has a label, and otherwise from rows that describe pieces of files."""
    for batch in filter(len, rows):
        if frame_label is None:
            pieces = (Piece(path.as_py(), content=each.as_buffer()) for path, each in zip(*batch.columns, strict=True))
            yield from read_pieces(pieces, layout, tally)
            continue
        try:
            yield arrow_batch(batch, frame_label, layout, tally)
        except InputError as error:
            tally.fault(layout.name, UNREADABLE_FILE, str(error), file=frame_label)


def read_pieces(pieces: Iterable[Piece], layout: Layout, tally: Tally) -> Iterator[RawRows]:
    for piece in pieces:
        try:
            for batch in read_piece(piece, layout, tally):
                batch.input_file = piece.path
                yield batch
        except InputError as error:
            tally.fault(layout.name, UNREADABLE_FILE, str(error), file=piece.path)


def _arrow_table(source: Source) -> pa.Table:
    try:
        return pa.Table.from_pandas(source.frame, preserve_index=False)
    except pa.ArrowException as error:
        raise InputError(f"{source.label}: a column mixes types: {error}") from None


def _feed(context: Context, source: Source) -> DataFrame:
    """A Spark DataFrame's own rows, or the path and content of each remote file."""
    if source.frame is not None:
        return source.frame
    return remote_files(context, source.layout, source.files).select("path", "content")


def _pieces_of_tasks(source: Source, cores: int) -> list[list[Piece]]:
    """Pieces stay in order, since a meter's rows must."""
    if source.frame is not None:
        # As a file, so that stamps without a zone reach the input layer untouched by the session's.
        sink = pa.BufferOutputStream()
        pq.write_table(_arrow_table(source), sink)
        return [[Piece(source.label, content=sink.getvalue())]]
    ship = source.size_bytes <= SHIPPED_BYTES and not source.opener
    pieces = [
        Piece(path, part, parts_of(size), pa.py_buffer(Path(path).read_bytes()) if ship else None, source.opener)
        for path, size in source.files.items()
        for part in range(parts_of(size))
    ]
    tasks = task_count(source.size_bytes, PIECE_BYTES, cores, least_per_task=SHIPPED_BYTES / 4)
    tasks = max(1, min(tasks, len(pieces)))
    return [pieces[len(pieces) * task // tasks : len(pieces) * (task + 1) // tasks] for task in range(tasks)]


Name = TypeVar("Name")


class Finding(NamedTuple):
    rows: int
    example: Any


def findings(frame: DataFrame, example: Column, weights: dict[Name, Column]) -> dict[Name, Finding]:
    """The sum of each weight, and the least example among the rows that have it."""
    totals = [F.struct(F.sum(weight), F.min(F.when(weight.isNotNull(), example))) for weight in weights.values()]
    row = frame.agg(*totals).collect()[0]
    return {name: Finding(found[0] or 0, found[1]) for name, found in zip(weights, row, strict=True)}


def without_dropped_events(rows: DataFrame, name: str, event_ids: Collection[str], tally: Tally) -> DataFrame:
    """Leave out an input's rows about events that were cancelled, or dropped for another reason."""
    if not event_ids or "event_id" not in rows.columns:
        return rows
    is_dropped = F.col("event_id").isNotNull() & F.col("event_id").isin(*event_ids)
    count, event_id = findings(rows, F.col("event_id"), {name: F.when(is_dropped, 1)})[name]
    tally.add(name, Outcome.REJECTED, count, "dropped_event", f"event_id={event_id!r}")
    return rows.where(~is_dropped)
