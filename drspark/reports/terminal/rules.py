"""Rules in plain words. The words come from a rule's keys, so they cannot drift from what it does."""

import textwrap
from collections.abc import Iterator
from math import isinf

from drspark.errors import InputError, suggestion
from drspark.reports.terminal.console import say
from drspark.settings.markets.candidates import CANDIDATES
from drspark.settings.markets.presets import PUBLISHED
from drspark.settings.rules import WHOLE, DayRule, Rule, parts_of

_METHODS = {
    "none": "No baseline.",
    "control_group": "A control group's mean load, times the resource's number of meters.",
    "firm_level": "The sum of the meters' contracted kW.",
    "meter_before": "The load just before the event, held level.",
    "meter_before_after": "A line from the load just before the event to that just after it.",
}
_RANKED = {"event_hours": "in the event's hours", "day": "over the whole day", "interval": "in each interval"}
_WEATHER = {
    "max_temp": "maximum temperature",
    "mean_temp": "mean temperature",
    "cdd": "cooling degree days",
    "cdh": "cooling degree hours",
}
_TYPES = {
    1: "All days count as alike.",
    3: "Saturdays are kept apart from Sundays and holidays.",
    5: "Mondays, Fridays, Saturdays and Sundays are each kept apart.",
}


def show_presets(only: str | None) -> None:
    presets = PUBLISHED if only is None else PUBLISHED | CANDIDATES
    if only is not None and only not in presets:
        raise InputError(f"There is no preset '{only}'.{suggestion(only, presets)} `drspark rules` lists them.")
    say("A preset follows its source, and is not the tariff. Compare it with the one in force before you pay on it.")
    for name, preset in presets.items():
        if only in (None, name):
            facts = _described(name) | {"Source": f"{preset.source} ({preset.date})."}
            facts |= (
                {"Unconfirmed": f"{preset.unconfirmed[0].upper()}{preset.unconfirmed[1:]}."}
                if preset.unconfirmed
                else {}
            )
            say(f"\n{name}")
            for label, text in facts.items():
                say(textwrap.fill(text, 110, initial_indent=f"  {label:<13}", subsequent_indent=" " * 15))


def _described(name: str) -> dict[str, str]:
    if WHOLE not in (parts := parts_of(name, {})):
        return {"Each sector": ", and ".join(PUBLISHED[name].keys.values()) + ", added up."}
    rule = parts[WHOLE]
    weekday, weekend = in_plain_words(rule.weekday), in_plain_words(rule.weekend)
    days = {"All days": weekday} if weekday == weekend else {"Weekdays": weekday, "Other days": weekend}
    return days | {"Load": load_in_plain_words(rule)}


def load_in_plain_words(rule: Rule) -> str:
    keys = rule.weekday
    words = [
        "By the hour."
        if keys.interval_minutes == 60
        else f"In intervals of {keys.interval_minutes} minutes, if the readings make them up."
    ]
    if keys.floor_exports:
        words.append("Exports count as 0.")
    if keys.loss_factor != 1:
        words.append(f"It is multiplied by {keys.loss_factor:g}, for losses.")
    calendar = (
        "the study's"
        if keys.holidays is None
        else f"those of {keys.holidays}"
        if isinstance(keys.holidays, str)
        else "its own"
    )
    return " ".join([*words, f"The holidays are {calendar}."])


def in_plain_words(rule: DayRule) -> str:
    if rule.method == "none":
        return _METHODS["none"]
    words = list(_days(rule)) if rule.method == "days" else [_METHODS[rule.method]]
    if rule.control_window == "most_recent":
        words.append("It is validated on the most recent days.")
    if rule.uplift:
        words.append(f"{rule.uplift:.0%} is added.")
    words += _adjustment(rule)
    if not isinf(rule.floor_kwh):
        words.append(f"The baseline is at least {rule.floor_kwh:g} kWh an hour.")
    return " ".join(words)


