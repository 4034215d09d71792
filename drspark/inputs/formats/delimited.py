"""CSV files, whatever their delimiter, encoding and title rows."""

import codecs
import csv
import io
import re
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from drspark.errors import InputError
from drspark.inputs.columns import values
from drspark.inputs.columns.layout import Layout, resolve
from drspark.inputs.columns.raw_rows import RawRows
from drspark.inputs.formats.files import BLOCK_BYTES, Piece
from drspark.inputs.formats.lines import (
    MAX_LINE_BYTES,
    decoded,
    encoding_of,
    has_nuls,
    line_blocks,
    note_encoding,
    text_lines,
    too_long,
)
from drspark.inputs.formats.recognise import of_file
from drspark.inputs.formats.text_rows import (
    MAX_TITLE_ROWS,
    NUL_BYTES,
    best_header,
    cell_batches,
    drop_empty_rows,
    fields_needed,
    reject_line,
)
from drspark.inputs.tally import Outcome, Tally

DELIMITERS = ",;\t|"
# One short row is more likely to have been cut than to leave out a blank field.
LEAST_SHORT_ROWS = 2


@dataclass(frozen=True)
class Head:
    layout: Layout  # of this file
    headers: list[str]
    delimiter: str
    header_start: int  # in bytes
    data_start: int
    below: list[list[str]]  # the first rows


def read_delimited(piece: Piece, layout: Layout, tally: Tally) -> Iterator[RawRows]:
    encoding = encoding_of(piece, layout, tally)

    def as_utf8() -> pa.NativeFile:
        return pa.transcoding_input_stream(piece.stream(), encoding, "utf-8")

    with as_utf8() as stream:
        top = stream.read(MAX_LINE_BYTES + 1)
    head = _head(top, piece, layout)
    layout, download = head.layout, head.layout.download
    if len(top) <= MAX_LINE_BYTES:
        _require_closed_quotes(top[head.data_start :], head, piece)
    if (download and (download.parser or download.is_ragged)) or _is_ragged(head, piece):
        if piece.part == 0:
            rows = _rows(text_lines(piece, encoding, head.header_start), head, piece)
            for batch in cell_batches(rows, piece, layout, tally, are_cut_by_delimiter=True):
                batch.decimal_comma = head.delimiter == ";"
                yield batch
        return
    positions = resolve(layout, head.headers, piece.path)
    if len(top) <= MAX_LINE_BYTES and not top[head.data_start :].strip():
        return

    if layout.splittable and encoding == "utf-8" and b"\n" in top and not piece.is_compressed:
        with piece.open() as file:
            share = piece.share(file.size())
            start, stop = (_line_start(file, max(at, head.data_start), piece) for at in (share.start, share.stop))
            if start < stop:
                yield from _batches(file.get_stream(start, stop - start), head, positions, piece, layout, tally)
    elif piece.part == 0 and layout.splittable:
        for block in line_blocks(piece, encoding, head.data_start):
            yield from _batches(pa.BufferReader(block), head, positions, piece, layout, tally)
    elif piece.part == 0:
        deque(piece.chunks() if piece.is_compressed else (), 0)  # for the limit on packing
        with as_utf8() as stream:
            stream.read(head.data_start)
            yield from _batches(stream, head, positions, piece, layout, tally)


def _head(top: bytes, piece: Piece, layout: Layout) -> Head:
    lines = top.splitlines(keepends=True)[: MAX_TITLE_ROWS + 1]
    if b"\0" in b"".join(lines[:3]):
        raise InputError(
            f"{piece.path}: this is not CSV, Parquet, xlsx or XML: it has NUL (zero) bytes in its first lines. "
            f"Does it belong in {layout.name}? If it is text, it was damaged in copying, or else "
            f'inputs.{layout.name}.encoding must name its encoding, such as "utf-16-le".'
        )
    if len(top) > MAX_LINE_BYTES and len(lines) <= MAX_TITLE_ROWS and len(lines[-1]) > MAX_LINE_BYTES // 2:
        raise too_long(piece, lines[-1])
    if not top.removeprefix(codecs.BOM_UTF8).strip():
        raise InputError(f"{piece.path}: the file is empty.")
    # The comma is always tried, since it also stands for a file of one column.
    delimiters = [each for each in DELIMITERS if each == "," or any(each.encode() in line for line in lines)]
    rows = [_cells(line, delimiter) for line in lines for delimiter in delimiters]
    line, kind = divmod(best_header(layout, rows), len(delimiters))
    rows = rows[kind :: len(delimiters)]
    headers, below = rows[line], [cells for cells in rows[line + 1 :] if any(cells)]
    layout = of_file(layout, piece, headers, rows[:line], below)
    # Some programs end every row, or only the header, with a delimiter.
    first = below[0] if below else headers
    if not any(first[len(headers) :]) and not any(headers[len(first) :]):
        headers = (headers + [""] * len(first))[: len(first)]
    start = sum(map(len, lines[:line]))
    return Head(layout, headers, delimiters[kind], start, start + len(lines[line]), below)


def _is_ragged(head: Head, piece: Piece) -> bool:
    """Whether rows leave out last fields that are not needed, such as notes."""
    if len(short := [len(cells) for cells in head.below if len(cells) < len(head.headers)]) < LEAST_SHORT_ROWS:
        return False
    needed = fields_needed(resolve(head.layout, head.headers, piece.path))
    return sum(fields >= needed for fields in short) >= LEAST_SHORT_ROWS


