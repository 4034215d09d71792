from dataclasses import replace
from datetime import date

import numpy as np
import pytest
from pytest import approx

from drspark.methods.calendar.clock import Clock
from drspark.methods.calendar.days import Days
from drspark.methods.calibrated.group import Surroundings, counterfactual, donor_labels, fit_group, known_hours
from drspark.methods.calibrated.meters import Remainder, half_widths, own_forecasts
from drspark.methods.calibrated.predictors import unexplained_share
from drspark.methods.savings import uncertainty
from drspark.methods.savings.group_history import left_out_predictions
from drspark.methods.towt.model import fit_towt
from tests.methods.baselines.test_baselines import CLOCK, event_at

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
    event = replace(EVENT, notified_hour=notified_hour)
    return counterfactual(fit_group(DAYS, kwh, event, around), event, known_hours(DAYS, kwh, event))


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
    assert widths.mean() == approx(1.68 * 10, rel=0.12)  # Student's t, on 44 working days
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
    assert fit_group(DAYS, kwh, EVENT, around) is None


def test_a_busy_week_is_followed_and_not_taken_for_outliers():
    busy = 1 + 0.5 * np.exp(-((DAYS.day_of_hour - DAYS.index(EVENT.first_day)) ** 2) / 16)
    kwh = (1 + DAYS.clock_hour / 10) * busy * np.random.default_rng(0).normal(1, 0.05, len(busy))
    # The usual load would be a third too low.
    assert estimated(kwh, world(0)[1])[0].sum() == approx(kwh[TODAY].sum(), rel=0.08)


def heat_wave(seed, hotter_f):
    """Homes whose cooling saturates just beyond the weather of other days. Returns a group's load, and a pool's."""
    random, hours = np.random.default_rng(seed), len(DAYS.hours)
    temp_f = 78 + 9 * np.sin(DAYS.clock_hour / 3.82 - 2.3) + random.normal(0, 3, len(DAYS))[DAYS.day_of_hour]
    temp_f += hotter_f * TODAY
    cooling = (temp_f - 70).clip(0, 25)
    donors = cooling + random.normal(0, 2, (10, hours))
    return 50 + 3 * cooling + random.normal(0, 2, hours), Surroundings(temp_f, None, donors, np.ones(10))


def test_the_pool_shows_that_load_levels_off_beyond_the_fitted_weather():
    errors = []
    for kwh, around in (heat_wave(seed, 20) for seed in range(8)):
        alone = replace(around, donor_kwh=around.donor_kwh[:0], donor_meters=np.empty(0))
        errors.append([(estimated(kwh, each)[0] - kwh[TODAY])[14:18].mean() for each in (around, alone)])
    with_pool, without = np.abs(errors).mean(axis=0)
    assert without > 20  # a straight line runs 3 kWh over for each of about 11 °F
    assert with_pool < without * 2 / 3


def test_intervals_widen_beyond_the_fitted_weather_and_events_there_share_their_errors():
    (near_kwh, near), (far_kwh, far) = heat_wave(0, 0), heat_wave(0, 20)
    assert rms(estimated(far_kwh, far)[1][:5, 16:20]) > 1.3 * rms(estimated(near_kwh, near)[1][:5, 16:20])
    assert fit_group(DAYS, near_kwh, EVENT, near).shared < 0.2 < fit_group(DAYS, far_kwh, EVENT, far).shared < 1


def single_meters(notified_hour, daily_shock, count=300):
    """Meters with a shock for each day and noise of 1 in each hour. Returns their loads today, and their forecasts."""
    random, (_, around) = np.random.default_rng(1), world(0)
    kwh = 20 + random.uniform(0, 1, (count, 1)) * around.temp_f + random.normal(0, 1, (count, len(DAYS.hours)))
    kwh += random.normal(0, daily_shock, (count, len(DAYS)))[:, DAYS.day_of_hour]
    blackout, event = np.zeros((count, len(DAYS)), dtype=bool), replace(EVENT, notified_hour=notified_hour)
    return kwh[:, TODAY], own_forecasts(DAYS, event, kwh, kwh * 0, blackout, (around.temp_f, None))


