"""Demand response measurement from smart-meter data, on PySpark and Delta Lake.

What `__all__` lists is the public API. Every submodule is private.
"""

from typing import TYPE_CHECKING, Any

from drspark.errors import InputError, SetupError
from drspark.version import __version__ as __version__

if TYPE_CHECKING:
    from drspark.api import Results, open_results, run

__all__ = ["InputError", "Results", "SetupError", "open_results", "run"]


def __getattr__(name: str) -> Any:
    """Spark loads on first use, so that importing drspark stays quick."""
    if name not in __all__:
        raise AttributeError(f"module 'drspark' has no attribute '{name}'")
    from drspark import api

    return getattr(api, name)
