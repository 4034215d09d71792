"""The stages that work out results, in the order in which they run. Each declares itself in its own package."""

from collections.abc import Iterable

from drspark.stages import assess, evaluate, forecast, impacts, match, qualify, settle, shapes, statement
from drspark.stages.common.catalog import Catalog
from drspark.stages.common.context import Context

_PACKAGES = (shapes, match, impacts, settle, statement, qualify, evaluate, forecast, assess)
RESULTS = {package.STAGE.name: package.STAGE for package in _PACKAGES}


def catalog_of(context: Context) -> Catalog:
    return Catalog(context, RESULTS.values())


def with_what_they_need(context: Context, names: Iterable[str]) -> list[str]:
    """Those stages, and all that they need in turn, in the order in which they run."""
    needed, waiting = set(), list(names)
    while waiting:
        if (name := waiting.pop()) not in needed:
            needed.add(name)
            waiting += RESULTS[name].needs(context)
    return [name for name in RESULTS if name in needed]
