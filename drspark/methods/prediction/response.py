"""A group's saving in its next event, learnt from its earlier ones.

The saving in an hour is a scale times a level. The scale is the group's size, its load, or something between. The level
drifts from event to event, and depends on the time of day, the hour of the event, the temperature and the days in a
row. A Kalman filter follows it for each of some hundreds of candidates, which differ in their scale and in how large
each effect may be. The forecast averages them by how well each has predicted the events so far.

Source: West and Harrison, Bayesian Forecasting and Dynamic Models, 1997, chapters 4 and 12. The terms are
drspark's own.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import product

import numpy as np
from scipy.special import softmax

# The weights of the group's size, its load, and its load that the weather causes. Then each one's prior chance.
_SCALES = np.array([[1, 0, 0], [0.5, 0.5, 0], [0, 1, 0], [0, 0.5, 0.5], [0, 0.1, 0.9]])
_SCALE_PRIORS = np.array([0.35, 0.1, 0.25, 0.15, 0.15])
FIXED_ONLY, SHARE_ONLY = _SCALES[:, 0] == 1, _SCALES[:, 0] == 0
# Standard deviations, as shares of the level: of the time of day's effect, of the other effects, of the drift from one
# event to the next, and of one day's shock. The last is a factor on the errors that measurements claim.
_CANDIDATES = np.array(
    list(product(range(len(_SCALES)), (0.1, 0.6), (0.1, 0.5), (0, 0.04, 0.15), (0.02, 0.07, 0.18, 0.45), (0.5, 1, 1.6)))
)
_SCALE = _CANDIDATES[:, 0].astype(int)
_TIME_OF_DAY, _OTHER_EFFECTS, _DRIFT, _SHOCK, _NOISE = _CANDIDATES[:, 1:].T
_CLOCK_HOURS = np.arange(0, 24, 4)
# Of the effects in `_terms` after the time of day, against each other.
_EFFECT_SIZES = np.array([0.3, 0.5, 0.5, 0.3, 0.3, 0.4, 0.4])
# An event's hours are less independent than any candidate takes them to be, and old evidence fades.
EVIDENCE_WEIGHT, MEMORY = 0.6, 0.98
HOURS_AT_ONCE = 24


@dataclass(frozen=True)
class Call:
    """What is known beforehand of one group in one event. Arrays are (event hours,)."""

    clock_hour: np.ndarray
    called_share: np.ndarray  # of each hour
    temp_f: np.ndarray  # NaN without weather
    load_kw: np.ndarray  # forecast, without the event
    weather_kw: np.ndarray  # the part of it that the weather causes
    size_kw: float  # 1 for each home, and each other customer's mean load
    participants: int
    days_in_a_row: int  # with an event, before this one's
    is_off: bool
    sectors: Mapping[str, "Call"] = field(default_factory=dict)  # the same for each of the group's sectors

    @property
    def hours(self) -> float:
        return float(self.called_share.sum())

    @property
    def load_scale_kw(self) -> np.ndarray:
        """The load, kept off zero, since solar panels can take it there while the customers go on using energy."""
        return np.maximum(self.load_kw, max(0.25 * np.abs(self.load_kw).mean(), 0.02 * self.size_kw))


@dataclass(frozen=True)
class Spread:
    """Standard deviations in kWh: of each hour's saving, and of their total."""

    hourly_kwh: np.ndarray
    total_kwh: float

    def plus(self, other: "Spread") -> "Spread":
        """Add an error that is independent of this one."""
        return Spread(np.hypot(self.hourly_kwh, other.hourly_kwh), float(np.hypot(self.total_kwh, other.total_kwh)))

    def times(self, hourly: float, total: float) -> "Spread":
        return Spread(self.hourly_kwh * hourly, self.total_kwh * total)

    @classmethod
    def shared(cls, kwh: np.ndarray) -> "Spread":
        """That of an error which moves all hours together."""
        return cls(np.abs(kwh), float(abs(kwh.sum())))

    @property
    def correlation(self) -> float:
        """Between any two of the hours."""
        apart, together = (self.hourly_kwh**2).sum(), self.hourly_kwh.sum() ** 2
        if together <= apart:
            return 0.5
        return float(np.clip((self.total_kwh**2 - apart) / (together - apart), 0, 0.95))


@dataclass(frozen=True)
class Measurement:
    """What was measured of one group in one event."""

    savings_kwh: np.ndarray  # (event hours,)
    error: Spread
    # By how many percent a meter's saving grew with each percent of its usual load, and that figure's standard error.
    elasticity: tuple[float, float] = (np.nan, np.nan)


@dataclass(frozen=True)
class Expectation:
    savings_kwh: np.ndarray  # (event hours,)
    spread: Spread  # of the true saving
    error: Spread  # that its measurement will add