def _rows(lines: Iterator[str], head: Head, piece: Piece) -> Iterator[list[str]]:
    """Slower than Arrow's reader, which takes only rows of one length."""
    try:
        for cells in csv.reader((f"{line}\n" for line in lines), delimiter=head.delimiter, skipinitialspace=True):
            if head.layout.splittable and "\n" in "".join(cells):
                raise csv.Error
            yield [cell.strip().strip("\x1a") for cell in cells]
    except csv.Error:
        raise InputError(f"{piece.path}: a row has a quote that is not closed, or a field of over 128 kB.") from None


def _cells(line: bytes, delimiter: str) -> list[str]:
    try:
        return [cell.strip() for cell in next(csv.reader([decoded(line)], delimiter=delimiter, skipinitialspace=True))]
    except (csv.Error, StopIteration):
        return []


def _require_closed_quotes(data: bytes, head: Head, piece: Piece) -> None:
    """A quote that never closes would swallow the rest of the file as one value."""
    reader, last_good_row = (
        csv.reader(io.StringIO(decoded(data), newline=""), delimiter=head.delimiter, strict=True),
        0,
    )
    try:
        for _ in reader if b'"' in data else ():
            last_good_row += 1
    except csv.Error as error:
        if "end of data" in str(error) or "field limit" in str(error):
            raise InputError(f"{piece.path}: a quote in row {last_good_row + 1} of the data is never closed.") from None


def _batches(
    stream: pa.NativeFile, head: Head, positions: dict[str, int], piece: Piece, layout: Layout, tally: Tally
) -> Iterator[RawRows]:
    def reject(text: str) -> None:
        if len(text) > MAX_LINE_BYTES:
            tally.fault(layout.name, "line_too_long", str(too_long(piece, text.encode())), file=piece.path)
        if "\0" in text and layout.strict:
            tally.fault(layout.name, NUL_BYTES, str(has_nuls(piece)), file=piece.path)
        if not re.fullmatch(r"[\s,;|\"\x1a]*", text):
            reject_line(text, len(names), piece, layout, tally)

    def skip(row: pyarrow.csv.InvalidRow) -> str:
        reject(row.text)
        return "skip"

    names = [str(position) for position in range(len(head.headers))]
    wanted = {position: names[position] for position in positions.values()}
    try:
        for rows in pyarrow.csv.open_csv(
            stream,
            pyarrow.csv.ReadOptions(column_names=names, block_size=BLOCK_BYTES, use_threads=False),
            pyarrow.csv.ParseOptions(
                delimiter=head.delimiter, newlines_in_values=not layout.splittable, invalid_row_handler=skip
            ),
            pyarrow.csv.ConvertOptions(
                include_columns=list(wanted.values()),
                column_types=dict.fromkeys(wanted.values(), pa.dictionary(pa.int32(), pa.binary())),
            ),
        ):
            if rows.num_rows:
                columns = {position: _text(rows[name], piece, layout, tally) for position, name in wanted.items()}
                batch = RawRows.of(layout, piece.path, positions, head.headers, columns, tally)
                batch.decimal_comma = head.delimiter == ";"
                drop_empty_rows(batch)
                _drop_rows_with_nuls(batch, piece)
                yield batch
    except pa.ArrowInvalid as error:
        if "straddl" in str(error):
            raise too_long(piece) from None
        raise


def _text(column: pa.DictionaryArray, piece: Piece, layout: Layout, tally: Tally) -> pa.DictionaryArray:
    if pc.max(pc.binary_length(column.dictionary)).as_py() > MAX_LINE_BYTES:
        raise too_long(piece, max(column.dictionary.to_pylist(), key=len))
    try:
        texts = column.dictionary.cast(pa.string())
    except pa.ArrowInvalid:
        if layout.settings.encoding:
            raise InputError(f"{piece.path}: the text is not {layout.settings.encoding}.") from None
        texts = pa.array(map(decoded, column.dictionary.to_pylist()), pa.string())
        example = texts.filter(pc.invert(pc.string_is_ascii(texts)))[0].as_py()
        note_encoding(piece, layout, tally, 1, repr(example))
    if pc.any(pc.starts_with(texts, ' "')).as_py():
        texts = pc.replace_substring_regex(texts, r'^ +"(.*)" *$', r"\1")
    return pa.DictionaryArray.from_arrays(column.indices, texts)


def _line_start(file: pa.NativeFile, position: int, piece: Piece) -> int:
    """The start of the first line that starts at or after `position`."""
    ahead = file.read_at(MAX_LINE_BYTES, position - 1)
    if b"\n" not in ahead and len(ahead) == MAX_LINE_BYTES:
        raise too_long(piece, ahead)
    return position - 1 + (ahead.find(b"\n") + 1 or len(ahead))


def _drop_rows_with_nuls(batch: RawRows, piece: Piece) -> None:
    """They stand where text was lost, so the row that they cut may still look like a whole one."""
    is_cut = np.zeros(len(batch), dtype=bool)
    for codes, texts in map(values.distinct, batch.columns.values()):
        if (found := values.mask_of(pc.match_substring(texts, "\0"))).any():
            is_cut |= found[codes]
    if is_cut.any():
        if batch.layout.strict:
            raise has_nuls(piece)
        batch.reject(is_cut, NUL_BYTES)
        batch.reshape({name: column.filter(~is_cut) for name, column in batch.columns.items()})
        batch.count(Outcome.READ, int(is_cut.sum()))
