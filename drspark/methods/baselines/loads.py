"""What a rule is applied to: the loads of resources, summed over meters that have gaps."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from datetime import date, timedelta
from functools import cached_property
from typing import Any

import numpy as np

from drspark.methods.calendar.clock import HOUR_SECONDS, positions
from drspark.methods.calendar.days import Days
from drspark.methods.calendar.events import Event

SIZE_DAYS = 30
SMALLEST_SIZE_KWH = 1e-6
INTERVAL_MINUTES = (5, 15, 30, 60)


@dataclass(frozen=True)
class WithinHours:
    """What shorter readings add to the hourly loads. Arrays have a row for each resource, or one for all."""

    unevenness: np.ndarray  # (resources, hours × intervals an hour): each interval's kWh less its hour's mean
    in_event: np.ndarray  # (resources, hours × intervals an hour)
    minutes: np.ndarray  # (resources,): the shortest of INTERVAL_MINUTES that the readings make up


@dataclass(frozen=True)
class Loads:
    """The load, temperature and events of some resources.

    Arrays have a row for each resource, or one row that all share. An interval is an hour, unless `steps` is over 1.
    """

    days: Days
    kwh: np.ndarray  # (resources, intervals), NaN where unknown
    temp_f: np.ndarray  # (resources, hours)
    in_event: np.ndarray  # (resources, intervals): in one of its own events
    in_other: np.ndarray  # (resources, hours): in an outage or another program's event
    within_hours: WithinHours | None = None
    firm_kw: np.ndarray | None = None  # (resources,)
    earlier_events: Sequence[Event] = ()  # in order: those whose savings a rule may add back
    added_back: np.ndarray | None = None  # (resources, intervals) kWh that are in `kwh`; NaN where none was settled
    derived: dict[object, Any] = field(default_factory=dict, init=False, repr=False)  # what several rules share

    def __len__(self) -> int:
        return len(self.kwh)

    @cached_property
    def steps(self) -> int:
        """Intervals an hour."""
        return self.kwh.shape[1] // len(self.days.hours)

    def take(self, rows: np.ndarray) -> "Loads":
        def cut(values: Any) -> Any:
            return values[rows] if values is not None and len(values) == len(self) else values

        if len(rows) == len(self):
            return self
        arrays = {name: cut(getattr(self, name)) for name in ("kwh", "temp_f", "in_event", "in_other", "firm_kw")}
        return replace(
            self, **arrays, within_hours=self.within_hours and WithinHours(*map(cut, vars(self.within_hours).values()))
        )

    def in_intervals(self, least_minutes: int) -> Iterator[tuple[np.ndarray, "Loads"]]:
        """Some rows at a time, each in the shortest intervals from `least_minutes` up that its readings make up."""
        if not self.within_hours or least_minutes == 60:
            yield np.arange(len(self)), self
            return
        minutes = np.broadcast_to(np.maximum(self.within_hours.minutes, least_minutes), len(self))
        for length in np.unique(minutes).tolist():
            rows = np.flatnonzero(minutes == length)
            if length == 60 and len(rows) == len(self):
                yield rows, self  # kept in `derived`, it would refer to itself and so outlive its use
                continue
            if (key := (length, rows.tobytes())) not in self.derived:
                self.derived[key] = self.take(rows)._split(60 // length)
            yield rows, self.derived[key]

    def _split(self, steps: int) -> "Loads":
        if steps == 1 or not (within := self.within_hours):
            return self
        unevenness, in_event = (
            each.reshape(len(each), steps * len(self.days.hours), -1) for each in (within.unevenness, within.in_event)
        )
        kwh = (self.kwh / steps).repeat(steps, axis=1) + unevenness.sum(axis=2)
        return replace(self, kwh=kwh, in_event=np.asarray(in_event.any(axis=2)), within_hours=None)

    def with_holidays(self, calendar: str | Sequence[date] | None) -> "Loads":
        """Take a rule's own calendar, if it has one. Nothing that has been worked out from the loads depends on it."""
        if calendar is None:
            return self
        changed = replace(self, days=Days.between(self.days.clock, self.days.first, self.days.last, calendar))
        vars(changed).update(
            {name: getattr(self, name) for name in ("kwh_grid", "complete_days", "of_grid", "event_days", "other_days")}
        )
        return changed

    def columns(self, hours: range) -> slice:
        """The intervals of those hours."""
        span = positions(hours, self.days.hours)
        return slice(self.steps * span.start, self.steps * span.stop)

    def of_days(self, days: range) -> slice:
        return slice(*(self.steps * self.days.first_hours[[days.start, days.stop]]).tolist())

    def intervals_of(self, event: Event) -> slice:
        """Those that it touches."""
        origin, seconds = self.days.clock.start_of(self.days.hours.start), HOUR_SECONDS // self.steps
        return slice((event.start - origin) // seconds, -((origin - event.end) // seconds))

    def start_of(self, interval: Any) -> Any:
        """In Unix seconds."""
        return self.days.clock.start_of(self.days.hours.start) + interval * (HOUR_SECONDS // self.steps)

    def during(self, values: np.ndarray, hours: range) -> np.ndarray:
        """The columns of `values`, which has one for each hour or for each interval, that lie in `hours`."""
        is_hourly = values.shape[1] == len(self.days.hours)
        return values[:, positions(hours, self.days.hours) if is_hourly else self.columns(hours)]

    def hourly(self, kwh: np.ndarray) -> np.ndarray:
        """(resources, intervals of whole hours) to (resources, hours)."""
        return kwh if self.steps == 1 else kwh.reshape(len(kwh), -1, self.steps).sum(axis=2)

    def any_interval(self, flags: np.ndarray) -> np.ndarray:
        """(resources, intervals) to (resources, days)."""
        return np.logical_or.reduceat(flags, self.steps * self.days.first_hours[:-1], axis=1)

    @cached_property
    def clock_interval(self) -> np.ndarray:
        """Each interval's place among the day's 24 × `steps`."""
        return (self.steps * self.days.clock_hour[:, None] + np.arange(self.steps)).ravel()

    @cached_property
    def complete_days(self) -> np.ndarray:
        """Whether every hour of a day has a load, of shape (resources, days)."""
        return ~self.any_interval(np.isnan(self.kwh))

    @cached_property
    def kwh_grid(self) -> np.ndarray:
        """Load by the clock, of shape (resources, days, 24 × steps). Gaps are 0: no day with one is chosen."""
        return self.grid(self.kwh, self.days)

    @cached_property
    def of_grid(self) -> dict[object, np.ndarray]:
        """Sums of `kwh_grid` that several rules need."""
        return {}

    def grid(self, kwh: np.ndarray, days: Days) -> np.ndarray:
        grid = np.moveaxis(days.grid(kwh.reshape(len(kwh), -1, self.steps).swapaxes(1, 2)), 1, 3)
        return np.where(np.isnan(grid), 0, grid).reshape(len(kwh), len(days), -1)

    @cached_property
    def temp_grid(self) -> np.ndarray:
        return self.days.grid(self.temp_f)

    @cached_property
    def event_days(self) -> np.ndarray:
        return self.any_interval(self.in_event)

    @cached_property
    def reduced_days(self) -> np.ndarray:
        """The event days whose savings have not been added back."""
        return self.event_days if self.added_back is None else self.event_days | np.zeros((len(self), 1), bool)

    @cached_property
    def other_days(self) -> np.ndarray:
        return self.days.any_hour(self.in_other)


def shortest_minutes(too_coarse: np.ndarray) -> np.ndarray:
    """(resources,) from (resources, 3): whether any reading fails to make up intervals of 5, 15 and 30 minutes."""
    return np.take(INTERVAL_MINUTES, ((too_coarse > 0) * np.arange(1, 4)).max(axis=1))


def mean_size_kw(kwh: np.ndarray) -> np.ndarray:
    """The mean absolute value of each meter's readings, or 0 if it has none: (meters, hours) to (meters, 1)."""
    return np.nansum(np.abs(kwh), axis=1, keepdims=True) / np.isfinite(kwh).sum(axis=1, keepdims=True).clip(1)


def meter_sizes(kwh: np.ndarray, days: Days, event: Event) -> np.ndarray:
    """Each meter's mean absolute hourly use, in kWh, over the event's days and the 30 before.

    `kwh` is (meters, hours). The result is (meters,), and 0 for a meter with no reading on those days.

    Source: drspark's own; see docs/settlement.md.
    """
    span = days.clock.hours_of_days(event.first_day - timedelta(SIZE_DAYS), event.last_day)
    recent = kwh[:, positions(span, days.hours)]
    return np.where(np.isfinite(recent).any(axis=1), np.maximum(mean_size_kw(recent)[:, 0], SMALLEST_SIZE_KWH), 0)


def gap_scale(
    read_size: np.ndarray, size: np.ndarray, sized: np.ndarray, meters: np.ndarray, max_missing_share: float
) -> np.ndarray:
    """The factor that scales a resource's summed load up for its meters without a reading.

    `read_size` (resources, hours) sums the `meter_sizes` of the meters with a reading. The other arrays are
    (resources,): the sum of all sizes, how many meters have a size, and how many there are. A meter without a size
    counts as an average one. The result is (resources, hours), and NaN where over `max_missing_share` is missing.

    Source: drspark's own; see docs/settlement.md.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        share = (read_size / (size * meters / sized)[:, None]).round(12)
        return np.where(share >= round(1 - max_missing_share, 12), 1 / share, np.nan)
