"""How a meter's load followed the weather and the pool before it enrolled, and what that gives for later days."""

from dataclasses import dataclass

import numpy as np

from drspark.methods.calendar.days import Days
from drspark.methods.savings.group_history import mean_of_rows
from drspark.methods.savings.method import Arrays

YEAR_DAYS = 365
TRAINING_DAYS, FEWEST_DAYS, FEWEST_HOURS_A_DAY = 90, 21, 20
COOLING_BALANCE_F, HEATING_BALANCE_F = 68.0, 55.0
# Ridge penalties of the terms: a constant, a day off, the pool's load over its mean, and two of each of cooling and
# heating degrees. Each is as if that sum of the term's squares had been seen with no effect.
PENALTIES = np.array([1e-6, 0.1, 0.03, 60, 60, 60, 60])


def pool_addends(kwh: np.ndarray) -> Arrays:
    """What each pool meter adds to the sums whose ratio is the pool's load over its mean, in each hour.

    A meter counts by the root of its size, so that neither one large site nor many empty homes make the whole.
    """
    size_kw = mean_of_rows(np.abs(kwh))[:, None]
    is_read, root = np.isfinite(kwh) & (size_kw > 0), np.sqrt(np.where(size_kw > 0, size_kw, 1))
    return {"load": np.where(is_read, kwh / root, 0), "size": np.where(is_read, root, 0)}


def pool_load(pool: Arrays, own_kwh: np.ndarray | None = None) -> np.ndarray:
    """The pool's load over its mean, from the sums of `pool_addends`. A pool meter gives its own, to be left out."""
    own = {"load": 0, "size": 0} if own_kwh is None else pool_addends(own_kwh)
    size = pool["size"] - own["size"]
    return np.atleast_2d((pool["load"] - own["load"]) / np.where(size > 1e-9 * pool["size"], size, np.nan))


@dataclass(frozen=True)
class CarriedForward:
    kwh: np.ndarray  # (meters, hours of the later days), NaN for a meter with too little history
    size_kw: np.ndarray  # (meters,) the mean size of the load that it learnt from
    has_history: np.ndarray  # (meters,)
    is_trained_on: np.ndarray  # (meters, days)


def training_days(has_readings: np.ndarray, enrolled: np.ndarray, middle: int) -> np.ndarray:
    """Choose each meter's days in the year before it `enrolled` that are nearest in season to the day `middle`.

    `has_readings` and the result are (meters, days). The other arguments are positions of days.
    """
    day = np.arange(has_readings.shape[1])
    is_allowed = has_readings & (day < enrolled[:, None]) & (day >= enrolled[:, None] - YEAR_DAYS)
    apart = (middle - day) % YEAR_DAYS
    nearest_first = np.argsort(np.minimum(apart, YEAR_DAYS - apart), kind="stable")
    rank = np.cumsum(is_allowed[:, nearest_first], axis=1)[:, np.argsort(nearest_first)]
    return np.asarray(is_allowed & (rank <= TRAINING_DAYS))


def carry_forward(
    days: Days, kwh: np.ndarray, temp_f: np.ndarray, pool: np.ndarray, enrolled: np.ndarray, later: range
) -> CarriedForward:
    """Fit each meter and clock hour on its training days, and predict the `later` days with the pool's actual load.

    `kwh` is (meters, hours of `days`), with NaN in any hour that may not be learnt from. `temp_f` is (hours,), and
    `pool` comes from `pool_load`. `enrolled` (meters,) and `later` are positions of days. A meter is taken to follow
    the pool in proportion, and a ridge regression finds how it differs.

    Source: drspark's own; see docs/designs.md.
    """
    load, pool, weather = days.grid(kwh), days.grid(pool), _weather_terms(days.grid(temp_f))
    pool = np.broadcast_to(pool, load.shape)
    is_known = np.isfinite(load + pool) & np.isfinite(weather).all(axis=2)
    is_chosen = training_days(is_known.sum(axis=2) >= FEWEST_HOURS_A_DAY, enrolled, later[len(later) // 2])
    meter, chosen = np.arange(len(kwh))[:, None], np.argsort(~is_chosen, axis=1, kind="stable")[:, :TRAINING_DAYS]
    is_used = (is_known & is_chosen[:, :, None])[meter, chosen]
    used_kwh, used_pool = (np.where(is_used, each[meter, chosen], 0) for each in (load, pool))
    size_kw = np.abs(used_kwh).sum(axis=(1, 2)) / is_used.sum(axis=(1, 2)).clip(1)
    ratio = (np.abs(used_kwh).sum(axis=1) / np.abs(used_pool).sum(axis=1).clip(1e-9))[:, None]

    def terms_on(day: np.ndarray) -> np.ndarray:
        """Lay the terms out as (meters, days, 24, terms)."""
        terms = np.ones((*day.shape, 24, len(PENALTIES)))
        terms[..., 1], terms[..., 2], terms[..., 3:] = days.is_off[day][..., None], pool[meter, day], weather[day]
        return terms

    terms = np.where(is_used[..., None], terms_on(chosen), 0).transpose(0, 2, 3, 1)
    apart = (used_kwh - ratio * used_pool).transpose(0, 2, 1)
    slopes = np.linalg.solve(terms @ terms.swapaxes(2, 3) + np.diag(PENALTIES), terms @ apart[..., None])[..., 0]

    wanted = np.broadcast_to(np.array(later), (len(kwh), len(later)))
    predicted = ratio * pool[meter, wanted] + np.einsum("mdht,mht->mdh", terms_on(wanted), slopes)
    has_history = is_used.sum(axis=1).min(axis=1) >= FEWEST_DAYS
    predicted[~has_history] = np.nan
    span = slice(days.first_hours[later.start], days.first_hours[later.stop])
    return CarriedForward(
        predicted[:, days.day_of_hour[span] - later.start, days.clock_hour[span]], size_kw, has_history, is_chosen
    )


def _weather_terms(temp_f: np.ndarray) -> np.ndarray:
    """Cooling and heating degrees, of each hour and of its day's mean: (days, 24) becomes (days, 24, 4)."""
    both = np.stack([temp_f, np.broadcast_to(mean_of_rows(temp_f)[:, None], temp_f.shape)], axis=2)
    return np.concatenate([both - COOLING_BALANCE_F, HEATING_BALANCE_F - both], axis=2).clip(0)
