"""What a check finds: stretches of hours, each with its reason and evidence."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from drspark.methods.segments import offsets_of, ranges


class Stretch(NamedTuple):
    row: int  # of the meter
    start: int  # positions among the hours that were checked
    stop: int
    reason: str  # the name of the check, which is its key in [validation]
    evidence: str
    left_out: bool  # otherwise it could as well be real, and is kept


@dataclass(frozen=True)
class Runs:
    """Runs of consecutive hours in the rows of a matrix. Each array is (runs,), in order of row and then time."""

    row: np.ndarray
    start: np.ndarray
    stop: np.ndarray

    @classmethod
    def of(cls, flags: np.ndarray, rows: np.ndarray | None = None) -> "Runs":
        """Where `flags` (rows, hours) is true. `rows` numbers its rows, if they are a part of a larger matrix."""
        padded = np.zeros((len(flags), flags.shape[1] + 2), dtype=bool)
        padded[:, 1:-1] = flags
        row, edge = np.divmod(np.flatnonzero(padded.ravel()[1:] != padded.ravel()[:-1]), padded.shape[1])
        return cls(row[::2] if rows is None else rows[row[::2]], edge[::2], edge[1::2])

    def __len__(self) -> int:
        return len(self.row)

    def __getitem__(self, which: np.ndarray) -> "Runs":
        return Runs(self.row[which], self.start[which], self.stop[which])

    @property
    def hours(self) -> np.ndarray:
        return self.stop - self.start

    @property
    def cells(self) -> tuple[np.ndarray, np.ndarray]:
        """The row and the hour of every hour in the runs."""
        return self.row.repeat(self.hours), ranges(self.start, self.hours)

    def reduce(self, how: np.ufunc, values: np.ndarray) -> np.ndarray:
        """One value for each run, from one for each of `cells`."""
        values = values.astype(np.int64) if values.dtype == bool and how is np.add else values
        return how.reduceat(values, offsets_of(self.hours)[:-1]) if len(self) else values[:0]

    def stretches(self, reason: str, evidence: list[str], left_out: np.ndarray | bool) -> list[Stretch]:
        places = (each.tolist() for each in (self.row, self.start, self.stop, np.broadcast_to(left_out, len(self))))
        return [
            Stretch(row, start, stop, reason, text, is_left_out)
            for row, start, stop, is_left_out, text in zip(*places, evidence, strict=True)
        ]


def quantile(values: np.ndarray, share: float) -> np.ndarray:
    """The value at `share` of the way from least to greatest along the last axis, passing over NaN.

    It is always one of the values, the lower where two are as near. It is many times faster than `np.nanquantile`.
    """
    width = values.shape[-1]
    ordered = np.array(values, order="C").reshape(-1, width)
    ordered.sort()
    # NaN is sorted last, so only the rows that end with one need counting.
    count = np.full(len(ordered), width)
    gappy = np.flatnonzero(np.isnan(ordered[:, -1]))
    count[gappy] -= np.isnan(ordered[gappy]).sum(axis=1)
    place = (share * np.maximum(count - 1, 0)).astype(np.int64)
    return ordered[np.arange(len(ordered)), place].reshape(values.shape[:-1])


def amount(value: float) -> str:
    """A number as evidence gives it: whole from 1,000 on, and otherwise to four digits."""
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"
