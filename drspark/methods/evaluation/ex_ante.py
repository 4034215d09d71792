"""Each customer's reference load and impact on a forecast's days (DBP evaluation, section 6.2.2)."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from drspark.methods.evaluation.ex_post import SPARE_DAYS, Customers, calendar_terms, with_weather
from drspark.methods.evaluation.regression import Design, fit
from drspark.methods.evaluation.weather_terms import HEATING_BASE_F, hourly_term

# Under this share of its usual size, a reference load is too near zero to take a percentage of.
LEAST_REFERENCE = 0.1
# In an hour that was hot, or cold, on fewer days than this, a slope would be noise carried far beyond the data.
MIN_DEGREE_DAYS = 5


def reference_loads(
    customers: Customers, temp_f: np.ndarray, months: np.ndarray, scenario_f: np.ndarray, summer_months: list[int]
) -> np.ndarray:
    """Each customer's load without an event, on an average weekday in each scenario's month and weather.

    Summer and the other months have separate regressions, without morning load. `temp_f` (days, 24) is the observed
    weather, `scenario_f` is (scenarios, 24), and `months` is (scenarios,). The result is kWh of shape
    (customers, scenarios, 24), and NaN for a customer with too few days, or none in that month.

    Source: DBP evaluation, section 6.2.2, step 2, and Table 6.1.
    """
    days, found = customers.days, np.full((len(customers.kwh), len(months), 24), np.nan)
    for is_summer in (True, False):
        used = np.flatnonzero(~days.is_off & (np.isin(days.month, summer_months) == is_summer))
        wanted, fitted_months = np.flatnonzero(np.isin(months, summer_months) == is_summer), np.unique(days.month[used])
        if not len(used) or not len(wanted):
            continue
        names = ["CDH60"] if is_summer else ["CDH60", f"HDH{HEATING_BASE_F}"]
        weather, future = (
            np.array([hourly_term(name, each) for name in names]).T for each in (temp_f[used], scenario_f[wanted])
        )
        weather = weather * ((weather > 0).sum(axis=1, keepdims=True) >= MIN_DEGREE_DAYS)
        daily, shared = calendar_terms(days.weekday[used], is_off=False)
        other = customers.other_days[:, used].astype(np.float64)
        kwh = np.where(np.isfinite(temp_f[used]), customers.ordinary_kwh[:, used], np.nan)
        month = days.month[used, None]
        model = fit(
            Design(with_weather(daily, weather), other, np.column_stack([shared, month == fitted_months[1:]])), kwh
        )

        daily, shared = (np.tile(each.mean(axis=0), (len(wanted), 1)) for each in calendar_terms(np.arange(5), False))
        shared = np.column_stack([shared, months[wanted, None] == fitted_months[1:]])
        predicted = model.predict(
            Design(with_weather(daily, future), np.zeros((len(kwh), len(wanted), other.shape[2])), shared)
        )
        enough = np.isfinite(kwh).sum(axis=1).min(axis=1) >= model.slopes.shape[2] + SPARE_DAYS
        known = enough[:, None] & (np.isfinite(kwh).any(axis=2) @ (month == months[wanted]))
        found[:, wanted] = np.where(known[:, :, None], predicted, np.nan)
    return found


@cache
def window_map(past: range, hours: int, window: range) -> np.ndarray:
    """The weights (24, hours) that map the hours of a past event's days to those of a forecast day.

    `past` are the event's positions among those `hours`, and `window` the forecast's event hours. The first and last
    event hours keep their places, and those between are stretched or squeezed. Hours before and after the event keep
    their distance from it.

    Source: DBP evaluation, Table 6.2, which maps 8 hours to 5; the general rule is drspark's own.
    """
    weights = np.zeros((24, hours))
    for hour in range(24):
        source = past.start + hour - window.start if hour < window.start else past.stop + hour - window.stop
        if hour not in window and 0 <= source < hours:
            weights[hour, source] = 1
    if min(len(past), len(window)) > 2:
        weights[window[0], past[0]] = weights[window[-1], past[-1]] = 1
        past, window = past[1:-1], window[1:-1]
    edges, starts = np.linspace(past.start, past.stop, len(window) + 1)[:, None], np.array(past)
    overlap = (np.minimum(edges[1:], starts + 1) - np.maximum(edges[:-1], starts)).clip(0)
    weights[window.start : window.stop, past.start : past.stop] = overlap / overlap.sum(axis=1, keepdims=True)
    return weights


@dataclass(frozen=True)
class PastResults:
    """Ex post results, one for each customer and event, whose days and event hours are laid out alike.

    Arrays are (results, hours of the event's days), in kWh, or kWh² for the variance.
    """

    customer: np.ndarray  # (results,)
    event_hours: range
    reference_kwh: np.ndarray
    savings_kwh: np.ndarray
    variance: np.ndarray


def impacts(
    past: Sequence[PastResults], window: range, reference_kwh: np.ndarray, as_share: bool = True
) -> tuple[np.ndarray, np.ndarray]:
    """Each customer's forecast savings (kWh) and their variance (kWh²), from its percentage impact in past events.

    Both are shaped as `reference_kwh` (customers, scenarios, 24), and are NaN without a past result. The variance is
    that across the customer's events. Two decisions are drspark's own: with one event, the variance is the
    regression's; and where the reference load is near zero or under the savings, past kWh carry over unscaled. Without
    `as_share`, they always do.

    Source: DBP evaluation, section 6.2.2, steps 3 and 4.
    """
    sums = np.zeros((5, len(reference_kwh), 24))
    for results in past:
        weights = window_map(results.event_hours, results.savings_kwh.shape[1], window).T
        known = (np.isnan(results.savings_kwh) @ weights == 0) & weights.any(axis=0)
        reference, savings = (np.nan_to_num(each) @ weights for each in (results.reference_kwh, results.savings_kwh))
        addends = np.array(
            [np.ones(known.shape), reference, savings, savings**2, np.nan_to_num(results.variance) @ weights**2]
        )
        np.add.at(sums.swapaxes(0, 1), results.customer, (addends * known).swapaxes(0, 1))
    events = sums[0]
    reference, savings, squares, regression_variance = sums[1:] / events.clip(1)
    variance = np.where(events > 1, (squares - savings**2).clip(0) * events / (events - 1).clip(1), regression_variance)
    least = np.maximum(LEAST_REFERENCE * np.abs(reference).mean(axis=1, keepdims=True), np.abs(savings) - 1e-9)
    use_percent = (reference > least)[:, None] & (reference_kwh >= 0) & as_share
    ratio = np.divide(reference_kwh, reference[:, None], out=np.ones_like(reference_kwh), where=use_percent)
    ratio[np.isnan(reference_kwh) | (events[:, window].min(axis=1) == 0)[:, None, None]] = np.nan
    return savings[:, None] * ratio, variance[:, None] * ratio**2


def correlation(apart: np.ndarray, squares: np.ndarray, deviations: np.ndarray, variances: np.ndarray) -> float:
    """The mean correlation of two customers' impacts across events, or 1 if no two of them vary.

    Each array has a sum over customers for each event: of how far their impacts lie from their own means, of the
    squares of that, of their standard deviations, and of their variances.

    Source: drspark's own; the DBP evaluation, section 6.2.2, adds up variances as if it were 0.
    """
    if (possible := (deviations**2 - variances).sum()) <= 1e-9 * variances.sum():
        return 1.0
    # Rounded, since the engines add up in different orders.
    return round(float(np.clip((apart**2 - squares).sum() / possible, 0, 1)), 6)
