"""What both HTML pages share: one file, with its styles, scripts and charts inside."""

import json
import re
from importlib import resources
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from drspark.version import __version__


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
