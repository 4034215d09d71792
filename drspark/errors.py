"""The faults that are reported without a stack trace."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """A fault in an input, the study or an argument. The message names the file or key, and the cause."""


class SetupError(RuntimeError):
    """The machine lacks something, such as Java, the Delta jars or enough memory. The message says what to do."""


class TooLargeError(SetupError):
    """The embedded engine cannot hold the study."""

    def __init__(self, message: str, was_chosen: bool = True) -> None:
        super().__init__(message)
        self.was_chosen = was_chosen  # by the user, and not by default


def suggestion(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the known word nearest to a misspelt one, or nothing."""
    nearest = difflib.get_close_matches(word, list(known), n=1, cutoff=0.6)
    return f" Did you mean '{nearest[0]}'?" if nearest else ""
