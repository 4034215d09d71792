from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

from drspark.methods.targeting.records import EventDates, Measure, NoiseModel, Records
from drspark.methods.targeting.recruiting import shortlist
from drspark.methods.targeting.scores import Scored, Scorer
from drspark.methods.targeting.shrinkage import Shrinkage

# Six weeks of two days in a row.
DATES = EventDates(np.arange(12) // 2 * 14 + np.arange(12) % 2, np.arange(12) % 2 == 1)


def meters(count, load_kw=2.0, **traits):
    usage = {"event_load_kw": load_kw, "weather_load_kw": 0.0, "mean_load_kw": 1.0, "noise_kw": 0.5}
    return pd.DataFrame(usage | traits, range(count))


def test_a_figure_keeps_t_over_t_plus_its_variance_of_its_distance_from_the_mean():
    random, variance = np.random.default_rng(0), np.tile([0.25, 1.0], 4000)
    kw = random.normal(1, 0.5, 8000) + random.normal(0, np.sqrt(variance))
    shrunk = Shrinkage.fit(meters(8000), Measure(kw, variance), []).shrink(meters(8000), Measure(kw, variance))
    kept = [np.polyfit(kw[first::2], shrunk.kw[first::2], 1)[0] for first in (0, 1)]
    assert kept == pytest.approx([0.25 / 0.5, 0.25 / 1.25], abs=0.07)
    assert shrunk.se_kw[0] == pytest.approx(np.sqrt(0.25 * 0.25 / 0.5), rel=0.1)


def test_recruits_are_scored_by_load_and_by_traits_and_never_by_noise():
    random = np.random.default_rng(1)
    traits = {"pool": random.choice(["yes", "no"], 2000), "area": random.uniform(1, 3, 2000).astype(str)}
    everyone = meters(2000, random.uniform(1, 5, 2000), **traits, colour=random.choice(list("abcdef"), 2000))
    true_kw = 0.1 * everyone.event_load_kw + 0.5 * (everyone.pool == "yes") + 0.2 * everyone.area.astype(float)
    measure = Measure(true_kw.to_numpy()[:1000] + random.normal(0, 0.5, 1000), np.full(1000, 0.25))
    expected_kw = Shrinkage.fit(everyone[:1000], measure, ["pool", "area", "colour"]).shrink(everyone[1000:]).kw
    assert np.abs(expected_kw - true_kw[1000:]).mean() < 0.06


def with_errors(random, true_kw):
    """Their variances are 1, 0.5 and 0.25 times the square of a meter's noise."""
    count = len(true_kw)
    errors = random.normal(0, 1, (count, 12)) + random.normal(0, 0.5**0.5, (count, 6)).repeat(2, axis=1)
    return true_kw + 0.5 * (errors + random.normal(0, 0.5, (count, 1)))


def test_the_three_kinds_of_error_are_told_apart_and_add_up_in_a_mean():
    random, ones = np.random.default_rng(2), np.ones(4000)
    true_kw = random.uniform(0, 2, (4000, 1)) + np.linspace(-0.5, 0.5, 12)
    participants, comparison = (
        Records(with_errors(random, kw), ones, ones / 2, DATES) for kw in (true_kw, 0 * true_kw)
    )
    noise = NoiseModel.fit(participants, comparison)
    assert (noise.daily, noise.weekly, noise.lasting) == pytest.approx((1, 0.5, 0.25), abs=0.05)
    assert noise.mean_saving(participants).variance.mean() == pytest.approx((1 / 12 + 0.5 / 6 + 0.25) / 4, rel=0.08)
    assert noise.clear_responses(comparison).mean() / 12 == pytest.approx(0.1, abs=0.01)


def test_a_fading_meter_and_a_tired_next_day_are_found():
    random = np.random.default_rng(3)
    fades = np.arange(600) < 300
    true_kw = 3 - 0.8 * np.outer(fades, DATES.day / 30) - 0.5 * DATES.follows_an_event
    participants, comparison = (Scored(meters(600), with_errors(random, kw), DATES) for kw in (true_kw, 0 * true_kw))
    scores = Scorer.fit(participants, comparison, []).scores(participants)
    assert scores["trend_kw"][fades].mean() < -0.6 < -0.2 < scores["trend_kw"][~fades].mean()
    assert scores["next_day_kw"].mean() == pytest.approx(-0.5, abs=0.06)


@pytest.mark.parametrize("goal_kw", [4, 6, 12])
@pytest.mark.parametrize("seed", range(4))
def test_the_chosen_customers_are_as_likely_to_reach_the_goal_as_any(seed, goal_kw):
    mean_kw, se_kw = np.random.default_rng(seed).uniform(0.2, 2, (2, 12))
    sets = [list(rows) for rows in combinations(range(12), 5)]
    best = max(norm.sf(goal_kw, mean_kw[rows].sum(), np.hypot.reduce(se_kw[rows])) for rows in sets)
    assert shortlist(mean_kw, se_kw, 0 * se_kw, goal_kw, 5, 0.9).chances(goal_kw)[-1] == pytest.approx(best, abs=0.005)


def test_an_error_that_all_share_does_not_average_out():
    ones = np.ones(1000)
    # 0.2 n × 1.2816 under n is 100 at n = 134.5.
    assert len(shortlist(ones, 0 * ones, 0.2 * ones, 100, None, 0.9).rows) == 135
