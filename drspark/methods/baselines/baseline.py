"""A rule's baseline for one event and many resources: choose days, combine them, adjust."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date, timedelta
from functools import cached_property

import numpy as np

from drspark.methods.baselines import adjustment
from drspark.methods.baselines.adjustment import Adjustment
from drspark.methods.baselines.choice import Choice, DayVerdict, choose, first_low_rank
from drspark.methods.baselines.loads import Loads
from drspark.methods.calendar.events import Event
from drspark.methods.compiled import as_input, compiled
from drspark.settings.rules import DayRule, Rule

# Under this variance (°F²) the days' temperatures say nothing about a slope.
MIN_TEMPERATURE_VARIANCE = 1e-6
TOO_COARSE = "readings_too_coarse"


@dataclass(frozen=True)
class Baseline:
    """One event's baseline for each resource, with the days and the adjustment that it rests on."""

    loads: Loads  # as the rule reads them
    event: Event
    span: slice  # of their intervals: the event's days, and any other that the adjustment reaches into
    profile_kwh: np.ndarray  # (resources, intervals in the span), before the adjustment
    adjustment: Adjustment
    interval_kwh: np.ndarray  # the same, adjusted and floored
    choices: list[Choice]  # one for each day of the span
    reason: np.ndarray  # (resources,) why there is no baseline, or None
    remarks: dict[str, np.ndarray]

    def within(self, kwh: np.ndarray, intervals: slice) -> np.ndarray:
        """Some of the loads' intervals, from an array over the span."""
        return kwh[:, intervals.start - self.span.start : intervals.stop - self.span.start]

    @cached_property
    def kwh(self) -> np.ndarray:
        """The adjusted baseline, of shape (resources, hours of the event's days)."""
        return self.loads.hourly(self.within(self.interval_kwh, self.loads.columns(self.event.day_hours)))

    @property
    def unadjusted_kwh(self) -> np.ndarray:
        return self.loads.hourly(self.within(self.profile_kwh, self.loads.columns(self.event.day_hours)))

    @property
    def observed_kwh(self) -> np.ndarray:
        return self.loads.hourly(self.loads.during(self.loads.kwh, self.event.day_hours))

    @cached_property
    def flags(self) -> dict[str, np.ndarray]:
        """For each flag's name, the resources (resources,) that have a baseline and that flag."""
        topped_up = sum((choice.verdict == DayVerdict.CHOSEN_EVENT_DAY.value).any(axis=1) for choice in self.choices)
        flags = self.adjustment.flags | {"event_days_used": np.asarray(topped_up) > 0} | self.remarks
        has_baseline = self.reason == None  # noqa: E711
        return {name: applies & has_baseline for name, applies in flags.items()}


def rule_on(loads: Loads, day: int, rule: Rule) -> DayRule:
    """The part of a rule that applies on a day: one for weekdays, another for weekends and holidays.

    Source: BAWG proposal, Tables 3-3 to 3-6.
    """
    return rule.weekend if loads.days.is_off[day] else rule.weekday


def baseline(loads: Loads, event: Event, rule: Rule, control_kwh: np.ndarray | None = None) -> Baseline:
    """Each resource's baseline for one event: choose earlier days, combine their loads, and adjust the result.

    It is in the intervals of `loads`, and NaN where `reason` says why there is none. `control_kwh` (resources, hours of
    the event's days) is the control group's mean load times each resource's number of meters. An event that crosses
    midnight chooses days for each of its dates, and is adjusted once, by the first date's rule.

    Source: BAWG proposal, Tables 3-2 to 3-6; 2009 review, "Baseline Fundamentals"; the midnight rule is drspark's own.
    """
    if id(rule) not in loads.derived:
        loads.derived[id(rule)] = rule, _as_read(loads, rule)  # while the rule is held, no other can have its id
    return _baseline(loads.derived[id(rule)][1] or loads, event, rule, control_kwh)


