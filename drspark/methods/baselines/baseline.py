"""A rule's baseline for one event and many resources: choose days, combine them, adjust."""

from dataclasses import dataclass

import numpy as np

from drspark.methods.baselines import adjustment
from drspark.methods.baselines.adjustment import Adjustment
from drspark.methods.baselines.choice import Choice, DayVerdict, choose
from drspark.methods.baselines.loads import Loads
from drspark.methods.calendar.clock import positions
from drspark.methods.calendar.events import Event
from drspark.settings.rules import DayRule, Rule

# Under this variance (°F²) the days' temperatures say nothing about a slope.
MIN_TEMPERATURE_VARIANCE = 1e-6


@dataclass(frozen=True)
class Baseline:
    """One event's baseline for each resource, with the days and the adjustment that it rests on."""

    unadjusted_kwh: np.ndarray  # (resources, hours of the event's days)
    adjustment: Adjustment
    choices: list[Choice]  # one for each of the event's days
    reason: np.ndarray  # (resources,) why there is no baseline, or None

    @property
    def kwh(self) -> np.ndarray:
        """The adjusted baseline, of shape (resources, hours of the event's days)."""
        return self.adjustment.applied_to(self.unadjusted_kwh)

    @property
    def flags(self) -> dict[str, np.ndarray]:
        """For each flag's name, the resources (resources,) that have a baseline and that flag."""
        topped_up = sum((choice.verdict == DayVerdict.CHOSEN_EVENT_DAY).any(axis=1) for choice in self.choices)
        flags = self.adjustment.flags | {"event_days_used": np.asarray(topped_up) > 0}
        return {name: applies & (self.reason == None) for name, applies in flags.items()}  # noqa: E711


def rule_on(loads: Loads, day: int, rule: Rule) -> DayRule:
    """The part of a rule that applies on a day: one for weekdays, another for weekends and holidays.

    Source: BAWG proposal, Tables 3-3 to 3-6.
    """
    return rule.weekend if loads.days.is_off[day] else rule.weekday


def baseline(loads: Loads, event: Event, rule: Rule, control_kwh: np.ndarray | None = None) -> Baseline:
    """Each resource's baseline for one event: choose earlier days, combine their loads, and adjust the result.

    The baseline is kWh of shape (resources, hours of the event's days), and NaN where `reason` says why there is none.
    `control_kwh`, of the same shape, is the control group's mean load times each resource's number of meters. An event
    that crosses midnight chooses days for each of its dates, and is adjusted once, by the first date's rule.

    Source: BAWG proposal, Tables 3-2 to 3-6; 2009 review, "Baseline Fundamentals"; the midnight rule is drspark's own.
    """
    days, event_days = loads.days, loads.days.of_event(event)
    span, during = positions(event.day_hours, days.hours), positions(event.hours, days.hours)
    kwh = np.full((len(loads), len(event.day_hours)), np.nan)
    reason, choices, shifts = np.full(len(loads), None), [], []
    for day in event_days:
        today, day_rule = days.day_of_hour[span] == day, rule_on(loads, day, rule)
        if day_rule.method == "days":
            event_hours = days.clock_hour[during][days.day_of_hour[during] == day]
            choices.append(choice := choose(loads, day, event_days, event_hours, day_rule))
            values = _combine(loads, choice, day_rule)[:, days.clock_hour[span][today]]
            found = choice.reason
            if day_rule.adjustment == "weather":
                shifts.append(_weather_shift(loads, choice, event_hours) * len(event_hours) / len(event.hours))
        elif day_rule.method == "none":
            values, found = (
                kwh[:, today],
                np.full(len(loads), f"no_{'weekend' if days.is_off[day] else 'weekday'}_rule"),
            )
        else:
            is_control = day_rule.method == "control_group"
            whole = control_kwh if is_control and control_kwh is not None else _meter_before(loads, event, day_rule)
            lacking = np.isnan(whole[:, positions(event.hours, event.day_hours)]).any(axis=1)
            cause = "no_control_data" if is_control else "no_adjacent_hour"
            values, found = whole[:, today], np.where(lacking, cause, np.array(None))
        kwh[:, today] = values * (1 + day_rule.uplift)
        reason = np.where(reason == None, found, reason)  # noqa: E711
    kwh[reason != None] = np.nan  # noqa: E711

    first_rule = rule_on(loads, event_days.start, rule)
    if first_rule.adjustment == "none" or first_rule.method == "none":
        return Baseline(kwh, adjustment.unadjusted(kwh.shape), choices, reason)
    if first_rule.adjustment == "weather":
        return Baseline(kwh, adjustment.from_weather(event, kwh, np.sum(shifts, axis=0), first_rule), choices, reason)
    return Baseline(kwh, adjustment.from_load(loads, event, kwh, first_rule), choices, reason)


