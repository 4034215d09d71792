"""Answering an assignment's requests from a pool, and the whole of matching where one process can hold the pool."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from drspark.methods.matching.assignment import RECALL_SAMPLE, Assignment, Search
from drspark.methods.matching.neighbours import ExactSearch, Neighbours, fingerprints

if TYPE_CHECKING:
    from drspark.methods.matching.approximate import ApproximateSearch


@dataclass(frozen=True)
class MatchPlan:
    """How one stratum is matched in one sampling period."""

    rounds: int
    approximate: bool = False
    probes: int = 7
    seed: int = 0
    min_recall: float = 0

    def begin(self, shape_fingerprints: np.ndarray, pool_size: int) -> Assignment:
        return Assignment.begin(shape_fingerprints, pool_size, self.rounds, self.approximate, self.seed)


@dataclass
class FreePool:
    """The meters of a pool, or of a shard of it, that are free in one pass. An index is built only if it is used."""

    shapes: np.ndarray
    free: np.ndarray
    max_depth: int
    plan: MatchPlan
    _is_tuned: bool = False

    def nearest(self, queries: np.ndarray, depth: int, search: Search) -> Neighbours:
        """The `depth` nearest free meters to each of (queries, 168) load shapes in kWh."""
        if search != Search.APPROXIMATE:
            return self._exact.nearest(queries, depth)
        if self.plan.min_recall and not self._is_tuned:
            sample, self._is_tuned = queries[:: len(queries) // RECALL_SAMPLE + 1], True
            # A sample's recall is rough, so it must miss only three quarters of what may be missed.
            self._approximate.widen(sample, self._exact.nearest(sample, depth), self.plan.min_recall**0.75)
        return self._approximate.nearest(queries, depth)

    @cached_property
    def _exact(self) -> ExactSearch:
        return ExactSearch(self.shapes, self.free, self.max_depth)

    @cached_property
    def _approximate(self) -> "ApproximateSearch":
        from drspark.methods.matching.approximate import ApproximateSearch  # small studies need not load FAISS

        return ApproximateSearch(self.shapes, self.free, self.max_depth, self.plan.probes, self.plan.seed)


def match_shapes(treatment: np.ndarray, pool: np.ndarray, plan: MatchPlan) -> Assignment:
    """Match each participant with its nearest pool meters, one in each round, using no pool meter twice.

    The load shapes are kWh, of shape (participants, 168) and (pool meters, 168), each in order of id. The matches are
    the result's `pairs`.

    Source: FLEXmeter report, Appendix C, section III.C.i to iv. Settling the nearest pair first is drspark's own.
    """
    assignment = plan.begin(fingerprints(treatment), len(pool))
    while not assignment.done:
        requests = assignment.requests()
        free = FreePool(pool, ~assignment.taken, max(request.depth for request in requests), plan)
        assignment.settle(
            [(each, free.nearest(treatment[each.participants], each.depth, each.search)) for each in requests]
        )
    return assignment
