"""Each kind of damage and of response, planted in one meter's readings.

A planter changes `kwh` in place, and returns the hours that it damaged. `event` is the hours of the meter's event.
"""

from collections.abc import Callable

import numpy as np

Random = np.random.Generator
Planter = Callable[[np.ndarray, slice, Random], slice]
TO_THE_END = 10**6


def _across(event: slice, shortest: int, longest: int, random: Random) -> slice:
    """Hours that take in some of the event."""
    hours = int(random.integers(shortest, longest + 1))
    start = int(random.integers(max(0, event.start - hours + 1), event.stop))
    return slice(start, start + hours)


def _place(event: slice, hours: tuple[int, int] | str, random: Random) -> slice:
    midnight = event.start // 24 * 24
    if isinstance(hours, tuple):
        return _across(event, *hours, random)
    return {
        "day": slice(midnight, midnight + 24),
        "onward": slice(midnight - int(random.integers(24 * 30)), TO_THE_END),
        "all": slice(0, TO_THE_END),
    }[hours]


def sentinel(summed: bool) -> Planter:
    def plant(kwh: np.ndarray, event: slice, random: Random) -> slice:
        hours, code = _across(event, 1, 3, random), random.choice([-9999, 9999, 65535, 99999, -999, 2**32 - 1])
        quarters = random.integers(1, 5)
        kwh[hours] = quarters * code + (1 - quarters / 4) * kwh[hours] if summed else code
        return hours

    return plant


def scaled(factor: float, hours: tuple[int, int] | str) -> Planter:
    """With a factor of 0 it is an outage, and in one hour a spike."""

    def plant(kwh: np.ndarray, event: slice, random: Random) -> slice:
        place = _place(event, hours, random)
        kwh[place] = (factor * kwh[place]).round(3)
        return place

    return plant


def catch_up(silence: float, hours: tuple[int, int]) -> Planter:
    def plant(kwh: np.ndarray, event: slice, random: Random) -> slice:
        last = int(random.integers(event.start, event.stop))
        place = slice(last - int(random.integers(hours[0], hours[1] + 1)), last + 1)
        kwh[place], kwh[last] = silence, np.nansum(kwh[place])
        return place

    return plant


def register(hours: tuple[int, int] | str, rollover: bool) -> Planter:
    def plant(kwh: np.ndarray, event: slice, random: Random) -> slice:
        place = _place(event, hours, random)
        total = np.nancumsum(kwh[place]) + 0 * kwh[place]
        used = np.nanmax(np.abs(total), initial=1)
        capacity = 10 ** max(4, np.ceil(np.log10(used)))
        opening = capacity - random.uniform(0, used) if rollover else random.uniform(0, capacity)
        kwh[place] = ((opening + total) % (capacity if rollover else np.inf)).round(3)
        return place

    return plant


def stuck(hours: tuple[int, int] | str) -> Planter:
    def plant(kwh: np.ndarray, event: slice, random: Random) -> slice:
        place = _place(event, hours, random)
        kwh[place] = kwh[place][np.isfinite(kwh[place])][:1].sum()
        return place

    return plant


DAMAGE: dict[str, Planter] = {
    "Sentinel": sentinel(summed=False),
    "Sentinel in a sum of quarter hours": sentinel(summed=True),
    "Zeros, 3 to 12 h": scaled(0, (3, 12)),
    "Zeros, the event's day": scaled(0, "day"),
    "Zeros, 2 to 21 days": scaled(0, (48, 504)),
    "Zeros, to the end": scaled(0, "onward"),
    "Catch-up, 2 to 6 h missing": catch_up(np.nan, (2, 6)),
    "Catch-up, 7 to 96 h missing": catch_up(np.nan, (7, 96)),
    "Catch-up, 7 to 96 h of zeros": catch_up(0, (7, 96)),
    **{
        f"{name}, {length}": scaled(factor, hours)
        for name, factor in {"×2": 2, "×4": 4, "×10": 10, "×40": 40, "×1000": 1000, "÷10": 0.1, "÷1000": 0.001}.items()
        for length, hours in (("1 to 2 days", (24, 48)), ("to the end", "onward"))
    },
    "Register throughout": register("all", rollover=True),
    "Register, 1 to 21 days": register((24, 504), rollover=False),
    "Register with rollover, 1 to 21 days": register((24, 504), rollover=True),
    "Stuck, 8 to 23 h": stuck((8, 23)),
    "Stuck, 1 to 21 days": stuck((24, 504)),
    "Spike ×5": scaled(5, (1, 1)),
    "Spike ×20": scaled(20, (1, 1)),
    "Spike ×100": scaled(100, (1, 1)),
}


def generator(kwh: np.ndarray, event: slice, random: Random) -> slice:
    kwh[place := slice(event.start - random.integers(2), event.stop + random.integers(3))] = 0
    return place


def firm_level(kwh: np.ndarray, event: slice, random: Random) -> slice:
    kwh[event] = round(random.uniform(0.2, 0.9) * np.nan_to_num(kwh[event]).mean(), 2)
    return event


def battery(kwh: np.ndarray, event: slice, random: Random) -> slice:
    """It exports, or only covers the load, and then recharges in one to four hours."""
    before, hours = np.nan_to_num(kwh[event]), random.integers(1, 5)
    kwh[event] = -random.choice([0, 0.5, 2]) * np.abs(before).mean()
    kwh[event.stop : event.stop + hours] += (before - kwh[event]).sum() / hours
    return slice(event.start, event.stop + hours)


def precooling(kwh: np.ndarray, event: slice, random: Random) -> slice:
    kwh[place := slice(event.start - 2, event.stop + 2)] *= random.uniform(1.3, 2.5)
    kwh[event] *= 0.2
    return place


def closure(kwh: np.ndarray, event: slice, random: Random) -> slice:
    """For one day to four weeks the site uses a little less than its base load."""
    first = 24 * (event.start // 24 - int(random.integers(days := int(random.choice([1, 3, 14, 28])))))
    place = slice(first, first + 24 * days)
    base = random.uniform(0.6, 1) * np.nanquantile(np.abs(kwh), 0.1)
    kwh[place] = (base * random.lognormal(0, 0.1, len(kwh[place]))).round(3)
    return place


RESPONSES: dict[str, Planter] = {
    "Generator": generator,
    "Firm service level": firm_level,
    "Battery": battery,
    "Pre-cooling and rebound": precooling,
    "Closure": closure,
}
