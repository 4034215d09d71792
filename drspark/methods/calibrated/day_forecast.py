"""Forecasts of whole days with the errors that they might have, and how a day's known hours sharpen them."""

from dataclasses import dataclass

import numpy as np

from drspark.methods.calendar.clock import positions
from drspark.methods.calendar.days import Days
from drspark.methods.calendar.events import Event
from drspark.methods.calibrated.waves import noise_of_days

# How far the hours' covariance is that of the errors that were seen, and not the model's.
SEEN_SHARE = 0.2
OTHER_TYPE_WEIGHT = 0.3
# A known hour is trusted less than the model says, and less still the earlier it is. As shares of its variance.
DOUBT, DOUBT_PER_HOUR = 0.15, 0.1
# Where no pool shows what a day was like, a forecast may be off by this share of its departure from the usual load.
DEPARTURE_ERROR = 0.15
# And its variance grows by this share for each standard deviation by which the weather is beyond the usual.
VARIANCE_PER_DISTANCE = 0.12


@dataclass(frozen=True)
class Harshness:
    """What makes the target days harder to forecast than the days that were fitted.

    Source: drspark's own; see docs/calibrated.md.
    """

    distance: np.ndarray  # (targets,) as `weather_distance` gives it
    unexplained: float = 1  # the share of the load's ups and downs that the pool does not show

    @property
    def variance_ratio(self) -> np.ndarray:
        return 1 + VARIANCE_PER_DISTANCE * self.unexplained * self.distance


@dataclass(frozen=True)
class DayForecast:
    """The forecasts of some loads on the target days. An error is forecast less truth, in kWh.

    Source: drspark's own; see docs/calibrated.md.
    """

    days: Days
    used: np.ndarray  # the positions of the days that were fitted
    targets: range
    kwh: np.ndarray  # (loads, targets, 24)
    usual_kwh: np.ndarray  # (loads, targets, 24): the mean of the used days of that type
    usual_size_kwh: np.ndarray  # the same of absolute loads
    covariance: np.ndarray  # (loads, targets, 24, 24) of the errors
    whitened_errors: np.ndarray  # (loads, used, 24): each day's errors when it is left out

    def given(self, known_kwh: np.ndarray, harshness: Harshness) -> tuple[np.ndarray, np.ndarray]:
        """Condition the first target day on its `known_kwh` (loads, 24), which is NaN in the other hours.

        Returns the loads (loads, targets, 24), and the errors that they might have (loads, targets, used, 24), one
        from each day left out.

        Source: drspark's own; see docs/calibrated.md.
        """
        kwh, errors = self.kwh.copy(), self._errors(self.harsh_covariance(harshness))
        is_known = np.isfinite(known_kwh)
        if len(hours := np.flatnonzero(is_known.any(axis=0))):
            gain = self._gain(is_known, hours)
            kwh[:, 0] += (np.nan_to_num(known_kwh - kwh[:, 0])[:, None, hours] @ gain)[:, 0]
            kwh[:, 0] = np.where(is_known, known_kwh, kwh[:, 0])
            errors[:, 0] = (errors[:, 0] - errors[:, 0][:, :, hours] @ gain) * ~is_known[:, None]
        # Variance grows with the load. Without a floor, an hour that is usually near zero would grow many times over.
        floor = 0.25 * self.usual_size_kwh.mean(axis=2, keepdims=True) + 1e-12
        growth = ((np.abs(kwh) + floor) / (self.usual_size_kwh + floor)).clip(1, 10)
        return kwh, errors * np.sqrt(growth)[:, :, None]

    def harsh_covariance(self, harshness: Harshness) -> np.ndarray:
        """Widen the `covariance` by what the days that were fitted cannot show."""
        doubt_kwh = DEPARTURE_ERROR * harshness.unexplained * (self.kwh - self.usual_kwh)
        covariance = self.covariance + doubt_kwh[..., None] * doubt_kwh[..., None, :]
        return np.asarray(covariance * harshness.variance_ratio[:, None, None])

    def _errors(self, covariance: np.ndarray) -> np.ndarray:
        return np.asarray(self.whitened_errors[:, None] @ cholesky(covariance).swapaxes(2, 3))

    def _gain(self, is_known: np.ndarray, hours: np.ndarray) -> np.ndarray:
        """(loads, hours, 24): what a surprise in each known hour adds to the others."""
        is_off, model = self.days.is_off, self.covariance[:, 0]
        errors = self._errors(self.covariance[:, :1])[:, 0]
        weight = np.where(is_off[self.used] == is_off[self.targets[0]], 1, OTHER_TYPE_WEIGHT)
        seen = (errors * (weight / noise_of_days((errors**2).mean(axis=2)))[:, :, None]).swapaxes(1, 2) @ errors
        size, seen_size = (np.trace(each, axis1=1, axis2=2)[:, None, None] for each in (model, seen))
        covariance = (1 - SEEN_SHARE) * model + SEEN_SHARE * size * (seen / seen_size.clip(1e-300))
        rows = covariance[:, hours] * is_known[:, hours, None]
        last = np.where(is_known, np.arange(24), 0).max(axis=1, keepdims=True)
        doubt = covariance[:, hours, hours] * (DOUBT + DOUBT_PER_HOUR * np.abs(last - hours))
        return np.linalg.solve(rows[:, :, hours] * is_known[:, None, hours] + diagonal(doubt), rows)

    def on_hours(self, event: Event, kwh: np.ndarray, errors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The results of `given`, as (loads, hours of the event's days) and (loads, days, those hours).

        Row d of the errors comes from the used days that start with day d, and is NaN for a day that was not used.
        """
        span = positions(event.day_hours, self.days.hours)
        day, hour = self.days.day_of_hour[span] - self.targets.start, self.days.clock_hour[span]
        laid_out = np.full((len(kwh), len(self.days), len(day)), np.nan)
        for number in range(len(self.targets)):
            of_day = np.flatnonzero(day == number)
            rolled = np.roll(errors[:, number], -number, axis=1) if number else errors[:, 0]
            laid_out[:, self.used, of_day[0] : of_day[-1] + 1] = rolled[:, :, hour[of_day]]
        return kwh[:, day, hour], laid_out


def diagonal(rows: np.ndarray) -> np.ndarray:
    """(..., n) to (..., n, n)."""
    return rows[..., None] * np.eye(rows.shape[-1])


def cholesky(covariance: np.ndarray) -> np.ndarray:
    """The lower factors of (..., 24, 24) matrices that rounding may have left a little short of positive definite."""
    symmetric = (covariance + covariance.swapaxes(-1, -2)) / 2
    return np.linalg.cholesky(symmetric + 1e-9 * diagonal(np.diagonal(covariance, axis1=-2, axis2=-1)))
