"""A group's load on some days, forecast from its other days.

Each day's 24 hours become 24 cosine waves. A wave's amplitude is a regression, shared by all waves, plus a Gaussian
process over days: a mean for each day type, a weekday's own habit, and drift. Every variance is chosen by the
likelihood of the group's own days, so nothing is tuned to a data set. The errors left when each day is left out have
a closed form, and are what intervals are made from.
"""

from dataclasses import dataclass
from functools import lru_cache
from itertools import product

import numpy as np
from scipy.fft import dct

from drspark.methods.calendar.days import Days
from drspark.methods.calibrated.predictors import Family

MIN_DAYS, MIN_DAYS_OF_TYPE = 10, 2
WAVES = dct(np.eye(24), norm="ortho", axis=0)
# Waves of like speed share their variances.
BAND = np.repeat(np.arange(6), [1, 2, 3, 4, 6, 8])
# Relative to a day's own noise: the variance of a weekday's habit, of drift, and how many days drift remembers.
KERNELS = [
    (habit, *drift)
    for habit, drift in product((0.02, 0.2, 1.0), [(0.0, 1.0), *product((0.3, 1.5, 8.0), (2.0, 8.0, 40.0))])
]
SAME_TYPE_DRIFT = 0.35
FREE = 1e5  # a variance so wide that it constrains nothing
PASSES, SHRINKING_STEPS = 2, 3
LEAST_ERROR = 0.01
OUTLIER_FREEDOM = 4.0


