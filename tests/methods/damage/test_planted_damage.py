"""Each kind of damage is found where it was planted."""

import numpy as np
import pytest

from tests.methods.damage.meters import (
    DAY,
    EVENT,
    HOURS,
    assert_covers,
    at,
    check,
    doubted,
    home,
    left_out,
    office,
    solar_home,
)

any_meter = pytest.mark.parametrize("meter", [office, home, solar_home])
consumers = pytest.mark.parametrize("meter", [office, home])


@any_meter
@pytest.mark.parametrize("code", [-9999, 9999, 65535, 999.9, -999, 2**32 - 1])
def test_sentinels(meter, code):
    for start, hours in ((0, 1), (at(20, 3), 5), (EVENT.start + 1, 1), (EVENT.start, 4), (at(30), 24 * 31)):
        kwh = meter()
        kwh[start : start + hours] = code
        assert_covers(check(kwh), "sentinel", start, start + hours)


@consumers
@pytest.mark.parametrize("code", [-9999, 9999, 65535, -999])
@pytest.mark.parametrize("quarters", [1, 2, 4])
def test_sentinels_among_quarter_hours(meter, code, quarters):
    kwh, hour = meter(), EVENT.start + 1
    kwh[hour] = quarters * code + (1 - quarters / 4) * kwh[hour]
    assert_covers(check(kwh), "sentinel", hour, hour + 1)


def test_a_small_negative_code_counts_only_in_a_meter_that_never_exports():
    kwh = np.array([home(), solar_home()])
    kwh[:, at(10, 12)] = -1
    assert [(each.row, each.reason) for each in check(kwh)] == [(0, "sentinel")]


def test_a_load_that_happens_to_equal_a_code_is_kept():
    kwh = 8 * office()
    kwh[at(10, 12)] = 999
    assert check(kwh) == []


@any_meter
@pytest.mark.parametrize(
    ("start", "stop"),
    [(at(9, 20), at(10, 2)), (at(45), at(46)), (at(45, 10), at(45, 18)), (at(45, 17), at(48)), (at(20), at(50)),
     (0, at(10)), (at(8, 5), HOURS)],
)  # fmt: skip
def test_outages(meter, start, stop):
    kwh = meter()
    kwh[start:stop] = 0
    assert_covers(check(kwh), "outage", start, stop)


def test_single_zeros_are_outages_in_a_building_that_stays_clear_of_zero():
    kwh, hours = office(), np.arange(50, at(44), 53)
    kwh[hours] = 0
    assert left_out(check(kwh)) == [("outage", hour, hour + 1) for hour in hours]


def test_an_outage_is_one_stretch_across_missing_hours():
    kwh = office()
    kwh[at(44) : at(47)] = 0
    kwh[at(45, 14) : at(45, 16)] = kwh[at(45, 20) : at(45, 22)] = np.nan
    assert_covers(check(kwh), "outage", at(44), at(47))


def test_a_meter_that_is_dead_on_each_of_many_event_days():
    kwh, days = office(), range(2, 60, 7)
    kwh[np.isin(DAY, days)] = 0
    found = check(kwh, [slice(at(day, 16), at(day, 20)) for day in days])
    assert left_out(found) == [("outage", at(day), at(day + 1)) for day in days]


def test_zeros_in_an_event_are_an_outage_in_a_meter_that_was_not_called():
    kwh = office()
    kwh[EVENT] = 0
    assert_covers(check(kwh, events=()), "outage", EVENT.start, EVENT.stop)


@consumers
@pytest.mark.parametrize("silence", [0, np.nan])
@pytest.mark.parametrize("hours", [6, 23, 100, 400])
def test_catch_ups(meter, silence, hours):
    for last in (at(30, 9), EVENT.start + 1, HOURS - 1):
        kwh = meter()
        kwh[last - hours : last], kwh[last] = silence, kwh[last - hours : last + 1].sum()
        assert_covers(check(kwh), "catch_up", last - hours, last + 1)


def test_a_gap_without_a_catch_up_is_no_damage():
    kwh = office()
    kwh[at(20) : at(22, 9)] = np.nan
    assert check(kwh) == []


