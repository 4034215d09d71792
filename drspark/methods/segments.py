"""Vectorised work on flat arrays that are made of consecutive segments."""

import numpy as np


def segment_starts(*keys: np.ndarray) -> np.ndarray:
    """The first index of each stretch of rows over which all the keys stay the same.

    Each key is (rows,), and the result is (segments,).

    Source: none; array bookkeeping.
    """
    changed = np.empty(len(keys[0]), dtype=bool)
    changed[:1] = True
    np.not_equal(keys[0][1:], keys[0][:-1], out=changed[1:])
    for key in keys[1:]:
        changed[1:] |= key[1:] != key[:-1]
    return np.flatnonzero(changed)


def segment_lengths(starts: np.ndarray, total: int) -> np.ndarray:
    """The number of rows in each segment, from the (segments,) `starts` and the `total` number of rows.

    Source: none; array bookkeeping.
    """
    return np.diff(starts, append=total)


def offsets_of(lengths: np.ndarray) -> np.ndarray:
    """Where each segment starts, followed by where the last one ends.

    `lengths` is (segments,), and the result is (segments + 1,).

    Source: none; array bookkeeping.
    """
    offsets = np.zeros(len(lengths) + 1, dtype=np.int64)
    np.cumsum(lengths, out=offsets[1:])
    return offsets


def ranges(firsts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """`arange(first, first + length)` for each pair, joined into one array.

    Both arguments are (segments,), and the result is (sum of lengths,).

    Source: none; array bookkeeping.
    """
    offsets = offsets_of(lengths)
    return np.arange(offsets[-1]) + np.repeat(firsts - offsets[:-1], lengths)


def rank_in_segment(*keys: np.ndarray) -> np.ndarray:
    """Number the rows 0, 1, 2, ... along each stretch of equal keys.

    Each key and the result are (rows,).

    Source: none; array bookkeeping.
    """
    starts = segment_starts(*keys)
    return ranges(np.zeros_like(starts), segment_lengths(starts, len(keys[0])))


def bounded_slices(sizes: np.ndarray, limit: int) -> list[slice]:
    """Cut a list of items into consecutive slices whose total size is about `limit`.

    `sizes` is (items,). A slice exceeds the limit by less than the size of its last item.

    Source: none; array bookkeeping.
    """
    starts = segment_starts(offsets_of(sizes)[:-1] // limit).tolist()
    return [slice(start, stop) for start, stop in zip(starts, [*starts[1:], len(sizes)], strict=False)]


def stable_order(keys: np.ndarray) -> np.ndarray:
    """A stable argsort of (rows,) non-negative 32-bit integers.

    Each key is packed with its row number, because sorting plain integers is several times faster.

    Source: none; array bookkeeping.
    """
    numbered = keys.astype(np.int64) << 32
    numbered += np.arange(len(keys))
    numbered.sort()
    return numbered & 0xFFFFFFFF
