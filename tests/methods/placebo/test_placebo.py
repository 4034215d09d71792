from dataclasses import replace
from datetime import date

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy.stats import ttest_1samp

from drspark.methods.calendar.days import Days
from drspark.methods.placebo import models
from drspark.methods.placebo.metrics import bias_p_value, scores
from drspark.methods.placebo.sample import Sample
from drspark.methods.placebo.tournament import Tournament
from drspark.reports.terminal.assessment import listings, recommendation
from drspark.settings.assessment import Assess
from drspark.settings.study import load_study
from tests.methods.baselines.test_baselines import CLOCK

DAYS = Days(CLOCK, date(2024, 6, 3), date(2024, 8, 30))
DAY = DAYS.day_of_hour
HOTTEST, EVENT_DAY = 71, 64


def sample(shock=1.0):
    """Forty level loads. Each day is a little warmer than the last. One is far hotter, with `shock` times the load."""
    kwh = np.arange(1, 41)[:, None] * np.where(DAY == HOTTEST, shock, 1.0)
    temp_f = (60 + DAY / 10 + 30 * (DAY == HOTTEST) + np.sin(DAYS.clock_hour))[None]
    drawn = np.arange(40) % 5 == 0
    in_event = drawn[:, None] & (DAY == EVENT_DAY)
    return Sample(
        DAYS, kwh, np.zeros(40, int), temp_f, temp_f * np.nan, in_event, in_event & False, drawn, ~drawn, False
    )


def tournament(meters, **assess):
    study = load_study(
        {
            "timezone": CLOCK.timezone,
            "assess": {"day_count": 2, "group_sizes": [3], "events_per_year": [], "harsh_day_count": 0} | assess,
        }
    )
    return Tournament(meters, "residential", study, [range(16, 20)], np.array([EVENT_DAY]), 4)


@pytest.mark.parametrize(
    ("days", "expected"), [("hottest", [HOTTEST, 88]), ("coldest", [45, 46]), ("event_like", [63, 65])]
)
def test_the_choice_of_days(days, expected):
    assert list(tournament(sample(), days=days).cases()) == expected


def test_a_meters_own_peak_days_are_chosen_for_it():
    meters = sample()
    meters = replace(meters, is_drawn=np.arange(40) == 5, kwh=meters.kwh + 9 * np.isin(DAY, [50, 58]))
    assert list(tournament(meters, days="meter_peaks", group_sizes=[1]).cases()) == [50, 58]


@pytest.fixture(scope="module")
def accuracy():
    rows = tournament(sample(shock=1.5), days="hottest", day_count=1, events_per_year=[40]).play()
    return scores(pd.concat(rows).assign(stratum="homes"))


def mpe(accuracy, scenario):
    return accuracy.query("stratum == 'all' and scenario == @scenario").set_index("method").mpe_percent


def test_a_shock_on_the_placebo_day_is_missed_by_as_much_as_arithmetic_says(accuracy):
    found = mpe(accuracy, "placebo")
    # The day is blacked out, so no model can have learnt the shock.
    factors = dict.fromkeys(
        [
            "towt",
            "dbp_10_in_10",
            "lbnl_towt_7",
            "lbnl_towt_70_10",
            "lbnl_towt_70_14",
            "lbnl_day_matching",
            "lbnl_weather_matching",
        ],
        1,
    )
    factors |= {"caiso_10_in_10": 1.2, "caiso_10_in_10 cap 1.3": 1.3, "caiso_10_in_10 uncapped": 1.5, "flexmeter": 1.5}
    factors |= {"lbnl_day_matching_adjusted": 1.2, "lbnl_weather_matching_adjusted": 1.4, "lbnl_towt_7_adjusted": 1.4}
    assert found[list(factors)].tolist() == approx([100 * (factor / 1.5 - 1) for factor in factors.values()], abs=1e-6)
    assert mpe(accuracy, "40 events a year")["caiso_10_in_10"] == approx(-20)


def test_behaviour_moves_only_the_rules_that_look_at_its_hours(accuracy):
    moved = {name: mpe(accuracy, name) - mpe(accuracy, "placebo") for name in ("gaming", "pre_cooling", "rebound")}
    assert moved["gaming"]["caiso_10_in_10 uncapped"] == approx(20)
    assert moved["pre_cooling"]["caiso_10_in_10 uncapped"] == approx(20 * (0.25 + 0.75) / 3)
    assert moved["rebound"]["caiso_10_in_10 uncapped"] == approx(0, abs=1e-9)
    assert moved["rebound"]["bawg_weather_matching uncapped"] == approx(20 * 0.25 / 4)
    assert moved["gaming"][["flexmeter", "calibrated", "dbp_10_in_10"]].tolist() == [0, 0, 0]