@dataclass(frozen=True)
class DayForecast:
    """A group's forecast load on the target days, with the errors that it might have.

    Source: drspark's own; see docs/calibrated.md.
    """

    kwh: np.ndarray  # (targets, 24)
    cholesky_factor: np.ndarray  # (targets, 24, 24): lower triangular, of the errors' covariance
    whitened_errors: np.ndarray  # (days, 24): each day's errors when left out, whitened. NaN for a day not used
    persistence: float  # the correlation of the regression's errors on consecutive days

    def given(self, target: int, first_hours_kwh: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Update one target day's forecast with the load of its first hours, by conditioning the Gaussian.

        `first_hours_kwh` is (known hours,), and may be empty. Returns the day's (24,) load, and (days, 24) errors that
        it might have, one row from each day left out. Both are kWh.

        Source: drspark's own; see docs/calibrated.md.
        """
        factor, known = self.cholesky_factor[target], len(first_hours_kwh)
        whitened = np.linalg.solve(factor[:known, :known], first_hours_kwh - self.kwh[target, :known])
        return self.kwh[target] + factor[:, :known] @ whitened, -self.whitened_errors[:, known:] @ factor[:, known:].T


def can_forecast(days: Days, usable: np.ndarray, targets: range) -> bool:
    """Whether at least ten days are `usable` (days,), with at least two of each target day's type.

    Source: drspark's own; see docs/calibrated.md.
    """
    of_type = (usable & (days.is_off == days.is_off[targets, None])).sum(axis=1)
    return bool(usable.sum() >= MIN_DAYS and of_type.min() >= MIN_DAYS_OF_TYPE)


def forecast(days: Days, kwh: np.ndarray, usable: np.ndarray, targets: range, families: list[Family]) -> DayForecast:
    """Forecast a group's load on the `targets` days, by ridge regression plus a Gaussian process over days.

    `kwh` is (days, 24), and only the rows that are `usable` (days,) are read. Each of `families` is
    (predictors, days, 24).

    Source: drspark's own; see docs/calibrated.md.
    """
    used = np.flatnonzero(usable)
    order, count = np.r_[used, targets], len(used)
    is_off = days.is_off[order]
    usual = np.where(is_off[:, None], *(_mean(kwh[used][is_off[:count] == kind]) for kind in (True, False)))
    load = kwh[used] - usual[:count]
    predictors, family = _standardised(families, order, count, is_off)
    kernels = _kernels(tuple(order - order[0]), tuple(days.weekday[order]), tuple(is_off))
    floor = 1e-9 * max(np.abs(kwh[used]).mean(), 1e-9)

    residual, noise, prior = load, np.ones(count), np.full(family.max(initial=0) + 1, 0.1)
    scale = _hourly_scale(load, floor)
    # Data without noise would otherwise drive the variances to zero, and the algebra into rounding error.
    predictors, floor = predictors * scale.mean(), floor + LEAST_ERROR * scale.mean()
    for number in range(PASSES):
        to_waves = WAVES / scale
        y, x = to_waves @ load.T, np.tensordot(to_waves, predictors, (1, 2)).transpose(0, 2, 1)
        kernel, variance = _likeliest(kernels, count, to_waves @ residual.T / np.sqrt(noise))
        if number == 0:
            # Before any regression, the waves that it would explain look noisy, and would be given no say in it.
            variance = np.full(24, variance.mean())
        inverse = np.linalg.inv(kernel[:, :count, :count] + np.diag(noise))[BAND] / variance[:, None, None]
        weighted_x = inverse @ x[:, :count]
        flat = weighted_x.reshape(24 * count, -1)
        slopes, slope_covariance, prior = _ridge_fit(
            flat.T @ x[:, :count].reshape(flat.shape), flat.T @ y.ravel(), family, prior
        )
        wave_residual = y - x[:, :count] @ slopes
        weighted_residual = (inverse @ wave_residual[:, :, None])[:, :, 0]
        precision = np.diagonal(inverse, axis1=1, axis2=2)
        left_out_residual = weighted_residual / precision
        residual = wave_residual.T @ WAVES * scale
        used_scale, used_noise = scale, noise
        scale = _hourly_scale(left_out_residual.T @ WAVES * scale / np.sqrt(noise)[:, None], floor)
        noise = _noise_of_days(left_out_residual**2 / variance[:, None])

    from_waves = used_scale[:, None] * WAVES.T
    day_weights = (kernel[:, count:, :count][BAND] * variance[:, None, None]) @ inverse
    unexplained = x[:, count:] - day_weights @ x[:, :count]
    mean = x[:, count:] @ slopes + (day_weights @ wave_residual[:, :, None])[:, :, 0]
    explained = (day_weights * kernel[:, count:, :count][BAND]).sum(axis=2)
    process = np.diagonal(kernel, axis1=1, axis2=2)[BAND, count:] - explained
    covariance = _diagonal((variance[:, None] * (1 + process)).T) + _sandwich(unexplained, slope_covariance)

    left_out_covariance = np.linalg.inv(_diagonal(precision.T) - _sandwich(weighted_x, slope_covariance))
    errors = from_waves @ left_out_covariance @ weighted_residual.T[:, :, None]
    # Whitened as an ordinary day would be, so that the errors of badly fitted days stay as large as they were.
    ordinary = left_out_covariance - _diagonal(np.outer(used_noise - 1, variance))
    whitened_errors = np.full((len(days), 24), np.nan)
    whitened_errors[used] = np.linalg.solve(_cholesky_factor(ordinary, from_waves), errors)[:, :, 0]
    level, follows = wave_residual[0] - wave_residual[0].mean(), np.diff(used) == 1
    persistence = (level[1:] * level[:-1])[follows].sum() / max(follows.sum(), 1) / max(level.var(), 1e-30)
    return DayForecast(
        usual[count:] + (from_waves @ mean).T,
        _cholesky_factor(covariance, from_waves),
        whitened_errors,
        float(persistence),
    )


def _mean(rows: np.ndarray) -> np.ndarray:
    return rows.sum(axis=0) / max(len(rows), 1)


def _standardised(
    families: list[Family], order: np.ndarray, count: int, is_off: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """(predictors, days, 24), with each family's total variance 1; and each predictor's family."""
    predictors = np.concatenate([np.zeros((1, len(order), 24)), *(each[:, order] for each in families)])
    family = np.repeat(np.arange(len(families) + 1), [1, *map(len, families)])
    for kind in (is_off, ~is_off):
        if kind[:count].any():
            predictors[:, kind] -= predictors[:, :count][:, kind[:count]].mean(axis=1, keepdims=True)
    variance = np.bincount(family, (predictors[:, :count] ** 2).mean(axis=(1, 2)))
    return predictors / np.sqrt(np.where(variance > 1e-18, variance, np.inf))[family, None, None], family


@lru_cache(maxsize=8)
def _kernels(day: tuple[int, ...], weekday: tuple[int, ...], is_off: tuple[bool, ...]) -> "_Kernels":
    apart, same_type = np.abs(np.subtract.outer(day, day)), np.equal.outer(is_off, is_off)
    same_weekday, shared = np.equal.outer(weekday, weekday) & same_type, 1 - SAME_TYPE_DRIFT * ~same_type
    return _Kernels(
        np.array(
            [
                FREE * same_type + habit * same_weekday + drift * shared * np.exp(-apart / memory)
                for habit, drift, memory in KERNELS
            ]
        )
    )


class _Kernels:
    def __init__(self, matrices: np.ndarray) -> None:
        self.matrices = matrices
        self._inverted: tuple[np.ndarray, np.ndarray] | None = None

    def inverted(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        if self._inverted is None or self._inverted[0].shape[1] != count:
            whole = self.matrices[:, :count, :count] + np.eye(count)
            self._inverted = np.linalg.inv(whole), np.linalg.slogdet(whole)[1]
        return self._inverted


def _likeliest(kernels: _Kernels, count: int, waves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each band's kernel, averaged by likelihood, and each wave's noise variance. `waves` is (24, days)."""
    inverse, log_determinant = kernels.inverted(count)
    freedom = count - 2
    variance = ((waves @ inverse) * waves).sum(axis=2).clip(LEAST_ERROR) / freedom
    fit = -0.5 * (freedom * np.log(variance) + log_determinant[:, None]) @ (BAND[:, None] == np.unique(BAND))
    weight = np.exp(fit - fit.max(axis=0))
    weight /= weight.sum(axis=0)
    log_variance = (weight[:, BAND] * np.log(variance)).sum(axis=0)
    # Neighbouring waves are alike, and one wave's estimate is rough.
    log_variance[2:-1] = np.convolve(log_variance[1:], [0.25, 0.5, 0.25], "valid")
    return np.tensordot(weight, kernels.matrices, (0, 0)), np.exp(log_variance)


def _ridge_fit(
    gram: np.ndarray, moment: np.ndarray, family: np.ndarray, prior: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Ridge slopes, their covariance, and each family's prior variance by MacKay's evidence updates."""
    for _ in range(SHRINKING_STEPS):
        slope_covariance = np.linalg.inv(gram + np.diag(1 / prior[family]))
        slopes = slope_covariance @ moment
        determined = np.bincount(family, 1 - np.diagonal(slope_covariance) / prior[family])
        prior = ((np.bincount(family, slopes**2) + 1e-3) / (determined.clip(0) + 0.1)).clip(1e-5, 1e6)
    return slopes, slope_covariance, prior


def _hourly_scale(errors: np.ndarray, floor: float) -> np.ndarray:
    variance = (errors**2).mean(axis=0)
    smooth = np.convolve(np.r_[variance[-2:], variance, variance[:2]], np.array([1, 2, 3, 2, 1]) / 9, "valid")
    return np.sqrt(smooth + 0.05 * variance.mean()) + floor


def _noise_of_days(squares: np.ndarray) -> np.ndarray:
    """Give more noise, and so less weight, to days that fit badly, such as an outage. `squares` is (24, days)."""
    size = squares[:6].mean(axis=0)
    return ((OUTLIER_FREEDOM + 2 * size / max(np.median(size), 1e-12)) / (OUTLIER_FREEDOM + 2)).clip(1, 1e4)


def _diagonal(rows: np.ndarray) -> np.ndarray:
    return rows[:, :, None] * np.eye(rows.shape[1])


def _sandwich(x: np.ndarray, middle: np.ndarray) -> np.ndarray:
    """(24, days, predictors) to (days, 24, 24)."""
    by_day = np.ascontiguousarray(x.transpose(1, 0, 2))
    return (by_day.reshape(-1, len(middle)) @ middle).reshape(by_day.shape) @ by_day.transpose(0, 2, 1)


def _cholesky_factor(covariance: np.ndarray, from_waves: np.ndarray) -> np.ndarray:
    hourly = from_waves @ covariance @ from_waves.T
    return np.linalg.cholesky(
        (hourly + hourly.transpose(0, 2, 1)) / 2 + 1e-9 * _diagonal(np.diagonal(hourly, axis1=1, axis2=2))
    )
