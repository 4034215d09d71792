"""Finding an input: files, a Delta or catalog table, or a DataFrame."""

import os
from contextlib import suppress
from dataclasses import dataclass

import pandas as pd
from pyspark.errors import AnalysisException, ParseException
from pyspark.sql import DataFrame

from drspark.errors import InputError
from drspark.inputs.columns import Layout, resolve
from drspark.inputs.files import Piece, is_delta_table, local_files
from drspark.inputs.formats import read_piece
from drspark.inputs.tally import UNREADABLE_FILE, Tally
from drspark.settings.paths import is_url
from drspark.stages.context import Context

# Spark hands a remote file over whole. Larger ones go through its own, slower readers.
MAX_WHOLE_FILE_BYTES = 512 << 20


@dataclass(frozen=True)
class Source:
    """One input: files with their sizes, or else a DataFrame."""

    layout: Layout
    label: str
    files: dict[str, int]
    frame: DataFrame | pd.DataFrame | None = None

    @property
    def size_bytes(self) -> int:
        return sum(self.files.values())

    @property
    def is_remote(self) -> bool:
        return any(map(is_url, self.files))


def open_source(context: Context, layout: Layout, tally: Tally) -> Source:
    """Find an input and, where that takes no Spark, check its columns."""
    name, settings = layout.name, getattr(context.study.inputs, layout.name)
    layout, label = layout.set_by(settings), settings.label
    if (frame := context.frames.get(name)) is not None:
        return _frame_source(layout, f"the {name} DataFrame", frame)
    if not settings.is_given:
        raise InputError(f"The study has no {name}: add [inputs.{name}] with its path.")
    try:
        if settings.table:
            return _frame_source(layout, label, context.lake.spark.table(settings.table))
        if any(map(is_url, settings.path)):
            return _remote_source(context, layout, label)
        if len(settings.path) == 1 and is_delta_table(label):
            return _frame_source(layout, label, context.lake.spark.read.format("delta").load(label))
    except (AnalysisException, ParseException) as error:
        raise InputError(f"{label}: cannot be opened (inputs.{name}): {error.getMessage()[:300]}") from None

    files = {file: os.path.getsize(file) for path in settings.path for file in local_files(path, name)}
    try:
        next(read_piece(Piece(first := next(iter(files))), layout, Tally()), None)
    except InputError as error:
        if len(files) == 1:
            raise
        # A check goes on with the other files, and meets this one again.
        tally.fault(name, UNREADABLE_FILE, str(error), file=first)
    return Source(layout, label, files)


def _frame_source(layout: Layout, label: str, frame: DataFrame | pd.DataFrame) -> Source:
    if isinstance(frame, pd.DataFrame) and any(frame.index.names):
        frame = frame.reset_index(drop=not set(frame.index.names).isdisjoint(frame.columns))
    headers = [str(header) for header in frame.columns]
    wanted = [headers[position] for position in sorted(set(resolve(layout, headers, label).values()))]
    if isinstance(frame, pd.DataFrame):
        return Source(layout, label, {}, frame.set_axis(headers, axis=1)[wanted])
    return Source(layout, label, {}, frame.select(*(f"`{header.replace('`', '``')}`" for header in wanted)))


def remote_files(context: Context, layout: Layout) -> DataFrame:
    return context.lake.spark.read.format("binaryFile").option("recursiveFileLookup", True).load(layout.settings.path)


def _remote_source(context: Context, layout: Layout, label: str) -> Source:
    spark, paths = context.lake.spark, layout.settings.path
    if len(paths) == 1:
        with suppress(AnalysisException):
            if spark.read.format("binaryFile").load(f"{label}/_delta_log/*.json").select("path").take(1):
                return _frame_source(layout, label, spark.read.format("delta").load(label))
    files = dict(
        sorted((row.path, row.length) for row in remote_files(context, layout).select("path", "length").collect())
    )
    if not files:
        raise InputError(f"{label}: there are no files here (inputs.{layout.name}.path).")
    if max(files.values()) <= MAX_WHOLE_FILE_BYTES:
        return Source(layout, label, files)
    read = spark.read.option("recursiveFileLookup", True)
    is_parquet = next(iter(files)).endswith((".parquet", ".pq"))
    return _frame_source(
        layout, label, read.parquet(*paths) if is_parquet else read.csv(paths, header=True, enforceSchema=False)
    )
