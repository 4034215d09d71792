"""FLEXmeter's rounds: pairs settled in order of distance, with no pool meter used twice.

Nobody holds the full table of distances. Each participant has a short list of its nearest free meters, and asks for
a longer one when that runs out. With exact search, the result is the same as from the full table.
"""

import heapq
from dataclasses import dataclass
from enum import IntEnum
from typing import Self

import numpy as np

from drspark.methods.matching.neighbours import Neighbours, nearest_first
from drspark.methods.segments import offsets_of, ranges

FIRST_DEPTH = 32
DEPTH_GROWTH = 4
# Bounds the memory of one pass, at 12 bytes a candidate.
CANDIDATES_AT_ONCE = 8_000_000
# An index is not worth building for fewer queries, and its clusters are too small to fill longer lists well.
MIN_APPROXIMATE_QUERIES = 2000
MAX_APPROXIMATE_DEPTH = 128
RECALL_SAMPLE = 200

PAIR = np.dtype([("participant", np.int64), ("meter", np.int64), ("round", np.int64), ("distance", np.float64)])


class Search(IntEnum):
    EXACT = 0
    APPROXIMATE = 1
    CHECK = 2  # exact, and only for measuring recall


@dataclass(frozen=True)
class Request:
    """A call for the `depth` nearest pool meters that are not taken, for each of `participants` (ascending)."""

    participants: np.ndarray
    depth: int
    search: Search


