import numpy as np
import pandas as pd
import pytest

from drspark.methods.evaluation.withholding import COUNTS, withheld
from drspark.settings.evaluation import Withhold


def groups_of(atoms):
    found = {("e", "all", "all"): np.ones(len(atoms), dtype=bool)}
    return found | {("e", name, each): (atoms[name] == each).to_numpy() for name in "xy" for each in atoms[name]}


def hidden(*rows):
    """Each row is two labels and a number of equal businesses."""
    atoms = pd.DataFrame([(x, y, 0, count, count, 1) for x, y, count in rows], columns=["x", "y", *COUNTS])
    return {key[2] for key in withheld(atoms, groups_of(atoms), Withhold())}


@pytest.mark.parametrize(
    ("counts", "is_withheld"),
    [
        ((100, 0, 100, 0), False),
        ((99, 0, 99, 0), True),
        ((0, 15, 100, 15), False),
        ((0, 14, 100, 10), True),
        ((0, 50, 100, 16), True),
        ((500, 1, 1000, 500), True),
    ],
)
def test_the_rule(counts, is_withheld):
    atoms = pd.DataFrame([("a", "p", *counts)], columns=["x", "y", *COUNTS])
    assert bool(withheld(atoms, groups_of(atoms), Withhold())) == is_withheld


def test_a_second_group_is_withheld_so_that_the_total_does_not_reveal_a_small_one():
    assert hidden(("a", "p", 50), ("b", "p", 30), ("c", "p", 3)) == {"b", "c"}


def test_small_groups_that_are_still_too_few_together_need_another():
    assert hidden(("a", "p", 50), ("b", "p", 30), ("c", "p", 3), ("d", "p", 4)) == {"b", "c", "d"}
    assert hidden(("a", "p", 50), ("c", "p", 8), ("d", "p", 9)) == {"c", "d"}


def test_two_large_groups_that_differ_by_one_customer_are_not_both_published():
    assert hidden(("a", "p", 50), ("a", "q", 1), ("b", "q", 30)) == {"p", "q"}


@pytest.mark.parametrize("seed", range(20))
def test_no_small_group_can_be_solved_for(seed):
    random = np.random.default_rng(seed)
    rows = [(x, y, int(random.choice([1, 3, 8, 30]))) for x in "abcd" for y in "pqr" if random.random() < 0.6]
    atoms, secret = pd.DataFrame(rows, columns=["x", "y", "count"]), hidden(*rows)
    groups = groups_of(atoms)
    known = [members for key, members in groups.items() if key[2] not in secret]
    for members in [*groups.values(), *np.eye(len(atoms))]:
        if known and members @ atoms["count"] < 15:
            assert np.linalg.matrix_rank(1.0 * np.array([*known, members])) > np.linalg.matrix_rank(
                1.0 * np.array(known)
            )
