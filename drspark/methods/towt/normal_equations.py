"""Thousands of tiny least-squares problems at once."""

import numpy as np

# A direction whose sum of squares (°F²) is below either bound holds rounding error, not weather.
ABSOLUTE_FLOOR = 1e-6
RELATIVE_FLOOR = 1e-10
# The pivots of an elimination only bound the smallest eigenvalue from above, so they are judged with a margin.
PIVOT_MARGIN = 1e3


def solve(gram: np.ndarray, moment: np.ndarray, used: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Solve the normal equations of many small least-squares fits at once.

    `gram` (X'X) is (fits, k, k) and `moment` (X'y) is (fits, k). Features that are not `used` (fits, k) must be zero in
    both. Returns the slopes (fits, k), and whether each fit is rank deficient (fits,). A combination of features that
    never varies gets zero slope.

    Source: ordinary least squares. The zero slope is drspark's own; see docs/method.md.
    """
    floor = ABSOLUTE_FLOOR + RELATIVE_FLOOR * np.trace(gram, axis1=1, axis2=2)
    slopes, doubtful = _eliminate(gram, moment, used, floor * PIVOT_MARGIN)
    deficient = np.zeros(len(gram), dtype=bool)
    if doubtful.any():
        values, vectors = np.linalg.eigh(gram[doubtful])
        varies = values > floor[doubtful, None]
        along = np.einsum("fij,fi->fj", vectors, moment[doubtful]) / np.where(varies, values, np.inf)
        slopes[doubtful] = np.einsum("fij,fj->fi", vectors, along)
        deficient[doubtful] = varies.sum(axis=1) < used[doubtful].sum(axis=1)
    return slopes, deficient


def _eliminate(
    gram: np.ndarray, moment: np.ndarray, used: np.ndarray, floor: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Jordan elimination across all fits. LAPACK would raise for the whole batch on one singular fit."""
    size = moment.shape[1]
    system = np.concatenate([gram, moment[:, :, None]], axis=2).transpose(1, 2, 0).copy()
    doubtful = np.zeros(len(gram), dtype=bool)
    for k in range(size):
        usable = system[k, k] > floor
        # A feature that is zero throughout has no row to eliminate, but still makes the fit deficient.
        doubtful |= used[:, k] & ~usable
        row = system[k, k:] / np.where(usable, system[k, k], np.inf)
        system[:, k:] -= system[:, k, None] * row
        system[k, k:] = row
    return system[:, size].T.copy(), doubtful
