"""The faults that are reported without a stack trace."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """A fault in an input, the study or an argument. The message names the file or key, and the cause."""


class SetupError(RuntimeError):
    """The machine lacks something, such as Java, the Delta jars or enough memory. The message says what to do."""


class DamagedLakeError(SetupError):
    """A file of the lake is not as drspark wrote it. The message names the table, and what to do."""


class NeedsSparkError(SetupError):
    """The embedded engine cannot do what the study needs, and Spark can."""

    def __init__(self, cause: str, was_chosen: bool) -> None:
        super().__init__(f"{cause} No result in the lake has changed. Use --engine spark.")
        self.cause = cause
        self.was_chosen = was_chosen  # the engine: by the user, and not by default


def suggestion(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the known word nearest to a misspelt one, or nothing."""
    nearest = difflib.get_close_matches(word, list(known), n=1, cutoff=0.6)
    return f" Did you mean '{nearest[0]}'?" if nearest else ""
