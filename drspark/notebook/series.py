"""pandas objects as arrays of whole hours, or an error that says what to do."""

from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from typing import Literal
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from drspark.errors import InputError
from drspark.methods.calendar.clock import HOUR_SECONDS
from drspark.methods.cleaning.suspicions import MAX_LIKELY_CELSIUS
from drspark.methods.damage.temperatures import COLDEST_F, HOTTEST_F

TempUnit = Literal["F", "C"] | None
MOST_HOURS, MOST_INCOMPLETE = 20 * 8784, 0.2
_TICKS = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}


@dataclass(frozen=True)
class Stamped:
    """Rows in order of time, each stamp once."""

    seconds: np.ndarray  # (rows,) Unix time
    values: np.ndarray  # (columns, rows)
    zone: tzinfo

    @property
    def shift(self) -> int:
        """How far the clock's hours are from UTC's, as in Adelaide or India."""
        return shift_of(self.zone)

    @property
    def hour(self) -> np.ndarray:
        return (self.seconds + self.shift) // HOUR_SECONDS


def shift_of(zone: tzinfo) -> int:
    return (
        int((datetime(2020, 1, 1, tzinfo=UTC).astimezone(zone).utcoffset() or timedelta()).total_seconds())
        % HOUR_SECONDS
    )


def zone_name(zone: tzinfo) -> str:
    """An IANA name, or an offset such as -08:00."""
    name = (
        getattr(zone, "key", None)
        or getattr(zone, "zone", None)
        or getattr(zone, "_filename", "").partition("zoneinfo/")[2]
    )
    if not name and (offset := zone.utcoffset(None)) is not None:
        return datetime(2020, 1, 1, tzinfo=timezone(offset)).isoformat()[19:] if offset else "UTC"
    if not name:
        raise InputError('An index has a time zone with no name. Name it, as in tz_convert("America/Los_Angeles").')
    return str(name)


def zone_named(name: str) -> tzinfo:
    return datetime.fromisoformat(f"2020-01-01T00:00{name}").tzinfo or UTC if name[:1] in "+-" else ZoneInfo(name)


