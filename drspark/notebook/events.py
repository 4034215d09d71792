"""What one load would have been in its events, for pandas."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date, timedelta
from typing import Any

import numpy as np
import pandas as pd

from drspark.errors import InputError, suggestion
from drspark.methods.baselines.baseline import baseline
from drspark.methods.baselines.loads import INTERVAL_MINUTES, Loads
from drspark.methods.calendar.clock import HOUR_SECONDS, Clock, overlap, positions
from drspark.methods.calendar.days import Days
from drspark.methods.calendar.events import Event, covered, in_order
from drspark.methods.calibrated import METHOD as CALIBRATED
from drspark.methods.savings import method, uncertainty
from drspark.notebook import series
from drspark.notebook.series import Stamped, TempUnit
from drspark.settings.calendar import known_calendar
from drspark.settings.countries import calendar_of_zone
from drspark.settings.measurement import Impacts
from drspark.settings.rules import PRESETS, WHOLE, Rule, parts_of

Spans = Sequence[tuple[Any, Any]]
Calendar = str | Sequence[date] | None


def tariff_baseline(
    kwh: pd.Series,
    preset: str,
    events: Spans,
    *,
    temp_f: pd.Series | None = None,
    temp_unit: TempUnit = None,
    holidays: Calendar = None,
) -> pd.DataFrame:
    """A settlement baseline of one load, as `drspark settle` works it out. It looks for no damage.

    Args:
        kwh: The load, as for `fit_towt`. It must reach back over the days that the rule needs.
        preset: The rule's name, such as `"pjm_cbl"`. `drspark rules` lists them.
        events: The start and end of every event in that time, as in `[("2024-08-14 16:00", "2024-08-14 20:00")]`. Times
            without a zone are on the clock of `kwh`.
        temp_f: Temperatures, which only a rule that matches weather needs.
        temp_unit: As for `fit_towt`.
        holidays: As in a study. By default they are the preset's own, or else those of the time zone's country.

    Returns:
        A row for each of the rule's intervals in each event, with `event_start`, `baseline_kwh`, `observed_kwh`,
        `savings_kwh`, and the `reason` where there is no figure. An interval counts by its share of the event.

    Raises:
        InputError: An argument has a fault, or no event has a baseline.
    """
    given, rule = _Load.of(kwh, events, holidays), _rule(preset, holidays is not None)
    days, weather = given.days, np.full(len(given.days.hours), np.nan)
    if temp_f is not None:
        weather = series.hourly_temp_f(temp_f, temp_unit, days.hours, given.rows.zone)
    elif rule.weekday.uses_temperature:
        raise InputError(f"The preset '{preset}' matches days by their weather, so it needs temp_f.")
    read_minutes = 60 // series.steps_of(given.rows)[0]
    minutes = next(
        each for each in INTERVAL_MINUTES if each >= rule.weekday.interval_minutes and not each % read_minutes
    )
    steps, origin = 60 // minutes, days.clock.start_of(days.hours.start)
    interval = (given.rows.seconds - origin) // (60 * minutes)
    load = np.bincount(interval, np.nan_to_num(given.rows.values[0]), steps * len(days.hours))
    load[np.isnan(given.kwh).repeat(steps)] = np.nan
    in_event, nothing = np.zeros((1, len(load)), bool), np.zeros((1, len(days.hours)), bool)
    for event in given.events:
        in_event[:, (event.start - origin) // (60 * minutes) : -((origin - event.end) // (60 * minutes))] = True

    parts = []
    for event in given.events:
        earlier = [each for each in given.events if each.last_day < event.first_day]
        found = baseline(Loads(days, load[None], weather[None], in_event, nothing, earlier_events=earlier), event, rule)
        during = found.loads.intervals_of(event)
        edges = found.loads.start_of(np.arange(during.start, during.stop + 1))
        expected = found.within(found.interval_kwh, during)[0]
        parts.append(given.rows_of(event, edges, "baseline_kwh", expected, found.loads.kwh[0, during], found.reason[0]))
    return _joined(parts, "baseline_kwh")


def calibrated_counterfactual(
    kwh: pd.Series,
    temp_f: pd.Series,
    events: Spans,
    *,
    pool: pd.DataFrame | None = None,
    notice_hours: float | None = None,
    temp_unit: TempUnit = None,
    holidays: Calendar = None,
) -> pd.DataFrame:
    """What one load would have been without its events, by the calibrated method (docs/calibrated.md).

    It learns from the 45 days before each event and the 15 after, but not from a day that has an event or a gap. It
    looks for no damage.

    Args:
        kwh: The load of one meter, or the sum of several, as for `fit_towt`.
        temp_f: Temperatures, as for `fit_towt`.
        events: The start and end of every event in that time, as for `tariff_baseline`.
        pool: The loads of meters that took no part, a column for each.
        notice_hours: How long before each event the customers were told. By default the event's whole day is unseen.
        temp_unit: As for `fit_towt`.
        holidays: As in a study. By default they are those of the time zone's country.

    Returns:
        A row for each hour of each event, with `event_start`, `counterfactual_kwh`, `observed_kwh`, `savings_kwh`, and
        the `reason` where there is no figure. `margin_kwh` is half the 90% interval of the hour's counterfactual and
        saving, and `event_margin_kwh` is that of the event's total.

    Raises:
        InputError: An argument has a fault, or no event has ten whole days to learn from.
    """
    if notice_hours is not None and not (isinstance(notice_hours, int | float) and 0 <= notice_hours < 24 * 7):
        raise InputError(f"notice_hours should be a number of hours, from 0 up to a week, not {notice_hours!r}.")
    given, settings = _Load.of(kwh, events, holidays, notice_hours), Impacts()
    weather = series.hourly_temp_f(temp_f, temp_unit, given.days.hours, given.rows.zone)
    others = np.zeros((0, len(weather)))
    if pool is not None:
        rows = series.in_order(
            series.as_given(pool.tz_convert(given.rows.zone) if _is_aware(pool) else pool, "pool", (pd.DataFrame,)),
            "pool",
        )
        others = _laid_over(rows, given.days.hours, "pool")
        if np.isnan(others).all():
            raise InputError("pool has no reading in the hours of kwh. Give it for the same period.")

    parts = []
    for event in given.events:
        days = given.days.part(
            event.first_day - timedelta(settings.days_before), event.last_day + timedelta(settings.days_after)
        )
        span, during = positions(days.hours, given.days.hours), positions(event.hours, event.day_hours)
        unseen = (span for each in given.events for span in (each.notified_hours, each.hours))
        load = np.where(covered(unseen, days.hours), np.nan, given.kwh[span])
        expected, errors = np.full(len(event.day_hours), np.nan), np.full((1, len(event.day_hours)), np.nan)
        lacks_weather = np.isnan(weather[positions(event.hours, given.days.hours)]).any()
        estimate = None if lacks_weather else _calibrated(days, event, load, others[:, span], weather[span])
        if estimate:
            expected, errors = estimate.kwh, estimate.errors[method.WHOLE]
        edges = days.clock.start_of(np.arange(event.hours.start, event.hours.stop + 1))
        observed, reason = (
            given.kwh[positions(event.hours, given.days.hours)],
            "no_weather" if lacks_weather else "too_few_days",
        )
        errors = errors[:, during] * _shares(edges, event)
        hourly, whole = (uncertainty.half_width(*uncertainty.spread(each)) for each in (errors, errors.sum(axis=1)))
        found = given.rows_of(
            event, edges, "counterfactual_kwh", expected[during], observed, None if estimate else reason
        )
        parts.append(found.assign(margin_kwh=hourly, event_margin_kwh=float(whole)))
    return _joined(parts, "counterfactual_kwh")


def _calibrated(
    days: Days, event: Event, kwh: np.ndarray, pool_kwh: np.ndarray, temp_f: np.ndarray
) -> method.Estimate | None:
    """Take the method's steps for one load. No gap in it is filled, so it needs no model to stand in."""
    load = method.MeterHistories(days, kwh[None], temp_f, known_predictions=np.ones((1, len(kwh))))
    sums = CALIBRATED.participant_sums(load, np.arange(1), np.arange(1))
    donors = {}
    if len(pool_kwh):
        pool, rows = method.MeterHistories(days, pool_kwh, temp_f), np.arange(len(pool_kwh))
        labels = CALIBRATED.comparison_labels(pool, len(rows))
        donor = rows if labels is None else np.unique(labels, return_inverse=True)[1]
        donors = CALIBRATED.comparison_sums(pool, rows, donor)
    whole = {name: values[0] for name, values in sums.items()}
    return CALIBRATED.estimate(method.GroupSums(days, event, {method.WHOLE: whole}, donors, temp_f))


