import numpy as np
import pytest
from scipy.spatial.distance import cdist

from drspark.methods.matching import assignment
from drspark.methods.matching.approximate import ApproximateSearch
from drspark.methods.matching.search import MatchPlan, match_shapes


def lifelike_shapes(seed, participants, pool):
    """Sizes that span three orders of magnitude, a few habits, and noise."""
    rng, meters = np.random.default_rng(seed), participants + pool
    habits = rng.gamma(2, 1, (meters, 5)) @ rng.random((5, 168))
    shapes = rng.lognormal(0, 1, (meters, 1)) * (habits + rng.normal(0, 0.1, (meters, 168)))
    return shapes[:participants], shapes[participants:]


def assert_follows_the_rules(pairs, treatment, pool, rounds):
    assert len(set(pairs["meter"])) == len(pairs) == rounds * len(treatment)
    for number in range(1, rounds + 1):
        assert sorted(pairs["participant"][pairs["round"] == number]) == list(range(len(treatment)))
    distance = ((treatment[pairs["participant"]] - pool[pairs["meter"]]) ** 2).sum(axis=1)
    np.testing.assert_allclose(pairs["distance"], distance)


@pytest.mark.parametrize("seed", range(3))
def test_approximate_matches_are_within_a_percent_of_exact_ones(seed):
    treatment, pool = lifelike_shapes(seed, 600, 12_000)
    rough, exact = (match_shapes(treatment, pool, MatchPlan(4, approximate)) for approximate in (True, False))
    assert_follows_the_rules(rough.pairs, treatment, pool, 4)
    assert rough.pairs["distance"].mean() == pytest.approx(exact.pairs["distance"].mean(), rel=0.01)
    assert rough.recall >= 0.98
    assert np.isnan(exact.recall)


def test_the_stored_recall_is_the_share_of_candidates_that_are_true_neighbours():
    treatment, pool = lifelike_shapes(0, assignment.RECALL_SAMPLE, 5000)
    found = ApproximateSearch(pool, np.ones(len(pool), bool), 32, probes=1, seed=5).nearest(treatment, 32).index
    true = np.argsort(cdist(treatment, pool), axis=1)
    hits = [np.isin(row[row >= 0], best[: (row >= 0).sum()]) for row, best in zip(found, true, strict=True)]
    recall = match_shapes(treatment, pool, MatchPlan(1, True, probes=1, seed=5)).recall
    assert recall == pytest.approx(np.concatenate(hits).mean())
    assert recall < 0.9


def test_a_seed_fixes_the_pairs():
    treatment, pool = lifelike_shapes(1, 300, 4000)
    first, again, other = (match_shapes(treatment, pool, MatchPlan(2, True, 1, seed)).pairs for seed in (1, 1, 2))
    assert first.tolist() == again.tolist() != other.tolist()


def test_thousands_of_identical_shapes_and_a_crowd_get_more_candidates(monkeypatch):
    monkeypatch.setattr(assignment, "MIN_APPROXIMATE_QUERIES", 1)
    treatment, pool = lifelike_shapes(2, 3500, 12_000)
    treatment[:3000] = pool[1000:6000] = 0
    treatment[3000:3400] = treatment[3400] + np.random.default_rng(0).normal(0, 1e-3, (400, 168))
    pairs = match_shapes(treatment, pool, MatchPlan(2, True)).pairs
    assert_follows_the_rules(pairs, treatment, pool, 2)
    assert (pairs["distance"] == 0).sum() == 5000


@pytest.mark.parametrize("pool_size", [1, 2, 5])
def test_a_tiny_pool_can_be_searched(pool_size):
    treatment, pool = lifelike_shapes(3, 1, pool_size)
    assert match_shapes(treatment, pool, MatchPlan(1, True)).pairs["meter"] == cdist(treatment, pool).argmin()


def test_the_search_widens_for_participants_who_are_unlike_the_pool():
    treatment, pool = lifelike_shapes(4, 600, 12_000)
    treatment = treatment * np.random.default_rng(0).lognormal(0, 0.5, (600, 1)) ** np.sin(np.arange(168) / 4)
    assert match_shapes(treatment, pool, MatchPlan(1, True, probes=2)).recall < 0.9
    assert match_shapes(treatment, pool, MatchPlan(1, True, probes=2, min_recall=0.98)).recall >= 0.98
