"""A piece of any supported file as batches of raw rows."""

from collections.abc import Iterator

import pyarrow as pa
import pyarrow.parquet as pq

from drspark.errors import InputError
from drspark.inputs.batch import Batch
from drspark.inputs.columns import Layout, resolve
from drspark.inputs.delimited import read_delimited
from drspark.inputs.files import Piece
from drspark.inputs.tally import Tally

BATCH_ROWS = 1 << 18


def read_piece(piece: Piece, layout: Layout, tally: Tally) -> Iterator[Batch]:
    """The format is told from the content, since names mislead."""
    try:
        with piece.open() as file:
            magic = file.read(4)
        if not magic:
            raise InputError(f"{piece.path}: the file is empty.")
        yield from (_read_parquet if magic == b"PAR1" else read_delimited)(piece, layout, tally)
    except (pa.ArrowException, OSError, UnicodeError) as error:
        raise InputError(f"{piece.path}: cannot be read: {str(error)[:300]}") from None


def arrow_batch(rows: pa.RecordBatch, source: str, layout: Layout, tally: Tally) -> Batch:
    positions = resolve(layout, rows.schema.names, source)
    columns = {name: rows.column(position) for name, position in positions.items()}
    headers = {name: rows.schema.names[position] for name, position in positions.items()}
    return Batch(layout.name, source, columns, headers, tally)


def _read_parquet(piece: Piece, layout: Layout, tally: Tally) -> Iterator[Batch]:
    with piece.open() as file:
        metadata = pq.read_metadata(file)
        schema = metadata.schema.to_arrow_schema()
        # pandas writes an unnamed index as a column of its own.
        headers = ["" if name.startswith("__index_level_") else name for name in schema.names]
        wanted = [headers[position] for position in resolve(layout, headers, piece.path).values()]
        # As dictionaries, ids are decoded once a meter and not once a reading.
        texts = [name for name in wanted if schema.field(name).type in (pa.string(), pa.large_string())]
        parquet = pq.ParquetFile(file, metadata=metadata, read_dictionary=texts)
        for group in piece.share(metadata.num_row_groups):
            for rows in parquet.iter_batches(BATCH_ROWS, [group], wanted, use_threads=False):
                if rows.num_rows:
                    yield arrow_batch(rows, piece.path, layout, tally)
