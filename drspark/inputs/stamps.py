"""Time stamps, typed or written out, to instants."""

from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from drspark.errors import InputError
from drspark.inputs import values
from drspark.inputs.batch import Batch
from drspark.inputs.columns import unit_of
from drspark.inputs.local_time import to_instants
from drspark.inputs.stamp_text import Written, parse_stamps
from drspark.methods.clock import DAY_SECONDS

# Outside 1970-2100 a stamp is a placeholder or a slip, such as 0001-01-01 or 9999-12-31.
EARLIEST, LATEST = 86_400, 4_102_444_800
TICKS = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
MONTH_FIRST_ZONES = ("America/", "US/", "Pacific/Honolulu")


@dataclass(frozen=True)
class Stamps:
    seconds: np.ndarray  # Unix seconds; meaningless where `unreadable`
    unreadable: np.ndarray
    repeated: np.ndarray
    skipped: np.ndarray


@dataclass(frozen=True)
class Wall:
    """Stamps before a time zone is applied."""

    seconds: np.ndarray  # from 1970; 0 where unreadable
    is_instant: np.ndarray  # or one value for all


def read_stamps(batch: Batch, name: str, zone: str | None = None) -> Stamps:
    """A stamp with an offset is taken at its word; one without is on the input's clock, or in `zone`."""
    zone = "UTC" if unit_of(batch.headers[name]) == "UTC" else zone or batch.settings.zone
    return place(wall_times(batch, name), zone)


def wall_times(batch: Batch, name: str) -> Wall:
    """A time of day alone takes its day from the `date` column."""
    column = batch.columns[name]
    if pa.types.is_dictionary(column.type) and not values.is_text(column):
        column = column.dictionary_decode()
    if pa.types.is_date(column.type):
        column = column.cast(pa.timestamp("s"))
    if pa.types.is_timestamp(column.type):
        ticks = column.view(pa.int64())
        seconds = (pc.fill_null(ticks, 0) if ticks.null_count else ticks).to_numpy() // TICKS[column.type.unit]
        return Wall(seconds, np.array(column.type.tz is not None))
    if pa.types.is_nested(column.type) or pa.types.is_boolean(column.type):
        raise InputError(f"{batch.file}: column '{batch.headers[name]}' holds {column.type}, not time stamps.")

    codes, texts = values.coded_text(batch, name)
    written = parse_stamps(texts)
    is_instant, within_day = np.isfinite(written.offset), written.clock - np.nan_to_num(written.offset)
    seconds = np.nan_to_num(_days(batch, name, codes, written) + within_day).astype(np.int64)[codes]
    clock_alone = ~written.has_day & written.has_clock & np.isfinite(within_day)
    if name != "date" and "date" in batch.columns and clock_alone.any():
        rows, day = clock_alone[codes], days_of(batch)
        seconds = np.where(rows & (day > 0), day + np.nan_to_num(within_day).astype(np.int64)[codes], seconds)
        if name == "end" and "start" in batch.columns:
            after_midnight = wall_times(batch, "start").seconds - seconds >= DAY_SECONDS // 2
            seconds += DAY_SECONDS * (rows & (day > 0) & after_midnight)
    return Wall(seconds, is_instant[codes] if is_instant.any() else np.array(False))


def days_of(batch: Batch) -> np.ndarray:
    """The wall-clock midnight of the `date` column, or 0."""
    column = batch.columns["date"]
    if pa.types.is_timestamp(column.type) and column.type.tz not in (None, "UTC"):
        batch.columns["date"] = pc.local_timestamp(column)
    return wall_times(batch, "date").seconds // DAY_SECONDS * DAY_SECONDS


def _days(batch: Batch, name: str, codes: np.ndarray, written: Written) -> np.ndarray:
    if order := batch.settings.date_order:
        return written.day_first if order == "dmy" else written.month_first
    fits_month_first, fits_day_first = np.isfinite(written.month_first), np.isfinite(written.day_first)
    setting = batch.setting("date_order")
    if (wrong := fits_day_first & ~fits_month_first).any():
        batch.fault(wrong[codes], "day_first_date", name, f'has the day before the month; set {setting} = "dmy"')
    if (fits_month_first & ~fits_day_first).any():
        batch.tally.observe(batch.layout.name, "date_order")
    unclear = fits_month_first & fits_day_first & (written.month_first != written.day_first)
    if unclear.any() and not batch.settings.study_timezone.startswith(MONTH_FIRST_ZONES):
        advice = f'has dates that may put the day or the month first; set {setting} to "dmy" or "mdy"'
        batch.tally.doubt(batch.layout.name, "date_order", batch.complaint(unclear[codes], name, advice))
    return written.month_first


def place(wall: Wall, zone: str) -> Stamps:
    seconds = wall.seconds
    unreadable = never = np.zeros(len(seconds), dtype=bool)
    if len(seconds) and (seconds.min() < EARLIEST or seconds.max() > LATEST):
        unreadable = (seconds < EARLIEST) | (seconds > LATEST)
        seconds = np.where(unreadable, seconds[~unreadable].max(initial=EARLIEST), seconds)
    if wall.is_instant.all():
        return Stamps(seconds, unreadable, never, never)
    local = to_instants(seconds, zone)
    if not wall.is_instant.any():
        return Stamps(local.seconds, unreadable, local.repeated, local.skipped)
    on_clock = ~wall.is_instant
    return Stamps(
        np.where(on_clock, local.seconds, seconds), unreadable, local.repeated & on_clock, local.skipped & on_clock
    )


def as_ends(stamps: Stamps) -> Stamps:
    """An interval may end at the very moment that the spring change skips, or be written to end a moment early."""
    seconds = stamps.seconds + (stamps.seconds % 60 == 59) + 60 * (stamps.seconds % 300 == 240)
    skipped = stamps.skipped
    if skipped.any():
        # Unless the time that the clock jumps to is there as well, as it is in a file on standard time.
        skipped = skipped & np.isin(stamps.seconds, stamps.seconds[~skipped])
    return replace(stamps, seconds=seconds, skipped=skipped)


def reject_bad_stamps(batch: Batch, stamps: Stamps) -> None:
    batch.reject(stamps.unreadable, "unreadable_time")
    batch.reject(stamps.skipped, "nonexistent_local_time")
