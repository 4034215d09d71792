"""Whether a meter's readings repeat a participant's."""

import numpy as np
import pandas as pd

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


def verdicts(own_kwh: np.ndarray, other_kwh: np.ndarray, slots: np.ndarray, temp_f: np.ndarray) -> pd.DataFrame:
    """Judge pairs of a participant and another meter. Gives each its `kind` or None, and the `ratio` of their loads.

    The loads are (pairs, hours), and `slots` and `temp_f` are (hours,).

    Source: drspark's own; see docs/checks.md.
    """
    is_shared = np.isfinite(own_kwh + other_kwh)
    kwh = np.where(is_shared, [own_kwh, other_kwh], np.nan)
    flat = kwh.reshape(-1, len(slots))
    temp_f = temp_f if np.isfinite(temp_f).mean() > 0.5 else np.zeros(len(slots))
    # A week or two cannot fill a model of each hour of the week, which would then explain everything.
    is_short = np.isfinite(flat).sum(axis=1, keepdims=True) < 3 * WEEK_HOURS
    by_day, by_week = (fit_towt(flat, each, temp_f).predict(each, temp_f) for each in (slots % 24, slots))
    unexplained = (flat - np.where(is_short, by_day, by_week)).reshape(kwh.shape)
    rows = [_verdict(kwh[:, pair], unexplained[:, pair]) for pair in range(len(own_kwh))]
    return pd.DataFrame(rows, columns=["kind", "ratio"])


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
    for hours in (is_small, ~is_small):
        squares = max(part[hours] @ part[hours], 1e-30)
        slope, slope_error = part[hours] @ whole[hours] / squares, _rms(whole[hours] - part[hours]) / np.sqrt(squares)
        if abs(slope - 1) > SLOPE_TOLERANCE + slope_error or slope < _STANDARD_ERRORS * slope_error:
            return False
    return True


def _rms(values: np.ndarray) -> np.ndarray:
    return np.asarray(np.sqrt((values**2).mean(axis=-1)))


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
