"""What the settlement rules credit and pay, beside what was measured."""

import numpy as np
import pandas as pd

from drspark.lake import tables
from drspark.lake.store import Lake
from drspark.methods.calendar.events import DOWN, UP
from drspark.reports.cautions import of_settlements
from drspark.reports.charts import Chart, Series, numbers, power_unit
from drspark.reports.event_totals import DELIVERY, events_in_order, has_bids
from drspark.reports.headline import Headline
from drspark.reports.html.answers import Units
from drspark.reports.html.section import PageSection
from drspark.reports.plain_words import words_of
from drspark.reports.text import Listing, counted, figure, span
from drspark.settings.study import Study
from drspark.stages.value.credits import monthly_payments

MOST_RULES_CHARTED, MOST_EVENTS_CHARTED = 6, 12
_SUMS = ["baseline_kwh", "observed_kwh", "savings_kwh", "settled_kwh", "payment"]
_NOTES = [
    "A rule's credit is its baseline less the metered load. It is for all participants, so the measured saving beside "
    "it is scaled up for any who could not be measured.",
    "“Floored” counts only the five-minute intervals in which load moved as asked, so it rewards noise.",
]


def _why_no_payment(study: Study, lake: Lake) -> str:
    if study.settlement.capacity or has_bids(lake):
        return "No payment could be worked out."
    return "No payment is worked out, because the study has neither bids nor capacity terms."


def _credits(study: Study, lake: Lake, found: Headline | None) -> pd.DataFrame:
    """Give a row for each rule and event, in order of time."""
    totals, key = lake.collect(tables.SETTLEMENT_TOTALS).to_pandas(), ["event_id", "rule"]
    settled, everyone = totals[totals.reason.isna()].groupby(key), totals.groupby(key)
    rows = pd.DataFrame({"resources": everyone.resources.sum()}).join(settled[_SUMS].sum(min_count=1))
    rows["settled"] = settled.resources.sum().reindex(rows.index, fill_value=0)
    rows["why_not"] = everyone.reason.agg(lambda codes: ", ".join(map(words_of, sorted(set(codes.dropna())))))
    rows = events_in_order(study, lake)[["event_id", "direction"]].merge(rows.reset_index())
    if found is None:
        return rows.assign(scaled_kwh=np.nan, scaled_half_kwh=np.nan)
    return rows.merge(found.events[["event_id", "scaled_kwh", "scaled_half_kwh"]], "left")


def _payments(study: Study, lake: Lake, credits: pd.DataFrame) -> pd.Series:
    """Add up what each rule pays, for bids and in monthly statements. It is NaN without either."""
    monthly = monthly_payments(lake) if study.settlement.capacity and lake.has(tables.STATEMENTS) else {}
    return credits.groupby("rule").payment.sum(min_count=1).add(pd.Series(monthly, dtype=float), fill_value=0)


def beside_measured(study: Study, lake: Lake, found: Headline) -> list[str]:
    """Set the credits beside the measured saving, over the events that have both."""
    if not lake.has(tables.SETTLEMENT_TOTALS):
        return []
    credits, units, sign = _credits(study, lake, found), Units.of(found), DELIVERY[found.direction][0]
    if len(credits) and not credits.settled.any():
        return ["No event could be settled. The section on settlement says why."]
    kwh = credits[credits.direction == found.direction].dropna(subset="scaled_kwh")
    kwh = (
        kwh.pivot(index=["event_id", "scaled_kwh"], columns="rule", values="savings_kwh")
        .dropna(axis=1, how="all")
        .dropna()
    )
    if kwh.empty:
        return []
    credited, paid = (sign * kwh.sum()).sort_values(), _payments(study, lake, credits).dropna()
    sentence = f"The settlement rule {credited.index[0]} credits {units.energy(credited.iloc[0])}"
    if len(credited) > 1:
        least, most = (f"{units.energy(credited.iloc[at])} ({credited.index[at]})" for at in (0, -1))
        sentence = f"The {len(credited)} settlement rules credit from {least} to {most}"
    if len(kwh) < len(found.main_events):
        sentence += f" in {counted(len(kwh), 'event')}"
    measured = units.energy(sign * sum(kwh.index.get_level_values("scaled_kwh")))
    sentence += f", where the measured figure for all participants is {measured}."
    if (credits.settled < credits.resources)[credits.event_id.isin(kwh.index.get_level_values("event_id"))].any():
        sentence += " Some resources could not be settled."
    if paid.empty:
        return [f"{sentence} {_why_no_payment(study, lake)}"]
    amounts = " to ".join(dict.fromkeys(figure(amount, 2) for amount in (paid.min(), paid.max())))
    return [f"{sentence} The payment is {amounts}."]


