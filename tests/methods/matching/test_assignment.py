import numpy as np
import pytest

from drspark.methods.matching import assignment
from drspark.methods.matching.group_size import size_group
from drspark.methods.matching.search import MatchPlan, match_shapes
from drspark.settings.measurement import Matching
from tests.reference import plain_matches


def pairs_of(treatment, pool, rounds):
    return {(int(a), int(b), int(number)) for a, b, number, _ in match_shapes(treatment, pool, MatchPlan(rounds)).pairs}


def crowded_shapes(seed):
    """Whole numbers, so that ties are exact. Participants crowd together, and both sides have many twins."""
    rng = np.random.default_rng(seed)
    pool = rng.integers(0, 4, (400, 3)) @ rng.integers(0, 9, (3, 168)) + rng.integers(0, 2, (400, 168)) * (seed % 2)
    treatment = pool[rng.integers(0, 5, 70)] + rng.integers(0, 2, (70, 168)) * (rng.random((70, 1)) < 0.6)
    return 1.0 * treatment, 1.0 * pool


def test_the_nearer_pair_is_settled_first():
    treatment, pool = np.array([[0.0], [1.0]]), np.array([[0.9], [-2.0], [5.0], [1.5]])
    assert pairs_of(treatment, pool, 2) == {(1, 0, 1), (0, 3, 1), (0, 1, 2), (1, 2, 2)}


@pytest.mark.parametrize("seed", range(8))
def test_short_lists_give_the_pairs_of_the_full_table(seed, monkeypatch):
    monkeypatch.setattr(assignment, "FIRST_DEPTH", 2)
    monkeypatch.setattr(assignment, "CANDIDATES_AT_ONCE", 600)
    treatment, pool = crowded_shapes(seed)
    assert pairs_of(treatment, pool, 1 + seed % 5) == plain_matches(treatment, pool, 1 + seed % 5)


def test_differences_too_fine_for_single_precision_still_decide():
    rng = np.random.default_rng(0)
    pool = rng.choice([1.0, 5000.0], (300, 1)) + rng.normal(0, 1e-4, (300, 168))
    assert pairs_of(pool[:30], pool[30:], 4) == plain_matches(pool[:30], pool[30:], 4)


@pytest.mark.parametrize(
    ("participants", "pool", "rounds", "matched"),
    [
        (100, 399, 1, 99),
        (100, 400, 4, 100),
        (1000, 20_000, 4, 1000),
        (1500, 20_000, 3, 1500),
        (4000, 20_000, 1, 4000),
        (5000, 40_000, 2, 5000),
        (5000, 39_999, 1, 5000),
        (5, 3, 0, 0),
        (0, 50, 0, 0),
    ],
)
def test_rounds_follow_appendix_c(participants, pool, rounds, matched):
    size = size_group(participants, pool, Matching())
    assert (size.rounds, size.matched_participants) == (rounds, matched)


def test_small_groups_get_warnings():
    assert size_group(14, 279, Matching()).warnings == ("few_participants", "small_pool", "small_comparison_group")
    assert size_group(38, 760, Matching()).warnings == ()
