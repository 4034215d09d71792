"""Reading an input where its rows are needed: in tasks, or for the small ones on the driver."""

from collections.abc import Callable, Iterable, Iterator

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from drspark.errors import InputError
from drspark.inputs.batch import Batch
from drspark.inputs.columns import Layout
from drspark.inputs.files import PIECE_BYTES, Piece, parts_of
from drspark.inputs.formats import arrow_batch, read_piece
from drspark.inputs.tally import UNREADABLE_FILE, Tally
from drspark.lake.tables import BYTES, COUNT, TEXT, columns
from drspark.stages.context import Context
from drspark.stages.sources import Source, remote_files
from drspark.stages.tasks import map_batches, task_count, with_schema

# Local files up to this size travel with the job, so that they need exist only on the driver.
SHIPPED_BYTES = 16 << 20
TALLY = "tally"

Work = Callable[[Iterator[Batch], Tally], Iterable[pa.RecordBatch]]
_PIECES = columns(path=TEXT, part=COUNT, parts=COUNT, content=BYTES)


def scan(context: Context, source: Source, work: Work, schema: pa.Schema) -> DataFrame:
    """Rows of `schema` from `work`, and from each task one more row that holds only its tally."""
    layout, label, is_frame = source.layout, source.label, isinstance(source.frame, DataFrame)
    output = schema.append(pa.field(TALLY, TEXT))

    def run(rows: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        tally = Tally()
        for batch in work(_batches(rows, layout, label if is_frame else None, tally), tally):
            yield with_schema(output, batch.num_rows, **dict(zip(batch.schema.names, batch.columns, strict=True)))
        yield with_schema(output, 1, tally=tally.to_json())

    return map_batches(_feed(context, source), run, output)


def cleaning(clean: Callable[[Batch], pa.Table]) -> Work:
    """The work of an input whose rows are cleaned one batch at a time."""

    def work(batches: Iterator[Batch], tally: Tally) -> Iterator[pa.RecordBatch]:
        for table in each_cleaned(batches, clean):
            yield from table.to_batches()

    return work


def each_cleaned(batches: Iterable[Batch], clean: Callable) -> Iterator:
    for batch in batches:
        try:
            yield clean(batch)
        except InputError as error:
            batch.tally.fault(batch.layout.name, UNREADABLE_FILE, str(error), file=batch.file)


def split_tally(scanned: DataFrame, tally: Tally) -> DataFrame:
    """Add the tasks' tallies to `tally`, and return the other rows. `scanned` should be a checkpoint."""
    tally.absorb(row[0] for row in scanned.select(TALLY).dropna().collect())
    return scanned.where(F.col(TALLY).isNull()).drop(TALLY)


def collect(
    context: Context, source: Source, clean: Callable[[Batch], pa.Table], schema: pa.Schema, tally: Tally
) -> pa.Table:
    """A small input, on the driver."""
    if isinstance(source.frame, pd.DataFrame):
        batches = _batches(_arrow_table(source).to_batches(), source.layout, source.label, tally)
    elif source.frame is not None or source.is_remote:
        label = None if source.frame is None else source.label
        batches = _batches(_feed(context, source).toArrow().to_batches(), source.layout, label, tally)
    else:
        batches = read_pieces(map(Piece, source.files), source.layout, tally)
    return pa.concat_tables([schema.empty_table(), *(table.cast(schema) for table in each_cleaned(batches, clean))])


def _batches(rows: Iterable[pa.RecordBatch], layout: Layout, frame_label: str | None, tally: Tally) -> Iterator[Batch]:
    """From a DataFrame's own rows when it has a label, and otherwise from rows that describe pieces of files."""
    if frame_label:
        return (arrow_batch(batch, frame_label, layout, tally) for batch in rows if batch.num_rows)
    pieces = (
        Piece(path.as_py(), part.as_py(), parts.as_py(), content.as_buffer() if content.is_valid else None)
        for batch in rows
        for path, part, parts, content in zip(*batch.columns, strict=True)
    )
    return read_pieces(pieces, layout, tally)


def read_pieces(pieces: Iterable[Piece], layout: Layout, tally: Tally) -> Iterator[Batch]:
    for piece in pieces:
        try:
            yield from read_piece(piece, layout, tally)
        except InputError as error:
            tally.fault(layout.name, UNREADABLE_FILE, str(error), file=piece.path)


def _arrow_table(source: Source) -> pa.Table:
    try:
        return pa.Table.from_pandas(source.frame, preserve_index=False)
    except pa.ArrowException as error:
        raise InputError(f"{source.label}: a column mixes types: {error}") from None


def _feed(context: Context, source: Source) -> DataFrame:
    """What tasks read from: the DataFrame's rows, or rows of `_PIECES`."""
    lake = context.lake
    if isinstance(source.frame, pd.DataFrame):
        # As a file, so that stamps without a zone reach the input layer untouched by the session's.
        sink = pa.BufferOutputStream()
        pq.write_table(_arrow_table(source), sink)
        return lake.frame(pa.table([[source.label], [0], [1], [sink.getvalue().to_pybytes()]], _PIECES))
    if source.frame is not None:
        return source.frame
    if source.is_remote:
        files = remote_files(context, source.layout, source.files)
        return files.select("path", F.lit(0).alias("part"), F.lit(1).alias("parts"), "content")

    ship = source.size_bytes <= SHIPPED_BYTES
    pieces = [
        {"path": path, "part": part, "parts": parts_of(size), "content": _content(path) if ship else None}
        for path, size in source.files.items()
        for part in range(parts_of(size))
    ]
    tasks = task_count(source.size_bytes, PIECE_BYTES, lake.cores, least_per_task=SHIPPED_BYTES / 4)
    return _in_tasks(context, pa.Table.from_pylist(pieces, _PIECES), min(tasks, len(pieces)))


def _content(path: str) -> bytes:
    with open(path, "rb") as file:
        return file.read()


def _in_tasks(context: Context, pieces: pa.Table, tasks: int) -> DataFrame:
    """Pieces stay in order, since a meter's rows must."""
    if tasks == 1:
        return context.lake.frame(pieces).coalesce(1)
    numbered = context.lake.frame(pieces.append_column("id", pa.array(range(len(pieces)), COUNT)))
    # Hash partitioning would leave some tasks empty and give others three times the work.
    return context.lake.spark.range(0, len(pieces), 1, tasks).join(F.broadcast(numbered), "id", "left").drop("id")
