"""What a group's load is regressed on. Predictors come in families, and each family is shrunk as its evidence says."""

import numpy as np

from drspark.methods.calendar.days import Days
from drspark.methods.calibrated.waves import usual_load

LAGS_HOURS = (2.0, 12.0)
KNOT_QUANTILES = (0.3, 0.6, 0.85)
MAX_DONOR_GAPS = 0.15
# In standard deviations of one meter. Its faulty reading must not move the forecast far. But when a donor of many
# meters is far out, as those with air conditioning are in a heat wave, that is just what the pool has to teach.
DONOR_LIMIT = 4.0
# The pool's response to temperature is a curve with this many bends, in each of these lags.
CURVE_KNOTS, CURVE_LAGS_HOURS, CURVE_RIDGE = 8, (2.0, 12.0, 48.0), 0.02
# For a single meter, the variances of the families of `weather_families`. One of 0 is left out.
METER_WEATHER_PRIORS, METER_SUN_PRIORS = (1.0, 0.2, 0.1, 0.3, 0, 0), (1.0, 0.2)
_TURN = 2 * np.pi * np.arange(24) / 24
_DAILY = np.array([np.cos(_TURN), np.sin(_TURN), np.cos(2 * _TURN), np.sin(2 * _TURN)])[:, None, None]


Family = np.ndarray  # (predictors, days, 24)


def weather_families(days: Days, temp_f: np.ndarray, irradiance: np.ndarray | None = None) -> list[Family]:
    """The weather predictors: lagged temperature, its excess over three knots, and irradiance.

    `temp_f` (°F) and `irradiance` are (hours,), and each is left out unless over half of it is known. Each family is
    (predictors, days, 24). Some let a slope vary with the time of day or the day type.

    Source: drspark's own; see docs/calibrated.md.
    """
    off = np.where(days.is_off, 0.7, -0.3)[:, None]
    families = []
    if (known_f := _interpolated(temp_f)) is not None:
        lagged = days.grid(np.array([_lagged(known_f, hours) for hours in LAGS_HOURS]))
        knots = np.quantile(known_f, KNOT_QUANTILES)[:, None, None, None]
        level, bent = lagged - known_f.mean(), np.maximum(lagged - knots, 0).reshape(-1, len(days), 24)
        for main in (level, bent):
            families += [main, (_DAILY * main).reshape(-1, len(days), 24), main * off]
    if irradiance is not None and (sun := _interpolated(irradiance)) is not None:
        main = days.grid(np.array([sun, _lagged(sun, LAGS_HOURS[0])]))
        families += [main, (_DAILY[:2] * main).reshape(-1, len(days), 24)]
    return families


def meter_families(days: Days, temp_f: np.ndarray, irradiance: np.ndarray | None) -> tuple[list[Family], list[float]]:
    """The weather predictors that one meter's noisy load can support, and each family's prior variance.

    Source: drspark's own; see docs/calibrated.md.
    """
    priors = [*METER_WEATHER_PRIORS * (_interpolated(temp_f) is not None), *METER_SUN_PRIORS]
    kept = [pair for pair in zip(weather_families(days, temp_f, irradiance), priors, strict=False) if pair[1]]
    return [family for family, _ in kept], [prior for _, prior in kept]


def weather_distance(days: Days, temp_f: np.ndarray, usable: np.ndarray, targets: range) -> np.ndarray:
    """By how many standard deviations each target day is hotter, or colder, than nine in ten of the `usable` days.

    Source: drspark's own; see docs/calibrated.md.
    """
    if (known_f := _interpolated(temp_f)) is None:
        return np.zeros(len(targets))
    daily_f = days.grid(_lagged(known_f, 6)).mean(axis=1)
    low, high = np.quantile(daily_f[usable], [0.1, 0.9])
    return np.maximum(daily_f[targets] - high, low - daily_f[targets]).clip(0) / max(daily_f[usable].std(), 1)


