"""Which of a file's headers is which canonical column."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from drspark.errors import InputError, suggestion

MAX_HEADERS_SHOWN = 12


@dataclass(frozen=True)
class Layout:
    """The columns of one input."""

    name: str
    required: tuple[str, ...]
    optional: tuple[str, ...] = ()
    keeps_extras: bool = False
    # Rows never span lines, so a large text file may be cut at any line end.
    splittable: bool = False


def plain_name(header: str) -> str:
    """`Sub-LAP ` as `sub_lap`: the name under which a column is kept."""
    return re.sub(r"[\W_]+", "_", header.lower()).strip("_")


def _key(header: str) -> str:
    return plain_name(header).replace("_", "")


def known_headers(layout: Layout, headers: Sequence[str]) -> int:
    return len({_key(header) for header in headers} & {_key(name) for name in layout.required + layout.optional})


def resolve(layout: Layout, headers: Sequence[str], file: str) -> dict[str, int]:
    """The position of each column to read, by canonical name; extra columns follow under their plain names."""
    canonical = {_key(name): name for name in layout.required + layout.optional}
    found: dict[str, int] = {}
    for position, header in enumerate(headers):
        name = canonical.get(_key(header)) or (plain_name(header) if layout.keeps_extras else None)
        if name in found:
            raise InputError(f"{file}: the columns '{headers[found[name]]}' and '{header}' both mean '{name}'.")
        if name:
            found[name] = position
    if missing := [name for name in layout.required if name not in found]:
        shown = ", ".join(repr(header[:40]) for header in headers[:MAX_HEADERS_SHOWN]) or "none"
        unused = [header for header in headers if _key(header) not in canonical]
        raise InputError(
            f"{file}: the {layout.name} input has no column {' or '.join(map(repr, missing))}. It has: {shown}."
            + suggestion(missing[0], unused).replace("Did you mean", "Is it")
        )
    return found
