"""Choosing the weather variables on the average customer, and testing the choice (DBP evaluation, Appendix A.1)."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import stdtr

from drspark.methods.evaluation.ex_post import MORNING, Customers, Model
from drspark.methods.evaluation.regression import Design
from drspark.methods.placebo.sample import most_alike

# Of the load, in another program's event on a day that may still be a test day.
MAX_OTHER_SHARE = 0.05


def usual_event_hours(event_hours: np.ndarray) -> np.ndarray:
    """The clock hours that are in an event on at least half as many days as the hour that most often is.

    `event_hours` (days, 24) flags the hours of events.

    Source: DBP evaluation, section A.1, tests the hours in which events are typically called; the rule is drspark's.
    """
    counts = event_hours.sum(axis=0)
    return np.flatnonzero(counts >= counts.max() / 2)


def event_like_days(average: Customers, temp_f: np.ndarray, is_off: bool, count: int) -> np.ndarray:
    """The positions of up to `count` days without an event whose temperatures are most like the event days'.

    `average` holds one customer, the average. `temp_f` (days,) is the mean in the usual event hours.

    Source: DBP evaluation, section A.1.1.
    """
    of_type, in_event = average.days.is_off == is_off, average.event_days[0]
    event_free = ~in_event & (average.other_days[0].sum(axis=1) <= MAX_OTHER_SHARE)
    candidates = np.flatnonzero(of_type & event_free & np.isfinite(average.kwh[0].sum(axis=1) + temp_f))
    return most_alike(temp_f, candidates, np.flatnonzero(of_type & in_event), count)


def model_of(
    average: Customers, weather: np.ndarray, is_off: bool, summer_months: list[int], hours: np.ndarray
) -> Model:
    """Fit the ex post model to the average customer, with one specification's `weather` (24, days, terms).

    Morning load is a term unless the usual event `hours` start before 10 am, or every morning is skipped.

    Source: DBP evaluation, section A.1; when to drop morning load is drspark's own.
    """
    has_morning = hours[0] >= MORNING.stop and not average.skipped_mornings.all()
    return Model(average, weather, is_off, summer_months, has_morning)


def score(model: Model, test_days: np.ndarray, hours: np.ndarray) -> dict[str, float]:
    """A specification's MAPE and MPE in the clock `hours` of the test days, in percent, and its adjusted R².

    Each test day is left out of the fit in turn. A positive MPE means that the model predicts too much.

    Source: DBP evaluation, section A.1.2 and Table A.3.
    """
    errors, kwh = model.left_out_errors(test_days)[0][:, hours], model.kwh[0][test_days][:, hours]
    percent = pd.Series((100 * errors / np.where(kwh != 0, np.abs(kwh), np.nan)).ravel())
    variance = pd.Series(model.kwh.ravel()).var()
    return {
        "mape_percent": percent.abs().mean(),
        "mpe_percent": percent.mean(),
        "adjusted_r_squared": 1 - model.fit.noise_variance[0] / variance if variance > 0 else np.nan,
    }


def loads_on_test_days(model: Model, test_days: np.ndarray, hours: np.ndarray) -> pd.DataFrame:
    """The average customer's observed and predicted kWh in each of the 24 hours, as means over the test days.

    Each test day is left out of the fit in turn, as in `score`.

    Source: DBP evaluation, section A.1.2 and Figures A.5 to A.8.
    """
    errors = pd.DataFrame(model.left_out_errors(test_days)[0])
    observed = pd.DataFrame(model.kwh[0][test_days]).where(errors.notna())
    found = {"observed_kwh": observed.mean(), "predicted_kwh": (observed + errors).mean()}
    return pd.DataFrame({"hour_ending": np.arange(1, 25), "is_event_hour": np.isin(np.arange(24), hours), **found})


def synthetic_event_test(
    average: Customers,
    weather: np.ndarray,
    is_off: bool,
    summer_months: list[int],
    hours: np.ndarray,
    test_days: np.ndarray,
) -> pd.DataFrame:
    """Estimate the test days' savings as if they were one event. In a sound model, none differs from zero.

    `weather` is (24, days, terms). The result has a row for each of the 24 hours: the average customer's savings and
    their standard error, in kWh, and a two-sided p-value.

    Source: DBP evaluation, section A.1.3 and Table A.4.
    """
    dummy = np.isin(np.arange(len(average.days)), test_days)[None, :, None]
    marked = replace(average, other_days=np.dstack([average.other_days, dummy]))
    model = model_of(marked, weather, is_off, summer_months, hours)
    one = model.design.on(np.array([0]))
    effect = Design(np.zeros_like(one.hourly), np.eye(one.per_customer.shape[2])[None, -1:], np.zeros_like(one.shared))
    savings_kwh = -model.fit.predict(effect)[0, 0]
    se_kwh = np.sqrt(model.fit.noise_variance[0] * model.fit.leverage(effect)[0, 0])
    p_value = 2 * stdtr(model.fit.freedom[0], -np.abs(savings_kwh) / np.where(se_kwh > 0, se_kwh, np.nan))
    found = {"savings_kwh": savings_kwh, "savings_se_kwh": se_kwh, "p_value": p_value}
    return pd.DataFrame({"hour_ending": np.arange(1, 25), "is_event_hour": np.isin(np.arange(24), hours), **found})
