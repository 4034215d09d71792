"""A summer of heat waves and a winter of cold snaps, each called on its harshest weekdays."""

from dataclasses import dataclass
from datetime import date
from functools import lru_cache

import numpy as np

from drspark.simulate.summer import HEAT_WAVE, STATIONS, STATIONS_IN_ZONE, ZONES, Schedule, drift

# Each spell's first day and length. Both seasons start on a Monday.
_SPELLS = ((50, 3), (70, 5), (86, 3), (99, 2))
_STRENGTHS = (0.7, 1.0, 0.85, 0.6)
_DAYS = 117


def _schedule(first_day: date, first_hour: int, sign: int, holidays: tuple[date, ...]) -> Schedule:
    return Schedule(
        first_day,
        _DAYS,
        tuple((first + later, first_hour, 4) for first, length in _SPELLS for later in range(length)),
        (),
        (),
        holidays,
        tuple((first, length, sign * size) for (first, length), size in zip(_SPELLS, _STRENGTHS, strict=True)),
    )


HOT_SUMMER = _schedule(date(2024, 6, 3), 16, 1, (date(2024, 6, 19), date(2024, 7, 4), date(2024, 9, 2)))
COLD_WINTER = _schedule(
    date(2023, 11, 13), 17, -1, (date(2023, 11, 23), date(2023, 12, 25), date(2024, 1, 1), date(2024, 2, 19))
)
SEASONS = {"heat_wave": HEAT_WAVE, "hot_summer": HOT_SUMMER, "cold_winter": COLD_WINTER}


@dataclass(frozen=True)
class ExtremeWeather:
    """Arrays are (stations, hours)."""

    reported_f: np.ndarray  # what the weather file says, NaN in its gaps
    temp_f: np.ndarray
    sun: np.ndarray  # from 0 to 1
    draught: np.ndarray  # a factor on a house's gain or loss of heat: humidity or wind, which the file does not have
    activity: np.ndarray  # a factor on everyone's other use


@lru_cache(maxsize=2)
def extreme_weather(seed: int, schedule: Schedule) -> ExtremeWeather:
    random, is_winter = np.random.default_rng([seed, 3]), schedule.is_winter
    shape, time = (len(STATIONS), len(schedule.hours)), np.arange(len(schedule.hours)) / 24
    mean_f, swing_f = (
        np.repeat([getattr(zone, name) for zone in ZONES], STATIONS_IN_ZONE)[:, None] for name in ("mean_f", "swing_f")
    )
    spell = sum(
        strength * random.uniform(0.8, 1.2) * (np.tanh(2 * (time - first)) - np.tanh(2 * (time - first - length))) / 2
        for first, length, strength in schedule.spells
    )
    season_f = 6 * np.sin(np.pi * time / schedule.days) - 4
    if is_winter:
        mean_f, swing_f, season_f = 88 - 0.65 * mean_f, 0.6 * swing_f, -season_f
    cloud = 1 / (1 + np.exp(1 - 1.5 * is_winter - 1.5 * drift(random, shape, 14) + np.abs(spell)))
    # Nights in a spell bring less relief.
    cycle = swing_f * (1 - 0.35 * cloud) * (1 - 0.15 * np.abs(spell)) * np.cos(2 * np.pi * (time - 15.5 / 24))
    temp_f = mean_f + season_f + cycle + (22 if is_winter else 14) * spell
    temp_f = temp_f + (4.5 if is_winter else 3) * drift(random, len(time), 60) + 1.3 * drift(random, shape, 10)
    daylight = np.cos(np.pi * ((time % 1 * 24 - 12.5 + 0.9 * is_winter) / (10 if is_winter else 14)).clip(-0.5, 0.5))
    sun = daylight**1.3 * (1 - 0.8 * cloud) * (0.6 if is_winter else 1)
    draught = np.exp(0.07 * drift(random, len(time), 20) + 0.03 * drift(random, shape, 8) + 0.05 * np.abs(spell))
    activity = np.exp(0.025 * drift(random, len(time), 30) + 0.015 * drift(random, shape, 12) + 0.04 * np.abs(spell))
    reported_f = (temp_f + random.normal(0, 0.6, shape)).round(1)
    reported_f[random.random(shape) < 0.01] = np.nan
    return ExtremeWeather(reported_f, temp_f, sun, draught, activity)
