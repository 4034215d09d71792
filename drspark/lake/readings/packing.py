"""Arrays of readings as bytes, and flat NumPy arrays as Arrow columns.

Spark handles an array column one element at a time, but moves bytes with one copy. Most meters report whole
watt-hours, so a row takes the narrowest encoding that holds it exactly.
"""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from drspark.lake.tables import INSTANT
from drspark.methods.compiled import as_input, compiled
from drspark.methods.segments import offsets_of

ENCODINGS: dict[str, np.dtype] = {
    "int16_wh": np.dtype("<i2"),
    "int32_wh": np.dtype("<i4"),
    "float64_kwh": np.dtype("<f8"),
}
WH_PER_KWH = 1000
# The least number of each integer type marks a missing value.
_MISSING_16, _MISSING_32 = -(2**15), -(2**31)


def pack_kwh(kwh: np.ndarray, lengths: np.ndarray, firsts: np.ndarray | None = None) -> tuple[pa.Array, pa.Array]:
    """The encoding and the bytes of each non-empty row in `kwh`. NaN marks a missing value.

    The rows start at `firsts`. Without those they follow one another, and take up all of `kwh`.
    """
    packed = narrowest_rows(kwh, lengths, firsts)
    return pa.array(list(ENCODINGS)).take(pc.binary_length(packed).to_numpy() // lengths >> 2), packed


def narrowest_rows(kwh: np.ndarray, lengths: np.ndarray, firsts: np.ndarray | None = None) -> pa.Array:
    """The bytes alone. With a row's length, their number tells its encoding."""
    if lengths.min(initial=0) < 0 or (firsts is None and lengths.sum() != len(kwh)):
        raise ValueError("The rows do not add up to the values")
    if firsts is None:
        firsts = offsets_of(lengths)[:-1]
    if firsts.min(initial=0) < 0 or (firsts + lengths).max(initial=0) > len(kwh):
        raise ValueError("A row lies outside the values")
    kwh, firsts, lengths = as_input(kwh, np.float64), as_input(firsts, np.int64), as_input(lengths, np.int64)
    words, sizes = np.empty(4 * lengths.sum(), np.int16), np.empty(len(lengths), np.int64)
    used = _pack(kwh, kwh.view(np.int16), firsts, lengths, words, sizes)
    return binary_rows(words[:used].copy(), sizes)


@compiled
def _pack(
    kwh: np.ndarray,
    kwh_words: np.ndarray,
    firsts: np.ndarray,
    lengths: np.ndarray,
    words: np.ndarray,
    sizes: np.ndarray,
) -> int:
    """Rows of any encoding lie side by side, so all are written as 16-bit words."""
    used = 0
    for row, first in enumerate(firsts):
        values, out = kwh[first : first + lengths[row]], words[used:]
        inexact = over_16 = over_32 = 0
        for at in range(len(values)):
            wh = np.rint(values[at] * WH_PER_KWH)
            inexact += (wh / WH_PER_KWH != values[at]) & (wh == wh)
            over_16 += abs(wh) >= -_MISSING_16
            over_32 += abs(wh) >= -_MISSING_32
            out[at] = np.int32(wh if abs(wh) < -_MISSING_16 else _MISSING_16)
        sizes[row] = len(values) * (4 if inexact or over_32 else 2 if over_16 else 1)
        if inexact or over_32:
            for at in range(sizes[row]):
                out[at] = kwh_words[4 * first + at]
        elif over_16:
            for at in range(len(values)):
                whole = np.int32(np.rint(values[at] * WH_PER_KWH) if values[at] == values[at] else _MISSING_32)
                out[2 * at], out[2 * at + 1] = whole, whole >> 16
        used += sizes[row]
    return used


def unpack_kwh(encodings: pa.Array, packed: pa.Array) -> tuple[np.ndarray, np.ndarray]:
    """The values of all rows, joined, and the length of each row."""
    lengths = lengths_of(encodings, packed)
    return kwh_of_rows(packed, np.arange(len(lengths)), lengths), lengths


def lengths_of(encodings: pa.Array, packed: pa.Array) -> np.ndarray:
    """The number of values in each row."""
    choice = pc.index_in(encodings, pa.array(list(ENCODINGS))).to_numpy(zero_copy_only=False)
    return pc.binary_length(packed).to_numpy().astype(np.int64) >> (choice + 1)


def kwh_of_rows(packed: pa.Array, rows: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """The values of the chosen `rows`, joined. `lengths` has the number of values in each of those."""
    words, firsts, sizes = places_of_rows(packed, rows, np.int16)
    if not ((sizes == lengths) | (sizes == 2 * lengths) | (sizes == 4 * lengths)).all():
        raise ValueError("A packed row is in none of the encodings")
    kwh = np.empty(lengths.sum())
    _unpack(words, firsts, sizes, as_input(lengths, np.int64), kwh, kwh.view(np.int16))
    return kwh


@compiled
def _unpack(
    words: np.ndarray, firsts: np.ndarray, sizes: np.ndarray, lengths: np.ndarray, kwh: np.ndarray, bits: np.ndarray
) -> None:
    done = 0
    for row in range(len(lengths)):
        own, out = words[firsts[row] :], kwh[done:]
        if sizes[row] == lengths[row]:
            for at in range(lengths[row]):
                out[at] = np.nan if own[at] == _MISSING_16 else own[at] / WH_PER_KWH
        elif sizes[row] == 2 * lengths[row]:
            for at in range(lengths[row]):
                whole = (own[2 * at] & 0xFFFF) | (own[2 * at + 1] << 16)
                out[at] = np.nan if whole == _MISSING_32 else whole / WH_PER_KWH
        else:
            for at in range(sizes[row]):
                bits[4 * done + at] = own[at]
        done += lengths[row]


def places_of_rows(column: pa.Array, rows: np.ndarray, dtype: type) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For a compiled loop: a binary or text column's values, and where each of `rows` starts and how many it holds."""
    data, offsets = _buffers(column)
    size, starts = np.dtype(dtype).itemsize, offsets[rows].astype(np.int64)
    values = as_input(data[offsets[0] : offsets[-1]].view(dtype), dtype)
    return values, (starts - offsets[0]) // size, (offsets[rows + 1] - starts) // size


def _buffers(column: pa.Array) -> tuple[np.ndarray, np.ndarray]:
    if not len(column):
        return np.empty(0, np.uint8), np.zeros(1, np.int32)
    _, offsets, data = column.buffers()
    is_large = pa.types.is_large_binary(column.type) or pa.types.is_large_string(column.type)
    own = np.frombuffer(offsets, np.int64 if is_large else np.int32, column.offset + len(column) + 1)[column.offset :]
    return np.frombuffer(data or b"", np.uint8), own


def binary_rows(values: np.ndarray, lengths: np.ndarray) -> pa.Array:
    """Consecutive stretches of `values` as a binary column, without copying."""
    offsets = offsets_of(lengths) * values.itemsize
    if offsets[-1] >= 2**31:
        raise ValueError("A binary column holds less than 2 GB")
    buffers = map(pa.py_buffer, (offsets.astype(np.int32), np.ascontiguousarray(values)))
    return pa.Array.from_buffers(pa.binary(), len(lengths), [None, *buffers])


def flat_values(column: pa.Array | pa.ChunkedArray, dtype: np.dtype | type) -> tuple[np.ndarray, np.ndarray]:
    """The values in a binary column, joined, and how many each row holds."""
    data, offsets = _buffers(column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column)
    values = data[offsets[0] : offsets[-1]].view(dtype)
    return values, np.diff(offsets).astype(np.int64) // values.itemsize


def matrix_of(column: pa.Array | pa.ChunkedArray) -> np.ndarray:
    """A binary column of equally many float64 values as (rows, values)."""
    return flat_values(column, np.float64)[0].reshape(len(column), -1)


def as_lists(column: pa.Array) -> pa.Array:
    """A binary column of float64 values as a column of lists."""
    values, lengths = flat_values(column, np.float64)
    return pa.ListArray.from_arrays(offsets_of(lengths), values, mask=column.is_null())


def seconds_of(instants: pa.Array | pa.ChunkedArray) -> np.ndarray:
    return instants.cast(INSTANT).cast(pa.int64()).to_numpy() // 10**6


def instants_of(seconds: np.ndarray) -> pa.Array:
    return pa.array(np.asarray(seconds, dtype=np.int64) * 10**6, INSTANT)
