"""PySpark's one switch for a whole process: whether it builds columns for Spark Connect or for a JVM."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

_CONNECT_MODE = "SPARK_CONNECT_MODE_ENABLED"


def set_connect_mode(is_on: bool) -> None:
    if is_on:
        os.environ[_CONNECT_MODE] = "1"
    else:
        os.environ.pop(_CONNECT_MODE, None)


@contextmanager
def restoring_connect_mode() -> Iterator[None]:
    """So that a caller's own session works as before, whichever engine ran meanwhile."""
    was_on = _CONNECT_MODE in os.environ
    try:
        yield
    finally:
        set_connect_mode(was_on)
