"""Whether a meter's readings repeat a participant's."""

import numpy as np
import pandas as pd

from drspark.methods.compiled import as_input, compiled
from drspark.methods.copies.suspects import HOURS, MOST_IDS, sketch, suspects
from drspark.methods.towt.model import fit_towt

COPY, SCALED_COPY, INCLUDES, PART = "copy", "scaled_copy", "includes", "part"
WORDS = {COPY: "is a copy of", SCALED_COPY: "is a scaled copy of", INCLUDES: "includes", PART: "is a part of"}
WEEK_HOURS, FEWEST_HOURS = 168, 100
# A load that its model fits to within this share has nothing of its own by which to tell a copy from a look-alike.
LEAST_NOISE = 0.003
# In some week, a copy differs from the original by under this share of what the original's model cannot explain.
COPY_DIFFERENCE = 0.15
# A meter that includes another repeats its unexplained changes one for one, give or take this share, and clearly.
SLOPE_TOLERANCE, LEAST_CORRELATION, MOST_HOURS_BELOW = 0.2, 0.3, 0.01
# And the slope is this many standard errors from zero.
_STANDARD_ERRORS = 3
_MARGIN = 1.1


def verdicts(own_kwh: np.ndarray, other_kwh: np.ndarray, slots: np.ndarray, temp_f: np.ndarray) -> pd.DataFrame:
    """Judge pairs of a participant and another meter. Gives each its `kind` or None, and with one their loads' `ratio`.

    The loads are (pairs, hours), and `slots` and `temp_f` are (hours,).

    Source: drspark's own; see docs/checks.md.
    """
    is_shared = np.isfinite(own_kwh + other_kwh)
    temp_f = temp_f if np.isfinite(temp_f).mean() > 0.5 else np.zeros(len(slots))
    kind, ratio = np.full(len(own_kwh), None), np.full(len(own_kwh), np.nan)
    pairs = np.flatnonzero(worth_fitting(own_kwh, other_kwh, is_shared & np.isfinite(temp_f)))
    if len(pairs):
        kwh = np.where(is_shared[pairs], [own_kwh[pairs], other_kwh[pairs]], np.nan)
        unexplained = _unexplained(kwh.reshape(-1, len(slots)), slots, temp_f).reshape(kwh.shape)
        for place, pair in enumerate(pairs):
            kind[pair], ratio[pair] = _verdict(kwh[:, place], unexplained[:, place])
    return pd.DataFrame({"kind": pd.Series(kind, dtype=object), "ratio": ratio})


def worth_fitting(own_kwh: np.ndarray, other_kwh: np.ndarray, is_known: np.ndarray) -> np.ndarray:
    """Rule out, without a model, the many pairs in which each load is often the lower and no week is in proportion.

    The arrays are (pairs, hours), and the result is (pairs,). These are the first tests of `_verdict`, with a margin.
    """
    own_kwh, other_kwh = (as_input(kwh.reshape(is_known.shape), np.float64) for kwh in (own_kwh, other_kwh))
    is_possible = np.zeros(len(is_known), dtype=bool)
    _mark_possible(own_kwh, other_kwh, as_input(is_known, np.bool_), is_possible)
    return is_possible


