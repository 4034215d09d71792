"""Stratified sampling: bins of the participants' size and daily pattern, crossed into cells."""

from dataclasses import dataclass
from itertools import product
from math import prod

import numpy as np

from drspark.methods.matching.cells import Mix, drawn_from, quotas
from drspark.methods.matching.quality import daily_shapes

MOST_BINS, USUAL_CELLS, FEATURES = 8, 64, 3
# Drawn meters for each participant, below which bins are too fine.
AUTO_RATIO, DISTANCE_RATIO = 4, 0.25
BANDS, METERS_COMPARED = 25, 5000
_HOUR, _IS_WEEKEND = np.arange(168) % 24, np.arange(168) >= 120
_SPANS = np.array([np.ones(168), (_HOUR >= 16) & (_HOUR < 21), (_HOUR >= 9) & (_HOUR < 16) & ~_IS_WEEKEND])


def features(shapes: np.ndarray) -> np.ndarray:
    """(meters, 3): mean use; and, as multiples of its size, use from 4 to 9 pm and on weekdays from 9 am to 4 pm.

    Source: drspark's own, in place of OpenDSM's summer and winter use, which a sampling period does not span.
    """
    found = shapes @ (_SPANS / _SPANS.sum(axis=1, keepdims=True)).T
    found[:, 1:] /= np.abs(shapes).mean(axis=1, keepdims=True) + 1e-9
    return np.asfortranarray(found.round(9))


@dataclass(frozen=True)
class Bins:
    edges: list[np.ndarray]  # of each feature, between its bins
    use_limits: tuple[float, float]  # pool meters of another size are not drawn
    shortfall: float = 0.05

    @property
    def count(self) -> int:
        return prod(len(each) + 1 for each in self.edges)

    @property
    def is_coarse(self) -> bool:
        return self.count < USUAL_CELLS

    def cell_of(self, found: np.ndarray) -> np.ndarray:
        cell = np.zeros(len(found), np.int64)
        for edges, values in zip(self.edges, found.T, strict=True):
            cell = cell * (len(edges) + 1) + (values > edges[:, None]).sum(axis=0, dtype=np.int8)
        return np.where((found[:, 0] >= self.use_limits[0]) & (found[:, 0] <= self.use_limits[1]), cell, -1)

    def of_pool(self, shapes: np.ndarray) -> np.ndarray:
        return self.cell_of(features(shapes))

    def of_participants(self, shapes: np.ndarray) -> Mix:
        return Mix(np.arange(len(shapes)), self.of_pool(shapes), np.ones(len(shapes)))


def choose_bins(treatment: np.ndarray, pool: np.ndarray, how: str | list[int], scale: float = 1) -> Bins:
    """Bins that hold equal numbers of participants. The shapes are (meters, 168), and the pool's are in random order.

    `pool` is a sample of a pool that is `scale` times as large. `how` is the most bins of each feature, or "auto", or
    "distance". Bins are added to each feature in turn while every cell can supply its participants.

    Source: OpenDSM 1.2.7's stratified sampling and its distance variant; see docs/groupings.md.
    """
    ours, theirs = features(treatment), features(pool)
    low, high = ours[:, 0].min(), ours[:, 0].max()
    limits = low - 0.5 * abs(low), high + 0.5 * abs(high)
    if scale * ((theirs[:, 0] >= limits[0]) & (theirs[:, 0] <= limits[1])).sum() < AUTO_RATIO * len(ours):
        limits = -np.inf, np.inf
    ordered = np.sort(ours, axis=0)

    def tried(counts: tuple[int, ...]) -> tuple[Bins, np.ndarray, np.ndarray, float]:
        """With the participants' shares, the pool's cells, and the drawn meters for each participant."""
        cuts = (np.arange(1, count) * len(ours) // count for count in counts)
        edges = [(ordered[at - 1, column] + ordered[at, column]) / 2 for column, at in enumerate(cuts)]
        bins = Bins([np.unique(each) for each in edges], limits)
        participants, cell = np.bincount(bins.cell_of(ours), minlength=bins.count), bins.cell_of(theirs)
        supply = np.bincount(cell[cell >= 0], minlength=bins.count)[participants > 0] / participants[participants > 0]
        return bins, participants / len(ours), cell, scale * supply.min()

    most = np.minimum(how if isinstance(how, list) else [MOST_BINS] * FEATURES, len(ours))
    counts, finest = (1,) * FEATURES, tried((1,) * FEATURES)[0]
    if how == "distance":
        bands, daily, too_fine = (
            _bands(daily_shapes(treatment)),
            daily_shapes(pool).astype(np.float32),
            np.zeros((0, FEATURES)),
        )
        least = np.inf
        for counts in product(*(range(1, each + 1) for each in most)):
            if (too_fine <= counts).all(axis=1).any():
                continue
            bins, shares, cell, ratio = tried(counts)
            in_cell = np.bincount(cell[cell >= 0], minlength=bins.count)
            drawn = drawn_from(cell, quotas(shares, in_cell, METERS_COMPARED, bins.shortfall))
            if ratio < DISTANCE_RATIO or not len(drawn):
                too_fine = np.vstack([too_fine, counts])
            elif (distance := ((_bands(daily[drawn]) - bands) ** 2).sum()) < least:
                least, finest = distance, bins
        return finest
    for _, feature in product(range(MOST_BINS), range(FEATURES)):
        finer = tuple(count + (at == feature) for at, count in enumerate(counts))
        if finer[feature] <= most[feature] and (found := tried(finer))[3] >= AUTO_RATIO:
            counts, finest = finer, found[0]
    return finest


def _bands(daily: np.ndarray) -> np.ndarray:
    """(48, 25): in each hour, the mean load of each quantile band of (meters, 48)."""
    ordered = np.ascontiguousarray(daily.repeat(BANDS, axis=0).T if len(daily) < 10 * BANDS else daily.T)
    ordered.sort()
    edges = np.arange(BANDS + 1) * ordered.shape[1] // BANDS
    return np.add.reduceat(ordered, edges[:-1], axis=1) / np.diff(edges)
