"""Whether a control group may be settled on (BAWG proposal, section 4.1)."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date

import numpy as np
import pandas as pd

from drspark.methods.calendar.days import Days
from drspark.methods.calendar.events import Event
from drspark.settings.settlement import Control

FIRST_DAY_BACK, BUFFER_DAYS, LONGEST_DAYS_BACK = 75, 30, 180
HOURS = slice(12, 21)
Z_90 = 1.645
BIG_CHANGE = 0.1


@dataclass(frozen=True)
class Group:
    """The mean load and the size of a treatment or control group."""

    mean_kwh: np.ndarray  # (hours,) for each member, NaN where too many have no reading
    meters: int
    started: np.ndarray  # (days,) how many of the members read in the event had readings by each day


@dataclass(frozen=True)
class ControlTest:
    """A control group's test statistics, and the checks that it failed. Errors and shares are fractions."""

    first_day: date | None
    last_day: date | None
    days: int
    slope: float
    cvrmse: float
    error_90: float
    overlap: float
    accounts_change: float
    revalidate_by: date
    failures: list[str]


def drawn_for(events: Sequence[Event], validated_on: Sequence[date]) -> list[Event]:
    """For each of a resource's events, in order, the event for which its matched control group was drawn.

    A group is drawn for the first event of a month, and kept for the rest of it. It is kept in later months too, for as
    long as their first event rests on the same validation. `validated_on` has the date of each event's.

    Source: BAWG proposal, section 4.2.
    """
    found, first = [], 0
    for at, event in enumerate(events):
        is_new_month = event.first_day.replace(day=1) > events[max(at - 1, 0)].first_day
        if is_new_month and validated_on[at] != validated_on[first]:
            first = at
        found.append(events[first])
    return found


def bias_and_precision(treatment_kwh: np.ndarray, control_kwh: np.ndarray) -> tuple[float, float]:
    """The slope of treatment load on control load through the origin, and the CVRMSE of their difference.

    Loads are each group's mean kWh, of shape (days, hours). Both results are ratios: a perfect control gives 1 and 0.

    Source: BAWG proposal, section 4.1, steps 6 and 8.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        slope = np.sum(treatment_kwh * control_kwh) / np.sum(control_kwh**2)
        count = np.float64(treatment_kwh.size)
        return slope, np.sqrt(np.sum((control_kwh - treatment_kwh) ** 2) / count) / abs(treatment_kwh.sum() / count)


def validation_days(usable: np.ndarray, day: int, settings: Control) -> np.ndarray:
    """The positions of the days on which a control group is validated, from the most recent.

    `usable` (days,) flags the candidates, and `day` is the day of the validation. The window "bawg" takes days 31 to 75
    before it, and goes further back to reach `min_days`; drspark stops at 180. "most_recent" takes the latest
    `min_days` within 75 days.

    Source: BAWG proposal, Table 3-2; "most_recent" is the tariff as quoted in the FLEXmeter report, Appendix A, 4.a.
    """
    back = day - np.flatnonzero(usable)[::-1]
    if settings.window == "most_recent":
        return day - back[(back >= 1) & (back <= FIRST_DAY_BACK)][: settings.min_days]
    back = back[(back > BUFFER_DAYS) & (back <= LONGEST_DAYS_BACK)]
    return day - back[: max(settings.min_days, np.count_nonzero(back <= FIRST_DAY_BACK))]


def validate(
    days: Days,
    treatment: Group,
    control: Group,
    candidates: np.ndarray,
    validated_on: date,
    event_day: date,
    earlier_meters: int,
    settings: Control,
) -> ControlTest:
    """Check a control group's size, bias and precision from noon to 9 pm, and that the validation still holds.

    `candidates` (days,) flags the days that may be used. `earlier_meters` is the size of the treatment group when this
    validation was first used: a change of over 10% makes it last one month instead of two.

    Source: BAWG proposal, section 4.1 and Table 3-2.
    """
    treated, controls = (days.grid(group.mean_kwh)[:, HOURS] for group in (treatment, control))
    used = validation_days(candidates & np.isfinite(treated + controls).all(axis=1), days.index(validated_on), settings)
    slope, cvrmse = bias_and_precision(treated[used], controls[used])
    first, last = (used.min(), used.max()) if len(used) else (None, None)
    overlap = (
        min(group.started[first] / max(group.meters, 1) for group in (treatment, control)) if len(used) else np.nan
    )
    change = treatment.meters / earlier_meters - 1
    due = (pd.Timestamp(validated_on) + pd.DateOffset(months=1 if round(abs(change), 9) > BIG_CHANGE else 2)).date()
    checks = {
        "too_few_members": control.meters < settings.min_meters,
        "too_few_days": len(used) < settings.min_days,
        "biased": len(used) and not round(abs(slope - 1), 9) <= settings.max_bias,
        "imprecise": len(used) and not Z_90 * cvrmse < settings.max_error,
        "population_changed": overlap < settings.min_overlap,
        "revalidation_overdue": event_day > due,
    }
    first_day, last_day = (None if day is None else days.date(day) for day in (first, last))
    failures = [name for name, fails in checks.items() if fails]
    return ControlTest(first_day, last_day, len(used), slope, cvrmse, Z_90 * cvrmse, overlap, change, due, failures)
