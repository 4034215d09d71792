"""Whether the `calibrated` method disagrees with FLEXmeter by more than their intervals allow."""

import numpy as np
import pandas as pd

from drspark.methods.savings.group_impacts import HOUR
from drspark.methods.savings.intervals import Errors

# Figures for groups that differ by more than this share of their meters are not of the same thing.
OTHER_METERS = 0.05
# Data without noise have intervals of no width. So a difference must also be this share of the load.
LEAST_DIFFERENCE = 0.005


def gaps_between(flexmeter: pd.DataFrame, calibrated: pd.DataFrame) -> pd.DataFrame:
    """By how many kWh `calibrated`'s saving exceeds FLEXmeter's, in each hour in which they measure the same meters."""
    both = flexmeter.merge(calibrated, on=HOUR, suffixes=("", "_other"))
    both = both[(both.meters - both.meters_other).abs() <= OTHER_METERS * both.meters]
    return both[HOUR].assign(gap_kwh=both.savings_kwh_other - both.savings_kwh)


def opinions(hourly: pd.DataFrame, errors: Errors, gaps: pd.DataFrame, others: Errors, key: list[str]) -> pd.DataFrame:
    """Both methods' savings in event hours and half their 90% intervals, for each value of the columns `key`.

    `hourly` and `errors` are FLEXmeter's. `gaps` is as from `gaps_between`, and `others` are `calibrated`'s errors. The
    methods `disagree` where the intervals do not overlap.

    Source: drspark's own; see docs/cautions.md.
    """
    rows = hourly[hourly.is_event_hour].merge(gaps, on=HOUR).dropna(subset=["savings_kwh", "gap_kwh"])
    rows = rows.assign(other_row=others.rows_of(rows.assign(group_by="all", group="all")), everything="")
    key, has_both = key or ["everything"], (rows.error_row >= 0) & (rows.other_row >= 0)
    rows = rows[has_both].assign(load_kwh=rows.counterfactual_kwh.abs())
    sums = rows.groupby(key)[["savings_kwh", "gap_kwh", "load_kwh"]].sum()
    half, other_half = (
        each.of_sums(rows.assign(error_row=row), key).half_width_kwh
        for each, row in ((errors, rows.error_row), (others, rows.other_row))
    )
    found = {"flexmeter_kwh": sums.savings_kwh, "calibrated_kwh": sums.savings_kwh + sums.gap_kwh}
    found |= {"flexmeter_half_kwh": half, "calibrated_half_kwh": other_half}
    found["disagree"] = sums.gap_kwh.abs() > np.maximum(half + other_half, LEAST_DIFFERENCE * sums.load_kwh)
    return pd.DataFrame(found).reset_index()


def both_figures(row: pd.Series) -> str:
    """A row of `opinions`, in words."""
    return (
        f"FLEXmeter finds {row.flexmeter_kwh:,.1f} ±{row.flexmeter_half_kwh:,.1f} kWh, and calibrated "
        f"{row.calibrated_kwh:,.1f} ±{row.calibrated_half_kwh:,.1f}."
    )