def _combine(loads: Loads, choice: Choice, rule: DayRule) -> np.ndarray:
    """The chosen days' mean, median or regression on temperature, in kWh of shape (resources, 24)."""
    used = np.flatnonzero(choice.weight.any(axis=0))
    weight, kwh = choice.weight[:, used], loads.kwh_grid[:, choice.looked_at[used]]
    if rule.combine == "median" and len(used):
        ordered, count = np.sort(np.where(weight[:, :, None] > 0, kwh, np.inf), axis=1), (weight > 0).sum(axis=1)
        rows = np.arange(len(loads))
        return (ordered[rows, (count - 1) // 2] + ordered[rows, count // 2]) / 2
    mean_kwh = (weight[:, None] @ kwh)[:, 0]
    if rule.combine != "regression":
        return mean_kwh
    slope, mean_f = _slope(weight, kwh, loads.temp_grid[:, choice.looked_at[used]])
    return mean_kwh + slope * (loads.temp_grid[:, choice.day] - mean_f)


def _slope(weight: np.ndarray, kwh: np.ndarray, temp_f: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Least squares over the days, which are axis 1. Returns kWh per °F, and the mean temperature."""
    weight, temp_f = weight[:, :, None], np.nan_to_num(temp_f)
    mean_f = (weight * temp_f).sum(axis=1)
    deviation_f = temp_f - mean_f[:, None]
    variance = (weight * deviation_f**2).sum(axis=1)
    return (weight * deviation_f * kwh).sum(axis=1) / np.where(
        variance > MIN_TEMPERATURE_VARIANCE, variance, np.inf
    ), mean_f


def _weather_shift(loads: Loads, choice: Choice, event_hours: np.ndarray) -> np.ndarray:
    """The load's slope in temperature over the eligible days, times how much warmer today is than the chosen ones."""
    temp_f = loads.temp_grid[:, :, event_hours].mean(axis=2)
    earlier_f = np.nan_to_num(temp_f[:, choice.looked_at])
    equal_weight = choice.window / np.maximum(choice.window.sum(axis=1, keepdims=True), 1)
    slope, _ = _slope(equal_weight, choice.event_kwh[:, :, None] / len(event_hours), earlier_f[:, :, None])
    return slope[:, 0] * (temp_f[:, choice.day] - (choice.weight * earlier_f).sum(axis=1))


def _meter_before(loads: Loads, event: Event, rule: DayRule) -> np.ndarray:
    """The hour before the event, held level or joined by a line to the hour after it."""

    def undisturbed(hour: int) -> np.ndarray:
        at = hour - loads.days.hours.start
        if not 0 <= at < len(loads.days.hours):
            return np.full((len(loads), 1), np.nan)
        return np.where(loads.in_event[:, [at]] | loads.in_other[:, [at]], np.nan, loads.kwh[:, [at]])

    before = undisturbed(event.hours.start - 1)
    after = undisturbed(event.hours.stop) if rule.method == "meter_before_after" else before
    share_of_way = (np.array(event.day_hours) - (event.hours.start - 1)) / (len(event.hours) + 1)
    return before + (after - before) * share_of_way.clip(0, 1)
