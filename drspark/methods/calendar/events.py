"""Events, the periods around them on which models are fitted, and where each hour stands in relation to them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from datetime import date, timedelta

import numpy as np

from drspark.methods.calendar.clock import HOUR_SECONDS, Clock, overlap, positions

MAX_EVENT_DAYS = 31
# An event asks for less load, or for more.
DOWN, UP = "down", "up"
BEFORE, DURING, AFTER, NET = "before", "during", "after", "net"


@dataclass(frozen=True)
class Phases:
    """For how many hours around each event customers pre-cool or charge, and make up for it."""

    hours_before: int = 0
    hours_after: int = 0

    @property
    def names(self) -> list[str]:
        """Those that have any hours, in order."""
        return [name for name, hours in ((BEFORE, self.hours_before), (DURING, 1), (AFTER, self.hours_after)) if hours]


@dataclass(frozen=True)
class Event:
    event_id: str
    name: str | None
    start: int  # Unix seconds
    end: int  # exclusive
    hours: range  # every hour that it touches
    first_day: date
    last_day: date
    day_hours: range  # every hour of the days that its phases touch
    notified_at: int | None
    notified_hour: int  # the first hour that customers may have acted in
    direction: str
    phase_hours: range  # its own hours, with those of any phases before and after

    @classmethod
    def on(
        cls,
        clock: Clock,
        event_id: str,
        start: int,
        end: int,
        name: str | None = None,
        notified_at: int | None = None,
        direction: str | None = None,
    ) -> "Event":
        first_day, last_day = clock.day_of(start), clock.day_of(end - 1)
        hours = range(clock.hour_of(start), clock.hour_of(end - 1) + 1)
        day_hours = clock.hours_of_days(first_day, last_day)
        notified_hour = day_hours.start if notified_at is None else clock.hour_of(notified_at)
        return cls(
            event_id,
            name,
            start,
            end,
            hours,
            first_day,
            last_day,
            day_hours,
            notified_at,
            notified_hour,
            direction or DOWN,
            hours,
        )

    def with_phases(self, clock: Clock, phases: Phases) -> "Event":
        """Widen its days to all that its phases touch, so that those are measured, and train no counterfactual."""
        if phases == Phases():
            return self
        hours = range(self.hours.start - phases.hours_before, self.hours.stop + phases.hours_after)
        first_day, last_day = (clock.day_of(clock.start_of(hour)) for hour in (hours[0], hours[-1]))
        day_hours = clock.hours_of_days(first_day, last_day)
        notified_hour = day_hours.start if self.notified_at is None else min(self.notified_hour, hours.start)
        return replace(
            self,
            first_day=first_day,
            last_day=last_day,
            day_hours=day_hours,
            notified_hour=notified_hour,
            phase_hours=hours,
        )

    def shares_of_hours(self, clock: Clock) -> np.ndarray:
        """How much of each of its hours lies in it, of shape (hours,)."""
        edges = clock.start_of(np.arange(self.hours.start, self.hours.stop + 1))
        return np.asarray(np.diff(edges.clip(self.start, self.end)) / HOUR_SECONDS)

    @property
    def sign(self) -> int:
        """What turns a saving into a delivery of what the event asked for."""
        return -1 if self.direction == UP else 1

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
    """The events sorted by start, with ties in order of id."""
    return sorted(events, key=lambda event: (event.start, event.event_id))


def shares_in_any(event: Event, others: Iterable[Event], clock: Clock) -> np.ndarray:
    """How much of each of an event's hours lies in it or in one of the others, to the minute."""
    first = clock.start_of(event.hours.start) // 60
    spans = (range(each.start // 60, -(-each.end // 60)) for each in (event, *others))
    return np.asarray(covered(spans, range(first, first + 60 * len(event.hours))).reshape(-1, 60).mean(axis=1))


def main_direction(events: Iterable[Event]) -> str:
    """The direction that a figure for the whole program is about: down, unless every event asks for more load."""
    return UP if {event.direction for event in events} == {UP} else DOWN


def batches_of(events: Iterable[Event], clock: Clock, sampling_days: int, batch_days: int) -> list[Batch]:
    """Group the events into batches, each with one sampling period.

    The earliest event not yet covered opens a batch, which takes the events that start within `batch_days` days,
    counting its own. The sampling period is the `sampling_days` days before that first day.

    Source: FLEXmeter report, Appendix C, section III.B.i.
    """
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
    """The hours on which the models for an event's counterfactual are fitted.

    They run from `days_before` its first day to `days_after` its last. `data_end` is the hour after the last reading:
    if it comes sooner, the period ends there and is provisional.

    Source: FLEXmeter report, Appendix C, section IV.A.i. Provisional periods are drspark's own.
    """
    full = clock.hours_of_days(event.first_day - timedelta(days_before), event.last_day + timedelta(days_after))
    return BaselinePeriod(overlap(full, range(full.start, data_end)), provisional=data_end < full.stop)


def covered(spans: Iterable[range], whole: range) -> np.ndarray:
    """Whether each member of `whole` lies in one of the spans, of shape (len(whole),)."""
    flags = np.zeros(len(whole), dtype=bool)
    for span in spans:
        flags[positions(span, whole)] = True
    return flags


NON_EVENT_TYPES = ("one_hour_away", "two_hours_away", "further")


def hours_from(event: Event, hours: range) -> np.ndarray:
    """How many hours each hour lies from the event, of shape (hours,).

    It is 0 in an event hour, -1 in the hour before the event, 1 in the hour after it, and so on.
    """
    hour = np.arange(hours.start, hours.stop)
    return hour - np.clip(hour, event.hours[0], event.hours[-1])


def hour_types(event: Event) -> list[str]:
    """The type of each hour of the event's days: `event_hour_1`, `event_hour_2`, ..., or one of NON_EVENT_TYPES.

    Source: FLEXmeter report, Figures E1 and 26.
    """
    return [
        NON_EVENT_TYPES[min(abs(away), 3) - 1] if away else f"event_hour_{hour - event.hours.start + 1}"
        for hour, away in zip(event.day_hours, hours_from(event, event.day_hours).tolist(), strict=True)
    ]


def phases_of_hours(event: Event) -> np.ndarray:
    """The phase of each hour of the event's days, or None outside them."""
    phase = np.array([BEFORE, DURING, AFTER])[np.sign(hours_from(event, event.day_hours)) + 1]
    return np.where(covered([event.phase_hours], event.day_hours), phase, np.array(None))


def hour_claims(event: Event, meter_events: Sequence[Event]) -> tuple[np.ndarray, np.ndarray]:
    """Which hours of an event's days belong to a meter's other events, and which count towards this one.

    `meter_events` includes `event`. Both results are (hours of the event's days,). The first marks hours outside this
    event but inside another, which must not pass for non-event hours. The second marks the hours that totals over
    events count here: an hour goes to the nearest event whose phases include it, or else whose days do. In a tie it
    goes to the earlier.

    Source: drspark's own; see docs/method.md.
    """
    hours = event.day_hours
    ordered = in_order(meter_events)
    away = np.array([np.abs(hours_from(other, hours)) for other in ordered], dtype=np.float64)
    in_its_phases = np.array([covered([other.phase_hours], hours) for other in ordered])
    on_its_days = np.array([covered([other.day_hours], hours) for other in ordered])
    may_claim = np.where(in_its_phases.any(axis=0), in_its_phases, on_its_days)
    this_event = ordered.index(event)
    in_other_event = (away[this_event] > 0) & (away == 0).any(axis=0)
    return in_other_event, np.where(may_claim, away, np.inf).argmin(axis=0) == this_event
