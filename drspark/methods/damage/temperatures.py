"""Temperatures that a station cannot have measured."""

from collections.abc import Callable, Collection, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from drspark.methods.calendar.clock import DAY_SECONDS, HOUR_SECONDS
from drspark.methods.damage.span import trusted_days
from drspark.methods.segments import segment_starts
from drspark.settings.validation import Validation

# Beyond what has been measured where people live.
COLDEST_F, HOTTEST_F = -90, 140
# What a station may write for "no value" that is also a possible temperature: zeros and nines, in °F and in °C.
FREEZING_F = 32
ZEROS_F, NINES_F = (0, FREEZING_F, -0.04), (99, 99.9, 99.99, -9, -9.9, -9.99, 15.8, 14.18)
# °F in one hour. Each further hour between two observations allows DRIFT_F more.
SMOOTH_F, PLACEHOLDER_JUMP_F, JUMP_F, DRIFT_F = 4, 12, 20, 3
# Zeros that last these hours need a jump of only these °F, and at only one end.
LASTING_ZEROS = ((3, JUMP_F), (6, 8), (72, 0))
# A front can move the temperature as far as a jump, but not back so soon: the lesser jump in °F, and the hours.
JUMPS_AND_BACK = ((PLACEHOLDER_JUMP_F, 3), (JUMP_F, 24), (30, 15 * 24), (40, np.inf))
# A station whose median step is larger than this needs larger jumps, in proportion.
USUAL_STEP_F = 2.5
# With no jump back before the data end, the one jump must be this large.
LONE_JUMP_F = 35
# Hours of one value that are stuck in any case; if it usually moves by the °F given; if it seldom repeats as well.
STUCK_HOURS, STUCK_AND_MOVING, STUCK_AND_SELDOM = 30, (14, 12), (5, 5)
# So is nearly a day of one value, or a run that ends with a jump, if it usually moves by the last of those.
STUCK_DAY_HOURS = 22
# Melting snow and freezing rain hold the air at freezing point.
LONGEST_THAW_HOURS = 48
HISTORY_DAYS, LEAST_HISTORY = 14, 48

Spans = Iterator[tuple[int, int, str]]


class BadTemperatures(NamedTuple):
    observations: np.ndarray  # their positions, in order
    reason: str  # the name of the check, which is its key in [validation]
    evidence: str


def damaged_temperatures(
    seconds: np.ndarray, temp_f: np.ndarray, settings: Validation, event_days: Collection[int] = ()
) -> list[BadTemperatures]:
    """The stretches of one station's observations that are damaged. No observation is in two of them.

    Both arrays are (observations,), in order of time, which is in Unix seconds. Temperatures are °F, and one that is
    impossible is found whatever the `settings`. `event_days` are counted from 1970, in UTC.

    Source: drspark's own; see docs/checks.md.
    """
    checks: list[tuple[str, Callable[[np.ndarray, np.ndarray], Spans]]] = [
        ("weather_placeholder", _codes),
        ("stray_stamp", partial(_strays, event_days=event_days)),
        # One at a time, or a true 32 °F between two false zeros would look false too.
        *(("weather_placeholder", partial(_placeholders, value=each)) for each in (*ZEROS_F, *NINES_F)),
        ("weather_jump", _jumps),
        ("weather_stuck", _stuck),
    ]
    found, kept = [], np.arange(len(temp_f))
    for name, check in checks:
        if len(kept) and (check is _codes or settings.checks(name)):
            is_left = np.ones(len(kept), dtype=bool)
            for start, stop, evidence in check(seconds[kept], temp_f[kept]):
                found.append(BadTemperatures(kept[start:stop], name, evidence))
                is_left[start:stop] = False
            kept = kept[is_left]
    return found


def _jumps_f(seconds: np.ndarray, temp_f: np.ndarray) -> np.ndarray:
    """(observations - 1,): each step, less what the time between the two observations accounts for."""
    step, hours = np.diff(temp_f), np.diff(seconds) / HOUR_SECONDS
    return np.sign(step) * (np.abs(step) - DRIFT_F * (hours - 1).clip(0, 8)).clip(0)


