"""Worked examples and simulations have loads that no real site has. They are not damaged."""

import numpy as np
import pytest

from drspark.methods.damage.period import Calls
from drspark.methods.damage.readings import find_damage
from drspark.settings.validation import Validation

HOUR = np.arange(61 * 24)
DAY, CLOCK = np.divmod(HOUR, 24)
EVENT, IS_WEEKEND, PEAK = (DAY == 45) & (CLOCK >= 16) & (CLOCK < 20), DAY % 7 > 4, (CLOCK >= 14) & (CLOCK < 20)
DRAWN = np.random.default_rng(0).uniform(0.6, 1.4, 61)[DAY]
LOADS = {
    "constant": 1 + 0 * HOUR,
    "rising through each day": 1 + CLOCK / 10,
    "rising through each day, from its own level": (1 + CLOCK / 10) * DRAWN,
    "the hour's number": CLOCK,
    "a step up each day": 1 + DAY / 100,
    "the day's number": 1 + DAY,
    "a step down each day": 2 - DAY / 100,
    "a peak on a trend": 1 + DAY / 50 + 0.2 * PEAK,
    "day and hour in its digits": 1 + DAY + CLOCK / 100,
    "flat days": DRAWN,
    "a few flat days on a constant": np.where((DAY > 30) & (DAY < 45), DRAWN, 1),
    "a few peaks on a constant": np.where((DAY > 30) & (DAY < 45) & PEAK, 2 * DRAWN, 1),
    "two levels": 1 + PEAK,
    "quiet weekends": np.where(IS_WEEKEND, 0.1, 1 + PEAK),
    "off at night": (CLOCK > 7) * (CLOCK < 20) * ~IS_WEEKEND,
    "a sine": 2 + np.sin(HOUR * np.pi / 12),
    "cooling": 1 + (10 * np.sin(HOUR * np.pi / 12) + DAY / 3 - 5).clip(0) / 10,
}


@pytest.mark.parametrize("name", LOADS)
def test_nothing_is_left_out_at_any_size_or_depth_of_response(name):
    kwh = np.array([size * LOADS[name] * np.where(EVENT, share, 1) for size in (0.5, 100) for share in (1, 0.8, 0)])
    calls = Calls(EVENT[None], np.zeros((1, len(HOUR)), dtype=bool), np.zeros(len(kwh), dtype=int))
    assert [each for each in find_damage(kwh, HOUR % 168, calls, Validation()) if each.left_out] == []
