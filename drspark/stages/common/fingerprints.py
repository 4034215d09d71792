"""Short digests that tell whether something has changed.

A lake stores them, and compares them with fresh ones to find what is stale and which release has been paid for. So a
digest depends on values alone, never on the name of a class, and the same values must give it in every release.
"""

import hashlib
import json
from datetime import date
from typing import Any

import numpy as np
from pandas.api.extensions import ExtensionDtype
from pydantic import BaseModel
from pyspark.sql import Column
from pyspark.sql import functions as F

from drspark.methods.calendar.events import Event
from drspark.settings.rules import DayRule, Parts

# Lakes of format 1 spelt these values out after these labels, in this order.
_EVENT_LABELS = "event_id name start end hours first_day last_day day_hours notified_at notified_hour"
_RULE_KEYS = (
    "method days min_days lookback_days skip_days day_types skip_holidays low_usage_share min_mean_temp_f "
    "top_up_with_event_days select keep drop_high drop_low match_on degree_base_f bins bin_above_f combine weights "
    "weight_by smoothing uplift adjustment hours_before hours_after limits"
)


def digest(*parts: object) -> str:
    return hashlib.sha256(json.dumps(parts, default=_plain, sort_keys=True).encode()).hexdigest()[:24]


def _plain(value: object) -> object:
    if isinstance(value, BaseModel):
        return value.model_dump(warnings=False)
    if isinstance(value, Event):
        times = (value.start, value.end, value.hours, value.first_day, value.last_day, value.day_hours)
        values = (value.event_id, value.name, *times, value.notified_at, value.notified_hour)
        return f"Event({_spelt(dict(zip(_EVENT_LABELS.split(), values, strict=True)))})"
    if isinstance(value, date | np.generic | np.dtype | ExtensionDtype):
        return str(value)
    raise TypeError(f"A fingerprint needs plain values, not a {type(value).__name__}")


def rules_as_text(rules: dict[str, Parts]) -> str:
    """For a digest. A key that rules have gained since format 1 counts only where it is not at its default."""

    def of_day(rule: DayRule) -> str:
        keys = rule.model_dump(warnings=False)
        first = {key: keys[key] for key in _RULE_KEYS.split()}
        return f"DayRule({_spelt(first | rule.model_dump(exclude_defaults=True, warnings=False))})"

    def of_parts(parts: Parts) -> str:
        texts = (
            f"{part!r}: Rule(weekday={of_day(rule.weekday)}, weekend={of_day(rule.weekend)})"
            for part, rule in parts.items()
        )
        return "{" + ", ".join(texts) + "}"

    return "{" + ", ".join(f"{name!r}: {of_parts(parts)}" for name, parts in rules.items()) + "}"


def _spelt(values: dict[str, Any]) -> str:
    return ", ".join(f"{label}={value!r}" for label, value in values.items())


def row_sum(*names: str) -> Column:
    """An aggregate that depends on every row, and not on their order. It is the same on both engines."""
    cells = (F.coalesce(F.col(name).cast("string"), F.lit("\0")) for name in names)
    return F.sum(F.xxhash64(*cells).cast("decimal(20, 0)")).cast("string")
