"""Text, numbers and flags, however they are typed or spelt."""

from collections.abc import Mapping

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from drspark.errors import InputError
from drspark.inputs.batch import Batch

NO_VALUE = pa.array(["", "na", "n/a", "nan", "null", "none", "#n/a", "-", "\\n"])
FLAGS = {
    **dict.fromkeys(["true", "t", "yes", "y", "1", "1.0"], True),
    **dict.fromkeys(["false", "f", "no", "n", "0", "0.0"], False),
}
_NUMBER = r"^[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$"


def mask_of(condition: pa.Array) -> np.ndarray:
    return pc.fill_null(condition, False).to_numpy(zero_copy_only=False)


def is_text(column: pa.Array) -> bool:
    kind = column.type.value_type if pa.types.is_dictionary(column.type) else column.type
    return pa.types.is_string(kind) or pa.types.is_large_string(kind) or pa.types.is_string_view(kind)


def distinct(column: pa.Array) -> tuple[np.ndarray, pa.Array]:
    """Each row's position in a short array of values, so that work on text is done once a value, not once a row."""
    if pa.types.is_null(column.type):
        column = column.cast(pa.string())
    if not pa.types.is_dictionary(column.type):
        column = column.dictionary_encode()
    if not column.null_count:
        return column.indices.to_numpy(), column.dictionary
    values = pa.concat_arrays([column.dictionary, pa.nulls(1, column.dictionary.type)])
    return pc.fill_null(column.indices.cast(pa.int32()), len(values) - 1).to_numpy(), values


def _as_text(batch: Batch, name: str, values: pa.Array) -> pa.Array:
    try:
        if pa.types.is_floating(values.type):
            # Ids that pandas or a spreadsheet made floats: 1.2e11 is 120000000000.
            values = pa.array([_float_as_text(value) for value in values.to_pylist()], pa.string())
        trimmed = pc.utf8_trim_whitespace(values.cast(pa.string()))
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        raise InputError(f"{batch.file}: column '{batch.headers[name]}' holds {values.type}, not text.") from None
    return pc.if_else(pc.equal(trimmed, ""), None, trimmed)


def _float_as_text(value: float | None) -> str | None:
    if value is None or value != value:
        return None
    return (
        str(int(value))
        if value.is_integer() and abs(value) < 2**53
        else f"{value:G}"
        if abs(value) > 1e15
        else repr(value)
    )


def coded_text(batch: Batch, name: str) -> tuple[np.ndarray, pa.Array]:
    """As `distinct`, with the values as trimmed text, and null where blank."""
    codes, values = distinct(batch.columns[name])
    return codes, _as_text(batch, name, values)


def text(batch: Batch, name: str) -> pa.Array:
    codes, values = coded_text(batch, name)
    return values.take(codes)


def required_text(batch: Batch, name: str) -> pa.Array:
    values = text(batch, name)
    batch.reject(mask_of(values.is_null()), f"missing_{name}")
    return values


def choice(batch: Batch, name: str, meanings: Mapping[str, object], expected: str) -> pa.Array:
    """Each row's meaning, whatever its case and punctuation. Blank is null, and an unknown word is a fault."""
    codes, values = coded_text(batch, name)
    words = pc.replace_substring_regex(pc.utf8_lower(values), r"[\s_-]+", "")
    meant = pa.array(list(meanings.values())).take(pc.index_in(words, pa.array(list(meanings))))
    unknown = mask_of(pc.and_(values.is_valid(), meant.is_null()))
    batch.fault(unknown[codes], f"unknown_{name}", name, f"should be {expected}")
    return meant.take(codes)


def flags(batch: Batch, name: str) -> pa.Array:
    return choice(batch, name, FLAGS, "true or false")


def numbers(batch: Batch, name: str) -> tuple[np.ndarray, np.ndarray]:
    """The values, NaN where there is none, and which rows hold something that is not a number."""
    column = batch.columns[name]
    if not is_text(column):
        return _typed_numbers(batch, name), np.zeros(len(column), dtype=bool)
    codes, values = coded_text(batch, name)
    blank = pc.or_(values.is_null(), pc.is_in(pc.utf8_lower(values), NO_VALUE))
    readable = pc.fill_null(pc.match_substring_regex(values, _NUMBER), False)
    parsed = pc.if_else(readable, values, None).cast(pa.float64()).to_numpy(zero_copy_only=False)
    return parsed[codes], ~mask_of(pc.or_(blank, readable))[codes]


def _typed_numbers(batch: Batch, name: str) -> np.ndarray:
    column = batch.columns[name]
    if pa.types.is_dictionary(column.type):
        column = column.dictionary_decode()
    kind = column.type
    if pa.types.is_float32(kind) or pa.types.is_decimal(kind):
        # Through text, so that 0.123 stays 0.123 and does not become 0.123000003.
        codes, values = distinct(column)
        return values.cast(pa.string()).cast(pa.float64()).to_numpy(zero_copy_only=False)[codes]
    if not (pa.types.is_floating(kind) or pa.types.is_integer(kind) or pa.types.is_null(kind)):
        raise InputError(f"{batch.file}: column '{batch.headers[name]}' holds {kind}, not numbers.")
    return column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
