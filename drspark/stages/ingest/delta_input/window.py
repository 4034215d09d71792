"""The stretches of time in which two versions of a table differ, as a filter that lets the engine skip files."""

import posixpath
from dataclasses import dataclass
from datetime import date, timedelta
from functools import reduce
from operator import or_
from urllib.parse import unquote

import numpy as np
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql.types import StructField, StructType

from drspark.engine.base import is_frame
from drspark.inputs.columns.layout import resolve
from drspark.inputs.times.stamps import LATEST
from drspark.lake.delta.history import is_elsewhere
from drspark.methods.calendar.clock import DAY_SECONDS, HOUR_SECONDS
from drspark.stages.common.context import Context
from drspark.stages.common.fingerprints import row_sum
from drspark.stages.ingest.delta_input.position import Advance
from drspark.stages.ingest.sources import Source, quoted

MOST_SPANS = 20  # in one filter
_EPOCH = date(1970, 1, 1)
_ISO_DATE = r"^\d{4}-\d\d-\d\d"
# An hour since 1970, or a day as text. None stands for stamps that are missing or far out of range.
Key = int | str | None


class NeedsFullReadError(Exception):
    """What has changed cannot be told for certain."""


@dataclass(frozen=True)
class Window:
    spans: list[tuple[int, int]]  # seconds since 1970, on the clock of the stamps
    rows: Column


@dataclass(frozen=True)
class StampColumn:
    name: str
    kind: str
    margin: int  # seconds. Rows that may share a reading's hour are stamped no further from its own hour or day

    @classmethod
    def of(cls, context: Context, source: Source) -> "StampColumn | None":
        """The column that places a row in time, if the engine can compare its values."""
        assert is_frame(source.frame)
        found = resolve(source.layout, source.frame.columns, source.label)
        roles = ("date",) if "period:0" in found else ("start", "time", "end", "date")
        if (role := next((each for each in roles if each in found), None)) is None:
            return None
        name, kind = source.frame.dtypes[found[role]]
        if kind not in ("timestamp", "timestamp_ntz", "date", "string"):
            return None
        if kind != "timestamp" or role == "date":
            return cls(name, kind, DAY_SECONDS)
        marks = context.study.inputs.readings.stamps or role
        return cls(name, kind, 0 if marks == "start" and not context.clock.shift_seconds else HOUR_SECONDS)

    def is_iso(self, rows: DataFrame) -> bool:
        """Only then does text sort as time does."""
        return self.kind == "string" and rows.where(~F.col(quoted(self.name)).rlike(_ISO_DATE)).isEmpty()

    def key(self, name: str | None = None) -> Column:
        stamp = F.col(quoted(name or self.name))
        if self.kind == "string":
            return F.substring(stamp, 1, 10)
        is_instant = self.kind == "timestamp"
        key = F.floor(F.unix_seconds(stamp) / HOUR_SECONDS) if is_instant else F.substring(stamp.cast("string"), 1, 10)
        return F.when(self._within(stamp, 0, LATEST), key)

    def window(self, keys: set[Key], margin: int) -> Window:
        step, stamp = HOUR_SECONDS if self.kind == "timestamp" else DAY_SECONDS, F.col(quoted(self.name))
        starts = np.array(sorted(_number(key) for key in keys if key is not None), dtype=np.int64) * step
        firsts, stops = starts - margin, starts + step + margin
        gaps = firsts[1:] - stops[:-1]
        cuts = sorted(at for at in np.argsort(-gaps)[: MOST_SPANS - 1] if gaps[at] > 0)
        bounds = zip([0, *(at + 1 for at in cuts)], [*cuts, -1], strict=True) if len(starts) else ()
        spans = [(int(firsts[first]), int(stops[last])) for first, last in bounds]
        parts = [self._within(stamp, *span) for span in spans]
        if None in keys:
            parts.append(self.key().isNull())
        return Window(spans, reduce(or_, parts) if parts else F.lit(False))

    def _within(self, stamp: Column, start: int, end: int) -> Column:
        def at(seconds: int) -> Column:
            day = str(_EPOCH + timedelta(seconds // DAY_SECONDS))
            return F.timestamp_seconds(F.lit(seconds)) if self.kind == "timestamp" else F.lit(day).cast(self.kind)

        return (stamp >= at(start)) & (stamp < at(end))


def _number(key: int | str) -> int:
    if isinstance(key, int):
        return key
    try:
        day = date.fromisoformat(key)
    except ValueError:
        raise NeedsFullReadError from None
    if str(day) != key or not 0 <= (day - _EPOCH).days < LATEST // DAY_SECONDS:
        raise NeedsFullReadError
    return (day - _EPOCH).days


def changed_window(context: Context, source: Source, earlier: DataFrame, advance: Advance) -> Window:
    """It holds every row that differs, and all the rows that may share an hour with one."""
    assert is_frame(source.frame)
    stamps = StampColumn.of(context, source)
    if stamps is None or (stamps.kind == "string" and not advance.start.has_iso_stamps):
        raise NeedsFullReadError
    keys = _keys_in_files(context, source, stamps, advance)
    if advance.commits.removed or None in keys:
        # A file that is rewritten for one row may span months.
        near = F.lit(True) if None in keys else stamps.window(keys, 0).rows
        sums = (
            rows.where(near).groupBy(stamps.key().alias("key")).agg(row_sum(*map(quoted, rows.columns))).collect()
            for rows in (earlier, source.frame)
        )
        old, new = ({row[0]: row[1] for row in each} for each in sums)
        keys = {key for key in old | new if old.get(key) != new.get(key)}
    return stamps.window(keys, stamps.margin)


def _keys_in_files(context: Context, source: Source, stamps: StampColumn, advance: Advance) -> set[Key]:
    """Of all rows in the files that came or went, whatever their deletion vectors say. With None, there may be more."""
    table, frame, columns = source.table, source.frame, advance.start.columns
    assert table and columns and is_frame(frame)
    actions, stored = advance.commits.added + advance.commits.removed, columns[stamps.name]["stored"]
    if any(is_elsewhere(each["path"]) for each in actions):
        return {None}
    paths = sorted({unquote(each["path"]) for each in actions})
    # An engine may take a file that has been vacuumed for an empty one.
    folders = set(map(posixpath.dirname, paths))
    if set(paths) - {posixpath.join(folder, name) for folder in folders for name in table.files.names(folder or ".")}:
        raise NeedsFullReadError
    if columns[stamps.name]["is_partition"]:
        values = [(each.get("partitionValues") or {}).get(stored) for each in actions]
        return {value[:10] if value and stamps.kind != "timestamp" else None for value in values}
    schema = StructType([StructField(stored, frame.schema[stamps.name].dataType)])
    rows = context.lake.engine.read_parquet([f"{table.location.rstrip('/')}/{path}" for path in paths], schema)
    return {row[0] for row in rows.select(stamps.key(stored).alias("key")).distinct().collect()}
