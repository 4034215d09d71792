"""For one event and stratum: each method's possible errors, for the whole group and for each part that is rolled up."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from drspark.methods.calendar.clock import positions
from drspark.methods.calendar.days import Days
from drspark.methods.calendar.events import Event
from drspark.methods.calibrated.group import Surroundings, counterfactual, fit_group
from drspark.methods.savings import uncertainty
from drspark.methods.savings.group_history import History

WHOLE = "all"


@dataclass(frozen=True)
class GroupErrors:
    errors: dict[str, np.ndarray]  # (days, hours of the event's days) for each part
    persistence: float
    adjustment_kwh: np.ndarray  # (hours of the event's days,) what `calibrated` adds to the whole group's models


def flexmeter_errors(
    days: Days, event: Event, treatment: Mapping[str, History], comparison: History, solar_guard: float | None
) -> GroupErrors:
    """`comparison` has its readings on the event's days too."""
    whole, today = treatment[WHOLE], positions(event.day_hours, days.hours)
    added = uncertainty.flexmeter_adjustment(days, whole, comparison, solar_guard)
    errors = {}
    for part, history in treatment.items():
        share = history.size / whole.size
        if solar_guard is None:
            share = np.divide(history.whole_kwh, whole.whole_kwh, out=share + 0 * added, where=whole.whole_kwh != 0)
        own = share * added
        missed, adjustments = (
            uncertainty.of_like_days(days, uncertainty.as_if_on(days, hourly, whole.whole_kwh, event), event)
            for hourly in (history.whole_kwh + own - history.filled_kwh, own)
        )
        errors[part] = uncertainty.with_todays_adjustment(
            missed, adjustments, own[today], positions(event.hours, event.day_hours)
        )
    daily = days.grid(whole.whole_kwh + added - whole.filled_kwh).sum(axis=1)
    return GroupErrors(errors, uncertainty.persistence(daily), np.full(len(event.day_hours), np.nan))


def calibrated_errors(
    days: Days, event: Event, treatment: Mapping[str, History], around: Surroundings
) -> GroupErrors | None:
    """A part gets its share of the whole's adjustment, so it also errs by how its meters stray from the others."""
    whole = treatment[WHOLE]
    if (found := fit_group(days, whole, event, around)) is None:
        return None
    kwh, whole_errors = counterfactual(days, whole, event, found, event.notified_hour)
    errors = {}
    for part, history in treatment.items():
        share = history.size / whole.size
        apart = history.whole_kwh - history.filled_kwh - share * (whole.whole_kwh - whole.filled_kwh)
        own = 0 if part == WHOLE else uncertainty.as_if_on(days, apart, whole.whole_kwh, event)
        errors[part] = uncertainty.of_like_days(days, share * whole_errors + own, event)
    return GroupErrors(errors, found.persistence, kwh - whole.whole_kwh[positions(event.day_hours, days.hours)])
