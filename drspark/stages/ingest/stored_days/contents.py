"""A pass over the stored readings, for what each day holds."""

from collections.abc import Iterable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.sql import functions as F

from drspark.engine.tasks import map_batches, with_schema
from drspark.lake import tables
from drspark.lake.packing import seconds_of, unpack_kwh
from drspark.lake.tables import COUNT, columns
from drspark.methods.calendar.clock import Clock
from drspark.methods.segments import ranges
from drspark.stages.common.context import Context

PACKED = ("meter_id", "start", "encoding", "packed")
_DAYS = columns(day=COUNT, hours=COUNT, checksum=COUNT)
_ROWS_AT_ONCE = 2000


class DayContent(NamedTuple):
    hours: int
    checksum: int  # the same however the readings are laid out in rows


class UnpackedRows(NamedTuple):
    meter_ids: pa.Array  # of the rows
    row: np.ndarray  # this and the rest have an entry for each reading
    hour: np.ndarray
    kwh: np.ndarray


def day_contents(context: Context) -> dict[int, DayContent]:
    rows = map_batches(context.lake.read(tables.READINGS).select(*PACKED), partial(_days, clock=context.clock), _DAYS)
    return {
        row[0]: DayContent(*row[1:]) for row in rows.groupBy("day").agg(F.sum("hours"), F.sum("checksum")).collect()
    }


def unpacked_rows(batches: Iterable[pa.RecordBatch], clock: Clock) -> Iterator[UnpackedRows]:
    """From the PACKED columns of the readings table."""
    for batch in batches:
        for at in range(0, len(batch), _ROWS_AT_ONCE):
            rows = pa.table(batch.slice(at, _ROWS_AT_ONCE)).cast(pa.schema(map(tables.READINGS.schema.field, PACKED)))
            kwh, lengths = unpack_kwh(rows["encoding"].combine_chunks(), rows["packed"].combine_chunks())
            row, hour = np.arange(len(rows)).repeat(lengths), ranges(clock.hour_of(seconds_of(rows["start"])), lengths)
            read = np.isfinite(kwh)
            yield UnpackedRows(rows["meter_id"].combine_chunks(), row[read], hour[read], kwh[read])


def _days(batches: Iterable[pa.RecordBatch], clock: Clock) -> Iterator[pa.RecordBatch]:
    for meter_ids, row, hour, kwh in unpacked_rows(batches, clock):
        meter = pd.util.hash_array(meter_ids.to_numpy(zero_copy_only=False))[row]
        hashes = pd.util.hash_array(pd.util.hash_array(kwh + 0.0) ^ meter ^ hour.astype(np.uint64)) >> np.uint64(40)
        hours, sums = np.bincount(hour // 24), np.bincount(hour // 24, hashes.astype(np.float64)).astype(np.int64)
        days = np.flatnonzero(hours)
        yield with_schema(_DAYS, len(days), day=days, hours=hours[days], checksum=sums[days])
