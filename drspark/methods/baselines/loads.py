"""What a rule is applied to: the loads of resources, summed over meters that have gaps."""

from dataclasses import dataclass
from datetime import timedelta
from functools import cached_property

import numpy as np

from drspark.methods.calendar.clock import positions
from drspark.methods.calendar.days import Days
from drspark.methods.calendar.events import Event

SIZE_DAYS = 30
SMALLEST_SIZE_KWH = 1e-6


@dataclass(frozen=True)
class Loads:
    """Arrays have a row for each resource, or one row that all share."""

    days: Days
    kwh: np.ndarray  # (resources, hours), NaN where unknown
    temp_f: np.ndarray  # (resources, hours)
    in_event: np.ndarray  # (resources, hours): in one of its own events
    in_other: np.ndarray  # (resources, hours): in an outage or another program's event

    def __len__(self) -> int:
        return len(self.kwh)

    def take(self, rows: np.ndarray) -> "Loads":
        if len(rows) == len(self):
            return self
        arrays = (self.kwh, self.temp_f, self.in_event, self.in_other)
        return Loads(self.days, *(each[rows] if len(each) == len(self) else each for each in arrays))

    def during(self, values: np.ndarray, hours: range) -> np.ndarray:
        return values[:, positions(hours, self.days.hours)]

    @cached_property
    def complete_days(self) -> np.ndarray:
        return ~self.days.any_hour(np.isnan(self.kwh))

    @cached_property
    def kwh_grid(self) -> np.ndarray:
        """(resources, days, 24), with 0 in the gaps of days that are never chosen."""
        grid = self.days.grid(self.kwh)
        return np.where(np.isnan(grid), 0, grid)

    @cached_property
    def temp_grid(self) -> np.ndarray:
        return self.days.grid(self.temp_f)

    @cached_property
    def event_days(self) -> np.ndarray:
        return self.days.any_hour(self.in_event)

    @cached_property
    def other_days(self) -> np.ndarray:
        return self.days.any_hour(self.in_other)


def meter_sizes(kwh: np.ndarray, days: Days, event: Event) -> np.ndarray:
    """(meters,): mean absolute use over the event's days and the 30 before. 0 for a meter with no reading then."""
    span = days.clock.hours_of_days(event.first_day - timedelta(SIZE_DAYS), event.last_day)
    recent = np.abs(kwh[:, positions(span, days.hours)])
    counts = np.isfinite(recent).sum(axis=1)
    return np.where(counts > 0, np.maximum(np.nansum(recent, axis=1) / np.maximum(counts, 1), SMALLEST_SIZE_KWH), 0)


def gap_scale(
    read_size: np.ndarray, size: np.ndarray, sized: np.ndarray, meters: np.ndarray, max_missing_share: float
) -> np.ndarray:
    """What to multiply a sum over the meters that have a reading by, or NaN where too much is missing.

    `read_size` (resources, hours) sums their sizes. The others are (resources,): the sum of all sizes, how many meters
    have one, and how many there are. A meter without a size counts as an average one.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        share = (read_size / (size * meters / sized)[:, None]).round(12)
        return np.where(share >= round(1 - max_missing_share, 12), 1 / share, np.nan)
