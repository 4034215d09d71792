"""Two-sample tests, for many columns at once. They give what SciPy's give, which take most of a second to load."""

import numpy as np
from scipy.special import stdtr

from drspark.methods.compiled import compiled
from drspark.methods.late_imports import scipy_part

# With a larger sample than this, the Kolmogorov-Smirnov test is asymptotic.
LARGEST_EXACT_SAMPLE = 10_000


def welch_test(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Test whether each column of two (rows, columns) samples has the same mean. Returns t and its two-sided p-value.

    Both are NaN for a sample of one row, and for samples that hold only one value between them.

    Source: Welch, Biometrika 34, 1947.
    """
    if min(len(first), len(second)) < 2:
        return np.full(first.shape[1], np.nan), np.full(first.shape[1], np.nan)
    of_first, of_second = (sample.var(axis=0, ddof=1) / len(sample) for sample in (first, second))
    variance = of_first + of_second
    with np.errstate(divide="ignore", invalid="ignore"):
        statistic = (first.mean(axis=0) - second.mean(axis=0)) / np.sqrt(variance)
        freedom = variance**2 / (of_first**2 / (len(first) - 1) + of_second**2 / (len(second) - 1))
    return statistic, 2 * stdtr(np.where(variance > 0, freedom, 1), -np.abs(statistic))


def kolmogorov_smirnov_test(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Test whether each column of two samples has the same distribution. Returns D and its two-sided p-value.

    The samples are (rows, columns), with each column in ascending order.

    Source: Hodges, Arkiv för Matematik 3, 1958.
    """
    first_size, second_size = len(first), len(second)
    gaps = np.array([_widest_gap(*columns) for columns in zip(first.T, second.T, strict=True)])
    statistic = gaps / (first_size * second_size)
    if max(first_size, second_size) > LARGEST_EXACT_SAMPLE:
        effective_size = round(first_size * second_size / (first_size + second_size))
        return statistic, scipy_part("stats").kstwo.sf(statistic, effective_size)
    return statistic, np.array([_chance_of_gap(first_size, second_size, gap) for gap in gaps.tolist()])


def _widest_gap(first: np.ndarray, second: np.ndarray) -> int:
    """Find the widest gap between two sorted samples' distribution functions, times both their sizes."""
    values = np.concatenate([first, second])
    gaps = len(second) * first.searchsorted(values, "right") - len(first) * second.searchsorted(values, "right")
    return int(np.abs(gaps).max())


@compiled
def _chance_of_gap(first_size: int, second_size: int, gap: int) -> float:
    """Work out the chance that a random order of the two samples has a gap this wide.

    For `i` values of the first and `j` of the second, `chance[j]` is that the gap has been reached by then. Only the
    band in which it has not been reached for certain is visited.

    Source: Viehmann, "Numerically more stable computation of the p-values for the two-sample KS test", 2021.
    """
    chance, cleared = np.ones(second_size + 1), 0
    for i in range(first_size + 1):
        low = max((i * second_size - gap) // first_size + 1, 0)
        high = min((i * second_size + gap - 1) // first_size, second_size)
        for j in range(cleared, low):
            chance[min(j, second_size)] = 1.0
        cleared, before = low, 1.0
        for j in range(low, high + 1):
            step = 1 / max(i + j, 1)  # apart, so that no division waits for the value before
            before = chance[j] = i * step * chance[j] + j * step * before
    return float(chance[second_size])
