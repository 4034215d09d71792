"""A table of the lake as one file. Rows stream through the driver, so the table need not fit in memory."""

import os
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import pyarrow as pa

from drspark.engine.files import files_of
from drspark.errors import InputError
from drspark.lake import tables
from drspark.lake.placement import Place, table_holding
from drspark.lake.store import Lake
from drspark.reports.file_writers import WRITERS
from drspark.reports.table_rows import WantedRows, rows_in_order
from drspark.settings.paths import is_url, local_path, resolve_path
from drspark.settings.study import Study
from drspark.stages.common.context import Context


def export_table(context: Context, table: tables.Table, out: str | os.PathLike[str], wanted: WantedRows) -> int:
    """Write those rows of a table to a file, and count them."""
    return write_file(context.study, context.lake, out, lambda: rows_in_order(context, table, wanted))


def refuse_to_write_among_data(study: Study, lake: Lake, out: str) -> None:
    """Refuse a file or a folder that lies in one of the study's inputs, or in a table of the lake."""
    for key, settings in study.inputs:
        if any(Place(out).is_within(Place(path)) for path in settings.path):
            raise InputError(f"{out}: this would change the study's {key} input. Choose another place.")
    if holder := table_holding(out, lake.path):
        raise InputError(f"{out}: the lake keeps its table '{holder}' in this folder. Choose another.")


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
    refuse_to_write_among_data(study, lake, out)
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
