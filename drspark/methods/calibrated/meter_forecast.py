"""Many meters' loads on some days, each forecast from its own other days and the weather.

It is the model of `group_forecast` with less to choose. Meters with the same days then share every large matrix, and
each needs only products with them.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from drspark.methods.calendar.days import Days
from drspark.methods.calibrated.day_forecast import OTHER_TYPE_WEIGHT, DayForecast, cholesky
from drspark.methods.calibrated.predictors import Family, standardised
from drspark.methods.calibrated.waves import (
    BAND,
    WAVES,
    Kernels,
    smoothed_over_waves,
    smoothed_variance,
    usual_load,
)

KERNELS = [
    (habit, drift, memory)
    for habit in (0.03, 0.5)
    for drift, memory in ((0, 1), (0.4, 3), (0.4, 20), (2, 3), (2, 20), (10, 3), (10, 20))
]
# The regression weighs the days by one middling kernel, and takes faster waves to have less noise.
REGRESSION_KERNEL, WAVE_PRECISION = (0.2, 1.5, 8.0), 1.0 + np.arange(24)
# The slopes' prior variance, relative to the noise, is averaged over these by their likelihood.
PRIOR_SCALES = 10 ** np.arange(-4, 2.1, 0.5)
# In root mean squares. One false spike must not decide a forecast.
SPIKE_LIMIT = 6.0
LEAST_VARIANCE = 1e-8


@dataclass(frozen=True)
class MeterModel:
    """What meters share if they have the same weather and the same `used` days.

    Source: drspark's own; see docs/calibrated.md.
    """

    days: Days
    used: np.ndarray
    targets: range
    families: list[Family]
    priors: list[float]  # each family's variance, relative to the others'

    @cached_property
    def _regression(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Predictors turned so that their slopes are independent, as (predictors, 24 waves, days).

        Also the same weighted for the used days, their sums of squares, the days' weights, and what of the predictors
        on the targets is not carried over from other days.
        """
        order, count = np.r_[self.used, self.targets], len(self.used)
        predictors, family = standardised(self.families, order, count, self.days.is_off[order])
        x = (predictors * np.sqrt(np.r_[0, self.priors][family])[:, None, None] @ WAVES.T).swapaxes(1, 2)
        kernel = Kernels.over(self.days, self.used, self.targets, [REGRESSION_KERNEL])
        weighted = (x[:, :, :count] @ kernel.inverse[0] * WAVE_PRECISION[:, None]).reshape(len(x), -1)
        squares, turn = np.linalg.eigh(weighted @ x[:, :, :count].reshape(weighted.shape).T)
        x = np.tensordot(turn.T, x, 1)
        unexplained = x[:, :, count:] - x[:, :, :count] @ kernel.inverse[0] @ kernel.matrices[0, :count, count:]
        return x, turn.T @ weighted, squares.clip(0), kernel.inverse[0], unexplained.transpose(2, 0, 1) @ WAVES

    def forecast(self, kwh: np.ndarray) -> DayForecast:
        """`kwh` is (meters, used days, 24), with no gaps.

        Source: drspark's own; see docs/calibrated.md.
        """
        count, is_off = len(self.used), self.days.is_off[np.r_[self.used, self.targets]]
        limit = SPIKE_LIMIT * np.sqrt(((load := kwh - (usual := usual_load(kwh, is_off))[:, :count]) ** 2).mean((1, 2)))
        scale = (limit / SPIKE_LIMIT + 1e-9 * np.abs(usual).mean(axis=(1, 2)) + 1e-30)[:, None, None]
        y = WAVES @ (load / scale).clip(-SPIKE_LIMIT, SPIKE_LIMIT).swapaxes(1, 2)
        explained, slope_covariance = self._regressed(y)
        carried, errors = self._drifted(y - explained[:, :, :count])
        covariance = _hourly_covariance(errors, np.where(is_off[:count] == is_off[count], 1, OTHER_TYPE_WEIGHT))
        whitened = -np.linalg.solve(cholesky(covariance), WAVES.T @ errors).swapaxes(1, 2)
        return DayForecast(
            self.days,
            self.used,
            self.targets,
            usual[:, count:] + scale * ((explained[:, :, count:] + carried).swapaxes(1, 2) @ WAVES),
            usual[:, count:],
            usual_load(np.abs(kwh), is_off)[:, count:],
            scale[:, None] ** 2 * (covariance[:, None] + slope_covariance),
            whitened,
        )

    def _regressed(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What the weather explains (meters, 24 waves, days), and the covariance that doubt about its slopes adds."""
        x, weighted, squares, inverse, unexplained = self._regression
        moment, freedom = y.reshape(len(y), -1) @ weighted.T, 24 * (len(self.used) - 2)
        total = np.einsum("mwd,mwd->mw", y @ inverse, y) @ WAVE_PRECISION
        shrunk = 1 / (squares + 1 / PRIOR_SCALES[:, None])
        left = (total[:, None] - moment**2 @ shrunk.T).clip(LEAST_VARIANCE)
        fit = -0.5 * (freedom * np.log(left) + np.log1p(np.outer(PRIOR_SCALES, squares)).sum(axis=1))
        weight = np.exp(fit - fit.max(axis=1, keepdims=True))
        weight /= weight.sum(axis=1, keepdims=True)
        slope_variance = weight * left / freedom @ shrunk
        covariance = (unexplained.swapaxes(1, 2) * slope_variance[:, None, None]) @ unexplained
        return np.tensordot(moment * (weight @ shrunk), x, 1), covariance

    def _drifted(self, residual: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What habit and drift carry to the targets, and each used day's residual when left out. All are in waves."""
        count, kernels = len(self.used), Kernels.over(self.days, self.used, self.targets, KERNELS)
        rows = residual.reshape(-1, count)
        solved = (rows @ np.hstack(list(kernels.inverse))).reshape(len(rows), -1, count)
        variance = (solved @ rows[:, :, None]).reshape(len(residual), 24, -1).clip(LEAST_VARIANCE) / (count - 2)
        weight = kernels.weights(variance)[:, BAND].reshape(len(rows), 1, -1)
        carrying = np.hstack(list(kernels.inverse @ kernels.matrices[:, :count, count:]))
        carried = weight @ (rows @ carrying).reshape(len(rows), len(KERNELS), -1)
        solved /= np.diagonal(kernels.inverse, axis1=1, axis2=2)
        return carried.reshape(len(residual), 24, -1), (weight @ solved).reshape(residual.shape)


def _hourly_covariance(errors: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """(meters, 24, 24) from (meters, 24 waves, days): independent waves, stretched to each hour's own variance."""
    weight = weight / weight.sum()
    of_waves = np.exp(smoothed_over_waves(np.log(errors**2 @ weight + LEAST_VARIANCE)))
    of_hours = smoothed_variance((WAVES.T @ errors) ** 2 @ weight) + LEAST_VARIANCE
    stretch = np.sqrt(of_hours / (of_waves @ WAVES**2))
    return (WAVES.T * of_waves[:, None]) @ WAVES * stretch[:, :, None] * stretch[:, None]
