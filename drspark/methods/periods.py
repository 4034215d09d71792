"""Events, and the periods around them on which FLEXmeter fits its models."""

from collections.abc import Iterable
from dataclasses import dataclass
from datetime import date, timedelta

import numpy as np

from drspark.methods.clock import Clock, overlap, positions


@dataclass(frozen=True)
class Event:
    event_id: str
    name: str | None
    start: int  # Unix seconds
    end: int  # exclusive
    hours: range  # every hour that it touches
    first_day: date
    last_day: date
    day_hours: range  # every hour of the days that it touches
    notified_at: int | None
    notified_hour: int  # the first hour that customers may have acted in

    @classmethod
    def on(
        cls, clock: Clock, event_id: str, start: int, end: int, name: str | None = None, notified_at: int | None = None
    ) -> "Event":
        first_day, last_day = clock.day_of(start), clock.day_of(end - 1)
        hours = range(clock.hour_of(start), clock.hour_of(end - 1) + 1)
        day_hours = clock.hours_of_days(first_day, last_day)
        notified_hour = day_hours.start if notified_at is None else clock.hour_of(notified_at)
        return cls(event_id, name, start, end, hours, first_day, last_day, day_hours, notified_at, notified_hour)

    @property
    def notified_hours(self) -> range:
        """From the notification to the end of the last day."""
        return range(self.notified_hour, self.day_hours.stop)


@dataclass(frozen=True)
class Batch:
    """Events close enough together to share one comparison group."""

    sampling_start: date
    sampling_hours: range
    event_ids: tuple[str, ...]


@dataclass(frozen=True)
class BaselinePeriod:
    hours: range
    provisional: bool


def in_order(events: Iterable[Event]) -> list[Event]:
    return sorted(events, key=lambda event: (event.start, event.event_id))


def batches_of(events: Iterable[Event], clock: Clock, sampling_days: int, batch_days: int) -> list[Batch]:
    groups: list[list[Event]] = []
    for event in in_order(events):
        if not groups or (event.first_day - groups[-1][0].first_day).days >= batch_days:
            groups.append([])
        groups[-1].append(event)
    batches = []
    for group in groups:
        first, last = (group[0].first_day - timedelta(days=days) for days in (sampling_days, 1))
        batches.append(Batch(first, clock.hours_of_days(first, last), tuple(event.event_id for event in group)))
    return batches


def baseline_period(event: Event, clock: Clock, days_before: int, days_after: int, data_end: int) -> BaselinePeriod:
    """The hours on which an event's counterfactual is fitted. `data_end` is the hour after the last reading."""
    full = clock.hours_of_days(event.first_day - timedelta(days_before), event.last_day + timedelta(days_after))
    return BaselinePeriod(overlap(full, range(full.start, data_end)), provisional=data_end < full.stop)


def covered(spans: Iterable[range], whole: range) -> np.ndarray:
    """Whether each of `whole` lies in one of the spans."""
    flags = np.zeros(len(whole), dtype=bool)
    for span in spans:
        flags[positions(span, whole)] = True
    return flags
