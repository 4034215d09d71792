"""Each meter's usual load, from the last days on which nobody was called. It cannot depend on any assignment."""

from collections.abc import Collection, Sequence
from datetime import date, timedelta
from itertools import islice

import numpy as np

from drspark.methods.calendar.clock import positions
from drspark.methods.calendar.days import Days
from drspark.methods.calendar.events import Event

LONGEST_MEMORY_DAYS = 366
# A day of the other type has the first weight, one of the same type adds the second, and the same weekday the third.
ANY_DAY, SAME_TYPE, SAME_WEEKDAY = 0.1, 1.0, 1.0
# The nth last free day's weight falls as (n + 2) to this power.
FADING = -1.5


def usual_days(event: Event, event_days: Collection[date], count: int) -> list[date]:
    """List the last `count` days before the event that are not among `event_days`, latest first."""
    earlier = (event.first_day - timedelta(back) for back in range(1, LONGEST_MEMORY_DAYS + 1))
    return list(islice((day for day in earlier if day not in event_days), count))


def usual_load(days: Days, kwh: np.ndarray, usual: Sequence[date], event: Event) -> np.ndarray:
    """Predict each hour of the event's days as a weighted mean of that clock hour on the `usual` days.

    `kwh` is (meters, hours of `days`). The result is (meters, hours of the event's days), and NaN for a meter that
    has no reading in that hour of any of those days.

    Source: drspark's own; see docs/designs.md.
    """
    free_days = np.array([days.index(day) for day in usual if day >= days.first], dtype=np.int64)
    targets, span = days.of_event(event), positions(event.day_hours, days.hours)
    is_same_type = days.is_off[targets][:, None] == days.is_off[free_days]
    is_same_weekday = is_same_type & (days.weekday[targets][:, None] == days.weekday[free_days])
    recency = (np.arange(1, len(free_days) + 1) + 2.0) ** FADING
    weights = (ANY_DAY + SAME_TYPE * is_same_type + SAME_WEEKDAY * is_same_weekday) * recency
    history = days.grid(kwh)[:, free_days]
    known = weights @ np.isfinite(history)
    means = weights @ np.nan_to_num(history) / np.where(known > 0, known, np.nan)
    return np.asarray(means[:, days.day_of_hour[span] - targets.start, days.clock_hour[span]])
