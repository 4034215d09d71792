"""A column that says whether each row's value can be used."""

import numpy as np
import pyarrow as pa

from drspark.inputs.columns import values
from drspark.inputs.columns.layout import key_of
from drspark.inputs.columns.raw_rows import RawRows

GOOD, MISSING, SUSPECT, NO_USE = "good", "missing", "suspect", "no_use"
# Estimated and substituted readings count, as they do on a bill.
WORDS = {
    **dict.fromkeys(["good", "ok", "valid", "validated", "verified", "normal", "raw", "actual", "act", "a"], GOOD),
    **dict.fromkeys(["estimated", "estimate", "est", "e", "substituted", "substitute", "sub", "s"], GOOD),
    **dict.fromkeys(["final", "edited", "interpolated", "measured", "provisional", "passed"], GOOD),
    **dict.fromkeys(["missing", "miss", "nodata", "novalue", "noread", "noreading", "notread", "gap"], MISSING),
    **dict.fromkeys(["unavailable", "notavailable", "absent", "offline"], MISSING),
    **dict.fromkeys(["suspect", "invalid", "bad", "error", "erroneous", "failed", "fail", "rejected"], SUSPECT),
    "nouse": NO_USE,
}
# They mean "no data" and "missing" in some files, and "normal" and "measured" in others.
_MISSING_IF_ZERO = ("n", "m")


def judged_by_quality(batch: RawRows, found: np.ndarray) -> np.ndarray:
    """Rejects the rows that are marked as unusable. Returns the values `found`, with 0 where a blank means no use."""
    if "quality" not in batch.columns or "quality" not in batch.layout.columns:
        return found
    codes, texts = values.coded_text(batch, "quality")
    known = WORDS | {key_of(word) or word: meaning for word, meaning in batch.settings.quality.items()}
    words = [key_of(text or "") or text for text in texts.to_pylist()]
    meant = np.array([known.get(word or "", "") for word in words], dtype=object)
    meant[values.is_blank(texts) & (meant == "")] = GOOD
    if (unknown := (meant == "")[codes] & batch.kept).any():
        rows = np.bincount(codes[batch.kept], minlength=len(texts))
        in_use = np.bincount(codes[batch.kept], np.nan_to_num(found[batch.kept]) != 0, len(texts)) > 0
        only_zeros = (meant == "") & ~in_use & (rows < rows.max())
        meant[only_zeros & np.isin(np.array(words, dtype=object), _MISSING_IF_ZERO)] = MISSING
        _doubt(batch, texts, codes, (only_zeros & (meant == ""))[codes] & (found == 0), unknown & (meant == "")[codes])
    batch.reject((meant == MISSING)[codes], "marked_missing")
    batch.reject((meant == SUSPECT)[codes], "marked_suspect")
    return np.where((meant == NO_USE)[codes] & np.isnan(found), 0, found)


def _doubt(batch: RawRows, texts: pa.Array, codes: np.ndarray, marks_zeros: np.ndarray, unknown: np.ndarray) -> None:
    def advice(rows: np.ndarray) -> str:
        return f'{batch.setting("quality")} = {{ "{str(texts[codes[rows.argmax()]].as_py())[:40]}" = "missing" }}'

    if marks_zeros.any():
        complaint = f'has a flag that only zeros have. If they are gaps, set {advice(marks_zeros)}, or else "good"'
        batch.fault(marks_zeros, "unknown_quality", "quality", complaint)
    elif unknown.any():
        remark = (
            f"rows with unknown flags in '{batch.headers['quality']}' are used; to drop some, set {advice(unknown)}"
        )
        batch.note("quality_not_understood", remark, int(unknown.sum()))
