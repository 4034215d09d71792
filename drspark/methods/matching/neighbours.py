"""Each participant's nearest pool meters, by the sum of squared differences of load shapes."""

from dataclasses import dataclass

import numpy as np

from drspark.methods.segments import rank_in_segment

# Bounds the error of a single-precision squared distance, as a share of the two squared norms.
SINGLE_PRECISION_ERROR = 2e-5
DISTANCES_AT_ONCE = 4_000_000
PAIRS_AT_ONCE = 512


@dataclass(frozen=True)
class Neighbours:
    """Each query's candidates, nearest first, with ties in order of `index`. Short rows end in -1 and infinity."""

    index: np.ndarray  # (queries, depth)
    distance: np.ndarray  # (queries, depth)

    @staticmethod
    def stack(parts: "list[Neighbours]") -> "Neighbours":
        return Neighbours(np.vstack([part.index for part in parts]), np.vstack([part.distance for part in parts]))


class ExactSearch:
    """A search of the whole pool for the load shapes with the least sum of squared differences from each query.

    Single precision finds every meter that could be among the nearest. Double precision then orders them.

    Source: FLEXmeter report, Appendix C, section III.C.i and ii.
    """

    def __init__(self, pool: np.ndarray, free: np.ndarray, max_depth: int) -> None:
        """Search the rows of `pool` that are `free`, for lists of up to `max_depth`."""
        self.pool = pool
        self.rows = without_surplus_twins(pool, np.flatnonzero(free), max_depth)
        self.centre = centre_of(pool)
        self.centred = single_precision(pool, self.rows, self.centre)
        self.half_norms = np.einsum("ij,ij->i", self.centred, self.centred) / 2

    def nearest(self, queries: np.ndarray, depth: int) -> Neighbours:
        """The `depth` nearest free meters to each of (queries, 168) load shapes in kWh. Distances are kWh².

        Source: FLEXmeter report, Appendix C, section III.C.i and ii.
        """
        depth, step = min(depth, len(self.rows)), max(128, DISTANCES_AT_ONCE // len(self.rows))
        return Neighbours.stack([self._nearest(queries[at : at + step], depth) for at in range(0, len(queries), step)])

    def _nearest(self, queries: np.ndarray, depth: int) -> Neighbours:
        centred = (queries - self.centre).astype(np.float32)
        # Half of (squared distance - the query's squared norm), which orders a query's neighbours just as well.
        rough = centred @ self.centred.T
        np.subtract(self.half_norms, rough, out=rough)
        # The minima of disjoint groups are distinct meters, so their k-th smallest bounds the k-th nearest from above.
        groups = min(len(self.rows), max(16 * depth, 512))
        minima = rough[:, : len(self.rows) // groups * groups].reshape(len(queries), -1, groups).min(axis=1)
        bound = np.partition(minima, depth - 1, axis=1)[:, depth - 1]
        norm = np.linalg.norm(centred, axis=1)
        largest_rival_norm = norm + np.sqrt(np.maximum(2 * bound + norm**2, 0))
        bound += SINGLE_PRECISION_ERROR * (norm**2 + largest_rival_norm**2)
        query, column = np.divmod(np.flatnonzero(rough <= bound[:, None]), len(self.rows))
        return rank_exactly(queries, self.pool, query, self.rows[column], depth)


def centre_of(pool: np.ndarray) -> np.ndarray:
    """A typical load shape: the (168,) median of a sample of the (meters, 168) pool, in kWh.

    Differences from it lose fewer digits in single precision than the shapes do.
    """
    return np.median(pool[:: len(pool) // 256 + 1], axis=0)


def single_precision(shapes: np.ndarray, rows: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """`shapes[rows] - centre` as float32, of shape (rows, 168), without a second copy in double precision."""
    centred = np.empty((len(rows), shapes.shape[1]), dtype=np.float32)
    for first in range(0, len(rows), PAIRS_AT_ONCE):
        centred[first : first + PAIRS_AT_ONCE] = shapes[rows[first : first + PAIRS_AT_ONCE]] - centre
    return centred


def rank_exactly(queries: np.ndarray, pool: np.ndarray, query: np.ndarray, index: np.ndarray, depth: int) -> Neighbours:
    """Each query's `depth` nearest candidates, by the sum of squared differences of load shapes.

    `queries` and `pool` are kWh, of shape (queries, 168) and (meters, 168), and distances are kWh². `query` and `index`
    (pairs,) give each candidate pair's row in the two, sorted by `query` and then `index`.

    Source: FLEXmeter report, Appendix C, section III.C.i.
    """
    distance = np.empty(len(query))
    for first in range(0, len(query), PAIRS_AT_ONCE):
        pairs = slice(first, first + PAIRS_AT_ONCE)
        difference = pool.take(index[pairs], axis=0)
        difference -= queries.take(query[pairs], axis=0)
        distance[pairs] = np.einsum("ij,ij->i", difference, difference)
    rank = rank_in_segment(query)
    shape = (len(queries), max(depth, int(rank.max(initial=0)) + 1))
    found = Neighbours(np.full(shape, -1, dtype=np.int32), np.full(shape, np.inf))
    found.index[query, rank], found.distance[query, rank] = index, distance
    return nearest_first(found, depth)


def nearest_first(found: Neighbours, depth: int) -> Neighbours:
    """Sort each query's candidates by distance, and keep the first `depth`.

    Candidates at equal distances must already be in order of index.
    """
    order = np.argsort(found.distance, axis=1, kind="stable")[:, :depth]
    return Neighbours(np.take_along_axis(found.index, order, 1), np.take_along_axis(found.distance, order, 1))


def fingerprints(shapes: np.ndarray) -> np.ndarray:
    """A 64-bit hash of each load shape, equal for identical shapes: (meters, 168) becomes (meters,)."""
    weights = np.random.default_rng(0).integers(0, 2**63, shapes.shape[1], dtype=np.uint64) * 2 + 1
    prints = np.empty(len(shapes), dtype=np.uint64)
    for first in range(0, len(shapes), PAIRS_AT_ONCE):
        bits = (shapes[first : first + PAIRS_AT_ONCE] + 0.0).view(np.uint64)
        prints[first : first + PAIRS_AT_ONCE] = (bits ^ (bits >> 32)) @ weights
    return prints


def without_surplus_twins(pool: np.ndarray, rows: np.ndarray, depth: int) -> np.ndarray:
    """The `rows` of the (meters, 168) pool that are worth searching, in ascending order.

    Of many identical shapes, only the first `depth` can be among anyone's `depth` nearest.
    """
    prints = fingerprints(pool)[rows]
    order = np.argsort(prints, kind="stable")
    return np.sort(rows[order][rank_in_segment(prints[order]) < depth])