@pytest.mark.parametrize("daily_shock", [0, 3])
def test_later_notice_does_not_raise_a_single_meters_error_and_its_intervals_hold(daily_shock):
    found, counted = [], np.tile(np.isin(range(24), range(16, 20)), (300, 1))
    for hour in (0, 6, 14):
        kwh, own = single_meters(EVENT.day_hours.start + hour, daily_shock)
        errors = (own.kwh - kwh)[:, 16:20].sum(axis=1)
        assert 0.85 < np.mean(np.abs(errors) < half_widths(own.errors, own.has_errors, counted)) < 0.96
        found.append(rms(errors))
    assert found[0] == approx(np.hypot(2, 4 * daily_shock), rel=0.2)
    assert found[2] < 1.03 * found[1] < 1.03**2 * found[0]
    assert found[2] < 3.5  # four hours of noise alone give 2


def test_meters_add_up_to_their_group_and_keep_the_hours_that_were_read():
    kwh, own = single_meters(EVENT.day_hours.start + 10, 3, count=5)
    group_kwh, group_errors = kwh.sum(axis=0) + 7 * (np.arange(24) >= 10), own.errors.sum(axis=0) * 0.5
    sums = (each.sum(axis=0) for each in (own.kwh, own.errors, own.weight))
    shares, errors = Remainder.of(group_kwh, group_errors, *sums).shared(own, np.arange(5))
    assert shares.sum(axis=0) == approx(group_kwh)
    assert errors.sum(axis=0) == approx(group_errors, abs=1e-4)
    assert shares[:, :10] == approx(kwh[:, :10])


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


def test_donors_are_told_apart_by_their_cooling_and_not_by_their_daily_cycle():
    days = Days.between(Clock("UTC"), date(2024, 7, 1), date(2024, 8, 30), [])
    random, sun = np.random.default_rng(0), np.sin((days.clock_hour - 9) * np.pi / 12)
    spell_f = random.normal(0, 4, len(days))[days.day_of_hour]
    plain, solar, cooled = (4 + kwh + random.normal(0, 0.3, len(sun)) for kwh in (sun, -sun, 0.1 * spell_f - sun))
    labels = donor_labels(np.array([plain, solar, cooled]), 70 + 10 * sun + spell_f, days)
    assert labels[0] == labels[1] != labels[2]


def muggy_day(seed):
    """A large group and its pool on a hot day, when unreported humidity changes all cooling by some 15%."""
    random, hours = np.random.default_rng(seed), len(DAYS.hours)
    temp_f = 78 + 9 * np.sin(DAYS.clock_hour / 3.82 - 2.3) + random.normal(0, 3, len(DAYS))[DAYS.day_of_hour]
    temp_f += 12 * TODAY
    cooling = temp_f - 65 + 12 * random.normal(0, 0.15) * TODAY
    donors = cooling + random.normal(0, 0.5, (10, hours))
    return 50 + 3 * cooling + random.normal(0, 1, hours), Surroundings(temp_f, None, donors, np.full(10, 100.0))


@pytest.mark.parametrize("pool", ["none", "unrelated", "unread on the day"])
def test_intervals_of_a_large_group_hold_on_a_harsh_day_that_no_pool_shows(pool):
    held, ratios = [], []
    for seed in range(40):
        kwh, around = muggy_day(seed)
        donor_kwh = {
            "none": around.donor_kwh[:0],
            "unrelated": np.random.default_rng(seed).normal(size=around.donor_kwh.shape),
            "unread on the day": np.where(TODAY, np.nan, around.donor_kwh),
        }[pool]
        blind = replace(around, donor_kwh=donor_kwh, donor_meters=around.donor_meters[: len(donor_kwh)])
        (estimate, errors), (_, errors_with_pool) = estimated(kwh, blind), estimated(kwh, around)
        half, half_with_pool = (
            uncertainty.half_width(*uncertainty.spread(each[:, 16:20].mean(axis=1)))
            for each in (errors, errors_with_pool)
        )
        held.append(abs((estimate - kwh[TODAY])[16:20].mean()) < half)
        ratios.append(half_with_pool / half)
    assert np.mean(held) >= 0.85
    assert np.mean(ratios) < 0.25


def test_the_unexplained_share_is_one_less_the_squared_correlation():
    shared, own = np.random.default_rng(0).normal(size=(2, len(DAYS), 24))
    routine, usable = 10 * np.arange(24) * (1 + DAYS.is_off[:, None]), np.arange(len(DAYS)) != 5
    kwh = np.where(usable[:, None], routine + 2 * shared + own, np.nan)
    assert unexplained_share(DAYS, kwh, routine + shared, usable) == approx(1 / (4 + 1), abs=0.02)
    assert unexplained_share(DAYS, kwh, -shared, usable) == unexplained_share(DAYS, kwh, 0 * shared, usable) == 1
