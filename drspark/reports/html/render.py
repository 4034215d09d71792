"""What the HTML pages share: each is one file, with its styles, scripts and charts inside."""

import json
import re
from functools import cache
from importlib import resources
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined, Template
from markupsafe import Markup

from drspark.reports.plain_words import with_advice_apart
from drspark.version import __version__


@cache
def template_named(name: str) -> Template:
    environment = Environment(
        loader=PackageLoader("drspark.reports.html"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        auto_reload=False,
    )
    environment.filters |= {"data": _as_data, "with_advice_apart": with_advice_apart}
    return environment.get_template(name, globals={"version": __version__})


def render(template: str, **values: Any) -> bytes:
    """Fill a template in, with the library that draws its charts."""
    plotly = (resources.files("plotly") / "package_data" / "plotly.min.js").read_text(encoding="utf-8")
    return template_named(template).render(plotly=Markup(plotly), **values).encode()


def _as_data(value: object) -> Markup:
    """JSON that no name in it can break out of."""
    text = json.dumps(value, default=vars, separators=(",", ":"), allow_nan=False)
    return Markup(re.sub("[<>&]", lambda found: f"\\u{ord(found[0]):04x}", text))
