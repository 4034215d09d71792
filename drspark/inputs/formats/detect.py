"""A piece of any supported file as batches of raw rows."""

import re
from collections.abc import Callable, Iterator
from dataclasses import replace

import pyarrow as pa
import pyarrow.parquet as pq

from drspark.errors import InputError
from drspark.inputs.columns.layout import Layout, resolve
from drspark.inputs.columns.raw_rows import Opening, RawRows
from drspark.inputs.formats import isd_lite
from drspark.inputs.formats.delimited import read_delimited
from drspark.inputs.formats.files import Piece
from drspark.inputs.formats.green_button import read_green_button
from drspark.inputs.formats.workbooks import read_workbook
from drspark.inputs.tally import Tally

BATCH_ROWS = 1 << 18

Reader = Callable[[Piece, Layout, Tally], Iterator[RawRows]]


def read_piece(piece: Piece, layout: Layout, tally: Tally) -> Iterator[RawRows]:
    try:
        reader = _reader(piece)
        if piece.part == 0 or reader in (_read_parquet, read_delimited):
            opening = Opening(lambda: filter(len, reader(replace(piece, part=0, parts=1), layout, Tally())))
            for batch in filter(len, reader(piece, layout, tally)):
                batch.opening = opening
                yield batch
    except UnicodeError as error:
        raise InputError(f"{piece.path}: cannot be decoded: {error}. Set inputs.{layout.name}.encoding.") from None
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{piece.path}: cannot be read: {str(error)[:300]}") from None


def _reader(piece: Piece) -> Reader:
    """The format is told from the content, since names mislead."""
    start = piece.peek()
    if start.startswith((b"PAR1", b"PK\x03\x04")) and piece.is_compressed:
        raise InputError(f"{piece.path}: Parquet and xlsx files cannot be read through gzip. Unpack it first.")
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{piece.path}: this is an old or encrypted Excel workbook. Save it as xlsx or CSV.")
    if start.startswith(b"PAR1"):
        return _read_parquet
    if start.startswith(b"PK\x03\x04"):
        return read_workbook
    if re.match(rb"[\xef\xbb\xbf\xfe\xff\0\s]*<\0?[?!A-Za-z]", start):
        return read_green_button
    return isd_lite.read_isd_lite if isd_lite.LINE.match(start) else read_delimited


def arrow_batch(rows: pa.RecordBatch, source: str, layout: Layout, tally: Tally) -> RawRows:
    headers = rows.schema.names
    return RawRows.of(layout, source, resolve(layout, headers, source), headers, rows.columns, tally)


def _read_parquet(piece: Piece, layout: Layout, tally: Tally) -> Iterator[RawRows]:
    with piece.open() as file:
        metadata = pq.read_metadata(file)
        schema = metadata.schema.to_arrow_schema()
        # pandas writes an unnamed index as a column of its own.
        headers = ["" if name.startswith("__index_level_") else name for name in schema.names]
        in_path = {name: value for name, value in piece.partition_values().items() if name not in headers}
        headers += in_path
        positions = resolve(layout, headers, piece.path)
        stored = list(dict.fromkeys(headers[at] for at in positions.values() if headers[at] not in in_path))
        # As dictionaries, ids are decoded once a meter and not once a reading.
        texts = [name for name in stored if schema.field(name).type in (pa.string(), pa.large_string())]
        parquet = pq.ParquetFile(file, metadata=metadata, read_dictionary=texts)
        for group in piece.share(metadata.num_row_groups):
            for rows in parquet.iter_batches(BATCH_ROWS, [group], stored, use_threads=False):
                rows = _with_int96_in_utc(rows, metadata, layout)
                columns = {
                    at: rows[name] if (name := headers[at]) in stored else pa.repeat(in_path[name], len(rows))
                    for at in positions.values()
                }
                yield RawRows.of(layout, piece.path, positions, headers, columns, tally)


def _with_int96_in_utc(rows: pa.RecordBatch, metadata: pq.FileMetaData, layout: Layout) -> pa.RecordBatch:
    """Spark and Hive write instants as INT96 by default, a type that has no way to say that it is UTC."""
    from_spark = b"org.apache.spark.version" in (metadata.metadata or {})
    if from_spark or not getattr(layout.settings, "timezone", None):
        for column in map(metadata.schema.column, range(metadata.num_columns)):
            at = rows.schema.get_field_index(column.path)
            if column.physical_type == "INT96" and at >= 0 and rows[at].type.tz is None:
                rows = rows.set_column(at, column.path, rows[at].cast(pa.timestamp(rows[at].type.unit, "UTC")))
    return rows
