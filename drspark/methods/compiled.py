"""Loops compiled by Numba, for where NumPy's temporary arrays would bound the speed.

A compiled loop checks no index, so its caller must. Each has a test against a plain NumPy version.
Numba compiles again only when a loop's own file changes, so a loop calls no loop of another file.
"""

import os
from collections.abc import Callable
from functools import partial
from tempfile import TemporaryFile
from typing import Any, TypeVar, cast

import numpy as np
from numba import njit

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
