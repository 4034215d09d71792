"""Finding an input: files, a Delta or catalog table, or a DataFrame."""

import os
import re
from collections.abc import Callable, Collection, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from hashlib import file_digest, sha256
from urllib.parse import unquote

import pandas as pd
import pyarrow as pa
from pyspark.errors import AnalysisException, ParseException
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from drspark.engine.base import is_frame
from drspark.engine.embedded import Embedded
from drspark.engine.files import files_of
from drspark.engine.object_store import Options, bucket_url, files_matching, open_url
from drspark.errors import InputError, suggestion
from drspark.inputs.columns.layout import Layout, resolve
from drspark.inputs.formats.detect import read_piece
from drspark.inputs.formats.files import (
    Piece,
    delta_among_files,
    fixed_part,
    is_delta_table,
    local_files,
)
from drspark.inputs.formats.recognise import folder_columns
from drspark.inputs.formats.wide_frames import as_rows
from drspark.inputs.layouts.schedule import scheduled_events
from drspark.inputs.tally import UNREADABLE_FILE, Tally
from drspark.lake.delta.history import TableVersion
from drspark.lake.delta.log import latest_version
from drspark.lake.delta.reader import read_delta
from drspark.lake.placement import overlap_with
from drspark.lake.tables import TEXT
from drspark.settings.inputs import EventsInput
from drspark.settings.paths import ends_as, is_url, local_path
from drspark.stages.common.context import Context
from drspark.stages.common.fingerprints import digest, row_sum

# Spark hands a remote file over whole. Larger ones go through its own, slower readers.
MAX_WHOLE_FILE_BYTES = 512 << 20


@dataclass(frozen=True)
class Source:
    """One input: files with their sizes, or else a DataFrame."""

    layout: Layout
    label: str
    files: dict[str, int]
    frame: DataFrame | pd.DataFrame | None = None
    modified: dict[str, int] = field(default_factory=dict)  # when each file was
    fingerprint: str | None = None  # of a DataFrame, where that is known without reading it
    table: TableVersion | None = None  # the Delta table that the DataFrame reads
    opener: Callable[[str], pa.NativeFile] | None = None  # of its URLs, where Python reaches them itself

    def piece(self, path: str, part: int = 0, parts: int = 1) -> Piece:
        return Piece(path, part, parts, opener=self.opener)

    def only(self, paths: Iterable[str]) -> "Source":
        return replace(self, files={path: self.files[path] for path in paths})

    @property
    def size_bytes(self) -> int:
        return sum(self.files.values())

    @property
    def is_remote(self) -> bool:
        """Only Spark can fetch its files."""
        return any(map(is_url, self.files)) and not self.opener


def find_source(context: Context, layout: Layout, may_be_empty: bool = False) -> Source:
    name, settings = layout.name, getattr(context.study.inputs, layout.name)
    layout, label = layout.set_by(settings), settings.label
    if (frame := context.frames.get(name)) is not None:
        label = f"the {name} DataFrame"
        return _frame_source(layout, label, frame if is_frame(frame) else as_rows(frame, layout, label))
    if isinstance(settings, EventsInput) and settings.schedule:
        return _frame_source(layout, label, scheduled_events(settings, context.study.holidays or []))
    if not settings.is_given:
        raise InputError(f"The study has no {name}: add [inputs.{name}] with its path.")
    paths = list(map(context.lake.engine.input_path, settings.path))
    try:
        if settings.table:
            source = _catalog_source(context, layout, label, settings.table)
            if source.table and (problem := overlap_with({name: [source.table.location]}, context.lake.path)):
                raise InputError(problem)
            return source
        if any(map(is_url, paths)):
            return _remote_source(context, layout, label, may_be_empty)
        if len(paths) == 1 and is_delta_table(paths[0]):
            return _delta_source(context, layout, paths[0])
    except (AnalysisException, ParseException) as error:
        raise InputError(f"{label}: cannot be opened (inputs.{name}): {error.getMessage()[:300]}") from None

    found = {file: os.stat(file) for path in paths for file in local_files(path, name, may_be_empty)}
    if not may_be_empty:
        _require_export_files(layout, found)
    sizes = {file: each.st_size for file, each in found.items()}
    return Source(layout, label, sizes, modified={file: each.st_mtime_ns for file, each in found.items()})