def _is_aware(table: object) -> bool:
    return getattr(getattr(table, "index", None), "tz", None) is not None


def _rule(preset: str, has_holidays: bool) -> Rule:
    if not isinstance(preset, str) or preset not in PRESETS:
        raise InputError(
            f"There is no preset {preset!r}.{suggestion(str(preset), PRESETS)} `drspark rules` lists them."
        )
    rule = parts_of(preset, {}, ["holidays"] if has_holidays else []).get(WHOLE)
    if not rule or rule.has_control_group or rule.has_firm_level:
        raise InputError(f"The preset '{preset}' needs more than one load. Use another, or `drspark settle`.")
    return rule


def _laid_over(rows: Stamped, hours: range, name: str) -> np.ndarray:
    own = series.hours_of(rows, name)
    kwh = np.full((len(rows.values), len(hours)), np.nan)
    if shared := overlap(own, hours):
        kwh[:, positions(shared, hours)] = series.hourly_kwh(rows, own, name)[:, positions(shared, own)]
    return kwh


def _shares(edges: np.ndarray, event: Event) -> np.ndarray:
    return np.diff(edges.clip(event.start, event.end)) / np.diff(edges)


def _joined(parts: list[pd.DataFrame], column: str) -> pd.DataFrame:
    rows = pd.concat(parts)
    if rows[column].isna().all():
        raise InputError(
            f"No event has a figure: {', '.join(rows.reason.unique())}. Give more whole days without an event before "
            "it, and the temperatures of its own hours."
        )
    return rows[[*rows.columns.drop("reason"), "reason"]]


