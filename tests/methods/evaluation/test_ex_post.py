from dataclasses import replace
from datetime import date

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from drspark.methods.calendar.days import Days
from drspark.methods.evaluation import groups, specifications
from drspark.methods.evaluation.ex_post import Customers, Model, references
from drspark.methods.evaluation.misfit import misfit_percent
from drspark.methods.evaluation.results import percentiles
from drspark.methods.evaluation.weather_terms import SPECIFICATIONS, hourly_term, weather_terms, with_heating
from scripts.benchmarks.full_design import full_model
from tests.methods.baselines.test_baselines import CLOCK

pytestmark = pytest.mark.filterwarnings("ignore:The design matrix is rank-deficient")
DAYS, SUMMER = Days.between(CLOCK, date(2024, 4, 1), date(2024, 7, 31), "US"), [6, 7]
WEDNESDAY, FRIDAY, SATURDAY = 72, 102, 96


@pytest.fixture(scope="module")
def world():
    random = np.random.default_rng(0)
    temp_f = 68 + 10 * np.sin(DAYS.clock_hour / 3.82 - 2.3) + random.normal(0, 7, len(DAYS))[DAYS.day_of_hour]
    weather = weather_terms(["CDH60", "Lag_CDD60"], DAYS, temp_f, temp_f * np.nan)
    kwh = 50 + weather[:, :, 0].T + random.normal(0, 3, (3, len(DAYS), 1)) + random.normal(0, 2, (3, len(DAYS), 24))
    kwh[1, :, 10:][random.random((len(DAYS), 14)) < 0.05] = np.nan
    kwh[1, 20:35] = np.nan
    events, other = np.zeros((3, len(DAYS)), dtype=bool), np.zeros((3, len(DAYS), 1))
    events[:, [WEDNESDAY, FRIDAY, SATURDAY]], other[2, [50, 51, 80, 82]] = True, 1
    return Customers(DAYS, kwh, events, other, np.zeros_like(events)), weather


@pytest.mark.parametrize(
    ("row", "is_off", "has_morning"), [(0, False, True), (1, False, True), (2, False, False), (1, True, True)]
)
def test_event_effects_and_their_standard_errors_are_those_of_the_full_design(world, row, is_off, has_morning):
    customers, weather = world
    customers = replace(customers, skipped_mornings=customers.event_days & (not has_morning))
    found = references(customers, weather, is_off, SUMMER, np.array([], dtype=int))
    peer = full_model(customers, row, weather, SUMMER, is_off, has_morning).fit()
    assert found.days.tolist() == ([SATURDAY] if is_off else [WEDNESDAY, FRIDAY])
    for at, day in enumerate(found.days):
        read = np.isfinite(customers.kwh[row, day])
        names = [f"event {day} h{hour}" for hour in np.flatnonzero(read)]
        np.testing.assert_allclose((customers.kwh[row, day] - found.kwh[row, at])[read], peer.params[names], atol=1e-7)
        np.testing.assert_allclose(np.sqrt(found.variance[row, at, read]), peer.bse[names], rtol=1e-8)


def test_the_other_coefficients_are_those_of_the_full_design(world):
    customers, weather = world
    slopes = Model(customers, weather, False, SUMMER, True).fit.slopes[:, 2]
    peer = full_model(customers, 2, weather, SUMMER).fit().params
    for at, name in {4: "weather 0", 5: "weather 1", 6: "morning", 7: "other 0"}.items():
        np.testing.assert_allclose(slopes[:, at], peer[[f"{name} h{hour}" for hour in range(24)]], atol=1e-7)


def test_leaving_out_a_test_day_is_what_a_dummy_for_that_day_gives(world):
    customers, weather = world
    found = Model(customers, weather, False, SUMMER, True).left_out_errors(np.array([64]))[1, 0]
    peer = full_model(
        replace(customers, event_days=customers.event_days | (np.arange(len(DAYS)) == 64)), 1, weather, SUMMER
    )
    expected = -peer.fit().params.reindex([f"event 64 h{hour}" for hour in range(24)])
    np.testing.assert_allclose(found, expected, atol=1e-6)


def test_the_synthetic_event_has_the_p_values_of_the_full_design(world):
    customers, weather = world
    average, days = customers.take([0]), np.array([44, 64, 65, 86, 100])
    found = specifications.synthetic_event_test(average, weather, False, SUMMER, np.arange(12, 20), days)
    marked = replace(average, other_days=1.0 * np.isin(range(len(DAYS)), days)[None, :, None])
    peer = full_model(marked, 0, weather, SUMMER).fit()
    np.testing.assert_allclose(found.p_value, peer.pvalues[[f"other 0 h{hour}" for hour in range(24)]], rtol=1e-6)