def _runs(seconds: np.ndarray, temp_f: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Of one value: their starts and stops, and their hours. A gap counts for no more than three."""
    starts = segment_starts(temp_f)
    stops = np.r_[starts[1:], len(temp_f)]
    elapsed = np.r_[0, np.cumsum((np.diff(seconds) / HOUR_SECONDS).clip(max=3))]
    return starts, stops, elapsed[stops - 1] - elapsed[starts] + 1


def _codes(seconds: np.ndarray, temp_f: np.ndarray) -> Spans:
    starts, stops, _ = _runs(seconds, temp_f)
    found = (temp_f[starts] < COLDEST_F) | (temp_f[starts] > HOTTEST_F)
    for start, stop in zip(starts[found], stops[found], strict=True):
        yield start, stop, f"reads {temp_f[start]:g}, which no air temperature can be"


def _strays(seconds: np.ndarray, _: np.ndarray, event_days: Collection[int]) -> Spans:
    day = seconds // DAY_SECONDS
    days, starts, counts = np.unique(day, return_index=True, return_counts=True)
    trusted = trusted_days(days, counts, event_days)
    for at in np.flatnonzero((days < trusted.start) | (days >= trusted.stop)):
        side, edge = ("before", trusted[0]) if days[at] < trusted.start else ("after", trusted[-1])
        yield starts[at], starts[at] + counts[at], f"stamped {abs(days[at] - edge):,} days {side} the station's others"


def _placeholders(seconds: np.ndarray, temp_f: np.ndarray, value: float) -> Spans:
    if not (is_value := np.abs(temp_f - value) < 0.005).any():
        return
    starts, stops, hours = _runs(seconds, temp_f)
    jumps = np.r_[np.nan, _jumps_f(seconds, temp_f), np.nan]
    into, out = jumps[starts], -jumps[stops]
    least, most = np.fmin(np.abs(into), np.abs(out)), np.nan_to_num(np.fmax(np.abs(into), np.abs(out)))
    # A front passes through the value, where a placeholder leaves the true course and comes back to it.
    found = (least >= PLACEHOLDER_JUMP_F) & ~(into * out < 0)
    for least_hours, jump_f in LASTING_ZEROS if value in ZEROS_F else ():
        found |= (hours >= least_hours) & (most >= jump_f)
    for at in np.flatnonzero(found & is_value[starts]):
        beside = " and ".join(f"{temp_f[each]:g}" for each in (starts[at] - 1, stops[at]) if 0 <= each < len(temp_f))
        evidence = f"reads {temp_f[starts[at]]:g} °F for {hours[at]:.0f} h"
        yield starts[at], stops[at], f"{evidence}, beside {beside} °F" if beside else evidence


def _jumps(seconds: np.ndarray, temp_f: np.ndarray) -> Spans:
    jumps = _jumps_f(seconds, temp_f)
    jumps /= max(1, np.median(np.abs(jumps)) / USUAL_STEP_F) if len(jumps) > LEAST_HISTORY else 1
    edges, done = np.flatnonzero(np.abs(jumps) >= PLACEHOLDER_JUMP_F), 0
    for at, away in enumerate(edges.tolist()):
        start, size = away + 1, abs(jumps[away])
        if start <= done:
            continue
        evidence = f"jumps from {temp_f[away]:g} to {temp_f[start]:g} °F"
        later = edges[at + 1 :]
        for back in later[-np.sign(jumps[away]) * jumps[later] >= size / 2][:1]:
            least, most = sorted([size, abs(jumps[back])])
            lasts = (seconds[back] - seconds[start]) / HOUR_SECONDS
            is_soon = any(least >= jump_f and lasts < hours for jump_f, hours in JUMPS_AND_BACK)
            if most >= JUMP_F and is_soon and _is_odd_side(seconds, temp_f, start, back + 1):
                done = back + 1
                yield start, done, f"{evidence}, and back to {temp_f[done]:g} °F"
        # After a long gap the season may have changed.
        if start > done and size >= LONE_JUMP_F and seconds[start] - seconds[away] <= DAY_SECONDS:
            if not done and _is_odd_side(seconds, temp_f, 0, start):
                done = start
                yield 0, start, f"{evidence}, and stays there"
            elif _is_odd_side(seconds, temp_f, start, len(temp_f)):
                yield start, len(temp_f), f"{evidence}, and never back"
                return


def _is_odd_side(seconds: np.ndarray, temp_f: np.ndarray, start: int, stop: int) -> bool:
    """Whether a stretch, and not what lies beside it, is the one that is far from the weather of those weeks."""
    reach = max(HISTORY_DAYS * DAY_SECONDS, 2 * (seconds[stop - 1] - seconds[start]))
    first, last = seconds.searchsorted([seconds[start] - reach, seconds[stop - 1] + reach])
    usual = np.median(temp_f[first:last])
    beside = np.r_[temp_f[max(0, start - 24) : start], temp_f[stop : stop + 24]]
    is_less = 2 * (stop - start) < len(temp_f)
    return bool(is_less and np.abs(temp_f[start:stop] - usual).mean() > np.median(np.abs(beside - usual)))


def _stuck(seconds: np.ndarray, temp_f: np.ndarray) -> Spans:
    """Each run is judged by the two weeks before it, so that later weather changes no verdict."""
    starts, stops, hours = _runs(seconds, temp_f)
    is_long = (hours >= STUCK_AND_SELDOM[0]) & (stops - starts >= STUCK_AND_SELDOM[0])
    for start, stop, length in zip(starts[is_long], stops[is_long], hours[is_long], strict=True):
        is_smooth = np.ptp(temp_f[max(0, start - 1) : stop + 1]) <= SMOOTH_F
        step_f = np.abs(_jumps_f(seconds[stop - 1 : stop + 1], temp_f[stop - 1 : stop + 1])).sum()
        if abs(temp_f[start] - FREEZING_F) <= 2 and is_smooth and length < LONGEST_THAW_HOURS:
            continue
        earlier = slice(seconds.searchsorted(seconds[start] - HISTORY_DAYS * DAY_SECONDS), start)
        if start - earlier.start < LEAST_HISTORY:
            earlier = slice(stop, seconds.searchsorted(seconds[stop - 1] + HISTORY_DAYS * DAY_SECONDS))
        if earlier.stop - earlier.start < LEAST_HISTORY:
            continue
        times = seconds[start] + HOUR_SECONDS * np.arange(min(length, 24))
        days = DAY_SECONDS * np.arange(-HISTORY_DAYS, HISTORY_DAYS + 2 + length // 24)[:, None]
        ranges_f = np.ptp(np.interp(times + days, seconds[earlier], temp_f[earlier], np.nan, np.nan), axis=1)
        moves = np.nanmedian(ranges_f) if np.isfinite(ranges_f).any() else 0
        # The chance of so many repeats, were each as likely as a repeat from one hour to the next has been.
        hourly = temp_f[earlier][segment_starts(seconds[earlier] // HOUR_SECONDS)]
        chance = max(np.sum(np.diff(hourly) == 0) / len(hourly), 0.01) ** (min(length, stop - start) - 1)
        # An overcast night can be as flat as a stuck station, but it ends without a step.
        least_move = STUCK_AND_MOVING[1] if is_smooth else STUCK_AND_SELDOM[1]
        if (
            (length >= STUCK_HOURS and moves > 1)
            or (length >= STUCK_AND_MOVING[0] and moves >= STUCK_AND_MOVING[1])
            or (moves >= STUCK_AND_SELDOM[1] and (length >= STUCK_DAY_HOURS or step_f >= PLACEHOLDER_JUMP_F))
            or (moves >= least_move and chance < 1e-7)
        ):
            yield (
                start,
                stop,
                f"reads {temp_f[start]:g} °F for {length:.0f} h, in which it usually moves {moves:.0f} °F",
            )
