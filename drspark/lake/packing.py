"""Arrays of readings as bytes, and flat NumPy arrays as Arrow columns.

Spark handles an array column one element at a time, but moves bytes with one copy. Most meters report whole
watt-hours, so a row takes the narrowest encoding that holds it exactly.
"""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from drspark.lake.tables import INSTANT
from drspark.methods.segments import offsets_of

ENCODINGS: dict[str, np.dtype] = {
    "int16_wh": np.dtype("<i2"),
    "int32_wh": np.dtype("<i4"),
    "float64_kwh": np.dtype("<f8"),
}
WH_PER_KWH = 1000


def pack_kwh(kwh: np.ndarray, lengths: np.ndarray) -> tuple[pa.Array, pa.Array]:
    """The encoding and the bytes of each of the consecutive, non-empty rows in `kwh`. NaN marks a missing value."""
    wh = np.rint(kwh * WH_PER_KWH)
    missing = np.isnan(kwh)
    firsts = offsets_of(lengths)[:-1]
    whole = np.logical_and.reduceat((wh / WH_PER_KWH == kwh) | missing, firsts)
    np.copyto(wh, 0, where=missing)
    largest = np.maximum(np.maximum.reduceat(wh, firsts), -np.minimum.reduceat(wh, firsts))
    choice = np.select([whole & (largest < 2**15), whole & (largest < 2**31)], [0, 1], default=2)

    parts, rows = [], []
    for number, dtype in enumerate(ENCODINGS.values()):
        chosen = choice == number
        if not chosen.any():
            continue
        cells = slice(None) if chosen.all() else np.repeat(chosen, lengths)
        if dtype.kind == "f":
            values = kwh[cells]
        else:
            values = wh[cells].astype(dtype)
            np.copyto(values, np.iinfo(dtype).min, where=missing[cells])
        parts.append(binary_rows(values, lengths[chosen]))
        rows.append(np.flatnonzero(chosen))
    packed = parts[0] if len(parts) == 1 else pa.concat_arrays(parts).take(np.argsort(np.concatenate(rows)))
    return pa.array(list(ENCODINGS)).take(choice), packed


def unpack_kwh(encodings: pa.Array, packed: pa.Array) -> tuple[np.ndarray, np.ndarray]:
    """The values of all rows, joined, and the length of each row."""
    choice = pc.index_in(encodings, pa.array(list(ENCODINGS))).to_numpy(zero_copy_only=False)
    lengths = pc.binary_length(packed).to_numpy().astype(np.int64) >> (choice + 1)
    kwh = np.empty(lengths.sum())
    for number, dtype in enumerate(ENCODINGS.values()):
        chosen = choice == number
        if not chosen.any():
            continue
        values, _ = flat_values(packed if chosen.all() else packed.filter(chosen), dtype)
        if dtype.kind == "i":
            missing = values == np.iinfo(dtype).min
            values = values / WH_PER_KWH
            np.copyto(values, np.nan, where=missing)
        if chosen.all():
            return values, lengths
        kwh[np.repeat(chosen, lengths)] = values
    return kwh, lengths


def binary_rows(values: np.ndarray, lengths: np.ndarray) -> pa.Array:
    """Consecutive stretches of `values` as a binary column, without copying."""
    offsets = pa.array(offsets_of(lengths) * values.itemsize).cast(pa.int32())
    data = pa.py_buffer(np.ascontiguousarray(values))
    return pa.Array.from_buffers(pa.binary(), len(lengths), [None, offsets.buffers()[1], data])


def flat_values(column: pa.Array | pa.ChunkedArray, dtype: np.dtype | type) -> tuple[np.ndarray, np.ndarray]:
    """The values in a binary column, joined, and how many each row holds."""
    if isinstance(column, pa.ChunkedArray):
        column = column.combine_chunks()
    if not len(column):
        return np.empty(0, dtype), np.empty(0, np.int64)
    _, offset_buffer, data = column.buffers()
    offset_type = np.int64 if pa.types.is_large_binary(column.type) else np.int32
    offsets = np.frombuffer(offset_buffer, offset_type)[column.offset : column.offset + len(column) + 1]
    values = np.frombuffer(data, np.uint8)[offsets[0] : offsets[-1]].view(dtype)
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
