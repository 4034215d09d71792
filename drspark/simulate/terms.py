"""Made-up prices, terms and forecasts around a simulated heat wave, so that every command can run on the demo."""

from datetime import timedelta
from pathlib import Path

import numpy as np
import pandas as pd

from drspark.methods.evaluation.scenarios import QUANTILES
from drspark.simulate.summer import STATIONS
from drspark.simulate.utility import Utility

SETTINGS = """
[settlement.capacity]
terms = "coned_csrp"

[forecast]
windows = [{ months = [7, 8, 9], hours = [16, 21] }]

[value]
capacity_price_per_kw_year = 80
administration_cost = 6000
incentive_cost = 12000
"""
NOMINATED_KW_A_PARTICIPANT = 0.75
# How much hotter than the heat wave's mean day each month's peak is in a 1-in-2 year, and what a 1-in-10 year adds.
_PEAKS_F, _RARE_YEAR_F = {"typical": -2, "7": -2, "8": -1, "9": -4}, 4


def add_program_terms(utility: Utility, study: Path) -> None:
    """Write the optional inputs beside a simulation's study file, and name them in it."""
    inputs = _inputs(utility)
    for name, rows in inputs.items():
        rows.to_csv(study.parent / f"{name}.csv", index=False)
    paths = "".join(f'{name}.path = "{name}.csv"\n' for name in inputs)
    study.write_text(study.read_text().replace("\n\n[impacts]", f"\n{paths}\n[impacts]") + SETTINGS)


def _inputs(utility: Utility) -> dict[str, pd.DataFrame]:
    schedule = utility.schedule
    hours = pd.date_range(schedule.first_day, periods=24 * schedule.days, freq="h")
    temp_f = pd.DataFrame(utility.reported_f.T, hours, STATIONS).interpolate(limit_direction="both")
    # The grid is stressed in the evening of a hot day.
    daily_f = temp_f.mean(axis=1).groupby(hours.date).transform("mean")
    stress = (daily_f - daily_f.median()).clip(lower=0) / 10 * np.exp(-(((hours.hour - 18.5) / 2.5) ** 2))

    event_days = sorted({schedule.first_day + timedelta(day) for day, _, _ in schedule.event_times})
    in_events = temp_f[pd.Index(hours.date).isin(event_days)]
    hot_day = in_events.groupby(in_events.index.hour).mean().round(1).rename_axis("hour")
    hot_day = hot_day.melt(var_name="station_id", value_name="temp_f", ignore_index=False).reset_index()
    scenarios = [
        hot_day.assign(
            weather=weather, month=month, temp_f=(hot_day.temp_f + warmer_f + rarity * _RARE_YEAR_F).round(1)
        )
        for rarity, weather in enumerate(QUANTILES)
        for month, warmer_f in _PEAKS_F.items()
    ]
    scenario_weather = pd.concat(scenarios).assign(hour_ending=lambda rows: rows.hour + 1).drop(columns="hour")

    after_readings = schedule.first_day + timedelta(schedule.days)
    monday = pd.Timestamp(after_readings + timedelta(-after_readings.weekday() % 7))
    forecast = hot_day.assign(time=monday + pd.to_timedelta(hot_day.hour, "h")).drop(columns="hour")
    upcoming = {"event_id": "next", "start": monday.replace(hour=16), "end": monday.replace(hour=20)}
    nomination = {"month": f"{event_days[0]:%Y-%m}", "nominated_kw": NOMINATED_KW_A_PARTICIPANT * utility.participants}
    return {
        "prices": pd.DataFrame({"start": hours, "price_per_mwh": (45 + 600 * stress).round(2)}),
        "emissions": pd.DataFrame({"start": hours, "kg_per_mwh": (380 + 150 * stress).round()}),
        "nominations": pd.DataFrame([nomination]),
        "scenario_weather": scenario_weather,
        "upcoming": pd.DataFrame([upcoming]),
        "weather_forecast": forecast,
    }
