"""The data sets that accuracy is measured on, as samples for placebo tests."""

from dataclasses import replace
from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd

from drspark.methods.calendar.clock import Clock
from drspark.methods.calendar.days import Days
from drspark.methods.placebo.sample import Sample
from drspark.simulate import summer
from drspark.simulate.customers import Premises, draw_customers
from drspark.simulate.program import enrol
from drspark.simulate.utility import Utility

UK = Clock("Europe/London")


def cambridge(data: Path) -> Sample:
    """Its planted events are blacked out. The publisher wrote missing readings as 0."""
    readings, weather = _tables(data / "cambridge")
    days = Days.between(UK, date(2019, 1, 1), date(2019, 12, 31), "GB-ENG")
    sample = _real(days, readings[readings.kwh != 0], weather)
    for day in pd.to_datetime(pd.read_csv(data / "cambridge" / "events.csv").start).dt.date:
        sample.in_event[:, days.day_of_hour == days.index(day)] = True
    return sample


def london(data: Path, first: date, last: date) -> Sample:
    """The homes outside the price trial. Each stamp marks the end of a half hour."""
    readings, weather = _tables(data / "london")
    on_grid = (readings.start.dt.minute % 30 == 0) & (readings.start.dt.second == 0)
    readings = readings[on_grid & ~readings.meter_id.isin(pd.read_csv(data / "london" / "participation.csv").meter_id)]
    readings = readings.assign(start=readings.start - pd.Timedelta(minutes=30))
    return _real(Days.between(UK, first, last, "GB-ENG"), readings, weather, per_hour=2)


def campus(data: Path, station: str) -> Sample:
    readings, weather = _tables(data / "campuses")
    meters = pd.read_csv(data / "campuses" / "meters.csv").query("station_id == @station")
    readings, clock = readings[readings.meter_id.isin(meters.meter_id)], Clock(meters.timezone.iloc[0])
    first, last = (clock.day_of(int(each.timestamp())) for each in (readings.start.min(), readings.start.max()))
    return _real(Days.between(clock, first, last, "US"), readings, weather[weather.station_id == station])


def _tables(folder: Path) -> tuple[pd.DataFrame, pd.DataFrame]:
    readings, weather = (pd.read_parquet(folder / f"{name}.parquet") for name in ("readings", "weather"))
    readings = readings.assign(start=pd.to_datetime(readings.start, utc=True))
    return readings.drop_duplicates(["meter_id", "start"]), weather


def _real(days: Days, readings: pd.DataFrame, weather: pd.DataFrame, per_hour: int = 1) -> Sample:
    hours = pd.to_datetime(np.array(days.hours) * 3600, unit="s", utc=True)
    by_hour = readings.groupby(["meter_id", readings.start.dt.floor("h")], observed=True).kwh
    kwh = by_hour.sum(min_count=per_hour).unstack().reindex(columns=hours).to_numpy(float)
    temp_f = weather.groupby(pd.to_datetime(weather.time, utc=True).dt.floor("h")).temp_f.mean().reindex(hours)
    temp_f = temp_f.interpolate(limit=6, limit_area="inside").to_numpy()[None]
    return _sample(days, kwh, np.zeros(len(kwh), dtype=int), temp_f, is_solar=False)


def simulated_homes(seed: int, schedule: summer.Schedule, solar: bool = False, count: int = 400) -> Sample:
    """Homes of one climate zone, with no events. Groups are drawn from the fifth that a program would enrol."""
    random, utility = np.random.default_rng([seed, 2]), Utility(count, 0, seed, schedule=schedule)
    everyone = draw_customers(random, 100 * count)
    zone = everyone.station // summer.STATIONS_IN_ZONE == 1 + seed % 3
    rows = np.flatnonzero(zone & (everyone.business < 0) & ((everyone.solar_kw > 0) == solar))[:count]
    homes, load = utility.living(random, Premises(**{name: values[rows] for name, values in vars(everyone).items()}))
    days = Days.between(summer.CLOCK, schedule.first_day, summer.CLOCK.day_of(schedule.hours[-1] * 3600), "US")
    temp_f = pd.DataFrame(utility.reported_f).interpolate(axis=1, limit_direction="both").to_numpy()
    sample = _sample(days, (load.cooling + load.other - load.generation).astype(float), homes.station, temp_f, solar)
    enrolled = np.isin(np.arange(count), enrol(random, homes, count // 5))
    return replace(sample, is_drawn=enrolled, is_pool=~enrolled)


def _sample(days: Days, kwh: np.ndarray, station: np.ndarray, temp_f: np.ndarray, is_solar: bool) -> Sample:
    everyone, no_sun = np.ones(len(kwh), dtype=bool), np.full(temp_f.shape, np.nan)
    in_event, in_other = np.zeros((2, *kwh.shape), dtype=bool)
    return Sample(days, kwh, station, temp_f, no_sun, in_event, in_other, everyone, everyone, is_solar)
