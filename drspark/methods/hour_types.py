"""Where each hour of an event's days stands in relation to the event, and to a meter's other events."""

from collections.abc import Sequence

import numpy as np

from drspark.methods.periods import Event, in_order

NON_EVENT_TYPES = ("one_hour_away", "two_hours_away", "further")


def hours_from(event: Event, hours: range) -> np.ndarray:
    """(hours,): 0 in an event hour, -1 in the hour before the event, 1 in the hour after it, and so on."""
    hour = np.arange(hours.start, hours.stop)
    return hour - np.clip(hour, event.hours[0], event.hours[-1])


def hour_types(event: Event) -> list[str]:
    """The type of each hour of the event's days."""
    return [
        NON_EVENT_TYPES[min(abs(away), 3) - 1] if away else f"event_hour_{hour - event.hours.start + 1}"
        for hour, away in zip(event.day_hours, hours_from(event, event.day_hours).tolist(), strict=True)
    ]


def hour_claims(event: Event, meter_events: Sequence[Event]) -> tuple[np.ndarray, np.ndarray]:
    """For a meter in `meter_events`, two flags for each hour of `event`'s days.

    The first: the hour is outside `event` but inside another, so is no non-event hour. The second: totals over events
    count the hour here. It goes to the nearest event whose days include it, and in a tie to the earlier.
    """
    hours = event.day_hours
    hour = np.arange(hours.start, hours.stop)
    ordered = in_order(meter_events)
    away = np.array([np.abs(hours_from(other, hours)) for other in ordered], dtype=np.float64)
    on_its_days = np.array([(hour >= other.day_hours.start) & (hour < other.day_hours.stop) for other in ordered])
    own = ordered.index(event)
    return (away[own] > 0) & (away == 0).any(axis=0), np.where(on_its_days, away, np.inf).argmin(axis=0) == own
