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
_WORDS = SKETCH_BITS // 64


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
    likeness = np.abs(correlations(bits[participants], bits[rows]))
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


def correlations(own_bits: np.ndarray, other_bits: np.ndarray) -> np.ndarray:
    """The (own, other) correlations of two sets of sketches' bits. That of a sketch whose bits are all alike is 0."""
    found = np.empty((len(other_bits), len(own_bits)), np.float32)
    own, other = (np.ascontiguousarray(bits).view(np.uint64).reshape(-1, _WORDS) for bits in (own_bits, other_bits))
    _correlate(as_input(own, np.uint64), as_input(other, np.uint64), found)
    return np.ascontiguousarray(found.T)


@compiled
def _correlate(own: np.ndarray, other: np.ndarray, found: np.ndarray) -> None:
    own_share, own_scale = np.empty(len(own)), np.empty(len(own))
    for row in range(len(own)):
        own_share[row] = _share_set_in_both(own[row], own[row])
        own_scale[row] = 1 / max(np.sqrt(own_share[row] * (1 - own_share[row])), 1e-6)
    for meter in range(len(other)):
        words = other[meter]
        share = _share_set_in_both(words, words)
        scale = 1 / max(np.sqrt(share * (1 - share)), 1e-6)
        for row in range(len(own)):
            covariance = _share_set_in_both(own[row], words) - own_share[row] * share
            found[meter, row] = covariance * own_scale[row] * scale


@compiled
def _share_set_in_both(first: np.ndarray, second: np.ndarray) -> float:
    """Count the bits by twos, fours and eights. The compiler knows this form, and uses the processor's own count."""
    count = np.uint64(0)
    for word in range(_WORDS):
        bits = first[word] & second[word]
        bits -= (bits >> np.uint64(1)) & np.uint64(0x5555555555555555)
        bits = (bits & np.uint64(0x3333333333333333)) + ((bits >> np.uint64(2)) & np.uint64(0x3333333333333333))
        bits = (bits + (bits >> np.uint64(4))) & np.uint64(0x0F0F0F0F0F0F0F0F)
        count += (bits * np.uint64(0x0101010101010101)) >> np.uint64(56)
    return float(count) / SKETCH_BITS