def _as_read(loads: Loads, rule: Rule) -> Loads | None:
    """The loads on the rule's calendar, and with its changes to them. None if it has neither."""
    keys, read = rule.weekday, loads
    if keys.floor_exports or keys.loss_factor != 1 or keys.add_back:
        kwh = np.maximum(loads.kwh, 0 if keys.floor_exports else -np.inf)
        kwh *= keys.loss_factor
        read = replace(loads, kwh=kwh, added_back=np.full(kwh.shape, np.nan) if keys.add_back else None)
    read = read.with_holidays(keys.holidays)
    if keys.add_back:
        for event in (each for each in loads.earlier_events if each.first_day >= loads.days.first):
            _add_back(read, event, rule)
    return None if read is loads else read


def _add_back(loads: Loads, event: Event, rule: Rule) -> None:
    """Changes `loads`. An event that could not be settled was not paid, so it adds nothing."""
    during, days = loads.intervals_of(event), loads.days.of_event(event)
    assert loads.added_back is not None
    if not (
        is_due := loads.in_event[:, during].all(axis=1, keepdims=True) & np.isnan(loads.added_back[:, during])
    ).any():
        return
    found, edges = _baseline(loads, event, rule), loads.start_of(np.arange(during.start, during.stop + 1))
    share = np.diff(edges.clip(event.start, event.end)) / np.diff(edges)
    savings_kwh = found.within(found.interval_kwh, during) - loads.kwh[:, during]
    settled_kwh = event.sign * np.fmax(event.sign * savings_kwh, 0) * share
    np.copyto(loads.added_back[:, during], settled_kwh, where=is_due)
    loads.kwh[:, during] += settled_kwh * is_due
    of_days, today = loads.days.part(event.first_day, event.last_day), loads.of_days(days)
    loads.of_grid.clear()
    loads.reduced_days[:, days.start : days.stop] = np.logical_or.reduceat(
        (loads.in_event[:, today] & np.isnan(loads.added_back[:, today])),
        loads.steps * of_days.first_hours[:-1],
        axis=1,
    )
    loads.kwh_grid[:, days.start : days.stop] = loads.grid(loads.kwh[:, today], of_days)


def _baseline(loads: Loads, event: Event, rule: Rule, control_kwh: np.ndarray | None = None) -> Baseline:
    event_days, during = loads.days.of_event(event), loads.intervals_of(event)
    first_rule, days = rule_on(loads, event_days.start, rule), event_days
    wanted = adjustment.window(loads, event, first_rule)
    adjusts = first_rule.adjustment if first_rule.method != "none" else "none"
    if first_rule.adjust_across_midnight and first_rule.method == "days" and adjusts in ("ratio", "additive"):
        reached = loads.days.day_of_hour.take(
            np.r_[wanted.ravel(), during.start, during.stop - 1] // loads.steps, mode="clip"
        )
        days = range(reached.min(), reached.max() + 1)
    span, profiles, choices, shifts = loads.of_days(days), [], [], []
    reason, is_metered = np.full(len(loads), None), np.zeros(len(loads), bool)
    for day in days:
        day_rule, today = rule_on(loads, day, rule), loads.of_days(range(day, day + 1))
        if day_rule.method == "days":
            ranked = np.arange(during.start, during.stop) if day in event_days else np.unique(wanted)
            intervals = loads.clock_interval[ranked[(ranked >= today.start) & (ranked < today.stop)]]
            choices.append(choice := choose(loads, day, event_days, intervals, day_rule))
            kwh, found = _combine(loads, choice, day_rule)[:, loads.clock_interval[today]], choice.reason
            if day_rule.adjustment == "weather":
                shifts.append(_weather_shift(loads, choice, intervals) * len(intervals) / (during.stop - during.start))
        else:
            kwh, found = _without_days(loads, event, day, day_rule, control_kwh)
        lacks = found != None  # noqa: E711
        profiles.append(kwh * (1 + day_rule.uplift))
        profiles[-1][lacks] = np.nan
        if day in event_days and lacks.any():
            is_metered |= (found == "too_few_days") & (day_rule.when_too_few == "metered")
            reason = np.where((reason == None) & ~is_metered, found, reason)  # noqa: E711
    is_coarser = 60 // loads.steps > first_rule.interval_minutes
    if is_coarser and not first_rule.allow_coarser:
        reason[np.isfinite(loads.during(loads.kwh, event.day_hours)).any(axis=1)] = TOO_COARSE
    profile_kwh = np.hstack(profiles)
    profile_kwh[reason != None] = np.nan  # noqa: E711
    profile_kwh[is_metered] = loads.kwh[is_metered, span]

    in_span = slice(during.start - span.start, during.stop - span.start)
    if adjusts == "none":
        adjusted = adjustment.unadjusted(profile_kwh.shape)
    elif adjusts == "weather":
        adjusted = adjustment.from_weather(in_span, loads.steps, profile_kwh, np.sum(shifts, axis=0), first_rule)
    else:
        adjusted = adjustment.from_load(loads, span, wanted, profile_kwh, first_rule)
    kwh = adjusted.applied_to(profile_kwh, loads.steps)
    remarks = {"metered_as_baseline": is_metered, "coarser_intervals": np.full(len(loads), is_coarser)}
    if (floor_kwh := first_rule.floor_kwh / loads.steps) > -np.inf:
        remarks["baseline_floored"] = kwh[:, in_span].min(axis=1) < floor_kwh
        kwh = np.maximum(kwh, floor_kwh)
    kwh[is_metered] = profile_kwh[is_metered]
    return Baseline(loads, event, span, profile_kwh, adjusted, kwh, choices, reason, remarks)


