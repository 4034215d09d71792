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
# Other days' adjustments that are this small a share of the event day's are rounding error, and show no slope.
ROUNDING = 1e-9
# The fitted slope applies to an adjustment of up to this many times the other days' root mean square.
USUAL_ADJUSTMENTS = 1.5


def flexmeter_adjustment(days: Days, treatment: History, comparison: History, solar_guard: float | None) -> np.ndarray:
    """FLEXmeter's comparison adjustment for the whole treatment group, in every hour of the baseline period.

    The result is kWh, of shape (hours,).

    Source: FLEXmeter report, section III.3, equations 3 and 4. Applying them to other days is drspark's own.
    """
    predicted = np.where(np.isfinite(comparison.filled_kwh), comparison.whole_kwh, np.nan)
    return comparison_adjustment(treatment.whole_kwh, comparison.filled_kwh, predicted, days.day_of_hour, solar_guard)[
        0
    ]


def as_if_on(days: Days, hourly_errors: np.ndarray, level_kwh: np.ndarray, event: Event) -> np.ndarray:
    """Lay each other day's errors over the event's days, with a variance in proportion to each day's load.

    `hourly_errors` and `level_kwh` are kWh, of shape (hours,). The result is (days, hours of the event's days). It is
    NaN for the event's own days, and for days that have a gap or no load.

    Source: drspark's own; see docs/accuracy.md.
    """
    grid, level = days.grid(hourly_errors), np.abs(days.grid(level_kwh)).mean(axis=1)
    targets, span = days.of_event(event), positions(event.day_hours, days.hours)
    used = np.flatnonzero(np.isfinite(grid).all(axis=1) & (level > 0) & ~days.touched([event]))
    errors = np.full((len(days), len(targets), 24), np.nan)
    for number, target in enumerate(targets):
        source = np.roll(used, -number)
        errors[used, number] = grid[source] * np.sqrt(level[target] / level[source])[:, None]
    return errors[:, days.day_of_hour[span] - targets.start, days.clock_hour[span]]


def of_like_days(days: Days, errors: np.ndarray, event: Event) -> np.ndarray:
    """Keep only the errors of days of the event's type, working day or day off, if there are at least eight.

    `errors` and the result are kWh, of shape (days, hours of the event's days). Rows that are dropped become NaN.

    Source: drspark's own; see docs/accuracy.md.
    """
    like = np.isfinite(errors).all(axis=1) & (days.is_off == days.is_off[days.index(event.first_day)])
    return np.where(like[:, None], errors, np.nan) if like.sum() >= MIN_DAYS_OF_TYPE else errors


def with_todays_adjustment(errors: np.ndarray, adjustments: np.ndarray, today: np.ndarray, during: slice) -> np.ndarray:
    """Restate other days' errors as if each had had the event day's comparison adjustment.

    Participants share only part of their comparison group's departure from its model, so a large adjustment is a
    doubtful one. The days' errors over the event hours (`during`) are regressed on their `adjustments`. `today` then
    replaces each day's adjustment, with a slope as uncertain as the regression leaves it. All are kWh: `today` is
    (hours of the event's days,), and the others are (days, those hours).

    Source: drspark's own; see docs/accuracy.md.
    """
    used = np.isfinite(errors + adjustments).all(axis=1)
    x, y = adjustments[used, during].sum(axis=1), errors[used, during].sum(axis=1)
    if len(x) < MIN_DAYS or not x @ x > (ROUNDING * np.nansum(today[during])) ** 2:
        return errors
    slope = x @ y / (x @ x)
    slope_error = np.roll(y - slope * x, len(x) // 2) / np.sqrt(x @ x)
    # Much of the slope is the comparison group's own noise, which is in both, and does not grow with the adjustment.
    usual_share = min(1, USUAL_ADJUSTMENTS * np.sqrt(x @ x / len(x)) / max(abs(np.nansum(today[during])), 1e-12))
    restated = errors.copy()
    restated[used] += np.outer(usual_share * slope + slope_error, np.nan_to_num(today)) - slope * adjustments[used]
    return restated


def persistence(daily_errors: np.ndarray) -> float:
    """The correlation of (days,) errors on consecutive days, taken about zero. It is 0 if it cannot be estimated.

    Source: drspark's own; see docs/accuracy.md.
    """
    products, squares = daily_errors[1:] * daily_errors[:-1], daily_errors**2
    if not np.isfinite(products).any() or not np.nanmean(squares) > 0:
        return 0.0
    return float(np.nanmean(products) / np.nanmean(squares))


def spread(errors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The root mean square of errors over days, and the number of days that it rests on.

    `errors` is kWh, of shape (days, ...), and both results are (...). The mean is not removed, so a bias counts too.
    With fewer than five days the root mean square is NaN.

    Source: drspark's own; see docs/accuracy.md.
    """
    count = np.isfinite(errors).sum(axis=0)
    return np.sqrt(np.nansum(errors**2, axis=0) / np.where(count >= MIN_DAYS, count, np.nan)), count


def joint_spread(parts: np.ndarray) -> tuple[float, int]:
    """The root mean square of a sum of correlated errors, and the fewest days that any part has.

    `parts` is kWh, of shape (parts, days). Each pair's correlation uses the days that both have, so a day that one part
    lacks still counts for the others.

    Source: drspark's own; see docs/accuracy.md.
    """
    spreads, counts = spread(parts.T)
    known, values = np.isfinite(parts).astype(float), np.nan_to_num(parts)
    squares = values**2 @ known.T
    with np.errstate(divide="ignore", invalid="ignore"):
        correlation = np.nan_to_num(values @ values.T / np.sqrt(squares * squares.T))
    return float(np.sqrt(np.maximum(spreads @ correlation @ spreads, 0))), int(counts.min())


def across_days(spreads: np.ndarray, days: np.ndarray, correlation: float, shared: float = 0) -> float:
    """The standard error in kWh of a total over several event days.

    `spreads` (kWh) and `days` (day numbers) are (event days,). The `shared` part of each error's variance is the same
    error on every day. The rest correlates, n days apart, by `correlation` to the power n, clipped to 0 to 0.95.

    Source: drspark's own; see docs/accuracy.md.
    """
    fading = np.clip(correlation, 0, 0.95) ** np.abs(days[:, None] - days)
    return float(np.sqrt(spreads @ (shared + (1 - shared) * fading) @ spreads))


def half_width(standard_error: np.ndarray | float, days: np.ndarray | int) -> np.ndarray:
    """Half the width of a 90% interval, in the unit of `standard_error`.

    It uses Student's t, with `days` degrees of freedom.

    Source: drspark's own; see docs/accuracy.md.
    """
    return stdtrit(np.maximum(days, 1), (1 + LEVEL) / 2) * standard_error