def test_scenarios_compare_like_with_like_when_strata_hold_different_group_sizes():
    strata = {"small": replace(sample(shock=1.5), is_drawn=np.arange(40) < 3), "large": sample(shock=1.1)}
    settings = {"days": "hottest", "day_count": 1, "group_sizes": [3, 8], "events_per_year": [40]}
    rows = [pd.concat(tournament(meters, **settings).play()).assign(stratum=name) for name, meters in strata.items()]
    found = scores(pd.concat(rows)).query("stratum == 'all' and group_size == 3 and method == 'dbp_10_in_10'")
    assert len(found) == 5
    assert found.mpe_percent.tolist() == approx([100 * ((1 / 1.5 + 1 / 1.1) / 2 - 1)] * 5)


def test_the_listings_and_the_advice_name_the_winner(accuracy):
    winners = set(accuracy.query("scenario == 'placebo' and rank == 1").method)
    assert "flexmeter" in winners
    assert next(listings(accuracy, Assess())).rows[0][0] in winners
    assert any(f"is {name}:" in recommendation(accuracy, Assess())[0] for name in winners)


def scored(days_by_size):
    """`steady` errs by 4% either way. `lucky` is exact on day 0, and errs by 20% on the others."""
    rows = [
        {"group_size": size, "day": day, "method": method, "estimate_kwh": 100 + error * (-1) ** day}
        for size, days in days_by_size.items()
        for day in range(days)
        for method, error in (("steady", 4.0), ("lucky", 20.0 * (day > 0)))
    ]
    same = {"stratum": "s", "scenario": "placebo", "window": "w", "hours": 1, "true_kwh": 100.0}
    return scores(pd.DataFrame(rows).assign(**same, hourly_rmse_kwh=1.0, half_width_kwh=np.nan))


def test_a_group_size_that_was_drawn_on_one_day_does_not_choose_the_winner():
    accuracy = scored({1: 40, 10: 8, 100: 1})
    advice, (ranking, by_size) = recommendation(accuracy, Assess()), listings(accuracy, Assess())
    assert "is steady: its typical error is 4.0%" in advice[0]
    assert "For groups of 10, one event's saving of under 6.6% of the load cannot be told from zero." in advice
    assert "groups of 10, w, on 8 placebo days" in ranking.title
    assert by_size.headers == ["Method", "1", "10", "100 (1 placebo day)"]


def test_one_day_says_nothing_of_bias_or_of_what_can_be_detected():
    advice = " ".join(recommendation(scored({10: 1}), Assess()))
    assert "With only 1 placebo day, the ranks may be luck." in advice
    assert "bias" not in advice and "told from zero" not in advice


def test_more_draws_need_no_more_fits(monkeypatch):
    fitted, real = [], models.fit_and_judge
    monkeypatch.setattr(models, "fit_and_judge", lambda kwh, *rest: fitted.append(len(kwh)) or real(kwh, *rest))
    list(tournament(sample(), days="hottest", day_count=1, group_sizes=[1, 3]).play())
    assert fitted == [40, 40]  # the sampling period and the baseline period


def test_the_metrics_by_arithmetic():
    key = {"stratum": "s", "scenario": "placebo", "window": "w", "group_size": 1, "method": "m", "hours": 1}
    draws = pd.DataFrame(
        {"true_kwh": [10.0, 20, 30], "estimate_kwh": [11.0, 16, 39], "half_width_kwh": 5.0, "day": [1, 2, 3], **key}
    )
    found = scores(draws.assign(hourly_rmse_kwh=[1.0, 4, 9])).iloc[0]
    assert (found.mpe_percent, found.nmbe_percent, found.mape_percent) == approx((10, -10, 20))
    assert (found.median_pe_percent, found.median_ape_percent, found.p25_error_percent) == approx((10, 20, -5))
    assert (found.cvrmse_percent, found.coverage_percent) == approx((100 * (98 / 3) ** 0.5 / 20, 200 / 3))
    assert found.bias_p_value == approx(ttest_1samp([1, -4, 9], 0).pvalue)
    assert bias_p_value(np.repeat([1.0, -4, 9], 50), np.repeat([1, 2, 3], 50)) == approx(found.bias_p_value)


def test_harsh_days_are_blacked_out_together():
    """The three harshest days all have a shock, so a model that saw two of them would guess the third."""
    meters, harsh = sample(), [HOTTEST, 87, 88]
    rows = tournament(replace(meters, kwh=meters.kwh * np.where(np.isin(DAY, harsh), 1.5, 1)), harsh_day_count=3)
    assert rows.days_of("harsh_days").tolist() == harsh
    found = mpe(scores(pd.concat(rows.play_scenario("harsh_days")).assign(stratum="homes")), "harsh_days")
    assert found[["towt", "dbp_10_in_10", "flexmeter"]].tolist() == approx([-100 / 3, -100 / 3, 0], abs=1e-6)
