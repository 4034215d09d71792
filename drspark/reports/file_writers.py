"""Batches of rows to CSV, Parquet and xlsx files. Each writer returns the number of rows."""

import shutil
from codecs import BOM_UTF8
from collections.abc import Callable, Iterable
from datetime import datetime
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet as pq

from drspark.engine.files import PART_BYTES
from drspark.errors import InputError

SHEET_ROWS = 1_048_575
CELL_CHARACTERS = 32_767
_FORMULA_START = r"^[=+\-@\t\r]"
_PLAIN_NUMBER = r"^[+-]?\d+(\.\d+)?$"

Writer = Callable[[Path, pa.Schema, Iterable[pa.RecordBatch], str], int]


def write_parquet(path: Path, schema: pa.Schema, batches: Iterable[pa.RecordBatch], timezone: str) -> int:
    rows = 0
    with pq.ParquetWriter(path, schema, compression="zstd") as writer:
        for batch in batches:
            writer.write_batch(batch.cast(schema))
            rows += batch.num_rows
    return rows


def write_csv(path: Path, schema: pa.Schema, batches: Iterable[pa.RecordBatch], timezone: str) -> int:
    """Write UTF-8. Excel reads other characters than ASCII right only after a byte order mark, so they bring one."""
    rows = _write_csv_rows(path, schema, batches, timezone)
    with path.open("rb") as file:
        if all(part.isascii() for part in iter(lambda: file.read(PART_BYTES), b"")):
            return rows
    marked = path.with_name(f"{path.name}.marked")
    with path.open("rb") as file, marked.open("wb") as copy:
        copy.write(BOM_UTF8)
        shutil.copyfileobj(file, copy, PART_BYTES)
    marked.replace(path)
    return rows


def _write_csv_rows(
    sink: Path | pa.NativeFile, schema: pa.Schema, batches: Iterable[pa.RecordBatch], timezone: str
) -> int:
    def cells(column: pa.Array) -> pa.Array:
        if pa.types.is_string(column.type):
            return _no_formula(column)
        return _times_as_text(column, timezone) if pa.types.is_timestamp(column.type) else _lists_as_text(column)

    rows = 0
    flat = pa.schema({field.name: cells(pa.array([], field.type)).type for field in schema})
    with pyarrow.csv.CSVWriter(sink, flat) as writer:
        for batch in batches:
            writer.write_batch(pa.record_batch([cells(column) for column in batch.columns], flat))
            rows += batch.num_rows
    return rows


def csv_bytes(rows: pd.DataFrame, timezone: str) -> bytes:
    table, sink = pa.Table.from_pandas(rows, preserve_index=False), pa.BufferOutputStream()
    _write_csv_rows(sink, table.schema, table.to_batches(), timezone)
    content: bytes = sink.getvalue().to_pybytes()
    return content if content.isascii() else BOM_UTF8 + content


def write_xlsx(path: Path, schema: pa.Schema, batches: Iterable[pa.RecordBatch], timezone: str) -> int:
    """Excel knows no time zones. So times are on the study's clock, and their offsets follow the table's columns."""
    import xlsxwriter

    times = [field.name for field in schema if pa.types.is_timestamp(field.type)]
    headers, rows = [*schema.names, *(f"{name}_utc_offset_hours" for name in times)], 0
    options = {"constant_memory": True, "nan_inf_to_errors": True, "default_date_format": "yyyy-mm-dd"}
    with xlsxwriter.Workbook(path, options) as book:
        sheet = keep_text(book.add_worksheet())
        show_times(sheet, book)
        for position, header in enumerate(headers):
            sheet.set_column(position, position, max(18 if header in times else 14, len(header) + 2))
        sheet.freeze_panes(1, 0)
        sheet.write_row(0, 0, headers, book.add_format({"bold": True}))
        for batch in batches:
            if rows + batch.num_rows > SHEET_ROWS:
                raise InputError(
                    f"{path.name}: a sheet holds {SHEET_ROWS:,} rows, and this table has more. Use .csv or .parquet, "
                    "or narrow it with --meter or --event."
                )
            for row in zip(*_sheet_columns(batch, timezone), strict=True):
                rows += 1
                if sheet.write_row(rows, 0, row):
                    raise InputError(
                        f"{path.name}: row {rows:,} has a cell of over {CELL_CHARACTERS:,} characters. Use .csv."
                    )
    return rows


def _sheet_columns(batch: pa.RecordBatch, timezone: str) -> list[list[Any]]:
    columns, offsets = [], []
    for column in batch.columns:
        if pa.types.is_timestamp(column.type):
            local, offset_hours = on_the_clock(column.to_pandas(), timezone)
            columns.append(pa.array(local, pa.timestamp("us")))
            offsets.append(pa.array(offset_hours, pa.float64()))
        else:
            columns.append(_lists_as_text(column))
    return [column.to_pylist() for column in (*columns, *offsets)]


def on_the_clock(instants: pd.Series, timezone: str) -> tuple[pd.Series, pd.Series]:
    """Split instants into what that clock showed, and by how many hours it was ahead of UTC."""
    local = instants.dt.tz_convert(timezone).dt.tz_localize(None)
    return local, (local - instants.dt.tz_convert(None)) / pd.Timedelta(hours=1)


def show_times(sheet: Any, book: Any) -> None:
    """Have a sheet show the time of day of each `datetime` that it is given."""
    style = book.add_format({"num_format": "yyyy-mm-dd hh:mm"})
    for kind in (datetime, pd.Timestamp):
        sheet.add_write_handler(
            kind, lambda sheet, row, column, time, *_: sheet.write_datetime(row, column, time, style)
        )


def keep_text(sheet: Any) -> Any:
    """Left to itself, XlsxWriter takes some text for formulas and links."""
    sheet.add_write_handler(str, lambda sheet, *cell: sheet.write_string(*cell))
    return sheet


def _times_as_text(instants: pa.Array, timezone: str) -> pa.Array:
    """Write each as local time, with its UTC offset."""
    stamps = instants.dictionary_encode()
    texts = [stamp.isoformat(" ") for stamp in stamps.dictionary.to_pandas().dt.tz_convert(timezone)]
    return pa.array(texts, pa.string()).take(stamps.indices)


def _lists_as_text(column: pa.Array) -> pa.Array:
    """Write lists as JSON, and leave any other column as it is."""
    if not pa.types.is_list(column.type):
        return column
    items = pa.ListArray.from_arrays(column.offsets, column.values.cast(pa.string()).fill_null("null"))
    return pc.if_else(column.is_valid(), pc.binary_join_element_wise("[", pc.binary_join(items, ", "), "]", ""), None)


def _no_formula(texts: pa.Array) -> pa.Array:
    """A leading apostrophe keeps a spreadsheet from running text that looks like a formula."""
    risky = pc.and_not(pc.match_substring_regex(texts, _FORMULA_START), pc.match_substring_regex(texts, _PLAIN_NUMBER))
    return pc.if_else(risky, pc.binary_join_element_wise("'", texts, ""), texts)


WRITERS: dict[str, Writer] = {".csv": write_csv, ".parquet": write_parquet, ".xlsx": write_xlsx}
