"""xlsx workbooks, read as the text that their cells stand for."""

import re
import warnings
import zipfile
from collections.abc import Iterator
from datetime import datetime, timedelta
from itertools import islice
from typing import Any

import pyarrow as pa

from drspark.errors import InputError
from drspark.inputs.columns.layout import Layout, key_of
from drspark.inputs.columns.raw_rows import RawRows
from drspark.inputs.columns.values import float_as_text
from drspark.inputs.formats.files import Piece
from drspark.inputs.formats.recognise import of_file
from drspark.inputs.formats.text_rows import MAX_TITLE_ROWS, best_header, cell_batches, header_score
from drspark.inputs.tally import Tally

MAX_UNPACKED_BYTES = 512 << 20


def read_workbook(piece: Piece, layout: Layout, tally: Tally) -> Iterator[RawRows]:
    import openpyxl  # slow to load, and rarely needed

    with piece.open() as file, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions
        try:
            _check_archive(file, piece)
            sheet = _sheet(openpyxl.load_workbook(file, read_only=True, data_only=True), piece, layout)
            yield from _batches(sheet, piece, layout, tally)
        except InputError:
            raise
        except (zipfile.BadZipFile, KeyError, ValueError, SyntaxError) as error:
            raise InputError(f"{piece.path}: the workbook cannot be read: {str(error)[:200]}") from None


def _check_archive(file: pa.NativeFile, piece: Piece) -> None:
    if sum(member.file_size for member in zipfile.ZipFile(file).infolist()) > MAX_UNPACKED_BYTES:
        raise InputError(f"{piece.path}: the workbook unpacks to over {MAX_UNPACKED_BYTES >> 20} MB. Save it as CSV.")


def _sheet(book: Any, piece: Piece, layout: Layout) -> Any:
    """The one that the study names, or that is named as the input is, or whose header fits best."""
    sheets = {key_of(sheet.title): sheet for sheet in book.worksheets}
    if (wanted := key_of(layout.settings.sheet or layout.name)) in sheets:
        return sheets[wanted]
    known = {
        key: max((header_score(layout, row)[0] for row in islice(_rows(sheet), MAX_TITLE_ROWS)), default=-1)
        for key, sheet in sheets.items()
    }
    best = [key for key in sheets if known[key] == max(known.values())]
    if layout.settings.sheet or len(best) > 1:
        titles = ", ".join(repr(sheet.title) for sheet in book.worksheets)
        raise InputError(f"{piece.path}: set inputs.{layout.name}.sheet to one of its sheets: {titles}.")
    return sheets[best[0]]


def _batches(sheet: Any, piece: Piece, layout: Layout, tally: Tally) -> Iterator[RawRows]:
    top = list(islice(_rows(sheet), MAX_TITLE_ROWS)) or [[]]
    headers = top[line := best_header(layout, top)]
    layout = of_file(layout, piece, headers, top[:line], top[line + 1 :])
    for batch in cell_batches(islice(_rows(sheet), line, None), piece, layout, tally):
        batch.sheet = key_of(sheet.title)
        yield batch


def _rows(sheet: Any) -> Iterator[list[str]]:
    sheet.reset_dimensions()  # some programs state them wrongly, which would cut rows off
    return ([_as_text(cell) for cell in row] for row in sheet.iter_rows())


def _as_text(cell: Any) -> str:
    value = cell.value
    if isinstance(value, datetime):
        # A time is stored as a fraction of a day, so it may lie a hair under the second that it shows.
        return str((value + timedelta(milliseconds=500)).replace(microsecond=0))
    if isinstance(value, timedelta):
        return f"PT{round(value.total_seconds())}S"
    if isinstance(value, int | float) and not isinstance(value, bool):
        text = float_as_text(float(value)) or ""
        return text.zfill(len(cell.number_format)) if re.fullmatch("0+", cell.number_format or "") else text
    return "" if value is None else str(value).strip()
