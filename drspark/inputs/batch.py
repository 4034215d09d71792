"""Rows as a file holds them, and the account of those that are not kept."""

from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from drspark.inputs.tally import Outcome, Tally

MAX_EXAMPLE_CHARACTERS = 60
MAX_EXAMPLE_COLUMNS = 6


@dataclass
class Batch:
    """Columns under their canonical names, with values as found. Each row is rejected for its first fault only."""

    input: str
    file: str
    columns: dict[str, pa.Array]
    headers: dict[str, str]  # what the file calls each column
    tally: Tally
    decimal_comma: bool = False  # the file's delimiter leaves the comma free to be a decimal mark
    kept: np.ndarray = field(init=False)

    def __post_init__(self) -> None:
        self.kept = np.ones(len(next(iter(self.columns.values()))), dtype=bool)
        self.count(Outcome.READ, len(self))

    def __len__(self) -> int:
        return len(self.kept)

    def count(self, outcome: Outcome, rows: int, reason: str | None = None, example: str | None = None) -> None:
        self.tally.add(self.input, outcome, rows, reason, example, self.file)

    def reject(self, mask: np.ndarray, reason: str) -> None:
        if mask.any() and (mask := mask & self.kept).any():
            self.count(Outcome.REJECTED, int(mask.sum()), reason, self.row(int(mask.argmax())))
            self.kept &= ~mask

    def fault(self, mask: np.ndarray, reason: str, column: str, complaint: str) -> None:
        """Reject rows, and stop the run once all inputs have been looked at."""
        if mask.any() and (mask := mask & self.kept).any():
            row = self.row(int(mask.argmax()))
            message = f"{self.file}: column '{self.headers[column]}' {complaint}. For example: {row}."
            self.tally.fault(self.input, f"{column}_{reason}", message, int(mask.sum()), self.file)
            self.reject(mask, reason)

    def row(self, index: int) -> str:
        shown = list(self.columns.items())[:MAX_EXAMPLE_COLUMNS]
        return ", ".join(f"{self.headers[name]}={_shown(column[index])}" for name, column in shown)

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
