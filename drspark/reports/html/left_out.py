"""Who and what was left out, from the rows that were read to the meters that were measured."""

import pandas as pd

from drspark.inputs.tally import Outcome
from drspark.lake import tables
from drspark.lake.store import Lake
from drspark.methods.towt.eligibility import MEANINGS
from drspark.reports.cautions import damage_listing, set_apart_listing
from drspark.reports.headline import Headline, who_was_not_measured
from drspark.reports.html.section import PageSection
from drspark.reports.plain_words import stratum_in_words, words_of
from drspark.reports.text import Listing, figure
from drspark.settings.study import Study

_OUTCOMES = [Outcome.READ, Outcome.USED, Outcome.MERGED, Outcome.REJECTED]


def reason_in_words(reason: str) -> str:
    return f"Left out: {MEANINGS.get(reason, words_of(reason))}"


def left_out(study: Study, lake: Lake, found: Headline | None) -> PageSection:
    damage = damage_listing(study, lake, lambda check: words_of(check).capitalize())
    listings = [_input_rows(lake), Listing("Damaged and doubtful readings", damage.headers, damage.rows)]
    if found is None:
        return PageSection("left-out", "What was left out", listings=listings)
    if study.quality.set_apart:
        listings.insert(0, set_apart_listing(lake))
    notes = [who_was_not_measured(found) or "Every participant was measured in the events that have a figure."]
    return PageSection(
        "left-out", "Who was left out", notes, [], [_by_group(found), _by_reason(lake, found), *listings]
    )


def _mean(count: float) -> str:
    return figure(count, 0 if float(count).is_integer() else 1)


def _of_events_with_a_figure(rows: pd.DataFrame, found: Headline) -> pd.DataFrame:
    """Keep those that the section's sentence is about, or all if no event has a figure."""
    measured = found.events.event_id[found.events.savings_kwh.notna()]
    return rows[rows.event_id.isin(measured)] if len(measured) else rows


def _by_group(found: Headline) -> Listing:
    strata = _of_events_with_a_figure(found.strata, found)
    strata = strata.assign(meters=strata.meters.where(strata.savings_kwh.notna(), 0))
    means = strata.groupby("stratum")[["participants", "meters"]].sum() / strata.event_id.nunique()
    means = means.assign(missing=means.participants - means.meters).sort_values(
        "missing", ascending=False, kind="stable"
    )
    rows = [
        [
            stratum_in_words(row.Index),
            _mean(row.participants),
            _mean(row.missing),
            figure(100 * row.missing / row.participants, 0),
        ]
        for row in means[means.missing > 0].itertuples()
    ]
    return Listing(
        "Groups with participants who were not measured, in the average event",
        ["Group", "Participants", "Not measured", "%"],
        rows,
    )


def _by_reason(lake: Lake, found: Headline) -> Listing:
    """Count the meters of the method that `meter_impacts` is of."""
    meters, strata = (
        _of_events_with_a_figure(lake.collect(table).to_pandas(), found)
        for table in (tables.EXCLUSIONS, tables.EVENT_IMPACTS)
    )
    methods, events = set(strata.method), max(strata.event_id.nunique(), 1)
    title = "Why meters were left out, in the average event"
    if "calibrated" in methods:
        title = "Why FLEXmeter's models left meters out, in the average event; the calibrated method keeps more"
    elif "flexmeter" in methods and len(methods) > 1:
        title = "Why FLEXmeter left meters out, in the average event"
    has_figure = strata.groupby(["event_id", "stratum"]).savings_kwh.count() > 0

    def row(step: str, part: pd.DataFrame) -> list[str]:
        return [
            step,
            *(_mean(part.meters[part.role == role].sum() / events) for role in (tables.TREATMENT, tables.COMPARISON)),
        ]

    modelled, rows = meters[meters.reason.isna()], [row("Called, or chosen to compare with", meters)]
    rows += [row(reason_in_words(reason), part) for reason, part in meters.groupby("reason")]
    lacks_figure = pd.MultiIndex.from_frame(modelled[["event_id", "stratum"]]).isin(has_figure.index[~has_figure])
    if lacks_figure.any():
        rows.append(row("Left out: their group has no figure", modelled[lacks_figure]))
    return Listing(title, ["Step", "Participants", "Comparison meters"], rows, row("Measured", modelled[~lacks_figure]))


def _input_rows(lake: Lake) -> Listing:
    counts, rows = lake.collect(tables.INGEST_COUNTS).to_pandas(), []
    for name, of_input in counts[counts.outcome.isin(_OUTCOMES)].groupby("input"):
        reasons = of_input[of_input.outcome == Outcome.REJECTED].groupby("reason").rows.sum()
        why = "; ".join(f"{count:,} {words_of(reason)}" for reason, count in reasons.items())
        rows.append(
            [words_of(name), *(f"{of_input.rows[of_input.outcome == each].sum():,}" for each in _OUTCOMES), why]
        )
    return Listing("Rows of the input files", ["Input", "Read", "Used", "Duplicates", "Rejected", "Why rejected"], rows)