@compiled
def _mark_possible(own_kwh: np.ndarray, other_kwh: np.ndarray, is_known: np.ndarray, is_possible: np.ndarray) -> None:
    own, other = np.empty(is_known.shape[1]), np.empty(is_known.shape[1])
    for pair in range(len(is_known)):
        hours = own_below = other_below = 0
        for hour in range(is_known.shape[1]):
            if is_known[pair, hour]:
                own[hours], other[hours] = own_kwh[pair, hour], other_kwh[pair, hour]
                own_below += own[hours] < other[hours] - 1e-3 * abs(other[hours]) - 1e-3
                other_below += other[hours] < own[hours] - 1e-3 * abs(own[hours]) - 1e-3
                hours += 1
        is_possible[pair] = min(own_below, other_below) <= _MARGIN * MOST_HOURS_BELOW * hours
        weeks, first = max(hours // WEEK_HOURS, 1), 0
        for week in range(weeks):
            length = hours // weeks + (week < hours % weeks)
            products = squares = changes = misses = 0.0
            for hour in range(first, first + length):
                products, squares = products + own[hour] * other[hour], squares + own[hour] ** 2
                changes += (own[hour] - own[max(hour - 1, first)]) ** 2
            ratio = products / max(squares, 1e-30)
            for hour in range(first, first + length):
                misses += (other[hour] - ratio * own[hour]) ** 2
            is_possible[pair] |= misses < (_MARGIN * COPY_DIFFERENCE * ratio) ** 2 * changes
            first += length


def _unexplained(kwh: np.ndarray, slots: np.ndarray, temp_f: np.ndarray) -> np.ndarray:
    """What each meter's own model leaves of its (meters, hours) load."""
    # A week or two cannot fill a model of each hour of the week, which would then explain everything.
    is_short = np.isfinite(kwh).sum(axis=1) < 3 * WEEK_HOURS
    unexplained = kwh.copy()
    for meters, own_slots in ((is_short, slots % 24), (~is_short, slots)):
        if meters.any():
            unexplained[meters] -= fit_towt(kwh[meters], own_slots, temp_f).predict(own_slots, temp_f)
    return unexplained


def _verdict(kwh: np.ndarray, unexplained: np.ndarray) -> tuple[str | None, float]:
    """Both arrays are (2, hours): the participant's, and then the other meter's."""
    is_known = np.isfinite(unexplained).all(axis=0)
    kwh, unexplained = kwh[:, is_known], unexplained[:, is_known]
    if kwh.shape[1] < FEWEST_HOURS or (_rms(unexplained) <= LEAST_NOISE * _rms(kwh)).any():
        return None, np.nan
    for week in np.array_split(np.arange(kwh.shape[1]), max(kwh.shape[1] // WEEK_HOURS, 1))[::-1]:
        own, other = kwh[:, week]
        ratio = own @ other / max(own @ own, 1e-30)
        # A week of flat load, or of zeros, is like any other such week.
        noise_kwh = min(_rms(unexplained[0, week]), _rms(np.diff(own)))
        if _rms(other - ratio * own) < COPY_DIFFERENCE * abs(ratio) * noise_kwh:
            return COPY if abs(ratio - 1) < 0.005 else SCALED_COPY, ratio
    ratio = kwh[1].sum() / (kwh[0].sum() or np.nan)
    if _is_within(kwh, unexplained):
        return INCLUDES, ratio
    return PART if _is_within(kwh[::-1], unexplained[::-1]) else None, ratio


def _is_within(kwh: np.ndarray, unexplained: np.ndarray) -> bool:
    """Whether the second meter's load is the first one's and something else."""
    if (kwh[1] < kwh[0] - 1e-3 * np.abs(kwh[0]) - 1e-3).mean() > MOST_HOURS_BELOW:
        return False
    part, whole = np.diff(unexplained)
    if part @ whole < LEAST_CORRELATION * np.sqrt((part @ part) * (whole @ whole)):
        return False
    # Neighbours share large changes, such as a holiday or a cloud. Only a meter and its part share the small ones too.
    is_small = np.abs(part) < np.quantile(np.abs(part), 0.9)
    # Their solar panels share even those, so the hours without exports must show the same.
    is_drawing = (kwh[0, 1:] >= 0) & (kwh[0, :-1] >= 0)
    for hours in (is_small, ~is_small, is_drawing):
        if not hours.any():
            return False
        squares = max(part[hours] @ part[hours], 1e-30)
        slope, slope_error = part[hours] @ whole[hours] / squares, _rms(whole[hours] - part[hours]) / np.sqrt(squares)
        if abs(slope - 1) > SLOPE_TOLERANCE + slope_error or slope < _STANDARD_ERRORS * slope_error:
            return False
    return True


def _rms(values: np.ndarray) -> np.ndarray:
    return np.asarray(np.sqrt(np.einsum("...i,...i", values, values) / values.shape[-1]))


def without_shared_profiles(pairs: pd.DataFrame, participant: list[str]) -> pd.DataFrame:
    """Keep the pairs that have a `kind`, unless their participant, named by those columns, has too many."""
    pairs = pairs[pairs.kind.notna()]
    return pairs[pairs.groupby(participant).kind.transform("size") < MOST_IDS]


def repeats_another(kwh: np.ndarray, slots: np.ndarray, temp_f: np.ndarray, is_participant: np.ndarray) -> np.ndarray:
    """Say which of a stratum's meters repeat a participant's load at any time. `kwh` is (meters, hours).

    Source: drspark's own; see docs/checks.md.
    """
    repeats = np.zeros(len(kwh), dtype=bool)
    for stop in range(kwh.shape[1], FEWEST_HOURS, -HOURS):
        span = slice(max(stop - HOURS, 0), stop)
        own, other = suspects(sketch(kwh[:, span]), is_participant, np.zeros(len(kwh))).T
        if len(own):
            pairs = verdicts(kwh[own, span], kwh[other, span], slots[span], temp_f[span]).assign(own=own, other=other)
            repeats[without_shared_profiles(pairs, ["own"]).other] = True
    return repeats
