"""The report's further sections: who was left out, and the results of the other commands."""

import calendar
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from types import ModuleType
from typing import NamedTuple

import pandas as pd

from drspark.inputs.tally import Outcome
from drspark.lake import tables
from drspark.lake.store import Lake
from drspark.methods.evaluation.groups import ALL
from drspark.methods.towt.eligibility import MEANINGS
from drspark.reports import designs
from drspark.reports.cautions import damage_listing, of_settlements
from drspark.reports.charts import Chart, Series, numbers, power_unit
from drspark.reports.event_totals import events_in_order, load_increases
from drspark.reports.outlook import predictions, scores, values
from drspark.reports.terminal import assessment, evaluation
from drspark.reports.terminal.settlement import settlement_listing
from drspark.reports.text import Listing
from drspark.settings.study import Study

MOST_RULES_CHARTED, MOST_EVENTS_CHARTED, MOST_METHODS_CHARTED = 7, 12, 14


@dataclass(frozen=True)
class PageSection:
    name: str
    title: str
    notes: list[str]
    charts: list[Chart]
    listings: list[Listing]
    warnings: Sequence[str] = ()
    is_stale: bool = False


def reason_in_words(reason: str) -> str:
    return f"Left out: {MEANINGS.get(reason, reason.replace('_', ' '))}"


def design_sections(study: Study, lake: Lake) -> list[PageSection]:
    """Show the phases, if the study has any, and an experiment's groups."""
    sections = []
    if (overall := designs.phases_overall(lake)).phase.nunique() > 2:
        unit, size = power_unit(overall.savings_kwh)
        series = [
            Series(
                name,
                part.phase.str.title().tolist(),
                numbers(part.savings_kwh / size),
                "bar",
                numbers(part.half_kwh / size),
            )
            for name, part in overall.groupby("label", sort=False)
        ]
        chart = Chart("Savings of all events by phase, with 90% intervals", "Phase", f"Saving ({unit}h)", series)
        listings = [designs.overall_listing(overall), designs.phases_listing(study, lake)]
        sections.append(
            PageSection("phases", "Before, during and after", [designs.about_phases(study)], [chart], listings)
        )
    if (groups := designs.experiment_listing(study, lake)).rows:
        sections.append(PageSection("experiment", "The experiment's groups", [designs.ABOUT_GROUPS], [], [groups]))
    return sections


def left_out(study: Study, lake: Lake) -> PageSection:
    counts = lake.collect(tables.INGEST_COUNTS).to_pandas()
    outcomes = [Outcome.READ, Outcome.USED, Outcome.MERGED, Outcome.REJECTED]
    rows = []
    for name, of_input in counts[counts.outcome.isin(outcomes)].groupby("input"):
        reasons = of_input[of_input.outcome == Outcome.REJECTED].groupby("reason").rows.sum()
        why = "; ".join(f"{count:,} {reason.replace('_', ' ')}" for reason, count in reasons.items())
        rows.append(
            [name.replace("_", " "), *(f"{of_input.rows[of_input.outcome == each].sum():,}" for each in outcomes), why]
        )
    listings = [
        Listing("Rows of the input files", ["Input", "Read", "Used", "Duplicates", "Rejected", "Why rejected"], rows),
        damage_listing(study, lake),
    ]
    if lake.has(tables.EXCLUSIONS):
        listings.append(
            Listing(
                "From called to measured; a meter counts once for each event",
                ["Step", "Participants", "Comparison meters"],
                _funnel(lake),
            )
        )
    return PageSection("left-out", "Who was left out", [], [], listings)


def _funnel(lake: Lake) -> list[list[str]]:
    meters = lake.collect(tables.EXCLUSIONS).to_pandas()
    strata = lake.collect(tables.EVENT_IMPACTS).to_pandas()
    lacking = strata[(strata.method == strata.method.max()) & strata.savings_kwh.isna()][["event_id", "stratum"]]

    def row(step: str, part: pd.DataFrame, sign: str = "") -> list[str]:
        counts = (part.meters[part.role == role].sum() for role in (tables.TREATMENT, tables.COMPARISON))
        return [step, *(f"{sign if count else ''}{count:,}" for count in counts)]

    modelled, rows = meters[meters.reason.isna()], [row("Called to an event, or matched to someone who was", meters)]
    rows += [row(reason_in_words(reason), part, "-") for reason, part in meters.groupby("reason")]
    in_lacking = modelled.set_index(["event_id", "stratum"]).index.isin(pd.MultiIndex.from_frame(lacking))
    if in_lacking.any():
        rows.append(row("Left out: their stratum has no figure", modelled[in_lacking], "-"))
    return [*rows, row("Measured", modelled[~in_lacking])]


def other_results(study: Study, lake: Lake, stale: Sequence[str]) -> list[PageSection]:
    makers: dict[str, tuple[str, Callable[[Study, Lake], Parts]]] = {
        tables.EVENT_VALUES.name: ("What it was worth", partial(_of_briefing, values)),
        tables.PREDICTIONS.name: ("The upcoming events", partial(_of_briefing, predictions)),
        tables.SCORE_SUMMARIES.name: ("Whom to keep and whom to recruit", partial(_of_briefing, scores)),
        tables.SETTLEMENT_TOTALS.name: ("Settlement rules side by side", _settlement),
        tables.ACCURACY.name: ("Which method is most accurate here", _accuracy),
        tables.EX_POST_EVENTS.name: ("Ex post evaluation", _ex_post),
        tables.EX_ANTE_IMPACTS.name: ("Ex ante forecast", _ex_ante),
    }
    return [
        PageSection(table.stage, title, *make(study, lake), is_stale=table.stage in stale)
        for name, (title, make) in makers.items()
        if lake.has(table := tables.TABLES[name])
    ]