def settlement_section(study: Study, lake: Lake, found: Headline | None) -> PageSection:
    credits = _credits(study, lake, found)
    paid, notes = _payments(study, lake, credits), _NOTES if found else _NOTES[1:]
    if paid.isna().all():
        notes = [*notes, _why_no_payment(study, lake)]
    elif study.settlement.capacity:
        notes = [*notes, "A rule's payment includes its monthly statements, which belong to no single event."]
    listings = [_by_rule(credits, paid), _by_event(credits)]
    return PageSection(
        "settle", "Settlement beside measurement", notes, _charts(credits), listings, of_settlements(lake)
    )


def _listing(title: str, columns: dict[str, list[str]]) -> Listing:
    return Listing(title, list(columns), [list(row) for row in zip(*columns.values(), strict=True)])


def _energies(rows: pd.DataFrame) -> dict[str, list[str]]:
    headers = {
        "baseline_kwh": "Baseline kWh",
        "observed_kwh": "Metered kWh",
        "settled_kwh": "Floored kWh",
        "savings_kwh": "Credited kWh",
        "scaled_kwh": "Measured kWh",
    }
    settled = [f"{row.settled:,}/{row.resources:,}" for row in rows.itertuples()]
    return {"Resources settled": settled} | {header: list(map(figure, rows[name])) for name, header in headers.items()}


def _by_rule(credits: pd.DataFrame, paid: pd.Series) -> Listing:
    # A measured total is comparable only if it has just the events that the rule settled.
    groups = credits.assign(scaled_kwh=credits.scaled_kwh.mask(credits.savings_kwh.isna(), 0)).groupby(
        ["rule", "direction"]
    )
    rows = groups[[*_SUMS, "settled", "resources"]].sum(min_count=1)
    rows["scaled_kwh"] = groups.scaled_kwh.agg(lambda kwh: kwh.sum(skipna=False)).where(rows.savings_kwh.notna())
    rows = rows.reset_index()
    names = rows.rule.mask(rows.direction == UP, rows.rule + ", more load").tolist()
    payments = [
        figure(paid[rule], 2) if is_first else "included above"
        for rule, is_first in zip(rows.rule, ~rows.rule.duplicated(), strict=True)
    ]
    columns = {"Rule": names, **_energies(rows), "Payment": payments if paid.notna().any() else ["-"] * len(rows)}
    return _listing("All events together, positive when load fell", columns)


def _by_event(credits: pd.DataFrame) -> Listing:
    low, high = credits.scaled_kwh - credits.scaled_half_kwh, credits.scaled_kwh + credits.scaled_half_kwh
    columns = {
        "Event": credits.event_id.tolist(),
        "Rule": credits.rule.tolist(),
        **_energies(credits),
        "Its 90% interval": list(map(span, low, high)),
        "Payment for bids": [figure(amount, 2) for amount in credits.payment],
        "Why not settled": credits.why_not.tolist(),
    }
    return _listing("Each event", columns)


def _charts(credits: pd.DataFrame) -> list[Chart]:
    events = credits.drop_duplicates("event_id").set_index("event_id")
    kwh = credits.pivot(index="event_id", columns="rule", values="savings_kwh").reindex(events.index)
    unit, size = power_unit([*kwh.to_numpy().ravel(), *events.scaled_kwh])
    axis = f"Saving ({unit}h)"
    if len(kwh) <= MOST_EVENTS_CHARTED and kwh.shape[1] <= MOST_RULES_CHARTED:
        ids = kwh.index.tolist()
        measured = Series(
            "Measured", ids, numbers(events.scaled_kwh / size), "bar", numbers(events.scaled_half_kwh / size)
        )
        series = [measured, *(Series(rule, ids, numbers(column / size), "bar") for rule, column in kwh.items())]
        return [Chart("What each rule credits", "Event", axis, series)]
    if events.scaled_kwh.notna().any():
        kwh = pd.concat([events.scaled_kwh.rename("Measured"), kwh], axis=1)
    common = kwh[events.direction == (DOWN if (events.direction == DOWN).any() else UP)].dropna()
    if kwh.shape[1] < 2 or common.empty:
        return []
    series = [Series("Saving", list(kwh.columns), numbers(common.sum() / size), "bar")]
    return [
        Chart(
            f"Savings in the {counted(len(common), 'event')} that have all these figures",
            "Rule",
            axis,
            series,
            horizontal=True,
        )
    ]