def as_given(table: pd.Series | pd.DataFrame, name: str, kinds: tuple[type, ...] = (pd.Series,)) -> Stamped:
    """Its rows as they stand."""
    if not issubclass(type(table), kinds):
        wanted = " or ".join(each.__name__ for each in kinds)
        raise InputError(f"{name} should be a pandas {wanted}, not {type(table).__name__}.")
    if not table.size:
        raise InputError(f"{name} is empty.")
    if not isinstance(index := table.index, pd.DatetimeIndex) or index.hasnans:
        raise InputError(f"{name} needs a time stamp for every row as its index. Use set_index and pd.to_datetime.")
    if index.tz is None:
        raise InputError(
            f"{name} has an index without a time zone. If its stamps are local, use "
            f'{name}.tz_localize("America/Los_Angeles", ambiguous="infer") with the customers\' zone. If they are UTC, '
            f'use {name}.tz_localize("UTC").tz_convert("America/Los_Angeles").'
        )
    try:
        if table.ndim == 2 and (kind := next((each for each in table.dtypes.unique() if each.kind in "Mmb"), None)):
            raise TypeError(f"a column holds {kind}")
        values = np.atleast_2d(table.to_numpy(np.float64, na_value=np.nan).T)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} should hold only numbers, with NaN for a gap: {error}.") from None
    if np.isinf(values).any():
        raise InputError(f"{name} has an infinite value. Replace it with NaN.")
    return Stamped(index.asi8 // _TICKS[index.unit], values, zone_named(zone_name(index.tz)))


def in_order(rows: Stamped, name: str) -> Stamped:
    """Rows that repeat another count once."""
    if (np.diff(rows.seconds) > 0).all():
        return rows
    order = np.argsort(rows.seconds, kind="stable")
    seconds, firsts = np.unique(rows.seconds[order], return_index=True)
    low, high = (each.reduceat(rows.values[:, order], firsts, axis=1) for each in (np.fmin, np.fmax))
    if (differs := (low < high).any(axis=0)).any():
        at = datetime.fromtimestamp(int(seconds[differs.argmax()]), rows.zone)
        raise InputError(
            f"{name} has different values for one time, such as {at}. Keep the right one, as in "
            f'{name}[~{name}.index.duplicated(keep="last")]. If it is the hour that autumn repeats, localize the index '
            'with ambiguous="infer".'
        )
    return Stamped(seconds, low, rows.zone)


def hours_of(rows: Stamped, name: str) -> range:
    if len(hours := range(rows.hour[0], rows.hour[-1] + 1)) > MOST_HOURS:
        raise InputError(f"{name} spans over 20 years. Look for a stray stamp at either end of its index.")
    return hours


def steps_of(rows: Stamped) -> np.ndarray:
    """How many readings each column has in an hour."""
    into_hour = (rows.seconds + rows.shift) % HOUR_SECONDS
    if not into_hour.any():
        return np.ones(len(rows.values), np.int64)
    return HOUR_SECONDS // np.gcd(np.gcd.reduce(np.isfinite(rows.values) * into_hour, axis=1), HOUR_SECONDS)


def hourly_kwh(rows: Stamped, hours: range, name: str) -> np.ndarray:
    """(columns, hours). An hour needs all of its readings."""
    if len(rows.seconds) > 1 and np.diff(rows.seconds).min() > HOUR_SECONDS:
        raise InputError(f"{name} should have a reading for every hour or less, and its stamps are further apart.")
    steps, at = steps_of(rows), rows.hour - hours.start
    if (steps == 1).all() and len(at) == len(hours) and not ((rows.seconds + rows.shift) % HOUR_SECONDS).any():
        return np.ascontiguousarray(rows.values)
    given, firsts = np.unique(at, return_index=True)
    count = np.add.reduceat(np.isfinite(rows.values), firsts, axis=1, dtype=np.int64)
    is_whole = count == steps[:, None]
    if (((count > 0) & ~is_whole).sum(axis=1) > MOST_INCOMPLETE * (count > 0).sum(axis=1)).any():
        raise InputError(
            f"{name} has hours that its readings do not fill: their interval changes, many are missing, or a stamp is "
            "off the hour's grid. Each stamp should start its interval. If every hour is whole, use "
            f'{name}.resample("h").sum(min_count=1).'
        )
    kwh = np.full((len(rows.values), len(hours)), np.nan)
    kwh[:, given] = np.where(is_whole, np.add.reduceat(np.nan_to_num(rows.values), firsts, axis=1), np.nan)
    return kwh


def in_fahrenheit(rows: Stamped, unit: TempUnit) -> Stamped:
    if unit not in ("F", "C", None):
        raise InputError(f'temp_unit should be "F" or "C", not {unit!r}.')
    temp_f = rows.values * 1.8 + 32 if unit == "C" else rows.values
    if len(impossible := temp_f[(temp_f < COLDEST_F) | (temp_f > HOTTEST_F)]):
        raise InputError(f"temp_f has {impossible[0]:g} °F. Replace codes for no value with NaN, and check the unit.")
    return Stamped(rows.seconds, temp_f, rows.zone)


def may_be_celsius(temp_f: np.ndarray) -> bool:
    return bool(np.fmax.reduce(temp_f, axis=None) <= MAX_LIKELY_CELSIUS)


def celsius_error(temp_f: np.ndarray) -> InputError:
    return InputError(
        f'temp_f is never above {np.nanmax(temp_f):.0f}, which looks like °C. If it is, pass temp_unit="C". If it was '
        'that cold in °F, pass temp_unit="F".'
    )


def hourly_temp_f(temp_f: pd.Series, unit: TempUnit, hours: range, zone: tzinfo) -> np.ndarray:
    """(hours,) the mean of each hour's observations."""
    rows = in_fahrenheit(in_order(as_given(temp_f, "temp_f"), "temp_f"), unit)
    at, values = Stamped(rows.seconds, rows.values, zone).hour - hours.start, rows.values[0]
    if not (kept := (at >= 0) & (at < len(hours)) & np.isfinite(values)).any():
        raise InputError("temp_f has no temperature in the hours of kwh. Give it for the same period.")
    if unit is None and may_be_celsius(values):
        raise celsius_error(values)
    counts = np.bincount(at[kept], minlength=len(hours))
    return np.bincount(at[kept], values[kept], len(hours)) / np.where(counts > 0, counts, np.nan)


def slots_at(seconds: np.ndarray, zone: tzinfo) -> np.ndarray:
    """The hour of the week of each instant, from 0 for Monday 00:00."""
    wall = pd.DatetimeIndex(seconds.astype("datetime64[s]"), tz="UTC").tz_convert(zone).tz_localize(None).asi8
    return (wall // HOUR_SECONDS + 3 * 24) % 168  # 1970 began on a Thursday
