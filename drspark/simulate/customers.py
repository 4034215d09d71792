"""Homes and businesses, and what they would use with no program. Arrays of load are (meters, hours) kWh."""

from dataclasses import dataclass

import numpy as np

from drspark.simulate import summer
from drspark.simulate.summer import STATIONS_IN_ZONE, ZONES, Summer

BUSINESS_SHARE = 0.12
SOLAR_HOME_SHARE = 0.15
# Opening hour, closing hour, days open a week, and use while closed as a share of use while open.
BUSINESSES = {
    "office": (7.5, 18, 5, 0.30),
    "shop": (9, 21, 7, 0.25),
    "restaurant": (10.5, 23, 6, 0.35),
    "factory": (6, 22, 5, 0.55),
}
_WEEK_DAY, _WEEK_HOUR = np.divmod(np.arange(168), 24)


@dataclass(frozen=True)
class Premises:
    """Arrays with one entry a meter."""

    station: np.ndarray  # a position in STATIONS
    business: np.ndarray  # a position in BUSINESSES, or -1 for a home
    size_kw: np.ndarray
    cooling_kw: np.ndarray  # what the air conditioning draws when it never stops
    solar_kw: np.ndarray

    def __len__(self) -> int:
        return len(self.station)


@dataclass(frozen=True)
class Load:
    cooling: np.ndarray  # or heating, in winter
    other: np.ndarray
    generation: np.ndarray


def draw_customers(random: np.random.Generator, count: int, *, one_stratum: float = 0) -> Premises:
    """Homes without solar in the largest zone are the largest stratum. `one_stratum` raises their share to that."""
    shares = np.array([zone.share for zone in ZONES])
    usual = shares.max() * (1 - BUSINESS_SHARE) * (1 - SOLAR_HOME_SHARE)
    moved = random.random(count) < (one_stratum - usual) / (1 - usual) if one_stratum else np.zeros(count, dtype=bool)
    zone = np.where(moved, shares.argmax(), random.choice(len(ZONES), count, p=shares))
    is_business = (random.random(count) < BUSINESS_SHARE) & ~moved
    size_kw = np.where(is_business, random.lognormal(1.2, 0.6, count), random.lognormal(-0.6, 0.45, count))
    is_cooled = is_business | (random.random(count) < np.array([each.cooled_homes for each in ZONES])[zone])
    cooling_kw = np.where(is_business, 0.6 * size_kw, 3.0 * np.sqrt(size_kw)) * random.lognormal(0, 0.3, count)
    has_solar = ~is_business & (random.random(count) < SOLAR_HOME_SHARE) & ~moved
    return Premises(
        station=zone * STATIONS_IN_ZONE + random.integers(STATIONS_IN_ZONE, size=count),
        business=np.where(is_business, random.integers(len(BUSINESSES), size=count), -1),
        size_kw=size_kw,
        cooling_kw=cooling_kw * is_cooled,
        solar_kw=has_solar * 4.5 * np.sqrt(size_kw) * random.lognormal(0, 0.25, count),
    )


