"""A table of the lake as one file. Rows stream through the driver, so the table need not fit in memory."""

import os
import tempfile
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa

from drspark.engine.base import arrow_schema
from drspark.engine.files import files_of
from drspark.errors import InputError
from drspark.lake import tables
from drspark.lake.placement import Place, table_holding
from drspark.lake.readings.packing import as_lists, unpack_kwh
from drspark.lake.store import Lake
from drspark.methods.calendar.clock import HOUR_SECONDS
from drspark.methods.segments import ranges
from drspark.reports.file_writers import WRITERS
from drspark.settings.paths import is_url, local_path, resolve_path
from drspark.settings.study import Study

PACKED_ROWS_AT_ONCE = 1000
HOURLY_READINGS = tables.columns(meter_id=tables.TEXT, start=tables.INSTANT, kwh=tables.NUMBER)


def export_table(study: Study, lake: Lake, table: tables.Table, out: str | os.PathLike[str]) -> int:
    """Returns the number of rows."""
    return write_file(study, lake, out, lambda: rows_in_order(lake, table))


def write_file(
    study: Study,
    lake: Lake,
    out: str | os.PathLike[str],
    rows_to_write: Callable[[], tuple[pa.Schema, Iterator[pa.RecordBatch]]],
    may_replace: bool = True,
) -> int:
    """Write rows to `out`, which appears whole or not at all. Returns their number."""
    out = resolve_path(out)
    out = local_path(out) or out
    folder, _, name = out.rpartition("/")
    if (write := WRITERS.get(Path(name).suffix.lower())) is None:
        raise InputError(f"{out}: the file's name should end in one of {', '.join(WRITERS)}.")
    for key, settings in study.inputs:
        if any(Place(out).is_within(Place(path)) for path in settings.path):
            raise InputError(f"{out}: this would change the study's {key} input. Choose another file.")
    if holder := table_holding(out, lake.path):
        raise InputError(f"{out}: the lake keeps its table '{holder}' in this folder. Choose another.")
    if not may_replace and (
        files_of(folder, lake.engine).read(name) is not None if is_url(out) else Path(out).exists()
    ):
        raise InputError(f"{out}: this file is there already, and is left as it is. Choose a new name.")
    try:
        if not is_url(out):
            Path(out).parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=None if is_url(out) else Path(out).parent, prefix=".drspark-") as drafts:
            draft = Path(drafts) / name
            rows = write(draft, *rows_to_write(), study.timezone)
            if is_url(out):
                files_of(folder, lake.engine).write(name, draft)
            else:
                draft.replace(out)
    except (PermissionError, FileExistsError, IsADirectoryError, NotADirectoryError, FileNotFoundError) as error:
        raise InputError(f"{out}: cannot be written: {error.strerror}.") from None
    return rows


def rows_in_order(lake: Lake, table: tables.Table) -> tuple[pa.Schema, Iterator[pa.RecordBatch]]:
    frame = lake.read(table)
    schema, batches = arrow_schema(frame), lake.engine.in_order(frame, table.order)
    if table is tables.READINGS:
        return HOURLY_READINGS, unpacked(batches)
    if table is tables.LOAD_SHAPES:
        at = schema.get_field_index("shape_kwh")
        schema = schema.set(at, pa.field("shape_kwh", tables.NUMBERS))
        return schema, (batch.set_column(at, "shape_kwh", as_lists(batch[at])) for batch in batches)
    return schema, batches


def unpacked(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    """A row for each hour that has a reading, in the columns of the readings input."""
    for batch in batches:
        for first in range(0, batch.num_rows, PACKED_ROWS_AT_ONCE):
            packed = batch.slice(first, PACKED_ROWS_AT_ONCE)
            kwh, lengths = unpack_kwh(packed["encoding"], packed["packed"])
            row = np.repeat(np.arange(len(lengths)), lengths)
            start = (
                packed["start"].cast(pa.int64()).to_numpy()[row] + ranges(0 * lengths, lengths) * HOUR_SECONDS * 10**6
            )
            hours = pa.record_batch(
                [packed["meter_id"].take(row), pa.array(start, tables.INSTANT), kwh], HOURLY_READINGS
            )
            yield hours.filter(np.isfinite(kwh))
