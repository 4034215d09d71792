"""CSV files, whatever their delimiter, encoding and title rows."""

import codecs
import csv
import io
import re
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
from drspark.inputs.formats.files import Piece
from drspark.inputs.formats.text_rows import MAX_TITLE_ROWS, best_header, drop_empty_rows
from drspark.inputs.tally import Outcome, Tally

MAX_LINE_BYTES = 1 << 20
BLOCK_BYTES = 16 << 20
END_BYTES = 1 << 16
DELIMITERS = ",;\t|"
WINDOWS_ENCODING = "cp1252"
NUL_BYTES = "nul_bytes"
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


@dataclass(frozen=True)
class Head:
    headers: list[str]
    delimiter: str
    data_start: int  # in bytes


def read_delimited(piece: Piece, layout: Layout, tally: Tally) -> Iterator[RawRows]:
    encoding = _encoding(piece.peek(), layout)

    if encoding == "utf-8" and not layout.settings.encoding and _has_other_text_at_an_end(piece):
        # Titles and footers are parsed whole, so there the values cannot be decoded one by one.
        encoding = WINDOWS_ENCODING
        _note_encoding(piece, layout, tally, int(piece.part == 0), "the file")

    def as_utf8() -> pa.NativeFile:
        return pa.transcoding_input_stream(piece.stream(), encoding, "utf-8")

    with as_utf8() as stream:
        top = stream.read(MAX_LINE_BYTES + 1)
    head = _head(top, piece, layout)
    positions = resolve(layout, head.headers, piece.path)
    if len(top) <= MAX_LINE_BYTES:
        _require_closed_quotes(top[head.data_start :], head, piece)
        if not top[head.data_start :].strip():
            return

    if layout.splittable and encoding == "utf-8" and b"\n" in top and not piece.is_compressed:
        with piece.open() as file:
            share = piece.share(file.size())
            start, stop = (_line_start(file, max(at, head.data_start), piece) for at in (share.start, share.stop))
            if start < stop:
                yield from _batches(file.get_stream(start, stop - start), head, positions, piece, layout, tally)
    elif piece.part == 0:
        with as_utf8() as stream:
            stream.read(head.data_start)
            yield from _batches(stream, head, positions, piece, layout, tally)


def _encoding(start: bytes, layout: Layout) -> str:
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    if layout.settings.encoding:
        return codecs.lookup(layout.settings.encoding).name
    # Without a mark, wide text shows by the zero bytes of its digits, delimiters and Latin letters.
    for encoding, width, low in (("utf-32-le", 4, 0), ("utf-32-be", 4, 3), ("utf-16-le", 2, 0), ("utf-16-be", 2, 1)):
        characters = [start[at : at + width] for at in range(0, len(start) - width + 1, width)]
        plain = sum(
            each.count(0) == width - 1 and (each[low] in b"\t\n\r" or 32 <= each[low] < 127) for each in characters
        )
        if plain > 0.5 * len(characters):
            return encoding
    return "utf-8"


def _has_other_text_at_an_end(piece: Piece) -> bool:
    with piece.open() as file, piece.stream() as stream:
        start = stream.read(END_BYTES)
        end = b"" if piece.is_compressed else file.read_at(END_BYTES, max(0, file.size() - END_BYTES))
    # A cut may fall within a character, so the line at each cut is left out.
    lines = b"\n".join(start.splitlines()[:-1] + end.splitlines()[1:])
    # One stray byte among valid UTF-8 does not make it another encoding.
    return not start.startswith(codecs.BOM_UTF8) and not lines.isascii() and lines.decode(errors="ignore").isascii()


def _note_encoding(piece: Piece, layout: Layout, tally: Tally, rows: int, what: str) -> None:
    remark = f"{what} was read as Windows-1252; if that is wrong, set inputs.{layout.name}.encoding"
    tally.add(layout.name, Outcome.NOTED, rows, "not_utf8", remark, piece.path)


def _decoded(text: bytes) -> str:
    try:
        return text.decode("utf-8-sig")
    except UnicodeDecodeError:
        return text.decode(WINDOWS_ENCODING, "replace")


def _head(top: bytes, piece: Piece, layout: Layout) -> Head:
    lines = top.splitlines(keepends=True)[: MAX_TITLE_ROWS + 1]
    if b"\0" in b"".join(lines[:3]):
        raise InputError(
            f"{piece.path}: this is not CSV, Parquet, xlsx or XML: it has NUL (zero) bytes in its first lines. "
            f"Does it belong in {layout.name}? If it is text, it was damaged in copying, or else "
            f'inputs.{layout.name}.encoding must name its encoding, such as "utf-16-le".'
        )
    if len(top) > MAX_LINE_BYTES and len(lines) <= MAX_TITLE_ROWS and len(lines[-1]) > MAX_LINE_BYTES // 2:
        raise _too_long(piece, lines[-1])
    if not top.removeprefix(codecs.BOM_UTF8).strip():
        raise InputError(f"{piece.path}: the file is empty.")
    rows = [_cells(line, delimiter) for line in lines for delimiter in DELIMITERS]
    best = best_header(layout, rows)
    line, headers = best // len(DELIMITERS), rows[best]
    # Some programs end every row, or only the header, with a delimiter.
    first = next((cells for cells in rows[best :: len(DELIMITERS)][1:] if any(cells)), headers)
    if not any(first[len(headers) :]) and not any(headers[len(first) :]):
        headers = (headers + [""] * len(first))[: len(first)]
    return Head(headers, DELIMITERS[best % len(DELIMITERS)], sum(map(len, lines[: line + 1])))