class Parts(NamedTuple):
    notes: list[str]
    charts: list[Chart]
    listings: list[Listing]
    warnings: Sequence[str] = ()


def _of_briefing(module: ModuleType, study: Study, lake: Lake) -> Parts:
    briefing = module.briefing(study, lake)
    return Parts(briefing.notes, module.charts(study, lake), briefing.listings, briefing.warnings)


def _settlement(study: Study, lake: Lake) -> Parts:
    totals, order = lake.collect(tables.SETTLEMENT_TOTALS).to_pandas(), events_in_order(study, lake).event_id
    saved = totals[totals.reason.isna()].groupby(["event_id", "rule"]).savings_kwh.sum().unstack().reindex(order)
    unit, size = power_unit(saved.to_numpy().ravel())
    if len(saved) <= MOST_EVENTS_CHARTED and saved.shape[1] <= MOST_RULES_CHARTED:
        series = [Series(rule, order.tolist(), numbers(column / size), "bar") for rule, column in saved.items()]
        chart = Chart("Savings by each rule", "Event", f"Saving ({unit}h)", series)
    else:
        is_increase = saved.index.isin(load_increases(lake))
        common = (saved if is_increase.all() else saved[~is_increase]).dropna()
        series = [Series("Saving", list(saved.columns), numbers(common.sum() / size), "bar")]
        chart = Chart(
            f"Savings in the {len(common):,} events that all these rules settle",
            "Rule",
            f"Saving ({unit}h)",
            series,
            horizontal=True,
        )
    notes = [
        "“Floored” counts only the five-minute intervals in which load was under the baseline, so it rewards noise."
    ]
    return Parts(
        notes,
        [chart] if saved.shape[1] > chart.horizontal else [],
        [settlement_listing(lake, by_event) for by_event in (False, True)],
        of_settlements(lake),
    )


def _accuracy(study: Study, lake: Lake) -> Parts:
    accuracy = lake.collect(tables.ACCURACY).to_pandas()
    top = assessment.headline(accuracy).dropna(subset="rank")
    top = top[~assessment.is_variant(top.method)]
    top = top[
        (top["rank"] <= top["rank"][:MOST_METHODS_CHARTED].max())
        | top.method.isin(["flexmeter", *study.settlement.rules])
    ]
    series = [Series("Typical error", top.method.tolist(), numbers(top.cvrmse_percent), "bar")]
    chart = Chart(
        "Typical error on days without an event; less is better",
        "Method",
        "CV(RMSE) (% of load)",
        series,
        horizontal=True,
    )
    sizes, advice = assessment.hold_out_advice(lake)
    notes = [*assessment.recommendation(accuracy), *advice, assessment.SIGNS]
    return Parts(notes, [chart], [*assessment.listings(accuracy), *sizes])


def _ex_post(study: Study, lake: Lake) -> Parts:
    hours = lake.collect(tables.EX_POST_AVERAGE_HOURS).to_pandas()
    hours = hours[hours.group == ALL].sort_values("hour_ending")
    (unit, size), x = power_unit(hours.reference_kwh), hours.hour_ending.astype(str).tolist()
    during = (hours.event_share >= 0.5).to_numpy().nonzero()[0].tolist()
    loads = [
        Series("Reference", x, numbers(hours.reference_kwh / size), "dashed"),
        Series("Observed", x, numbers(hours.observed_kwh / size)),
    ]
    impacts = [
        Series(
            "Impact",
            x,
            numbers(hours.savings_kwh / size),
            "bar",
            numbers((hours.placebo_high_kwh - hours.savings_kwh) / size),
        )
    ]
    charts = [
        Chart(title, "Hour ending", f"{name} ({unit})", series, during[:1] + during[-1:])
        for title, name, series in (
            ("The average event day", "Load", loads),
            ("Its load impact, with placebo 90% intervals", "Impact", impacts),
        )
    ]
    warnings = evaluation.ex_post_warnings(study, *(lake.collect(each).to_pandas() for each in evaluation.WARNED_OF))
    return Parts(evaluation.ex_post_notes(study, lake), charts, evaluation.ex_post_listings(study, lake), warnings)


def _ex_ante(study: Study, lake: Lake) -> Parts:
    rows = lake.collect(tables.EX_ANTE_IMPACTS).to_pandas()
    year = rows.year.min()
    peaks = rows[(rows.group == ALL) & (rows.year == year) & (rows.day == "monthly_peak")]
    means = evaluation.ex_ante_means(peaks, ["level", "weather", "month"]).sort_values(
        ["level", "weather"], ascending=False, kind="stable"
    )
    unit, size = power_unit(means.savings_kwh)
    series = [
        Series(
            f"{level.title()}, {weather}",
            [calendar.month_abbr[each] for each in part.month],
            numbers(part.savings_kwh / size),
            "line" if weather == "1-in-2" else "dashed",
        )
        for (level, weather), part in means.groupby(["level", "weather"], sort=False)
    ]
    notes = ["The portfolio leaves out customers who are also in another program."]
    return Parts(
        notes,
        [Chart(f"Load impact on each month's peak day in {year}", "Month", f"Impact ({unit})", series)],
        evaluation.ex_ante_listings(lake),
        evaluation.ex_ante_warnings(study, lake),
    )
