"""The report's first screen, and the full list of events that stands behind it."""

from collections.abc import Collection
from dataclasses import dataclass

import pandas as pd

from drspark.lake.store import Lake
from drspark.methods.calendar.events import DOWN, UP
from drspark.reports.charts import Chart, Series, numbers
from drspark.reports.event_totals import DELIVERY, METHODS
from drspark.reports.headline import Headline
from drspark.reports.html.answers import MOST_KINDS, Answer, Units, answers, method_in_words, other_totals
from drspark.reports.html.section import PageSection
from drspark.reports.html.settlement import beside_measured
from drspark.reports.html.worries import worries
from drspark.reports.plain_words import words_of
from drspark.reports.text import ABSENT, Listing, counted, figure
from drspark.settings.study import Study

MOST_BARS = 30
# With more events than this, the first screen lists only the best.
MOST_LISTED, BEST_LISTED = 7, 5


@dataclass(frozen=True)
class Summary:
    method: str
    answers: list[Answer]
    other_totals: list[str]
    worries: list[str]
    more_worries: list[str]  # which do not fit
    chart: Chart
    listing: Listing


def summary(study: Study, lake: Lake, found: Headline, stale: Collection[str]) -> Summary:
    credited = [] if "settle" in stale else beside_measured(study, lake, found)
    return Summary(
        method_in_words(found),
        answers(lake, found, stale),
        [*other_totals(lake, found), *credited],
        *worries(study, lake, found, "impacts" in stale),
        _chart(found),
        _first_listing(found),
    )


def _chart(found: Headline) -> Chart:
    events, units = found.events, Units.of(found)
    kind = events.name
    if events.direction.nunique() > 1:
        kind = events.direction.map({DOWN: "Asked for less load", UP: "Asked for more load"})
    by_kind = bool(kind.notna().all()) and 1 < kind.nunique() <= MOST_KINDS
    if not by_kind:
        kind = pd.Series("Saving", events.index)
    series = [
        Series(
            name,
            events.event_id.tolist(),
            numbers(events.kw.where(kind == name) / units.size),
            "bar" if len(events) <= MOST_BARS else "dots",
            numbers((events.half_width_kwh / events.hours).where(kind == name) / units.size),
        )
        for name in kind.unique()
    ]
    title = "Mean saving in each event, with 90% intervals"
    if (events.direction == UP).any():
        title += "; added load is below zero"
    return Chart(title, "Event, in order of time", f"Saving ({units.power})", series, series_take_turns=by_kind)


def _label(event: pd.Series) -> str:
    return str(event.event_id) + (f" ({event.name})" if event.name else "")


def _figures(event: pd.Series, units: Units) -> list[str]:
    """Give what an event delivered: the energy, its interval, the mean power, and the share of the load."""
    kwh = DELIVERY[event.direction][0] * event.savings_kwh
    percent = 100 * kwh / abs(event.counterfactual_kwh) if event.counterfactual_kwh else None
    return [
        units.number(kwh),
        units.interval(kwh, event.half_width_kwh),
        units.number(kwh / event.hours),
        figure(percent),
    ]


def _headers(direction: str, units: Units) -> list[str]:
    verb = DELIVERY[direction][1].title()
    return [f"{verb} {units.power}h", "90% interval", f"Mean {units.power}", "% of load"]


def _measured(event: pd.Series) -> str:
    return f"{figure(event.meters, 0)}/{figure(event.participants, 0)}"


def _first_listing(found: Headline) -> Listing:
    units, (sign, _) = Units.of(found), DELIVERY[found.direction]
    events = shown = found.events[found.events.direction == found.direction]
    title = "Savings by event" if found.direction == DOWN else "Load added by event"
    if len(events) > MOST_LISTED:
        shown = events.sort_values("kw", ascending=sign < 0, kind="stable")[:BEST_LISTED]
        title = f"The best {BEST_LISTED} of {len(events):,} events"
    rows = [
        [_label(row), row.when, figure(row.hours, 0), _measured(row), *_figures(row, units)]
        for row in shown.itertuples()
    ]
    last_row = []
    if (total := found.totals.get(found.direction)) and len(events) > 1:
        kwh, mean_kw = sign * total.kwh, sign * total.mean_kw
        percent = figure(100 * kwh / total.load_kwh) if total.load_kwh else ABSENT
        figures = [units.number(kwh), units.interval(kwh, total.half_kwh), units.number(mean_kw), percent]
        last_row = [f"All {counted(len(events), 'event')}", "", "", "", *figures]
    headers = ["Event", "Start", "Hours", "Meters measured", *_headers(found.direction, units)]
    return Listing(title, headers, rows, last_row, shown.event_id.tolist(), minor_columns=[1, 2, 3, 7])


def every_event(found: Headline) -> PageSection:
    """List each method's figures for each event."""
    units, listings = Units.of(found), []
    totals = found.of_methods[found.of_methods.participants > 0] if len(found.methods) > 1 else found.of_methods
    for (direction, method), events in totals.groupby(["direction", "method"]):
        sign, rows = DELIVERY[direction][0], []
        for row in events.itertuples():
            scaled = [units.number(sign * row.scaled_kwh), units.interval(sign * row.scaled_kwh, row.scaled_half_kwh)]
            rows.append([_label(row), row.when, _measured(row), *_figures(row, units), *scaled, _remarks(row)])
        headers = ["Event", "Start", "Meters measured", *_headers(direction, units)]
        headers += [f"Scaled {units.power}h", "Its 90% interval", "Note"]
        title = "Savings" if direction == DOWN else "Load added in events that asked for more"
        listings.append(Listing(f"{title} ({METHODS[method]})", headers, rows, event_ids=events.event_id.tolist()))
    note = "A scaled figure adds an estimate for the participants and the hours that could not be measured."
    return PageSection("events", "Every event", [note], listings=listings)


def _remarks(event: pd.Series) -> str:
    if not event.participants:
        return "no participants"
    left_out = f"{event.strata_left_out:.0f} of {event.strata:.0f} groups left out: {words_of(str(event.reasons))}"
    applies = {
        "cannot be told from zero": abs(event.savings_kwh) <= event.half_width_kwh,
        "provisional": event.provisional,
        left_out: event.strata_left_out,
    }
    return "; ".join(remark for remark, is_true in applies.items() if is_true)
