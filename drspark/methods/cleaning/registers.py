"""Registers, which hold a running total: telling them from interval readings, and turning their reads into use."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from drspark.methods.calendar.clock import HOUR_SECONDS
from drspark.methods.cleaning.hourly_readings import Readings, ReadingVerdict
from drspark.methods.segments import segment_lengths, segment_starts

# A meter is judged once its value has changed this often.
LEAST_MOVES = 12
# Of a register's moves this share are rises, unless it is net. Of an interval meter's, at least this share are falls.
RISING_SHARE, FALLING_SHARE = 0.9, 0.02
# In this share of hours a register has moved further in a day than in an hour, and in a week than twice that.
DRIFTING_SHARE, WANDERING_SHARE = 0.75, 0.5
# The hours between those that are compared with the next day and week. It is prime, so every time of day has its turn.
STRIDE, LEAST_DAY_TRIALS, LEAST_WEEK_TRIALS = 7, 3, 24
# A fall to under this share of the value is a reset.
RESET_SHARE = 0.15

# These are times the meter's peak, which is the most that it has kept up for three intervals. A step is a jump above
# JUMP_PEAKS, if it is more than JUMP_KWH as well. One fall between rises is no export above FALL_PEAKS.
JUMP_PEAKS, JUMP_KWH, FALL_PEAKS, ORDINARY_PEAKS = 8, 20, 2, 1.5
# A register rolls over at a power of ten that it takes at least this many hours at its peak to reach.
ROLLOVER_HOURS = 100
# A register is net if it has fallen twice running this often.
NET_FALLS = 3
LONGEST_GLITCH_READS, LEAST_PLAIN_READS, PLAIN_PEAKS = 24, 6, 3
# A difference of large numbers has fewer sound decimals than they have.
STEP_DECIMALS = 6


class Kinds(NamedTuple):
    """One entry for each meter. One that has shown too little is neither."""

    meter: np.ndarray
    is_register: np.ndarray
    is_interval: np.ndarray


def kinds_of(meter: np.ndarray, kwh: np.ndarray) -> Kinds:
    """Whether each meter's values are a running total, or each interval's own energy.

    `meter` and `kwh` have an entry for each hour, sorted by meter and time. Use comes back to its level every day, and
    a total drifts away from it, even a net one.

    Source: drspark's own; see docs/inputs.md.
    """
    firsts = segment_starts(meter)
    lasts = firsts + segment_lengths(firsts, len(meter)) - 1
    step = np.diff(kwh, append=kwh[-1])
    step[lasts] = 0
    is_fall = step < 0
    rises, falls = (np.add.reduceat(each, firsts, dtype=np.int32) for each in (step > 0, is_fall))
    moves = rises + falls

    def share(lag: int, least: int, test: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        at = np.arange(0, len(kwh) - lag, STRIDE)
        at = at[meter[at] == meter[at + lag]]
        passed, tried = (np.diff(each.searchsorted(np.r_[firsts, len(kwh)])) for each in (at[test(at)], at))
        return passed / np.where(tried >= least, tried, np.nan)

    def moved(at: np.ndarray, lag: int) -> np.ndarray:
        return np.abs(kwh[at + lag] - kwh[at])

    drifts = share(24, LEAST_DAY_TRIALS, lambda at: moved(at, 24) > moved(at, 1))
    climbs = share(24, LEAST_DAY_TRIALS, lambda at: kwh[at + 24] - kwh[at] > 2 * moved(at, 1))
    wanders = share(168, LEAST_WEEK_TRIALS, lambda at: moved(at, 168) > 2 * moved(at, 24))
    # Within a day or two, load may rise all along too, but not by so little of its level.
    starts_high = np.isnan(climbs) & (falls == 0) & (kwh[firsts] > 2 * (kwh[lasts] - kwh[firsts]))
    is_rising = (rises >= RISING_SHARE * moves) & ((climbs >= WANDERING_SHARE) | starts_high)
    is_register = (moves >= LEAST_MOVES) & (is_rising | ((drifts >= DRIFTING_SHARE) & (wanders >= DRIFTING_SHARE)))

    may_be_net = np.where(np.isnan(wanders), drifts >= DRIFTING_SHARE, wanders >= WANDERING_SHARE)
    is_interval = (moves >= LEAST_MOVES) & ~is_register & ~may_be_net
    is_reset = is_fall & (np.abs(kwh + step) < RESET_SHARE * kwh)
    is_interval &= falls - np.add.reduceat(is_reset, firsts, dtype=np.int32) >= np.maximum(FALLING_SHARE * moves, 3)
    return Kinds(meter[firsts], is_register, is_interval)


def register_use(reads: Readings, checks_kind: bool = True) -> tuple[np.ndarray, np.ndarray]:
    """Each interval's kWh, which is its read less the one before, and a ReadingVerdict on it. Both are (rows,).

    `reads` are sorted by meter and time, and each holds the register at its interval's end. An interval has no use
    after a missed read, or where the register was reset, swapped or misread. A rollover is made good.

    Source: drspark's own; see docs/inputs.md.
    """
    firsts, value, end = segment_starts(reads.meter), reads.kwh, reads.start + reads.seconds
    lengths = segment_lengths(firsts, len(reads))
    step, hours = np.diff(value, prepend=0).round(STEP_DECIMALS), np.diff(end, prepend=0) / HOUR_SECONDS
    step[firsts], hours[firsts] = np.nan, np.nan
    peak = _peak_kw(step / hours, firsts).repeat(lengths) * hours

    falls = np.flatnonzero((step < 0) & (_shifted(value, 1) > 0) & (value >= 0))
    dial = 10 ** (np.floor(np.log10(value[falls - 1])) + 1)
    rolled = (step[falls] + dial <= ORDINARY_PEAKS * peak[falls]) & (
        dial >= ROLLOVER_HOURS * peak[falls] / hours[falls]
    )
    step[falls[rolled]] = (step[falls] + dial)[rolled].round(STEP_DECIMALS)

    is_jump = np.abs(step) > np.maximum(JUMP_PEAKS * peak, JUMP_KWH)
    is_false = _with_flat_runs(is_jump | _false_falls(step, peak, is_jump, firsts, reads.meter), step)
    is_plain = _are_plain(reads, step, peak / hours, is_jump) if checks_kind else np.zeros(len(reads), dtype=bool)
    verdicts = np.select(
        [is_plain, hours != reads.seconds / HOUR_SECONDS, is_false],
        [ReadingVerdict.NOT_CUMULATIVE, ReadingVerdict.NO_EARLIER_READ, ReadingVerdict.REGISTER_JUMP],
        ReadingVerdict.USED,
    )
    return step, verdicts


def _shifted(values: np.ndarray, by: int) -> np.ndarray:
    """Each row's value from `by` rows before, or 0."""
    moved = np.roll(values, by)
    moved[slice(by) if by > 0 else slice(by, None)] = 0
    return moved


