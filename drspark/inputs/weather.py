"""The `weather` input."""

import numpy as np
import pandas as pd
import pyarrow as pa

from drspark.inputs import values
from drspark.inputs.batch import Batch
from drspark.inputs.columns import Layout
from drspark.inputs.stamps import read_stamps, reject_bad_stamps
from drspark.inputs.tally import Outcome, Tally
from drspark.methods.clock import DAY_SECONDS, HOUR_SECONDS, Clock
from drspark.methods.hourly_weather import hourly_means
from drspark.study import WeatherInput

LAYOUT = Layout("weather", required=("station_id", "time", "temp_f"), splittable=True)
SCHEMA = pa.schema({"station_id": pa.string(), "time": pa.int64(), "repeated": pa.bool_(), "temp_f": pa.float64()})
# Beyond what has been measured where people live; such values are sentinels, like 999.9 and -99.
COLDEST_F, HOTTEST_F = -90, 140


def clean_weather(batch: Batch, settings: WeatherInput) -> pa.Table:
    station_id = values.required_text(batch, "station_id")
    time = read_stamps(batch, "time", settings)
    reject_bad_stamps(batch, time)
    temp_f, unreadable = values.numbers(batch, "temp_f")
    batch.reject(unreadable, "unreadable_value")
    batch.reject(np.isnan(temp_f), "missing_value")
    batch.reject((temp_f < COLDEST_F) | (temp_f > HOTTEST_F), "implausible_value")
    return batch.table(station_id=station_id, time=time.seconds, repeated=time.repeated, temp_f=temp_f)


def hourly_weather(rows: pa.Table, clock: Clock, settings: WeatherInput, tally: Tally) -> pd.DataFrame:
    """A row for each station and hour that has a temperature."""
    observations = _distinct(_separate_repeated_hour(rows.to_pandas(strings_to_categorical=True)), tally)
    stations = []
    for station_id, station in observations.groupby("station_id", observed=True):
        hours = clock.hour_of(station.time.to_numpy())
        span = range(hours.min(), hours.max() + 1)
        temp_f, bridged = hourly_means(hours, station.temp_f.to_numpy(), span, settings.max_gap_hours)
        starts = pd.to_datetime(clock.start_of(np.arange(span.start, span.stop)), unit="s", utc=True)
        hourly = pd.DataFrame(
            {"station_id": station_id, "hour_start": starts, "temp_f": temp_f, "interpolated": bridged}
        )
        stations.append(hourly.dropna(subset="temp_f"))
    return pd.concat(stations, ignore_index=True) if stations else pd.DataFrame(columns=["station_id"])


def _separate_repeated_hour(observations: pd.DataFrame) -> pd.DataFrame:
    """Once a station's local time stands still or steps back, the clock has changed."""
    repeated = observations[observations.repeated]
    night = [repeated.station_id, (repeated.time + DAY_SECONDS // 2) // (30 * DAY_SECONDS)]
    stepped_back = repeated.time.groupby(night, observed=True).diff() <= 0
    later = stepped_back.groupby(night, observed=True).cummax()
    observations.loc[later.index[later], "time"] += HOUR_SECONDS
    return observations


def _distinct(observations: pd.DataFrame, tally: Tally) -> pd.DataFrame:
    """Differing observations at one time are all kept, as stations do issue several reports at once."""
    is_copy = observations.duplicated(["station_id", "time", "temp_f"])
    if is_copy.any():
        first = observations[is_copy].iloc[0]
        example = f"station {first.station_id!r} at {pd.Timestamp(first.time, unit='s', tz='UTC')}"
        tally.add(LAYOUT.name, Outcome.MERGED, is_copy.sum(), "identical_duplicate", example)
    tally.add(LAYOUT.name, Outcome.USED, (~is_copy).sum())
    return observations[~is_copy]
