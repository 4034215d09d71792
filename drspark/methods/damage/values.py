"""Single readings that a meter cannot have measured."""

import numpy as np

from drspark.methods.damage.period import Period
from drspark.methods.damage.stretches import Runs, Stretch, amount, quantile

# What meters and their software write for "no value", and what counters hold when they overflow.
_NINES = np.array([999, 999.9, 999.99, 999.999, 9999, 9999.9, 9999.99, 9999.999, 99_999, 99_999.9, 999_999, 9_999_999])
_OVERFLOWS = np.array([2**15 - 1, 2**15, 2**16 - 1, 2**16, 2**23 - 1, 2**31 - 1, 2**31, 2**32 - 1], dtype=np.float64)
_CODES = np.r_[_NINES, _OVERFLOWS]
# As they stand in a file of kWh or of Wh. Under 5 kWh, a real reading is too likely to hit one.
SENTINELS = np.unique(np.r_[_CODES, _CODES / 1000].round(6))
SENTINELS = SENTINELS[SENTINELS > 5]
# These count only in a meter that has no other negative reading.
NEGATIVE_SENTINELS = np.array([-0.001, -0.999, -1, -9, -99, -99.9, -99.99])
# Readings of 15 minutes are summed to the hour, so an hour may hold up to four of these beside some real load.
_WITHIN_HOUR = np.outer([-4, -3, -2, -1, 1, 2, 3, 4], [9999, 99_999, 2**15 - 1, 2**16 - 1]).ravel()

# A meter's peak is the load that it reaches on this many days.
PEAK_DAYS = 4
# Times that peak, and kWh besides: for a reading to be doubtful; to be a spike if it is brief; to be one in any case.
DOUBTFUL, BRIEF, GROSS = (3, 3), (5, 20), (20, 20)
BRIEF_HOURS = 3
# An hour alone needs no more than this, which catches the spikes of small meters.
LONE = (8, 5)


def sentinels(period: Period) -> list[Stretch]:
    """Readings that are a code for "no value" or an overflow, and lie beyond the rest of the meter's readings.

    Source: drspark's own; see docs/checks.md.
    """
    low, high = (how.reduce(days, axis=1) for how, days in ((np.fmin, period.day_low), (np.fmax, period.day_high)))
    extremes = np.column_stack([low, high])
    # Any sentinel that lies beyond the real readings makes the least or the greatest one odd.
    is_far = np.fmax(high, -low) >= _WITHIN_HOUR[_WITHIN_HOUR > 0].min() / 2
    rows = np.flatnonzero(_is_code(extremes).any(axis=1) | np.isin(low, NEGATIVE_SENTINELS) | is_far)
    if not len(rows):
        return []
    kwh = period.kwh[rows]
    is_code, is_negative_code = _is_code(kwh), np.isin(kwh, NEGATIVE_SENTINELS)
    others = np.where(is_code | is_negative_code, np.nan, kwh)
    peak = quantile(np.fmax.reduceat(np.abs(others), period.day_starts, axis=1), 0.75)[:, None]
    never_exports = ~(others < 0).any(axis=1, keepdims=True)
    # A battery may well export a round figure in an event.
    is_export = (kwh < 0) & period.calls.in_event[period.calls.of_meter[rows]] & (-kwh < GROSS[0] * peak + GROSS[1])
    found = is_code & ~(np.abs(kwh) <= 1.5 * peak) & (np.isnan(peak) <= (np.abs(kwh) >= _NINES[0]))
    found |= (is_code | is_negative_code) & (kwh < 0) & never_exports
    row, hour = np.nonzero((np.abs(kwh) > 3 * peak) | ((kwh < -peak) & (kwh < -_NINES[0])))
    found[row, hour] |= (np.abs(kwh[row, hour, None] - _WITHIN_HOUR) <= 1.5 * peak[row]).any(axis=1)
    runs = Runs.of(found & ~(is_export & (-kwh < _NINES[0])), rows)
    evidence = [
        f"reads {value:,.10g} kWh" + f"; its peak is usually under {amount(usual)} kWh" * bool(usual >= 0)
        for value, usual in zip(period.kwh[runs.row, runs.start], peak[rows.searchsorted(runs.row), 0], strict=True)
    ]
    return runs.stretches("sentinel", evidence, left_out=True)


def _is_code(kwh: np.ndarray) -> np.ndarray:
    return np.isin(np.abs(kwh).round(6), SENTINELS)


def spikes(period: Period) -> list[Stretch]:
    """Readings far beyond the peak that the meter reaches on four days, in either direction.

    Exports in an event and the rebound after it are real unless they are gross, and so are only doubted.

    Source: drspark's own; see docs/checks.md.
    """
    ordered = np.sort(np.nan_to_num(period.day_size), axis=1)
    peak = ordered[:, -min(PEAK_DAYS, ordered.shape[1])]
    # A code that recurs on many days must not pass for the meter's peak. A pump that runs on few days may.
    busy = quantile(np.where(ordered > 0, ordered, np.nan), 0.5)
    peak = np.where((peak > 1000 * busy) & (peak > _NINES[0]), busy, peak)
    rows = np.flatnonzero(period.has_history & (peak > 0) & (ordered[:, -1] > DOUBTFUL[0] * peak + DOUBTFUL[1]))
    runs = Runs.of(np.abs(period.kwh[rows]) > (DOUBTFUL[0] * peak + DOUBTFUL[1])[rows, None], rows)
    kwh, peak = period.kwh[runs.cells], peak[runs.row]
    size, is_export = runs.reduce(np.maximum, np.abs(kwh)), runs.reduce(np.add, kwh) < 0
    in_event = period.calls.event_hours(runs) > 0
    follows_event = period.calls.at(runs.row, runs.start - 1) & ~period.calls.at(runs.row, runs.start)
    is_brief = (runs.hours <= BRIEF_HOURS) & (size > BRIEF[0] * peak + BRIEF[1])
    is_brief |= (runs.hours == 1) & (size > LONE[0] * peak + LONE[1])
    may_respond = np.where(is_export, in_event, follows_event)
    left_out = (is_brief & ~may_respond) | (size > GROSS[0] * peak + GROSS[1])
    evidence = [
        f"reads {amount(value)} kWh; on no {PEAK_DAYS} days does it pass {amount(usual)} kWh"
        for value, usual in zip(np.where(is_export, -size, size), peak, strict=True)
    ]
    return runs.stretches("spike", evidence, left_out)
