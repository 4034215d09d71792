"""How one utility or weather service lays out its files."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

Cells = Sequence[str]
# Patterns and their replacements. The first pattern that matches a whole value applies, whatever the case.
Rewrites = Sequence[tuple[str, str]]


class RecordError(Exception):
    """A parser's complaint, to which the file's name is added."""


@dataclass(frozen=True)
class Download:
    """Headers are matched by patterns of their letters and digits alone, in lower case: `Read Type` is `readtype`."""

    name: str
    # What identifies it. Each pattern must match a header, or none if it starts with "!".
    marks: tuple[str, ...] = ()
    # Which header is which column. The others mean what they do in any file.
    columns: Mapping[str, str] = field(default_factory=dict)
    # The same for the labels in the rows above the header.
    labels: Mapping[str, str] = field(default_factory=dict)
    # Columns that are put together from others, as in "{year}-{month}". Any but the first may be absent.
    made: Mapping[str, str] = field(default_factory=dict)
    # Its words, as those that the general reader knows.
    rewrites: Mapping[str, Rewrites] = field(default_factory=dict)
    # The input's settings, where the study has none.
    settings: Mapping[str, str] = field(default_factory=dict)
    home: str | None = None  # the time zone of its customers
    needs_clock: bool = False  # from its title rows or the study
    # From its header or first record and the study's zone, a question about its clock, if there is one to ask.
    doubts_clock: Callable[[Cells, str], str | None] | None = None
    stamps_sun_at_end: bool = False  # irradiance is the mean of the time before its stamp
    is_ragged: bool = False  # rows leave out their last fields
    takes_last: bool = False  # of the columns that have one name
    # For a format that is no table: a pattern for its first record, and a parser from records to a header and rows.
    record: str | None = None
    parser: Callable[[Iterator[Cells]], Iterator[Cells]] | None = None

    def has_header(self, keys: Sequence[str]) -> bool:
        return bool(self.marks) and all(
            any(map(re.compile(mark.lstrip("!")).fullmatch, keys)) != mark.startswith("!") for mark in self.marks
        )

    def meaning(self, key: str) -> str | None:
        return next((name for name, pattern in self.columns.items() if re.fullmatch(pattern, key)), None)
