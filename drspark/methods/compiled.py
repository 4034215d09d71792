"""Loops compiled by Numba, for where NumPy's temporary arrays would bound the speed.

A compiled loop checks no index, so its caller must. Each has a test against a plain NumPy version.
Numba compiles again only when a loop's own file changes, so a loop calls no loop of another file.
"""

import os
from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import partial
from tempfile import TemporaryFile
from typing import Any, TypeVar, cast

import numpy as np
from numba import njit
from numba.core import event

Loop = TypeVar("Loop", bound=Callable[..., Any])


def compiled(loop: Loop, **options: Any) -> Loop:
    """Compiled on first use and kept on disk. It runs without the interpreter's lock, and divides as NumPy does."""
    build = partial(njit, loop, nogil=True, error_model="numpy", **options)
    try:
        cached = build(cache=True)
        if ".zip" in loop.__code__.co_filename:  # only then does Numba take its folder on trust
            os.makedirs(cached.stats.cache_path, exist_ok=True)
            TemporaryFile(dir=cached.stats.cache_path).close()
        return cast(Loop, cached)
    except (RuntimeError, OSError):  # no folder can be written
        return cast(Loop, build())


def as_input(values: np.ndarray, dtype: type) -> np.ndarray:
    """Contiguous, aligned, read-only and of `dtype`, since a loop is compiled again for each kind of array."""
    view: np.ndarray = np.require(values, dtype, ["C", "A"]).view()
    view.flags.writeable = False
    return view


def compiled_sums(loop: Loop) -> Loop:
    """Compiled, and free to add numbers in any order, which lets it add several at once."""
    return compiled(loop, fastmath={"reassoc", "contract"})


class _FirstCompilation(event.Listener):
    def __init__(self, tell: Callable[[], None]) -> None:
        self._untold = [tell]

    def on_start(self, _: event.Event) -> None:
        if self._untold:  # Numba compiles under a lock, so no two threads are here at once
            self._untold.pop()()

    def on_end(self, _: event.Event) -> None:
        pass


def on_compiling(tell: Callable[[], None]) -> AbstractContextManager[None]:
    """Within this, `tell` is called once if any thread of this process has to compile a loop that is not on disk."""
    return cast(AbstractContextManager[None], event.install_listener("numba:compile", _FirstCompilation(tell)))