@dataclass
class Assignment:
    """The state of a matching in which each round gives every participant its nearest free pool meter.

    Answer each of `requests()` and pass the answers to `settle`, until `done`. Participants and pool meters are
    numbered in order of id, which breaks ties. The state is only arrays, so it can be stored between passes.
    Participants with identical shapes form a family, which shares one list of candidates: otherwise thousands of them
    would each need thousands of candidates.

    Source: FLEXmeter report, Appendix C, section III.C.i to iv. Settling the nearest pair first is drspark's own.
    """

    rounds: int
    approximate: bool
    checked: np.ndarray  # the participants whose approximate lists are still to be compared with exact ones
    recall: float  # the share of their candidates that were true nearest neighbours; NaN if there were none
    family: np.ndarray  # (participants,)
    taken: np.ndarray  # (pool meters,)
    pairs: np.ndarray  # of PAIR, in the order settled
    depth: np.ndarray  # (families,) of the next request
    needs_more: np.ndarray  # (families,) whether its list is too short
    horizon: np.ndarray  # (families,) no free meter nearer than this is missing from its list
    lengths: np.ndarray  # (families,) of the lists, which the next two hold end to end
    meters: np.ndarray
    distances: np.ndarray

    @classmethod
    def begin(cls, fingerprints: np.ndarray, pool_size: int, rounds: int, approximate: bool, seed: int) -> Self:
        """An assignment with no pairs yet, from the (participants,) `fingerprints` of the load shapes."""
        if len(fingerprints) * rounds > pool_size:
            raise ValueError(f"{rounds} rounds of {len(fingerprints)} participants need more than {pool_size} meters")
        _, first_members, family, sizes = np.unique(
            fingerprints, return_index=True, return_inverse=True, return_counts=True
        )
        depth = np.maximum(FIRST_DEPTH, 2 ** np.ceil(np.log2(2 * rounds * sizes))).astype(np.int64)
        checkable = np.sort(first_members[approximate & (depth <= MAX_APPROXIMATE_DEPTH)])
        return cls(
            rounds,
            approximate,
            checked=np.sort(np.random.default_rng(seed).permutation(checkable)[:RECALL_SAMPLE]),
            recall=np.nan,
            family=family,
            taken=np.zeros(pool_size, dtype=bool),
            pairs=np.empty(0, PAIR),
            depth=depth,
            needs_more=np.ones(len(sizes), dtype=bool),
            horizon=np.zeros(len(sizes)),
            lengths=np.zeros(len(sizes), dtype=np.int64),
            meters=np.empty(0, np.int32),
            distances=np.empty(0),
        )

    @property
    def done(self) -> bool:
        return len(self.pairs) == self.rounds * len(self.family)

    def requests(self) -> list[Request]:
        """The searches of the next pass: one for each length of list, and exact ones to measure recall."""
        first_members = np.unique(self.family, return_index=True)[1][self.needs_more]
        depth = self.depth[self.needs_more]
        while depth.sum() > CANDIDATES_AT_ONCE and depth.max() > FIRST_DEPTH:
            depth = np.minimum(depth, depth.max() // 2)
        requests = []
        for size in np.unique(depth).tolist():
            participants = np.sort(first_members[depth == size])
            worthwhile = len(self.checked) or len(participants) >= MIN_APPROXIMATE_QUERIES
            use_index = self.approximate and worthwhile and size <= MAX_APPROXIMATE_DEPTH
            requests.append(Request(participants, size, Search.APPROXIMATE if use_index else Search.EXACT))
            if len(checked := np.intersect1d(participants, self.checked)):
                requests.append(Request(checked, size, Search.CHECK))
        return requests

    def settle(self, answers: list[tuple[Request, Neighbours]]) -> None:
        """Settle every pair that the lists make certain. A request may be answered in parts."""
        self._replace_lists([(each.participants, found) for each, found in answers if each.search != Search.CHECK])
        if checks := [(each.participants, found) for each, found in answers if each.search == Search.CHECK]:
            self.recall, self.checked = self._recall(checks), self.checked[:0]
        pairs, certain = self._remaining_pairs()
        self.pairs = np.concatenate([self.pairs, pairs[:certain]])
        self.taken[self.pairs["meter"]] = True
        self.depth[self.needs_more] = np.minimum(self.depth[self.needs_more] * DEPTH_GROWTH, 2**30)

    def _replace_lists(self, answers: list[tuple[np.ndarray, Neighbours]]) -> None:
        firsts, meters, distances = offsets_of(self.lengths)[:-1], [self.meters], [self.distances]
        held = len(self.meters)
        for participants, found in answers:
            family, real = self.family[participants], found.index >= 0
            lengths = real.sum(axis=1)
            firsts[family], self.lengths[family] = held + offsets_of(lengths)[:-1], lengths
            self.horizon[family] = np.where(real, found.distance, 0).max(axis=1)
            meters.append(found.index[real])
            distances.append(found.distance[real])
            held += len(meters[-1])
        live = ranges(firsts, self.lengths)
        self.meters, self.distances = np.concatenate(meters)[live], np.concatenate(distances)[live]

    def _recall(self, checks: list[tuple[np.ndarray, Neighbours]]) -> float:
        """A list of k is judged against the k nearest, by distance, so that either of two equal meters counts."""
        firsts, hits = offsets_of(self.lengths), []
        for participants, exact in checks:
            for family, true in zip(self.family[participants], exact.distance, strict=True):
                length = min(self.lengths[family], np.isfinite(true).sum())
                hits.append(self.distances[firsts[family] :][:length] <= true[length - 1])
        return float(np.concatenate(hits).mean())

    def _remaining_pairs(self) -> tuple[np.ndarray, int | None]:
        """The remaining pairs, and how many of them are certain.

        Once a list runs out, later pairs are guesses. Going on is still the way to learn who else needs more.
        """
        taken, meters, distances = bytearray(self.taken.tobytes()), self.meters.data, self.distances.data
        list_bounds = offsets_of(self.lengths).tolist()
        cursors, horizon = list_bounds[:-1], self.horizon.tolist()
        members = np.argsort(self.family, kind="stable").tolist()
        family_bounds = offsets_of(np.bincount(self.family)).tolist()

        def proposal(family: int, member: int) -> tuple[float, int, int, int, int]:
            """The family's nearest free meter, or the point in the order after which it is unknown."""
            cursor, stop = cursors[family], list_bounds[family + 1]
            while cursor < stop and taken[meters[cursor]]:
                cursor += 1
            cursors[family] = cursor
            if cursor < stop:
                return distances[cursor], members[member], meters[cursor], family, member
            return horizon[family], members[member], -1, family, member

        whole_rounds, in_this_round = divmod(len(self.pairs), len(self.family))
        served = self.family[self.pairs["participant"][len(self.pairs) - in_this_round :]]
        self.needs_more[:] = False
        pairs: list[tuple[int, int, int, float]] = []
        certain = None
        for round_number in range(whole_rounds + 1, self.rounds + 1):
            waiting = (np.bincount(served, minlength=len(cursors)) + family_bounds[:-1]).tolist()
            heap = [proposal(family, at) for family, at in enumerate(waiting) if at < family_bounds[family + 1]]
            heapq.heapify(heap)
            while heap:
                distance, participant, meter, family, member = heapq.heappop(heap)
                if meter < 0:
                    self.needs_more[family] = True
                    certain = len(pairs) if certain is None else certain
                    continue
                if not taken[meter]:
                    taken[meter] = True
                    pairs.append((participant, meter, round_number, distance))
                    member += 1
                if member < family_bounds[family + 1]:
                    heapq.heappush(heap, proposal(family, member))
            served = served[:0]
        return np.array(pairs, dtype=PAIR), certain


def merge_shards(shards: list[Neighbours], exhaustive: list[bool], depth: int) -> Neighbours:
    """Merge the candidate lists that the shards of a pool gave for the same queries.

    Shards come in order of id. The merged lists are (queries, depth) at most, and end where some shard might hold a
    nearer meter than it listed. A shard is `exhaustive` when its lists hold all of its free meters.

    Source: drspark's own; see docs/method.md.
    """
    joined = Neighbours(np.hstack([shard.index for shard in shards]), np.hstack([shard.distance for shard in shards]))
    merged = nearest_first(joined, depth)
    for shard, whole in zip(shards, exhaustive, strict=True):
        if not whole:
            distance, index = shard.distance[:, -1:], shard.index[:, -1:]
            unsure = (merged.distance > distance) | ((merged.distance == distance) & (merged.index > index))
            merged.index[unsure], merged.distance[unsure] = -1, np.inf
    return merged