class Learner:
    """Give it a group's events in order. It `expects` each from those that it has `learnt` before."""

    def __init__(self, allowed_scales: np.ndarray | None = None) -> None:
        self.events = 0
        allowed = np.ones(len(_SCALES), dtype=bool) if allowed_scales is None else allowed_scales
        self._log_prior = np.where(allowed, np.log(_SCALE_PRIORS), -np.inf)
        self._log_likelihood = np.zeros(len(_CANDIDATES))
        self._elasticities: list[tuple[float, float]] = []
        self._levels: list[np.ndarray] = []  # each event's, by each scale
        self._errors: list[tuple[float, float]] = []  # each event's as a share of its load, and their correlation

    @property
    def share_chance(self) -> float:
        """The chance that the saving follows the load, and is not a fixed kW. A scale between the two counts half."""
        return float(self._weights() @ (1 - _SCALES[_SCALE, 0]))

    @property
    def share_chance_by_events(self) -> float:
        """The same, whichever scales are allowed."""
        return float(self._weights(np.log(_SCALE_PRIORS)) @ (1 - _SCALES[_SCALE, 0]))

    def learn(self, call: Call, outcome: Measurement) -> None:
        if not self.events:
            self._first = call
        scales = self._scales(call)
        squares = outcome.savings_kwh.sum() ** 2 + outcome.error.total_kwh**2
        self._levels.append(np.sqrt(squares + (1e-6 * call.size_kw) ** 2) / scales.sum(axis=1))
        if not self.events:
            self._start(outcome.savings_kwh.sum() / scales.sum(axis=1))
        self._covariance = self._drifted()
        self._log_likelihood *= MEMORY
        for start in range(0, len(call.clock_hour), HOURS_AT_ONCE):
            self._update(call, outcome, slice(start, start + HOURS_AT_ONCE))
        self._errors.append((outcome.error.hourly_kwh.sum() / call.load_scale_kw.sum(), outcome.error.correlation))
        if np.isfinite(outcome.elasticity).all():
            self._elasticities.append(outcome.elasticity)
        self.events += 1

    def expect(self, call: Call) -> Expectation:
        """Forecast an event, once at least one has been learnt."""
        weights, scale, terms = self._weights(), self._scales(call)[_SCALE], self._terms(call)
        covariance, (shock_kwh, hourly_shock_kwh) = self._drifted(), self._shocks(scale)
        means = scale * (self._mean @ terms.T)
        hourly = scale**2 * ((terms @ covariance) * terms).sum(axis=2) + shock_kwh**2 + hourly_shock_kwh**2
        summed = scale @ terms
        total = np.einsum("ci,cij,cj->c", summed, covariance, summed)
        total += shock_kwh.sum(axis=1) ** 2 + (hourly_shock_kwh**2).sum(axis=1)
        apart = means - weights @ means
        spread = Spread(np.sqrt(weights @ (hourly + apart**2)), np.sqrt(weights @ (total + apart.sum(axis=1) ** 2)))
        return Expectation(weights @ means, spread, self.measurement_error(call))

    def measurement_error(self, call: Call) -> Spread:
        """Expect the error of measuring an event to be the same share of its load as in recent ones."""
        if not self.events:
            return Spread.shared(0 * call.load_kw)
        share, correlation = np.average(self._errors, axis=0, weights=0.9 ** np.arange(self.events)[::-1])
        hourly_kwh = share * np.sqrt(self._weights() @ _NOISE**2) * call.load_scale_kw
        total = correlation * hourly_kwh.sum() ** 2 + (1 - correlation) * (hourly_kwh**2).sum()
        return Spread(hourly_kwh, float(np.sqrt(total)))

    def _weights(self, log_prior: np.ndarray | None = None) -> np.ndarray:
        of_scales = (self._log_prior if log_prior is None else log_prior) + np.log(
            _chance_of_elasticity(self._elasticities)
        )
        return np.asarray(softmax(of_scales[_SCALE] + EVIDENCE_WEIGHT * self._log_likelihood))

    def _scales(self, call: Call) -> np.ndarray:
        """Work out each scale, as (scales, hours). In the first event, each is the group's size on average."""

        def per_size(each: Call) -> np.ndarray:
            weather_kw = np.maximum(each.weather_kw, 0) + 0.1 * each.load_scale_kw
            return np.array([np.full(len(weather_kw), each.size_kw), each.load_scale_kw, weather_kw]) / each.size_kw

        relative = per_size(call) / per_size(self._first).mean(axis=1, keepdims=True)
        return np.asarray(_SCALES @ relative * call.size_kw * call.called_share)

    def _terms(self, call: Call) -> np.ndarray:
        """Lay out what the level depends on, as (hours, terms)."""
        hours_apart = np.abs((call.clock_hour[:, None] - _CLOCK_HOURS + 12) % 24 - 12)
        elapsed = np.arange(len(call.clock_hour))
        effects = np.broadcast_arrays(
            elapsed == 0,
            np.minimum(elapsed, 6) / 3,
            np.log(call.hours / self._first.hours),
            min(call.days_in_a_row, 4) / 2,
            np.nan_to_num(call.temp_f - self._first.temp_f.mean()) / 20,
            call.is_off,
            np.log1p(self.events / 5),
        )
        return np.column_stack([np.ones(len(elapsed)), np.exp(-0.5 * (hours_apart / 2.5) ** 2), *effects])

    def _level(self) -> np.ndarray:
        """The size of each candidate's level so far, which its shocks and its drift are shares of."""
        weights = 0.9 ** np.arange(len(self._levels))[::-1]
        return np.asarray(np.sqrt(np.average(np.square(self._levels), axis=0, weights=weights))[_SCALE])

    def _start(self, first_levels: np.ndarray) -> None:
        """Begin with a level that is all but unknown, and with no effects."""
        sizes = np.column_stack(
            [
                np.full(len(_CANDIDATES), 3),
                np.outer(_TIME_OF_DAY, np.ones(len(_CLOCK_HOURS))),
                np.outer(_OTHER_EFFECTS, _EFFECT_SIZES),
            ]
        )
        self._mean = np.zeros(sizes.shape)
        self._mean[:, 0] = first_levels[_SCALE]
        self._covariance = (sizes * self._level()[:, None])[:, :, None] ** 2 * np.eye(sizes.shape[1])

    def _drifted(self) -> np.ndarray:
        covariance = self._covariance.copy()
        covariance[:, 0, 0] += (_DRIFT * self._level()) ** 2
        return covariance

    def _shocks(self, scale: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give the spread in each hour of the day's shock, which all meters and hours share, and of the hour's own."""
        level_kwh = self._level()[:, None] * scale
        return _SHOCK[:, None] * level_kwh, (0.02 + _SHOCK[:, None] / 2) * level_kwh

    def _update(self, call: Call, outcome: Measurement, hours: slice) -> None:
        scale = self._scales(call)[_SCALE, hours]
        design = scale[:, :, None] * self._terms(call)[hours]
        shock_kwh, hourly_shock_kwh = self._shocks(scale)
        error_kwh, correlation = np.outer(_NOISE, outcome.error.hourly_kwh[hours]), outcome.error.correlation
        with_state = design @ self._covariance
        variance = with_state @ design.swapaxes(1, 2) + _outer(shock_kwh) + correlation * _outer(error_kwh)
        variance += (hourly_shock_kwh**2 + (1 - correlation) * error_kwh**2)[:, :, None] * np.eye(scale.shape[1])
        surprise = outcome.savings_kwh[hours, None] - design @ self._mean[:, :, None]
        solved = np.linalg.solve(variance, np.concatenate([surprise, with_state], axis=2))
        self._mean = self._mean + (with_state.swapaxes(1, 2) @ solved[:, :, :1])[:, :, 0]
        covariance = self._covariance - with_state.swapaxes(1, 2) @ solved[:, :, 1:]
        self._covariance = (covariance + covariance.swapaxes(1, 2)) / 2
        distance = (surprise * solved[:, :, :1]).sum(axis=(1, 2))
        self._log_likelihood -= (distance + np.linalg.slogdet(variance)[1]) / 2


def _outer(values: np.ndarray) -> np.ndarray:
    return np.asarray(values[:, :, None] * values[:, None, :])


def _chance_of_elasticity(elasticities: list[tuple[float, float]]) -> np.ndarray:
    """How likely each scale makes the way in which the meters' savings grow with their usual loads.

    Those who shed a share have an elasticity near 1. A fixed kW has one near 0, unless larger customers have larger
    equipment. So savings that do not grow with load speak for a fixed kW, and those that do say little.
    """
    if not elasticities:
        return np.ones(len(_SCALES))
    values, errors = np.array(elasticities).T
    precision = 1 / (errors**2 + 0.01)
    elasticity = np.average(values, weights=precision)
    # The same meters are in every event, so more events add less than independent ones would.
    variance = 1 / min(precision.sum(), 3 * precision.max())

    def near(mean: float, width: float) -> float:
        both = width**2 + variance
        return float(np.exp(-0.5 * (elasticity - mean) ** 2 / both) / np.sqrt(both))

    fixed, between, share = 0.6 * near(0, 0.15) + 0.4 * near(0.8, 0.4), near(0.6, 0.3), near(0.9, 0.3)
    return np.select([FIXED_ONLY, SHARE_ONLY], [fixed, share], between) + 0.01


def elasticity_of(
    meters: float, kw: float, usual: float, kw_kw: float, kw_usual: float, usual_usual: float
) -> tuple[float, float]:
    """Regress some meters' savings on their usual loads, given the sums of both and of their products.

    Returns the elasticity at the means, and its standard error. Both are NaN where the meters cannot show it.
    """
    if meters < 8 or not kw or (spread := usual_usual - usual**2 / meters) <= 1e-4 * usual_usual:
        return np.nan, np.nan
    slope = (kw_usual - kw * usual / meters) / spread
    residual = max(kw_kw - kw**2 / meters - slope**2 * spread, 0) / (meters - 2)
    elasticity = slope * usual / kw
    return elasticity, float(np.sqrt(residual * (usual**2 / spread + elasticity**2 * meters)) / abs(kw))
