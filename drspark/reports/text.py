"""Figures, names and tables as text, for the terminal and the pages alike."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from math import isnan

ABSENT = "-"


@dataclass(frozen=True)
class Listing:
    """A table for the terminal or the report."""

    title: str
    headers: list[str]
    rows: list[list[str]]
    # The rest is only for the report.
    total: Sequence[str] = ()  # a last row
    event_ids: Sequence[str] = ()  # that the rows lead to
    minor_columns: Sequence[int] = ()  # which a phone leaves out

    @property
    def text_columns(self) -> list[int]:
        """The first, and any that holds more than figures."""
        is_figure = re.compile(r"([-+±\d.,%/]+(( to | ±)[-\d.,]+)?)?").fullmatch
        return [at for at in range(len(self.headers)) if not at or not all(is_figure(row[at]) for row in self.rows)]

    def without_blank_columns(self) -> "Listing":
        kept = [at for at in range(len(self.headers)) if any(row[at] not in ("", ABSENT) for row in self.rows)]
        return Listing(
            self.title,
            [self.headers[at] for at in kept],
            [[row[at] for at in kept] for row in self.rows],
            [self.total[at] for at in kept if self.total],
            self.event_ids,
            [kept.index(at) for at in self.minor_columns if at in kept],
        )


@dataclass(frozen=True)
class Briefing:
    """What one command has found, for the terminal and the report alike."""

    listings: list[Listing]
    notes: list[str]
    warnings: list[str]


def figure(value: float | None, decimals: int = 1) -> str:
    if isinstance(value, float):  # by far the commonest, and `str` is slow
        return ABSENT if isnan(value) else f"{value:z,.{decimals}f}"
    return ABSENT if value is None or str(value) in ("nan", "<NA>") else f"{value:,.{decimals}f}"


def first_few(names: Sequence[str], most: int) -> str:
    return ", ".join(names[:most]) + (f" and {len(names) - most:,} more" if len(names) > most else "")


def decimals_for(values: Iterable[float]) -> int:
    """Choose how many decimals show three figures of the largest value, and at most three."""
    largest = max((abs(value) for value in values if not isnan(value)), default=0)
    return next((decimals for decimals in range(3) if largest >= 10 ** (2 - decimals)), 3)


def span(low: float | None, high: float | None, decimals: int = 1) -> str:
    return ABSENT if figure(low) == ABSENT else f"{figure(low, decimals)} to {figure(high, decimals)}"


def counted(count: int, noun: str) -> str:
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"
