"""The percent difference of differences, hour by hour.

With O for observed load and F for counterfactual, summed over the treatment (T) or the comparison (C) group:

    savings = ((O_C − F_C) / F_C − (O_T − F_T) / F_T) × F_T
            = F_T − O_T + (O_C − F_C) × F_T / F_C

The first line is equation 4 of the FLEXmeter report, with the sign reversed so that savings are positive when load
fell. drspark computes the second: F_T − O_T is the unadjusted savings, and the rest is `comparison_adjustment`.
"""

import numpy as np


def comparison_adjustment(
    counterfactual: np.ndarray,
    comparison_observed: np.ndarray,
    comparison_counterfactual: np.ndarray,
    day: np.ndarray,
    solar_guard: float | None,
) -> tuple[np.ndarray, np.ndarray]:
    """The comparison group's term of the percent difference of differences, (O_C − F_C) × F_T / F_C, for each hour.

    Adding it to F_T − O_T gives the savings. The loads are group sums in kWh, NaN where a group has no meter, and `day`
    numbers each hour's day. All are (hours,). Returns the adjustment in kWh, and which hours were guarded.

    `solar_guard` is None outside solar strata. Within them an hour is guarded if F_T and F_C differ in sign, or if
    abs(F_C) is under `solar_guard` times the day's mean of abs(F_C). The ratio is then the day's sum of abs(F_T) over
    its sum of abs(F_C). An hour that is not guarded, and whose F_C is zero, gives NaN.

    Source: FLEXmeter report, section III.3, equations 3 and 4, with the sign reversed. The guard is drspark's own.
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
    """Savings with an allowance for the participants that could not be measured in each hour.

    A residential participant that was left out gets the mean savings of the measured `meters`. Any other gets the
    group's savings fraction times its usual load, of which `left_out_usual_kwh` is the sum. `meters` and `left_out` are
    counts, and the other numbers are kWh. All arrays are (hours,).

    Source: FLEXmeter report, section III.1, footnote 34; Appendix C, section VII.A.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        added = np.where(residential, savings / meters * left_out, savings / counterfactual * left_out_usual_kwh)
    return savings + np.where(left_out > 0, np.where(np.isfinite(added), added, np.nan), 0)
