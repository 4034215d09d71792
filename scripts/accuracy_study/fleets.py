"""Simulated fleets in which every customer's response is known, whether or not it has enrolled."""

from dataclasses import dataclass
from datetime import timedelta

import numpy as np
import pandas as pd

from drspark.simulate.customers import BUSINESSES, Load, Premises, draw_customers
from drspark.simulate.program import enrol, respond
from drspark.simulate.summer import CLOCK, SEASON, STATIONS, STATIONS_IN_ZONE, ZONES, Schedule
from drspark.simulate.utility import Utility

THERMOSTATS, BATTERIES, MIXED = FLEETS = ("thermostats", "batteries", "mixed")
# What is left of a response after each event, and after each day in a row.
LEFT_BY_EVENT, LEFT_BY_DAY = 0.985, 0.88
NON_RESPONDER_SHARE, DAY_SHOCK = 0.2, 0.07


@dataclass(frozen=True)
class Fleet:
    inputs: dict[str, pd.DataFrame]  # with every event; see `before`
    true_kw: pd.DataFrame  # by meter and event: what it saved, or would have if it had enrolled
    participants: list[str]

    def before(self, count: int) -> dict[str, pd.DataFrame]:
        """Give the inputs as they stood the day before the event of that number, counted from 0."""
        inputs, events = self.inputs, self.inputs["events"]
        midnight = events.start[count].normalize()
        weather, listed = inputs["weather"], inputs["participation"]
        return inputs | {
            "readings": inputs["readings"][inputs["readings"].start < midnight],
            "weather": weather[weather.time < midnight],
            "weather_forecast": weather[weather.time.between(midnight, midnight + timedelta(1))],
            "events": events[:count],
            "upcoming": events[count : count + 1],
            "participation": listed[listed.event_id.isin(events.event_id[:count])],
        }


def simulated_fleet(kind: str, seed: int, meters: int, participants: int, schedule: Schedule = SEASON) -> Fleet:
    """A fifth never respond. The others tire over the season and over days in a row, and all share each day's shock."""
    random, utility = np.random.default_rng([seed, 32]), Utility(meters, participants, seed, schedule=schedule)
    customers, load = utility.living(random, draw_customers(random, meters))
    events, saved_kwh = list(schedule.events.values()), _responses(kind, random, customers, load, schedule)
    saved_kwh *= random.random((meters, 1)) > NON_RESPONDER_SHARE
    days = [hours.start // 24 for hours in events]
    for number, day in enumerate(days):
        in_a_row = next(count for count in range(len(days)) if day - count - 1 not in days)
        left = LEFT_BY_EVENT**number * LEFT_BY_DAY**in_a_row * random.lognormal(0, DAY_SHOCK)
        saved_kwh[:, 24 * day : 24 * day + 24] *= left
    rows, kwh = enrol(random, customers, participants), load.cooling + load.other - load.generation
    kwh[rows] -= saved_kwh[rows]

    ids = np.array([f"{number:06d}" for number in range(meters)], dtype=object)
    starts = pd.to_datetime(CLOCK.start_of(np.array(schedule.hours)), unit="s", utc=True).tz_convert(CLOCK.timezone)
    spans = pd.DataFrame([(name, starts[each.start], starts[each.stop]) for name, each in schedule.events.items()])
    spans = spans.set_axis(["event_id", "start", "end"], axis=1)
    described = {
        "meter_id": ids,
        "sector": np.where(customers.business < 0, "residential", "non_residential"),
        "climate_zone": np.array([zone.name for zone in ZONES])[customers.station // STATIONS_IN_ZONE],
        "solar": customers.solar_kw > 0,
        "station_id": np.array(STATIONS)[customers.station],
        "building": np.array([*BUSINESSES, "home"])[customers.business],
    }
    inputs = {
        "readings": _by_hour("meter_id", ids, "start", starts, kwh=kwh.round(3)),
        "weather": _by_hour("station_id", np.array(STATIONS), "time", starts, temp_f=utility.reported_f).dropna(),
        "meters": pd.DataFrame(described),
        "events": spans,
        "participation": pd.DataFrame({"meter_id": ids[rows]}).merge(spans[["event_id"]], "cross"),
    }
    true_kw = {name: saved_kwh[:, hours].mean(axis=1) for name, hours in schedule.events.items()}
    return Fleet(inputs, pd.DataFrame(true_kw, ids), ids[rows].tolist())


def _by_hour(owner: str, ids: np.ndarray, time: str, starts: pd.DatetimeIndex, **values: np.ndarray) -> pd.DataFrame:
    owners = pd.Categorical.from_codes(np.arange(len(ids)).repeat(len(starts)), ids)
    hours = starts.take(np.tile(np.arange(len(starts)), len(ids)))
    return pd.DataFrame({owner: owners, time: hours, **{name: each.ravel() for name, each in values.items()}})


def _responses(
    kind: str, random: np.random.Generator, customers: Premises, load: Load, schedule: Schedule
) -> np.ndarray:
    count, events = len(customers), list(schedule.events.values())
    by_thermostat, acted = respond(
        random, customers, load, np.arange(count), events, np.ones((count, len(events)), bool)
    )
    by_battery, most_kw = np.zeros(by_thermostat.shape), random.uniform(1.5, 4, count)
    for hours, acts in zip(events, acted.T, strict=True):
        # It holds three and a half hours at full power.
        by_battery[:, hours] = (acts * most_kw * min(1, 3.5 / len(hours)))[:, None]
    has_battery = random.random((count, 1)) < {THERMOSTATS: 0, BATTERIES: 1, MIXED: 0.25}[kind]
    return np.where(has_battery, by_battery, by_thermostat)