def _cells(line: bytes, delimiter: str) -> list[str]:
    try:
        return [cell.strip() for cell in next(csv.reader([_decoded(line)], delimiter=delimiter, skipinitialspace=True))]
    except (csv.Error, StopIteration):
        return []


def _require_closed_quotes(data: bytes, head: Head, piece: Piece) -> None:
    """A quote that never closes would swallow the rest of the file as one value."""
    reader, last_good_row = (
        csv.reader(io.StringIO(_decoded(data), newline=""), delimiter=head.delimiter, strict=True),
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
            tally.fault(layout.name, "line_too_long", str(_too_long(piece, text.encode())), file=piece.path)
        if re.fullmatch(r"[\s,;|\"\x1a]*", text):
            return
        tally.add(layout.name, Outcome.READ, 1, file=piece.path)
        reason = NUL_BYTES if "\0" in text else "wrong_number_of_fields"
        tally.add(layout.name, Outcome.REJECTED, 1, reason, repr(text[:120]), piece.path)
        if layout.strict and reason == NUL_BYTES:
            tally.fault(layout.name, reason, str(_has_nuls(piece)), file=piece.path)
        elif layout.strict or "\n" in text:
            cause = "has a quote that is not closed" if "\n" in text else f"lacks the header's {len(names)} fields"
            tally.fault(layout.name, "bad_row", f"{piece.path}: a row {cause}: {text[:120]!r}.", file=piece.path)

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
            raise _too_long(piece) from None
        raise


def _text(column: pa.DictionaryArray, piece: Piece, layout: Layout, tally: Tally) -> pa.DictionaryArray:
    if pc.max(pc.binary_length(column.dictionary)).as_py() > MAX_LINE_BYTES:
        raise _too_long(piece, max(column.dictionary.to_pylist(), key=len))
    try:
        texts = column.dictionary.cast(pa.string())
    except pa.ArrowInvalid:
        if layout.settings.encoding:
            raise InputError(f"{piece.path}: the text is not {layout.settings.encoding}.") from None
        texts = pa.array(map(_decoded, column.dictionary.to_pylist()), pa.string())
        example = texts.filter(pc.invert(pc.string_is_ascii(texts)))[0].as_py()
        _note_encoding(piece, layout, tally, 1, repr(example))
    if pc.any(pc.starts_with(texts, ' "')).as_py():
        texts = pc.replace_substring_regex(texts, r'^ +"(.*)" *$', r"\1")
    return pa.DictionaryArray.from_arrays(column.indices, texts)


def _line_start(file: pa.NativeFile, position: int, piece: Piece) -> int:
    """The start of the first line that starts at or after `position`."""
    ahead = file.read_at(MAX_LINE_BYTES, position - 1)
    if b"\n" not in ahead and len(ahead) == MAX_LINE_BYTES:
        raise _too_long(piece, ahead)
    return position - 1 + (ahead.find(b"\n") + 1 or len(ahead))


def _drop_rows_with_nuls(batch: RawRows, piece: Piece) -> None:
    """They stand where text was lost, so the row that they cut may still look like a whole one."""
    has_nuls = np.zeros(len(batch), dtype=bool)
    for codes, texts in map(values.distinct, batch.columns.values()):
        if (found := values.mask_of(pc.match_substring(texts, "\0"))).any():
            has_nuls |= found[codes]
    if has_nuls.any():
        if batch.layout.strict:
            raise _has_nuls(piece)
        batch.reject(has_nuls, NUL_BYTES)
        batch.reshape({name: column.filter(~has_nuls) for name, column in batch.columns.items()})
        batch.count(Outcome.READ, int(has_nuls.sum()))


def _has_nuls(piece: Piece) -> InputError:
    return InputError(
        f"{piece.path}: the text has NUL (zero) bytes. A write or a copy that was cut short leaves them, and so does "
        "joining UTF-16 text to other text. Export the file again, or remove those lines."
    )


def _too_long(piece: Piece, line: bytes = b"") -> InputError:
    if b"\0" in line:
        return _has_nuls(piece)
    return InputError(f"{piece.path}: a line is longer than the limit of 1 MB, or a quote is not closed.")
