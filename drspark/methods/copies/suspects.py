"""Pairs of meters that may share a load, found from short sketches and without comparing all pairs."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from drspark.methods.compiled import as_input, compiled

SKETCH_BITS, _LAG_HOURS = 1024, 25
# The last hours of a sampling period that are looked at.
HOURS = SKETCH_BITS + _LAG_HOURS
# A pattern that more meters share than this is a profile that a utility gave them all, and no copy of any one.
MOST_IDS = 4
# Sketches must be alike in some 64 hours to meet by their hash. A meter that merely includes another is less alike, and
# is looked for only for a stratum's most restless participants. No other could move its stratum's figure far.
SEARCHED_PARTICIPANTS = 64
# The correlation of two sketches must be this far above that participant's median with all meters.
LEAST_LEAD = 0.13
_METERS_AT_ONCE = 4096


@dataclass(frozen=True)
class Sketches:
    bits: np.ndarray  # (meters, 128) bytes
    restlessness_kwh: np.ndarray  # (meters,) the mean size of the changes that the bits are the signs of


def sketch(kwh: np.ndarray) -> Sketches:
    """Note, for each of the last HOURS of (meters, hours), whether load rose by more than in that hour a day before.

    That leaves out the meter's routine, and no scale changes it.

    Source: drspark's own; see docs/checks.md.
    """
    signs, restlessness_kwh = np.zeros((len(kwh), SKETCH_BITS), dtype=bool), np.zeros(len(kwh))
    _note_surprises(as_input(kwh, np.float64), signs, restlessness_kwh)
    return Sketches(np.packbits(signs, axis=1), restlessness_kwh)


@compiled
def _note_surprises(kwh: np.ndarray, signs: np.ndarray, restlessness_kwh: np.ndarray) -> None:
    count = max(min(kwh.shape[1] - _LAG_HOURS, SKETCH_BITS), 0)
    surprises = np.empty(count)
    for meter in range(len(kwh)):
        recent, noted = kwh[meter, max(kwh.shape[1] - HOURS, 0) :], signs[meter, SKETCH_BITS - count :]
        for hour in range(count):
            rise = recent[hour + _LAG_HOURS] - recent[hour + _LAG_HOURS - 1]
            surprises[hour] = rise - (recent[hour + 1] - recent[hour])
            noted[hour] = surprises[hour] > 1e-6
        # Every seventh hour is enough for a size, and takes in all hours of the day.
        for hour in range(0, count, 7):
            if not np.isnan(surprises[hour]):
                restlessness_kwh[meter] += abs(surprises[hour])


def suspects(sketches: Sketches, is_participant: np.ndarray, stratum: np.ndarray) -> np.ndarray:
    """List the (pairs, 2) rows of a participant and another meter that are worth a look. The others are (meters,).

    Source: locality-sensitive hashing by bands of bits; the rest is drspark's own.
    """
    pairs = [_with_equal_words(sketches.bits, is_participant)]
    for rows in pd.Series(stratum).groupby(stratum).indices.values():
        participants = rows[is_participant[rows]]
        most_restless = np.argsort(-sketches.restlessness_kwh[participants], kind="stable")[:SEARCHED_PARTICIPANTS]
        if len(participants):
            pairs.append(_most_alike(sketches.bits, participants[most_restless], rows))
    return np.unique(np.concatenate(pairs), axis=0)


def _with_equal_words(bits: np.ndarray, is_participant: np.ndarray) -> np.ndarray:
    pairs = [np.empty((0, 2), np.int64)]
    for word in np.ascontiguousarray(bits).view(np.uint64).T:
        of_word = pd.Series(word)
        rows = np.flatnonzero(of_word.isin(word[is_participant]) & (word != 0))
        sharing = pd.DataFrame({"word": word[rows], "row": rows})
        sharing = sharing[sharing.groupby("word").row.transform("size").between(2, MOST_IDS)]
        met = sharing[is_participant[sharing.row]].merge(sharing, on="word")
        pairs.append(met[met.row_x != met.row_y][["row_x", "row_y"]].to_numpy())
    return np.concatenate(pairs)


def _most_alike(bits: np.ndarray, participants: np.ndarray, rows: np.ndarray) -> np.ndarray:
    own = _standardised(bits[participants])
    chunks = np.split(rows, range(_METERS_AT_ONCE, len(rows), _METERS_AT_ONCE))
    likeness = np.hstack([np.abs(own @ _standardised(bits[chunk]).T) for chunk in chunks])
    likeness[participants[:, None] == rows] = 0
    # In a stratum of a few meters the median may be a copy's.
    usual = np.median(likeness, axis=1, keepdims=True) if len(rows) > 2 * MOST_IDS else 0
    likeness[likeness < usual + LEAST_LEAD] = 0
    pairs = [np.empty((0, 2), np.int64)]
    for participant, of_meters in zip(participants, likeness, strict=True):
        alike = np.flatnonzero(of_meters)
        nearest = rows[alike[np.argsort(-of_meters[alike], kind="stable")[:MOST_IDS]]]
        pairs.append(np.c_[np.full(len(nearest), participant), nearest])
    return np.concatenate(pairs)


def _standardised(bits: np.ndarray) -> np.ndarray:
    signs = np.unpackbits(bits, axis=1).astype(np.float32)
    share = signs.mean(axis=1, keepdims=True)
    signs -= share
    signs /= np.sqrt(SKETCH_BITS * share * (1 - share)).clip(1e-6)
    return signs
