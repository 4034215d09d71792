"""The weather variables of the DBP evaluation's Table A.1."""

import numpy as np
import pandas as pd

from drspark.methods.calendar.days import Days

_PLAIN = ["THI", "HI", "CDH60", "CDH65", "CDH60_MA3", "CDH65_MA3"]
SPECIFICATIONS = dict(
    enumerate(
        [
            *([name] for name in _PLAIN),
            *([name, f"{name.removesuffix('_MA3')}_MA24"] for name in _PLAIN),
            *([name, "Lag_CDD60"] for name in _PLAIN),
        ],
        1,
    )
)
HEATING_BASE_F = 50
# The heat index as a polynomial: rows are powers of °F, and columns powers of percent humidity.
_HEAT_INDEX = np.array(
    [
        [16.923, 5.37941, 7.28898e-3, 2.91583e-5],
        [0.185212, -0.100254, -8.14971e-4, 1.97483e-7],
        [9.41695e-3, 3.45372e-4, 1.02102e-5, 8.43296e-10],
        [-3.8646e-5, 1.42721e-6, -2.18429e-8, -4.81975e-11],
    ]
)
_HEAT_INDEX_FROM_F = 70


def needs_humidity(names: list[str]) -> bool:
    """Whether any of the named variables is a temperature-humidity index (THI) or a heat index (HI).

    Source: DBP evaluation, section A.1, footnotes 26 and 27.
    """
    return any(name.startswith(("THI", "HI")) for name in names)


def with_heating(names: list[str]) -> list[str]:
    """The variables' names, followed by one in heating degrees from 50 °F for each, with the same lag or average.

    Source: drspark's own; the base of 50 °F is from the DBP evaluation, section 6.2.2, footnote 23.
    """
    twins = (
        f"Lag_HDD{HEATING_BASE_F}"
        if name.startswith("Lag")
        else "".join([f"HDH{HEATING_BASE_F}", *name.partition("_")[1:]])
        for name in names
    )
    return [*names, *twins]


def weather_terms(names: list[str], days: Days, temp_f: np.ndarray, humidity_percent: np.ndarray) -> np.ndarray:
    """The named weather variables, with their moving averages and lags, of shape (24, days, terms).

    `temp_f` and `humidity_percent` are (hours,). Values are in °F, and NaN where the weather is unknown.

    Source: DBP evaluation, section A.1 and Table A.1.
    """
    return days.grid(np.array([_term(name, days, temp_f, humidity_percent) for name in names])).T


def hourly_term(name: str, temp_f: np.ndarray, humidity_percent: np.ndarray | float = np.nan) -> np.ndarray:
    """One weather variable in °F, shaped as `temp_f`: "THI", "HI", or degrees from a base, as in "CDH60" or "HDH50".

    The paper does not print the heat index's coefficients. Below 70 °F, drspark moves that index with the temperature.

    Source: DBP evaluation, section A.1, footnotes 26 to 29; section 6.2.2, footnote 23, for heating degrees.
    """
    if name == "THI":
        return temp_f - 0.55 * (1 - humidity_percent / 100) * np.maximum(temp_f - 58, 0)
    if name == "HI":
        # The polynomial is fitted to warm weather, and turns upwards again in the cold.
        warm_f = np.maximum(temp_f, _HEAT_INDEX_FROM_F)
        return np.polynomial.polynomial.polyval2d(warm_f, humidity_percent + 0 * warm_f, _HEAT_INDEX) + temp_f - warm_f
    return np.maximum((temp_f - int(name[3:])) * (1 if name.startswith("CD") else -1), 0)


def _term(name: str, days: Days, temp_f: np.ndarray, humidity_percent: np.ndarray) -> np.ndarray:
    if name.startswith("Lag_"):
        by_day = pd.DataFrame(days.grid(temp_f))
        middle_f = ((by_day.max(axis=1) + by_day.min(axis=1)) / 2).where(by_day.count(axis=1) >= 18).shift()
        return hourly_term(name[4:], middle_f.to_numpy())[days.day_of_hour]
    base, _, hours = name.partition("_MA")
    values = hourly_term(base, temp_f, humidity_percent)
    return pd.Series(values).rolling(int(hours), min_periods=-(-int(hours) // 2)).mean().to_numpy() if hours else values
