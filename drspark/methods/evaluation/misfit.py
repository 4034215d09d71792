"""A check of the reference load on the event day itself, where placebo days cannot go."""

import pandas as pd

from drspark.methods.savings.group_impacts import percent

CHECKED_HOURS = 4
# Customers pre-cool just before an event.
SKIPPED_HOURS = 2
MIN_PERCENT = 5


def misfit_percent(hourly: pd.DataFrame) -> pd.Series:
    """The percentage by which the reference load exceeds the observed load from six to two hours before each event.

    `hourly` is one group's rows of `ex_post_impacts`. The result is indexed by event. It holds only the events whose
    misfit, of either sign, is over 5% and beyond those hours' placebo intervals.

    Source: drspark's own; see docs/evaluation.md.
    """
    called = hourly[hourly.is_event_hour]
    start = called.groupby("event_id").hour_start.min().rename("start")
    ahead = (hourly.join(start, "event_id").start - hourly.hour_start) / pd.Timedelta(hours=1)
    is_checked = ahead.between(SKIPPED_HOURS + 1, SKIPPED_HOURS + CHECKED_HOURS) & ~hourly.hour_start.isin(
        called.hour_start
    )
    figures = ["savings_kwh", "placebo_high_kwh", "observed_kwh"]
    sums = hourly[is_checked].dropna(subset=figures).groupby("event_id")[figures].sum()
    misfit = percent(sums.savings_kwh, sums.observed_kwh)
    return misfit[(sums.savings_kwh.abs() > sums.placebo_high_kwh - sums.savings_kwh) & (misfit.abs() > MIN_PERCENT)]
