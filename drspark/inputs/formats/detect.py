"""A piece of any supported file as batches of raw rows."""

import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace

import pyarrow as pa
import pyarrow.parquet as pq

from drspark.errors import InputError
from drspark.inputs.columns.layout import Layout, resolve
from drspark.inputs.columns.raw_rows import Opening, RawRows
from drspark.inputs.downloads.adapt import adapted
from drspark.inputs.formats import archives, isd
from drspark.inputs.formats.delimited import read_delimited
from drspark.inputs.formats.files import Piece
from drspark.inputs.formats.green_button import read_green_button
from drspark.inputs.formats.openadr import read_openadr_2, read_openadr_3
from drspark.inputs.formats.recognise import of_file
from drspark.inputs.formats.workbooks import read_workbook
from drspark.inputs.tally import Outcome, Tally

# Of a Parquet file, at once. Each batch repeats the work on its row group's dictionary of ids.
BATCH_VALUES = 3 << 20

Reader = Callable[[Piece, Layout, Tally], Iterator[RawRows]]


def read_piece(piece: Piece, layout: Layout, tally: Tally, depth: int = 1) -> Iterator[RawRows]:
    try:
        if (reader := _reader(piece, layout.kind)) is None:
            yield from _read_archive(piece, layout, tally, depth) if piece.part == 0 else ()
        elif piece.part == 0 or reader in (_read_parquet, read_delimited):
            whole = replace(piece, part=0, parts=1)
            opening = Opening(lambda: map(adapted, filter(len, reader(whole, layout, Tally()))))
            for batch in map(adapted, filter(len, reader(piece, layout, tally))):
                batch.opening = opening
                yield batch
    except UnicodeError as error:
        raise InputError(f"{piece.path}: cannot be decoded: {error}. Set inputs.{layout.name}.encoding.") from None
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{piece.path}: cannot be read: {str(error)[:300]}") from None


def may_hold_feeds(piece: Piece) -> bool:
    """Whether it is XML or a zip archive. What is wrong with it is left to `read_piece`."""
    with suppress(InputError, pa.ArrowException, OSError):
        return _reader(piece) in (read_green_button, None)
    return False


def _reader(piece: Piece, input_name: str = "readings") -> Reader | None:
    """The format is told from the content, since names mislead. A zip archive has no reader of its own."""
    start = piece.peek()
    if start.startswith((b"PAR1", b"PK\x03\x04", b"\x1f\x8b")) and piece.is_compressed:
        raise InputError(f"{piece.path}: only text and XML can be read through gzip. Unpack it first.")
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{piece.path}: this is an old or encrypted Excel workbook. Save it as xlsx or CSV.")
    if start.startswith(b"PAR1"):
        return _read_parquet
    if start.startswith(b"PK\x03\x04"):
        return read_workbook if archives.is_workbook(piece) else None
    if re.match(rb"[\xef\xbb\xbf\xfe\xff\0\s]*<\0?[?!A-Za-z]", start):
        return read_openadr_2 if input_name == "events" else read_green_button
    text = start.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xfe\xff").decode("latin-1")
    if input_name == "events" and re.match(r'\s*(\[\s*[\]{]|\{\s*["}]|[\[{]\s*$)', text):
        return read_openadr_3
    if isd.FULL_LINE.match(text.lstrip()):
        return isd.read_full_isd
    return isd.read_isd_lite if isd.LITE_LINE.match(text) else read_delimited


def _read_archive(piece: Piece, layout: Layout, tally: Tally, depth: int) -> Iterator[RawRows]:
    documents: list[str] = []
    for member in archives.members(piece, depth, documents):
        for batch in read_piece(member, layout, tally, depth + 1):
            batch.archive = piece.path
            yield batch
    tally.add(layout.name, Outcome.NOTED, len(documents), "document_not_read", min(documents, default=""), piece.path)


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
        layout = of_file(layout, piece, headers)
        positions = resolve(layout, headers, piece.path)
        stored = list(dict.fromkeys(headers[at] for at in positions.values() if headers[at] not in in_path))
        # As dictionaries, ids are decoded once a meter and not once a reading.
        texts = [name for name in stored if schema.field(name).type in (pa.string(), pa.large_string())]
        parquet = pq.ParquetFile(file, metadata=metadata, read_dictionary=texts)
        for group in piece.share(metadata.num_row_groups):
            for rows in parquet.iter_batches(BATCH_VALUES // max(len(stored), 3), [group], stored, use_threads=False):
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
