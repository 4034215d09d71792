"""Weather observations gathered by station: one row an hour, and where each station is."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import pandas as pd

from drspark.inputs.layouts import geography
from drspark.inputs.layouts.weather import MEASURES
from drspark.inputs.tally import Outcome, Tally
from drspark.methods.calendar.clock import DAY_SECONDS, HOUR_SECONDS, Clock
from drspark.methods.cleaning.weather import hourly_means
from drspark.methods.damage.temperatures import damaged_temperatures
from drspark.settings.validation import Validation


@dataclass(frozen=True)
class StationWeather:
    hourly: pd.DataFrame | None  # a row for each station and hour that has a temperature, if any has
    damaged: pd.DataFrame  # rows of damaged_weather


def hourly_weather(
    observations: pd.DataFrame,
    clock: Clock,
    max_gap_hours: int,
    tally: Tally,
    validation: Validation,
    event_days: Collection[int] = (),
    input_name: str = "weather",
) -> StationWeather:
    """Damaged observations are left out first, so a short stretch of them is interpolated like any gap."""
    stations, damaged = [], []
    observations = observations.assign(time=with_repeated_hour_apart(observations, observations.station_id))
    distinct = _distinct(observations, tally, input_name).sort_values(["time", "temp_f"])
    for station_id, observed in distinct.groupby("station_id", observed=True):
        seconds, is_sound = observed.time.to_numpy(), np.ones(len(observed), dtype=bool)
        hours = clock.hour_of(seconds)
        for rows, reason, evidence in damaged_temperatures(seconds, observed.temp_f.to_numpy(), validation, event_days):
            start, end = (
                pd.Timestamp(clock.start_of(each), unit="s", tz="UTC") for each in (hours[rows[0]], hours[rows[-1]] + 1)
            )
            damaged.append((station_id, start, end, reason, evidence))
            example = f"station {station_id!r} at {clock.local(int(seconds[rows[0]])):%Y-%m-%d %H:%M} {evidence}"
            tally.add(input_name, Outcome.REJECTED, len(rows), reason, example)
            is_sound[rows] = False
        tally.add(input_name, Outcome.USED, int(is_sound.sum()))
        if not is_sound.any():
            continue
        station, hours = observed[is_sound], hours[is_sound]
        span = range(hours.min(), hours.max() + 1)
        hours_of = dict.fromkeys(MEASURES, hours)
        hours_of["irradiance_w_m2"] = clock.hour_of(station.time.to_numpy() - station.sun_is_before.to_numpy())
        means = {name: hourly_means(hours_of[name], station[name].to_numpy(), span, max_gap_hours) for name in MEASURES}
        starts = pd.to_datetime(clock.start_of(np.array(span)), unit="s", utc=True)
        hourly = pd.DataFrame({name: values for name, (values, _) in means.items()})
        hourly = hourly.assign(station_id=station_id, hour_start=starts, hour=span, interpolated=means["temp_f"][1])
        stations.append(hourly.dropna(subset="temp_f"))
    return StationWeather(
        pd.concat(stations, ignore_index=True) if stations else None,
        pd.DataFrame(damaged, columns=["station_id", "start", "end", "reason", "evidence"]),
    )


def with_repeated_hour_apart(rows: pd.DataFrame, series: pd.Series) -> pd.Series:
    """Give each row's `time`. Once that of a series stands still or steps back, the clock has changed."""
    repeated = rows[rows.repeated]
    night = [series[rows.repeated], (repeated.time + DAY_SECONDS // 2) // (30 * DAY_SECONDS)]
    stepped_back = repeated.time.groupby(night, observed=True).diff() <= 0
    later = stepped_back.groupby(night, observed=True).cummax()
    return rows.time + HOUR_SECONDS * rows.index.isin(later.index[later])


def _distinct(observations: pd.DataFrame, tally: Tally, input_name: str) -> pd.DataFrame:
    """Differing observations at one time are all kept, as stations do issue several reports at once."""
    is_copy = observations.duplicated(["station_id", "time", *MEASURES])
    if is_copy.any():
        first = observations[is_copy].iloc[0]
        example = f"station {first.station_id!r} at {pd.Timestamp(first.time, unit='s', tz='UTC')}"
        tally.add(input_name, Outcome.MERGED, is_copy.sum(), "identical_duplicate", example)
    return observations[~is_copy]


def places(observations: pd.DataFrame) -> pd.DataFrame:
    """Each station's latitude and longitude, from its rows or else from NOAA's list."""
    stated = observations.groupby("station_id", observed=True)[["latitude", "longitude"]].median()
    stated.index = stated.index.astype(str)
    if stated.isna().any(axis=None) and stated.index.str.match(r"\w\d{5}").any() and geography.is_installed():
        stated = stated.fillna(geography.noaa_stations(stated.index))
    return stated.sort_index()


def coverage(weather: pd.DataFrame, hours: np.ndarray) -> pd.Series:
    """The share of `hours` in which each station has a temperature."""
    return weather.hour.isin(hours).groupby(weather.station_id).sum() / max(1, len(hours))
