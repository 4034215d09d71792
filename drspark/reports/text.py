"""Figures, names and tables as text, for the terminal and the pages alike."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

ABSENT = "-"


@dataclass(frozen=True)
class Listing:
    """A table for the terminal or the report."""

    title: str
    headers: list[str]
    rows: list[list[str]]

    @property
    def text_columns(self) -> list[int]:
        """The first, and any that holds more than figures."""
        is_figure = re.compile(r"([-+±\d.,%/]+(( to | ±)[-\d.,]+)?)?").fullmatch
        return [at for at in range(len(self.headers)) if not at or not all(is_figure(row[at]) for row in self.rows)]


def figure(value: float | None, decimals: int = 1) -> str:
    return ABSENT if value is None or str(value) in ("nan", "<NA>") else f"{value:,.{decimals}f}"


def first_few(names: Sequence[str], most: int) -> str:
    return ", ".join(names[:most]) + (f" and {len(names) - most:,} more" if len(names) > most else "")
