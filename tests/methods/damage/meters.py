"""Made-up meters to plant things in, and a short way to check them."""

import numpy as np

from drspark.methods.damage.period import Calls
from drspark.methods.damage.readings import find_damage
from drspark.settings.validation import Validation

DAYS = 61
HOURS = 24 * DAYS
DAY, CLOCK_HOUR = np.divmod(np.arange(HOURS), 24)
IS_WORKDAY = DAY % 7 < 5  # the first day is a Monday
SUN = np.sin((CLOCK_HOUR - 6) * np.pi / 12).clip(0)


def at(day, hour=0):
    return 24 * day + hour


EVENT = slice(at(45, 16), at(45, 20))


def _scattered(usual, by_hour, by_day, seed):
    random = np.random.default_rng(seed)
    return usual * random.lognormal(0, by_hour, HOURS) * random.lognormal(0, by_day, DAYS)[DAY]


def office(seed=0):
    is_open = IS_WORKDAY & (CLOCK_HOUR >= 8) & (CLOCK_HOUR < 19)
    return _scattered(40 + 80 * is_open, 0.05, 0.03, seed).round(1)


def home(seed=0):
    return _scattered(0.6 + 0.9 * ((CLOCK_HOUR >= 16) & (CLOCK_HOUR < 22)), 0.25, 0.1, seed).round(3)


def solar_home(seed=0):
    return (home(seed) - _scattered(2 * SUN, 0.05, 0.2, seed + 100)).round(3)


def check(kwh, events=(EVENT,), notice_hours=0, **settings):
    kwh = np.atleast_2d(kwh)
    calls = Calls.none(*kwh.shape)
    for event in events:
        calls.in_event[0, event] = calls.forewarned[0, event.start - notice_hours : event.start] = True
    return find_damage(kwh, np.arange(kwh.shape[1]) % 168, calls, Validation(**settings))


def left_out(found):
    return [(each.reason, each.start, each.stop) for each in found if each.left_out]


def doubted(found):
    return [(each.reason, each.start, each.stop) for each in found if not each.left_out]


def assert_covers(found, reason, start, stop, spare=0):
    """One stretch is left out: the planted hours, give or take `spare` at either end."""
    [(name, first, last)] = left_out(found)
    assert name == reason
    assert abs(first - start) <= spare and abs(last - stop) <= spare, (first, last)
