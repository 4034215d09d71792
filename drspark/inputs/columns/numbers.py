"""Numbers, whether typed or written with a decimal point or a decimal comma."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from drspark.errors import InputError
from drspark.inputs.columns import values
from drspark.inputs.columns.quality import judged_by_quality
from drspark.inputs.columns.raw_rows import RawRows

_PLAIN = r"^[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$"
_OTHER_MARK = {".": ",", ",": "."}
_GROUPED, _WHOLE = r"^-?[1-9]\d{0,2}\.\d{3}$", r"^-?\d{1,3}$"
_ENERGY = ("kwh", "delivered")
_CURRENCY = re.compile(r"(?:US|AU?|CA?|NZ)?\$|[€£¥₩]|USD|EUR|GBP|AUD|CAD|NZD|KRW|JPY")


def numbers(batch: RawRows, name: str) -> tuple[np.ndarray, np.ndarray]:
    """The values, NaN where there is none, and which rows hold something that is not a number."""
    column = batch.columns[name]
    if not values.is_text(column):
        return _typed(batch, name), np.zeros(len(column), dtype=bool)
    codes, texts = values.coded_text(batch, name)
    blank, readable = values.is_blank(texts), values.matches(texts, _PLAIN)
    if batch.settings.decimal == "," or not readable[~blank].all():
        texts = _as_plain(batch, name, codes, texts)
        readable = values.matches(texts, _PLAIN)
    elif batch.decimal_comma and not batch.settings.decimal:
        grouped, whole = (values.matches(texts, each) for each in (_GROUPED, _WHOLE))
        if whole.any() and (grouped | whole | blank).all():
            batch.fault(grouped[codes], "ambiguous_number", name, _advice(batch, "point"))
        elif name in _ENERGY and grouped.any() and (grouped | blank).all():
            batch.note("point_taken_as_decimal", f"'{batch.headers[name]}' {_advice(batch, 'point')}")
    parsed = pc.if_else(readable, texts, None).cast(pa.float64()).to_numpy(zero_copy_only=False)
    return parsed[codes], ~(blank | readable)[codes]


def refuse_doubtful_points(batch: RawRows, name: str) -> None:
    """Ask about a column whose every point could set thousands apart, as in 1.200."""
    batch.fault(_doubtful_points(batch, name), "ambiguous_number", name, _advice(batch, "point"))


def drop_points_of_a_count(batch: RawRows, name: str) -> None:
    """Take such points to set thousands apart in a count, if the file's delimiter goes with a decimal comma."""
    if batch.decimal_comma and (doubtful := _doubtful_points(batch, name)).any():
        remark = f"'{batch.headers[name]}' is a count in a file with semicolons, so 1.200 is taken as 1200"
        batch.note(
            "point_taken_as_thousands", f'{remark}; if it is not, set {batch.setting("decimal")} = "."', doubtful.sum()
        )
        batch.columns[name] = pc.replace_substring(values.text(batch, name), ".", "")


def _doubtful_points(batch: RawRows, name: str) -> np.ndarray:
    if not values.is_text(batch.columns[name]) or batch.settings.decimal:
        return np.zeros(len(batch), dtype=bool)
    codes, texts = values.coded_text(batch, name)
    grouped = values.matches(texts, _GROUPED)
    return np.asarray(grouped[codes] & (grouped | values.matches(texts, _WHOLE) | values.is_blank(texts)).all())


def drop_currency(batch: RawRows, name: str) -> None:
    """Take the sign of a currency off a column of prices, if all have the same."""
    if values.is_text(batch.columns[name]):
        texts = values.text(batch, name).to_pylist()
        signs = [sign[0] if (sign := _CURRENCY.search(text or "")) else "" for text in texts]
        first = next(filter(None, signs), "")
        batch.fault(~np.isin(signs, (first, "")), "mixed_currencies", name, f"has another currency beside {first}")
        batch.columns[name] = pa.array([text and _CURRENCY.sub("", text, 1) for text in texts], pa.string())


def required_numbers(batch: RawRows, name: str) -> np.ndarray:
    found, unreadable = numbers(batch, name)
    found = judged_by_quality(batch, found)
    batch.reject(unreadable, "unreadable_value")
    batch.reject(np.isnan(found), "missing_value")
    return found


def _written_with(texts: pa.Array, mark: str) -> np.ndarray:
    whole = rf"\d*|[1-9]\d{{0,2}}([{_OTHER_MARK[mark]} ']\d{{3}})+"
    return values.matches(texts, rf"^[+-]?({whole})([{mark}]\d*)?([eE][+-]?\d+)?$")


def _as_plain(batch: RawRows, name: str, codes: np.ndarray, texts: pa.Array) -> pa.Array:
    for pattern, replacement in (
        ("\u2212", "-"),
        ("[\u00a0\u202f]", " "),
        (r"^\((.*)\)$", r"-\1"),
        (r"^(.*\d)-$", r"-\1"),
    ):
        texts = pc.replace_substring_regex(texts, pattern, replacement)
    fits = {mark: _written_with(texts, mark) for mark in _OTHER_MARK}
    points, commas = ((fits[mark] & ~fits[other])[codes].sum() for mark, other in _OTHER_MARK.items())
    mark = batch.settings.decimal or ("," if commas > points or (commas == points and batch.decimal_comma) else ".")
    if not batch.settings.decimal and commas == points and not batch.decimal_comma:
        batch.fault((fits[","] & values.matches(texts, ","))[codes], "ambiguous_number", name, _advice(batch, "comma"))
    plain = pc.replace_substring(pc.replace_substring_regex(texts, f"[{_OTHER_MARK[mark]} ']", ""), mark, ".")
    return pc.if_else(fits[mark], plain, None)


def _advice(batch: RawRows, mark: str) -> str:
    return f'has a {mark} that may mark decimals or thousands; set {batch.setting("decimal")} to "," or "."'


def _typed(batch: RawRows, name: str) -> np.ndarray:
    column = batch.columns[name]
    if pa.types.is_dictionary(column.type):
        column = column.dictionary_decode()
    kind = column.type
    if pa.types.is_float32(kind) or pa.types.is_decimal(kind):
        # Through text, so that 0.123 stays 0.123 and does not become 0.123000003.
        codes, found = values.distinct(column)
        return found.cast(pa.string()).cast(pa.float64()).to_numpy(zero_copy_only=False)[codes]
    if not (pa.types.is_floating(kind) or pa.types.is_integer(kind) or pa.types.is_null(kind)):
        raise InputError(f"{batch.file}: column '{batch.headers[name]}' holds {kind}, not numbers.")
    return column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
