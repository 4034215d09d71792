"""What both HTML pages share: one file, with its styles, scripts and charts inside."""

import json
import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from importlib import resources
from typing import Any

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from drspark.version import __version__

IN_MW_ABOVE_KW = 2000


@dataclass(frozen=True)
class Series:
    """`templates/charts.js` draws it."""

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
    return [each if np.isfinite(each) else None for each in rounded.tolist()]


def power_unit(kw: Iterable[float]) -> tuple[str, int]:
    return (
        ("MW", 1000)
        if np.nan_to_num(np.abs(np.asarray(kw, dtype=np.float64))).max(initial=0) > IN_MW_ABOVE_KW
        else ("kW", 1)
    )


def render(template: str, **values: Any) -> bytes:
    environment = Environment(
        loader=PackageLoader("drspark.reports.html"), autoescape=True, undefined=StrictUndefined, trim_blocks=True
    )
    environment.filters["data"] = _as_data
    plotly = (resources.files("plotly") / "package_data" / "plotly.min.js").read_text(encoding="utf-8")
    return environment.get_template(template).render(plotly=Markup(plotly), version=__version__, **values).encode()


def _as_data(value: object) -> Markup:
    """JSON that no name in it can break out of."""
    text = json.dumps(value, default=vars, separators=(",", ":"), allow_nan=False)
    return Markup(re.sub("[<>&]", lambda found: f"\\u{ord(found[0]):04x}", text))
