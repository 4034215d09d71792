"""Text, ids and flags, however they are typed or spelt."""

from collections.abc import Mapping

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from drspark.errors import InputError
from drspark.inputs.columns.raw_rows import RawRows

NO_VALUE = pa.array(["", "na", "n/a", "nan", "null", "none", "#n/a", "#div/0!", "#ref!", "#value!", "-", "\\n"])
FLAGS = {
    **dict.fromkeys(["true", "t", "yes", "y", "1", "1.0"], True),
    **dict.fromkeys(["false", "f", "no", "n", "0", "0.0"], False),
}
_SPACES = " \t\r\n\u00a0\u202f\u200b\ufeff"
_SCIENTIFIC = r"^\d([.,]\d+)?[Ee]\+\d+$"


def mask_of(condition: pa.Array) -> np.ndarray:
    return pc.fill_null(condition, False).to_numpy(zero_copy_only=False)


def equals(texts: pa.Array, wanted: str) -> np.ndarray:
    return mask_of(pc.equal(texts, wanted))


def matches(texts: pa.Array, pattern: str) -> np.ndarray:
    return mask_of(pc.match_substring_regex(texts, pattern))


def is_blank(texts: pa.Array) -> np.ndarray:
    """Null, or one of the usual ways to write that there is no value."""
    return mask_of(pc.or_(texts.is_null(), pc.is_in(pc.utf8_lower(texts), NO_VALUE)))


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


def _as_text(batch: RawRows, name: str, values: pa.Array) -> pa.Array:
    try:
        if pa.types.is_floating(values.type):
            # Ids that pandas or a spreadsheet made floats: 1.2e11 is 120000000000.
            values = pa.array([float_as_text(value) for value in values.to_pylist()], pa.string())
        trimmed = pc.utf8_trim(values.cast(pa.string()), _SPACES)
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        raise InputError(f"{batch.file}: column '{batch.headers[name]}' holds {values.type}, not text.") from None
    return pc.if_else(pc.equal(trimmed, ""), None, trimmed)


def float_as_text(value: float | None) -> str | None:
    if value is None or value != value:
        return None
    if abs(value) >= 1e15:
        return f"{value:G}"  # its last digits are lost, and this shows it
    return str(int(value)) if value.is_integer() else repr(value)


def coded_text(batch: RawRows, name: str) -> tuple[np.ndarray, pa.Array]:
    """As `distinct`, with the values as trimmed text, and null where blank."""
    codes, values = distinct(batch.columns[name])
    return codes, _as_text(batch, name, values)


def text(batch: RawRows, name: str) -> pa.Array:
    codes, values = coded_text(batch, name)
    return values.take(codes)


def optional_text(batch: RawRows, name: str) -> pa.Array:
    """As `text`, with N/A and the like as null."""
    found = text(batch, name)
    return pc.if_else(is_blank(found), None, found)


def coded_ids(batch: RawRows, name: str) -> tuple[np.ndarray, pa.Array]:
    """As `coded_text`, for ids, which pandas writes as 7.0 and spreadsheets as ="007", '007 or 1.23E+11."""
    codes, values = distinct(batch.columns[name])
    if _are_plain(values):
        return codes, values
    values = _as_text(batch, name, values)
    if pc.any(pc.starts_with(values, "=")).as_py():
        values = pc.replace_substring_regex(values, '^="(.*)"$', r"\1")
    if pc.any(pc.starts_with(values, "'")).as_py():
        values = pc.replace_substring_regex(values, r"^'(\d+)$", r"\1")
    if pc.any(pc.ends_with(values, ".0")).as_py():
        values = pc.replace_substring_regex(values, r"^(\d+)\.0$", r"\1")
    if pc.any(pc.match_substring(values, "+")).as_py():
        advice = "has ids that a spreadsheet turned into numbers, losing digits; export them again as text"
        batch.fault(matches(values, _SCIENTIFIC)[codes], "id_in_scientific_notation", name, advice)
    return codes, values


def _are_plain(ids: pa.Array) -> bool:
    """Whether their bytes alone show that none needs mending. A daily file has an id for every 24 readings."""
    if ids.type != pa.string() or ids.null_count or not len(ids) or not pc.min(pc.binary_length(ids)).as_py():
        return False
    text = np.frombuffer(ids.buffers()[2], np.uint8)
    # The ASCII spaces come before "+".
    return text.min() > ord("+") and text.max() < 128 and not ((text == ord("=")) | (text == ord("."))).any()


def ids(batch: RawRows, name: str) -> pa.Array:
    codes, values = coded_ids(batch, name)
    return pc.if_else(is_blank(values), None, values).take(codes)


def required_ids(batch: RawRows, name: str) -> pa.Array:
    codes, values = coded_ids(batch, name)
    batch.reject(mask_of(values.is_null())[codes], f"missing_{name}")
    return values.take(codes)


def meanings(words: pa.Array, known: Mapping[str, object]) -> pa.Array:
    """Whatever the case and the spacing; null for an unknown word."""
    plain = pc.replace_substring_regex(pc.utf8_lower(words), r"[\s_-]+", "")
    return pa.array(list(known.values())).take(pc.index_in(plain, pa.array(list(known))))


def choice(batch: RawRows, name: str, known: Mapping[str, object], expected: str) -> pa.Array:
    """Each row's meaning. Blank is null, and an unknown word is a fault."""
    codes, values = coded_text(batch, name)
    meant = meanings(values, known)
    batch.fault((mask_of(meant.is_null()) & ~is_blank(values))[codes], "unknown_word", name, f"should be {expected}")
    return meant.take(codes)


def flags(batch: RawRows, name: str) -> pa.Array:
    return choice(batch, name, FLAGS, "true or false")