def undisturbed_load(random: np.random.Generator, customers: Premises, season: Summer) -> Load:
    count, is_home = len(customers), customers.business < 0
    days, lived_slots = season.schedule.days, season.schedule.lived_slots

    def each(low: float, high: float) -> np.ndarray:
        return random.uniform(low, high, (count, 1)).astype(np.float32)

    routine, present = weekly_routines(random, customers)
    trip_start, trip_days = random.integers(-10, 3 * days, (count, 1)), random.integers(2, 12, (count, 1))
    on_trip = is_home[:, None] & (np.arange(days) >= trip_start) & (np.arange(days) < trip_start + trip_days)
    by_day = random.lognormal(0, np.where(is_home, 0.12, 0.05)[:, None], (count, days)) * np.where(on_trip, 0.4, 1)
    level = season.activity[customers.station] * np.repeat(by_day.astype(np.float32), 24, axis=1)
    spread = each(0.2, 0.45) * np.where(is_home, 1, 0.25).astype(np.float32)[:, None]
    noise = random.standard_normal(level.shape, dtype=np.float32) * spread

    other = (
        (routine * customers.size_kw[:, None].astype(np.float32))[:, lived_slots]
        * level
        * np.exp(noise - spread**2 / 2)
    )
    charge_cars(random, other, np.flatnonzero(is_home & (random.random(count) < 0.08)))

    felt_f = season.felt_f[customers.station, random.integers(len(summer.THERMAL_LAGS_HOURS), size=count)]
    setpoint_f = each(68, 78) - 6 * ~is_home[:, None] + each(0, 7) * (1 - present)
    demand = (
        (felt_f - setpoint_f.astype(np.float32)[:, lived_slots]).clip(0)
        / each(16, 32)
        * level
        * (1 + noise / 2).clip(0)
    )
    # A compressor cannot run for more than the whole hour.
    cooling = customers.cooling_kw[:, None].astype(np.float32) * np.tanh(demand)

    sun = season.sun[customers.station, random.choice(3, count, p=[0.2, 0.55, 0.25])]
    return Load(cooling, other, sun * customers.solar_kw[:, None].astype(np.float32))


def weekly_routines(random: np.random.Generator, customers: Premises) -> list[np.ndarray]:
    """(meters, 168) twice: use as a multiple of the premises' size, and how surely someone is in."""
    pairs = zip(_home_week(random, len(customers)), _business_week(random, customers.business), strict=True)
    return [np.where((customers.business < 0)[:, None], *pair).astype(np.float32) for pair in pairs]


def _home_week(random: np.random.Generator, count: int) -> tuple[np.ndarray, np.ndarray]:
    def peak(hour: np.ndarray, width: np.ndarray | float) -> np.ndarray:
        return np.exp(-0.5 * (((_WEEK_HOUR - hour + 12) % 24 - 12) / width) ** 2)

    def each(mean: float, deviation: float) -> np.ndarray:
        return random.normal(mean, deviation, (count, 1))

    weekend = _WEEK_DAY >= 5
    out_by_day = random.random((count, 1)) * (~weekend) * peak(each(12.5, 1), 3.0)
    morning = each(0.5, 0.25).clip(0) * peak(each(7, 1) + 1.5 * weekend, 1.3)
    evening = each(0.95, 0.35).clip(0) * peak(each(19.3, 1.3), each(2.2, 0.4).clip(1))
    daytime = (each(0.35, 0.15) + each(0.15, 0.12) * weekend).clip(0) * peak(each(13.5, 1.5), 3.5) * (1 - out_by_day)
    habits = random.lognormal(0, 0.08, (count, 7))[:, _WEEK_DAY]
    return each(0.55, 0.12).clip(0.15) + (morning + evening + daytime) * habits, 1 - out_by_day


def _business_week(random: np.random.Generator, kinds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    opens, closes, days, idle = np.array(list(BUSINESSES.values()))[kinds].T[:, :, None]
    opens, closes = (hour + random.normal(0, 0.8, hour.shape) for hour in (opens, closes))
    is_open = np.minimum(_WEEK_HOUR + 1 - opens, closes - _WEEK_HOUR).clip(0, 1) * (days > _WEEK_DAY)
    idle = idle * random.lognormal(0, 0.2, idle.shape)
    return 1.4 * (idle + (1 - idle) * is_open), is_open


def charge_cars(random: np.random.Generator, load: np.ndarray, owners: np.ndarray) -> None:
    days = load.shape[1] // 24
    usual_hour = random.choice([18, 21, 23, 24], (len(owners), 1))
    start = 24 * np.arange(days) + usual_hour + random.integers(0, 2, (len(owners), days))
    hours = random.integers(1, 4, start.shape) * (random.random(start.shape) < 0.4)
    for later in range(3):
        car, day = np.nonzero((hours > later) & (start + later < load.shape[1]))
        load[owners[car], start[car, day] + later] += 6.6
