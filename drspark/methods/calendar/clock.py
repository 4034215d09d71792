"""Hours, days and hours of the week on the clock that customers live by."""

from dataclasses import dataclass
from datetime import date, datetime, time, timedelta
from functools import cached_property, lru_cache
from typing import TypeVar
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

HOUR_SECONDS = 3600
DAY_SECONDS = 86_400
WEEK_SLOTS = 168

Count = TypeVar("Count", int, np.ndarray)


@dataclass(frozen=True)
class Clock:
    """Numbers the local clock hours consecutively from 1970, so that a span of time is a `range`.

    Instants are Unix seconds.
    """

    timezone: str

    @cached_property
    def shift_seconds(self) -> int:
        """How far local hours are from UTC hours: 0, except in zones such as Adelaide's."""
        offset = ZoneInfo(self.timezone).utcoffset(datetime(2020, 1, 1)) or timedelta()
        return int(offset.total_seconds()) % HOUR_SECONDS

    def hour_of(self, seconds: Count) -> Count:
        """The number of the hour that holds each instant, given in Unix seconds."""
        return (seconds + self.shift_seconds) // HOUR_SECONDS

    def start_of(self, hour: Count) -> Count:
        """The instant at which each numbered hour starts, in Unix seconds."""
        return hour * HOUR_SECONDS - self.shift_seconds

    def local(self, seconds: int) -> datetime:
        return datetime.fromtimestamp(seconds, ZoneInfo(self.timezone))

    def day_of(self, seconds: int) -> date:
        return self.local(seconds).date()

    def hours_of_days(self, first: date, last: date) -> range:
        """Every hour from the start of `first` to the end of `last`."""
        return range(self._first_hour(first), self._first_hour(last + timedelta(days=1)))

    def slots(self, hours: range) -> np.ndarray:
        """The hour of the week of each hour: 24 × weekday + clock hour, with Monday 00:00 as 0.

        The result is (hours,). Both occurrences of the repeated autumn hour get the same slot.
        """
        return _slots(self, hours).copy()

    def _first_hour(self, day: date) -> int:
        return self.hour_of(int(datetime.combine(day, time(), ZoneInfo(self.timezone)).timestamp()))


def overlap(a: range, b: range) -> range:
    """The hours that lie in both ranges, which may be none."""
    start = max(a.start, b.start)
    return range(start, max(start, min(a.stop, b.stop)))


def positions(part: range, whole: range) -> slice:
    """The slice that picks the hours of `part` out of an array over the hours of `whole`.

    Hours of `part` that lie outside `whole` are left out.
    """
    shared = overlap(part, whole)
    return slice(shared.start - whole.start, shared.stop - whole.start)


@lru_cache(256)
def _slots(clock: Clock, hours: range) -> np.ndarray:
    seconds = clock.start_of(np.arange(hours.start, hours.stop))
    local = pd.to_datetime(seconds, unit="s", utc=True).tz_convert(ZoneInfo(clock.timezone))
    return np.asarray(24 * local.dayofweek + local.hour, dtype=np.int64)
