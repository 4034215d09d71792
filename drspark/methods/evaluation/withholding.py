"""Which groups' figures may be published, so that no small group's can be read off or worked out from them."""

from collections.abc import Mapping
from itertools import combinations

import numpy as np
import pandas as pd

from drspark.settings.evaluation import Withhold

# What is known of each atom: the customers who are in exactly the same groups.
COUNTS = ("residential", "others", "load_kw", "largest_other_kw")
Key = tuple[str, str, str]  # what it is a group of, such as an event; the column; the group


def passes(atoms: pd.DataFrame, members: np.ndarray, rule: Withhold) -> np.ndarray:
    """Whether each set of customers is large enough to publish, with no business holding too much of its load.

    `atoms` has COUNTS for each atom: the customers who are in exactly the same groups. `members` (sets, atoms) flags
    each set's atoms, and the result is (sets,).

    Source: drspark's own; see docs/evaluation.md. The FLEXmeter report's footnote 36 describes such a threshold.
    """
    residential, others, load_kw = (members @ atoms[name].to_numpy(float) for name in COUNTS[:3])
    largest_kw = (members * atoms.largest_other_kw.to_numpy(float)).max(axis=1, initial=0)
    return _meets(residential, others, load_kw, largest_kw, rule)


def _meets(
    residential: np.ndarray, others: np.ndarray, load_kw: np.ndarray, largest_kw: np.ndarray, rule: Withhold, /
) -> np.ndarray:
    return ((residential >= rule.residential) | (others >= rule.others)) & (
        largest_kw <= rule.max_share * load_kw + 1e-9
    )


def withheld(atoms: pd.DataFrame, groups: Mapping[Key, np.ndarray], rule: Withhold) -> set[Key]:
    """The groups whose figures must not be published.

    Each of `groups` flags its atoms, in shape (atoms,). Groups are taken from the largest load down. One is withheld if
    it fails `passes`, or if sums and differences of published groups would then reveal one of these that fails: a
    group, an atom, the difference of two nested groups, or the unpublished rest of a column.

    Source: drspark's own; see docs/evaluation.md.
    """
    keys = sorted(groups, key=lambda key: (-(groups[key] @ atoms.load_kw.to_numpy(float)), key))
    members = np.array([groups[key] for key in keys], dtype=bool).reshape(len(keys), len(atoms))
    allowed = passes(atoms, members, rule)
    atom_fails = ~_meets(atoms.residential, atoms.others, atoms.load_kw, atoms.largest_other_kw, rule)
    differences = [a ^ b for a, b in combinations(members, 2) if not ((a & ~b).any() and (b & ~a).any())]
    sensitive = np.array([*members, *differences], dtype=bool).reshape(-1, len(atoms))
    sensitive = sensitive[sensitive.any(axis=1) & ~passes(atoms, sensitive, rule)]

    basis = np.empty((0, len(atoms)))
    shown: list[int] = []
    for at in np.flatnonzero(allowed).tolist():
        new = members[at] - basis.T @ (basis @ members[at])
        wider = np.vstack([basis, new / np.linalg.norm(new)]) if new @ new > 1e-9 else basis
        remainders = _remainders(keys, members, [*shown, at])
        risky = np.vstack([sensitive, remainders[remainders.any(axis=1) & ~passes(atoms, remainders, rule)]]).astype(
            float
        )
        # A set can be worked out when it lies in the span of the published groups.
        reveals_set = (((risky @ wider.T) ** 2).sum(axis=1) > risky.sum(axis=1) - 1e-6).any()
        if not reveals_set and not ((wider**2).sum(axis=0)[np.asarray(atom_fails)] > 1 - 1e-6).any():
            basis, shown = wider, [*shown, at]
    return set(keys) - {keys[at] for at in shown}


def _remainders(keys: list[Key], members: np.ndarray, shown: list[int]) -> np.ndarray:
    """For each column, the customers in its unpublished groups."""
    remainders = {key[:2]: np.zeros(members.shape[1], dtype=bool) for key in keys}
    for at in set(range(len(keys))) - set(shown):
        remainders[keys[at][:2]] |= members[at]
    return np.array(list(remainders.values()))
