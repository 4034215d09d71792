"""Meters whose rows fill a matrix with nothing to mend, so that the matrix itself is their hours."""

from dataclasses import dataclass

import numpy as np

from drspark.methods.calendar.clock import HOUR_SECONDS
from drspark.methods.cleaning.hourly_readings import Readings, Trait, rounded
from drspark.methods.cleaning.intervals import SUPPORTED_SECONDS

# With this share of a day's hours or more, most of a meter's steps are an hour, and so its interval is.
LEAST_SHARE_READ, LEAST_HOURS = 0.8, 24


@dataclass(frozen=True)
class IntervalGrid:
    """Equal intervals that cover whole hours, in one channel."""

    hours: range
    seconds: int
    traits: int
    is_stated: bool

    @property
    def steps(self) -> int:
        return HOUR_SECONDS // self.seconds

    def columns_of(self, axis: Readings) -> np.ndarray:
        """Find the column of each stamp, or -1 if it has none."""
        begin = axis.start - self.seconds * bool(self.traits & Trait.MARKS_END) - self.hours.start * HOUR_SECONDS
        fits = (
            (axis.traits == self.traits) & (axis.seconds == self.seconds * self.is_stated) & (begin % self.seconds == 0)
        )
        return np.where(fits & (begin >= 0) & (begin < len(self.hours) * HOUR_SECONDS), begin // self.seconds, -1)

    def hours_of(self, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Sum (meters, columns) kWh to hours. Also marks the meters for which `to_hours` would give just those."""
        if self.steps == 1:
            kwh, least = cells, LEAST_SHARE_READ * len(self.hours)
        else:
            kwh, least = cells.reshape(len(cells), -1, self.steps) @ np.ones(self.steps), len(self.hours)
        kwh = rounded(kwh.ravel()).reshape(kwh.shape)
        return kwh, np.count_nonzero(kwh == kwh, axis=1) >= least


def grid_of(axis: Readings) -> IntervalGrid | None:
    """Find the grid that the commonest kind of the tiles' columns lie on, if they fill most of one."""
    if not len(axis):
        return None
    kinds, counts = np.unique(axis.seconds.astype(np.int64) << 8 | axis.traits, return_counts=True)
    stated, traits = divmod(int(kinds[counts.argmax()]), 256)
    stamps = np.unique(axis.start[(axis.seconds == stated) & (axis.traits == traits)])
    seconds = stated or int(np.diff(stamps).min(initial=HOUR_SECONDS))
    if traits & ~int(Trait.MARKS_END | Trait.NET) or seconds not in SUPPORTED_SECONDS:
        return None
    first, last = (stamps[[0, -1]] - seconds * bool(traits & Trait.MARKS_END)) // HOUR_SECONDS
    grid = IntervalGrid(range(first, last + 1), seconds, traits, bool(stated))
    is_filled = len(stamps) >= LEAST_SHARE_READ * len(grid.hours) * grid.steps
    return grid if is_filled and len(grid.hours) >= LEAST_HOURS else None
