from datetime import date

import numpy as np
import pytest
from pytest import approx

from drspark.methods.calendar.days import Days
from drspark.methods.calibrated.group import Surroundings, counterfactual, fit_group
from drspark.methods.savings import uncertainty
from drspark.methods.savings.group_history import History, left_out_predictions
from drspark.methods.towt.model import fit_towt
from tests.methods.test_baselines import CLOCK, event_at

DAYS = Days(CLOCK, date(2024, 7, 1), date(2024, 8, 30))
EVENT = event_at("2024-08-15 16:00", "2024-08-15 20:00")
TODAY = DAYS.day_of_hour == DAYS.index(EVENT.first_day)


def world(seed, own_shock=0.0):
    """A group that follows the weather and a shock, which 3 of 20 donors share. Returns its load and surroundings."""
    random, hours = np.random.default_rng(seed), len(DAYS.hours)
    temp_f = 75 + 10 * np.sin(DAYS.clock_hour / 3.82 - 2.3) + random.normal(0, 5, len(DAYS))[DAYS.day_of_hour]
    shock, own = random.normal(0, 1, (2, len(DAYS)))[:, DAYS.day_of_hour]
    kwh = (
        100
        + DAYS.clock_hour
        - 20 * DAYS.is_off[DAYS.day_of_hour]
        + temp_f
        + 10 * shock
        + own_shock * own
        + random.normal(0, 1, hours)
    )
    donors = (np.arange(20) < 3)[:, None] * shock + random.normal(0, 0.3, (20, hours))
    return kwh, Surroundings(temp_f, None, donors, np.ones(20))


def estimated(kwh, around, notified_hour=EVENT.day_hours.start):
    history = History(kwh, kwh, np.ones(len(kwh)), kwh, np.ones(1))
    return counterfactual(DAYS, history, EVENT, fit_group(DAYS, history, EVENT, around), notified_hour)


def errors_and_widths(notified_hour=EVENT.day_hours.start, pool=True, own_shock=0.0, worlds=20):
    found = []
    for seed in range(worlds):
        kwh, around = world(seed, own_shock)
        around = around if pool else Surroundings(around.temp_f, None, around.donor_kwh[:0], np.empty(0))
        estimate, errors = estimated(kwh, around, notified_hour)
        found.append(
            (
                (estimate - kwh[TODAY])[16:20].mean(),
                uncertainty.half_width(*uncertainty.spread(errors[:, 16:20].mean(axis=1))),
            )
        )
    return np.array(found).T


def rms(values):
    return np.sqrt(np.mean(values**2))


def test_the_donors_that_share_a_shock_reveal_it():
    with_pool, without = errors_and_widths()[0], errors_and_widths(pool=False)[0]
    assert rms(with_pool) < 1.5  # the shock's own size is 10
    assert 6 < rms(without) < 14


def test_the_morning_reveals_a_shock_that_only_the_group_feels():
    assert (
        rms(errors_and_widths(EVENT.hours.start - 2, own_shock=10)[0]) < 2 < 6 < rms(errors_and_widths(own_shock=10)[0])
    )


def test_intervals_have_the_width_of_the_planted_noise():
    errors, widths = errors_and_widths(own_shock=10, worlds=60)
    assert widths.mean() == approx(1.645 * 10, rel=0.12)
    assert 0.8 <= np.mean(np.abs(errors) <= widths) < 1


@pytest.mark.parametrize("notified", [0, 14])
def test_only_readings_before_the_notification_count(notified):
    kwh, around = world(0)
    hour = EVENT.day_hours.start + notified
    before, _ = estimated(kwh, around, hour)
    gamed, _ = estimated(np.where(TODAY & (DAYS.clock_hour >= notified), 3 * kwh, kwh), around, hour)
    assert np.array_equal(before, gamed)
    earlier, _ = estimated(np.where(np.array(DAYS.hours) == hour - 1, 3 * kwh, kwh), around, hour)
    assert not np.array_equal(before[16:], earlier[16:])


def test_a_load_that_never_varies_is_forecast_exactly():
    _, around = world(0)
    assert estimated(np.full(len(DAYS.hours), 7.0), around, EVENT.hours.start)[0] == approx(7)


def test_too_few_days_give_no_forecast():
    kwh, around = world(0)
    kwh[DAYS.day_of_hour >= 9] = np.nan
    assert fit_group(DAYS, History(kwh, kwh, np.ones(len(kwh)), kwh, np.ones(1)), EVENT, around) is None


def test_leaving_a_day_out_is_what_refitting_without_it_gives():
    kwh, flat_f = np.random.default_rng(0).lognormal(size=(3, len(DAYS.hours))), np.full(len(DAYS.hours), 60.0)
    refitted = fit_towt(np.where(TODAY, np.nan, kwh), DAYS.slots, flat_f).predict(DAYS.slots, flat_f)
    found = left_out_predictions(kwh, fit_towt(kwh, DAYS.slots, flat_f).predict(DAYS.slots, flat_f), DAYS.slots)
    np.testing.assert_allclose(found[:, TODAY], refitted[:, TODAY], rtol=1e-6)


def test_weighted_towt_weighs_the_weeks_of_a_slot():
    week = DAYS.day_of_hour // 7
    fit = fit_towt(1.0 * week[None], DAYS.slots, np.full(len(week), 60.0), weights=1 / (1 + week))
    assert fit.predict(np.array([5]), np.array([60.0]))[0, 0] == approx(
        np.average(range(9), weights=1 / np.arange(1, 10))
    )
