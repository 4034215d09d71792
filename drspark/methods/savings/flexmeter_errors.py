"""For one event and stratum: FLEXmeter's possible errors, for the whole group and for each part that is rolled up."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from drspark.methods.calendar.clock import positions
from drspark.methods.calendar.days import Days
from drspark.methods.calendar.events import Event
from drspark.methods.savings import uncertainty
from drspark.methods.savings.group_history import History

WHOLE = "all"


@dataclass(frozen=True)
class GroupErrors:
    errors: dict[str, np.ndarray]  # (days, hours of the event's days) for each part
    persistence: float
    adjustment_kwh: np.ndarray  # (hours of the event's days,) the whole group's comparison adjustment
    residuals_kwh: np.ndarray  # (hours of the baseline period,) the whole group's expected load less its readings
    shared: float = 0  # of the errors' variance, with other events' errors


def flexmeter_errors(
    days: Days, event: Event, treatment: Mapping[str, History], comparison: History, solar_guard: float | None
) -> GroupErrors:
    """The errors that FLEXmeter makes on the other days of an event's baseline period, restated for the event's days.

    `treatment` has a history for WHOLE and for each part that is rolled up. `comparison` has its readings on the
    event's days too. Each part's errors are kWh, of shape (days, hours of the event's days).

    Source: drspark's own; see docs/accuracy.md.
    """
    whole, today = treatment[WHOLE], positions(event.day_hours, days.hours)
    adjustment = uncertainty.flexmeter_adjustment(days, whole, comparison, solar_guard)
    errors = {}
    for part, history in treatment.items():
        share = history.size / whole.size
        if solar_guard is None:
            share = np.divide(
                history.whole_kwh, whole.whole_kwh, out=share + 0 * adjustment, where=whole.whole_kwh != 0
            )
        part_adjustment = share * adjustment
        day_errors, day_adjustments = (
            uncertainty.of_like_days(days, uncertainty.as_if_on(days, hourly, whole.whole_kwh, event), event)
            for hourly in (history.whole_kwh + part_adjustment - history.filled_kwh, part_adjustment)
        )
        errors[part] = uncertainty.with_todays_adjustment(
            day_errors, day_adjustments, part_adjustment[today], positions(event.hours, event.day_hours)
        )
    residuals = whole.whole_kwh + adjustment - whole.filled_kwh
    persistence = uncertainty.persistence(days.grid(residuals).sum(axis=1))
    return GroupErrors(errors, persistence, adjustment[today], residuals)
