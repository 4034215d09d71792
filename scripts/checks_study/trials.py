"""Plants one thing in every meter of a period, and sees what the checks make of it."""

from dataclasses import dataclass

import numpy as np

from drspark.methods.damage.period import Calls
from drspark.methods.damage.stretches import Stretch
from scripts.checks_study.data import Meters
from scripts.checks_study.planting import Planter

EVENT_DAY, EVENT_HOURS = 45, range(16, 20)


@dataclass(frozen=True)
class Trial:
    meters: Meters  # as planted
    found: list[Stretch]
    # Each (meters,): of the readings that were planted, the share that is left out, and that is at least doubted.
    left_out: np.ndarray
    noticed: np.ndarray


def trial(period: Meters, plant: Planter, seed: int = 0, in_pool: bool = False) -> Trial:
    """Meters that lack a reading in the event, or read 0 there, are passed over."""
    event = slice(24 * EVENT_DAY + EVENT_HOURS.start, 24 * EVENT_DAY + EVENT_HOURS.stop)
    kwh = period.kwh[(np.abs(period.kwh[:, event]) > 0).all(axis=1) & (np.isfinite(period.kwh).mean(axis=1) > 0.9)]
    random, calls = np.random.default_rng(seed), Calls.none(*kwh.shape)
    calls.in_event[0, event] = not in_pool
    planted, left_out, noticed = np.zeros((3, *kwh.shape), dtype=bool)
    for row, readings in enumerate(kwh):
        planted[row, plant(readings, event, random)] = True
    planted &= np.isfinite(kwh)
    meters = Meters(kwh, period.hours)
    for each in (found := meters.checked(calls)):
        noticed[each.row, each.start : each.stop] = True
        left_out[each.row, each.start : each.stop] |= each.left_out
    shares = ((flags & planted).sum(axis=1) / planted.sum(axis=1) for flags in (left_out, noticed))
    return Trial(meters, found, *shares)