def test_a_customer_with_no_ordinary_day_in_the_events_month_has_no_model(world):
    customers, weather = world
    kwh = customers.kwh.copy()
    kwh[0, (DAYS.month == 7) & ~customers.event_days[0]] = np.nan
    found = references(replace(customers, kwh=kwh), weather, False, SUMMER, np.array([], dtype=int))
    assert found.has_model.tolist() == [[True, False], [True, True], [True, True]]
    assert np.isnan(found.kwh[0, 1]).all()


def event_day(event_id, day, first_hour, excess_kwh, half_width_kwh=8.0):
    """A load of 100, a two-hour event, and a reference that is above the load by `excess_kwh` in some hours."""
    hour = np.arange(24)
    savings_kwh = pd.Series(excess_kwh, dtype=float).reindex(hour, fill_value=0).to_numpy()
    return pd.DataFrame(
        {
            "event_id": event_id,
            "hour_start": pd.date_range(f"2024-08-{day:02}", periods=24, freq="h", tz="UTC"),
            "is_event_hour": np.isin(hour, [first_hour, first_hour + 1]),
            "observed_kwh": 100.0,
            "savings_kwh": savings_kwh,
            "placebo_high_kwh": savings_kwh + half_width_kwh,
        }
    )


def test_a_misfit_is_a_large_and_unusual_error_before_pre_cooling_starts():
    days = [
        event_day("high", 1, 16, {10: 20, 11: 30, 12: 30, 13: 40}),
        event_day("low", 2, 16, {10: -10, 11: -10, 12: np.nan, 13: -10}),
        event_day("pre-cooled", 3, 16, {9: 90, 14: -90, 15: -90, 16: 50, 17: 50}),
        event_day("usual", 4, 16, dict.fromkeys(range(24), 7)),
        event_day("slight", 5, 16, dict.fromkeys(range(24), 4), half_width_kwh=1.0),
        event_day("at midnight", 6, 0, dict.fromkeys(range(24), 50)),
        event_day("first of a day", 7, 11, {11: 60, 12: 60}),
        event_day("second of a day", 7, 16, {11: 60, 12: 60}),
    ]
    assert misfit_percent(pd.concat(days, ignore_index=True)).to_dict() == approx({"high": 30, "low": -10})


def test_the_percentiles_of_table_4_5():
    printed = {
        1.0: [-3.9, -1.0, 1.0, 3.0, 5.9],
        -3.0: [-7.9, -5.0, -3.0, -1.0, 1.9],
        11.4: [6.5, 9.4, 11.4, 13.5, 16.4],
        35.6: [30.7, 33.6, 35.6, 37.6, 40.5],
        37.7: [32.8, 35.7, 37.7, 39.7, 42.7],
        29.8: [24.9, 27.8, 29.8, 31.8, 34.7],
        7.5: [2.5, 5.4, 7.5, 9.5, 12.4],
    }
    found = pd.DataFrame(percentiles(pd.Series(list(printed)), 3.85))
    # The means and the percentiles are each rounded to 0.05.
    np.testing.assert_allclose(found, list(printed.values()), atol=0.1)


def test_the_weather_variables_of_table_a_1():
    assert [SPECIFICATIONS[n] for n in (1, 8, 11, 18)] == [
        ["THI"],
        ["HI", "HI_MA24"],
        ["CDH60_MA3", "CDH60_MA24"],
        ["CDH65_MA3", "Lag_CDD60"],
    ]
    assert with_heating(SPECIFICATIONS[18])[2:] == ["HDH50_MA3", "Lag_HDD50"]
    assert hourly_term("THI", np.array([50.0, 88]), 20) == approx([50, 88 - 0.55 * 0.8 * 30])
    # The National Weather Service's chart, which comes from another fit to the same data.
    found = hourly_term("HI", np.array([80.0, 90, 96, 100]), np.array([40, 60, 50, 40]))
    assert found == approx([80, 100, 108, 109], rel=0.02)
    temp_f = 55.0 + DAYS.clock_hour
    terms = weather_terms(["CDH65", "CDH60_MA3", "CDH60_MA24", "Lag_CDD60"], DAYS, temp_f, temp_f)
    assert terms[16, 3] == approx([6, 10, sum(range(19)) / 24, 6.5])


def test_industries_and_sizes():
    found = groups.industries(pd.Series(["236220", "3391", "49", "722511", "611", "99", "(blank)"]))
    assert [name.split()[0].strip(",") for name in found] == [
        "Agriculture",
        "Manufacturing",
        "Wholesale",
        "Offices",
        "Schools",
        "Other",
        "Other",
    ]
    assert groups.sizes(np.array([19.9, 20, 200, 200.1]), [20, 200]).tolist() == ["small", "medium", "medium", "large"]
