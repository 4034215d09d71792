"""What holds for all the checks together."""

import numpy as np
import pandas as pd
import pytest

from drspark.methods.damage import readings
from drspark.methods.damage.period import Calls
from drspark.settings.validation import Validation
from scripts.checks_study.data import Meters, real_sets
from scripts.checks_study.planting import DAMAGE, RESPONSES
from scripts.checks_study.trials import trial
from tests.methods.damage.meters import EVENT, HOURS, at, check, home, left_out, office, solar_home
from tests.shared_data import shared

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
EXAMPLES = {
    "sentinel": "Sentinel",
    "spike": "Spike ×100",
    "outage": "Zeros, the event's day",
    "stuck": "Stuck, 1 to 21 days",
    "catch_up": "Catch-up, 7 to 96 h missing",
    "multiplier": "×10, to the end",
    "register_total": "Register throughout",
}


def planted(plant, meter=office, seed=0):
    plant(kwh := meter(seed), EVENT, np.random.default_rng(seed))
    return kwh


def all_kinds():
    kinds = enumerate({**DAMAGE, **RESPONSES}.values())
    return np.array([planted(plant, meter, seed) for seed, plant in kinds for meter in (office, home, solar_home)])


@pytest.mark.parametrize(("name", "kind"), EXAMPLES.items())
def test_each_check_can_be_turned_off(name, kind):
    kwh = planted(DAMAGE[kind])
    assert {each.reason for each in check(kwh)} == {name}
    assert name not in {each.reason for each in check(kwh, **{name: False})}
    assert check(kwh, enabled=False) == []


def test_verdicts_do_not_depend_on_which_meters_are_checked_together(monkeypatch):
    kwh = all_kinds()
    before = kwh.copy()
    calls = Calls(*np.zeros((2, 2, HOURS), dtype=bool), np.arange(len(kwh)) % 2)
    calls.in_event[1, EVENT] = True
    alone = [each._replace(row=row) for row, one in enumerate(kwh) for each in check(one, [EVENT] * (row % 2))]
    for at_once in (readings.READINGS_AT_ONCE, 7 * HOURS):
        monkeypatch.setattr(readings, "READINGS_AT_ONCE", at_once)
        assert readings.find_damage(kwh, np.arange(HOURS) % 168, calls, Validation()) == alone
    np.testing.assert_array_equal(kwh, before)


@pytest.mark.parametrize("hours", [0, 1, 23, 24, 25, 48, 167, 24 * 8, HOURS - 1, HOURS])
def test_meters_with_nothing_to_go_by(hours):
    kwh = np.array([np.nan, 0, 1.5, -1.5])[:, None].repeat(hours, axis=1)
    # From a week on, the one that reads only zeros is doubted.
    assert [(each.row, each.left_out) for each in check(kwh, events=())] == [(1, False)] * (hours > 6 * 24)
    assert check(kwh[:0], events=()) == []


@pytest.mark.parametrize("hours", [24, 49, 24 * 7 - 1, 24 * 17 + 1])
def test_short_and_gappy_periods(hours):
    kwh = all_kinds()[:, at(46) - hours : at(46)]
    for missing in (0, 0.3, 0.9):
        kwh[np.random.default_rng(0).random(kwh.shape) < missing] = np.nan
        assert all(0 <= each.start < each.stop <= hours for each in check(kwh, [slice(hours - 8, hours - 4)]))


def test_a_sentinel_needs_no_history():
    kwh = home()[:24]
    kwh[5] = -9999
    assert left_out(check(kwh, events=())) == [("sentinel", 5, 6)]


@pytest.mark.parametrize("first", ["2024-02-12", "2024-10-07"])
def test_a_period_with_a_clock_change(first):
    last = pd.Timestamp(first) + pd.Timedelta(days=60)
    hours = pd.date_range(first, last, freq="h", tz="America/Chicago", inclusive="left")
    on_the_clock = (hours.tz_localize(None) - pd.Timestamp(first)) // pd.Timedelta(hours=1)
    kwh = np.array([office(seed)[on_the_clock] for seed in range(4)])
    kwh[1, at(50) :] = 0
    kwh[2, at(50) :] *= 10
    kwh[3] = kwh[3].cumsum()
    end = len(hours)
    expected = [("outage", at(50), end), ("multiplier", at(50), end), ("register_total", 0, end)]
    assert left_out(Meters(kwh, hours).checked()) == expected


@pytest.fixture(scope="module")
def real():
    return real_sets(shared("cambridge").parent, ["Cambridge", "Campuses"])


@pytest.mark.parametrize("event_day", ["2019-07-23", "2019-07-24", "2019-08-27"])
@pytest.mark.parametrize("days", [45, 46, 47, 60, 61])
def test_nothing_is_left_out_of_cambridge_around_its_events(real, event_day, days):
    [cambridge] = real["Cambridge"]
    assert left_out(cambridge.days(pd.Timestamp(event_day) - pd.Timedelta(days=45), days).checked()) == []


@pytest.mark.parametrize("kind", EXAMPLES.values())
def test_damage_is_found_in_real_buildings(real, kind):
    period = real["Campuses"][0].days("2014-06-02", 61)
    assert np.mean(trial(period, DAMAGE[kind]).left_out >= 0.9) >= 0.9


@pytest.mark.parametrize("kind", RESPONSES)
def test_responses_are_kept_in_real_buildings(real, kind):
    period = real["Campuses"][0].days("2014-06-02", 61)
    assert not trial(period, RESPONSES[kind]).left_out.any()
