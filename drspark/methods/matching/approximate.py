"""Nearest pool meters from an inverted file: FAISS clusters the pool, and a query scans only its nearest clusters."""

from math import ceil, sqrt

import faiss
import numpy as np

from drspark.methods.matching.neighbours import (
    Neighbours,
    centre_of,
    rank_exactly,
    single_precision,
    without_surplus_twins,
)
from drspark.methods.segments import offsets_of

CLUSTERS_PER_ROOT_METER = 0.8
TRAINING_METERS_PER_CLUSTER = 40
TRAINING_ROUNDS = 8
CANDIDATES_AT_ONCE = 1_000_000
PROBE_GROWTH = 1.4


class ApproximateSearch:
    """A search that scans only the `probes` clusters of the pool that are nearest to each query.

    Candidates are found in single precision, and then ranked by their exact distances. All the queries that probe a
    cluster scan it in one matrix product. FAISS's own IVF indexes scan for one query at a time, which is about three
    times slower on load shapes.

    Source: drspark's own; see docs/method.md.
    """

    def __init__(self, pool: np.ndarray, free: np.ndarray, max_depth: int, probes: int, seed: int) -> None:
        """Search the rows of `pool` that are `free`, for lists of up to `max_depth`."""
        faiss.omp_set_num_threads(1)
        faiss.cvar.distance_compute_blas_threshold = 1
        rows = without_surplus_twins(pool, np.flatnonzero(free), max_depth)
        self.pool, self.centre = pool, centre_of(pool)
        centred = single_precision(pool, rows, self.centre)
        centroids = _centroids(centred, seed)
        used, cluster, sizes = np.unique(
            faiss.knn(centred, centroids, 1)[1][:, 0], return_inverse=True, return_counts=True
        )
        order = np.argsort(cluster, kind="stable")
        self.centroids, self.bounds, self.rows = centroids[used], offsets_of(sizes), rows[order]
        self.probes = min(probes, len(used))
        # Offsets from the centroid keep single precision's digits for what tells neighbours apart.
        self.offsets = centred[order]
        for number, centroid in enumerate(self.centroids):
            self.offsets[self.bounds[number] : self.bounds[number + 1]] -= centroid

    def nearest(self, queries: np.ndarray, depth: int) -> Neighbours:
        """The `depth` nearest meters that the probed clusters hold, for each of (queries, 168) load shapes in kWh.

        Source: drspark's own; see docs/method.md.
        """
        depth = min(depth, len(self.rows))
        step = max(1, CANDIDATES_AT_ONCE // (depth * self.probes))
        return Neighbours.stack([self._nearest(queries[at : at + step], depth) for at in range(0, len(queries), step)])

    def widen(self, queries: np.ndarray, exact: Neighbours, recall: float) -> None:
        """Probe more clusters, until the search finds that share of the `exact` neighbours of a sample of queries.

        Participants who are unlike the pool lie between its clusters, and need more.

        Source: drspark's own; see docs/method.md.
        """
        while self.probes < len(self.centroids):
            found = self.nearest(queries, exact.index.shape[1])
            if (found.distance <= exact.distance[:, -1:]).mean() >= recall:
                return
            self.probes = min(ceil(PROBE_GROWTH * self.probes), len(self.centroids))

    def _nearest(self, queries: np.ndarray, depth: int) -> Neighbours:
        centred = (queries - self.centre).astype(np.float32)
        probed = faiss.knn(centred, self.centroids, self.probes)[1].ravel()
        visits = np.split(np.argsort(probed, kind="stable"), np.bincount(probed).cumsum()[:-1])
        rough = np.full((len(probed), depth), np.inf, dtype=np.float32)
        index = np.full((len(probed), depth), -1, dtype=np.int32)
        for number, visit in enumerate(visits):
            if len(visit):
                first, stop = self.bounds[number : number + 2]
                count = int(min(depth, stop - first))
                offsets = centred[visit // self.probes] - self.centroids[number]
                rough[visit, :count], found = faiss.knn(offsets, self.offsets[first:stop], count)
                index[visit, :count] = self.rows[first + found]
        best = np.argpartition(rough.reshape(len(queries), -1), depth - 1, axis=1)[:, :depth]
        candidates = np.sort(np.take_along_axis(index.reshape(len(queries), -1), best, 1), axis=1)
        return rank_exactly(queries, self.pool, np.nonzero(candidates >= 0)[0], candidates[candidates >= 0], depth)


def _centroids(centred: np.ndarray, seed: int) -> np.ndarray:
    means = faiss.Kmeans(
        centred.shape[1],
        max(1, int(CLUSTERS_PER_ROOT_METER * sqrt(len(centred)))),
        niter=TRAINING_ROUNDS,
        seed=seed,
        min_points_per_centroid=1,
        max_points_per_centroid=TRAINING_METERS_PER_CLUSTER,
    )
    means.train(centred)
    return np.asarray(means.centroids)
