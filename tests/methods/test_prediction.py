"""The forecast of a response, on made-up series of events."""

from dataclasses import replace
from datetime import date

import numpy as np
import pytest
from scipy.stats import linregress, norm

from drspark.methods.calendar.clock import Clock
from drspark.methods.calendar.days import Days
from drspark.methods.calendar.events import Event
from drspark.methods.payments.statements import Offer
from drspark.methods.prediction.backtest import MEASURED, Forecaster, Prospect
from drspark.methods.prediction.credit import Gap
from drspark.methods.prediction.group_load import forecast_load, with_gaps_filled
from drspark.methods.prediction.nominations import payments
from drspark.methods.prediction.response import Call, Measurement, Spread, elasticity_of
from drspark.settings.markets.capacity import Capacity
from drspark.settings.outlook.predict import Predict


def call(load_kw=200, first_hour=16, hours=4, days_in_a_row=0):
    load = np.full(hours, float(load_kw))
    clock_hour = (first_hour + np.arange(hours)) % 24
    return Call(clock_hour, np.ones(hours), np.full(hours, 90.0), load, load / 2, 100, 100, days_in_a_row, False)


def trained(calls, true_kw, error_kw=1.0, seed=0):
    forecaster, random = Forecaster(Predict(), 1), np.random.default_rng(seed)
    for each in calls:
        error = np.full(len(each.load_kw), error_kw)
        forecaster.learn(each, {}, Measurement(true_kw(each) + random.normal() * error, Spread.shared(error)), {})
    return forecaster


def expected_kw(forecaster, upcoming):
    return forecaster.forecast(upcoming, {})[MEASURED].savings_kwh


LOADS = [call(kw) for kw in (200, 240, 180, 220, 260, 190, 230, 210)]


@pytest.mark.parametrize(("true_kw", "at_400"), [(lambda _: 50, 50), (lambda each: each.load_kw / 4, 100)])
def test_it_learns_whether_the_response_is_a_fixed_kw_or_a_share(true_kw, at_400):
    assert expected_kw(trained(LOADS, true_kw), call(400)) == pytest.approx([at_400] * 4, rel=0.05)


def test_mornings_hours_of_the_event_and_days_in_a_row_are_kept_apart():
    def true_kw(each):
        return (30 if each.clock_hour[0] < 12 else 60) - 10 * each.days_in_a_row - 4 * np.arange(4)

    forecaster = trained([call(first_hour=(6, 17)[n % 2], days_in_a_row=n % 3) for n in range(15)], true_kw)
    for upcoming in (call(first_hour=6), call(first_hour=17), call(first_hour=17, days_in_a_row=2)):
        assert expected_kw(forecaster, upcoming) == pytest.approx(true_kw(upcoming), abs=2.5)


def test_the_band_holds_four_in_five_and_the_true_savings_leaves_out_the_measurements_error():
    random, held, widths = np.random.default_rng(1), [], []
    for _ in range(10):
        forecaster = Forecaster(Predict(), 1)
        for number in range(25):
            upcoming = call(random.uniform(150, 300), hours=2)
            measured_kwh = upcoming.load_kw / 4 * random.normal(1, 0.1) + random.normal(0, 8)
            if number >= 3:
                prospect = forecaster.forecast(upcoming, {})[MEASURED]
                held.append(prospect.total_kwh(0.1) < measured_kwh.sum() < prospect.total_kwh(0.9))
            forecaster.learn(upcoming, {}, Measurement(measured_kwh, Spread.shared(np.full(2, 8.0))), {})
        widths.append(forecaster.forecast_delivery(upcoming).spread.total_kwh / prospect.spread.total_kwh)
    assert 0.72 < np.mean(held) < 0.9
    assert np.mean(widths) < 0.85


def test_a_rule_credits_the_saving_its_gap_and_what_it_has_always_added():
    forecaster, gaps = Forecaster(Predict(), 1), {"rule": Gap(np.full(4, -20.0))}
    for _ in range(30):
        forecaster.learn(
            call(), gaps, Measurement(np.full(4, 50.0), Spread.shared(np.ones(4))), {"rule": np.full(4, 40.0)}
        )
    credit = forecaster.forecast(call(), {"rule": Gap(np.full(4, -45.0))})["rule"]
    assert credit.savings_kwh == pytest.approx([50 - 45 + 10] * 4, abs=1)


def test_an_event_of_several_days_and_a_load_below_zero_are_learnt_too():
    exporting = replace(call(hours=60), load_kw=np.full(60, -30.0))
    assert expected_kw(trained([exporting] * 3, lambda _: 50), exporting) == pytest.approx([50] * 60, rel=0.05)


def test_the_elasticity_is_that_of_a_plain_regression():
    random = np.random.default_rng(0)
    usual = random.uniform(1, 3, 50)
    kw = 0.5 + 0.2 * usual + random.normal(0, 0.1, 50)
    line, found = linregress(usual, kw), elasticity_of(50, kw.sum(), usual.sum(), kw @ kw, kw @ usual, usual @ usual)
    assert found == pytest.approx(np.array([line.slope, line.stderr]) * usual.mean() / kw.mean(), rel=0.02)


def test_the_load_is_forecast_from_the_days_before_and_the_weather_alone():
    days = Days.between(Clock("America/Los_Angeles"), date(2024, 9, 10), date(2024, 11, 4), "US")
    temp_f = np.random.default_rng(0).uniform(35, 50, len(days))[days.day_of_hour]
    kwh = 100 + days.clock_hour + 30 * days.is_off[days.day_of_hour] + 2 * (55 - temp_f)
    unseen = days.day_of_hour >= len(days) - 2
    load_kwh, _ = forecast_load(days, np.where(unseen, 1e9, kwh), temp_f, len(days) - 2)
    assert unseen.sum() == 25 + 24
    assert load_kwh[unseen] == pytest.approx(kwh[unseen], rel=0.06)


def test_hours_that_a_forecast_lacks_follow_the_day_before():
    temp_f = np.r_[np.arange(24.0), np.full(24, np.nan)]
    temp_f[40:44] = np.arange(16, 20) + 9
    assert with_gaps_filled(temp_f)[24:].tolist() == (np.arange(24) + 9).tolist()


def test_the_expected_payment_is_that_of_the_tiers_under_a_normal_delivery():
    clock, start = Clock("UTC"), 1723651200
    credit = Prospect(np.full(2, 100.0), Spread.shared(np.full(2, 20.0)), 1e6)
    paid = payments(Event.on(clock, "E", start, start + 7200), clock, credit, Offer(100, 20), Capacity(terms="pge_cbp"))
    r = norm.ppf((np.arange(100_000) + 0.5) / 100_000, 1, 0.2)
    factor = np.select([r < 0, r < 0.6, r < 0.75, r < 1.05], [-0.6, r - 0.6, 0.5, r], 1.05)
    assert paid.mean() == pytest.approx(2000 * factor.mean(), rel=0.01)
