"""Standard errors and intervals, from the errors that a method makes on days without an event.

Errors are (days, hours of the event's days), a row for each day that stands in for the event's first. Adding rows up
before taking their spread keeps the correlation across hours, and across strata.
"""

import numpy as np
from scipy.special import stdtrit

from drspark.methods.calendar.clock import positions
from drspark.methods.calendar.days import Days
from drspark.methods.calendar.events import Event
from drspark.methods.savings.difference import comparison_adjustment
from drspark.methods.savings.group_history import History

LEVEL = 0.9
MIN_DAYS = 5
# With fewer days of the event's type than this, the other type is used too.
MIN_DAYS_OF_TYPE = 8


def flexmeter_adjustment(days: Days, treatment: History, comparison: History, solar_guard: float | None) -> np.ndarray:
    """(hours,): what the comparison group would add to the whole treatment group's counterfactual."""
    predicted = np.where(np.isfinite(comparison.filled_kwh), comparison.whole_kwh, np.nan)
    return comparison_adjustment(treatment.whole_kwh, comparison.filled_kwh, predicted, days.day_of_hour, solar_guard)[
        0
    ]


def as_if_on(days: Days, hourly_errors: np.ndarray, level_kwh: np.ndarray, event: Event) -> np.ndarray:
    """Each day's errors (hours,) laid over the event's days, and scaled up where the event's load is the larger."""
    grid, level = days.grid(hourly_errors), np.abs(days.grid(level_kwh)).mean(axis=1)
    targets, span = days.of_event(event), positions(event.day_hours, days.hours)
    used = np.flatnonzero(np.isfinite(grid).all(axis=1) & (level > 0) & ~days.touched([event]))
    errors = np.full((len(days), len(targets), 24), np.nan)
    for number, target in enumerate(targets):
        source = np.roll(used, -number)
        errors[used, number] = grid[source] * (level[target] / level[source])[:, None]
    return errors[:, days.day_of_hour[span] - targets.start, days.clock_hour[span]]


def of_like_days(days: Days, errors: np.ndarray, event: Event) -> np.ndarray:
    like = np.isfinite(errors).all(axis=1) & (days.is_off == days.is_off[days.index(event.first_day)])
    return np.where(like[:, None], errors, np.nan) if like.sum() >= MIN_DAYS_OF_TYPE else errors


def with_todays_adjustment(errors: np.ndarray, adjustments: np.ndarray, today: np.ndarray, during: slice) -> np.ndarray:
    """Participants feel only part of what surprises their comparison group, so a large adjustment is a doubtful one.

    The days' errors in the event's hours are regressed on their `adjustments`. Today's then stands in for each day's,
    with a slope that is as uncertain as that regression leaves it.
    """
    used = np.isfinite(errors + adjustments).all(axis=1)
    x, y = adjustments[used, during].sum(axis=1), errors[used, during].sum(axis=1)
    if len(x) < MIN_DAYS or not x @ x > 0:
        return errors
    slope = x @ y / (x @ x)
    doubt = np.roll(y - slope * x, len(x) // 2) / np.sqrt(x @ x)
    found = errors.copy()
    found[used] += np.outer(slope + doubt, np.nan_to_num(today)) - slope * adjustments[used]
    return found


def persistence(daily_errors: np.ndarray) -> float:
    """The correlation of errors on consecutive days."""
    products, squares = daily_errors[1:] * daily_errors[:-1], daily_errors**2
    if not np.isfinite(products).any() or not np.nanmean(squares) > 0:
        return 0.0
    return float(np.nanmean(products) / np.nanmean(squares))


def spread(errors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The root mean square over axis 0, so that a bias counts too, and the number of days that it rests on."""
    count = np.isfinite(errors).sum(axis=0)
    return np.sqrt(np.nansum(errors**2, axis=0) / np.where(count >= MIN_DAYS, count, np.nan)), count


def joint_spread(parts: np.ndarray) -> tuple[float, int]:
    """Of the sum of (parts, days). A day that one part lacks still tells how the others go together."""
    own, counts = spread(parts.T)
    known, values = np.isfinite(parts).astype(float), np.nan_to_num(parts)
    squares = values**2 @ known.T
    with np.errstate(divide="ignore", invalid="ignore"):
        correlation = np.nan_to_num(values @ values.T / np.sqrt(squares * squares.T))
    return float(np.sqrt(np.maximum(own @ correlation @ own, 0))), int(counts.min())


def across_days(spreads: np.ndarray, days: np.ndarray, correlation: float) -> float:
    """The spread of a total over different days, whose errors go together less the further apart they are."""
    return float(np.sqrt(spreads @ np.clip(correlation, 0, 0.95) ** np.abs(days[:, None] - days) @ spreads))


def half_width(standard_error: np.ndarray | float, days: np.ndarray | int) -> np.ndarray:
    return stdtrit(np.maximum(days, 1), (1 + LEVEL) / 2) * standard_error
