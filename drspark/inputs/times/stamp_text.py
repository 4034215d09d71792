"""Time stamps and durations as people and programs write them."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from datetime import date
from functools import lru_cache

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from drspark.methods.calendar.clock import DAY_SECONDS, HOUR_SECONDS

MONTHS = ["JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC"]
UTC_NAMES = ("Z", "UTC")
_YEAR = r"(?:\d{4}|\d{2})"
_DAY = "|".join(
    [
        r"\d{4}[-/.]\d{1,2}[-/.]\d{1,2}",
        rf"\d{{1,2}}[-/.]\d{{1,2}}[-/.]{_YEAR}",
        rf"\d{{1,2}}[- ]?[A-Z]{{3,9}}\.?[- ]?{_YEAR}",
        r"[A-Z]{3,9}\.? \d{1,2},? \d{4}",
        r"(?:19|20)\d{6}",
    ]
)
_STAMP = rf"^(?:(?:MON|TUE|WED|THU|FRI|SAT|SUN)[A-Z]*,? )?(?P<day>{_DAY})?[T ,:_]*(?P<clock>.*)$"
_CLOCK = re.compile(
    r"(?:(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,]\d+)?)?"
    r"|(?P<packed>\d{4}|\d{6})|(?P<bare>\d\d?)(?=\s*[AP]))"
    r"\s*(?:(?P<half>[AP])\.?M\.?)?"
    r"\s*(?P<zone>[A-Z]{1,5})?\s*(?:(?P<sign>[+-])(?P<hours>\d\d?)(?::?(?P<minutes>\d\d))?)?"
)
_DURATION = re.compile(
    r"P?(?:(?P<days>[\d.]+) ?D(?:AYS?)?,? ?)?T?"
    r"(?:(?P<hours>[\d.]+) ?(?:H(?:OURS?|RS?)?|(?=:\d\d)) ?)?"
    r"(?::?(?P<minutes>[\d.]+) ?(?:M(?:INUTES?|INS?)?|(?<=:\d\d)) ?)?"
    r"(?::?(?P<seconds>[\d.]+) ?(?:S(?:ECONDS?|ECS?)?|(?<=:\d\d:\d\d)))?"
)
UNIT_SECONDS = {"days": DAY_SECONDS, "hours": HOUR_SECONDS, "minutes": 60, "seconds": 1}


@dataclass(frozen=True)
class Written:
    """The parts of each text, NaN where it has none or where they are unreadable."""

    month_first: np.ndarray  # seconds from 1970 to the start of its day, if 01/02 is in January
    day_first: np.ndarray  # and if it is in February
    clock: np.ndarray  # seconds into the day; 0 for a date alone
    offset: np.ndarray  # seconds ahead of UTC
    label: np.ndarray  # a time zone's abbreviation with no offset beside it, or ""
    has_day: np.ndarray
    has_clock: np.ndarray
    has_points: np.ndarray  # as in 14.08.2024
    is_unix: np.ndarray


def parse_stamps(texts: pa.Array) -> Written:
    tidy = pc.replace_substring_regex(pc.utf8_upper(texts), "[\\s\u00a0\u202f]+", " ")
    parts = pc.extract_regex(pc.fill_null(tidy, ""), _STAMP)
    days, clocks = (pc.fill_null(pc.struct_field(parts, name), "") for name in ("day", "clock"))
    has_day, has_clock = (pc.not_equal(part, "").to_numpy(zero_copy_only=False) for part in (days, clocks))
    (month_first, day_first), (clock, offset) = _each(days, _day), _each(clocks, _clock)
    coded = clocks.dictionary_encode()
    label = np.array([_label(text) for text in coded.dictionary.to_pylist()], "U5")[coded.indices.to_numpy()]

    # Unix time, in seconds or milliseconds.
    is_unix = pc.fill_null(pc.match_substring_regex(tidy, r"^1\d{9}(\d{3})?$"), False)
    unix = pc.if_else(is_unix, pc.utf8_slice_codeunits(tidy, 0, 10), "0").cast(pa.int64()).to_numpy()
    rows = unix > 0
    month_first[rows] = day_first[rows] = unix[rows]
    clock[rows], offset[rows], has_day[rows] = 0, 0, True
    return Written(
        month_first,
        day_first,
        clock,
        offset,
        label,
        has_day,
        has_clock,
        pc.match_substring(days, ".").to_numpy(zero_copy_only=False),
        rows,
    )


def _each(texts: pa.Array, parse: Callable[[str], tuple[float, float]]) -> np.ndarray:
    """Stamps share few days and few times of day, so each is parsed once."""
    coded = texts.dictionary_encode()
    return np.array([parse(text) for text in coded.dictionary.to_pylist()]).reshape(-1, 2)[coded.indices.to_numpy()].T


@lru_cache(maxsize=1 << 14)
def _day(text: str) -> tuple[float, float]:
    parts = [text[:4], text[4:6], text[6:]] if text.isdigit() else re.findall(r"\d+|[A-Z]+", text)
    if len(parts) != 3:
        return np.nan, np.nan
    first, second, last = parts
    if first.isalpha() or second.isalpha():
        month, day = (first, second) if first.isalpha() else (second, first)
        orders = [(last, str(MONTHS.index(month[:3]) + 1) if month[:3] in MONTHS else "0", day)] * 2
    elif len(first) == 4:
        orders = [(first, second, last)] * 2
    else:
        orders = [(last, first, second), (last, second, first)]
    return _midnight(*orders[0]), _midnight(*orders[1])


def _midnight(year: str, month: str, day: str) -> float:
    try:
        found = date(int(year) + 2000 * (len(year) == 2), int(month), int(day))
    except ValueError:
        return np.nan
    return (found - date(1970, 1, 1)).days * DAY_SECONDS


@lru_cache(maxsize=1 << 14)
def _clock(text: str) -> tuple[float, float]:
    found = _CLOCK.fullmatch(text)
    if not found:
        return np.nan if text else 0, np.nan
    packed = found["packed"]
    digits = [packed[:2], packed[2:4], packed[4:]] if packed else [found["bare"] or found["hour"], *found.group(2, 3)]
    hour, minute, second = (int(part or 0) for part in digits)
    if minute > 59 or second > 59 or (found["half"] and hour > 12):
        return np.nan, np.nan
    if found["half"]:
        hour = hour % 12 + 12 * (found["half"] == "P")
    offset = 0 if found["zone"] in UTC_NAMES else np.nan
    if found["sign"]:
        offset = int(f"{found['sign']}1") * (HOUR_SECONDS * int(found["hours"]) + 60 * int(found["minutes"] or 0))
    seconds = HOUR_SECONDS * hour + 60 * minute + second
    return (seconds, offset) if seconds <= DAY_SECONDS and not abs(offset) > DAY_SECONDS else (np.nan, np.nan)


@lru_cache(maxsize=1 << 14)
def _label(text: str) -> str:
    found = _CLOCK.fullmatch(text)
    return found["zone"] if found and found["zone"] not in (None, *UTC_NAMES) and not found["sign"] else ""


def clock_seconds(text: str) -> float:
    """A time of day alone, or NaN."""
    return _clock(text.upper().strip())[0] if ":" in text or text.upper().endswith("M") else np.nan


def duration_seconds(text: str, unit: str) -> float:
    """`4:00`, `PT4H`, `90 min`, or a bare number of `unit`; NaN for anything else."""
    text = text.upper().replace(",", "." if re.fullmatch(r"\d+,\d+", text) else ",")
    try:
        if re.fullmatch(r"[\d.]+", text):
            return float(text) * UNIT_SECONDS[unit]
        found = _DURATION.fullmatch(text)
        # In ISO 8601 an M before the T is months.
        if not found or not any(found.groups()) or re.fullmatch(r"P[^T]*M.*", text):
            return np.nan
        return sum(float(count) * UNIT_SECONDS[name] for name, count in found.groupdict().items() if count)
    except ValueError:
        return np.nan
