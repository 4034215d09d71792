"""1-in-2 and 1-in-10 weather, from many years of it."""

import numpy as np

from drspark.methods.calendar.days import Days
from drspark.methods.evaluation.weather_terms import HEATING_BASE_F

QUANTILES = {"1-in-2": 0.5, "1-in-10": 0.9}
TYPICAL = 0  # in place of a month: the typical event day
MIN_YEARS, MIN_DAYS_IN_MONTH, TYPICAL_OF_MONTHS = 5, 20, 4


def peak_days(days: Days, temp_f: np.ndarray, weights: np.ndarray) -> dict[tuple[str, int], np.ndarray]:
    """The hourly °F (stations, 24) of the 1-in-2 and 1-in-10 peak day, for each month that has five years of weather.

    `temp_f` is (stations, days, 24), and `weights` is (stations,). A month peaks on its hottest day, or on its coldest
    where that lies further outside 50 to 60 °F. The years' peak days are ranked, and a quantile between two of them
    mixes the two. The month TYPICAL is the mean of the four hottest months' peak days.

    Source: DBP evaluation, section 6.1, names the scenarios; deriving them is drspark's own (docs/evaluation.md).
    """
    mean_f, year = (
        weights @ temp_f.mean(axis=2) / weights.sum(),
        np.array([days.date(day).year for day in range(len(days))]),
    )
    found = {}
    for month in range(1, 13):
        years = [
            np.flatnonzero((days.month == month) & (year == each) & np.isfinite(mean_f)) for each in np.unique(year)
        ]
        years = [each for each in years if len(each) >= MIN_DAYS_IN_MONTH]
        if len(years) < MIN_YEARS:
            continue
        hottest, coldest = (np.array([each[pick(mean_f[each])] for each in years]) for pick in (np.argmax, np.argmin))
        is_hot = mean_f[hottest].mean() - 60 >= HEATING_BASE_F - mean_f[coldest].mean()
        ranked = hottest[np.argsort(mean_f[hottest])] if is_hot else coldest[np.argsort(-mean_f[coldest])]
        for name, quantile in QUANTILES.items():
            share = (1 - np.abs(np.arange(len(ranked)) - quantile * (len(ranked) - 1))).clip(0)
            found[name, month] = share @ temp_f[:, ranked]
    for name in QUANTILES:
        monthly = sorted(
            (each for key, each in found.items() if key[0] == name), key=lambda each: -weights @ each.mean(axis=1)
        )
        if len(monthly) >= TYPICAL_OF_MONTHS:
            found[name, TYPICAL] = np.mean(monthly[:TYPICAL_OF_MONTHS], axis=0)
    return found
