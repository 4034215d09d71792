"""What a forecast looks ahead with: scenario weather, enrolment, and the results of earlier years."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from drspark.errors import InputError, suggestion
from drspark.lake import tables
from drspark.lake.packing import seconds_of
from drspark.lake.store import Lake
from drspark.methods.evaluation.enrolment import CELL, LEVELS
from drspark.methods.evaluation.scenarios import MIN_YEARS, QUANTILES, TYPICAL, peak_days
from drspark.stages.common.context import Context


@dataclass(frozen=True)
class Scenarios:
    days: pd.DataFrame  # weather, day, month
    temp_f: dict[str, np.ndarray]  # (days, 24) for each station


def scenarios(context: Context, stations: pd.Series) -> Scenarios:
    """`stations` counts the participants at each."""
    settings = context.study.forecast
    keys = [(name, month) for name in QUANTILES for month in (TYPICAL, *settings.months)]
    found = (_given if context.has_input("scenario_weather") else _derived)(context, stations, keys)
    days = [
        (name, "monthly_peak" if month else "typical_event", month or settings.typical_month) for name, month in keys
    ]
    return Scenarios(pd.DataFrame(days, columns=["weather", "day", "month"]), found)


def _given(context: Context, stations: pd.Series, keys: list[tuple[str, int]]) -> dict[str, np.ndarray]:
    rows = context.lake.collect(tables.SCENARIO_WEATHER).to_pandas()
    wanted = [(station, *key, hour) for station in stations.index for key in keys for hour in range(1, 25)]
    temp_f = rows.set_index(list(tables.SCENARIO_WEATHER.order)).temp_f.reindex(wanted)
    for station, name, month, hour in temp_f.index[temp_f.isna()]:
        raise InputError(
            f"{context.study.inputs.scenario_weather.label or 'scenario_weather'}: there is no row for station "
            f"{station!r}, {name}, month {month or 'typical'}, hour ending {hour}. See forecast.windows."
        )
    return dict(zip(stations.index, temp_f.to_numpy().reshape(len(stations), len(keys), 24), strict=True))


def _derived(context: Context, stations: pd.Series, keys: list[tuple[str, int]]) -> dict[str, np.ndarray]:
    seconds = seconds_of(context.lake.collect(tables.WEATHER)["hour_start"])
    days = context.days(context.clock.day_of(seconds.min()), context.clock.day_of(seconds.max()))
    weather = context.weather(days.hours)
    stations = stations[stations.index.isin(list(weather))]
    found = peak_days(days, days.grid(np.array([weather[name] for name in stations.index])), stations.to_numpy(float))
    for _, month in sorted(set(keys) - set(found), reverse=True):
        raise InputError(
            f"{context.study.inputs.weather.label or 'weather'}: 1-in-10 weather cannot be derived, because month "
            f"{month or 'typical'} has under {MIN_YEARS} years at every participant's station. Add years, or give "
            "[inputs.scenario_weather]."
        )
    return dict(zip(stations.index, np.stack([found[key] for key in keys], axis=1), strict=True))


def forecast_years(context: Context) -> range:
    if years := context.lake.collect(tables.ENROLMENT)["year"].to_pylist():
        return range(min(years), max(years) + 1)
    last_year = max(event.last_day for event in context.events()).year
    return range(last_year + 1, last_year + 2)


def enrolment_forecast(context: Context, cells: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The input's rows, and today's `cells` with any more that those rows name."""
    rows, label = (
        context.lake.collect(tables.ENROLMENT).to_pandas(),
        context.study.inputs.enrolment.label or "enrolment",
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


def past_lakes(context: Context) -> list[Lake]:
    lakes = [context.lake.other(path) for path in dict.fromkeys(context.study.forecast.past_lakes)]
    for lake in lakes:
        if lake.path == context.lake.path or not lake.has(tables.EX_POST_CUSTOMERS):
            raise InputError(f"{lake.path}: forecast.past_lakes should name other lakes, on which `evaluate` has run.")
    return lakes
