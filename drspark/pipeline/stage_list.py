"""The stages, in the order in which they run. Each declares itself in its own package."""

from importlib import import_module
from typing import Any

from drspark.stages.common.stage import Command, Stage
from drspark.stages.ingest import INGEST

_PACKAGES = (
    "shapes",
    "match",
    "impacts",
    "settle",
    "statement",
    "qualify",
    "predict",
    "target",
    "value",
    "evaluate",
    "forecast",
    "assess",
)

RESULTS: dict[str, Stage[Any]] = {name: import_module(f"drspark.stages.{name}").STAGE for name in _PACKAGES}
COMMANDS: list[Command] = [INGEST, *RESULTS.values()]
