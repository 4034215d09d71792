"""The same-day adjustment of a baseline, and its cap."""

from dataclasses import dataclass

import numpy as np

from drspark.methods.baselines.loads import Loads
from drspark.methods.calendar.clock import positions
from drspark.methods.calendar.events import Event
from drspark.settings.rules import DayRule


@dataclass(frozen=True)
class Adjustment:
    """The same-day adjustment of each resource's baseline, before and after its cap.

    `raw`, `capped` and the flags are (resources,). The first two are ratios for the kind "ratio", NaN for "none", and
    otherwise kWh to add to each hour.
    """

    kind: str
    raw: np.ndarray
    capped: np.ndarray
    hours: np.ndarray  # (resources, hours of the event's days): those that it rests on
    flags: dict[str, np.ndarray]

    def applied_to(self, kwh: np.ndarray) -> np.ndarray:
        """Adjust every hour of a baseline, in kWh of shape (resources, hours of the event's days).

        Source: BAWG proposal, section 2.2.2, step 4; adding is from the 2009 review, "Morning Adjustment" Alternatives.
        """
        if self.kind == "none":
            return kwh
        return kwh * self.capped[:, None] if self.kind == "ratio" else kwh + self.capped[:, None]


def unadjusted(shape: tuple[int, ...]) -> Adjustment:
    """An adjustment that changes nothing, for a baseline of shape (resources, hours of the event's days).

    Source: none; array bookkeeping.
    """
    return Adjustment("none", np.full(shape[0], np.nan), np.full(shape[0], np.nan), np.zeros(shape, dtype=bool), {})


def from_load(loads: Loads, event: Event, baseline_kwh: np.ndarray, rule: DayRule) -> Adjustment:
    """The ratio, or the difference, of observed load and baseline in the rule's adjustment hours, with its cap.

    `baseline_kwh` is (resources, hours of the event's days). Two decisions are drspark's own: hours in another event,
    on another day or without a reading are left out, and a ratio is 1 unless both its terms are positive.

    Source: BAWG proposal, section 2.2.2 and Table 2-4; 2009 review, "Morning Adjustment" Alternatives.
    """
    adjustment_hours = {event.hours.start - hours for hours in rule.hours_before} | {
        event.hours.stop + n for n in rule.hours_after
    }
    observed = loads.during(loads.kwh, event.day_hours)
    in_any_event = loads.during(loads.in_event, event.day_hours) | loads.during(loads.in_other, event.day_hours)
    hours = (
        np.array([hour in adjustment_hours for hour in event.day_hours])
        & ~in_any_event
        & np.isfinite(observed + baseline_kwh)
    )
    count = hours.sum(axis=1)
    actual, expected = (kwh.sum(axis=1, where=hours) / np.maximum(count, 1) for kwh in (observed, baseline_kwh))
    flags = {
        "adjustment_hours_left_out": (count > 0) & (count < len(adjustment_hours)),
        "no_adjustment_hours": count == 0,
    }
    if rule.adjustment == "additive":
        return additive("additive", actual - expected, expected, hours, flags, rule)
    positive = (actual > 0) & (expected > 0)
    raw = np.divide(actual, expected, out=np.ones(len(loads)), where=positive)
    capped = raw.clip(*rule.limits)
    flags |= {"non_positive_ratio": ~positive & (count > 0), "adjustment_capped": raw != capped}
    return Adjustment("ratio", raw, capped, hours, flags)


def from_weather(event: Event, baseline_kwh: np.ndarray, shift_kwh: np.ndarray, rule: DayRule) -> Adjustment:
    """An additive adjustment for the event day's temperature, capped relative to the baseline in the event's hours.

    `baseline_kwh` is (resources, hours of the event's days), and `shift_kwh` (resources,) is what to add to each hour.

    Source: 2009 review, "Baseline Fundamentals (cont)", names the method; the formula and the cap are drspark's own.
    """
    during = positions(event.hours, event.day_hours)
    hours = np.zeros(baseline_kwh.shape, dtype=bool)
    hours[:, during] = True
    return additive("weather", shift_kwh, baseline_kwh[:, during].mean(axis=1), hours, {}, rule)


def additive(
    kind: str, raw: np.ndarray, level_kwh: np.ndarray, hours: np.ndarray, flags: dict[str, np.ndarray], rule: DayRule
) -> Adjustment:
    """An adjustment that adds `raw` kWh to each hour, capped at a share of the baseline's size, `level_kwh`.

    Both are (resources,). The rule's limits are ratios here too: 1.2 allows a fifth of `level_kwh` to be added.

    Source: 2009 review, "Morning Adjustment" Alternatives; capping it this way is drspark's own.
    """
    low, high = (limit if np.isinf(limit) else (limit - 1) * np.abs(level_kwh) for limit in rule.limits)
    capped = np.clip(raw, low, high)
    return Adjustment(kind, raw, capped, hours, flags | {"adjustment_capped": np.abs(raw - capped) > 0})