@dataclass(frozen=True)
class _Load:
    rows: Stamped
    days: Days
    kwh: np.ndarray  # (hours of the days,)
    events: list[Event]

    @classmethod
    def of(cls, kwh: pd.Series, spans: Spans, holidays: Calendar, notice_hours: float | None = None) -> "_Load":
        rows = series.in_order(series.as_given(kwh, "kwh"), "kwh")
        if (zone := series.zone_name(rows.zone))[0] in "+-":
            raise InputError(
                'kwh has a fixed offset for its time zone. Use kwh.tz_convert("America/Los_Angeles"), with yours.'
            )
        if holidays is None:
            holidays = calendar_of_zone(zone).holidays or []
        try:
            calendar = known_calendar(holidays if isinstance(holidays, str) else list(holidays))
        except (TypeError, ValueError) as error:
            raise InputError(f"holidays: {error}") from None
        clock, hours = Clock(zone), series.hours_of(rows, "kwh")
        first, last = (clock.day_of(clock.start_of(each)) for each in (hours[0], hours[-1]))
        days = Days.between(clock, first, last, calendar)
        events = []
        for start, end in _instants(spans, zone):
            notified_at = None if notice_hours is None else start - round(HOUR_SECONDS * notice_hours)
            events.append(event := Event.on(clock, "", start, end, notified_at=notified_at))
            if event.first_day < days.first or event.last_day > days.last:
                raise InputError(
                    f"The event of {event.first_day} lies outside kwh, which is from {days.first} to {days.last}."
                )
        return cls(rows, days, _laid_over(rows, days.hours, "kwh")[0], in_order(events))

    def rows_of(
        self,
        event: Event,
        edges: np.ndarray,
        column: str,
        expected: np.ndarray,
        observed: np.ndarray,
        reason: str | None,
    ) -> pd.DataFrame:
        share, times = _shares(edges, event), pd.to_datetime(np.r_[event.start, edges[:-1]], unit="s", utc=True)
        times = times.tz_convert(self.rows.zone)
        rows = {"event_start": times[0], column: expected * share, "observed_kwh": observed * share}
        reasons = [reason or ("no_event_data" if np.isnan(each) else None) for each in observed]
        return pd.DataFrame(
            rows | {"savings_kwh": (expected - observed) * share, "reason": reasons}, times[1:].rename("start")
        )


def _instants(spans: Spans, zone: str) -> list[tuple[int, int]]:
    try:
        listed = [spans] if len(spans) == 2 and isinstance(spans[0], str | date) else spans
        stamps = [[pd.Timestamp(each) for each in (start, end)] for start, end in listed]
        seconds = [[int((each if each.tz else each.tz_localize(zone)).timestamp()) for each in pair] for pair in stamps]
    except Exception as error:  # pandas raises its time zone library's own errors too
        raise InputError(f'events should be pairs such as ("2024-08-14 16:00", "2024-08-14 20:00"): {error}.') from None
    if not seconds or any(start >= end for start, end in seconds):
        raise InputError("events needs at least one event, and each must end after it starts.")
    return list(dict.fromkeys((start, end) for start, end in seconds))
