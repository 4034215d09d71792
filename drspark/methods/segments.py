"""Vectorised work on flat arrays that are made of consecutive segments."""

import numpy as np

from drspark.methods.compiled import as_input, compiled


def segment_starts(*keys: np.ndarray) -> np.ndarray:
    """The first index of each stretch of rows over which all the keys stay the same.

    Each key is (rows,), and the result is (segments,).
    """
    changed = np.empty(len(keys[0]), dtype=bool)
    changed[:1] = True
    np.not_equal(keys[0][1:], keys[0][:-1], out=changed[1:])
    for key in keys[1:]:
        changed[1:] |= key[1:] != key[:-1]
    return np.flatnonzero(changed)


def segment_lengths(starts: np.ndarray, total: int) -> np.ndarray:
    """The number of rows in each segment, from the (segments,) `starts` and the `total` number of rows."""
    lengths = np.empty(len(starts), np.int64)
    np.subtract(starts[1:], starts[:-1], out=lengths[:-1])
    lengths[-1:] = total - starts[-1:]
    return lengths


def bounds_of(number: np.ndarray, count: int) -> np.ndarray:
    """Find where each number below `count` starts among (rows,) that are in order, and then where the last ends."""
    return number.searchsorted(np.arange(count + 1, dtype=number.dtype))


def run_starts(key: np.ndarray, time: np.ndarray) -> np.ndarray:
    """The first index of each run of rows that share their key and are all the same step from the row after.

    Both arguments are (rows,), the keys in 32 bits. A key's last row has no step, and is a run by itself.
    """
    if len(key) != len(time):
        raise ValueError("The keys and the times differ in length")
    is_first = np.ones(len(key), dtype=bool)
    _mark_runs(as_input(key, np.int32), as_input(time, np.int64), is_first)
    return np.flatnonzero(is_first)


@compiled
def _mark_runs(key: np.ndarray, time: np.ndarray, is_first: np.ndarray) -> None:
    for at in range(len(key) - 2):
        is_other_step = time[at + 2] - time[at + 1] != time[at + 1] - time[at]
        is_first[at + 1] = is_other_step | (key[at] != key[at + 1]) | (key[at + 1] != key[at + 2])


def counts_from_least(values: np.ndarray) -> tuple[int, np.ndarray]:
    """Count each number from the least on, and also return that one. `values` is (rows,) and not empty."""
    values = as_input(values, np.int64)
    first = int(values.min())
    counts = np.zeros(int(values.max()) + 1 - first, np.int64)
    _count(values, first, counts)
    return first, counts


@compiled
def _count(values: np.ndarray, origin: int, counts: np.ndarray) -> None:
    for at in range(len(values)):
        counts[np.uint64(values[at] - origin)] += 1


def offsets_of(lengths: np.ndarray) -> np.ndarray:
    """Where each segment starts, followed by where the last one ends.

    `lengths` is (segments,), and the result is (segments + 1,).
    """
    offsets = np.zeros(len(lengths) + 1, dtype=np.int64)
    np.cumsum(lengths, out=offsets[1:])
    return offsets


def ranges(firsts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """`arange(first, first + length)` for each pair, joined into one array.

    Both arguments are (segments,), and the result is (sum of lengths,).
    """
    offsets = offsets_of(lengths)
    return np.arange(offsets[-1]) + np.repeat(firsts - offsets[:-1], lengths)


def rank_in_segment(*keys: np.ndarray) -> np.ndarray:
    """Number the rows 0, 1, 2, ... along each stretch of equal keys.

    Each key and the result are (rows,).
    """
    starts = segment_starts(*keys)
    return ranges(np.zeros_like(starts), segment_lengths(starts, len(keys[0])))


def bounded_slices(sizes: np.ndarray, limit: int) -> list[slice]:
    """Cut a list of items into consecutive slices whose total size is about `limit`.

    `sizes` is (items,). A slice exceeds the limit by less than the size of its last item.
    """
    starts = segment_starts(offsets_of(sizes)[:-1] // limit).tolist()
    return [slice(start, stop) for start, stop in zip(starts, [*starts[1:], len(sizes)], strict=False)]


def stable_order(keys: np.ndarray) -> np.ndarray:
    """A stable argsort of (rows,) non-negative 32-bit integers.

    Each key is packed with its row number, because sorting plain integers is several times faster.
    """
    numbered = keys.astype(np.int64) << 32
    numbered += np.arange(len(keys))
    numbered.sort()
    return numbered & 0xFFFFFFFF
