"""A group's load on some days, forecast from its other days.

Each day's 24 hours become 24 cosine waves. A wave's amplitude is a regression, shared by all waves, plus a Gaussian
process over days: a mean for each day type, a weekday's own habit, and drift. Every variance is chosen by the
likelihood of the group's own days, so nothing is tuned to a data set. The errors left when each day is left out have
a closed form, and are what intervals are made from.
"""

from itertools import product

import numpy as np

from drspark.methods.calendar.days import Days
from drspark.methods.calibrated.day_forecast import DayForecast, cholesky, diagonal
from drspark.methods.calibrated.predictors import Family, standardised
from drspark.methods.calibrated.waves import (
    BAND,
    WAVES,
    Kernels,
    noise_of_days,
    smoothed_over_waves,
    smoothed_variance,
    usual_load,
)

KERNELS = [
    (habit, drift, memory)
    for habit, (drift, memory) in product((0.02, 0.2, 1.0), [(0.0, 1.0), *product((0.3, 1.5, 8.0), (2.0, 8.0, 40.0))])
]
# For a load that moves smoothly and far, as in a busy week. Otherwise those days would be taken for outliers.
KERNELS += [(habit, drift, memory) for habit in (0.02, 1.0) for drift, memory in ((60.0, 10.0), (400.0, 40.0))]
PASSES, SHRINKING_STEPS = 2, 3
LEAST_ERROR = 0.01
# Hours differ in their noise by less than their estimates do. At 1, a quiet night's surprise would be magnified by day.
SCALE_POWER = 0.6


def forecast(
    days: Days, kwh: np.ndarray, usable: np.ndarray, targets: range, families: list[Family]
) -> tuple[DayForecast, float, float]:
    """Forecast a group's load on the `targets` days, by ridge regression plus a Gaussian process over days.

    `kwh` is (days, 24), and only the rows that are `usable` (days,) are read. Each of `families` is
    (predictors, days, 24). Also returns the correlation of the regression's errors on consecutive days, and the
    share of the variance of a target day's total that is due to the slopes.

    Source: drspark's own; see docs/calibrated.md.
    """
    used = np.flatnonzero(usable)
    order, count = np.r_[used, targets], len(used)
    is_off = days.is_off[order]
    usual = usual_load(kwh[used], is_off)
    load = kwh[used] - usual[:count]
    predictors, family = standardised(families, order, count, is_off)
    kernels = Kernels.over(days, used, targets, KERNELS)
    floor = 1e-9 * max(np.abs(kwh[used]).mean(), 1e-9)

    # A jagged day has a false spike or a dropout, which must not set its hour's scale.
    noise = noise_of_days((np.diff(load) ** 2).mean(axis=1) + floor**2)
    residual, prior, scale = load, np.full(family.max(initial=0) + 1, 0.1), _hourly_scale(load, noise, floor)
    # Data without noise would otherwise drive the variances to zero, and the algebra into rounding error.
    predictors, floor = predictors * scale.mean(), floor + LEAST_ERROR * scale.mean()
    for number in range(PASSES):
        to_waves = WAVES / scale
        y, x = to_waves @ load.T, np.tensordot(to_waves, predictors, (1, 2)).transpose(0, 2, 1)
        kernel, variance = _likeliest(kernels, to_waves @ residual.T / np.sqrt(noise))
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
        noise = noise_of_days((left_out_residual[:6] ** 2 / variance[:6, None]).mean(axis=0) + 1e-12)
        scale = _hourly_scale(left_out_residual.T @ WAVES * scale, noise, floor)
        scale = scale.mean() * (scale / scale.mean()) ** SCALE_POWER

    from_waves = used_scale[:, None] * WAVES.T
    day_weights = (kernel[:, count:, :count][BAND] * variance[:, None, None]) @ inverse
    unexplained = x[:, count:] - day_weights @ x[:, :count]
    mean = x[:, count:] @ slopes + (day_weights @ wave_residual[:, :, None])[:, :, 0]
    # In exact arithmetic `implied` is `across`. This form cancels the weights' rounding, which a wide prior magnifies.
    across = kernel[:, count:, :count][BAND]
    implied = day_weights @ (kernel[:, :count, :count] + np.diag(used_noise))[BAND]
    explained = (day_weights * (2 * across - implied)).sum(axis=2)
    process = np.diagonal(kernel, axis1=1, axis2=2)[BAND, count:] - explained
    of_slopes, whole_day = _sandwich(unexplained, slope_covariance), from_waves.sum(axis=0)
    covariance = diagonal((variance[:, None] * (1 + process)).T) + of_slopes
    slope_share = (whole_day @ of_slopes @ whole_day).sum() / (whole_day @ covariance @ whole_day).sum()

    left_out_covariance = np.linalg.inv(diagonal(precision.T) - _sandwich(weighted_x, slope_covariance))
    errors = from_waves @ left_out_covariance @ weighted_residual.T[:, :, None]
    # Whitened as an ordinary day would be, so that the errors of badly fitted days stay as large as they were.
    ordinary = left_out_covariance - diagonal(np.outer(used_noise - 1, variance))
    whitened = -np.linalg.solve(cholesky(from_waves @ ordinary @ from_waves.T), errors)[:, :, 0]
    level, follows = wave_residual[0] - wave_residual[0].mean(), np.diff(used) == 1
    persistence = (level[1:] * level[:-1])[follows].sum() / max(follows.sum(), 1) / max(level.var(), 1e-30)
    of_load = (
        usual[count:] + (from_waves @ mean).T,
        usual[count:],
        usual_load(np.abs(kwh[used]), is_off)[count:],
        from_waves @ covariance @ from_waves.T,
        whitened,
    )
    return DayForecast(days, used, targets, *(each[None] for each in of_load)), float(persistence), float(slope_share)


def _likeliest(kernels: Kernels, waves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each band's kernel, averaged by likelihood, and each wave's noise variance. `waves` is (24, days)."""
    variance = ((waves @ kernels.inverse) * waves).sum(axis=2).clip(LEAST_ERROR).T / (waves.shape[1] - 2)
    weight = kernels.weights(variance)
    log_variance = smoothed_over_waves((weight[BAND] * np.log(variance)).sum(axis=1))
    return np.tensordot(weight, kernels.matrices, 1), np.exp(log_variance)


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


def _hourly_scale(errors: np.ndarray, noise: np.ndarray, floor: float) -> np.ndarray:
    return np.sqrt(smoothed_variance((errors**2 / noise[:, None]).mean(axis=0))) + floor


def _sandwich(x: np.ndarray, middle: np.ndarray) -> np.ndarray:
    """(24, days, predictors) to (days, 24, 24)."""
    by_day = np.ascontiguousarray(x.transpose(1, 0, 2))
    return (by_day.reshape(-1, len(middle)) @ middle).reshape(by_day.shape) @ by_day.transpose(0, 2, 1)
