"""Responses, and other odd but real load, are kept."""

import numpy as np
import pytest

from tests.methods.damage.meters import (
    CLOCK_HOUR,
    DAY,
    EVENT,
    HOURS,
    IS_WORKDAY,
    at,
    check,
    doubted,
    home,
    left_out,
    office,
    solar_home,
)

any_meter = pytest.mark.parametrize("meter", [office, home, solar_home])
SEASONS = pytest.mark.parametrize("days", [[45], [43, 44, 45], range(1, 60, 3)], ids=["one", "in a row", "many"])


def events_on(days, first=16, last=20):
    return [slice(at(day, first), at(day, last)) for day in days]


@any_meter
def test_sound_meters_raise_nothing(meter):
    assert check([meter(seed) for seed in range(100)]) == []


@any_meter
@SEASONS
@pytest.mark.parametrize(("early", "late"), [(0, 0), (1, 0), (0, 2), (2, 2), (-1, -1)])
def test_a_generator(meter, days, early, late):
    """With -1, the event starts and ends within an hour, which keeps some load."""
    kwh, events = meter(), events_on(days)
    for event in events:
        kwh[event.start - early : event.stop + late] = 0
    assert check(kwh, events) == []


@pytest.mark.parametrize(
    ("start", "stop", "days", "notice_hours"),
    [
        (at(45, 15), at(46, 8), [45], 0),
        (at(45, 18), at(45, 20), [45], 0),
        (at(45, 9), at(45, 20), [45], 24),
        (at(43, 16), at(45, 21), [43, 44, 45], 0),
    ],
    ids=["until the morning", "starts late", "after a notification", "from event to event"],
)
def test_a_shutdown_that_fits_loosely_is_kept_and_doubted(start, stop, days, notice_hours):
    kwh = office()
    kwh[start:stop] = 0
    found = check(kwh, events_on(days), notice_hours)
    assert (left_out(found), doubted(found)) == ([], [("outage", start, stop)])


@SEASONS
@pytest.mark.parametrize(("first", "last"), [(14, 18), (10, 18)])
@pytest.mark.parametrize("level", [10, 30])
def test_a_firm_service_level(days, first, last, level):
    kwh, events = office(), events_on(days, first, last)
    for event in events:
        kwh[event] = level
    assert check(kwh, events) == []


def test_a_firm_service_level_above_the_usual_load_on_a_hot_day():
    kwh = office()
    kwh[at(45, 8) : at(46)] *= 1.5
    kwh[EVENT] = 140
    assert left_out(check(kwh)) == []


@any_meter
@SEASONS
@pytest.mark.parametrize("exported", [0, 0.5, 3])
@pytest.mark.parametrize("recharge_hours", [1, 4])
def test_a_battery(meter, days, exported, recharge_hours):
    kwh, events = meter(), events_on(days)
    power = exported * kwh[EVENT].mean()
    for event in events:
        kwh[event.stop : event.stop + recharge_hours] += (kwh[event] + power).sum() / recharge_hours
        kwh[event] = -power
    assert left_out(check(kwh, events)) == []


@pytest.mark.parametrize(
    ("meter", "scale", "export"), [(home, 1, -1), (home, 1, -9), (office, 1, -99), (office, 3, -750)]
)
def test_an_export_that_looks_like_a_code(meter, scale, export):
    kwh = scale * meter()
    kwh[EVENT] = export
    assert left_out(check(kwh)) == []


@any_meter
@SEASONS
def test_precooling_and_rebound(meter, days):
    kwh, events = meter(), events_on(days)
    for event in events:
        kwh[event.start - 3 : event.stop + 2] *= 2
        kwh[event] *= 0.1
    assert left_out(check(kwh, events)) == []


@pytest.mark.parametrize(("first", "last"), [(45, 46), (42, 49), (25, 61), (0, 25)])
@pytest.mark.parametrize("base", [1, 0.6, 0.25])
def test_a_school_that_closes(first, last, base):
    kwh, shut = office(), slice(at(first), at(last))
    kwh[shut] = (40 * base * np.random.default_rng(1).lognormal(0, 0.05, HOURS))[shut].round(1)
    assert left_out(check(kwh)) == []


def test_a_site_that_reads_zero_whenever_it_is_shut():
    kwh = office() * (IS_WORKDAY & (CLOCK_HOUR >= 8) & (CLOCK_HOUR < 19))
    assert check(kwh) == []
    kwh[DAY == 21] = 0  # a holiday
    assert left_out(check(kwh)) == []


def test_a_shop_that_is_switched_off_on_mondays():
    assert left_out(check(office() * (DAY % 7 > 0), events=())) == []


@pytest.mark.parametrize("seed", range(5))
def test_solar_homes_whose_exports_read_zero(seed):
    kwh = solar_home(seed).clip(0)
    assert check(kwh) == []
    kwh[DAY == 45] = 0
    [(reason, start, stop)] = left_out(check(kwh))
    assert (reason, start, stop) == ("outage", at(45), at(46))


@pytest.mark.parametrize(("first", "last"), [(44, 47), (30, 50), (0, 30), (50, 61)])
@pytest.mark.parametrize("fridge", [[0.2, 0.15, 0.22], [0.09, 0, 0.03], [0.08, 0, 0, 0.001]])
def test_a_home_that_is_away(first, last, fridge):
    kwh, away = home(), slice(at(first), at(last))
    kwh[away] = (np.resize(fridge, HOURS) * np.random.default_rng(1).lognormal(0, 0.2, HOURS))[away].round(3)
    assert left_out(check(kwh)) == []


@pytest.mark.parametrize("seed", range(5))
def test_a_heat_wave(seed):
    heat = np.interp(np.arange(HOURS), [at(42), at(43), at(47), at(48)], [0, 1, 1, 0])
    assert left_out(check(home(seed) + 2.5 * heat * (1.2 + np.sin((CLOCK_HOUR - 11) * np.pi / 12)))) == []


def test_a_car_that_charges_on_a_few_nights():
    kwh = home()
    kwh[np.isin(DAY, [5, 31]) & (CLOCK_HOUR < 4)] += 11
    assert left_out(check(kwh)) == []


def test_a_coarse_meter_that_reads_one_value_every_night():
    assert check((office() / 20).round()) == []
