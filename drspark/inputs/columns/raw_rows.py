"""Rows as a file holds them, and the account of those that are not kept."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa

from drspark.errors import InputError
from drspark.inputs.columns.layout import Layout, key_of, unit_of
from drspark.inputs.tally import Outcome, Tally

MAX_EXAMPLE_CHARACTERS = 60
MAX_EXAMPLE_COLUMNS = 6


@dataclass
class Opening:
    """A file from its start, for what all its batches must agree on, though several tasks read them."""

    read: Callable[[], Iterator["RawRows"]]
    _concluded: dict[str, set[str]] = field(default_factory=dict)

    def conclude(self, topic: str, judge: Callable[[Iterator["RawRows"]], set[str]]) -> set[str]:
        if topic not in self._concluded:
            self._concluded[topic] = judge(self.read())
        return self._concluded[topic]


@dataclass
class RawRows:
    """Columns under their canonical names, with values as found. Each row is rejected for its first fault only."""

    layout: Layout
    file: str
    columns: dict[str, pa.Array]
    headers: dict[str, str]  # what the file calls each column
    tally: Tally
    decimal_comma: bool = False  # the file's delimiter is the one that goes with a decimal comma
    sheet: str | None = None  # of a workbook
    opening: Opening | None = None  # of its file; a DataFrame has none
    format: str = "a general table"  # unless its layout is a download's
    archive: str | None = None  # that its file is in
    input_file: str = ""  # the path by which ingest knows its file, or the outermost archive
    assumed: dict[str, str] = field(default_factory=dict)  # what its clock and unit were taken to be
    kept: np.ndarray = field(init=False)

    def __post_init__(self) -> None:
        self.kept = np.ones(len(next(iter(self.columns.values()))), dtype=bool)
        self.count(Outcome.READ, len(self))

    @classmethod
    def of(
        cls,
        layout: Layout,
        file: str,
        positions: Mapping[str, int],
        headers: Sequence[str],
        columns: Sequence[pa.Array] | Mapping[int, pa.Array],
        tally: Tally,
    ) -> "RawRows":
        chosen = {name: columns[position] for name, position in positions.items()}
        for name in (name for name, column in chosen.items() if pa.types.is_nested(column.type)):
            raise InputError(
                f"{file}: column '{headers[positions[name]]}' holds lists or records, and not one value a row. "
                "Leave it out, or turn it into text."
            )
        return cls(layout, file, chosen, {name: headers[position] for name, position in positions.items()}, tally)

    def __len__(self) -> int:
        return len(self.kept)

    @property
    def settings(self) -> Any:
        return self.layout.settings

    def setting(self, key: str) -> str:
        return f"inputs.{self.layout.name}.{key}"

    def unit(self, name: str) -> str | None:
        """A header's unit wins over the setting, unless the header is just the canonical name or is mapped."""
        named, header = unit_of(self.headers[name]), key_of(self.headers[name])
        yields = header == key_of(name) or name in self.settings.columns
        return self.settings.unit or named if yields else named or self.settings.unit

    def count(self, outcome: Outcome, rows: int, reason: str | None = None, example: str | None = None) -> None:
        self.tally.add(self.layout.name, outcome, rows, reason, example, self.file)

    def note(self, reason: str, remark: str, rows: int | None = None) -> None:
        self.count(Outcome.NOTED, len(self) if rows is None else rows, reason, remark)

    def note_layout(self) -> None:
        """For `check`. That of a download is a note too, which every run shows."""
        name = self.layout.download and self.layout.download.name
        assumed = "; ".join(self.assumed[each] for each in sorted(self.assumed))
        described = f"{name or self.format}: {assumed}"
        self.tally.observe(self.layout.name, "layout", described)
        self.tally.add(self.layout.name, Outcome.NOTED, len(self) * bool(name), "layout", described, self.file)
        if self.layout.is_named_by_file:
            owner = self.columns["meter_id" if "meter_id" in self.columns else "station_id"][0].as_py()
            self.tally.observe(self.layout.name, "named_by_file", owner)
            self.note("id_from_file_name", f"the file gives no id, so it is {owner!r}")

    def reject(self, mask: np.ndarray, reason: str, remark: Callable[[int], str] = lambda row: "") -> None:
        """Count rows as rejected. `remark` adds to the example, given its row."""
        if mask.any() and (mask := mask & self.kept).any():
            first = int(mask.argmax())
            self.count(Outcome.REJECTED, int(mask.sum()), reason, self.row(first) + remark(first))
            self.kept &= ~mask

    def fault(self, mask: np.ndarray, reason: str, column: str, complaint: str) -> None:
        """Reject rows, and stop the run once all inputs have been looked at."""
        if mask.any() and (mask := mask & self.kept).any():
            message = self.complaint(mask, column, complaint)
            self.tally.fault(self.layout.name, f"{column}_{reason}", message, int(mask.sum()), self.file)
            self.reject(mask, reason)

    def complaint(self, mask: np.ndarray, column: str, complaint: str) -> str:
        return f"{self.file}: column '{self.headers[column]}' {complaint}. For example: {self.row(int(mask.argmax()))}."

    def row(self, index: int) -> str:
        shown = list(self.columns.items())[:MAX_EXAMPLE_COLUMNS]
        return ", ".join(f"{self.headers[name]}={_shown(column[index])}" for name, column in shown)

    def reshape(self, columns: dict[str, pa.Array], **headers: str) -> None:
        """Put other rows in place of these, before any is rejected. They are then what counts as read."""
        before = len(self)
        self.columns, self.headers = columns, self.headers | headers
        self.kept = np.ones(len(next(iter(columns.values()))), dtype=bool)
        self.count(Outcome.READ, len(self) - before)

    def table(self, **columns: pa.Array | np.ndarray) -> pa.Table:
        """Clean columns, less the rejected rows."""
        table = pa.table(columns)
        return table if self.kept.all() else table.filter(self.kept)


def _shown(value: pa.Scalar) -> str:
    try:
        text = "" if value.as_py() is None else str(value.as_py())
    except (OverflowError, ValueError):
        text = str(value.value)
    return repr(text[:MAX_EXAMPLE_CHARACTERS])
