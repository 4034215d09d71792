"""The inputs that are held against no other: the weather forecast, prices and emissions."""

from collections.abc import Callable

import pandas as pd

from drspark.inputs.columns.layout import Layout
from drspark.inputs.layouts import grid_series, stations, weather
from drspark.inputs.layouts.hourly_rates import hourly_rates
from drspark.inputs.tally import Tally
from drspark.inputs.verdicts import suspect_weather
from drspark.lake import tables
from drspark.settings.validation import Validation
from drspark.stages.common.context import Context
from drspark.stages.ingest.scan import read_on_driver
from drspark.stages.ingest.sources import Source


def _forecast(context: Context, source: Source, tally: Tally) -> pd.DataFrame:
    name, settings = source.layout.name, context.study.inputs.weather_forecast
    rows = read_on_driver(context, source, weather.clean_weather, weather.SCHEMA, tally)
    if not rows:
        return pd.DataFrame()
    # A forecast may well hold one round number for hours, and skip to another day, which no thermometer does.
    checks = Validation(enabled=False)
    observations = rows.to_pandas(strings_to_categorical=True)
    hourly = stations.hourly_weather(
        observations, context.clock, settings.max_gap_hours, tally, checks, (), name
    ).hourly
    if hourly is None:
        return pd.DataFrame()
    suspect_weather(hourly, context.clock, tally, name)
    return hourly


def _rates(context: Context, source: Source, tally: Tally) -> pd.DataFrame:
    name = source.layout.name
    rows = read_on_driver(context, source, grid_series.clean_series, grid_series.SCHEMA, tally)
    if not rows:
        return pd.DataFrame()
    hourly = hourly_rates(rows.to_pandas(), name, getattr(context.study.inputs, name), context.clock, tally)
    starts = pd.to_datetime(context.clock.start_of(hourly.hour.to_numpy(int)), unit="s", utc=True)
    return hourly.assign(hour_start=starts).rename(columns={"rate": tables.EVERY_TABLE[name].schema.names[-1]})


SERIES_INPUTS: tuple[tuple[Layout, Callable[[Context, Source, Tally], pd.DataFrame], tables.Table], ...] = (
    (weather.FORECAST_LAYOUT, _forecast, tables.WEATHER_FORECAST),
    (grid_series.PRICES, _rates, tables.PRICES),
    (grid_series.EMISSIONS, _rates, tables.EMISSIONS),
)
SERIES = tuple(layout.name for layout, *_ in SERIES_INPUTS)