@pytest.mark.parametrize(
    ("meter", "factor"),
    [(office, 4), *((meter, each) for meter in (office, home) for each in (10, 40, 1000, 0.1, 0.001))],
)
@pytest.mark.parametrize(
    ("start", "stop"), [(at(45), at(46)), (at(44, 11), at(47, 5)), (at(44), HOURS), (at(30), HOURS), (at(9, 7), HOURS)]
)
def test_multipliers(meter, factor, start, stop):
    kwh = meter()
    kwh[start:stop] = (factor * kwh[start:stop]).round(4)
    found = check(kwh)
    if factor == 4 and stop - start == 24:  # on an event's day alone, a site may have raised its load on purpose
        assert [(each.reason, each.left_out) for each in found] == [("multiplier", False)]
        return
    assert_covers(found, "multiplier", start, stop, spare=1)
    assert float(found[0].evidence.split()[1].replace(",", "")) == pytest.approx(factor, rel=0.3)


@any_meter
def test_a_multiplier_is_found_when_the_data_end_on_the_day_of_the_event(meter):
    kwh = meter()[: at(46)]
    kwh[at(44) :] *= 10
    assert_covers(check(kwh), "multiplier", at(44), at(46), spare=1)


def test_a_doubled_load_is_doubted_for_days_and_left_out_after_a_week():
    brief, lasting = office(), office()
    brief[at(44) : at(47)] *= 2
    lasting[at(44) :] *= 2
    assert (left_out(check(brief)), doubted(check(brief))) == ([], [("multiplier", at(44), at(47))])
    assert_covers(check(lasting), "multiplier", at(44), HOURS)


def test_after_a_few_first_days_at_another_level_the_rest_is_doubted():
    kwh = office()
    kwh[at(3) :] *= 10
    found = check(kwh)
    assert (left_out(found), doubted(found)) == ([("multiplier", 0, at(3))], [("multiplier", at(3), HOURS)])


@any_meter
@pytest.mark.parametrize("rolls_over", [False, True])
def test_a_register_throughout(meter, rolls_over):
    total = meter().cumsum()
    total = (total + 1e6 - total[at(40)]) % (1e6 if rolls_over else np.inf)
    total[at(10) : at(10, 5)] = np.nan
    assert_covers(check(total), "register_total", 0, HOURS)


@consumers
@pytest.mark.parametrize(("start", "stop"), [(at(45), at(46)), (at(30, 7), at(50, 3)), (at(40), HOURS)])
@pytest.mark.parametrize("rolls_over_after", [None, 2])
def test_a_register_for_a_while(meter, start, stop, rolls_over_after):
    kwh = meter()
    total = kwh[start:stop].cumsum()
    kwh[start:stop] = (total + 1e6 - total[rolls_over_after]) % 1e6 if rolls_over_after else total + 500_000
    assert_covers(check(kwh), "register_total", start, stop, spare=4)


@any_meter
@pytest.mark.parametrize(("start", "hours"), [(at(10, 6), 8), (at(45, 2), 20), (at(44, 12), 72), (at(12), 24 * 49)])
def test_stuck_values(meter, start, hours):
    kwh = meter()
    kwh[start : start + hours] = kwh[start]
    assert_covers(check(kwh), "stuck", start, start + hours)


@pytest.mark.parametrize(("meter", "value"), [(office, 1200), (office, -50_000), (home, 40), (solar_home, 300)])
def test_spikes(meter, value):
    for hour in (0, at(20, 3), EVENT.start, EVENT.start + 2, HOURS - 1):
        kwh = meter()
        kwh[hour] = value
        assert_covers(check(kwh), "spike", hour, hour + 1)


def test_spikes_on_many_days_do_not_pass_for_the_peak():
    kwh, hours = office(), np.arange(30, at(40), 77)
    kwh[hours] = 5000 + hours
    assert left_out(check(kwh)) == [("spike", hour, hour + 1) for hour in hours]


def test_a_threefold_peak_is_doubted_and_a_day_with_the_wrong_sign_is_left_out():
    kwh = office()
    kwh[at(10, 12)] = 400
    kwh[DAY == 22] *= -1
    found = check(kwh)
    assert (doubted(found), left_out(found)) == ([("spike", at(10, 12), at(10, 13))], [("spike", at(22), at(23))])
