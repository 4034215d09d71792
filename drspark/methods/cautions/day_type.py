"""A working day on which a group behaves as on a day off, or the reverse, as when the calendar lacks a holiday."""

import numpy as np

from drspark.methods.baselines.loads import Loads
from drspark.methods.calendar.clock import positions
from drspark.methods.calendar.days import Days
from drspark.methods.calendar.events import Event

NEARBY_DAYS = 28
# Working days and days off must differ by this share of the load.
LEAST_CONTRAST = 0.12
# The day must be nearer to the other type than this share of its distance from its own.
NEARER = 0.4
FEWEST_HOURS = 10


def usual_days(days: Days, kwh: np.ndarray, event: Event) -> np.ndarray:
    """Each row's mean working day and mean day off near an event, side by side as (rows, 48).

    `kwh` is (rows, hours), and NaN in the hours of events. An hour that was never read gives NaN.

    Source: drspark's own; see docs/cautions.md.
    """
    is_near = np.abs(np.arange(len(days)) - days.index(event.first_day)) <= NEARBY_DAYS
    cell = np.where((is_near & ~days.touched([event]))[days.day_of_hour], days.clock_hour, -48)
    of_cell = ((cell + 24 * days.is_off[days.day_of_hour])[:, None] == np.arange(48)).astype(float)
    counts = np.isfinite(kwh) @ of_cell
    return np.asarray(np.nan_to_num(kwh) @ of_cell / np.where(counts > 0, counts, np.nan))


def is_unlike_day_type(days: Days, event: Event, observed_kwh: np.ndarray, usual_kwh: np.ndarray) -> np.ndarray:
    """Say which groups' load, outside the event's hours, is that of the type of day that the calendar does not give.

    `observed_kwh` is (groups, hours of the event's days), and `usual_kwh` is from `usual_days`.

    Source: drspark's own; see docs/cautions.md.
    """
    today = positions(event.day_hours, days.hours)
    hour, is_off = days.clock_hour[today], days.is_off[days.day_of_hour[today]]
    own_kwh, other_kwh = usual_kwh[:, hour + 24 * is_off], usual_kwh[:, hour + 24 * ~is_off]
    counts = np.isfinite(observed_kwh + own_kwh + other_kwh)
    counts[:, positions(event.hours, event.day_hours)] = False

    def size(kwh: np.ndarray) -> np.ndarray:
        return np.asarray(np.sqrt((np.where(counts, kwh, 0) ** 2).sum(axis=1)))

    differ = size(own_kwh - other_kwh) > LEAST_CONTRAST * np.maximum(size(own_kwh), size(other_kwh))
    is_nearer = size(observed_kwh - other_kwh) < NEARER * size(observed_kwh - own_kwh)
    return np.asarray(differ & is_nearer & (counts.sum(axis=1) >= FEWEST_HOURS))


def is_unlike_in_loads(loads: Loads, event: Event) -> np.ndarray:
    """`is_unlike_day_type` for resources, from their hourly loads alone.

    Source: drspark's own; see docs/cautions.md.
    """
    kwh = np.where(loads.in_event | loads.in_other, np.nan, loads.kwh)
    return is_unlike_day_type(loads.days, event, loads.during(kwh, event.day_hours), usual_days(loads.days, kwh, event))
