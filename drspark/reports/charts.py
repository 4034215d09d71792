"""Charts as plain data, which the pages draw."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

IN_MW_ABOVE_KW = 2000


@dataclass(frozen=True)
class Series:
    """`html/templates/charts.js` draws it."""

    name: str
    x: list[Any]
    y: list[float | None]
    kind: str = "line"  # or dashed, bar, dots
    error: list[float | None] | None = None


@dataclass(frozen=True)
class Chart:
    title: str
    x_title: str
    y_title: str
    series: list[Series]
    shaded: list[int] = field(default_factory=list)  # the first and last position on the x axis
    horizontal: bool = False
    series_take_turns: bool = False  # so bars need not stand side by side


def numbers(values: Iterable[float], digits: int = 4) -> list[float | None]:
    """Rounded, to keep the page small."""
    values = np.asarray(values, dtype=np.float64)
    largest = np.abs(values[np.isfinite(values)]).max(initial=1e-9)
    rounded = values.round(max(0, digits - 1 - int(np.floor(np.log10(largest)))))
    return [each if math.isfinite(each) else None for each in rounded.tolist()]


def power_unit(kw: Iterable[float]) -> tuple[str, int]:
    return (
        ("MW", 1000)
        if np.nan_to_num(np.abs(np.asarray(kw, dtype=np.float64))).max(initial=0) > IN_MW_ABOVE_KW
        else ("kW", 1)
    )
