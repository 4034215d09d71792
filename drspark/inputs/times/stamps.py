"""Time stamps, typed or written out, to instants."""

from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from drspark.errors import InputError
from drspark.inputs.columns import values
from drspark.inputs.columns.header_zones import split_zone
from drspark.inputs.columns.headers import HOURS
from drspark.inputs.columns.raw_rows import RawRows
from drspark.inputs.times.abbreviations import clock_named, zone_meant
from drspark.inputs.times.local_time import to_instants
from drspark.inputs.times.midnight import closes_day
from drspark.inputs.times.stamp_text import Written, parse_stamps
from drspark.methods.calendar.clock import DAY_SECONDS

# Outside 1970-2100 a stamp is a placeholder or a slip, such as 0001-01-01 or 9999-12-31.
EARLIEST, LATEST = 86_400, 4_102_444_800
TICKS = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
MONTH_FIRST_ZONES = ("America/", "US/", "Pacific/Honolulu")
MOST_ZONES = 200
# A zone in one header holds for these too.
_PARTNERS = {"start": ("end",), "end": ("end_date", "start", "time"), "date": tuple(HOURS)}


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
    labels: dict[str, np.ndarray] = field(default_factory=dict)  # the rows that have each abbreviation of a zone
    offset: np.ndarray | None = None  # of those that state one, in seconds ahead of UTC


def read_stamps(batch: RawRows, name: str, zone: str | None = None) -> Stamps:
    """A stamp with an offset is taken at its word; one without is on the input's clock, or in `zone`."""
    wall = wall_times(batch, name)
    if wall.is_instant.all():
        batch.assumed["clock"] = "the stamps carry their own offsets"
        return place(wall, "UTC")
    on_clock = ~wall.is_instant & ~np.any([np.zeros(len(wall.seconds), bool), *wall.labels.values()], axis=0)
    named = _clock_in_header(batch, name, wall.seconds, on_clock)
    zone = named or zone
    clocks = {} if zone or not _heeds_zone_column(batch) else _clocks_of_rows(batch, name, wall)
    stamps = place(wall, zone or (batch.settings.zone if clocks else _clock_of_file(batch)))
    if zone or wall.labels:
        batch.assumed["clock"] = f"the clock is {zone}" if zone else "the stamps name their clocks"
    labelled = [
        (zone_meant(batch, name, label, wall.seconds, rows & ~stamps.unreadable), rows)
        for label, rows in wall.labels.items()
    ]
    for meant, rows in (*clocks.items(), *labelled):
        # With no clock, a stamp is as unreadable as one with no date.
        theirs = place(Wall(wall.seconds * bool(meant), np.array(False)), meant or "UTC")
        stamps = Stamps(
            *(np.where(rows, new, old) for new, old in zip(vars(theirs).values(), vars(stamps).values(), strict=True))
        )
    return stamps


def _clock_in_header(batch: RawRows, name: str, wall_seconds: np.ndarray, rows: np.ndarray) -> str | None:
    """Find the clock that a column's header names, or else the header of a column that goes with it."""
    for column in (name, *_PARTNERS.get(name, ()), "date"):
        header = batch.headers.get(column, "")
        if label := split_zone(header)[1]:
            break
        if "local" in header.lower():
            return None
    if not label:
        return None
    stated = {key.upper() for key in getattr(batch.settings, "abbreviations", ())}
    # In Britain people write GMT all year, as they do PST.
    if label != "GMT" and label not in stated and (clock := clock_named(label, batch.settings)):
        return clock
    is_readable = (wall_seconds > EARLIEST) & (wall_seconds < LATEST)
    if clock := zone_meant(batch, column, label, wall_seconds, rows & is_readable):
        return clock
    raise InputError(
        f"{batch.file}: column '{header}' names the clock {label}, which is not known in "
        f'{batch.settings.study_timezone}. Set {batch.setting("abbreviations")} = {{ "{label}" = "..." }} to its '
        'offset or its zone, such as "+10:00" or "Australia/Sydney".'
    )


def _heeds_zone_column(batch: RawRows) -> bool:
    return "time_zone" in batch.columns and not batch.settings.timezone


