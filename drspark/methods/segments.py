"""Vectorised work on flat arrays that are made of consecutive segments."""

import numpy as np


def segment_starts(*keys: np.ndarray) -> np.ndarray:
    """The first index of each stretch over which all the keys stay the same."""
    changed = np.empty(len(keys[0]), dtype=bool)
    changed[:1] = True
    np.not_equal(keys[0][1:], keys[0][:-1], out=changed[1:])
    for key in keys[1:]:
        changed[1:] |= key[1:] != key[:-1]
    return np.flatnonzero(changed)


def segment_lengths(starts: np.ndarray, total: int) -> np.ndarray:
    return np.diff(starts, append=total)


def offsets_of(lengths: np.ndarray) -> np.ndarray:
    """Where each segment starts, followed by where the last one ends."""
    offsets = np.zeros(len(lengths) + 1, dtype=np.int64)
    np.cumsum(lengths, out=offsets[1:])
    return offsets


def ranges(firsts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """`arange(first, first + length)` for each pair, joined."""
    offsets = offsets_of(lengths)
    return np.arange(offsets[-1]) + np.repeat(firsts - offsets[:-1], lengths)


def rank_in_segment(*keys: np.ndarray) -> np.ndarray:
    """0, 1, 2, ... along each stretch of equal keys."""
    starts = segment_starts(*keys)
    return ranges(np.zeros_like(starts), segment_lengths(starts, len(keys[0])))


def bounded_slices(sizes: np.ndarray, limit: int) -> list[slice]:
    """Consecutive slices of items, each of which passes `limit` in total size by less than one item."""
    starts = segment_starts(offsets_of(sizes)[:-1] // limit).tolist()
    return [slice(start, stop) for start, stop in zip(starts, [*starts[1:], len(sizes)], strict=False)]


def stable_order(keys: np.ndarray) -> np.ndarray:
    """A stable argsort of non-negative 32-bit integers. Sorting plain integers is several times faster."""
    numbered = keys.astype(np.int64) << 32
    numbered += np.arange(len(keys))
    numbered.sort()
    return numbered & 0xFFFFFFFF