def _days(rule: DayRule) -> Iterator[str]:
    among = (
        "all like days"
        if rule.days == "all"
        else f"the last {rule.days} like days"
        if rule.days > 1
        else "the last like day"
    )
    like = f", and within {rule.lookback_like_days} of their type" if rule.lookback_like_days else ""
    yield f"It takes {among} within {rule.lookback_days} days{like}."
    yield "Event days stay, with their settled savings added back." if rule.add_back else "Event days are left out."
    usual = "their mean" if rule.low_usage_of == "mean" else "the peak in those hours"
    remarks = {
        _TYPES.get(rule.day_types, ""): rule.day_types != 2,
        f"It skips the latest {rule.skip_days} calendar {'days' if rule.skip_days > 1 else 'day'}.": rule.skip_days,
        "It skips the day before any event.": rule.skip_day_before_events,
        "It skips holidays.": rule.skip_holidays,
        "It skips days on which the clocks change.": rule.skip_clock_changes,
        f"It skips days with a mean under {rule.min_mean_temp_f:g} °F.": not isinf(rule.min_mean_temp_f),
        f"A day under {rule.low_usage_share:.0%} of {usual} gives way to an earlier one.": rule.low_usage_share,
        f"{rule.min_days} days will do.": rule.min_days and rule.min_days != rule.days,
        f"If there are too few, the highest event days make up {rule.top_up_to or 'the number'}.": rule.top_up_to
        or rule.top_up_with_event_days,
        "With too few, the baseline is the metered load.": rule.when_too_few == "metered",
        f"It keeps the {rule.keep} nearest in {_WEATHER[rule.match_on]}.": rule.select == "nearest",
        f"It keeps those in the event day's bin of {_WEATHER[rule.match_on]}.": rule.select == "same_bin",
    }
    yield from (sentence for sentence, applies in remarks.items() if applies)
    cuts = {f"drops the highest {rule.drop_high}": rule.drop_high, f"drops the lowest {rule.drop_low}": rule.drop_low}
    cuts[f"keeps the highest {rule.keep}"] = rule.keep or 0
    if any(cuts.values()) and rule.select != "nearest":
        yield f"By load {_RANKED[rule.rank_by]}, it {' and '.join(cut for cut, count in cuts.items() if count)}."
    how = (
        "regression on temperature"
        if rule.combine == "regression"
        else f"running average, in which each new day has a weight of {rule.smoothing:g}"
        if rule.smoothing
        else rule.combine
    )
    weights = f", weighted {'/'.join(f'{each:g}' for each in rule.weights)} by {rule.weight_by}" if rule.weights else ""
    yield f"The baseline is their {how}{weights}."


def _adjustment(rule: DayRule) -> Iterator[str]:
    if rule.adjustment == "none":
        yield "There is no adjustment."
        return
    start = "the day's first event" if rule.adjust_from == "first_event" else "the event"
    spans = [f"the hours that start {_listed(rule.hours_before)} hours before {start}"] if rule.hours_before else []
    if rule.minutes_before:
        spans = [f"{rule.minutes_before[0]} to {rule.minutes_before[1]} minutes before {start}"]
    if rule.hours_after:
        spans.append(f"those that start {_listed(rule.hours_after)} hours after its end")
    how = {"ratio": "multiplied by the ratio of load to baseline", "additive": "raised by the load less the baseline"}
    how_much = (
        f"{how[rule.adjustment]} in {' and '.join(spans)}"
        if rule.adjustment in how
        else "moved by the day's temperature"
    )
    cap = "with no cap" if all(map(isinf, rule.limits)) else "held to {:.3g}–{:.3g}".format(*rule.limits)
    yield f"It is {how_much}, {cap}."
    if rule.adjust_across_midnight:
        yield "Those hours may lie on another day."
    if not rule.adjust_despite_gaps:
        yield "If any lacks data, there is no adjustment."


def _listed(numbers: list[int]) -> str:
    return " and ".join(filter(None, [", ".join(map(str, numbers[:-1])), *map(str, numbers[-1:])]))
