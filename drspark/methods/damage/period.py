"""The readings that are being checked, and what they show to be usual for each meter."""

from dataclasses import dataclass

import numpy as np

from drspark.methods.damage.stretches import Runs, Stretch, quantile

# With fewer days of readings than this, a meter has no history to be judged against.
MIN_DAYS = 7
# A meter's hour is compared with the same clock hour on this many days before and after it.
NEARBY_DAYS = 21
# The hours by which a response may start early, and may lie outside its event in all.
RESPONSE_LEAD, RESPONSE_SPARE = 2, 4
# Up to these it may still be one, as when a site sends a shift home. A notification allows a longer lead.
DOUBTFUL_LEAD, NOTIFIED_LEAD, DOUBTFUL_SPARE = 3, 8, 17


@dataclass(frozen=True)
class Calls:
    """When each meter was asked to respond. Meters with the same events share a row."""

    in_event: np.ndarray  # (rows, hours)
    forewarned: np.ndarray  # (rows, hours): from a stated notification to the event's start
    of_meter: np.ndarray  # (meters,) each one's row

    @classmethod
    def none(cls, meters: int, hours: int) -> "Calls":
        return cls(np.zeros((1, hours), dtype=bool), np.zeros((1, hours), dtype=bool), np.zeros(meters, np.int64))

    def at(self, row: np.ndarray, hour: np.ndarray) -> np.ndarray:
        """Whether each hour is in one of its meter's events. Hours beyond the period are not."""
        inside = (hour >= 0) & (hour < self.in_event.shape[1])
        return self.in_event[self.of_meter[row], hour * inside] & inside

    def event_hours(self, runs: Runs) -> np.ndarray:
        return runs.reduce(np.add, self.at(*runs.cells))

    def responses(self, runs: Runs) -> tuple[np.ndarray, np.ndarray]:
        """Which runs of low load fit an event so closely that they are a response, and which may be one."""
        row, hour = runs.cells
        in_event = self.at(row, hour)
        inside = runs.reduce(np.add, in_event)
        lead, spare = runs.reduce(np.minimum, np.where(in_event, hour, 2**31)) - runs.start, runs.hours - inside
        # An event that starts or ends within an hour leaves some load in it.
        is_partial = self.at(runs.row, runs.start - 1) & self.at(runs.row, runs.start - 2)
        is_partial |= self.at(runs.row, runs.stop) & self.at(runs.row, runs.stop + 1)
        allowed = np.where(self.forewarned[self.of_meter[runs.row], runs.start], NOTIFIED_LEAD, DOUBTFUL_LEAD)
        fits = (lead <= RESPONSE_LEAD) & (spare <= RESPONSE_SPARE) & ~is_partial
        return fits, (lead <= allowed) & (spare <= DOUBTFUL_SPARE)


class Period:
    """Some meters' readings over whole days. What one check leaves out, the later checks do not see."""

    def __init__(self, kwh: np.ndarray, slots: np.ndarray, calls: Calls) -> None:
        self.raw_kwh = self.kwh = kwh
        self.calls, self.hours = calls, kwh.shape[1]
        self.clock_hour, self.is_weekend = slots % 24, slots >= 5 * 24
        # Days are taken as 24 hours, which a clock change puts out by only one.
        self.day_starts = np.arange(0, self.hours, 24)
        self.day_low, self.day_high = self._extremes(kwh)

    def _extremes(self, kwh: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.fmin.reduceat(kwh, self.day_starts, axis=1), np.fmax.reduceat(kwh, self.day_starts, axis=1)

    @property
    def day_size(self) -> np.ndarray:
        """(meters, days): the largest load of each day, in either direction."""
        return np.maximum(self.day_high, -self.day_low)

    @property
    def has_history(self) -> np.ndarray:
        return np.isfinite(self.day_high).sum(axis=1) >= MIN_DAYS

    def leave_out(self, found: list[Stretch]) -> None:
        if not (damaged := [each for each in found if each.left_out]):
            return
        if self.kwh is self.raw_kwh:
            self.kwh = self.kwh.copy()
        for each in damaged:
            self.kwh[each.row, each.start : each.stop] = np.nan
        rows = np.unique([each.row for each in damaged])
        self.day_low[rows], self.day_high[rows] = self._extremes(self.kwh[rows])

    def at(self, row: np.ndarray, hour: np.ndarray) -> np.ndarray:
        """The readings, with NaN beyond the period."""
        inside = (hour >= 0) & (hour < self.hours)
        return np.where(inside, self.kwh[row, hour * inside], np.nan)

    def on_other_days(self, row: np.ndarray, hour: np.ndarray) -> np.ndarray:
        """(cells, days): the meter's readings at the same time on the days around."""
        days = np.r_[-NEARBY_DAYS:0, 1 : NEARBY_DAYS + 1]
        return self.at(row[:, None], hour[:, None] + 24 * days)

    def usual(self, row: np.ndarray, hour: np.ndarray, share: float = 0.5) -> np.ndarray:
        """For each cell, a quantile of the meter's readings other than 0 at that time on weekdays, or at weekends."""
        rows, which = np.unique(row, return_inverse=True)
        kwh = self.kwh[rows]
        return self.profiles(np.where(kwh == 0, np.nan, kwh), share)[which, hour]

    def profiles(self, values: np.ndarray, share: float) -> np.ndarray:
        """(rows, hours) values, each replaced by a quantile of those at the same time on days of the same type."""
        grid = np.full((len(values), len(self.day_starts) * 24), np.nan)
        grid[:, : self.hours] = values
        grid = grid.reshape(len(values), len(self.day_starts), 24).transpose(0, 2, 1)
        is_weekend = self.is_weekend[np.minimum(self.day_starts + 12, self.hours - 1)]
        typical = [quantile(np.where(is_weekend == kind, grid, np.nan), share) for kind in (False, True)]
        hour = np.arange(self.hours)
        return np.hstack(typical)[:, 24 * is_weekend[hour // 24] + hour % 24]
