"""What a forecast looks ahead with: scenario weather, enrolment, and the results of earlier years."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from drspark.errors import InputError, suggestion
from drspark.lake import tables
from drspark.lake.readings.packing import seconds_of
from drspark.lake.store import Lake
from drspark.methods.evaluation.enrolment import CELL, LEVELS
from drspark.methods.evaluation.scenarios import MIN_YEARS, QUANTILES, TYPICAL, peak_days
from drspark.settings.evaluation import Forecast
from drspark.stages.common.stage_data import StageData


@dataclass(frozen=True)
class Scenarios:
    days: pd.DataFrame  # weather, day, month
    temp_f: dict[str, np.ndarray]  # (days, 24) for each station


def scenarios(data: StageData, settings: Forecast, stations: pd.Series) -> Scenarios:
    """`stations` counts the participants at each."""
    keys = [(name, month) for name in QUANTILES for month in (TYPICAL, *settings.months)]
    found = (_given if data.has_input("scenario_weather") else _derived)(data, stations, keys)
    days = [
        (name, "monthly_peak" if month else "typical_event", month or settings.typical_month) for name, month in keys
    ]
    return Scenarios(pd.DataFrame(days, columns=["weather", "day", "month"]), found)


def _given(data: StageData, stations: pd.Series, keys: list[tuple[str, int]]) -> dict[str, np.ndarray]:
    rows = data.lake.collect(tables.SCENARIO_WEATHER).to_pandas()
    wanted = [(station, *key, hour) for station in stations.index for key in keys for hour in range(1, 25)]
    temp_f = rows.set_index(list(tables.SCENARIO_WEATHER.order)).temp_f.reindex(wanted)
    for station, name, month, hour in temp_f.index[temp_f.isna()]:
        raise InputError(
            f"{data.labels['scenario_weather']}: there is no row for station "
            f"{station!r}, {name}, month {month or 'typical'}, hour ending {hour}. See forecast.windows."
        )
    return dict(zip(stations.index, temp_f.to_numpy().reshape(len(stations), len(keys), 24), strict=True))


def _derived(data: StageData, stations: pd.Series, keys: list[tuple[str, int]]) -> dict[str, np.ndarray]:
    seconds = seconds_of(data.lake.collect(tables.WEATHER)["hour_start"])
    days = data.days(data.clock.day_of(seconds.min()), data.clock.day_of(seconds.max()))
    weather = data.weather(days.hours)
    stations = stations[stations.index.isin(list(weather))]
    found = peak_days(days, days.grid(np.array([weather[name] for name in stations.index])), stations.to_numpy(float))
    for _, month in sorted(set(keys) - set(found), reverse=True):
        raise InputError(
            f"{data.labels['weather']}: 1-in-10 weather cannot be derived, because month "
            f"{month or 'typical'} has under {MIN_YEARS} years at every participant's station. Add years, or give "
            "[inputs.scenario_weather]."
        )
    return dict(zip(stations.index, np.stack([found[key] for key in keys], axis=1), strict=True))


def forecast_years(data: StageData) -> range:
    if years := data.lake.collect(tables.ENROLMENT)["year"].to_pylist():
        return range(min(years), max(years) + 1)
    last_year = max(event.last_day for event in data.events()).year
    return range(last_year + 1, last_year + 2)


def enrolment_forecast(data: StageData, cells: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The input's rows, and today's `cells` with any more that those rows name."""
    rows, label = (
        data.lake.collect(tables.ENROLMENT).to_pandas(),
        data.labels["enrolment"],
    )
    for name in CELL:
        if rows[name].isna().nunique() > 1:
            raise InputError(f"{label}: column '{name}' must be filled in every row or in none.")
        known = sorted(set(cells[name]))
        for value in sorted(set(rows[name][rows.customers > 0].dropna()) - set(known)):
            raise InputError(
                f"{label}: no participant has the {name} {value!r}.{suggestion(value, known)} "
                f"Known: {', '.join(known)}."
            )
    if (rows.portfolio_customers > rows.customers).any():
        raise InputError(f"{label}: a row has more portfolio_customers than customers.")
    named = rows[rows.customers > 0][CELL].dropna().drop_duplicates()
    return rows, cells.merge(named, "outer", CELL).fillna(dict.fromkeys(LEVELS, 0))


def past_lakes(this_lake: Lake, settings: Forecast) -> list[Lake]:
    lakes = [this_lake.other(path) for path in dict.fromkeys(settings.past_lakes)]
    for lake in lakes:
        if lake.path == this_lake.path or not lake.has(tables.EX_POST_CUSTOMERS):
            raise InputError(f"{lake.path}: forecast.past_lakes should name other lakes, on which `evaluate` has run.")
    return lakes
