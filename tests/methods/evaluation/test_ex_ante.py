from datetime import date

import numpy as np
import pandas as pd
from pytest import approx

from drspark.methods.calendar.days import Days
from drspark.methods.evaluation.enrolment import enrolled
from drspark.methods.evaluation.ex_ante import PastResults, correlation, impacts, window_map
from drspark.methods.evaluation.scenarios import TYPICAL, peak_days
from tests.methods.baselines.test_baselines import CLOCK


def test_the_window_mapping_of_table_6_2():
    weights = window_map(range(12, 20), 24, range(13, 18))
    found = {hour + 1: (np.flatnonzero(weights[hour]) + 1).tolist() for hour in range(12, 19)}
    assert found == {13: [12], 14: [13], 15: [14, 15], 16: [16, 17], 17: [18, 19], 18: [20], 19: [21]}
    assert weights[13:18].sum(axis=1) == approx(1)
    assert np.array_equal(window_map(range(12, 20), 24, range(16, 21))[3:], weights[:-3])


def test_a_short_event_is_stretched_over_the_window():
    assert window_map(range(16, 18), 24, range(13, 18))[13:18, 16].tolist() == approx([1, 1, 0.5, 0, 0])


def test_percentages_and_their_variance_come_from_each_customers_events():
    flat = np.ones((4, 24))
    reference, savings = flat * [[100], [100], [50], [-5]], flat * [[10], [30], [5], [2]]
    past = PastResults(np.array([0, 0, 1, 2]), range(13, 18), reference, savings, 4 * flat)
    found, variance = impacts([past], range(13, 18), np.full((4, 1, 24), 200.0))
    # Twice the load; one event only; an exporter, whose kWh carry over; no event at all.
    assert found[:, 0, 15] == approx([40, 20, 2, np.nan], nan_ok=True)
    assert variance[:3, 0, 15] == approx([200 * 4, 4 * 16, 4])


def test_a_saving_larger_than_a_solar_homes_net_load_is_not_taken_as_a_percentage():
    flat = np.ones((1, 24))
    past = PastResults(np.array([0]), range(13, 18), 0.2 * flat, 0.5 * flat, flat)
    assert impacts([past], range(16, 21), np.full((1, 1, 24), 2.0))[0][0, 0, 18] == approx(0.5)


def test_one_in_ten_is_the_ninth_decile_of_the_years_peak_days():
    days = Days(CLOCK, date(2010, 1, 1), date(2020, 12, 31))
    year = np.array([days.date(day).year - 2010 for day in range(len(days))])
    is_peak = np.array([days.date(day).day == 15 for day in range(len(days))])
    temp_f = np.where(np.isin(days.month, [6, 7, 8, 9]), 75 + is_peak * (days.month + year), 40 - is_peak * year)
    found = peak_days(days, np.tile(temp_f[None, :, None], 24).astype(float), np.ones(1))
    keys = [("1-in-2", 8), ("1-in-10", 8), ("1-in-2", 1), ("1-in-10", 1), ("1-in-2", TYPICAL)]
    assert [found[key][0, 0] for key in keys] == approx([88, 92, 35, 31, 87.5])


def test_an_enrolment_row_holds_until_a_later_one_and_is_shared_out():
    cells = pd.DataFrame(
        {"size": ["small", "large", "small"], "lca": ["A", "A", "B"], "program": [30, 10, 5], "portfolio": [30, 0, 5]}
    )
    rows = [(2025, 6, None, "A", 80, None), (2026, np.nan, None, "A", 20, 6)]
    plan = pd.DataFrame(rows, columns=["year", "month", "size", "lca", "customers", "portfolio_customers"])
    found = {
        when: [each.tolist() for each in enrolled(cells, plan, *when).values()]
        for when in [(2025, 5), (2025, 12), (2026, 1)]
    }
    assert list(found.values()) == [[[30, 10, 5], [30, 0, 5]], [[60, 20, 5], [60, 0, 5]], [[15, 5, 5], [6, 0, 5]]]


def test_the_correlation_of_customers_impacts_is_the_planted_one():
    random = np.random.default_rng(0)
    impacts = 0.3**0.5 * random.normal(size=2000) + 0.7**0.5 * random.normal(size=(20, 2000))
    apart, deviation = impacts - impacts.mean(axis=1, keepdims=True), impacts.std(axis=1, keepdims=True) + 0 * impacts
    sums = [each.sum(axis=0) for each in (apart, apart**2, deviation, deviation**2)]
    assert correlation(*sums) == approx(0.3, abs=0.03)
    assert correlation(*np.zeros((4, 1))) == 1  # one event shows nothing
