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
    """For each row of `members` (sets, atoms)."""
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
    """Groups are published from the largest down, unless sums and differences would then reveal a set that fails."""
    keys = sorted(groups, key=lambda key: (-(groups[key] @ atoms.load_kw.to_numpy(float)), key))
    members = np.array([groups[key] for key in keys], dtype=bool).reshape(len(keys), len(atoms))
    allowed = passes(atoms, members, rule)
    lone = ~_meets(atoms.residential, atoms.others, atoms.load_kw, atoms.largest_other_kw, rule)
    differences = [a ^ b for a, b in combinations(members, 2) if not ((a & ~b).any() and (b & ~a).any())]
    suspects = np.array([*members, *differences], dtype=bool).reshape(-1, len(atoms))
    suspects = suspects[suspects.any(axis=1) & ~passes(atoms, suspects, rule)]

    basis = np.empty((0, len(atoms)))
    shown: list[int] = []
    for at in np.flatnonzero(allowed).tolist():
        new = members[at] - basis.T @ (basis @ members[at])
        wider = np.vstack([basis, new / np.linalg.norm(new)]) if new @ new > 1e-9 else basis
        rests = _rests(keys, members, [*shown, at])
        risky = np.vstack([suspects, rests[rests.any(axis=1) & ~passes(atoms, rests, rule)]]).astype(float)
        # A set can be worked out when it lies in the span of the published groups.
        reveals_set = (((risky @ wider.T) ** 2).sum(axis=1) > risky.sum(axis=1) - 1e-6).any()
        if not reveals_set and not ((wider**2).sum(axis=0)[np.asarray(lone)] > 1 - 1e-6).any():
            basis, shown = wider, [*shown, at]
    return set(keys) - {keys[at] for at in shown}


def _rests(keys: list[Key], members: np.ndarray, shown: list[int]) -> np.ndarray:
    """For each column, the customers in its unpublished groups."""
    rests = {key[:2]: np.zeros(members.shape[1], dtype=bool) for key in keys}
    for at in set(range(len(keys))) - set(shown):
        rests[keys[at][:2]] |= members[at]
    return np.array(list(rests.values()))
