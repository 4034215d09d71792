"""The same-day adjustment of a baseline, and its cap."""

from dataclasses import dataclass

import numpy as np

from drspark.methods.baselines.loads import Loads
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
    hours: np.ndarray  # (resources, intervals of the baseline): those that it rests on
    flags: dict[str, np.ndarray]

    def applied_to(self, kwh: np.ndarray, steps: int) -> np.ndarray:
        """Adjust a baseline, in kWh of shape (resources, intervals) with `steps` intervals an hour.

        Source: BAWG proposal, section 2.2.2, step 4; adding is from the 2009 review, "Morning Adjustment" Alternatives.
        """
        if self.kind == "none":
            return kwh
        return kwh * self.capped[:, None] if self.kind == "ratio" else kwh + self.capped[:, None] / steps


def unadjusted(shape: tuple[int, ...]) -> Adjustment:
    """An adjustment that changes nothing, for a baseline of shape (resources, intervals)."""
    return Adjustment("none", np.full(shape[0], np.nan), np.full(shape[0], np.nan), np.zeros(shape, dtype=bool), {})


def window(loads: Loads, event: Event, rule: DayRule) -> np.ndarray:
    """The intervals that the rule adjusts on, as positions in `loads` of shape (resources or 1, intervals).

    Source: BAWG proposal, section 2.2.2; Elexon's Baselining Methodology Document, 3.4, for the day's first event.
    """
    steps, during = loads.steps, loads.intervals_of(event)
    minutes, (opens, closes) = 60 // steps, rule.minutes_before or (1, 1)
    before, after = (
        (steps * np.array(sorted(set(hours)), int)[:, None] + np.arange(steps)).ravel()
        for hours in ([-each for each in rule.hours_before], rule.hours_after)
    )
    if not (opens % minutes or closes % minutes):
        before = np.arange(-opens // minutes, -closes // minutes)
    start = np.array([during.start])
    if rule.adjust_from == "first_event":
        midnight = loads.columns(event.day_hours).start
        earlier = loads.in_event[:, midnight : during.start]
        start = midnight + np.c_[earlier, np.ones(len(earlier), bool)].argmax(axis=1)
    return np.hstack([start[:, None] + before, np.broadcast_to(during.stop + after, (len(start), len(after)))])


def from_load(loads: Loads, span: slice, wanted: np.ndarray, baseline_kwh: np.ndarray, rule: DayRule) -> Adjustment:
    """The ratio, or the difference, of observed load and baseline in the `wanted` intervals of `window`, with its cap.

    `baseline_kwh` is (resources, intervals in `span`). Two decisions are drspark's own: intervals in another event,
    outside the span or without a reading are left out, and a ratio is 1 unless both its terms are positive.

    Source: BAWG proposal, section 2.2.2 and Table 2-4; 2009 review, "Morning Adjustment" Alternatives.
    """
    at, observed = np.arange(span.start, span.stop), loads.kwh[:, span]
    hours = (wanted[:, :, None] == at).any(axis=1) & ~loads.in_event[:, span] & ~loads.in_other[:, at // loads.steps]
    is_known = np.isfinite(observed + baseline_kwh)
    if not rule.adjust_despite_gaps:
        is_cut = ((wanted < span.start) | (wanted >= span.stop)).any(axis=1) & rule.adjust_across_midnight
        is_known &= ~((hours & ~is_known).any(axis=1) | is_cut)[:, None]
    count = (hours := hours & is_known).sum(axis=1)
    actual, expected = (
        loads.steps * kwh.sum(axis=1, where=hours) / np.maximum(count, 1) for kwh in (observed, baseline_kwh)
    )
    flags = {"adjustment_hours_left_out": (count > 0) & (count < wanted.shape[1]), "no_adjustment_hours": count == 0}
    if rule.adjustment == "additive":
        return additive("additive", actual - expected, expected, hours, flags, rule)
    positive = (actual > 0) & (expected > 0)
    raw = np.divide(actual, expected, out=np.ones(len(loads)), where=positive)
    capped = raw.clip(*rule.limits)
    flags |= {"non_positive_ratio": ~positive & (count > 0), "adjustment_capped": raw != capped}
    return Adjustment("ratio", raw, capped, hours, flags)


def from_weather(
    during: slice, steps: int, baseline_kwh: np.ndarray, shift_kwh: np.ndarray, rule: DayRule
) -> Adjustment:
    """An additive adjustment for the event day's temperature, capped relative to the baseline in the event's hours.

    `baseline_kwh` is (resources, intervals), with the event's in `during`. `shift_kwh` (resources,) is for each hour.

    Source: 2009 review, "Baseline Fundamentals (cont)", names the method; the formula and the cap are drspark's own.
    """
    hours = np.zeros(baseline_kwh.shape, dtype=bool)
    hours[:, during] = True
    return additive("weather", shift_kwh, steps * baseline_kwh[:, during].mean(axis=1), hours, {}, rule)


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
