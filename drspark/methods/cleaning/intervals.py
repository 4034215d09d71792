"""How long each reading lasts, when the file does not say."""

import numpy as np
import pandas as pd

from drspark.methods.calendar.clock import DAY_SECONDS, HOUR_SECONDS
from drspark.methods.compiled import as_input, compiled
from drspark.methods.segments import ranges, run_starts, segment_lengths, segment_starts

SUPPORTED_SECONDS = np.array([60, 120, 180, 240, 300, 360, 600, 720, 900, 1200, 1800, 3600])
# A meter changes interval when it is swapped or reprogrammed. Stray rows must not look like a change to a finer
# interval, nor lost rows like a change to a coarser one.
# So a change needs this many equal steps in a row, or fewer finer ones where the readings start or end.
MIN_EQUAL_STEPS, MIN_STEPS_AT_AN_END = 6, 3
# And a coarser interval needs this many days of such steps, or fewer if the readings start with it.
MIN_COARSER_DAYS, MIN_FIRST_DAYS = 6, 0.5

_KINDS = len(SUPPORTED_SECONDS)
_KIND_OF_STEP = np.full(HOUR_SECONDS + 2, _KINDS, dtype=np.int8)
_KIND_OF_STEP[SUPPORTED_SECONDS] = np.arange(_KINDS)


def is_supported(seconds: np.ndarray) -> np.ndarray:
    """Whether each of (rows,) interval lengths, in seconds, is one of SUPPORTED_SECONDS.

    Source: drspark's own; see docs/inputs.md.
    """
    if len(seconds) and seconds.min() == seconds.max():
        return np.full(len(seconds), seconds[0] in SUPPORTED_SECONDS)
    return _kind(seconds) < _KINDS


def is_off_grid(start: np.ndarray, seconds: np.ndarray) -> np.ndarray:
    """Whether each of (rows,) intervals starts at other than a multiple of its length, which must be positive.

    Source: drspark's own; see docs/inputs.md.
    """
    is_off = np.zeros(len(start), dtype=bool)
    _mark_off_grid(as_input(start, np.int64), as_input(seconds, np.int32), is_off)
    return is_off


@compiled
def _mark_off_grid(start: np.ndarray, seconds: np.ndarray, is_off: np.ndarray) -> None:
    """In floats, which hold stamps exactly and are divided several at once."""
    for at in range(min(len(start), len(seconds))):
        is_off[at] = np.rint(start[at] / seconds[at]) * seconds[at] != start[at]


def infer_seconds(meter: np.ndarray, stamp: np.ndarray, is_reversed: bool = False) -> np.ndarray:
    """The length in seconds of each row's interval, or 0 where its meter shows no supported one.

    `meter` (numbered from 0), `stamp` (seconds) and the result are (rows,), sorted by meter and then stamp. A meter's
    interval is its commonest step between stamps. One that changes interval is judged stretch by stretch.
    `is_reversed` says that the stamps are negated, so that they run from the last reading to the first.

    Source: drspark's own; see docs/inputs.md.
    """
    runs = run_starts(meter, stamp)
    run_meter, run_lengths, after = meter[runs], segment_lengths(runs, len(meter)), np.minimum(runs + 1, len(meter) - 1)
    run_steps = (stamp[after] - stamp[runs]) * (meter[after] == run_meter)
    votes = _votes(run_meter, _kind(run_steps), run_lengths * (run_steps > 0), int(meter[-1]) + 1)
    kind = _commonest(votes)
    is_shown = shows_interval(votes[np.arange(len(votes)), kind], votes[:, _KINDS])
    usual = np.where(is_shown, SUPPORTED_SECONDS[kind], 0).astype(np.int32)
    seconds = np.repeat(usual[run_meter], run_lengths)

    # Scattered gaps are steps of other lengths too, but a change needs several of them close together.
    is_other = (usual[run_meter] > 0) & (_kind(run_steps) < _KINDS) & (run_steps != usual[run_meter])
    others = ranges(runs[is_other], run_lengths[is_other])
    first, last = others[: 1 - MIN_STEPS_AT_AN_END], others[MIN_STEPS_AT_AN_END - 1 :]
    if len(crowded := first[(meter[first] == meter[last]) & (stamp[last] - stamp[first] <= 2 * HOUR_SECONDS)]):
        rows = np.flatnonzero((np.bincount(meter[crowded], minlength=len(usual)) > 0)[meter])
        distinct = segment_starts(meter[rows], stamp[rows])
        of_distinct = _by_stretches(meter[rows[distinct]], stamp[rows[distinct]], usual, is_reversed)
        seconds[rows] = of_distinct.repeat(segment_lengths(distinct, len(rows)))
    return seconds


