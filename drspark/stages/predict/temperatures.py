"""Each station's temperatures: as observed until the first upcoming event's day, and as forecast from then on."""

from collections.abc import Sequence

import numpy as np
from pyspark.sql import functions as F

from drspark.errors import InputError
from drspark.lake import tables
from drspark.methods.calendar.clock import positions
from drspark.methods.calendar.events import Event
from drspark.methods.prediction.group_load import with_gaps_filled
from drspark.stages.common.stage_data import StageData
from drspark.stages.predict.participants import Roster


def temperatures(data: StageData, roster: Roster, upcoming: Sequence[Event], hours: range) -> dict[str, np.ndarray]:
    """Lay them over `hours`, and refuse a forecast that lacks an hour of an event. A study without weather has none."""
    if not data.has_input("weather"):
        return {}
    if not data.has_input("weather_forecast"):
        raise InputError(
            "`predict` needs the temperatures of the upcoming events: add [inputs.weather_forecast], with a file like "
            "that of weather."
        )
    observed, forecast = data.weather(hours), data.weather(hours, table=tables.WEATHER_FORECAST)
    used = roster.meters.select("station_id", F.explode("cohorts").alias("cohort")).distinct().collect()
    stations = sorted({station for station, _ in used})
    is_named_by_file = "id_from_file_name" in data.noted("weather_forecast")
    if len(forecast) == len(stations) == 1 and (is_named_by_file or "id_from_file_name" in data.noted("weather")):
        forecast = dict(zip(stations, forecast.values(), strict=True))
    for event in upcoming:
        for station in sorted(station for station, cohort in used if cohort == roster.cohort_of[event.event_id]):
            _require_cover(data, event, station, forecast, hours)

    nothing, is_past = np.full(len(hours), np.nan), np.array(hours) < upcoming[0].day_hours.start
    temp_f = {}
    for station in stations:
        seen_f = np.where(is_past, observed.get(station, nothing), np.nan)
        temp_f[station] = with_gaps_filled(np.where(np.isnan(seen_f), forecast.get(station, nothing), seen_f))
    return temp_f


def _require_cover(data: StageData, event: Event, station: str, forecast: dict[str, np.ndarray], hours: range) -> None:
    label = data.labels["weather_forecast"]
    if station not in forecast:
        raise InputError(
            f"{label}: there is no forecast for the station {station!r}, which participants of the upcoming event "
            f"{event.event_id!r} use. It has: {', '.join(sorted(forecast)[:8])}. "
            "Give each station's, under its station_id."
        )
    if len(gaps := np.flatnonzero(np.isnan(forecast[station][positions(event.hours, hours)]))):
        first_gap = data.clock.local(data.clock.start_of(event.hours[gaps[0]]))
        raise InputError(
            f"{label}: the forecast does not cover the upcoming event {event.event_id!r}. The station {station!r} has "
            f"no temperature at {first_gap:%Y-%m-%d %H:%M}. Add the event's hours, or check "
            "inputs.weather_forecast.timezone."
        )
