"""Which earlier days a rule chooses for one event day, and with what weights."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from drspark.methods.baselines.loads import Loads
from drspark.settings.rules import DayRule

# Sums that differ by less than this are ties, whatever order they were added in.
TIE_DECIMALS = 9


class DayVerdict(IntEnum):
    """Why an earlier day was chosen for a baseline, or passed over."""

    NOT_REACHED = 0
    CHOSEN = 1
    CHOSEN_EVENT_DAY = 2
    TOO_RECENT = 3
    OTHER_DAY_TYPE = 4
    HOLIDAY = 5
    EVENT_DAY = 6
    OTHER_EVENT = 7
    INCOMPLETE = 8
    NO_TEMPERATURE = 9
    TOO_COOL = 10
    LOW_USAGE = 11
    DROPPED_HIGH = 12
    DROPPED_LOW = 13
    LESS_ALIKE = 14
    OTHER_BIN = 15
    ELIGIBLE = 16  # in a look-back that has too few
    DAY_BEFORE_EVENT = 17
    CLOCK_CHANGE = 18


@dataclass(frozen=True)
class Choice:
    """The earlier days that a rule chose for one event day, and their weights.

    Arrays are (resources, days looked back over), from the most recent day.
    """

    day: int
    looked_at: np.ndarray  # (days looked back over,)
    verdict: np.ndarray
    weight: np.ndarray
    window: np.ndarray  # the eligible days that the choice was made among
    event_kwh: np.ndarray  # each day's energy in the event's hours
    ranked_kwh: np.ndarray  # what the days were ranked by
    low_kwh: np.ndarray | None  # (resources, 1): a day with less in the event's hours gave way
    reason: np.ndarray  # (resources,) why there is no choice, or None


def weather_measure(temp_f: np.ndarray, rule: DayRule) -> np.ndarray:
    """The figure by which a rule compares days' weather: maximum or mean temperature, cooling degree days or hours.

    `temp_f` is (..., 24), and the result (...) is in °F, °F-days or °F-hours.

    Source: BAWG proposal, Tables 2-2 and 2-3; they give no base for cooling degrees, so it is a setting.
    """
    if rule.match_on == "max_temp":
        return temp_f.max(axis=-1)
    if rule.match_on == "cdh":
        return np.maximum(temp_f - rule.degree_base_f, 0).sum(axis=-1)
    mean_f = temp_f.mean(axis=-1)
    return mean_f if rule.match_on == "mean_temp" else np.maximum(mean_f - rule.degree_base_f, 0)


def choose(loads: Loads, day: int, event_days: range, intervals: np.ndarray, rule: DayRule) -> Choice:
    """Choose and weight the earlier days that make each resource's baseline for one event day.

    `day` and `event_days` are positions in `loads.days`, and `intervals` are the event's on that day's clock. A
    resource's weights add up to 1, or are all 0 if it has no baseline. drspark gives ties to the more recent day.

    Source: BAWG proposal, Tables 2-2 and 3-3 to 3-6; 2009 review, "Baseline Fundamentals" and "CAISO Proposal"; the
    markets' rules, as `drspark rules` lists them.
    """
    earliest, types = max(day - rule.lookback_days, 0), loads.days.types(rule.day_types)
    if rule.lookback_like_days and len(alike := np.flatnonzero(types[:day] == types[day])) >= rule.lookback_like_days:
        earliest = max(earliest, alike[-rule.lookback_like_days])
    looked_at = np.arange(day - 1, earliest - 1, -1)
    grid = loads.kwh_grid[:, earliest:day]
    event_kwh = _energy_in(loads, intervals)[:, earliest:day][:, ::-1]
    ranked_kwh = _daily_kwh(loads)[:, looked_at] if rule.rank_by == "day" else event_kwh
    verdict = _screen(loads, day, event_days, looked_at, rule)
    is_event_day = (loads.reduced_days[:, looked_at] | (looked_at >= event_days.start)) & (
        verdict != DayVerdict.TOO_RECENT.value
    )
    may_top_up = is_event_day & (verdict == DayVerdict.ELIGIBLE.value) & (looked_at < event_days.start)
    verdict[is_event_day & (verdict != DayVerdict.OTHER_DAY_TYPE.value)] = DayVerdict.EVENT_DAY

    wanted = len(looked_at) + 1 if rule.days == "all" else rule.days
    peak_kwh = None
    if rule.low_usage_of == "peak":
        peak_kwh = grid[:, :, intervals].max(axis=(1, 2), initial=0)[:, None] * len(intervals)
    window, low_kwh = _fill_window(verdict, event_kwh, wanted, rule.low_usage_share, peak_kwh)
    verdict[np.cumsum(window, axis=1, dtype=np.int16) - window >= wanted] = DayVerdict.NOT_REACHED
    if rule.top_up_with_event_days or rule.top_up_to:
        short = (rule.top_up_to or (rule.needed_days if rule.days == "all" else wanted)) - window.sum(
            axis=1, keepdims=True
        )
        if (short > 0).any():
            window |= may_top_up & (_rank(-ranked_kwh, may_top_up) < short)

    chosen = _select(loads, day, looked_at, window, ranked_kwh, verdict, rule)
    reason = np.full(len(loads), None)
    least = max(rule.needed_days, rule.drop_high + rule.drop_low + 1 if rule.rank_by == "interval" else 1)
    reason[(window.sum(axis=1) < least) | ~chosen.any(axis=1)] = "too_few_days"
    if rule.uses_temperature:
        needed = slice(None) if rule.select != "highest" else intervals // loads.steps
        reason[np.broadcast_to(np.isnan(loads.temp_grid[:, day, needed]).any(axis=1), len(loads))] = "no_temperature"
    chosen &= (reason == None)[:, None]  # noqa: E711
    np.copyto(verdict, np.uint8(DayVerdict.CHOSEN), where=chosen)
    np.copyto(verdict, np.uint8(DayVerdict.CHOSEN_EVENT_DAY), where=chosen & may_top_up)
    return Choice(
        day, looked_at, verdict, _weights(chosen, ranked_kwh, rule), window, event_kwh, ranked_kwh, low_kwh, reason
    )


def _energy_in(loads: Loads, intervals: np.ndarray) -> np.ndarray:
    """(resources, days)"""
    if (key := intervals.tobytes()) not in loads.of_grid:
        counts = np.bincount(intervals, minlength=24 * loads.steps).astype(float)
        loads.of_grid[key] = (
            (loads.kwh_grid.reshape(-1, len(counts)) @ counts).reshape(len(loads), -1).round(TIE_DECIMALS)
        )
    return loads.of_grid[key]


def _daily_kwh(loads: Loads) -> np.ndarray:
    """As metered, so a day of 25 hours has all of them."""
    totals = _energy_in(loads, np.arange(24 * loads.steps)).copy()
    for day in np.flatnonzero(np.diff(loads.days.first_hours) != 24).tolist():
        totals[:, day] = np.nansum(loads.kwh[:, loads.of_days(range(day, day + 1))], axis=1).round(TIE_DECIMALS)
    return totals


def _screen(loads: Loads, day: int, event_days: range, looked_at: np.ndarray, rule: DayRule) -> np.ndarray:
    types = loads.days.types(rule.day_types)
    causes = {
        DayVerdict.OTHER_DAY_TYPE: types[looked_at] != types[day],
        DayVerdict.TOO_RECENT: day - looked_at <= rule.skip_days,
        DayVerdict.HOLIDAY: loads.days.is_holiday[looked_at] & rule.skip_holidays,
        DayVerdict.OTHER_EVENT: loads.other_days[:, looked_at],
        DayVerdict.INCOMPLETE: ~loads.complete_days[:, looked_at],
    }
    if rule.skip_day_before_events:
        causes[DayVerdict.DAY_BEFORE_EVENT] = loads.event_days[:, looked_at + 1] | (looked_at + 1 == event_days.start)
    if rule.skip_clock_changes:
        causes[DayVerdict.CLOCK_CHANGE] = np.diff(loads.days.first_hours)[looked_at] != 24
    if rule.uses_temperature or np.isfinite(rule.min_mean_temp_f):
        mean_f = loads.temp_grid[:, looked_at].mean(axis=2)
        causes |= {DayVerdict.NO_TEMPERATURE: np.isnan(mean_f), DayVerdict.TOO_COOL: mean_f < rule.min_mean_temp_f}
    verdict = np.full((len(loads), len(looked_at)), DayVerdict.ELIGIBLE, np.uint8)
    for cause, applies in reversed(causes.items()):
        np.copyto(verdict, np.uint8(cause), where=applies)
    return verdict


def _fill_window(
    verdict: np.ndarray, event_kwh: np.ndarray, wanted: int, low_usage_share: float, peak_kwh: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray | None]:
    """The most recent eligible days. One far below their mean, or else `peak_kwh`, gives way to an earlier one."""

    def most_recent() -> np.ndarray:
        eligible = verdict == DayVerdict.ELIGIBLE.value
        return eligible & (np.cumsum(eligible, axis=1, dtype=np.int16) <= wanted)

    window = most_recent()
    if not low_usage_share:
        return window, None
    mean_kwh = (event_kwh * window).sum(axis=1, keepdims=True) / np.maximum(window.sum(axis=1, keepdims=True), 1)
    low_kwh = (low_usage_share * (mean_kwh if peak_kwh is None else peak_kwh)).round(TIE_DECIMALS)
    verdict[(event_kwh < low_kwh) & (low_kwh > 0) & (verdict == DayVerdict.ELIGIBLE.value)] = DayVerdict.LOW_USAGE
    return most_recent(), low_kwh


def _select(
    loads: Loads,
    day: int,
    looked_at: np.ndarray,
    window: np.ndarray,
    ranked_kwh: np.ndarray,
    verdict: np.ndarray,
    rule: DayRule,
) -> np.ndarray:
    chosen = window.copy()

    def drop(unwanted: np.ndarray, cause: DayVerdict) -> None:
        verdict[chosen & unwanted] = cause
        chosen[chosen & unwanted] = False

    if rule.select != "highest":
        measure = weather_measure(loads.temp_grid[:, np.r_[day, looked_at]], rule).round(TIE_DECIMALS)
        today, measure = measure[:, :1], np.broadcast_to(measure[:, 1:], window.shape)
        if rule.select == "nearest":
            drop(_rank(np.abs(measure - today).round(TIE_DECIMALS), window) >= (rule.keep or 0), DayVerdict.LESS_ALIKE)
            return chosen
        hot = loads.temp_grid[:, np.r_[day, looked_at]].max(axis=2) > rule.bin_above_f
        drop(~_in_same_bin(measure, today, window & hot[:, 1:], hot, rule.bins), DayVerdict.OTHER_BIN)
    if (rule.drop_high or rule.drop_low or rule.keep) and rule.rank_by != "interval":
        rank, count = _rank(-ranked_kwh, chosen), chosen.sum(axis=1, keepdims=True)
        drop(rank < rule.drop_high, DayVerdict.DROPPED_HIGH)
        drop(rank >= first_low_rank(count, rule), DayVerdict.DROPPED_LOW)
    return chosen


def first_low_rank(count: np.ndarray, rule: DayRule) -> np.ndarray:
    """Of `count` days, ranked from 0 for the highest, the first that is dropped as too low."""
    return np.minimum(count - rule.drop_low, rule.drop_high + (rule.keep or count))


def _in_same_bin(measure: np.ndarray, today: np.ndarray, binned: np.ndarray, hot: np.ndarray, bins: int) -> np.ndarray:
    """Hot days share the bins equally, in order of `measure`. All other days are one more bin."""
    count = np.maximum(binned.sum(axis=1, keepdims=True), 1)
    below = (binned[:, None, :] & (measure[:, None, :] < measure[:, :, None])).sum(axis=2)
    bin_of_day = below * bins // count
    # The event day joins the hot day nearest to it, so its bin is never empty.
    nearest = binned & (_rank(np.abs(measure - today), binned) == 0)
    same = binned & (bin_of_day == (bin_of_day * nearest).sum(axis=1, keepdims=True))
    return np.where(hot[:, :1], same, ~hot[:, 1:])


def _rank(values: np.ndarray, among: np.ndarray) -> np.ndarray:
    """From the least value, with ties going to the more recent day. Other days come last."""
    used, rank = np.flatnonzero(among.any(axis=0)), np.full(among.shape, among.shape[1], np.int16)
    order = np.argsort(np.where(among[:, used], values[:, used], np.inf), axis=1, kind="stable")
    np.put_along_axis(rank, used[order], np.arange(len(used), dtype=np.int16)[None], axis=1)
    return rank


def _weights(chosen: np.ndarray, ranked_kwh: np.ndarray, rule: DayRule) -> np.ndarray:
    weight = chosen.astype(np.float64)
    if rule.weights:
        rank = _rank(-ranked_kwh, chosen) if rule.weight_by == "load" else np.cumsum(chosen, axis=1) - 1
        weight *= np.take(rule.weights, rank, mode="clip")
    elif rule.smoothing:
        # The oldest day starts the running average, and each later one moves it by `smoothing`.
        age, count = np.cumsum(chosen, axis=1) - 1, chosen.sum(axis=1, keepdims=True)
        weight *= (1 - rule.smoothing) ** age * np.where(age == count - 1, 1, rule.smoothing)
    total = weight.sum(axis=1, keepdims=True)
    return weight / np.where(total > 0, total, 1)