def shows_interval(commonest: np.ndarray, unsupported: np.ndarray) -> np.ndarray:
    """Whether meters have an interval, from (meters,) counts of their commonest supported step and of unsupported ones.

    Daily or monthly data with a few stray rows is not interval data.

    Source: drspark's own; see docs/inputs.md.
    """
    return (commonest > 0) & (4 * commonest >= unsupported)


def _kind(seconds: np.ndarray) -> np.ndarray:
    return _KIND_OF_STEP[np.clip(seconds, 0, HOUR_SECONDS + 1)]


def _votes(group: np.ndarray, kind: np.ndarray, weight: np.ndarray, groups: int) -> np.ndarray:
    """(groups, kinds + 1): steps of each supported length, then all others."""
    cell = group.astype(np.int64) * (_KINDS + 1) + kind
    return np.bincount(cell, weight, minlength=groups * (_KINDS + 1)).reshape(groups, -1)


def _commonest(votes: np.ndarray) -> np.ndarray:
    """Ties go to the finer interval, which can lose an hour but never understate one."""
    return votes[:, :_KINDS].argmax(axis=1)


def _by_stretches(meter: np.ndarray, stamp: np.ndarray, usual: np.ndarray, is_reversed: bool) -> np.ndarray:
    """Give each row the interval of the run of equal steps that it is in, or else that of the nearest such runs."""
    runs = run_starts(meter, stamp)
    owner, lengths, after = meter[runs], segment_lengths(runs, len(meter)), np.minimum(runs + 1, len(meter) - 1)
    step = (stamp[after] - stamp[runs]) * (meter[after] == owner)
    # A meter's last row is a run by itself, with no step.
    is_at_an_end = (np.diff(owner, prepend=-1) != 0) | (np.append(step[1:], 0) == 0)
    is_long = (lengths >= MIN_EQUAL_STEPS) | (is_at_an_end & (step < usual[owner]) & (lengths >= MIN_STEPS_AT_AN_END))
    is_clear = is_long & (_kind(step) < _KINDS) & (stamp[runs] % np.maximum(step, 1) == 0)

    is_coarser = is_clear & (step > usual[owner])
    time, first_fine = stamp[runs] * (-1 if is_reversed else 1), np.full(len(usual), np.inf)
    np.minimum.at(first_fine, owner[is_clear & ~is_coarser], time[is_clear & ~is_coarser])
    is_first = time < first_fine[owner]
    days = _votes(2 * owner + is_first, _kind(step), is_coarser * lengths * step / DAY_SECONDS, 2 * len(usual))
    is_lasting = days[2 * owner + is_first, _kind(step)] >= np.where(is_first, MIN_FIRST_DAYS, MIN_COARSER_DAYS)
    shown = np.where(is_clear & (~is_coarser | is_lasting), step, 0).repeat(lengths)

    # Between two intervals the finer is taken, which can lose an hour but never understate one.
    nearest = [pd.Series(shown).where(shown > 0).groupby(meter).transform(fill) for fill in ("ffill", "bfill")]
    finer = np.fmin(*nearest).to_numpy()
    return np.where(np.isnan(finer), usual[meter], finer).astype(np.int32)


def length_in_words(seconds: int) -> str:
    """Write an interval's length for a message, as in `29 minutes 59 seconds`."""
    parts = []
    for unit, size in (("day", DAY_SECONDS), ("hour", HOUR_SECONDS), ("minute", 60), ("second", 1)):
        count, seconds = divmod(seconds, size)
        if count:
            parts.append(f"{count} {unit}{'' if count == 1 else 's'}")
    return " ".join(parts)
