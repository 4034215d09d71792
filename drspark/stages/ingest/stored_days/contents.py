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
from drspark.lake.readings.month_rows import stored_hours
from drspark.lake.readings.packing import seconds_of, unpack_kwh
from drspark.lake.tables import COUNT, columns
from drspark.methods.calendar.clock import Clock
from drspark.methods.cleaning.corrections import hour_hashes
from drspark.methods.segments import ranges
from drspark.stages.common.context import Context

PACKED = ("meter_id", "start", "encoding", "packed")
_HOURS = columns(hour=COUNT, checksum=COUNT)
_ROWS_AT_ONCE = 2000


class UnpackedRows(NamedTuple):
    meter_ids: pa.Array  # of the rows
    row: np.ndarray  # this and the rest have an entry for each reading
    hour: np.ndarray
    kwh: np.ndarray


def hour_checksums(context: Context) -> dict[int, int]:
    """Of all meters' readings in each hour. They are the same however the readings are laid out in rows."""
    rows = map_batches(context.lake.read(tables.READINGS), partial(_checksums, clock=context.clock), _HOURS)
    return {row[0]: row[1] for row in rows.groupBy("hour").agg(F.sum("checksum")).collect()}


def unpacked_rows(batches: Iterable[pa.RecordBatch], clock: Clock) -> Iterator[UnpackedRows]:
    """From the PACKED columns of the readings table."""
    for batch in batches:
        for at in range(0, len(batch), _ROWS_AT_ONCE):
            rows = pa.table(batch.slice(at, _ROWS_AT_ONCE)).cast(pa.schema(map(tables.READINGS.schema.field, PACKED)))
            kwh, lengths = unpack_kwh(rows["encoding"].combine_chunks(), rows["packed"].combine_chunks())
            row, hour = np.arange(len(rows)).repeat(lengths), ranges(clock.hour_of(seconds_of(rows["start"])), lengths)
            read = np.isfinite(kwh)
            yield UnpackedRows(rows["meter_id"].combine_chunks(), row[read], hour[read], kwh[read])


def _checksums(batches: Iterable[pa.RecordBatch], clock: Clock) -> Iterator[pa.RecordBatch]:
    for batch in batches:
        for at in range(0, len(batch), _ROWS_AT_ONCE):
            rows = pa.table(batch.slice(at, _ROWS_AT_ONCE)).cast(tables.READINGS.schema)
            meter_ids = rows["meter_id"].unique()
            hours = stored_hours(rows, meter_ids, clock)
            meter = pd.util.hash_array(meter_ids.to_numpy(zero_copy_only=False))[hours.meter]
            # Short enough that the sum over a hundred million meters is exact.
            hashes = pd.util.hash_array(hour_hashes(hours) ^ meter) >> np.uint64(28)
            sums = pd.Series(hashes.astype(np.int64)).groupby(hours.hour).sum()
            yield with_schema(_HOURS, len(sums), hour=sums.index.to_numpy(), checksum=sums.to_numpy())
