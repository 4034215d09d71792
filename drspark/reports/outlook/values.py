"""What `value` shows."""

from dataclasses import replace

import numpy as np
import pandas as pd

from drspark.inputs.layouts.grid_series import AVOIDED_COSTS
from drspark.lake import tables
from drspark.lake.store import Lake
from drspark.reports.cautions import MOST_NAMED, by_sentence
from drspark.reports.charts import Chart, Series, numbers
from drspark.reports.event_totals import event_totals, events_in_order
from drspark.reports.headline import leading_methods
from drspark.reports.terminal.console import show_briefing
from drspark.reports.text import Briefing, Listing, decimals_for, figure, first_few, span
from drspark.settings.study import Study

MOST_EVENTS = 30
# The participants who were not measured are worth a word if they are more than this share.
NOTABLE_SCALING = 0.02


def _events(study: Study, lake: Lake) -> pd.DataFrame:
    return events_in_order(study, lake)[["event_id", "when"]].merge(lake.collect(tables.EVENT_VALUES).to_pandas())


def briefing(study: Study, lake: Lake) -> Briefing:
    events, season = _events(study, lake), lake.collect(tables.SEASON_VALUES).to_pandas().iloc[0]
    notes = [] if len(events) <= MOST_EVENTS else ["The table event_values has each event."]
    if not any(study.impacts.phases):
        notes.append(
            "Only event hours count. To count pre-cooling and snapback, set impacts.hours_before and hours_after."
        )
    listings = [_of_events(events), _of_season(season), _credits(lake)]
    return Briefing(
        listings,
        notes,
        [
            *_about_the_unmeasured(events, season),
            *_about_gaps(events),
            *_about_costs(study, lake, season),
        ],
    )


def show_values(study: Study, lake: Lake) -> None:
    found = briefing(study, lake)
    show_briefing(replace(found, warnings=[*found.warnings, *_cautions(study, lake)]))


def _of_events(events: pd.DataFrame) -> Listing:
    columns = {
        "Event": events.event_id,
        "Start": events.when,
        "Saved kWh": events.savings_kwh.map(figure),
        "Energy value": [figure(value, 2) for value in events.value],
        "90% interval": [span(row.value_low, row.value_high, 2) for row in events.itertuples()],
        "In event hours": [figure(value, 2) for value in events.event_hours_value],
        "Capacity value": [figure(value, 2) for value in events.capacity_value],
        "CO2 kg": events.co2_kg.map(figure),
        "Why not": events.reason.fillna("").str.replace(" ", ", ").str.replace("_", " "),
    }
    cells = pd.DataFrame({name: list(column) for name, column in columns.items() if set(column) - {"-", ""}})
    rows = cells.to_numpy().tolist() if len(cells) <= MOST_EVENTS else []
    return Listing("What each event was worth, over all its phases", list(cells), rows)


def _of_season(season: pd.Series) -> Listing:
    names = {
        "Energy value": ("value", "value_low", "value_high"),
        "Capacity value": ("capacity_value", "capacity_value_low", "capacity_value_high"),
        "Administration": ("administration_cost",),
        "Incentives": ("incentive_cost",),
        "Benefit-cost ratio": ("benefit_cost_ratio", "benefit_cost_ratio_low", "benefit_cost_ratio_high"),
        "CO2 avoided, kg": ("co2_kg", "co2_low_kg", "co2_high_kg"),
    }
    cells = []
    for name, (column, *bounds) in names.items():
        if np.isfinite(season[column]):
            cells.append(
                [name, figure(season[column], 2), span(season[bounds[0]], season[bounds[1]], 2) if bounds else ""]
            )
    events = f"{season.events:,.0f} of {season.events + season.events_left_out:,.0f} events"
    return Listing(f"The season: {events}, in the prices' currency", ["Figure", "Total", "90% interval"], cells)


