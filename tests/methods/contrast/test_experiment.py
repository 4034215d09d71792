"""The mathematics of a randomised hold-out, against statsmodels and against arithmetic."""

from datetime import date

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

from drspark.methods.calendar.clock import Clock, positions
from drspark.methods.calendar.days import Days
from drspark.methods.calendar.events import Event
from drspark.methods.contrast.method import Arm
from drspark.methods.experiment import METHOD, balance, design
from drspark.methods.experiment.usual_load import usual_days, usual_load
from scripts.accuracy_study.data import london
from tests.shared_data import shared


def arm(observed, usual):
    return Arm(np.c_[observed], np.c_[usual], np.ones(len(usual)))


def saving_and_error(treated, controls, units=None):
    fit = METHOD.fit(
        *({name: each.sum(axis=0) for name, each in METHOD.addends(a).items()} for a in (treated, controls))
    )
    own, theirs = units or (np.arange(len(treated)), np.arange(len(controls)))
    by_unit = np.r_[
        np.bincount(own, fit.participant_deviations(treated, own)[:, 0]),
        np.bincount(theirs, fit.comparison_deviations(controls, theirs)[:, 0]),
    ]
    return (fit.counterfactual_kwh(treated) - treated.observed_kwh).sum(), np.sqrt(by_unit @ by_unit)


def homes(treated, controls, seed=0, slope=1.3):
    random = np.random.default_rng(seed)
    usual, is_treated = random.lognormal(0, 0.5, treated + controls), np.arange(treated + controls) < treated
    observed = slope * usual + random.normal(0, 0.3, len(usual)) * usual - 0.4 * is_treated
    return observed, usual, is_treated


def test_with_few_controls_it_is_statsmodels_difference_in_differences():
    observed, usual, is_treated = homes(30, 7)
    peer = sm.OLS(observed - usual, sm.add_constant(1.0 * is_treated)).fit(cov_type="HC2")
    found = saving_and_error(*(arm(observed[rows], usual[rows]) for rows in (is_treated, ~is_treated)))
    assert found == pytest.approx((-30 * peer.params[1], 30 * peer.bse[1]), rel=1e-9)


def test_with_no_history_it_is_statsmodels_difference_in_means():
    observed, usual, is_treated = homes(300, 70)
    peer = sm.OLS(observed, sm.add_constant(1.0 * is_treated)).fit(cov_type="HC2")
    found = saving_and_error(*(arm(observed[rows], 0 * usual[rows]) for rows in (is_treated, ~is_treated)))
    assert found == pytest.approx((-300 * peer.params[1], 300 * peer.bse[1]), rel=1e-9)


def test_with_many_controls_it_is_statsmodels_regression_with_an_interaction():
    observed, usual, is_treated = homes(80_000, 20_000)
    centred = usual - usual[is_treated].mean()
    peer = sm.OLS(observed, sm.add_constant(np.c_[is_treated, centred, is_treated * centred])).fit(cov_type="HC2")
    found = saving_and_error(*(arm(observed[rows], usual[rows]) for rows in (is_treated, ~is_treated)))
    assert found == pytest.approx((-80_000 * peer.params[1], 80_000 * peer.bse[1]), rel=1e-3)


def test_clusters_of_one_size_have_the_error_of_their_means():
    random = np.random.default_rng(1)
    cluster, is_treated = np.arange(18).repeat(5), np.arange(18) < 12
    observed = random.normal(2, 1, 18)[cluster] + random.normal(0, 0.2, 90)
    peer = sm.OLS(observed.reshape(18, 5).mean(axis=1), sm.add_constant(1.0 * is_treated)).fit(cov_type="HC2")
    arms = arm(observed[:60], np.ones(60)), arm(observed[60:], np.ones(30))
    found = saving_and_error(*arms, units=(cluster[:60], cluster[60:] - 12))
    assert found == pytest.approx((-60 * peer.params[1], 60 * peer.bse[1]), rel=1e-9)


