"""A group's load on days to come, from its recent load and the weather."""

import numpy as np
import pandas as pd

from drspark.methods.calendar.days import Days

HISTORY_DAYS, HALF_LIFE_DAYS, FEWEST_DAYS = 60, 20, 5
MILD_F, HOT_F, COLD_F = 65.0, 78.0, 55.0
# Air follows the weather within hours, and walls over a day.
_HALF_LIVES_HOURS, _SHARES = (1, 16), (0.7, 0.3)
# For a day off, and for each 10 °F above MILD_F, above HOT_F and under COLD_F: how many days' evidence of no effect.
_RIDGE = np.diag([0, 0.02, 0.02, 0.3, 0.02])


def with_gaps_filled(temp_f: np.ndarray) -> np.ndarray:
    """Fill each gap in some hours' temperatures with the day before's, shifted to meet the known hours beside it."""
    filled = temp_f.copy()
    for start in range(24, len(filled), 24):
        today = filled[start : start + 24]
        yesterday = filled[start - 24 : start][: len(today)]
        if np.isnan(today).any():
            shift = pd.Series(today - yesterday).interpolate(limit_direction="both").fillna(0).to_numpy()
            today[:] = np.where(np.isnan(today), yesterday + shift, today)
    return filled


def felt_temperature(temp_f: np.ndarray) -> np.ndarray:
    """Smooth (hours,) temperatures as a building does. Where there are none at all, every hour is mild."""
    known = pd.Series(temp_f).interpolate(limit_direction="both").fillna(MILD_F)
    smoothed = (known.ewm(halflife=hours).mean().to_numpy() for hours in _HALF_LIVES_HOURS)
    return np.asarray(_SHARES) @ np.array(list(smoothed))


def forecast_load(days: Days, kwh: np.ndarray, temp_f: np.ndarray, first_unseen: int) -> tuple[np.ndarray, np.ndarray]:
    """Forecast a group's load, and the part of it that the weather causes, from the days before `first_unseen`.

    Each clock hour has a regression on the type of day and on heat and cold, in which recent days and days of like
    weather weigh more. `kwh` (NaN where it is not known), `temp_f` and both results are (hours,). The results are NaN
    in a clock hour that has under five days.

    Source: drspark's own; see docs/predict.md.
    """
    felt_f = days.grid(felt_temperature(temp_f)).T
    seen_kwh = days.grid(kwh).T[:, :first_unseen]
    terms = np.stack(
        np.broadcast_arrays(1.0, days.is_off, *np.maximum([felt_f - MILD_F, felt_f - HOT_F, COLD_F - felt_f], 0) / 10),
        axis=2,
    )
    age_days = np.arange(first_unseen)[::-1]
    likeness = 1 / (1 + ((felt_f[:, :first_unseen] - felt_f[:, [-2]]) / 12) ** 2)
    weight = np.isfinite(seen_kwh) * (age_days < HISTORY_DAYS) * 0.5 ** (age_days / HALF_LIFE_DAYS) * likeness
    weighted = (terms[:, :first_unseen] * weight[:, :, None]).swapaxes(1, 2)
    normal = weighted @ terms[:, :first_unseen] + _RIDGE * weight.max(initial=0) + 1e-9 * np.eye(len(_RIDGE))
    slopes = np.linalg.solve(normal, weighted @ np.nan_to_num(seen_kwh)[:, :, None])
    slopes[(weight > 0).sum(axis=1) < FEWEST_DAYS] = np.nan
    load_kwh, weather_kwh = (terms @ slopes)[:, :, 0], (terms[:, :, 2:] @ slopes[:, 2:])[:, :, 0]
    return load_kwh[days.clock_hour, days.day_of_hour], weather_kwh[days.clock_hour, days.day_of_hour]