def _credits(lake: Lake) -> Listing:
    rows = lake.collect(tables.CREDITED_SAVINGS).to_pandas()
    rows = rows[rows.event_id.isna()].sort_values("rule")
    decimals = decimals_for(rows.measured_kwh)
    cells = [
        [
            *(row.rule, figure(row.credited_kwh, decimals), figure(row.measured_kwh, decimals)),
            *(span(row.measured_low_kwh, row.measured_high_kwh, decimals), figure(row.payment, 2)),
            figure(row.payment / abs(row.measured_kwh) if row.measured_kwh else None, 2),
        ]
        for row in rows.itertuples()
    ]
    headers = ["Rule", "Credited kWh", "Measured kWh", "90% interval", "Paid", "Paid for each measured kWh"]
    return Listing("Credited beside measured, in event hours and for all participants", headers, cells)


def _about_the_unmeasured(events: pd.DataFrame, season: pd.Series) -> list[str]:
    events = events[events.meters > 0]
    if events.empty or (share := events.meters.sum() / events.participants.sum()) > 1 - NOTABLE_SCALING:
        return []
    warning = f"The values are of the {share:.0%} of the participants who were measured."
    if np.isfinite(season.scaled_value) and events.scaled_value.count() == events.value.count():
        warning += f" If the others saved as they did, the energy was worth {figure(season.scaled_value, 2)}."
    return [warning]


def _about_gaps(events: pd.DataFrame) -> list[str]:
    with_gaps = events.dropna(subset="notes")
    warnings = [f"{row.event_id}: {row.notes}" for row in with_gaps[:MOST_NAMED].itertuples()]
    if len(lacking := events.event_id[events.reason.notna()]):
        warnings.append(
            f"A figure that is lacking for {first_few(lacking.tolist(), MOST_NAMED)} is left out of the season's "
            "total, and is never taken for zero. event_values.reason says why it is lacking."
        )
    return warnings


def _about_costs(study: Study, lake: Lake, season: pd.Series) -> list[str]:
    warnings, counts = [], lake.collect(tables.INGEST_COUNTS).to_pandas()
    has_ratio, costs = np.isfinite(season.benefit_cost_ratio), season[["administration_cost", "incentive_cost"]]
    if has_ratio and costs.isna().any():
        warnings.append(
            f"The benefit-cost ratio leaves out a cost that is not known. Set value.{costs.isna().idxmax()}."
        )
    if has_ratio and season.events_left_out:
        warnings.append("The benefit-cost ratio has all of the costs, but the benefits of only some events.")
    if not has_ratio and costs.sum() > 0:
        warnings.append("There is no benefit-cost ratio, since that needs a price for every hour of every event.")
    if len(avoided := counts[counts.reason == AVOIDED_COSTS]):
        warnings.append(f"{avoided.example.iloc[0][0].upper()}{avoided.example.iloc[0][1:]}.")
        if "prices" in set(avoided.input) and (study.value.capacity_price_per_kw_year or study.value.line_loss_share):
            warnings.append("Its total already has capacity and losses, so those of [value] count them twice.")
    return warnings


def _cautions(study: Study, lake: Lake) -> list[str]:
    """A value is no surer than its saving."""
    totals = event_totals(study, lake)
    totals = totals[totals.method.isin(leading_methods(lake, study.impacts.methods))]
    return by_sentence(totals.main_cautions, totals.event_id.tolist())


def charts(study: Study, lake: Lake) -> list[Chart]:
    events, found = _events(study, lake), []
    ids = events.event_id.tolist()
    for title, axis, column, high in (
        ("Energy value of each event, with 90% intervals", "Value", "value", "value_high"),
        ("CO2 avoided in each event, with 90% intervals", "CO2 (kg)", "co2_kg", "co2_high_kg"),
    ):
        if events[column].notna().any():
            series = Series(axis, ids, numbers(events[column]), "bar", numbers(events[high] - events[column]))
            found.append(Chart(title, "Event", axis, [series]))
    return found
