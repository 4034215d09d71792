"""Demand response measurement from smart-meter data, on PySpark and Delta Lake.

What `__all__` lists is the public API. Every submodule is private.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from drspark.errors import InputError, SetupError
from drspark.version import __version__ as __version__

if TYPE_CHECKING:
    from drspark.api import Results, open_results, run
    from drspark.notebook.events import calibrated_counterfactual, tariff_baseline
    from drspark.notebook.towt import TowtModel, fit_towt

__all__ = [
    "InputError",
    "Results",
    "SetupError",
    "TowtModel",
    "calibrated_counterfactual",
    "fit_towt",
    "open_results",
    "run",
    "tariff_baseline",
]
_MODULES = {
    **dict.fromkeys(["TowtModel", "fit_towt"], "notebook.towt"),
    **dict.fromkeys(["calibrated_counterfactual", "tariff_baseline"], "notebook.events"),
}


def __getattr__(name: str) -> Any:
    """Each loads on first use, so that importing drspark stays quick, and Spark loads only for those that need it."""
    if name not in __all__:
        raise AttributeError(f"module 'drspark' has no attribute '{name}'")
    return getattr(import_module(f"drspark.{_MODULES.get(name, 'api')}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
