"""What like meters save, and each meter's noisy figure drawn toward that.

A meter's true figure is its scale times the sum of a regression on its traits and a part of its own, whose variance is
t. A figure that is measured with the variance se² keeps t / (t + se²) of its distance from the regression. Candidates
differ in the scale, in t, and in how hard the slopes are shrunk, and are averaged by their marginal likelihood.

Source: Fay and Herriot, Journal of the American Statistical Association 74, 1979.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np
import pandas as pd
from scipy.special import softmax

from drspark.methods.targeting.records import Measure

MOST_LEVELS, CANDIDATES_KEPT = 12, 12
# The power of a meter's size that is its scale: 0 for a fixed kW, and 1 for a share of load.
_POWERS = (0, 0.5, 1)
# As shares of the figures' root mean square: the root of t, and the prior spread of each slope.
_OWN_PARTS = (0, 0.05, 0.1, 0.15, 0.22, 0.3, 0.4, 0.5, 0.65, 0.8, 1.0)
_SLOPE_SPREADS = (0.003, 0.06, 0.3)


def size_of(meters: pd.DataFrame) -> np.ndarray:
    return np.asarray(np.maximum(meters.event_load_kw.abs(), meters.mean_load_kw).clip(lower=0.02))


@dataclass(frozen=True)
class TraitColumns:
    """Turns the meters' own columns, which are text, into numbers."""

    levels: dict[str, list[str]]
    numeric: list[str]

    @classmethod
    def of(cls, meters: pd.DataFrame, names: list[str]) -> "TraitColumns":
        levels, numeric = {}, []
        for name in names:
            counts = meters[name].value_counts()
            if len(counts) <= MOST_LEVELS:
                levels[name] = sorted(counts.index[counts >= 3])
            elif _numbers(meters[name].dropna()).notna().mean() >= 0.9:
                numeric.append(name)
        return cls(levels, numeric)

    def flags(self, meters: pd.DataFrame) -> list[np.ndarray]:
        return [(meters[name] == level).to_numpy(float) for name, levels in self.levels.items() for level in levels]

    def amounts(self, meters: pd.DataFrame) -> list[np.ndarray]:
        return [_numbers(meters[name]).to_numpy(float) for name in self.numeric]


def _numbers(texts: pd.Series) -> pd.Series:
    return pd.to_numeric(texts, errors="coerce").replace([np.inf, -np.inf], np.nan)


@dataclass(frozen=True)
class Regressors:
    """The regression's terms for one power. They stay within the participants' range, so it never extrapolates far."""

    power: float
    traits: TraitColumns
    bounds: np.ndarray  # (2, terms)
    centre: np.ndarray
    spread: np.ndarray
    is_trait: np.ndarray

    @classmethod
    def of(cls, meters: pd.DataFrame, power: float, traits: TraitColumns) -> "Regressors":
        raw = _raw_terms(meters, power, traits)
        bounds = np.nanquantile(raw, [0.005, 0.995], axis=0)
        is_flag = np.arange(raw.shape[1]) >= raw.shape[1] - len(traits.flags(meters[:0]))
        bounds[:, is_flag] = [[0], [1]]
        held = raw.clip(*bounds)
        spread = np.where(is_flag, 0.5, np.nanstd(held, axis=0))
        is_trait = np.arange(raw.shape[1]) >= raw.shape[1] - is_flag.sum() - len(traits.numeric)
        return cls(power, traits, bounds, np.nanmean(held, axis=0), np.where(spread > 1e-9, spread, np.inf), is_trait)

    def scale(self, meters: pd.DataFrame) -> np.ndarray:
        return np.asarray(size_of(meters) ** self.power)

    def terms(self, meters: pd.DataFrame) -> np.ndarray:
        """Lay them out as (meters, terms), with a constant first."""
        standard = (_raw_terms(meters, self.power, self.traits).clip(*self.bounds) - self.centre) / self.spread
        return np.column_stack([np.ones(len(meters)), np.nan_to_num(standard)])


def _raw_terms(meters: pd.DataFrame, power: float, traits: TraitColumns) -> np.ndarray:
    size_kw = size_of(meters)
    loads = [meters[name].to_numpy() / size_kw**power for name in ("event_load_kw", "weather_load_kw", "mean_load_kw")]
    of_usage = [*loads, np.log(size_kw), meters.weather_load_kw.to_numpy() / size_kw]
    return np.column_stack([*of_usage, *traits.amounts(meters), *traits.flags(meters)])


