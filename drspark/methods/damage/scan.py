"""The compiled passes over all readings, from which the checks pick the few meters that need a closer look."""

from typing import NamedTuple

import numpy as np

from drspark.methods.compiled import as_input, compiled

# A day is three shifts, from midnight. Their extremes are enough to pass most meters as sound.
SHIFT_HOURS, SHIFTS = 8, 3


class Scan(NamedTuple):
    """Extremes pass over NaN."""

    shift_low: np.ndarray  # (meters, shifts)
    shift_high: np.ndarray
    day_low: np.ndarray  # (meters, days)
    day_high: np.ndarray
    has_zero: np.ndarray  # (meters,)
    has_repeats: np.ndarray  # four equal readings in a row
    has_climb: np.ndarray  # two shifts in a row that rise without a fall


def scan(kwh: np.ndarray) -> Scan:
    """`kwh` is (meters, hours), for whole days."""
    meters, days = len(kwh), kwh.shape[1] // 24
    found = Scan(*np.empty((2, meters, SHIFTS * days)), *np.empty((2, meters, days)), *np.empty((3, meters), bool))
    _scan(as_input(kwh, np.float64), found)
    return found


@compiled
def _scan(kwh: np.ndarray, found: Scan) -> None:
    for meter in range(len(kwh)):
        row, lows, highs = kwh[meter], found.shift_low[meter], found.shift_high[meter]
        for shift in range(len(lows)):
            low, high = np.inf, -np.inf
            for hour in range(SHIFT_HOURS):
                value = row[np.uint64(SHIFT_HOURS * shift + hour)]
                low, high = value if value < low else low, value if value > high else high
            lows[shift], highs[shift] = low, high
        for day in range(len(lows) // SHIFTS):
            at = SHIFTS * day
            low, high = min(lows[at], lows[at + 1], lows[at + 2]), max(highs[at], highs[at + 1], highs[at + 2])
            found.day_low[meter, day] = low if low <= high else np.nan
            found.day_high[meter, day] = high if low <= high else np.nan

        zeros = repeats = climbs = 0
        for hour in range(len(row)):
            zeros += row[hour] == 0
        for hour in range(len(row) - 3):
            repeats += (row[hour] == row[hour + 1]) & (row[hour] == row[hour + 2]) & (row[hour] == row[hour + 3])
        rose = False
        for shift in range(len(lows)):
            rises, first = highs[shift] > lows[shift], np.uint64(SHIFT_HOURS * shift)
            rises &= not row[first] < row[np.uint64(max(SHIFT_HOURS * shift - 1, 0))]
            for hour in range(1, SHIFT_HOURS):
                rises &= not row[first + np.uint64(hour)] < row[first + np.uint64(hour - 1)]
            climbs, rose = climbs + (rises & rose), rises
            if lows[shift] > highs[shift]:
                lows[shift] = highs[shift] = np.nan
        found.has_zero[meter], found.has_repeats[meter], found.has_climb[meter] = zeros, repeats, climbs
