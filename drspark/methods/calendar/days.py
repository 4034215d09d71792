"""Whole local days, their types, and hourly arrays as grids of days by clock hours."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import date, timedelta
from functools import cached_property

import numpy as np

from drspark.methods.calendar.clock import Clock
from drspark.methods.calendar.events import Event, covered
from drspark.settings.calendar import holidays_of

# By how many types there are, that of each day from Monday. A holiday counts as a Sunday.
_TYPES = {1: [0] * 7, 2: [0, 0, 0, 0, 0, 1, 1], 3: [0, 0, 0, 0, 0, 1, 2], 5: [0, 1, 1, 1, 2, 3, 4]}


@dataclass(frozen=True)
class Days:
    """The local days from `first` to `last`, both included. A day has 23, 24 or 25 hours.

    `slots`, `clock_hour` and `day_of_hour` are (hours,). `weekday`, `month`, `is_holiday` and `is_off` are (days,).
    """

    clock: Clock
    first: date
    last: date
    holidays: frozenset[date] = frozenset()

    @classmethod
    def between(cls, clock: Clock, first: date, last: date, calendar: str | Sequence[date]) -> "Days":
        return cls(clock, first, last, holidays_of(calendar, range(first.year, last.year + 1)))

    def __len__(self) -> int:
        return (self.last - self.first).days + 1

    def part(self, first: date, last: date) -> "Days":
        return Days(self.clock, max(first, self.first), min(last, self.last), self.holidays)

    def index(self, day: date) -> int:
        return (day - self.first).days

    def date(self, index: int) -> date:
        return self.first + timedelta(int(index))

    def of_event(self, event: Event) -> range:
        return range(self.index(event.first_day), self.index(event.last_day) + 1)

    def touched(self, events: Iterable[Event]) -> np.ndarray:
        """Whether any of the events touches each day, of shape (days,)."""
        return covered(map(self.of_event, events), range(len(self)))

    @cached_property
    def hours(self) -> range:
        return self.clock.hours_of_days(self.first, self.last)

    @cached_property
    def slots(self) -> np.ndarray:
        return self.clock.slots(self.hours)

    @cached_property
    def clock_hour(self) -> np.ndarray:
        return self.slots % 24

    @cached_property
    def day_of_hour(self) -> np.ndarray:
        return np.cumsum(np.diff(self.slots // 24, prepend=self.slots[0] // 24) != 0)

    @cached_property
    def weekday(self) -> np.ndarray:
        return (self.first.weekday() + np.arange(len(self))) % 7

    @cached_property
    def month(self) -> np.ndarray:
        return np.array([self.date(day).month for day in range(len(self))])

    @cached_property
    def is_holiday(self) -> np.ndarray:
        return np.array([self.date(day) in self.holidays for day in range(len(self))])

    @cached_property
    def is_off(self) -> np.ndarray:
        """A weekend day or a holiday."""
        return (self.weekday >= 5) | self.is_holiday

    def types(self, count: int) -> np.ndarray:
        """Each day's type, of shape (days,), if there are `count` types."""
        return np.take(_TYPES[count], np.where(self.is_holiday, 6, self.weekday))

    @cached_property
    def first_hours(self) -> np.ndarray:
        """The position of each day's first hour, and then the number of hours."""
        return np.searchsorted(self.day_of_hour, range(len(self) + 1))

    def grid(self, values: np.ndarray) -> np.ndarray:
        """Reshape (..., hours) values to (..., days, 24), by clock hour.

        The repeated autumn hour gets the mean of its two values. The hour that spring skips gets the mean of the hours
        on either side.
        """
        shape = (*values.shape[:-1], len(self), 24)
        cell, wanted = 24 * self.day_of_hour + self.clock_hour, np.arange(24 * len(self))
        if np.array_equal(cell, wanted):
            return values.reshape(shape)
        first = np.searchsorted(cell, wanted).clip(max=len(cell) - 1)
        last = (np.searchsorted(cell, wanted, side="right") - 1).clip(min=0)
        return ((values[..., first] + values[..., last]) / 2).reshape(shape)

    def any_hour(self, flags: np.ndarray) -> np.ndarray:
        """Whether any hour of each day is flagged: (..., hours) becomes (..., days)."""
        return np.logical_or.reduceat(flags, self.first_hours[:-1], axis=-1)
