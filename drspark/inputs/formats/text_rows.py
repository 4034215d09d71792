"""What files of text cells have in common: a header somewhere near the top, and rows that hold nothing."""

from collections.abc import Iterator, Sequence
from itertools import islice

import numpy as np
import pyarrow as pa

from drspark.errors import InputError
from drspark.inputs.columns import values
from drspark.inputs.columns.download import Cells, RecordError
from drspark.inputs.columns.layout import Layout, Positions, known_headers, resolve
from drspark.inputs.columns.raw_rows import RawRows
from drspark.inputs.formats.files import Piece
from drspark.inputs.formats.recognise import download_of
from drspark.inputs.tally import Outcome, Tally

MAX_TITLE_ROWS, BATCH_ROWS = 100, 1 << 17
NUL_BYTES = "nul_bytes"


def header_score(layout: Layout, cells: Sequence[str]) -> tuple[int, int]:
    """The header is the first row with the highest score. Where no name is known, that is the widest row."""
    filled = sum(bool(cell.strip()) for cell in cells)
    known = known_headers(layout, cells) if filled < 1000 else 0
    return known, filled


def best_header(layout: Layout, rows: Sequence[Sequence[str]]) -> int:
    if (known := next((at for at, cells in enumerate(rows) if download_of(layout, cells)), None)) is not None:
        return known
    scores = [header_score(layout, cells) for cells in rows]
    return scores.index(max(scores))


def cell_batches(
    rows: Iterator[Cells], piece: Piece, layout: Layout, tally: Tally, are_cut_by_delimiter: bool = False
) -> Iterator[RawRows]:
    """`rows` start with the header, or with the first record. `layout` is that of the file."""
    download = layout.download
    try:
        if download and download.parser:
            rows, are_cut_by_delimiter = download.parser(rows), False
        headers = next(rows, [])
        positions = resolve(layout, headers, piece.path)
        if are_cut_by_delimiter:
            rows = _whole(rows, fields_needed(positions), len(headers), piece, layout, tally)
        while some := list(islice(rows, BATCH_ROWS)):
            columns = {at: pa.array([row[at] if at < len(row) else "" for row in some]) for at in positions.values()}
            batch = RawRows.of(layout, piece.path, positions, headers, columns, tally)
            drop_empty_rows(batch)
            yield batch
    except RecordError as error:
        raise InputError(f"{piece.path}: it cannot be read as {download and download.name}: {error}.") from None


def fields_needed(positions: Positions) -> int:
    return 1 + max(at for name, at in positions.items() if name != "quality" and not name.startswith("unread:"))


def _whole(rows: Iterator[Cells], least: int, most: int, piece: Piece, layout: Layout, tally: Tally) -> Iterator[Cells]:
    for cells in filter(any, rows):
        if len(cells) >= least and not any(cells[most:]):
            yield cells
        else:
            reject_line(",".join(cells), most, piece, layout, tally)


def reject_line(text: str, fields: int, piece: Piece, layout: Layout, tally: Tally) -> None:
    reason = NUL_BYTES if "\0" in text else "wrong_number_of_fields"
    tally.add(layout.name, Outcome.READ, 1, file=piece.path)
    tally.add(layout.name, Outcome.REJECTED, 1, reason, repr(text[:120]), piece.path)
    if "\n" in text or (layout.strict and reason != NUL_BYTES):
        cause = "has a quote that is not closed" if "\n" in text else f"lacks the header's {fields} fields"
        tally.fault(layout.name, "bad_row", f"{piece.path}: a row {cause}: {text[:120]!r}.", file=piece.path)


def drop_empty_rows(batch: RawRows) -> None:
    """Blank rows, and the headers that joining files leaves, are not data and are not counted as read."""
    blank, repeated = np.ones(len(batch), dtype=bool), np.ones(len(batch), dtype=bool)
    for name in batch.columns:
        codes, texts = values.coded_text(batch, name)
        is_blank, is_header = values.mask_of(texts.is_null()), values.equals(texts, batch.headers[name].strip())
        if not (is_blank | is_header).any():
            return
        blank &= is_blank[codes]
        repeated &= is_header[codes]
    batch.note("repeated_header", "the header is repeated, and was skipped", int(repeated.sum()))
    if (empty := blank | repeated).any():
        batch.reshape({name: column.filter(~empty) for name, column in batch.columns.items()})
