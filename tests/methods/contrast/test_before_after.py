"""The mathematics of `before_after`, on planted relations and on real buildings with no program."""

from datetime import date

import numpy as np
import pandas as pd
import pytest
from scipy.sparse import csr_array

from drspark.methods.before_after import METHOD
from drspark.methods.before_after.relation import carry_forward, pool_addends, pool_load, training_days
from drspark.methods.calendar.clock import Clock
from drspark.methods.calendar.days import Days
from drspark.methods.contrast.errors import UnitDeviations, UnitErrors
from drspark.methods.contrast.method import Arm
from scripts.accuracy_study.data import campus
from tests.shared_data import shared


def test_it_learns_from_the_same_season_of_the_year_before_where_there_is_one():
    chosen = training_days(np.ones((3, 600), dtype=bool), np.array([400, 400, 50]), middle=550)
    assert np.flatnonzero(chosen[0]).tolist() == list(range(140, 230))
    assert np.flatnonzero(chosen[2]).tolist() == list(range(50))


def test_a_relation_to_weather_and_pool_is_carried_across_a_clock_change():
    days, random = Days(Clock("America/Chicago"), date(2024, 7, 1), date(2024, 11, 10)), np.random.default_rng(0)
    temp_f, pool = random.uniform(60, 95, len(days.hours)), random.uniform(0.5, 1.5, (1, len(days.hours)))
    true_kwh = 1 + 2 * pool + 0.1 * (temp_f - 68).clip(0) + 0.3 * days.is_off[days.day_of_hour]
    kwh = np.vstack([true_kwh, true_kwh]) - 5 * (days.day_of_hour >= 100)
    kwh[1, : 24 * 80] = np.nan
    found = carry_forward(days, kwh, temp_f, pool, np.array([100, 100]), range(120, len(days)))
    expected = true_kwh[0, days.first_hours[120] :]
    assert found.kwh[0].sum() == pytest.approx(expected.sum(), rel=1e-3)
    assert np.median(np.abs(found.kwh[0] - expected)) < 0.02
    assert (found.has_history.tolist(), np.isnan(found.kwh[1]).all()) == ([True, False], True)


def test_a_pool_meter_is_not_predicted_from_its_own_load():
    kwh = np.random.default_rng(0).uniform(1, 3, (4, 48))
    everyone, others = (
        {name: each.sum(axis=0) for name, each in pool_addends(rows).items()} for rows in (kwh, kwh[1:])
    )
    assert pool_load(everyone, kwh)[0] == pytest.approx(pool_load(others)[0])


@pytest.mark.parametrize("name", ["chicago", "new_york"])
def test_false_enrolments_of_real_buildings_find_nothing_beyond_chance(name):
    buildings, random, found = campus(shared("campuses").parent, name), np.random.default_rng(5), []
    days = buildings.days
    for enrolled in random.integers(90, len(days) - 60, 12):
        span = slice(days.first_hours[enrolled], days.first_hours[enrolled + 60])
        is_peak = np.isin(days.clock_hour[span], range(16, 21))
        for _ in range(5):
            members, pool = np.split(random.permutation(len(buildings.kwh)), [10])
            sums, arms = {key: each.sum(axis=0) for key, each in pool_addends(buildings.kwh[pool]).items()}, []
            for kwh, own in ((buildings.kwh[members], None), (buildings.kwh[pool], buildings.kwh[pool])):
                dates, later = np.full(len(kwh), enrolled), range(enrolled, enrolled + 60)
                carried = carry_forward(days, kwh, buildings.temp_f[0], pool_load(sums, own), dates, later)
                arms.append(Arm(kwh[:, span][:, is_peak], carried.kwh[:, is_peak], carried.size_kw))
            expected_kwh, half_kwh = METHOD.estimate(*arms)
            found.append(abs(expected_kwh.sum() - arms[0].where_read(arms[0].observed_kwh).sum()) > half_kwh)
    # Of 60 tests at 10%, more than 12 would differ from zero one time in 170.
    assert 1 <= sum(found) <= 12


def test_a_bias_adds_in_full_over_strata_and_noise_adds_in_squares():
    """Two strata, whose units' deviations give variances of 25 and 100. A fifth of each stands for a bias."""
    cells = pd.DataFrame({"stratum": ["a", "b"], "whole_row": [0, 1], "comparison_weight": 1.0, "bias_share": 0.2})
    compared = csr_array(np.array([[3.0, 0], [-4, 0], [0, 6], [0, -8]]))
    errors = UnitErrors(cells, lambda work: work(UnitDeviations(0 * compared, compared)))
    parts = cells.assign(total="all", weight=1.0, error_row=[0, 1])
    assert errors.of_sums(parts, ["stratum"]).se_kwh.tolist() == pytest.approx([5, 10])
    assert errors.of_sums(parts, ["total"]).se_kwh.item() == pytest.approx(np.sqrt(0.8 * 125 + 0.2 * 15**2))
