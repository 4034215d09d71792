"""Stratified and clustered groups, on meters of a few planted kinds."""

import numpy as np
import pytest
from pytest import approx

from drspark.methods.matching.cells import Mix, draw_group, quotas, stand_ins
from drspark.methods.matching.clusters import find_clusters
from drspark.methods.matching.strata_bins import choose_bins

HOUR = np.arange(168) % 24
KINDS = np.array([1 + 2.0 * (abs(HOUR - peak) < 3) for peak in (4, 12, 18)])


def meters(counts, seed):
    random = np.random.default_rng(seed)
    kind = random.permutation(np.repeat(range(3), counts))
    return kind, (KINDS[kind] + random.normal(0, 0.2, (len(kind), 168))) * random.uniform(1, 2, (len(kind), 1))


def cells_for(way, treatment, pool):
    return find_clusters(pool, 0) if way == "clustered" else choose_bins(treatment, pool, way)


def test_the_scarcest_cell_sets_the_size_of_the_group():
    shares, counts = np.array([0.5, 0.3, 0.2, 0]), np.array([5000, 300, 5000, 9])
    assert list(quotas(shares, counts, 5000)) == [500, 300, 200, 0]
    assert list(quotas(shares, counts, 10)) == [5, 3, 2, 0]
    # Its 300 meters may be a fifth of 1,500, in place of three tenths.
    assert list(quotas(shares, counts, 5000, shortfall=0.1)) == [750, 300, 300, 0]
    assert list(quotas(shares, np.array([500, 0, 5000, 9]), 5000)) == [500, 0, 200, 0]
    # However scarce it is, the others get their shares of 150.
    assert list(quotas(shares, np.array([500, 3, 500, 9]), 5000)) == [75, 3, 30, 0]


def test_a_cells_meters_are_dealt_over_its_participants_by_weight():
    mix = Mix(np.array([0, 1, 1]), np.array([0, 0, 2]), np.array([1, 0.5, 0.5]))
    participant, rounds = stand_ins(mix, np.array([0, 0, 0, 2]))
    assert (list(participant), list(rounds)) == ([0, 0, 1, 1], [1, 2, 1, 2])


@pytest.mark.parametrize("way", ["auto", "distance", "clustered"])
def test_a_group_has_the_participants_mix_of_kinds_and_not_the_pools(way):
    (_, treatment), (kind, pool) = meters([0, 40, 160], 1), meters([2000, 2000, 2000], 2)
    cells = cells_for(way, treatment, pool)
    drawn = draw_group(cells, cells.of_participants(treatment), cells.of_pool(pool), 1000)
    assert len(set(drawn)) == len(drawn) > 200
    assert np.bincount(kind[drawn], minlength=3) / len(drawn) == approx([0, 0.2, 0.8], abs=0.08)


@pytest.mark.parametrize("way", ["auto", "distance", "clustered"])
@pytest.mark.parametrize(("participants", "pool_size"), [(30, 200), (1, 1), (50, 9), (1, 90)])
@pytest.mark.parametrize("are_flat", [False, True])
def test_few_or_identical_meters_still_give_a_group(way, participants, pool_size, are_flat):
    treatment, pool = (meters([count, 0, 0], count)[1] ** (not are_flat) for count in (participants, pool_size))
    cells = cells_for(way, treatment, pool)
    assert len(draw_group(cells, cells.of_participants(treatment), cells.of_pool(pool), 1000))
    assert cells.is_coarse or pool_size == 200