@pytest.mark.parametrize("shock", [lambda kwh: 1.2 * kwh, lambda kwh: kwh + 0.3], ids=["a fifth more", "300 W more"])
def test_a_thousand_assignments_of_real_homes_have_no_bias_and_honest_intervals(shock):
    sample, random = london(shared("london").parent, date(2012, 11, 1), date(2014, 1, 31)), np.random.default_rng(7)
    days, found = sample.days, []
    working, grid = np.flatnonzero(~days.is_off), days.grid(sample.kwh)
    for day in random.choice(working[45:], 1000):
        start = int(pd.Timestamp(f"{days.date(day)} 17:00", tz="Europe/London").timestamp())
        event = Event.on(days.clock, "E", start, start + 4 * 3600)
        period = days.part(days.date(day - 45), event.last_day)
        usual = usual_load(period, sample.kwh[:, positions(period.hours, days.hours)], usual_days(event, (), 45), event)
        earlier = np.ma.masked_invalid(grid[:, working[working < day][-10:], 17:21]).mean(axis=1).filled(np.nan)
        rows = np.isfinite(grid[:, day, 17:21] + earlier).all(axis=1)
        kwh, is_treated = shock(grid[rows, day, 17:21]), random.permutation(rows.sum()) >= rows.sum() // 5
        true_kwh = 0.25 * kwh[is_treated].sum()
        kwh[is_treated] *= 0.75
        everyone, change = Arm(kwh, usual[rows, 17:21], np.ones(rows.sum())), (kwh - earlier[rows]).sum(axis=1)
        expected_kwh, half_kwh = METHOD.estimate(everyone.take(is_treated), everyone.take(~is_treated))
        plain_kwh = (change[~is_treated].mean() - change[is_treated]).sum()
        found.append((expected_kwh.sum() - kwh[is_treated].sum() - true_kwh, half_kwh, plain_kwh - true_kwh))
    error, half, plain = np.array(found).T
    assert stats.ttest_1samp(error, 0).pvalue > 0.01
    assert 0.87 <= np.mean(np.abs(error) <= half) <= 0.94
    assert error @ error <= plain @ plain


def test_usual_load_is_a_weighted_mean_of_the_last_days_without_an_event():
    days = Days(Clock("UTC"), date(2024, 7, 1), date(2024, 7, 10))
    start = int(pd.Timestamp("2024-07-10 16:00", tz="UTC").timestamp())
    event = Event.on(days.clock, "E", start, start + 3600)
    usual = usual_days(event, {date(2024, 7, 9), date(2024, 7, 10)}, 2)
    assert usual == [date(2024, 7, 8), date(2024, 7, 7)]
    monday, sunday = 1.1 * 3**-1.5, 0.1 * 4**-1.5
    found = usual_load(days, np.arange(1.0, 11).repeat(24)[None], usual, event)
    assert found == pytest.approx(np.full((1, 24), (8 * monday + 7 * sunday) / (monday + sunday)))


def test_the_balance_test_errs_as_often_as_it_says_where_strata_hold_out_different_shares():
    random, size = np.random.default_rng(2), np.r_[np.full(60, 1.0), np.full(40, 5.0)]
    frames = []
    for event in range(600):
        is_treated = np.r_[random.permutation(60) >= 6, random.permutation(40) >= 20]
        kw = size * random.lognormal(0, 0.4, 100)
        columns = {"usual_total": kw, "usual_squares": kw**2, "usual_products": kw, "treated": is_treated}
        frames.append(
            pd.DataFrame(columns | {"event_id": event, "stratum": size, "units": 1, "meters": 1, "meter_squares": 1})
        )
    sums = pd.concat(frames).groupby(["treated", "event_id", "stratum"]).sum()
    assert 0.07 <= (balance.difference_p_values(sums.loc[True], sums.loc[False], "usual") < 0.1).mean() <= 0.13


def test_the_fewest_to_hold_out_is_the_first_size_that_detects_the_saving():
    def detectable(held_out):
        return (1.6449 + 0.8416) * 0.9 * np.sqrt(1 / held_out + 1 / (5000 - held_out))

    fewest = design.fewest_to_hold_out(5000, 0.9, 0.15)
    assert detectable(fewest) <= 0.15 < detectable(fewest - 1)
    too_few = design.hold_out_sizes(100, 0.9, 1.5, 0.1)
    assert too_few[too_few.is_enough][["enrolled", "held_out"]].to_numpy().tolist() == [[892, 446]]


def test_a_draw_holds_out_its_share_of_each_stratum_and_keeps_clusters_whole():
    stratum, meter = pd.Series(["a"] * 100 + ["b"] * 10 + ["c"] * 3), pd.Series(np.arange(113).astype(str))
    draws = np.array([design.draw_controls(stratum, meter, 0.1, str(seed)) for seed in range(200)])
    assert set(map(tuple, pd.DataFrame(draws.T).groupby(stratum).sum().T.to_numpy().tolist())) == {(10, 2, 0)}
    assert stats.chisquare(draws[:, :100].sum(axis=0)).pvalue > 0.01
    assert (design.draw_controls(stratum[::-1], meter[::-1], 0.1, "0") == draws[0][::-1]).all()
    feeder = pd.Series(np.arange(113) % 20).astype(str)
    by_feeder = pd.Series(design.draw_controls(stratum, feeder, 0.25, "0")).groupby(feeder).mean()
    assert by_feeder.value_counts().to_dict() == {0: 15, 1: 5}
