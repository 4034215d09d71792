"""Batches of rows to CSV, Parquet and xlsx files. Each writer returns the number of rows."""

from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet as pq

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


def write_csv(path: Path | pa.NativeFile, schema: pa.Schema, batches: Iterable[pa.RecordBatch], timezone: str) -> int:
    def cells(column: pa.Array) -> pa.Array:
        return _no_formula(column) if pa.types.is_string(column.type) else _flat(column, timezone)

    rows = 0
    flat = pa.schema({field.name: cells(pa.array([], field.type)).type for field in schema})
    with pyarrow.csv.CSVWriter(path, flat) as writer:
        for batch in batches:
            writer.write_batch(pa.record_batch([cells(column) for column in batch.columns], flat))
            rows += batch.num_rows
    return rows


def csv_bytes(rows: pd.DataFrame, timezone: str) -> bytes:
    table, sink = pa.Table.from_pandas(rows, preserve_index=False), pa.BufferOutputStream()
    write_csv(sink, table.schema, table.to_batches(), timezone)
    return sink.getvalue().to_pybytes()


def write_xlsx(path: Path, schema: pa.Schema, batches: Iterable[pa.RecordBatch], timezone: str) -> int:
    rows = 0
    options = {"constant_memory": True, "nan_inf_to_errors": True, "default_date_format": "yyyy-mm-dd"}
    import xlsxwriter

    with xlsxwriter.Workbook(path, options) as book:
        sheet = keep_text(book.add_worksheet())
        for position, field in enumerate(schema):
            sheet.set_column(
                position, position, 25 if pa.types.is_timestamp(field.type) else max(14, len(field.name) + 2)
            )
        sheet.freeze_panes(1, 0)
        sheet.write_row(0, 0, schema.names, book.add_format({"bold": True}))
        for batch in batches:
            if rows + batch.num_rows > SHEET_ROWS:
                raise InputError(
                    f"{path.name}: a sheet holds {SHEET_ROWS:,} rows, and this table has more. Use .csv or .parquet."
                )
            for row in zip(*(_flat(column, timezone).to_pylist() for column in batch.columns), strict=True):
                rows += 1
                if sheet.write_row(rows, 0, row):
                    raise InputError(
                        f"{path.name}: row {rows:,} has a cell of over {CELL_CHARACTERS:,} characters. Use .csv."
                    )
    return rows


def keep_text(sheet: Any) -> Any:
    """Left to itself, XlsxWriter takes some text for formulas and links."""
    sheet.add_write_handler(str, lambda sheet, *cell: sheet.write_string(*cell))
    return sheet


def _flat(column: pa.Array, timezone: str) -> pa.Array:
    """Instants as local time with the UTC offset, and arrays as JSON."""
    if pa.types.is_timestamp(column.type):
        stamps = column.dictionary_encode()
        texts = [stamp.isoformat(" ") for stamp in stamps.dictionary.to_pandas().dt.tz_convert(timezone)]
        return pa.array(texts, pa.string()).take(stamps.indices)
    if pa.types.is_list(column.type):
        items = pa.ListArray.from_arrays(column.offsets, column.values.cast(pa.string()).fill_null("null"))
        return pc.if_else(
            column.is_valid(), pc.binary_join_element_wise("[", pc.binary_join(items, ", "), "]", ""), None
        )
    return column


def _no_formula(texts: pa.Array) -> pa.Array:
    """A leading apostrophe keeps a spreadsheet from running text that looks like a formula."""
    risky = pc.and_not(pc.match_substring_regex(texts, _FORMULA_START), pc.match_substring_regex(texts, _PLAIN_NUMBER))
    return pc.if_else(risky, pc.binary_join_element_wise("'", texts, ""), texts)


WRITERS: dict[str, Writer] = {".csv": write_csv, ".parquet": write_parquet, ".xlsx": write_xlsx}