@dataclass(frozen=True)
class _Candidate:
    power: float
    own_variance: float
    slopes: np.ndarray
    covariance: np.ndarray
    log_likelihood: float


@dataclass(frozen=True)
class Shrunk:
    """Each meter's expected figure. Its error has a part of its own, and a part that like meters share."""

    kw: np.ndarray
    own_se_kw: np.ndarray
    shared_se_kw: np.ndarray

    @property
    def se_kw(self) -> np.ndarray:
        return np.asarray(np.hypot(self.own_se_kw, self.shared_se_kw))


@dataclass(frozen=True)
class Shrinkage:
    regressors: dict[float, Regressors]  # by power
    candidates: list[_Candidate]

    @classmethod
    def fit(cls, meters: pd.DataFrame, measure: Measure, trait_names: list[str]) -> "Shrinkage | None":
        """Fit it on those of the meters that have a figure, if any has."""
        if not (is_measured := np.isfinite(measure.kw + measure.variance)).any():
            return None
        meters, kw, variance = meters[is_measured], measure.kw[is_measured], measure.variance[is_measured]
        traits = TraitColumns.of(meters, trait_names)
        regressors = {power: Regressors.of(meters, power, traits) for power in _POWERS}
        candidates = [each for part in regressors.values() for each in _candidates(part, meters, kw, variance)]
        # Rounded, so that near ties fall the same way on every machine.
        return cls(regressors, sorted(candidates, key=lambda each: -round(each.log_likelihood, 6))[:CANDIDATES_KEPT])

    def shrink(self, meters: pd.DataFrame, measure: Measure | None = None) -> Shrunk:
        """Draw each meter's figure toward the regression. One that has none gets the regression's."""
        kw, variance = (measure.kw, measure.variance) if measure else np.full((2, len(meters)), np.nan)
        laid_out = {power: (each.scale(meters), each.terms(meters)) for power, each in self.regressors.items()}
        means, own, shared = np.empty((3, len(self.candidates), len(meters)))
        for number, candidate in enumerate(self.candidates):
            scale, terms = laid_out[candidate.power]
            like_kw, own_variance = scale * (terms @ candidate.slopes), candidate.own_variance * scale**2
            kept = np.nan_to_num(own_variance / (own_variance + variance))
            means[number] = like_kw + kept * np.nan_to_num(kw - like_kw)
            own[number] = (1 - kept) * own_variance
            shared[number] = ((1 - kept) * scale) ** 2 * ((terms @ candidate.covariance) * terms).sum(axis=1)
        weights = softmax([candidate.log_likelihood for candidate in self.candidates])
        mean = weights @ means
        return Shrunk(mean, np.sqrt(weights @ (own + (means - mean) ** 2)), np.sqrt(weights @ shared))


def _candidates(regressors: Regressors, meters: pd.DataFrame, kw: np.ndarray, variance: np.ndarray) -> list[_Candidate]:
    scale, terms = regressors.scale(meters), regressors.terms(meters)
    figures, noise = kw / scale, variance / scale**2
    typical = np.sqrt(np.mean(np.minimum(figures**2, np.quantile(figures**2, 0.99)))) + 1e-9
    candidates = []
    for own_part in _OWN_PARTS:
        precision = 1 / ((own_part * typical) ** 2 + noise + (1e-6 * typical) ** 2)
        normal, moments = (terms.T * precision) @ terms, terms.T @ (precision * figures)
        misfit = precision @ figures**2 - np.log(precision).sum() + 2 * np.log(scale).sum()
        for of_usage, of_traits in product(_SLOPE_SPREADS, _SLOPE_SPREADS if regressors.is_trait.any() else [1]):
            prior = (typical * np.r_[30, np.where(regressors.is_trait, of_traits, of_usage)]) ** 2
            covariance = np.linalg.inv(normal + np.diag(1 / prior))
            slopes = covariance @ moments
            penalty = np.log(prior).sum() - np.linalg.slogdet(covariance)[1]
            log_likelihood = -(misfit - slopes @ moments + penalty) / 2
            candidates.append(
                _Candidate(regressors.power, (own_part * typical) ** 2, slopes, covariance, log_likelihood)
            )
    return candidates
