"""Clustering: the pool's load shapes fall into clusters, and each participant is a mix of them."""

import warnings
from dataclasses import dataclass
from math import exp

import numpy as np

from drspark.methods.late_imports import scipy_part
from drspark.methods.matching.cells import Mix

EXPLAINED, MOST_COMPONENTS = 0.97, 24
LEAST_MEMBERS, USUAL_CLUSTERS, MOST_CLUSTERS = 15, 8, 200
STARTS, METERS_A_SPLIT = 5, 1000
# Splitting stops after so many splits that have not raised the score.
PATIENCE = 12
LEAST_WEIGHT, SHORTFALL = 1e-6, 0.1
# A shape that is nearly flat but for a few hours would otherwise be scaled up without limit.
SCALED_LIMIT = 10


def scaled(shapes: np.ndarray) -> np.ndarray:
    """Each of (meters, 168) with its 10th percentile at −1 and its 90th at 1, or all 0 if they are equal.

    Source: OpenDSM 1.2.7's clustering; the limit is drspark's own.
    """
    low, high = np.sort(shapes, axis=1)[:, [17, 150]].T[:, :, None]
    return ((2 * shapes - low - high) / np.where(high > low, high - low, np.inf)).clip(-SCALED_LIMIT, SCALED_LIMIT)


@dataclass(frozen=True)
class Clusters:
    components: np.ndarray  # (168, components)
    centres: np.ndarray  # (clusters and then outliers' clusters, components)
    shapes: np.ndarray  # (clusters, 168), scaled
    shortfall: float = SHORTFALL

    @property
    def count(self) -> int:
        return len(self.shapes)

    @property
    def is_coarse(self) -> bool:
        return self.count < USUAL_CLUSTERS

    def of_pool(self, shapes: np.ndarray) -> np.ndarray:
        nearest = _nearest(scaled(shapes) @ self.components, self.centres)
        return np.where(nearest < self.count, nearest, -1)

    def of_participants(self, shapes: np.ndarray) -> Mix:
        """The weights, not negative and adding up to 1, whose mix of the clusters' shapes best fits each one's own."""
        nnls = scipy_part("optimize").nnls
        basis, system = np.linalg.qr(self.shapes.T)
        # A heavy last equation holds the sum to 1, and a faint ridge settles between clusters that are alike.
        heavy = 1e3 * (np.abs(system).max() + 1)
        system = np.vstack([system, 1e-4 * np.eye(self.count), np.full(self.count, heavy)])
        targets = np.c_[scaled(shapes) @ basis, np.zeros((len(shapes), self.count)), np.full(len(shapes), heavy)]
        weights = np.array([nnls(system, each, maxiter=50 * self.count)[0] for each in targets])
        weights = (weights / weights.sum(axis=1, keepdims=True)).round(9)
        participant, cluster = np.nonzero(weights >= LEAST_WEIGHT)
        return Mix(participant, cluster, weights[participant, cluster])


def find_clusters(pool: np.ndarray, seed: int) -> Clusters:
    """Bisecting k-means on the principal components of the scaled (meters, 168) shapes, which are in random order.

    Of the partitions on the way that have enough clusters, that with the highest Calinski-Harabasz score wins.

    Source: OpenDSM 1.2.7's clustering, with plain PCA and one seed; see docs/groupings.md.
    """
    shapes, random = scaled(pool), np.random.default_rng(seed)
    apart = shapes - shapes.mean(axis=0)
    variance, directions = (each[..., ::-1] for each in np.linalg.eigh(apart.T @ apart))
    kept = min(1 + int(np.searchsorted(np.cumsum(variance.clip(0)), EXPLAINED * variance.sum())), MOST_COMPONENTS)
    components = np.ascontiguousarray(directions[:, :kept])
    points = shapes @ components
    fewest = min(USUAL_CLUSTERS, int(30 + 4.58 * exp(min(len(pool) / 335, 9))) // LEAST_MEMBERS)

    parts, whole = [_Part.of(points, np.arange(len(pool)))], list[_Part]()
    best, best_rank, waited = list(parts), (0, 0.0), 0
    while parts and len(parts) + len(whole) < min(len(pool) // LEAST_MEMBERS, MOST_CLUSTERS) and waited < PATIENCE:
        largest = parts.pop(int(np.argmax([len(each.rows) for each in parts])))
        if (side := _bisected(points[largest.rows], random)) is None:
            whole.append(largest)
            continue
        parts += [_Part.of(points, largest.rows[each]) for each in (side, ~side)]
        clusters = [each for each in parts + whole if len(each.rows) >= LEAST_MEMBERS]
        rank = min(len(clusters), fewest), _score(clusters)
        best, best_rank, waited = (parts + whole, rank, 0) if rank > best_rank else (best, best_rank, waited + 1)

    best = sorted(best, key=lambda each: -len(each.rows))
    clusters = [each for each in best if len(each.rows) >= LEAST_MEMBERS] or best[:1]
    medians = np.array([np.median(shapes[each.rows[:METERS_A_SPLIT]], axis=0) for each in clusters])
    return Clusters(components, np.array([each.centre for each in best]), scaled(medians))


@dataclass(frozen=True)
class _Part:
    rows: np.ndarray
    centre: np.ndarray
    scatter: float

    @classmethod
    def of(cls, points: np.ndarray, rows: np.ndarray) -> "_Part":
        centre = points[rows].mean(axis=0)
        return cls(rows, centre, float(((points[rows] - centre) ** 2).sum()))


def _nearest(points: np.ndarray, centres: np.ndarray) -> np.ndarray:
    return ((centres**2).sum(axis=1) - 2 * points @ centres.T).round(9).argmin(axis=1)


def _bisected(points: np.ndarray, random: np.random.Generator) -> np.ndarray | None:
    """Which side each point is on, by the best of several starts of k-means. None if they cannot be split."""
    clustering = scipy_part("cluster.vq")
    kmeans2, vq = clustering.kmeans2, clustering.vq
    some = points[:METERS_A_SPLIT]
    if np.ptp(some, axis=0).max() < 1e-9:
        return None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of a start that leaves a side empty, which then loses
        starts = [kmeans2(some, 2, minit="++", check_finite=False, seed=random)[0] for _ in range(STARTS)]
    side = _nearest(points, min(starts, key=lambda centres: (vq(some, centres, check_finite=False)[1] ** 2).sum())) == 0
    return side if 0 < side.sum() < len(side) else None


def _score(clusters: list[_Part]) -> float:
    if len(clusters) < 2:
        return 0
    sizes, centres = np.array([len(each.rows) for each in clusters]), np.array([each.centre for each in clusters])
    between = sizes @ ((centres - sizes @ centres / sizes.sum()) ** 2).sum(axis=1)
    within = sum(each.scatter for each in clusters) + 1e-12
    return float(between / (len(sizes) - 1) / within * (sizes.sum() - len(sizes)))
