"""How much of the change in savings from one season to another the weather explains."""

from dataclasses import dataclass

import numpy as np

from drspark.methods.savings.uncertainty import half_width

MILD_F = 65
# Events both under the first of these and over the second are called for cold as well as for heat.
COLD_F, HOT_F = 50, 75
LEAST_FREEDOM = 3


@dataclass(frozen=True)
class WeatherEffect:
    kw: np.ndarray  # (seasons,) what the last season's weather adds to a participant's saving, against each one's
    half_kw: np.ndarray


def weather_effect(season: np.ndarray, temp_f: np.ndarray, kw: np.ndarray, hours: np.ndarray) -> WeatherEffect | None:
    """Carry the slope of savings on temperature within seasons over the difference between their temperatures.

    The arguments are (events,). `season` counts from 0, `kw` is the mean participant's saving, and `hours` is the
    event's weight in its season's mean. Each season has a level of its own, so that a program which improved is not
    taken for a hotter one. The result is None if the events cannot show a slope.

    Source: drspark's own; see docs/report.md.
    """
    if np.isnan(temp_f).any():
        return None
    harshness = np.abs(temp_f - MILD_F) if temp_f.min() < COLD_F and temp_f.max() > HOT_F else temp_f
    count = np.bincount(season)
    x, y = (values - (np.bincount(season, values) / count)[season] for values in (harshness, kw))
    freedom = len(kw) - len(count) - 1
    if freedom < LEAST_FREEDOM or x @ x < 1:
        return None
    slope = x @ y / (x @ x)
    slope_se = np.sqrt(((y - slope * x) ** 2).sum() / freedom / (x @ x))
    means = np.bincount(season, hours * harshness) / np.bincount(season, hours)
    change = means[-1] - means
    return WeatherEffect(slope * change, np.abs(change) * half_width(np.array(slope_se), np.array(freedom)))
