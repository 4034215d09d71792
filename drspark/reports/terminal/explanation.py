"""One resource's result in one event, step by step."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from drspark.methods.baselines.baseline import Baseline, baseline, rule_on
from drspark.methods.baselines.choice import Choice, DayVerdict, weather_measure
from drspark.methods.baselines.loads import Loads
from drspark.methods.calendar.events import Event
from drspark.methods.cautions.codes import in_words
from drspark.reports.terminal.console import print_table, say
from drspark.reports.terminal.rules import in_plain_words, load_in_plain_words
from drspark.reports.text import figure
from drspark.settings.rules import WHOLE, DayRule, Rule, part_for
from drspark.settings.study import Study
from drspark.stages.settle.explain import Explanation

DAYS_ACROSS = 10
ENERGIES = ["baseline_kwh", "observed_kwh", "savings_kwh", "settled_kwh"]
_REMARKS = {
    "no_adjustment_hours": "No adjustment hour could be used.",
    "baseline_floored": "Some intervals were raised to the rule's floor_kwh.",
    "metered_as_baseline": "There are too few days, so the baseline is the metered load.",
    "coarser_intervals": "The readings are too long for the rule's interval_minutes, so longer intervals were used.",
}


def show_explanation(study: Study, found: Explanation, only_rule: str | None) -> None:
    clock, event = next(iter(found.loads.values())).days.clock, found.event
    when = f"{clock.local(event.start):%A %Y-%m-%d %H:%M} to {clock.local(event.end):%Y-%m-%d %H:%M} ({study.timezone})"
    say(f"Resource {found.resource_id}, event {event.event_id}: {when}")
    for name, parts in study.settlement.parts().items():
        if only_rule not in (None, name):
            continue
        rows = {table: each[each.rule == name] if "rule" in each else each for table, each in found.rows.items()}
        if any(rule.has_control_group for rule in parts.values()):
            window = parts[WHOLE].weekday.control_window or study.settlement.control.window
            rows["control_validation"] = rows["control_validation"].query(
                "window == @window", local_dict={"window": window}
            )
        say(f"\n=== {name} ===")
        for workings in rows["baseline_workings"].sort_values("part").itertuples():
            if (name, workings.part) in found.loads:
                rule = parts[part_for(parts, found.kind) if found.meter_id else workings.part]
                if workings.part != WHOLE:
                    say(f"\n--- {workings.part} ---")
                _show_part(found.loads[name, workings.part], event, rule, workings, rows)
        if study.settlement.sums_meters_baselines and not found.meter_id:
            say("This baseline is the sum of the meters' own. Add --meter ID to see one of them.")
        _show_result(study, rows)


def _show_part(loads: Loads, event: Event, rule: Rule, workings: pd.Series, rows: dict[str, pd.DataFrame]) -> None:
    control_kwh, (_, loads) = None, next(loads.in_intervals(rule.weekday.interval_minutes))
    if rule.has_control_group:
        _show_validation(rows["control_validation"])
        adjusted = rows["baselines"].sort_values("hour_start").baseline_kwh.to_numpy(float)[None]
        capped = workings.capped_adjustment
        plain = {"none": adjusted, "ratio": adjusted / capped}.get(workings.adjustment, adjusted - capped)
        control_kwh = plain / (1 + rule_on(loads, loads.days.index(event.first_day), rule).uplift)
    found = baseline(loads, event, rule, control_kwh)
    loads, at, during = found.loads, np.arange(found.span.start, found.span.stop), loads.intervals_of(event)
    uses = np.where(
        (at >= during.start) & (at < during.stop), "event", np.where(found.adjustment.hours[0], "adjustment", "")
    )
    days, day_of = loads.days, loads.days.day_of_hour[at // loads.steps]
    say(f"The load: {load_in_plain_words(rule)}")
    for day in np.unique(day_of).tolist():
        day_rule = rule_on(loads, day, rule)
        holiday = " (a holiday)" if days.is_holiday[day] else ""
        say(f"\nOn {days.date(day):%A %Y-%m-%d}{holiday} the rule is: {_settings(day_rule)}")
        say(in_plain_words(day_rule))
        for choice in (each for each in found.choices if each.day == day):
            _show_days(loads, choice, day_rule)
            _show_chosen(loads, choice, sorted(set(loads.clock_interval[at[(uses != "") & (day_of == day)]])), day_rule)
    if workings.reason:
        say(f"\nThere is no baseline: {workings.reason}.")
        return
    observed = loads.kwh[0, found.span]
    cells = zip(loads.start_of(at).tolist(), uses, found.profile_kwh[0], found.interval_kwh[0], observed, strict=True)
    table = [[f"{days.clock.local(start):%m-%d %H:%M}", use, *_exact(kwh)] for start, use, *kwh in cells if use]
    title, first = ("hour", "Hour from") if loads.steps == 1 else (f"{60 // loads.steps} minutes", "From")
    print_table(
        f"kWh in each {title}", [first, "Use", "Unadjusted", "Adjusted", "Observed"], table, text_columns=[0, 1]
    )
    say(_adjustment(workings, found, observed))
    for flag, sentence in _REMARKS.items():
        if flag in found.flags and found.flags[flag][0]:
            say(sentence)


def _settings(rule: DayRule) -> str:
    shown = {"method"} | ({"days", "lookback_days"} if rule.method == "days" else set())
    shown |= {"hours_before", "limits"} if rule.adjustment != "none" else set()
    values = {name: value for name, value in rule if name in shown or value != DayRule.model_fields[name].default}
    return ", ".join(
        f"{name} = {np.round(value, 4).tolist() if name == 'limits' else value}" for name, value in values.items()
    )


def _show_days(loads: Loads, choice: Choice, rule: DayRule) -> None:
    measure = weather_measure(loads.temp_grid[0], rule)
    known = np.where(loads.complete_days[0, choice.looked_at], 1, np.nan)
    figures = {"Event-hours kWh": choice.event_kwh[0] * known}
    if rule.rank_by == "day":
        figures["Whole-day kWh"] = choice.ranked_kwh[0] * known
    if loads.added_back is not None:
        added = np.add.reduceat(np.nan_to_num(loads.added_back[0]), loads.steps * loads.days.first_hours[:-1])
        figures["Added back that day"] = np.where(loads.event_days[0], added, np.nan)[choice.looked_at]
    figures["Weight"] = np.where(choice.weight[0] > 0, choice.weight[0], np.nan)
    if rule.uses_temperature:
        figures[f"{rule.match_on} (event day {measure[choice.day]:.2f})"] = measure[choice.looked_at]
    rows = [
        [f"{loads.days.date(day):%a %Y-%m-%d}", DayVerdict(verdict).name.lower().replace("_", " "), *_exact(cells)]
        for day, verdict, *cells in zip(choice.looked_at, choice.verdict[0], *figures.values(), strict=True)
        if verdict != DayVerdict.NOT_REACHED
    ]
    print_table("Days considered", ["Day", "Verdict", *figures], rows, text_columns=[0, 1])
    if rule.low_usage_share and choice.low_kwh is not None:
        say(
            f"A day has low usage under {choice.low_kwh[0, 0]:,.4f} kWh: {rule.low_usage_share:.0%} of the "
            f"{rule.low_usage_of}."
        )


def _show_chosen(loads: Loads, choice: Choice, intervals: list[int], rule: DayRule) -> None:
    chosen = choice.looked_at[choice.weight[0] > 0]
    grids = {"kWh": (loads.kwh_grid, chosen)}
    if rule.combine == "regression" or rule.adjustment == "weather":
        grids["°F"] = (loads.temp_grid.repeat(loads.steps, axis=2), np.r_[choice.day, chosen])
    for unit, (grid, shown) in grids.items():
        for first in range(0, len(shown), DAYS_ACROSS):
            some = shown[first : first + DAYS_ACROSS]
            rows = [
                ["{:02d}:{:02d}".format(*divmod(60 * at // loads.steps, 60)), *_exact(grid[0, some, at])]
                for at in intervals
            ]
            print_table(
                f"{unit} on the chosen days",
                ["Hour from" if loads.steps == 1 else "From", *(f"{loads.days.date(day):%m-%d}" for day in some)],
                rows,
                [0],
            )


def _adjustment(workings: pd.Series, found: Baseline, observed_kwh: np.ndarray) -> str:
    if workings.adjustment == "none":
        return "There is no adjustment."
    hours = found.adjustment.hours[0]
    actual, expected = _exact([observed_kwh[hours].sum(), found.profile_kwh[0, hours].sum()])
    raw, capped = workings.raw_adjustment, workings.capped_adjustment
    length = hours.sum() / found.loads.steps
    how = {
        "ratio": f"observed {actual} / unadjusted {expected} gives a ratio of {raw:.6f}",
        "additive": f"(observed {actual} - unadjusted {expected}) / {length:g} hours adds {raw:,.4f} kWh an hour",
        "weather": f"the load's slope in temperature adds {raw:,.4f} kWh an hour",
    }[workings.adjustment]
    return f"Adjustment: {how}; {'within the limits' if raw == capped else f'capped at {capped:,.6f}'}."


def _show_validation(checks: pd.DataFrame) -> None:
    rows = [
        [
            row.sub_lap,
            row.control_group,
            f"{row.meters:,}",
            f"{row.control_meters:,}",
            f"{row.days}",
            *_exact([row.slope, row.error_90, row.overlap]),
            f"{row.revalidate_by}",
            row.reason or "passed",
        ]
        for row in checks.sort_values(["sub_lap", "control_group"]).itertuples()
    ]
    headers = [
        "Sub-LAP",
        "Control",
        "Meters",
        "Controls",
        "Days",
        "Slope",
        "1.645 CVRMSE",
        "Overlap",
        "Revalidate by",
        "Verdict",
    ]
    print_table(
        "Validation. The unadjusted baseline is the controls' mean times the meters.", headers, rows, [0, 1, 8, 9]
    )


def _show_result(study: Study, rows: dict[str, pd.DataFrame]) -> None:
    details = (
        ("five_minute_settlements", "Five-minute intervals", "interval_start", ENERGIES),
        (
            "payments",
            "Payments",
            "hour_start",
            ["bid_kwh", "savings_kwh", "paid_kwh", "price_per_kwh", "payment", "reason"],
        ),
    )
    result = rows["settlements"].iloc[0]
    for name, title, time, shown in details:
        if len(rows[name]) and not result.reason:
            ordered = rows[name].sort_values(time)
            times = ordered[time].dt.tz_convert(study.timezone).dt.strftime("%H:%M")
            print_table(
                title,
                ["From", *shown],
                [[at, *_exact(cells)] for at, cells in zip(times, ordered[shown].values, strict=True)],
                [0],
            )
    baseline_kwh, observed_kwh, savings_kwh, settled_kwh = _exact(result[ENERGIES])
    if result.reason:
        say(f"\nNot settled: {result.reason}.")
    else:
        say(
            f"\nOver the event, for {result.meters:,} meters: baseline {baseline_kwh} - observed "
            f"{observed_kwh} = {savings_kwh} kWh."
        )
        kept = "that added load, as the event asked" if result.settled_kwh < 0 else "floored at zero"
        say(f"With each five-minute interval {kept}: {settled_kwh} kWh.")
    if result["flags"]:
        say(f"Flags: {result['flags']}")
    if cautions := in_words(result.cautions):
        say(f"Caution: {cautions}")


def _exact(values: Iterable[object]) -> list[str]:
    return [value if isinstance(value, str) else figure(value, 4) for value in values]  # type: ignore[arg-type]
