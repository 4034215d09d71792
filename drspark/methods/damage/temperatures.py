"""Temperatures that a station cannot have measured."""

import numpy as np

from drspark.methods.calendar.clock import DAY_SECONDS, HOUR_SECONDS
from drspark.methods.damage.stretches import Stretch, quantile
from drspark.methods.segments import segment_starts
from drspark.settings.validation import Validation

# What a station may write for "no value" that is also a possible temperature: 0 °F, 0 °C, and nines in either unit.
PLACEHOLDERS_F = np.array([0, 32, 99, 99.9, -9, -9.9, -9.99, 15.8, 14.18])
# °F in one hour. Each further hour between two observations allows DRIFT_F more.
PLACEHOLDER_JUMP_F, JUMP_F, DRIFT_F = 12, 20, 3
# A front can move the temperature as far as a jump, but not back within this time. Nothing does so with twice the jump.
LONGEST_JUMP_HOURS, LONGEST_DOUBLE_JUMP_HOURS = 24, 15 * 24
# Hours of one value that are stuck in any case; if it usually moves by the °F given; if it seldom repeats as well.
STUCK_HOURS, STUCK_AND_MOVING, STUCK_AND_SELDOM = 30, (14, 12), (5, 5)
HISTORY_DAYS = 14


def damaged_temperatures(seconds: np.ndarray, temp_f: np.ndarray, settings: Validation) -> list[Stretch]:
    """The stretches of one station's observations that are damaged. Their `row` is 0.

    Both arrays are (observations,), in order of time, which is in Unix seconds. Temperatures are °F.

    Source: drspark's own; see docs/checks.md.
    """
    found, kept = [], np.arange(len(temp_f))
    for name, check in (("weather_placeholder", _placeholders), ("weather_jump", _jumps), ("weather_stuck", _stuck)):
        if settings.checks(name) and len(kept) > 1:
            spans, is_left = check(seconds[kept], temp_f[kept]), np.ones(len(kept), dtype=bool)
            for start, stop, evidence in spans:
                found.append(Stretch(0, int(kept[start]), int(kept[stop - 1]) + 1, name, evidence, True))
                is_left[start:stop] = False
            kept = kept[is_left]
    return found


def _jumps_f(seconds: np.ndarray, temp_f: np.ndarray) -> np.ndarray:
    """(observations - 1,): each step, less what the time between the two observations accounts for."""
    step, allowed = np.diff(temp_f), DRIFT_F * (np.diff(seconds) / HOUR_SECONDS - 1).clip(0, 8)
    return np.sign(step) * (np.abs(step) - allowed).clip(0)


def _runs(temp_f: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    starts = segment_starts(temp_f)
    return starts, np.r_[starts[1:], len(temp_f)]


def _placeholders(seconds: np.ndarray, temp_f: np.ndarray) -> list[tuple[int, int, str]]:
    starts, stops = _runs(temp_f)
    jumps = np.r_[np.nan, _jumps_f(seconds, temp_f), np.nan]
    into, out = jumps[starts], -jumps[stops]
    least, most = np.fmin(np.abs(into), np.abs(out)), np.fmax(np.abs(into), np.abs(out))
    # On a cold night the real temperature may lie near the placeholder at one end.
    is_apart = (least >= PLACEHOLDER_JUMP_F) | ((most >= JUMP_F) & (stops - starts > 2))
    found = np.isin(temp_f[starts].round(2), PLACEHOLDERS_F) & is_apart & ~(into * out < 0)
    return [
        (start, stop, f"reads {temp_f[start]:g} °F, which is {size:.0f} °F or more from the observation beside it")
        for start, stop, size in zip(starts[found], stops[found], most[found], strict=True)
    ]


def _jumps(seconds: np.ndarray, temp_f: np.ndarray) -> list[tuple[int, int, str]]:
    jumps, found = _jumps_f(seconds, temp_f), []
    edges, at = np.flatnonzero(np.abs(jumps) >= JUMP_F * 0.6).tolist(), 0
    while at < len(edges) - 1:
        away, back = edges[at], edges[at + 1]
        least, most = sorted(np.abs(jumps[[away, back]]))
        longest = LONGEST_DOUBLE_JUMP_HOURS if least >= 1.5 * JUMP_F else LONGEST_JUMP_HOURS if least >= JUMP_F else 3
        lasts = (seconds[back] - seconds[away + 1]) / HOUR_SECONDS
        if is_pair := jumps[away] * jumps[back] < 0 and most >= JUMP_F and lasts < longest:
            evidence = f"jumps from {temp_f[away]:g} to {temp_f[away + 1]:g} °F, and back to {temp_f[back + 1]:g} °F"
            found.append((away + 1, back + 1, evidence))
        at += 1 + int(is_pair)
    return found


def _stuck(seconds: np.ndarray, temp_f: np.ndarray) -> list[tuple[int, int, str]]:
    """Each run is judged by the two weeks before it, so that later weather changes no verdict."""
    starts, stops = _runs(temp_f)
    hours, found = (seconds[stops - 1] - seconds[starts]) / HOUR_SECONDS + 1, []
    is_long = (hours >= STUCK_AND_SELDOM[0]) & (stops - starts >= STUCK_AND_SELDOM[0])
    for start, stop, length in zip(starts[is_long], stops[is_long], hours[is_long], strict=True):
        first = seconds.searchsorted(seconds[start] - HISTORY_DAYS * DAY_SECONDS)
        earlier = slice(first, start)
        if start - first < 48:
            earlier = slice(stop, seconds.searchsorted(seconds[stop - 1] + HISTORY_DAYS * DAY_SECONDS))
        if earlier.stop - earlier.start < 48:
            continue
        times = seconds[start] + HOUR_SECONDS * np.arange(min(length, 24))
        days = DAY_SECONDS * np.arange(-HISTORY_DAYS, HISTORY_DAYS + 2 + length // 24)[:, None]
        like = np.interp(times + days, seconds[earlier], temp_f[earlier], np.nan, np.nan)
        moves, repeats = quantile(np.ptp(like, axis=1), 0.5), np.mean(np.diff(temp_f[earlier]) == 0)
        is_stuck = (length >= STUCK_HOURS and moves > 1) or (length >= STUCK_AND_MOVING[0] and moves >= STUCK_AND_MOVING[1])
        if is_stuck or (moves >= STUCK_AND_SELDOM[1] and max(repeats, 0.01) ** (stop - start - 1) < 1e-7):
            evidence = f"reads {temp_f[start]:g} °F for {length:.0f} h; over those hours it usually moves {moves:.0f} °F"
            found.append((start, stop, evidence))
    return found
