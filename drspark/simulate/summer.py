"""What all of a simulated utility's customers live through: the calendar, the weather and common shocks."""

from dataclasses import dataclass
from datetime import date, timedelta
from functools import cached_property, lru_cache

import numpy as np
from scipy.signal import lfilter

from drspark.methods.calendar.clock import Clock

CLOCK = Clock("America/Los_Angeles")
THERMAL_LAGS_HOURS = (1.0, 2.5, 5.0)


@dataclass(frozen=True)
class Schedule:
    """The days that are simulated, which have no clock change, and what happens on them."""

    first_day: date
    days: int
    event_times: tuple[tuple[int, int, int], ...]  # (day, first clock hour, hours)
    heat_waves: tuple[tuple[float, float], ...]  # (the day of its peak, its strength)
    appeal_days: tuple[int, ...]
    holidays: tuple[date, ...] = (date(2024, 9, 2),)
    # (first day, days, strength), below 0 for cold. With these, `extremes` makes the weather and `houses` the load.
    spells: tuple[tuple[int, int, float], ...] = ()

    @property
    def is_winter(self) -> bool:
        return any(strength < 0 for _, _, strength in self.spells)

    @cached_property
    def hours(self) -> range:
        return CLOCK.hours_of_days(self.first_day, self.first_day + timedelta(self.days - 1))

    @cached_property
    def events(self) -> dict[str, range]:
        """As positions in `hours`."""
        spans = (range(24 * day + hour, 24 * day + hour + length) for day, hour, length in self.event_times)
        return {f"E{number}": span for number, span in enumerate(spans, 1)}

    @cached_property
    def lived_slots(self) -> np.ndarray:
        """A holiday is lived as a Sunday, which a time-of-week model cannot know."""
        day, clock_hour = np.divmod(np.arange(len(self.hours)), 24)
        is_off = np.isin(day, [(each - self.first_day).days for each in self.holidays])
        return np.where(is_off, 6 * 24 + clock_hour, CLOCK.slots(self.hours))


# Five weekdays of one heat wave.
HEAT_WAVE = Schedule(
    date(2024, 7, 5), 65, ((45, 16, 3), (46, 16, 4), (47, 16, 5), (48, 17, 4), (49, 17, 3)), ((47.6, 1),), (47, 48)
)
# May to October, with 20 weekday events that fall into 12 batches.
_SPELLS = (
    (48,),
    (56, 57),
    (68, 69, 70),
    (78,),
    (89, 90),
    (98,),
    (110, 111, 112),
    (120,),
    (131, 132),
    (140,),
    (152, 153),
    (162,),
)
SEASON = Schedule(
    date(2024, 5, 1),
    184,
    tuple((day, 16 + day % 2, 3 + day % 3) for spell in _SPELLS for day in spell),
    tuple((spell[0] + len(spell) / 2, len(spell) / 3) for spell in _SPELLS),
    (69, 111),
    (date(2024, 5, 27), date(2024, 7, 4), date(2024, 9, 2)),
)


@dataclass(frozen=True)
class Zone:
    name: str
    share: float  # of the meters
    mean_f: float
    swing_f: float  # from the day's mean to its peak
    cooled_homes: float  # share with air conditioning
    cloudiness: float


ZONES = (
    Zone("3", 0.20, 64, 7, 0.35, 0.9),
    Zone("9", 0.35, 74, 11, 0.80, 0.4),
    Zone("12", 0.30, 75, 16, 0.90, 0.1),
    Zone("13", 0.15, 82, 15, 0.95, 0.0),
)
STATIONS_IN_ZONE = 2
STATIONS = [f"CZ{zone.name}-{letter}" for zone in ZONES for letter in "AB"]


@dataclass(frozen=True)
class Summer:
    schedule: Schedule
    reported_f: np.ndarray  # (stations, hours): what the weather file says, NaN in its gaps
    felt_f: np.ndarray  # (stations, lags, hours): what drives cooling, with thermal lag, sun and humidity
    sun: np.ndarray  # (stations, 3, hours): output of panels that face east, south and west, from 0 to 1
    activity: np.ndarray  # (stations, hours): a factor on everyone's use, which no weather file explains


@lru_cache(maxsize=2)
def summer_of(seed: int, schedule: Schedule = HEAT_WAVE) -> Summer:
    hours = len(schedule.hours)
    day, clock_hour = np.divmod(np.arange(hours), 24)
    random = np.random.default_rng([seed, 0])
    shape = (len(STATIONS), hours)
    mean_f, swing_f, cloudiness = (
        np.repeat([getattr(zone, name) for zone in ZONES], STATIONS_IN_ZONE)[:, None]
        for name in ("mean_f", "swing_f", "cloudiness")
    )
    heat_wave = sum(
        strength * np.exp(-(((np.arange(hours) / 24 - peak) / 3.2) ** 4)) for peak, strength in schedule.heat_waves
    )
    spells_f = 3.5 * drift(random, hours, 72) + 1.5 * drift(random, shape, 18)
    cloud = 1 / (1 + np.exp(2.5 - cloudiness - 1.8 * drift(random, shape, 9)))
    daily_cycle = np.cos(2 * np.pi * (clock_hour - 15.5) / 24)
    temp_f = mean_f + random.normal(0, 1.5, (len(STATIONS), 1)) + spells_f + 11 * heat_wave
    temp_f += swing_f * (1 - 0.3 * cloud) * daily_cycle

    day_length = 14.5 - 1.7 * day / schedule.days
    from_noon = (clock_hour + 0.5 - 13.1) / day_length
    facing = [np.cos(np.pi * (from_noon - turn)).clip(0) ** 1.3 * (abs(from_noon) < 0.5) for turn in (-0.07, 0, 0.07)]
    sun = np.array(facing) * ((1 - 0.8 * cloud) * (1 - 0.002 * (temp_f - 70)))[:, None]

    # The heat wave is humid, and the weather file does not say so.
    outdoors_f = temp_f + 4 * sun[:, 1] + 3.5 * heat_wave + 1.2 * drift(random, hours, 48)
    felt_f = np.stack([_lagged(outdoors_f, hours) for hours in THERMAL_LAGS_HOURS], axis=1)
    # People stay indoors in the heat, and on the worst evenings a public appeal reaches everyone.
    appeal = np.isin(day, schedule.appeal_days) & (clock_hour >= 16) & (clock_hour < 21)
    activity = np.exp(0.03 * drift(random, hours, 30) + 0.015 * drift(random, shape, 12))
    activity *= (1 + 0.08 * heat_wave) * (1 - 0.03 * appeal)

    reported_f = (temp_f + random.normal(0, 0.6, shape)).round(1)
    reported_f[random.random(shape) < 0.01] = np.nan
    return Summer(schedule, reported_f, felt_f.astype(np.float32), sun.astype(np.float32), activity.astype(np.float32))


def drift(random: np.random.Generator, shape: int | tuple[int, int], memory_hours: float) -> np.ndarray:
    """Noise with unit variance that changes slowly."""
    keep = np.exp(-1 / memory_hours)
    return lfilter([np.sqrt(1 - keep**2)], [1, -keep], random.standard_normal(shape))


def _lagged(values: np.ndarray, hours: float) -> np.ndarray:
    keep = np.exp(-1 / hours)
    return values[:, :1] + lfilter([1 - keep], [1, -keep], values - values[:, :1])
