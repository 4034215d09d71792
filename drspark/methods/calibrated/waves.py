"""A day's 24 hours as 24 cosine waves, and the Gaussian processes that a wave's size may follow over the days."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from drspark.methods.calendar.days import Days

MIN_DAYS, MIN_DAYS_OF_TYPE = 10, 2
# The orthonormal discrete cosine transform: a row for each wave.
WAVES = np.cos(np.pi * np.outer(np.arange(24), np.arange(24) + 0.5) / 24) / np.sqrt(np.r_[24, [12] * 23])[:, None]
# Waves of like speed share their kernel.
BAND = np.repeat(np.arange(6), [1, 2, 3, 4, 6, 8])
SAME_TYPE_DRIFT = 0.35
FREE = 1e3  # a variance that hardly constrains; a wider one would only magnify rounding
OUTLIER_FREEDOM = 4.0
# Relative to a day's own noise: the variance of a weekday's habit, of drift, and how many days drift remembers.
Kernel = tuple[float, float, float]


@dataclass(frozen=True)
class Kernels:
    """Several kernels over the days that are used, followed by the target days.

    Source: drspark's own; see docs/calibrated.md.
    """

    matrices: np.ndarray  # (kernels, used and targets, used and targets)
    inverse: np.ndarray  # (kernels, used, used), with a day's own noise added
    log_determinant: np.ndarray  # (kernels,)

    @staticmethod
    def over(days: Days, used: np.ndarray, targets: range, kernels: Sequence[Kernel]) -> "Kernels":
        order = np.r_[used, targets]
        return _kernels(*map(tuple, (order - order[0], days.weekday[order], days.is_off[order], kernels)), len(used))

    def weights(self, variance: np.ndarray) -> np.ndarray:
        """Each kernel's share of each band's likelihood: (..., 24, kernels) noise variances give (..., 6, kernels)."""
        fit = -0.5 * ((self.inverse.shape[1] - 2) * np.log(variance) + self.log_determinant)
        fit = np.add.reduceat(fit, np.searchsorted(BAND, np.unique(BAND)), axis=-2)
        weight = np.exp(fit - fit.max(axis=-1, keepdims=True))
        return weight / weight.sum(axis=-1, keepdims=True)


@lru_cache(maxsize=8)
def _kernels(
    day: tuple[int, ...], weekday: tuple[int, ...], is_off: tuple[bool, ...], kernels: tuple[Kernel, ...], used: int
) -> Kernels:
    apart, same_type = np.abs(np.subtract.outer(day, day)), np.equal.outer(is_off, is_off)
    same_weekday, shared = np.equal.outer(weekday, weekday) & same_type, 1 - SAME_TYPE_DRIFT * ~same_type
    matrices = np.array(
        [
            FREE * same_type + habit * same_weekday + drift * shared * np.exp(-apart / memory)
            for habit, drift, memory in kernels
        ]
    )
    whole = matrices[:, :used, :used] + np.eye(used)
    return Kernels(matrices, np.linalg.inv(whole), np.linalg.slogdet(whole)[1])


def can_forecast(days: Days, usable: np.ndarray, targets: range) -> bool:
    """Whether at least ten days are `usable` (days,), with at least two of each target day's type.

    Source: drspark's own; see docs/calibrated.md.
    """
    of_type = (usable & (days.is_off == days.is_off[targets, None])).sum(axis=1)
    return bool(usable.sum() >= MIN_DAYS and of_type.min() >= MIN_DAYS_OF_TYPE)


def usual_load(kwh: np.ndarray, is_off: np.ndarray) -> np.ndarray:
    """The mean of the used days (..., used, 24) that are of each day's type, for the used days and then the targets."""
    same_type = np.equal.outer(is_off, is_off[: kwh.shape[-2]])
    return same_type / same_type.sum(axis=1, keepdims=True) @ kwh


def smoothed_variance(variance: np.ndarray) -> np.ndarray:
    """Neighbouring hours are alike, and one hour's estimate is rough. Both arrays are (..., 24).

    Source: drspark's own.
    """
    smooth = sum(np.roll(variance, shift, -1) * (3 - abs(shift)) / 9 for shift in range(-2, 3))
    return smooth + 0.05 * variance.mean(axis=-1, keepdims=True)


def smoothed_over_waves(log_variance: np.ndarray) -> np.ndarray:
    """The same for waves, but for the slowest two, which stand apart. Both arrays are (..., 24).

    Source: drspark's own.
    """
    smooth = log_variance.copy()
    smooth[..., 2:-1] = (log_variance[..., 1:-2] + 2 * log_variance[..., 2:-1] + log_variance[..., 3:]) / 4
    return smooth


def noise_of_days(squares: np.ndarray) -> np.ndarray:
    """Give more noise, and so less weight, to days that fit badly, such as an outage. Both arrays are (..., days).

    Source: the weights of a Student's t likelihood.
    """
    typical = np.median(squares, axis=-1, keepdims=True).clip(1e-12 * squares.mean(axis=-1, keepdims=True) + 1e-300)
    return ((OUTLIER_FREEDOM + 2 * squares / typical) / (OUTLIER_FREEDOM + 2)).clip(1, 1e4)
