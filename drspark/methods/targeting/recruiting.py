"""The customers who are likeliest to reach a goal together."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

SLOPES = 20


@dataclass(frozen=True)
class Shortlist:
    """Some candidates in order of choice. The other arrays are for each of them together with all before it."""

    rows: np.ndarray
    total_kw: np.ndarray
    total_se_kw: np.ndarray

    def margins(self, goal_kw: float) -> np.ndarray:
        """By how many standard errors each total exceeds a goal."""
        return np.asarray((self.total_kw - goal_kw) / self.total_se_kw.clip(1e-9))

    def chances(self, goal_kw: float) -> np.ndarray:
        return np.asarray(ndtr(self.margins(goal_kw)))

    def first(self, count: int) -> "Shortlist":
        return Shortlist(self.rows[:count].copy(), self.total_kw[:count].copy(), self.total_se_kw[:count].copy())


def shortlist(
    mean_kw: np.ndarray,
    own_se_kw: np.ndarray,
    shared_se_kw: np.ndarray,
    goal_kw: float | None,
    customers: int | None,
    chance: float,
) -> Shortlist:
    """Choose among candidates that each have a mean response, an error of its own, and one that all share.

    With a number of `customers` and a goal, they are the set that is likeliest to reach it. With only a goal, they are
    the fewest that have that `chance` of it, or the likeliest set if none has. With no goal, they have the
    highest means.

    Source: Kwac and Rajagopal, Data-Driven Targeting of Customers for Demand Response, IEEE Transactions on Smart Grid
    7, 2016, which sorts by a × mean − variance for many slopes a. The shared error is drspark's own.
    """
    variance = own_se_kw**2

    def in_order_of(merit: np.ndarray) -> Shortlist:
        rows = np.argsort(-merit, kind="stable")[:customers]
        total_se_kw = np.sqrt(variance[rows].cumsum() + shared_se_kw[rows].cumsum() ** 2)
        return Shortlist(rows, mean_kw[rows].cumsum(), total_se_kw)

    best = in_order_of(mean_kw)
    if goal_kw is None or not len(mean_kw):
        return best

    def cut(found: Shortlist) -> Shortlist:
        if customers:
            return found
        is_enough = found.chances(goal_kw) >= chance
        return found.first(1 + int(is_enough.argmax() if is_enough.any() else found.margins(goal_kw).argmax()))

    def merit(found: Shortlist) -> tuple[float, float]:
        is_enough = found.chances(goal_kw)[-1] >= chance
        return -len(found.rows) if is_enough else -np.inf, found.margins(goal_kw)[-1]

    best = cut(best)
    # Where the means fall short of the goal, variance is what could still reach it.
    sign = 1 if best.total_kw[-1] >= goal_kw else -1
    for slope in variance.mean() / mean_kw.mean() * np.geomspace(0.05, 200, SLOPES):
        best = max(best, cut(in_order_of(slope * mean_kw - sign * variance)), key=merit)
    return best
