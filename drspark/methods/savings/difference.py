"""The percent difference of differences, hour by hour."""

import numpy as np


def comparison_adjustment(
    counterfactual: np.ndarray,
    comparison_observed: np.ndarray,
    comparison_counterfactual: np.ndarray,
    day: np.ndarray,
    solar_guard: float | None,
) -> tuple[np.ndarray, np.ndarray]:
    """The kWh that the comparison group adds to unadjusted savings in each hour, and which hours were guarded.

    The arrays are group sums by hour, NaN where a group has no meter; `day` labels each hour's day. `solar_guard` is
    the share of the day's mean absolute comparison counterfactual under which an hour's ratio is not trusted, or None
    outside solar strata.
    """
    both = np.isfinite(counterfactual) & np.isfinite(comparison_counterfactual)
    guarded = np.zeros(len(day), dtype=bool)
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = counterfactual / comparison_counterfactual
        if solar_guard is not None:
            size = np.abs(comparison_counterfactual)
            known = np.isfinite(size)
            mean_size = _sum_over_day(size, known, day) / _sum_over_day(np.ones(len(day)), known, day)
            guarded = both & ((counterfactual * comparison_counterfactual < 0) | (size < solar_guard * mean_size))
            day_ratio = _sum_over_day(np.abs(counterfactual), both, day) / _sum_over_day(size, both, day)
            ratio = np.where(guarded, day_ratio, ratio)
    return (comparison_observed - comparison_counterfactual) * np.where(np.isfinite(ratio), ratio, np.nan), guarded


def _sum_over_day(values: np.ndarray, include: np.ndarray, day: np.ndarray) -> np.ndarray:
    number = day - day.min()
    return np.bincount(number, np.where(include, values, 0))[number]


def scaled_savings(
    savings: np.ndarray,
    counterfactual: np.ndarray,
    meters: np.ndarray,
    left_out: np.ndarray,
    left_out_usual_kwh: np.ndarray,
    *,
    residential: np.ndarray | bool,
) -> np.ndarray:
    """Savings with an allowance for the participants that could not be measured in each hour."""
    with np.errstate(divide="ignore", invalid="ignore"):
        added = np.where(residential, savings / meters * left_out, savings / counterfactual * left_out_usual_kwh)
    return savings + np.where(left_out > 0, np.where(np.isfinite(added), added, np.nan), 0)