def _clocks_of_rows(batch: RawRows, name: str, wall: Wall) -> dict[str, np.ndarray]:
    """The rows that are on each clock, by the time zone column."""
    (codes, texts), clocks = values.coded_text(batch, "time_zone"), dict[str, np.ndarray]()
    for text in texts.drop_null().unique().to_pylist()[: MOST_ZONES + 1]:
        rows = (
            values.equals(texts, text)[codes] & ~wall.is_instant & (wall.seconds > EARLIEST) & (wall.seconds < LATEST)
        )
        if rows.any():
            meant = clock_named(text, batch.settings) or zone_meant(batch, name, text.upper(), wall.seconds, rows)
            if not meant or len(texts) > MOST_ZONES:
                raise _unknown_clock(batch, [text])
            clocks[meant] = rows | clocks.get(meant, False)
    batch.assumed["clock"] = f"the clock is in '{batch.headers['time_zone']}'"
    if "time_zone" in batch.layout.facts:
        batch.assumed["clock"] = f"the clock is {''.join(clocks)}, as the title rows say"
    return clocks


def zone_of_days(batch: RawRows, days: np.ndarray) -> str:
    """Find the one clock of a column of dates, whose rows have the wall-clock midnights `days`."""
    everywhere = np.ones(len(days), dtype=bool)
    # An abbreviation must hold for the whole day.
    _clock_in_header(batch, "date", days + DAY_SECONDS - 1, everywhere)
    if zone := _clock_in_header(batch, "date", days, everywhere):
        batch.assumed["clock"] = f"the clock is {zone}"
    return zone or _clock_of_file(batch)


def _clock_of_file(batch: RawRows) -> str:
    """The setting comes first, and then a time zone column."""
    zone = batch.settings.zone
    if _heeds_zone_column(batch):
        stated = values.coded_text(batch, "time_zone")[1].drop_null().unique().to_pylist()
        # PST often stands for Pacific time all year, so an abbreviation settles nothing for a whole day.
        if len(stated) != 1 or not (zone := clock_named(stated[0], batch.settings)):
            raise _unknown_clock(batch, stated)
    batch.assumed["clock"] = f"the clock is {zone}"
    return zone


def _unknown_clock(batch: RawRows, stated: list[str]) -> InputError:
    return InputError(
        f"{batch.file}: column '{batch.headers['time_zone']}' holds {', '.join(map(repr, stated[:3])) or 'nothing'}. "
        f'Set {batch.setting("timezone")} to the clock that is meant, such as "America/Los_Angeles" or "-08:00".'
    )


def require_times_of_day(batch: RawRows, name: str, needed: np.ndarray) -> None:
    """A column of bare dates would pass for midnights."""
    if values.is_text(batch.columns[name]):
        codes, texts = values.coded_text(batch, name)
        written = parse_stamps(texts)
        if not written.has_clock.any():
            advice = "has dates with no time of day; put the time in it, or in a column such as 'Start Time'"
            batch.fault(needed & written.has_day[codes], "no_time_of_day", name, advice)


def wall_times(batch: RawRows, name: str) -> Wall:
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
    _refuse_serial_numbers(batch, name, codes, texts)
    is_instant, offset = np.isfinite(written.offset), np.nan_to_num(written.offset)
    if written.is_unix.any():
        batch.tally.observe(batch.layout.name, "unix_times")
        is_instant &= ~(written.is_unix & (getattr(batch.settings, "unix_times", None) == "local"))
    seconds = np.nan_to_num(_days(batch, name, codes, written) + written.clock).astype(np.int64)[codes]
    if name not in ("date", "end_date") and "date" in batch.columns and _is_clock_alone(written).any():
        day_column = "end_date" if name == "end" and "end_date" in batch.columns else "date"
        day, into_day = _days_and_clocks(batch, name, day_column)
        seconds = np.where(day > 0, day + into_day, seconds)
        if day_column == "date":
            seconds += DAY_SECONDS * ((day > 0) & _is_next_day(batch, name, day, into_day))
    labels = {
        label: (written.label == label)[codes] for label in np.unique(written.label[written.label != ""]).tolist()
    }
    if not is_instant.any():
        return Wall(seconds, np.array(False), labels)
    return Wall(seconds, is_instant[codes], labels, offset.astype(np.int64)[codes])


def _refuse_serial_numbers(batch: RawRows, name: str, codes: np.ndarray, texts: pa.Array) -> None:
    """They count from 1900 or from 1904, and only their workbook knew which. A few are just unreadable rows."""
    is_serial = values.matches(texts, r"^([2-6]\d{4}([.,]\d+)?|0?[.,]\d+)$")
    if is_serial.any() and 2 * is_serial[codes].sum() >= len(batch) * (not batch.layout.strict):
        advice = (
            "holds Excel serial numbers, and not dates and times; give its cells a format such as yyyy-mm-dd hh:mm, "
            "and save the file again"
        )
        batch.fault(is_serial[codes], "excel_serial_date", name, advice)