def _require_export_files(layout: Layout, files: Collection[str]) -> None:
    """A name that is mistyped would leave exports counted as use. Only reading an archive shows what it holds."""
    for pattern in getattr(layout.settings, "exports", ()):
        if not any(ends_as(file, pattern) or file.lower().endswith(".zip") for file in files):
            hint = suggestion(pattern, (Piece(file).name for file in files))
            raise InputError(f"inputs.{layout.name}.exports: no file of the input fits '{pattern}'.{hint}")


def check_columns(source: Source, tally: Tally) -> None:
    """Of the first file, where that takes no Spark."""
    for first in list(source.files)[: not source.is_remote]:
        try:
            next(read_piece(source.piece(first), source.layout, Tally()), None)
        except InputError as error:
            if len(source.files) == 1:
                raise
            # A check goes on with the other files, and meets this one again.
            tally.fault(source.layout.name, UNREADABLE_FILE, str(error), file=first)


def _delta_source(context: Context, layout: Layout, path: str) -> Source:
    files = files_of(path, context.lake.engine)
    version = latest_version(files, ".") or 0
    table = TableVersion(path, version, files)
    if isinstance(engine := context.lake.engine, Embedded) and table.is_shallow_clone:
        raise engine.needs_spark(
            f"{path}: this Delta table is a shallow clone, whose files lie in another table. The embedded engine reads "
            "only a table that holds its own files."
        )
    frame = read_delta(context.lake.engine, path, version)
    return replace(_frame_source(layout, path, frame), fingerprint=table.mark(version), table=table)


def _catalog_source(context: Context, layout: Layout, label: str, name: str) -> Source:
    """By its location, if it is a Delta table whose log is ours to read and has every commit."""
    spark = context.lake.start()
    by_name = _frame_source(layout, label, spark.table(name))
    # A view has no log, and a catalog may keep its tables' files to itself. Each platform has its own error for that.
    with suppress(Exception):
        detail = spark.sql(f"DESCRIBE DETAIL {name}").collect()[0]
        if detail["format"] == "delta" and spark.catalog.getTable(name).tableType in ("MANAGED", "EXTERNAL"):
            latest = spark.sql(f"DESCRIBE HISTORY {name} LIMIT 1").collect()[0]["version"]
            found = _delta_source(context, layout, context.lake.engine.input_path(detail["location"]))
            if found.table and found.table.version >= latest:
                return replace(found, label=label)
    return by_name


def quoted(column: str) -> str:
    return f"`{column.replace('`', '``')}`"


def _frame_source(layout: Layout, label: str, frame: DataFrame | pd.DataFrame) -> Source:
    if getattr(layout.settings, "exports", None):
        raise InputError(
            f"{label}: inputs.{layout.name}.exports names files, but this input is read as one table. "
            "Give its rows a `channel` column instead."
        )
    if isinstance(frame, pd.DataFrame) and any(frame.index.names):
        frame = frame.reset_index(drop=not set(frame.index.names).isdisjoint(frame.columns))
    headers = [str(header) for header in frame.columns]
    wanted = [headers[position] for position in sorted(set(resolve(layout, headers, label).values()))]
    if isinstance(frame, pd.DataFrame):
        return Source(layout, label, {}, frame.set_axis(headers, axis=1)[wanted])
    return Source(layout, label, {}, frame.select(*map(quoted, wanted)))


def remote_files(context: Context, layout: Layout, only: Iterable[str] | None = None) -> DataFrame:
    read = context.lake.start().read.format("binaryFile").option("recursiveFileLookup", True)
    # Unlike one on `path`, a filter on this column keeps other files from being read.
    path, files = F.col("_metadata.file_path"), read.load(layout.settings.path)
    files = files if only is None else files.where(path.isin(*only))
    return files.select(path.alias("path"), "length", F.unix_micros("modificationTime").alias("modified"), "content")


def _is_delta(context: Context, url: str) -> bool:
    return latest_version(files_of(url.rstrip("/"), context.lake.engine), ".") is not None


def _table_folders(url: str) -> list[str]:
    """Where the log would be, if this file were a Delta table's: above its partitions, or its random prefix."""
    folder = re.sub(r"(/[^/]*=[^/]*)*/[^/]*$", "", url)
    above, _, last = folder.rpartition("/")
    return [folder, above] if len(last) == 2 and not above.endswith("/") else [folder]


def is_still_there(context: Context, path: str) -> bool:
    if local := local_path(path):
        return os.path.exists(local)
    folder, _, name = path.rpartition("/")
    return not {name, unquote(name)}.isdisjoint(files_of(folder, context.lake.engine).names(""))


