"""The ex post regression for a year of readings, on one core."""

import warnings
from datetime import date

import numpy as np
import statsmodels.api as sm

from drspark.methods.evaluation.ex_post import Customers, references
from drspark.methods.evaluation.weather_terms import weather_terms
from drspark.reports.terminal.console import print_table
from drspark.settings.evaluation import Evaluate
from drspark.simulate import bidders
from scripts.benchmarks.full_design import full_model
from scripts.benchmarks.timing import median_seconds


def example() -> tuple[Customers, np.ndarray]:
    """The simulated bidders with 1% of their readings missing, and one station's weather terms."""
    (days, kwh, _), (_, temp_f) = bidders.program_year(), bidders.weather_history()
    kwh[np.random.default_rng(0).random(kwh.shape) < 0.01] = np.nan
    in_event, in_other = (
        np.isin(range(len(days)), [days.index(date.fromisoformat(day)) for day in listed])
        for listed in (bidders.EVENTS, bidders.BIP_DAYS)
    )
    other = in_other[:, None] * bidders.Bidders.drawn().is_dual
    customers = Customers(days, kwh, np.tile(in_event, (len(kwh), 1)), other, np.zeros(kwh.shape[:2], dtype=bool))
    temp_f = temp_f[1, -len(days.hours) :]
    return customers, weather_terms(["CDH60", "CDH60_MA24"], days, temp_f, temp_f * np.nan)


def report() -> None:
    (customers, weather), settings = example(), Evaluate()
    test_days = np.flatnonzero(~customers.days.is_off & ~customers.event_days[0])[140 : 140 + settings.test_days]
    ours = median_seconds(lambda: references(customers, weather, False, settings.summer_months, test_days)) / len(
        customers.kwh
    )
    model = full_model(customers, 0, weather, settings.summer_months)
    warnings.filterwarnings("ignore", "The design matrix is rank-deficient")  # as the evaluation writes it
    peer = median_seconds(lambda: sm.OLS(model.endog, model.exog).fit().bse)
    print_table(
        f"One customer's regression, {model.exog.shape[0]:,} rows by {model.exog.shape[1]} terms, on one core",
        ["drspark, with placebo errors", "statsmodels", "Ratio"],
        [[f"{ours * 1e3:.2f} ms", f"{peer * 1e3:.0f} ms", f"{peer / ours:,.0f}"]],
        text_columns=[],
    )