def _is_clock_alone(written: Written) -> np.ndarray:
    return ~written.has_day & written.has_clock & np.isfinite(written.clock)


def _days_and_clocks(batch: RawRows, name: str, day_column: str = "date") -> tuple[np.ndarray, np.ndarray]:
    """Each row's midnight, which is 0 unless column `name` has a time of day alone, and its seconds into the day."""
    codes, texts = values.coded_text(batch, name)
    written = parse_stamps(texts)
    into_day = np.nan_to_num(written.clock).astype(np.int64)[codes]
    return days_of(batch, day_column) * _is_clock_alone(written)[codes], into_day


def _is_next_day(batch: RawRows, name: str, day: np.ndarray, into_day: np.ndarray) -> np.ndarray:
    """Whether a time belongs to the day after its date: an end long before its start, or a 00:00 that closes a day."""
    if name == "end" and "start" in batch.columns:
        return wall_times(batch, "start").seconds - (day + into_day) >= DAY_SECONDS // 2
    is_midnight = (into_day == 0) & (day > 0)
    return is_midnight & (is_midnight.any() and closes_day(batch, name, partial(_days_and_clocks, name=name)))


def days_of(batch: RawRows, name: str = "date") -> np.ndarray:
    """The wall-clock midnight of a column of dates, or 0."""
    column = batch.columns[name]
    if pa.types.is_timestamp(column.type) and column.type.tz not in (None, "UTC"):
        batch.columns[name] = pc.local_timestamp(column)
    return wall_times(batch, name).seconds // DAY_SECONDS * DAY_SECONDS


def _days(batch: RawRows, name: str, codes: np.ndarray, written: Written) -> np.ndarray:
    if order := batch.settings.date_order:
        return written.day_first if order == "dmy" else written.month_first
    # Those who write dates with points put the day first.
    fits_month_first, fits_day_first = (
        np.isfinite(days) & ~written.has_points for days in (written.month_first, written.day_first)
    )
    setting = batch.setting("date_order")
    if (wrong := fits_day_first & ~fits_month_first).any():
        batch.fault(wrong[codes], "day_first_date", name, f'has the day before the month; set {setting} = "dmy"')
    if (fits_month_first & ~fits_day_first).any():
        batch.tally.observe(batch.layout.name, "date_order")
    unclear = fits_month_first & fits_day_first & (written.month_first != written.day_first)
    if unclear.any() and not batch.settings.study_timezone.startswith(MONTH_FIRST_ZONES):
        advice = f'has dates that may put the day or the month first; set {setting} to "dmy" or "mdy"'
        batch.tally.doubt(batch.layout.name, "date_order", batch.complaint(unclear[codes], name, advice))
    return np.where(written.has_points, written.day_first, written.month_first)


def place(wall: Wall, zone: str) -> Stamps:
    seconds = wall.seconds if wall.offset is None else wall.seconds - wall.offset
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


def as_starts(stamps: Stamps) -> Stamps:
    """An interval may be written to start a second after the one before it ended."""
    if not np.bitwise_or.reduce(stamps.seconds) & 1:  # no stamp is odd, which is far quicker to see
        return stamps
    is_late = stamps.seconds % 60 == 1
    return replace(stamps, seconds=stamps.seconds - is_late) if is_late.any() else stamps


def as_ends(stamps: Stamps) -> Stamps:
    """An interval may end at the very moment that the spring change skips, or be written to end a moment early."""
    seconds, into_five_minutes = stamps.seconds + (stamps.seconds % 60 == 59), stamps.seconds % 300
    is_minute_early = into_five_minutes == 240
    # Intervals of 1, 2, 6 or 12 minutes really end at such times, and at others too.
    if is_minute_early.any() and is_minute_early.sum() > 2 * np.isin(into_five_minutes, (60, 120, 180)).sum():
        seconds = seconds + 60 * is_minute_early
    skipped = stamps.skipped
    if skipped.any():
        # Unless the time that the clock jumps to is there as well, as it is in a file on standard time.
        skipped = skipped & np.isin(stamps.seconds, stamps.seconds[~skipped])
    return replace(stamps, seconds=seconds, skipped=skipped)


def reject_bad_stamps(batch: RawRows, stamps: Stamps) -> None:
    batch.reject(stamps.unreadable, "unreadable_time")
    batch.reject(stamps.skipped, "nonexistent_local_time")
