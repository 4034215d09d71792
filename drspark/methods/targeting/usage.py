"""How a meter uses energy in the events' hours, on days without an event."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from drspark.methods.calendar.days import Days
from drspark.methods.calendar.events import Event
from drspark.methods.prediction.group_load import COLD_F, MILD_F, felt_temperature
from drspark.methods.savings.method import Arrays

FEWEST_DAYS = 8


@dataclass(frozen=True)
class TypicalEvent:
    """When a program calls its events."""

    days: Days
    is_ordinary: np.ndarray  # (days,): it has no event, and is of a type that events fall on
    hour_weights: np.ndarray  # (24,): the share of the events' time that lies in each clock hour
    event_days: np.ndarray  # positions among the days

    @classmethod
    def of(cls, days: Days, events: Sequence[Event], every_event: Sequence[Event]) -> "TypicalEvent":
        weights = np.mean(
            [np.bincount(days.clock.slots(each.hours) % 24, minlength=24) / len(each.hours) for each in events], axis=0
        )
        event_days = np.array(
            [days.index(each.first_day) for each in events if days.first <= each.first_day <= days.last]
        )
        is_free = ~days.touched(every_event)
        is_alike = is_free & np.isin(days.is_off, days.is_off[event_days])
        return cls(days, is_alike if is_alike.sum() >= 2 * FEWEST_DAYS else is_free, weights, event_days)


def usage_of(typical: TypicalEvent, kwh: np.ndarray, temp_f: np.ndarray) -> Arrays:
    """Regress each meter's load in the events' hours on heat and cold, and carry it to the events' weather.

    `kwh` is (meters, hours) and `temp_f` (hours,). Each result is kW of shape (meters,), and NaN with under eight days:
    the `event_load_kw`, the `weather_load_kw` that is part of it, the `mean_load_kw` of the whole day, and the
    `noise_kw` by which a day differs from the regression.

    Source: drspark's own; see docs/target.md.
    """
    days, weights = typical.days, typical.hour_weights
    felt_f = days.grid(felt_temperature(temp_f))
    terms = np.column_stack([np.ones(len(days)), *(np.maximum([felt_f - MILD_F, COLD_F - felt_f], 0) @ weights / 10)])
    ordinary_kwh, seen = days.grid(kwh)[:, typical.is_ordinary], terms[typical.is_ordinary]
    load_kw = ordinary_kwh[:, :, weights > 0] @ weights[weights > 0]
    is_read = np.isfinite(load_kw)
    normal = (is_read @ (seen[:, :, None] * seen[:, None, :]).reshape(len(seen), 9)).reshape(-1, 3, 3)
    slopes = np.linalg.solve(normal + np.diag([1e-9, 0.1, 0.1]), (np.nan_to_num(load_kw) @ seen)[:, :, None])[:, :, 0]
    count, in_events = is_read.sum(axis=1), terms[typical.event_days].mean(axis=0)
    usage = {
        "event_load_kw": slopes @ in_events,
        "weather_load_kw": slopes[:, 1:] @ in_events[1:],
        "mean_load_kw": np.nansum(np.abs(ordinary_kwh), axis=(1, 2))
        / np.isfinite(ordinary_kwh).sum(axis=(1, 2)).clip(1),
        "noise_kw": np.sqrt(np.nansum((load_kw - slopes @ seen.T) ** 2, axis=1) / (count - 2).clip(1)),
    }
    return {name: np.where(count >= FEWEST_DAYS, values, np.nan) for name, values in usage.items()}
