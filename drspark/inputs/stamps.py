"""Time stamps, typed or written out, to instants."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from drspark.errors import InputError
from drspark.inputs import values
from drspark.inputs.batch import Batch
from drspark.inputs.local_time import to_instants
from drspark.inputs.stamp_text import parse_stamps
from drspark.study import TimedInput

# Outside 1970-2100 a stamp is a placeholder or a slip, such as 0001-01-01 or 9999-12-31.
EARLIEST, LATEST = 86_400, 4_102_444_800
TICKS = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}


@dataclass(frozen=True)
class Stamps:
    seconds: np.ndarray  # Unix seconds; meaningless where `unreadable`
    unreadable: np.ndarray
    repeated: np.ndarray
    skipped: np.ndarray


def read_stamps(batch: Batch, name: str, settings: TimedInput) -> Stamps:
    """A stamp with an offset is taken at its word; one without is on the input's clock."""
    column = batch.columns[name]
    if values.is_text(column) or pa.types.is_null(column.type):
        codes, texts = values.coded_text(batch, name)
        stamps = _place(*parse_stamps(texts), settings)
        return Stamps(stamps.seconds[codes], stamps.unreadable[codes], stamps.repeated[codes], stamps.skipped[codes])
    if pa.types.is_dictionary(column.type):
        column = column.dictionary_decode()
    if pa.types.is_date(column.type):
        column = column.cast(pa.timestamp("s"))
    if not pa.types.is_timestamp(column.type):
        raise InputError(
            f"{batch.file}: column '{batch.headers[name]}' holds {column.type}, not time stamps. "
            f"For example: {batch.row(0)}."
        )
    ticks = column.view(pa.int64())
    seconds = (pc.fill_null(ticks, 0) if ticks.null_count else ticks).to_numpy() // TICKS[column.type.unit]
    return _place(seconds, np.bool_(column.type.tz is not None), settings)


def _place(seconds: np.ndarray, is_instant: np.ndarray | np.bool_, settings: TimedInput) -> Stamps:
    unreadable = never = np.zeros(len(seconds), dtype=bool)
    if seconds.min() < EARLIEST or seconds.max() > LATEST:
        unreadable = (seconds < EARLIEST) | (seconds > LATEST)
        seconds = np.where(unreadable, seconds[~unreadable].max(initial=EARLIEST), seconds)
    if is_instant.all():
        return Stamps(seconds, unreadable, never, never)
    local = to_instants(seconds, settings.timezone or "UTC")
    if not is_instant.any():
        return Stamps(local.seconds, unreadable, local.repeated, local.skipped)
    on_clock = ~is_instant
    return Stamps(
        np.where(on_clock, local.seconds, seconds), unreadable, local.repeated & on_clock, local.skipped & on_clock
    )


def reject_bad_stamps(batch: Batch, stamps: Stamps) -> None:
    batch.reject(stamps.unreadable, "unreadable_time")
    batch.reject(stamps.skipped, "nonexistent_local_time")
