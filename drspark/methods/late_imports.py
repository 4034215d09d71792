"""Parts of SciPy that are slow to load, and so are loaded only by the tasks that need them."""

from importlib import import_module
from threading import Lock
from types import ModuleType

# The parts import one another. Two threads that each load one at the same time may be handed a half-made module.
_LOADING = Lock()


def scipy_part(name: str) -> ModuleType:
    with _LOADING:
        return import_module(f"scipy.{name}")
