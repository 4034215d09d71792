"""What files of text cells have in common: a header somewhere near the top, and rows that hold nothing."""

from collections.abc import Sequence

import numpy as np

from drspark.inputs.columns import values
from drspark.inputs.columns.layout import Layout, known_headers
from drspark.inputs.columns.raw_rows import RawRows

MAX_TITLE_ROWS = 100


def header_score(layout: Layout, cells: Sequence[str]) -> tuple[int, int]:
    """The header is the first row with the highest score. Where no name is known, that is the widest row."""
    filled = sum(bool(cell.strip()) for cell in cells)
    known = known_headers(layout, cells) if filled < 1000 else 0
    return known, filled


def best_header(layout: Layout, rows: Sequence[Sequence[str]]) -> int:
    scores = [header_score(layout, cells) for cells in rows]
    return scores.index(max(scores))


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