def _store_options(context: Context, paths: list[str]) -> dict[str, Options] | None:
    """Those of each bucket, if Python can fetch all the files. Only Hadoop knows braces and escapes in a pattern."""
    engine, found = context.lake.engine, {}
    for path in paths:
        if (options := engine.store_options(path)) is None or (engine.is_spark and re.search(r"[{\\]", path)):
            return None
        found[bucket_url(path)] = options
    return found


def _remote_source(context: Context, layout: Layout, label: str, may_be_empty: bool) -> Source:
    paths = layout.settings.path
    if len(paths) == 1 and fixed_part(paths[0]) == paths[0].rstrip("/") and _is_delta(context, paths[0]):
        return _delta_source(context, layout, paths[0].rstrip("/"))
    if (options := _store_options(context, list(paths))) is None:
        listed = sorted(remote_files(context, layout).drop("content").collect())
        found = {row.path: (row.length, row.modified) for row in listed}
    else:
        found = dict(sorted(pair for path in paths for pair in files_matching(path, options[bucket_url(path)]).items()))
    files, modified = ({url: each[at] for url, each in found.items()} for at in range(2))
    if not files and not may_be_empty:
        raise InputError(f"{label}: there are no files here (inputs.{layout.name}.path).")
    if not may_be_empty:
        _require_export_files(layout, files)
    for folder in sorted({each for url in files if url.endswith(".parquet") for each in _table_folders(url)}):
        if _is_delta(context, folder):
            raise delta_among_files(folder, layout.name)
    if options is not None:
        return Source(layout, label, files, modified=modified, opener=partial(open_url, options))
    if max(files.values(), default=0) <= MAX_WHOLE_FILE_BYTES:
        return Source(layout, label, files, modified=modified)
    frame = _read_by_spark(context, layout, files)
    return replace(_frame_source(layout, label, frame), fingerprint=sha256(repr(listed).encode()).hexdigest())


def _read_by_spark(context: Context, layout: Layout, files: Collection[str]) -> DataFrame:
    """Read files that are too large to be handed over whole, with the columns that their folders' names hold."""
    spark, paths = context.lake.start(), layout.settings.path
    read = spark.read.option("recursiveFileLookup", True)  # which turns off Spark's own reading of folders
    if next(iter(files)).endswith((".parquet", ".pq")):
        frame = read.parquet(*paths, mergeSchema=True)
        in_folders = [Piece(url).partition_values() for url in files]
    else:
        frame = read.csv(paths, header=True, enforceSchema=False)
        in_folders = [folder_columns(layout, Piece(url)) for url in files]
    if not (names := sorted({name for values in in_folders for name in values})):
        return frame
    of_files = {
        f"_folder_{at}": pa.array([each.get(name) for each in in_folders], TEXT) for at, name in enumerate(names)
    }
    listed = context.lake.frame(pa.table({"_file": list(files), **of_files}))
    joined = frame.withColumn("_file", F.col("_metadata.file_path")).join(F.broadcast(listed), "_file", "left")
    for name, column in zip(names, of_files, strict=True):
        own = [F.col(quoted(name))] if name in frame.columns else []
        joined = joined.withColumn(name, F.coalesce(*own, column))
    return joined.drop("_file", *of_files)


def frame_fingerprint(source: Source) -> str:
    if source.fingerprint:
        return source.fingerprint
    frame = source.frame
    if is_frame(frame):
        return digest(frame.dtypes, frame.agg(row_sum(*map(quoted, frame.columns))).first())
    assert isinstance(frame, pd.DataFrame)
    texts = frame.astype({name: str for name, kind in frame.dtypes.items() if pd.api.types.is_object_dtype(kind)})
    rows = pd.util.hash_pandas_object(texts, index=False).to_numpy()
    return digest(list(frame.columns), frame.dtypes.tolist(), sha256(rows).hexdigest())


def file_fingerprints(context: Context, source: Source) -> dict[str, str]:
    """Of each file's content, and of the columns that its folders' names hold."""
    if source.is_remote:
        files = remote_files(context, source.layout, source.files)
        contents = {row[0]: row[1] for row in files.select("path", F.sha2("content", 256)).collect()}
    else:
        with ThreadPoolExecutor() as threads:
            contents = dict(zip(source.files, threads.map(_sha256, map(source.piece, source.files)), strict=True))
    return {
        path: digest(each, values) if (values := Piece(path).partition_values()) else each
        for path, each in contents.items()
    }


def _sha256(piece: Piece) -> str:
    with piece.open() as file:
        return file_digest(file, "sha256").hexdigest()
