"""Whether a site's load is regular enough for a rule: the rule's errors on recent days without an event."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import date

import numpy as np

from drspark.methods.baselines.baseline import TOO_COARSE, baseline
from drspark.methods.baselines.loads import Loads
from drspark.methods.calendar.clock import positions
from drspark.methods.calendar.days import Days
from drspark.methods.calendar.events import Event
from drspark.settings.markets.qualification import MarketTest
from drspark.settings.rules import Rule

# A site that is exactly at a limit is judged as such, whatever rounding made of it.
SHARE_DECIMALS = 9


@dataclass(frozen=True)
class Scores:
    """Arrays are (sites,). The errors are shares of the mean load, and a positive bias overstates savings."""

    days: np.ndarray
    hours: np.ndarray
    mean_kw: np.ndarray
    rrmse: np.ndarray
    bias: np.ndarray
    reason: np.ndarray  # why the site does not pass, or None


def placebo_events(days: Days, last: date, test: MarketTest) -> list[Event]:
    """An event in the test's hours on each day of its period, which ends on `last`.

    Source: the markets' tests, as docs/qualification.md lists them.
    """
    counted = np.flatnonzero((test.weekends | ~days.is_off) & (np.arange(len(days)) <= days.index(last)))
    events = []
    for day in counted[-test.days :]:
        hours = days.hours.start + np.flatnonzero(
            (days.day_of_hour == day) & np.isin(days.clock_hour, range(*test.hours))
        )
        if len(hours):
            start, end = days.clock.start_of(hours[[0, -1]] + [0, 1]).tolist()
            events.append(Event.on(days.clock, "", start, end))
    return events


def scores(baseline_kwh: np.ndarray, observed_kwh: np.ndarray, days: np.ndarray, test: MarketTest) -> Scores:
    """From (sites, tested hours), with NaN for a baseline that does not count. `days` is how many days do.

    Source: the relative root mean square error of PJM, AEMO and Korea; see docs/qualification.md.
    """
    errors = baseline_kwh - observed_kwh
    hours = (counted := np.isfinite(errors)).sum(axis=1)
    with np.errstate(divide="ignore", invalid="ignore"):
        mean_kw, mean_error, square = (
            each.sum(axis=1, where=counted) / hours for each in (observed_kwh, errors, errors**2)
        )
    load_kw = np.where((mean_kw > 0) & (days >= test.min_days), mean_kw, np.nan)
    rrmse, bias = ((each / load_kw).round(SHARE_DECIMALS) for each in (np.sqrt(square), mean_error))
    causes = {
        "too_few_days": days < test.min_days,
        "load_not_positive": ~(mean_kw > 0),
        "rrmse_over_limit": rrmse > test.max_rrmse if test.passes_at_limit else rrmse >= test.max_rrmse,
        "bias_over_limit": np.abs(bias) > test.max_bias,
    }
    first = np.select(list(causes.values()), range(len(causes)), default=len(causes))
    return Scores(days, hours, mean_kw, rrmse, bias, np.array([*causes, None])[first])


def tested(loads: Loads, events: Sequence[Event], rule: Rule, test: MarketTest) -> Scores:
    """Run the rule on each of `placebo_events`, but not on a day that has a real event, an outage or a gap in its
    hours.

    Source: see `scores`.
    """
    # Metered load that stands in for a baseline would have no error.
    rule = rule.changed(when_too_few="no_result")
    baseline_kwh, observed_kwh = np.full((2, len(loads), sum(len(event.hours) for event in events)), np.nan)
    days, is_too_coarse = np.zeros(len(loads), np.int64), np.zeros(len(loads), bool)
    for rows, some in loads.in_intervals(rule.weekday.interval_minutes):
        disturbed, first = some.event_days | some.other_days, 0
        for event in events:
            found, during = baseline(some, event, rule), positions(event.hours, event.day_hours)
            kwh, observed = found.kwh[:, during], found.observed_kwh[:, during]
            counts = np.isfinite(kwh + observed).all(axis=1) & ~disturbed[:, some.days.index(event.first_day)]
            columns, first = slice(first, first + len(event.hours)), first + len(event.hours)
            baseline_kwh[rows, columns], observed_kwh[rows, columns] = np.where(counts[:, None], kwh, np.nan), observed
            days[rows] += counts
            is_too_coarse[rows] |= found.reason == TOO_COARSE
    result = scores(baseline_kwh, observed_kwh, days, test)
    result.reason[is_too_coarse] = TOO_COARSE
    return result


def best_rules(by_rule: Mapping[str, Scores]) -> np.ndarray:
    """Each site's rule (sites,): of those that pass, or else of all, the one with the least RRMSE. None if none has
    one.

    Source: drspark's own; see docs/qualification.md.
    """
    rrmse = np.array([each.rrmse for each in by_rule.values()])
    fails = np.array([each.reason for each in by_rule.values()]).astype(bool)
    best = np.lexsort((np.nan_to_num(rrmse, nan=np.inf), fails), axis=0)[0]
    return np.where(np.isnan(rrmse).all(axis=0), np.array(None), np.array(list(by_rule), object)[best])
