"""How a settlement rule made one meter's baseline: the days that it chose, and the adjustment."""

from dataclasses import dataclass, field
from datetime import date, timedelta
from functools import cache
from typing import Any

import numpy as np

from drspark.methods.calendar.clock import positions
from drspark.methods.calendar.days import Days
from drspark.methods.calendar.events import Event
from drspark.reports.plain_words import day_in_words, in_date_ranges
from drspark.reports.terminal.rules import in_plain_words
from drspark.reports.text import Listing, figure
from drspark.settings.rules import DayRule, Parts, part_for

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
    "non_positive_ratio": "It could not be adjusted, because your use or the baseline was not above zero in the hours "
    "that adjust it.",
    "baseline_floored": "Where it was under the rule's minimum, it was raised to that.",
    "metered_as_baseline": "There were too few usable days, so the rule takes your own use as the baseline.",
    "event_days_used": "There were too few ordinary days, so days with an event made up the number.",
}


@dataclass(frozen=True)
class RuleTeller:
    rules: dict[str, Parts]
    days: Days
    floors_exports: bool
    _applying: dict[tuple[str, str, str], DayRule] = field(default_factory=dict)
    _descriptions: dict[int, list[str]] = field(default_factory=dict)

    def rule_for(self, name: str, kind: str, event: Event) -> DayRule:
        """Find the part of a rule that applies to that kind of meter on the event's first day."""
        if (key := (name, kind, event.event_id)) not in self._applying:
            rule = self.rules[name][part_for(self.rules[name], kind)]
            day = self.days.part(event.first_day, event.first_day)
            if rule.weekday.holidays is not None:
                day = Days.between(day.clock, day.first, day.last, rule.weekday.holidays)
            self._applying[key] = rule.weekend if day.is_off[0] else rule.weekday
        return self._applying[key]

    def description(self, rule: DayRule) -> list[str]:
        if id(rule) not in self._descriptions:  # `rules` holds it, so no other can have its id
            sentences = [in_plain_words(rule).replace("It takes", "The rule takes")]
            if rule.floor_exports or self.floors_exports:
                sentences.append("Energy that you sent to the grid counts as no use.")
            if rule.loss_factor != 1:
                sentences.append(f"Your use and the baseline are multiplied by {rule.loss_factor:g}, for line losses.")
            self._descriptions[id(rule)] = sentences
        return self._descriptions[id(rule)]

    def chosen_days(
        self, listed: str | None, rule: DayRule, event: Event, kwh_grid: np.ndarray
    ) -> tuple[list[Listing], list[str]]:
        """List the days that were chosen, with the meter's use on each, and say why others were passed over.

        `listed` is the column `days` of the workings, and `kwh_grid` (days, 24) has the meter's readings.
        """
        choices, shares = _choices(listed) if listed else [], _shares_by_clock_hour(event, self.days)
        # An adjustment that reaches across midnight brings the days of another date, which has no event hours.
        reaches_back = not rule.hours_after or self.days.clock.local(event.start).hour < max(
            rule.hours_before, default=0
        )
        first = -1 if len(choices) > len(shares) and reaches_back else 0
        listings, sentences = [], []
        for number, (weights, passed_over) in enumerate(choices, first):
            columns = {"Day": list(map(day_in_words, weights))}
            if rule.combine == "mean" and rule.rank_by != "interval":
                columns["Weight"] = [f"{weight:.1%}" for weight in weights.values()]
            if 0 <= number < len(shares) and weights:
                hours = np.flatnonzero(shares[number])
                kwh = kwh_grid[[self.days.index(day) for day in weights]][:, hours] @ shares[number, hours]
                header = "Your kWh in the same hours" + (", prorated" if (shares[number] % 1).any() else "")
                columns[header + (", before any saving is added back" if rule.add_back else "")] = [
                    figure(used, 3) for used in kwh.tolist()
                ]
            title = "The days used"
            if len(choices) > 1:
                of_date = day_in_words(event.first_day + timedelta(number))
                title, passed_over = f"{title} for {of_date}", [f"For {of_date}. {each}" for each in passed_over]
            if weights:
                listings.append(Listing(title, list(columns), list(map(list, zip(*columns.values(), strict=True)))))
            sentences += passed_over
        return listings, sentences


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
    if (
        kind in (None, "none")
        or capped is None
        or not workings["adjustment_hours"]
        or "non_positive_ratio" in (flags or "")
    ):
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
