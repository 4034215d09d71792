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
_WITHIN_HOUR = np.outer([1, 2, 3, 4], [-999, *np.outer([-1, 1], [9999, 99_999, 2**15 - 1, 2**16 - 1]).ravel()]).ravel()
# Real load may reach this many times the meter's usual daily peak.
HEADROOM = 1.5
# A lone code is real if a reading beside it is within this share of it.
NEAR_CODE = 0.2

# A meter's peak is the load that it reaches on this many days.
PEAK_DAYS = 4
# Times that peak, and kWh besides. A reading beyond the first is doubtful, and one beyond the last is damage.
DOUBTFUL, GROSS = (2, 4), (20, 20)
# Between them it is damage if it lasts no longer than so many hours: (times the peak, kWh besides, hours).
BRIEF = ((5, 20, 12), (8, 5, 1))
# In an event a spike goes straight into the figure, so there less is needed.
BRIEF_IN_EVENT = (3, 20, 1)
# A meter that does not export is doubted when it reads below zero by this share of its peak.
ODD_EXPORT = 0.25
# Exports have the wrong sign if they are within this share of the usual use, for this many hours.
MIRRORED, MIRRORED_HOURS = 0.4, 6
# Pre-cooling, rebound and recharging come within this many hours of an event.
AROUND_EVENT = 3


def sentinels(period: Period) -> list[Stretch]:
    """Readings that are a code for "no value" or an overflow, and lie beyond the rest of the meter's readings.

    Source: drspark's own; see docs/checks.md.
    """
    low, high = np.fmin.reduce(period.day_low, axis=1), np.fmax.reduce(period.day_high, axis=1)
    # Any sentinel that lies beyond the real readings makes the least or the greatest one odd.
    is_far = (high >= _NINES[0]) | (low <= -_NINES[0] / 2)
    rows = np.flatnonzero(_is_code(low) | _is_code(high) | np.isin(low, NEGATIVE_SENTINELS) | is_far)
    if not len(rows):
        return []
    kwh = period.kwh[rows]
    is_code, is_negative_code = _is_code(kwh), np.isin(kwh, NEGATIVE_SENTINELS)
    others = np.where(is_code | is_negative_code, np.nan, kwh)
    peak = quantile(np.fmax.reduce(np.abs(others).reshape(len(rows), -1, 24), axis=2), 0.75)[:, None]
    found = is_code & ~(np.abs(kwh) <= HEADROOM * peak) & ~(np.isnan(peak) & (np.abs(kwh) < _NINES[0]))
    found |= (is_code | is_negative_code) & (kwh < 0) & ~(others < 0).any(axis=1, keepdims=True)
    row, hour = np.nonzero((kwh > 2 * HEADROOM * peak) | (kwh < -HEADROOM * peak))
    load = kwh[row, hour, None] - _WITHIN_HOUR
    found[row, hour] |= ((load >= 0) & (load <= HEADROOM * peak[row])).any(axis=1)
    runs = Runs.of(found, rows)
    # A load that is far up in any case may pass through a code.
    beside = period.at(runs.row[:, None], np.c_[runs.start - 1, runs.stop]) / period.kwh[runs.row, runs.start][:, None]
    runs = runs[(runs.hours > 1) | ~(np.abs(beside - 1) < NEAR_CODE).any(axis=1)]
    first, peak = period.kwh[runs.row, runs.start], peak[rows.searchsorted(runs.row), 0]
    # A battery may well export a round figure in an event, or one that happens to be near a code.
    may_export = (first < 0) & (-first < BRIEF[0][0] * peak + BRIEF[0][1]) & ~(_is_code(first) & (first <= -_NINES[0]))
    may_export &= period.calls.responses(runs)[1]
    evidence = []
    for value, usual in zip(first, peak, strict=True):
        beside_peak = f"; its peak is usually under {amount(usual)} kWh" if usual >= 0 else ""
        evidence.append(f"reads {value:,.10g} kWh{beside_peak}")
    return runs.stretches("sentinel", evidence, ~may_export)