def _peak_kw(kw: np.ndarray, firsts: np.ndarray) -> np.ndarray:
    """(meters,). A jump, or a jump and its way back, cannot raise it."""
    kw = np.nan_to_num(kw)
    three = [_shifted(kw, 1), kw, _shifted(kw, -1)]
    kept_up = np.maximum(np.minimum.reduce(three), -np.maximum.reduce(three))
    # For a load that is never on for so long, the geometric mean of its steps.
    logs, moves = np.log(np.where(kw == 0, 1, np.abs(kw))), np.add.reduceat(kw != 0, firsts, dtype=np.int64)
    usual = np.exp(np.add.reduceat(logs, firsts) / np.maximum(moves, 1)) * (moves > 2)
    return np.maximum(np.maximum.reduceat(kept_up, firsts), usual)


def _false_falls(
    step: np.ndarray, peak: np.ndarray, is_jump: np.ndarray, firsts: np.ndarray, meter: np.ndarray
) -> np.ndarray:
    """Falls that are no export, and the rises that may be the other half of the same misread."""
    is_fall = (step < 0) & ~is_jump
    is_net = np.add.reduceat(is_fall & _shifted(is_fall, 1), firsts, dtype=np.int64) >= NET_FALLS
    is_net = is_net.repeat(segment_lengths(firsts, len(step)))
    is_alone = is_fall & ~_shifted(is_fall, 1) & ~_shifted(is_fall, -1)
    is_false = is_alone & (~is_net | (-step > FALL_PEAKS * peak))
    falls = np.flatnonzero(is_false | (is_jump & (step < 0)))
    for apart in range(-LONGEST_GLITCH_READS, LONGEST_GLITCH_READS + 1):
        near = (falls + apart).clip(0, len(step) - 1)
        stands_out = (abs(apart) == 1) | (step[near] > ORDINARY_PEAKS * peak[near])
        is_false[near[(meter[near] == meter[falls]) & (step[near] >= -step[falls] / 2) & stands_out]] = True
    return is_false


def _with_flat_runs(is_false: np.ndarray, step: np.ndarray) -> np.ndarray:
    """A value that stands still next to a jump is a stale read or a placeholder, and no sign that nothing was used."""
    is_flat = step == 0
    starts = segment_starts(is_flat)
    is_beside = np.logical_or.reduceat(_shifted(is_false, 1) | _shifted(is_false, -1), starts)
    return is_false | (is_flat & is_beside.repeat(segment_lengths(starts, len(step))))


def _are_plain(reads: Readings, step: np.ndarray, peak_kw: np.ndarray, is_jump: np.ndarray) -> np.ndarray:
    """The rows that hold an interval's own energy: all of a meter's, or those between two of its jumps."""
    is_plain = np.zeros(len(reads), dtype=bool)
    if (on_the_hour := (reads.start + reads.seconds) % HOUR_SECONDS == 0).any():
        kinds = kinds_of(reads.meter[on_the_hour], reads.kwh[on_the_hour])
        is_plain = np.isin(reads.meter, kinds.meter[kinds.is_interval])
    starts = segment_starts(reads.meter, np.cumsum(is_jump))
    lengths, falls = segment_lengths(starts, len(reads)), np.add.reduceat((step < 0) & ~is_jump, starts, dtype=np.int64)
    stays_low = np.maximum.reduceat(np.abs(reads.kwh), starts) <= PLAIN_PEAKS * np.fmax.reduceat(peak_kw, starts)
    is_part = np.isin(reads.meter[starts], reads.meter[is_jump])
    return is_plain | (is_part & stays_low & (lengths >= LEAST_PLAIN_READS) & (falls > 0)).repeat(lengths)