def _without_days(
    loads: Loads, event: Event, day: int, rule: DayRule, control_kwh: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """One day's baseline (resources, intervals) by a method that needs no earlier day, and why there is none."""
    today, span, during = loads.of_days(range(day, day + 1)), loads.columns(event.day_hours), loads.intervals_of(event)
    kwh = np.full((len(loads), span.stop - span.start), np.nan)
    if rule.method == "none" or day not in loads.days.of_event(event):
        cause = f"no_{'weekend' if loads.days.is_off[day] else 'weekday'}_rule"
        return np.full((len(loads), today.stop - today.start), np.nan), np.full(len(loads), cause, object)
    if rule.method == "control_group":
        kwh, cause = kwh if control_kwh is None else control_kwh, "no_control_data"
    elif rule.method == "firm_level":
        kwh[:], cause = np.nan if loads.firm_kw is None else loads.firm_kw[:, None] / loads.steps, "no_firm_level"
    else:
        kwh, cause = _meter_before(loads, span, during, rule), "no_adjacent_hour"
    lacking = np.isnan(kwh[:, during.start - span.start : during.stop - span.start]).any(axis=1)
    return kwh[:, today.start - span.start : today.stop - span.start], np.where(lacking, cause, np.array(None))


def _combine(loads: Loads, choice: Choice, rule: DayRule) -> np.ndarray:
    """The chosen days' mean, median or regression on temperature, in kWh of shape (resources, 24 × steps)."""
    grid, weight = as_input(loads.kwh_grid, np.float64), as_input(choice.weight, np.float64)
    kwh, looked_at = np.zeros((len(loads), grid.shape[2])), as_input(choice.looked_at, np.int64)
    if rule.combine == "median" or rule.rank_by == "interval":
        count = (weight > 0).sum(axis=1)
        first, stop = (rule.drop_high, first_low_rank(count, rule)) if rule.rank_by == "interval" else (0, count)
        first, stop = ((first + stop - 1) // 2, (first + stop) // 2 + 1) if rule.combine == "median" else (first, stop)
        _mean_of_ranks(grid, looked_at, weight, as_input(first + 0 * count, np.int64), as_input(stop, np.int64), kwh)
        return kwh
    _weighted_sum(grid, looked_at, weight, kwh)
    if rule.combine != "regression":
        return kwh
    used, temp_f = np.flatnonzero(weight.any(axis=0)), loads.temp_grid.repeat(loads.steps, axis=2)
    slope, mean_f = _slope(weight[:, used], grid[:, looked_at[used]], temp_f[:, looked_at[used]])
    return kwh + slope * (temp_f[:, choice.day] - mean_f)


@compiled
def _weighted_sum(grid: np.ndarray, looked_at: np.ndarray, weight: np.ndarray, kwh: np.ndarray) -> None:
    for row in range(len(grid)):
        for at in range(len(looked_at)):
            if weight[row, at] > 0:
                for interval in range(grid.shape[2]):
                    kwh[row, interval] += weight[row, at] * grid[row, looked_at[at], interval]


@compiled
def _mean_of_ranks(
    grid: np.ndarray, looked_at: np.ndarray, weight: np.ndarray, first: np.ndarray, stop: np.ndarray, kwh: np.ndarray
) -> None:
    """In each interval, the mean of the days with a weight that rank from `first` up to `stop`, from the highest."""
    ordered = np.empty((len(looked_at), grid.shape[2]))
    for row in range(len(grid)):
        count = 0
        for at in range(len(looked_at)):
            if weight[row, at] > 0:
                for interval in range(grid.shape[2]):
                    ordered[count, interval] = grid[row, looked_at[at], interval]
                for place in range(count, 0, -1):
                    for interval in range(grid.shape[2]):
                        above, below = ordered[place - 1, interval], ordered[place, interval]
                        ordered[place - 1, interval], ordered[place, interval] = max(above, below), min(above, below)
                count += 1
        for place in range(max(first[row], 0), min(stop[row], count)):
            for interval in range(grid.shape[2]):
                kwh[row, interval] += ordered[place, interval] / (stop[row] - first[row])


def _slope(weight: np.ndarray, kwh: np.ndarray, temp_f: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Least squares over the days, which are axis 1. Returns kWh per °F, and the mean temperature."""
    weight, temp_f = weight[:, :, None], np.nan_to_num(temp_f)
    mean_f = (weight * temp_f).sum(axis=1)
    deviation_f = temp_f - mean_f[:, None]
    variance = (weight * deviation_f**2).sum(axis=1)
    return (weight * deviation_f * kwh).sum(axis=1) / np.where(
        variance > MIN_TEMPERATURE_VARIANCE, variance, np.inf
    ), mean_f


def _weather_shift(loads: Loads, choice: Choice, intervals: np.ndarray) -> np.ndarray:
    """The load's slope in temperature over the eligible days, times how much warmer today is than the chosen ones."""
    temp_f = loads.temp_grid[:, :, intervals // loads.steps].mean(axis=2)
    earlier_f = np.nan_to_num(temp_f[:, choice.looked_at])
    equal_weight = choice.window / np.maximum(choice.window.sum(axis=1, keepdims=True), 1)
    slope, _ = _slope(equal_weight, choice.event_kwh[:, :, None] * loads.steps / len(intervals), earlier_f[:, :, None])
    return slope[:, 0] * (temp_f[:, choice.day] - (choice.weight * earlier_f).sum(axis=1))


def _meter_before(loads: Loads, span: slice, during: slice, rule: DayRule) -> np.ndarray:
    """The interval before the event, held level or joined by a line to the interval after it."""

    def undisturbed(at: int) -> np.ndarray:
        if not 0 <= at < loads.kwh.shape[1]:
            return np.full((len(loads), 1), np.nan)
        return np.where(loads.in_event[:, [at]] | loads.in_other[:, [at // loads.steps]], np.nan, loads.kwh[:, [at]])

    before = undisturbed(during.start - 1)
    after = undisturbed(during.stop) if rule.method == "meter_before_after" else before
    share_of_way = (np.arange(span.start, span.stop) - (during.start - 1)) / (during.stop - during.start + 1)
    return before + (after - before) * share_of_way.clip(0, 1)


def first_day_needed(event: Event, restored: Sequence[Event], lookback_days: int) -> date:
    """Savings that are added back rest on their own event's look-back, and so on. `restored` are in order."""
    first = event.first_day - timedelta(lookback_days)
    for earlier in reversed(restored):
        if first <= earlier.last_day < event.first_day:
            first = min(first, earlier.first_day - timedelta(lookback_days))
    return first
