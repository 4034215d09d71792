"""Time stamps as people and programs write them."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

_STAMP = (
    r"^(?P<year>\d{4})-(?P<month>\d{1,2})-(?P<day>\d{1,2})"
    r"(?:[T ]+(?P<hour>\d{1,2}):(?P<minute>\d{2})(?::(?P<second>\d{2})(?:[.,]\d+)?)?"
    r" *(?P<zone>Z|UTC|[+-]\d{2}(?::?\d{2})?)?)?$"
)


def parse_stamps(texts: pa.Array) -> tuple[np.ndarray, np.ndarray]:
    """Seconds from 1970, 0 where unreadable, and whether each is an instant rather than a wall-clock time."""
    parts = pc.extract_regex(pc.utf8_upper(texts), _STAMP)
    year, month, day, hour, minute, second = (
        _integers(pc.struct_field(parts, name)) for name in ("year", "month", "day", "hour", "minute", "second")
    )
    months = ((year - 1970) * 12 + month - 1).astype("datetime64[M]")
    days = months.astype("datetime64[D]") + (day - 1)
    clock = 3600 * hour + 60 * minute + second
    valid = (month >= 1) & (month <= 12) & (days.astype("datetime64[M]") == months)
    valid &= (minute < 60) & (second < 60) & (clock <= 86_400)
    zones = pc.fill_null(pc.struct_field(parts, "zone"), "").dictionary_encode()
    offset = np.array([_offset_seconds(zone) for zone in zones.dictionary.to_pylist()])[zones.indices.to_numpy()]
    seconds = days.astype(np.int64) * 86_400 + clock - np.nan_to_num(offset).astype(np.int64)
    return np.where(valid, seconds, 0), ~np.isnan(offset)


def _integers(digits: pa.Array) -> np.ndarray:
    return pc.utf8_lpad(pc.fill_null(digits, ""), 1, "0").cast(pa.int64()).to_numpy()


def _offset_seconds(zone: str) -> float:
    if zone in ("", "Z", "UTC"):
        return 0.0 if zone else np.nan
    digits = zone[1:].replace(":", "")
    return (-1 if zone[0] == "-" else 1) * (3600 * int(digits[:2]) + 60 * int(digits[2:] or 0))
