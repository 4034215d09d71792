"""What a group's load is regressed on. Predictors come in families, and each family is shrunk as its evidence says."""

import numpy as np

from drspark.methods.calendar.days import Days

LAGS_HOURS = (2.0, 12.0)
KNOT_QUANTILES = (0.3, 0.6, 0.85)
MAX_DONOR_GAPS = 0.15
# In standard deviations. One donor's faulty reading must not move the forecast far.
DONOR_LIMIT = 4.0


Family = np.ndarray  # (predictors, days, 24)


def weather_families(days: Days, temp_f: np.ndarray, irradiance: np.ndarray | None = None) -> list[Family]:
    """The weather predictors: lagged temperature, its excess over three knots, and irradiance.

    `temp_f` (°F) and `irradiance` are (hours,), and each is left out unless over half of it is known. Each family is
    (predictors, days, 24). Some let a slope vary with the time of day or the day type.

    Source: drspark's own; see docs/calibrated.md.
    """
    turn = 2 * np.pi * np.arange(24) / 24
    daily = np.array([np.cos(turn), np.sin(turn), np.cos(2 * turn), np.sin(2 * turn)])[:, None, None]
    off = np.where(days.is_off, 0.7, -0.3)[:, None]
    families = []
    if (known_f := _interpolated(temp_f)) is not None:
        lagged = days.grid(np.array([_lagged(known_f, hours) for hours in LAGS_HOURS]))
        knots = np.quantile(known_f, KNOT_QUANTILES)[:, None, None, None]
        level, bent = lagged - known_f.mean(), np.maximum(lagged - knots, 0).reshape(-1, len(days), 24)
        for main in (level, bent):
            families += [main, (daily * main).reshape(-1, len(days), 24), main * off]
    if irradiance is not None and (sun := _interpolated(irradiance)) is not None:
        main = days.grid(np.array([sun, _lagged(sun, LAGS_HOURS[0])]))
        families += [main, (daily[:2] * main).reshape(-1, len(days), 24)]
    return families


def donor_families(
    days: Days, anomalies: np.ndarray, meters: np.ndarray, usable: np.ndarray, targets: range
) -> list[Family]:
    """The predictors from non-participants: the pool as a whole and each donor, by the hour and as daily means.

    `anomalies` is kWh, of shape (donors, hours): the mean anomaly of each donor's `meters` (donors,). `usable` is
    (days,). Each family is (predictors, days, 24). Donors with many gaps or no variation are left out.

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
        return []
    grid, meters, spread = grid[varies], meters[varies], spread[varies, None, None]
    # A day on which the whole pool is far out is no fault, so the limit is on the distance from the others.
    standard = grid / spread
    middle = np.median(standard, axis=0)
    standard = middle + (standard - middle).clip(-DONOR_LIMIT, DONOR_LIMIT)
    whole = np.array([np.tensordot(weight, standard, 1) for weight in (np.sqrt(meters), meters * spread[:, 0, 0])])
    turn = 2 * np.pi * np.arange(24) / 24
    by_hour = (
        np.array([np.cos(turn), np.sin(turn)])[:, None, None]
        * whole
        / whole.std(axis=(1, 2), keepdims=True).clip(1e-12)
    )
    each = standard * np.sqrt(meters)[:, None, None]
    # Hour-to-hour noise in the donors would hold down a slope that their daily means deserve.
    slow = np.full((24, 24), 1 / 24)
    return [whole[:1], whole[1:], whole @ slow, by_hour.reshape(-1, len(days), 24), each, each @ slow]


def _interpolated(values: np.ndarray) -> np.ndarray | None:
    known = np.flatnonzero(np.isfinite(values))
    return np.interp(np.arange(len(values)), known, values[known]) if len(known) > len(values) / 2 else None


def _lagged(values: np.ndarray, hours: float) -> np.ndarray:
    from scipy.signal import lfilter  # takes a second to load, which only `calibrated` need pay

    keep = np.exp(-1 / hours)
    return values[0] + lfilter([1 - keep], [1, -keep], values - values[0])