def donor_families(
    days: Days, anomalies: np.ndarray, meters: np.ndarray, temp_f: np.ndarray, usable: np.ndarray, targets: range
) -> tuple[list[Family], np.ndarray]:
    """The predictors from non-participants: the pool as a whole, its curve against temperature, and each donor.

    `anomalies` is kWh, of shape (donors, hours): the mean anomaly of each donor's `meters` (donors,). `usable` is
    (days,). Each family is (predictors, days, 24). Donors with many gaps or no variation are left out. Also
    returns the whole pool's anomaly (days, 24), which is zero if no donor is left.

    Source: drspark's own; see docs/calibrated.md.
    """
    grid = days.grid(anomalies)
    gaps = np.isnan(grid)
    kept = (gaps[:, usable].mean(axis=(1, 2)) <= MAX_DONOR_GAPS) & (gaps[:, targets].mean(axis=(1, 2)) <= 0.5)
    grid, known, meters = np.where(gaps, 0, grid)[kept], ~gaps[kept], meters[kept]
    for kind in (days.is_off, ~days.is_off):
        counted = known[:, kind & usable]
        usual = grid[:, kind & usable].sum(axis=1) / np.maximum(counted.sum(axis=1), 1)
        grid[:, kind] = (grid[:, kind] - usual[:, None]) * known[:, kind] * counted.any(axis=1)[:, None]
    spread = np.sqrt((grid[:, usable] ** 2).mean(axis=(1, 2)))
    if not (varies := spread > 0).any():
        return [], np.zeros((len(days), 24))
    grid, meters, spread = grid[varies], meters[varies], spread[varies, None, None]
    # A day on which the whole pool is far out is no fault, so the limit is on the distance from the others.
    standard = grid / spread
    middle = np.median(standard, axis=0)
    limit = DONOR_LIMIT * np.sqrt(meters)[:, None, None]
    standard = middle + (standard - middle).clip(-limit, limit)
    whole = np.array([np.tensordot(weight, standard, 1) for weight in (np.sqrt(meters), meters * spread[:, 0, 0])])
    by_hour = _DAILY[:2] * whole / whole.std(axis=(1, 2), keepdims=True).clip(1e-12)
    # Hour-to-hour noise in the pool would hold down a slope that its daily means deserve. Each donor's daily means are
    # left out: there are more of them than days, and chance agreements among them would be taken for real.
    daily = whole @ np.full((24, 24), 1 / 24)
    families = [
        whole[:1],
        whole[1:],
        daily,
        by_hour.reshape(-1, len(days), 24),
        standard * np.sqrt(meters)[:, None, None],
    ]
    if (known_f := _interpolated(temp_f)) is not None:
        families.insert(0, _temperature_curve(days, whole[1], known_f))
    return families, whole[1]


def unexplained_share(days: Days, kwh: np.ndarray, pool: np.ndarray, usable: np.ndarray) -> float:
    """Work out the share of a load's variance about its usual day that the pool's does not explain.

    `kwh` and `pool` are (days, 24), and only the `usable` days count. A pool that moves the other way explains nothing.

    Source: drspark's own; see docs/calibrated.md.
    """
    own, others = (each[usable] - usual_load(each[usable], days.is_off[usable]) for each in (kwh, pool))
    product = np.vdot(own, others)
    if not product > 0:
        return 1.0
    return float(1 - product**2 / (np.vdot(own, own) * np.vdot(others, others)))


def _temperature_curve(days: Days, pool: np.ndarray, temp_f: np.ndarray) -> Family:
    """The part of the pool's load (days, 24) that temperature explains, fitted on all days.

    The pool is not blacked out, so this knows how load bends beyond the weather that the participants were fitted on.
    And it lacks the pool's noise, which would shrink the slope that carries that bend over to them.
    """
    lagged = days.grid(np.array([_lagged(temp_f, hours) for hours in CURVE_LAGS_HOURS]))
    knots = np.linspace(temp_f.min(), temp_f.max(), CURVE_KNOTS, endpoint=False)[:, None, None, None]
    bent = np.maximum(lagged - knots, 0).reshape(-1, len(days), 24)
    terms = np.concatenate([bent, *(0.5 * _DAILY[:2] * bent)])
    terms = (terms - usual_load(terms, days.is_off)).reshape(len(terms), -1)
    gram = terms @ terms.T
    ridge = (CURVE_RIDGE * np.trace(gram) / len(gram) + 1e-9) * np.eye(len(gram))
    return (np.linalg.solve(gram + ridge, terms @ pool.ravel()) @ terms).reshape(1, len(days), 24)


def standardised(
    families: list[Family], order: np.ndarray, count: int, is_off: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The predictors (predictors, days, 24) on the days in `order`, of which the first `count` are fitted.

    Each family's total variance is 1 on those. Also returns each predictor's family, counted from 1.
    """
    predictors = np.concatenate([np.zeros((1, len(order), 24)), *(each[:, order] for each in families)])
    family = np.repeat(np.arange(len(families) + 1), [1, *map(len, families)])
    predictors -= usual_load(predictors[:, :count], is_off)
    variance = np.bincount(family, (predictors[:, :count] ** 2).mean(axis=(1, 2)))
    return predictors / np.sqrt(np.where(variance > 1e-18, variance, np.inf))[family, None, None], family


def _interpolated(values: np.ndarray) -> np.ndarray | None:
    known = np.flatnonzero(np.isfinite(values))
    return np.interp(np.arange(len(values)), known, values[known]) if len(known) > len(values) / 2 else None


def _lagged(values: np.ndarray, hours: float) -> np.ndarray:
    """Exponentially smoothed. SciPy's filter would take a second to load, in every run."""
    weights = np.exp(-np.arange(round(12 * hours)) / hours)
    return values[0] + np.convolve(values - values[0], weights / weights.sum())[: len(values)]
