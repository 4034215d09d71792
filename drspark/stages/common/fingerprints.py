"""Short digests that tell whether something has changed.

A lake stores them, and compares them with fresh ones to find what is stale and which release has been paid for. So a
digest depends on values alone, never on the name of a class, and the same values must give it in every release.
"""

import hashlib
import json
from dataclasses import fields, is_dataclass
from datetime import date

import numpy as np
from pandas.api.extensions import ExtensionDtype
from pydantic import BaseModel
from pyspark.sql import Column
from pyspark.sql import functions as F

from drspark.settings.settlement import Settlement


def digest(*parts: object) -> str:
    return hashlib.sha256(json.dumps(parts, default=_plain, sort_keys=True).encode()).hexdigest()[:24]


def _plain(value: object) -> object:
    if isinstance(value, Settlement):  # what its rules come to also depends on which keys the study gives
        rules = {name: value.parts_of(name) for name in (*value.rules, *value.define)}
        return [value.model_dump(warnings=False), rules, value.overruled_keys]
    if isinstance(value, BaseModel):
        return value.model_dump(warnings=False)
    if is_dataclass(value):
        return [getattr(value, field.name) for field in fields(value)]
    if isinstance(value, range):
        return [value.start, value.stop]
    if isinstance(value, date | np.generic | np.dtype | ExtensionDtype):
        return str(value)
    raise TypeError(f"A fingerprint needs plain values, not a {type(value).__name__}")


def row_sum(*names: str) -> Column:
    """An aggregate that depends on every row, and not on their order. It is the same on both engines."""
    cells = (F.coalesce(F.col(name).cast("string"), F.lit("\0")) for name in names)
    return F.sum(F.xxhash64(*cells).cast("decimal(20, 0)")).cast("string")
