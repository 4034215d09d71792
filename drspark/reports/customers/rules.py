"""How a settlement rule made one meter's baseline: the days that it chose, and the adjustment."""

from dataclasses import dataclass, field
from datetime import date
from functools import cache
from typing import Any

import numpy as np

from drspark.methods.calendar.clock import positions
from drspark.methods.calendar.days import Days
from drspark.methods.calendar.events import Event
from drspark.reports.plain_words import day_in_words, in_date_ranges
from drspark.reports.terminal.rules import in_plain_words
from drspark.reports.text import Listing, figure
from drspark.settings.rules import WHOLE, Parts

_PASSED_OVER = {
    "too_recent": "Too close to the event",
    "holiday": "Holidays",
    "event_day": "Days with an event",
    "other_event": "Days with another program's event",
    "incomplete": "Days with missing or faulty readings",
    "no_temperature": "Days with no temperature",
    "too_cool": "Too cool",
    "low_usage": "Days of unusually low use",
    "dropped_high": "Dropped as the highest",
    "dropped_low": "Dropped as the lowest",
    "less_alike": "Less alike in weather",
    "other_bin": "Unlike in weather",
    "eligible": "Usable, but too few",
    "day_before_event": "Days before an event",
    "clock_change": "Days on which the clocks changed",
}
_REMARKS = {
    "no_adjustment_hours": "There were no usable hours to adjust it by.",
    "baseline_floored": "Where it was under the rule's minimum, it was raised to that.",
    "metered_as_baseline": "There were too few usable days, so the rule takes your own use as the baseline.",
    "event_days_used": "There were too few ordinary days, so days with an event made up the number.",
}


@dataclass(frozen=True)
class RuleTeller:
    rules: dict[str, Parts]
    days: Days
    floors_exports: bool
    _descriptions: dict[tuple[str, str, str], list[str]] = field(default_factory=dict)

    def description(self, name: str, sector: str, event: Event) -> list[str]:
        """Describe the part of a rule that applies to that sector on the event's first day."""
        if (key := (name, sector, event.event_id)) not in self._descriptions:
            rule = self.rules[name].get(WHOLE) or self.rules[name][sector]
            day, keys = self.days.part(event.first_day, event.first_day), rule.weekday
            if keys.holidays is not None:
                day = Days.between(day.clock, day.first, day.last, keys.holidays)
            sentences = [
                in_plain_words(rule.weekend if day.is_off[0] else rule.weekday).replace("It takes", "The rule takes")
            ]
            if keys.floor_exports or self.floors_exports:
                sentences.append("Energy that you sent to the grid counts as no use.")
            if keys.loss_factor != 1:
                sentences.append(f"Your use and the baseline are multiplied by {keys.loss_factor:g}, for line losses.")
            self._descriptions[key] = sentences
        return self._descriptions[key]

    def chosen_days(self, listed: str | None, event: Event, kwh_grid: np.ndarray) -> tuple[list[Listing], list[str]]:
        """List the days that were chosen, with the meter's use on each, and say why others were passed over.

        `listed` is the column `days` of the workings, and `kwh_grid` (days, 24) has the meter's readings.
        """
        choices = _choices(listed) if listed else []
        shares = _shares_by_clock_hour(event, self.days)
        # An adjustment that reaches across midnight brings the days of another date, which has no event hours.
        has_event_hours = len(choices) == len(shares)
        listings, sentences = [], []
        for number, (weights, passed_over) in enumerate(choices):
            rows = [[day_in_words(day), f"{weight:.1%}"] for day, weight in weights.items()]
            headers = ["Day", "Weight"]
            if has_event_hours and weights:
                hours = np.flatnonzero(shares[number])
                kwh = kwh_grid[[self.days.index(day) for day in weights]][:, hours] @ shares[number, hours]
                rows = [[*row, figure(used, 3)] for row, used in zip(rows, kwh.tolist(), strict=True)]
                headers.append("Your kWh in the same hours")
            title = "The days used" if len(choices) == 1 else f"The days used for date {number + 1} of {len(choices)}"
            listings += [Listing(title, headers, rows)] if rows else []
            sentences += passed_over
        return listings, list(dict.fromkeys(sentences))


@cache
def _shares_by_clock_hour(event: Event, days: Days) -> np.ndarray:
    """Find how much of each clock hour lies in the event, of shape (the event's days, 24)."""
    span, shares = positions(event.hours, days.hours), np.zeros((len(days.of_event(event)), 24))
    day = days.day_of_hour[span] - days.index(event.first_day)
    np.add.at(shares, (day, days.clock_hour[span]), event.shares_of_hours(days.clock))
    return shares


def _choices(listed: str) -> list[tuple[dict[date, float], list[str]]]:
    choices = []
    for of_date in listed.split(" | "):
        weights, passed_over = {}, dict[str, list[date]]()
        for day, _, verdict in (entry.partition("=") for entry in sorted(of_date.split())):
            if verdict[0].isalpha():
                passed_over.setdefault(verdict, []).append(date.fromisoformat(day))
            else:
                weights[date.fromisoformat(day)] = float(verdict)
        sentences = [
            f"{_PASSED_OVER.get(verdict, 'Others')}: {in_date_ranges(days)}." for verdict, days in passed_over.items()
        ]
        choices.append((weights, sentences))
    return choices


def adjustment_in_words(workings: dict[str, Any]) -> list[str]:
    kind, raw, capped, flags = (
        workings[name] for name in ("adjustment", "raw_adjustment", "capped_adjustment", "flags")
    )
    sentences = [sentence for flag, sentence in _REMARKS.items() if flag in (flags or "")]
    if kind in (None, "none") or capped is None or not workings["adjustment_hours"]:
        return sentences
    hours = f"In the periods from {workings['adjustment_hours'].replace(' ', ', ')}"
    if kind == "ratio":
        found, done = f"{hours}, you used {raw:,.4f} times the baseline.", f"multiplied by {capped:,.4f}"
    else:
        found = f"{hours}, you used {abs(raw):,.3f} kWh an hour {'less' if raw < 0 else 'more'} than the baseline."
        done = f"{'lowered' if capped < 0 else 'raised'} by {abs(capped):,.3f} kWh an hour"
    if kind == "weather":
        found = "The day's temperature differed from that of the days used."
    limit = "" if raw == capped else ", which is the rule's limit"
    return [f"{found} So the baseline was {done}{limit}.", *sentences]
