"""An event's five-minute intervals, and the energy that each is settled on."""

from dataclasses import dataclass

import numpy as np

from drspark.methods.calendar.clock import Clock, positions
from drspark.methods.calendar.events import Event
from drspark.methods.cleaning.sub_hourly import INTERVAL_SECONDS, INTERVALS


@dataclass(frozen=True)
class FiveMinutes:
    """The baseline and the observed load in each five-minute interval of an event."""

    start: np.ndarray  # (intervals,) Unix seconds
    seconds: np.ndarray  # (intervals,) of each that lie in the event
    hour: np.ndarray  # (intervals,) a position among the event's hours
    baseline_kwh: np.ndarray  # (resources, intervals)
    observed_kwh: np.ndarray
    sign: int = 1  # the event's

    @property
    def unfloored_kwh(self) -> np.ndarray:
        """Baseline less observed load, of shape (resources, intervals). Positive means that load fell.

        Source: BAWG proposal, section 5.1.
        """
        return self.baseline_kwh - self.observed_kwh

    @property
    def settled_kwh(self) -> np.ndarray:
        """The reduction in each interval, with negative values set to zero, of shape (resources, intervals).

        Where the event asks for more load, only increases are kept, and they are negative as all savings are.

        Source: BAWG proposal, section 5.2.
        """
        return np.maximum(self.unfloored_kwh, 0) if self.sign > 0 else np.minimum(self.unfloored_kwh, 0)

    def by_hour(self, values: np.ndarray) -> np.ndarray:
        """Sum `values` from (..., intervals) to (..., event hours)."""
        return np.add.reduceat(values, np.flatnonzero(np.diff(self.hour, prepend=-1)), axis=-1)


def five_minutes(
    clock: Clock,
    event: Event,
    baseline_kwh: np.ndarray,
    observed_kwh: np.ndarray,
    unevenness_kwh: np.ndarray,
    baseline_unevenness_kwh: np.ndarray | None = None,
) -> FiveMinutes:
    """Split an event's hourly baseline and load into five-minute intervals.

    `baseline_kwh` and `observed_kwh` are (resources, hours of the event's days). `unevenness_kwh`
    (resources, 12 × event hours) is each interval's load less a twelfth of its hour's. It adds up over meters, and is
    zero for those that are read by the hour. Without `baseline_unevenness_kwh`, each gets a twelfth of its hour's
    baseline.

    Source: BAWG proposal, section 5.1; pro-rating an interval that the event covers in part is drspark's own.
    """
    start = clock.start_of(event.hours.start) + INTERVAL_SECONDS * np.arange(INTERVALS * len(event.hours))
    seconds = np.minimum(start + INTERVAL_SECONDS, event.end) - np.maximum(start, event.start)
    inside = np.flatnonzero(seconds > 0)
    hour, share = inside // INTERVALS, seconds[inside] / INTERVAL_SECONDS
    baseline, observed = (
        kwh[:, positions(event.hours, event.day_hours)][:, hour] for kwh in (baseline_kwh, observed_kwh)
    )
    observed = observed / INTERVALS + unevenness_kwh[:, inside]
    baseline = baseline / INTERVALS
    if baseline_unevenness_kwh is not None:
        baseline += baseline_unevenness_kwh[:, inside]
    return FiveMinutes(start[inside], seconds[inside], hour, baseline * share, observed * share, event.sign)


def unevenness_of(kwh: np.ndarray, steps: int) -> np.ndarray:
    """Each five minutes' kWh less its hour's mean, from (resources, hours × steps) to (resources, hours × 12)."""
    by_hour = kwh.reshape(len(kwh), -1, steps) * (steps / INTERVALS)
    apart = np.nan_to_num(by_hour - by_hour.mean(axis=2, keepdims=True))
    return apart.repeat(INTERVALS // steps, axis=2).reshape(len(kwh), -1)
