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
    """The hourly load, temperature and events of some resources.

    Arrays have a row for each resource, or one row that all share.
    """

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
        """The columns of `values` (resources, hours) that lie in `hours`."""
        return values[:, positions(hours, self.days.hours)]

    @cached_property
    def complete_days(self) -> np.ndarray:
        """Whether every hour of a day has a load, of shape (resources, days)."""
        return ~self.days.any_hour(np.isnan(self.kwh))

    @cached_property
    def kwh_grid(self) -> np.ndarray:
        """Load by clock hour, of shape (resources, days, 24). Gaps are 0, since a day with one is never chosen."""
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


def mean_size_kw(kwh: np.ndarray) -> np.ndarray:
    """The mean absolute value of each meter's readings, or 0 if it has none: (meters, hours) to (meters, 1).

    Source: none; array bookkeeping.
    """
    return np.nansum(np.abs(kwh), axis=1, keepdims=True) / np.isfinite(kwh).sum(axis=1, keepdims=True).clip(1)


def meter_sizes(kwh: np.ndarray, days: Days, event: Event) -> np.ndarray:
    """Each meter's mean absolute hourly use, in kWh, over the event's days and the 30 before.

    `kwh` is (meters, hours). The result is (meters,), and 0 for a meter with no reading on those days.

    Source: drspark's own; see docs/settlement.md.
    """
    span = days.clock.hours_of_days(event.first_day - timedelta(SIZE_DAYS), event.last_day)
    recent = kwh[:, positions(span, days.hours)]
    return np.where(np.isfinite(recent).any(axis=1), np.maximum(mean_size_kw(recent)[:, 0], SMALLEST_SIZE_KWH), 0)


def gap_scale(
    read_size: np.ndarray, size: np.ndarray, sized: np.ndarray, meters: np.ndarray, max_missing_share: float
) -> np.ndarray:
    """The factor that scales a resource's summed load up for its meters without a reading.

    `read_size` (resources, hours) sums the `meter_sizes` of the meters with a reading. The other arrays are
    (resources,): the sum of all sizes, how many meters have a size, and how many there are. A meter without a size
    counts as an average one. The result is (resources, hours), and NaN where over `max_missing_share` is missing.

    Source: drspark's own; see docs/settlement.md.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        share = (read_size / (size * meters / sized)[:, None]).round(12)
        return np.where(share >= round(1 - max_missing_share, 12), 1 / share, np.nan)
