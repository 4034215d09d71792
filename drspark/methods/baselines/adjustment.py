"""The same-day adjustment of a baseline, and its cap."""

from dataclasses import dataclass

import numpy as np

from drspark.methods.baselines.loads import Loads
from drspark.methods.calendar.clock import positions
from drspark.methods.calendar.events import Event
from drspark.settings.rules import DayRule


@dataclass(frozen=True)
class Adjustment:
    """Arrays are (resources,). `raw` and `capped` are ratios, or kWh an hour; NaN for a rule with no adjustment."""

    kind: str
    raw: np.ndarray
    capped: np.ndarray
    hours: np.ndarray  # (resources, hours of the event's days): those that it rests on
    flags: dict[str, np.ndarray]

    def applied_to(self, kwh: np.ndarray) -> np.ndarray:
        if self.kind == "none":
            return kwh
        return kwh * self.capped[:, None] if self.kind == "ratio" else kwh + self.capped[:, None]


def unadjusted(shape: tuple[int, ...]) -> Adjustment:
    return Adjustment("none", np.full(shape[0], np.nan), np.full(shape[0], np.nan), np.zeros(shape, dtype=bool), {})


def from_load(loads: Loads, event: Event, baseline_kwh: np.ndarray, rule: DayRule) -> Adjustment:
    """A ratio, or a difference, of the observed load and the baseline near the event."""
    near = {event.hours.start - hours for hours in rule.hours_before} | {event.hours.stop + n for n in rule.hours_after}
    observed = loads.during(loads.kwh, event.day_hours)
    busy = loads.during(loads.in_event, event.day_hours) | loads.during(loads.in_other, event.day_hours)
    hours = np.array([hour in near for hour in event.day_hours]) & ~busy & np.isfinite(observed + baseline_kwh)
    count = hours.sum(axis=1)
    actual, expected = (kwh.sum(axis=1, where=hours) / np.maximum(count, 1) for kwh in (observed, baseline_kwh))
    flags = {"adjustment_hours_left_out": (count > 0) & (count < len(near)), "no_adjustment_hours": count == 0}
    if rule.adjustment == "additive":
        return additive("additive", actual - expected, expected, hours, flags, rule)
    positive = (actual > 0) & (expected > 0)
    raw = np.divide(actual, expected, out=np.ones(len(loads)), where=positive)
    capped = raw.clip(*rule.limits)
    flags |= {"non_positive_ratio": ~positive & (count > 0), "adjustment_capped": raw != capped}
    return Adjustment("ratio", raw, capped, hours, flags)


def from_weather(event: Event, baseline_kwh: np.ndarray, shift_kwh: np.ndarray, rule: DayRule) -> Adjustment:
    during = positions(event.hours, event.day_hours)
    hours = np.zeros(baseline_kwh.shape, dtype=bool)
    hours[:, during] = True
    return additive("weather", shift_kwh, baseline_kwh[:, during].mean(axis=1), hours, {}, rule)


def additive(
    kind: str, raw: np.ndarray, level_kwh: np.ndarray, hours: np.ndarray, flags: dict[str, np.ndarray], rule: DayRule
) -> Adjustment:
    """The limits are ratios here too: 1.2 lets it add a fifth of the baseline's size."""
    low, high = (limit if np.isinf(limit) else (limit - 1) * np.abs(level_kwh) for limit in rule.limits)
    capped = np.clip(raw, low, high)
    return Adjustment(kind, raw, capped, hours, flags | {"adjustment_capped": np.abs(raw - capped) > 0})