def _is_code(kwh: np.ndarray) -> np.ndarray:
    size = np.abs(kwh)
    return np.abs(SENTINELS.take(SENTINELS.searchsorted(size - 1e-6), mode="clip") - size) <= 1e-6


def spikes(period: Period) -> list[Stretch]:
    """Readings far beyond the peak that the meter reaches on four days, and exports by a meter that has none.

    Exports in an event, and the load around it, are real unless they are gross. They are at most doubted.

    Source: drspark's own; see docs/checks.md.
    """
    peak = _peaks(period)
    most = DOUBTFUL[0] * peak + DOUBTFUL[1]
    exports = (period.day_low < 0).sum(axis=1) >= PEAK_DAYS
    least = np.where(exports, -most, -ODD_EXPORT * peak)
    is_beyond = ((period.day_high > most[:, None]) | (period.day_low < least[:, None])).any(axis=1)
    rows = np.flatnonzero(is_beyond & period.has_history & (peak > 0))
    if not len(rows):
        return []
    above, below = period.kwh[rows] > most[rows, None], period.kwh[rows] < least[rows, None]
    return [each for flags in (above, below) for each in _spikes(period, Runs.of(flags, rows), peak)]


def _spikes(period: Period, runs: Runs, peaks: np.ndarray) -> list[Stretch]:
    size, peak = runs.reduce(np.maximum, np.abs(period.kwh[runs.cells])), peaks[runs.row]
    is_export = period.kwh[runs.row, runs.start] < 0

    def passes(times: float, besides: float, hours: float = np.inf) -> np.ndarray:
        return (size > times * peak + besides) & (runs.hours <= hours)

    in_event, is_near = period.calls.touch(runs), period.calls.touch(runs, AROUND_EVENT)
    is_amid = period.calls.at(runs.row, runs.start - 1) & period.calls.at(runs.row, runs.stop)
    # An event's first and last hour may be only partly in it, and so hold some of the load around it.
    may_respond = np.where(is_export, is_near, is_near & ~(in_event & (runs.hours == 1) | is_amid))
    is_brief = passes(*BRIEF[0]) | passes(*BRIEF[1]) | (is_amid & passes(*BRIEF_IN_EVENT))
    fits_event, fits_loosely = period.calls.responses(runs)
    usual = period.usual(runs)
    is_mirrored = runs.reduce(np.add, np.abs(period.kwh[runs.cells] + usual)) < MIRRORED * runs.reduce(np.add, usual)
    left_out = (
        (is_brief & ~may_respond) | passes(*GROSS) | (is_mirrored & ~fits_loosely & (runs.hours >= MIRRORED_HOURS))
    )
    found = left_out | ~(is_export & fits_event) | passes(*BRIEF_IN_EVENT[:2])
    evidence = [
        f"reads {amount(value)} kWh; "
        + (f"its peak is usually under {amount(most)} kWh" if abs(value) > most else "it does not usually export")
        for value, most in zip(np.where(is_export, -size, size)[found], peak[found], strict=True)
    ]
    return runs[found].stretches("spike", evidence, left_out[found])


def _peaks(period: Period) -> np.ndarray:
    """(meters,) the load that each reaches on four days."""
    ordered = np.sort(np.nan_to_num(period.day_size), axis=1)
    peak = ordered[:, -min(PEAK_DAYS, period.days)]
    # Spikes on many days must not pass for the peak. Unlike a pump that runs on few days, they last only an hour.
    rows = np.flatnonzero(peak > BRIEF[0][0] * ordered[:, period.days // 2] + BRIEF[0][1])
    size = np.abs(period.kwh[rows])
    held = np.nan_to_num(np.minimum(size, np.roll(size, 1, axis=1))).reshape(len(rows), period.days, 24).max(axis=2)
    peak[rows] = np.maximum(np.sort(held, axis=1)[:, -min(PEAK_DAYS, period.days)], ordered[rows, period.days // 2])
    return peak
