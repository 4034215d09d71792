"""The report's sections for phases and experiments, and for the results of the other commands."""

import calendar
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from types import ModuleType

from drspark.lake import tables
from drspark.lake.store import Lake
from drspark.methods.evaluation.groups import ALL
from drspark.methods.placebo.metrics import is_variant
from drspark.reports import designs
from drspark.reports.charts import Chart, Series, numbers, power_unit
from drspark.reports.headline import Headline
from drspark.reports.html.section import PageSection
from drspark.reports.html.settlement import settlement_section
from drspark.reports.outlook import predictions, scores, values
from drspark.reports.terminal import assessment, evaluation
from drspark.settings.study import Study

MOST_METHODS_CHARTED = 14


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


def other_results(study: Study, lake: Lake, found: Headline | None, stale: Sequence[str]) -> list[PageSection]:
    makers: dict[tables.Table, Callable[[Study, Lake], PageSection]] = {
        tables.EVENT_VALUES: partial(_of_briefing, "value", "What it was worth", values),
        tables.SETTLEMENT_TOTALS: partial(settlement_section, found=found),
        tables.PREDICTIONS: partial(_of_briefing, "predict", "The upcoming events", predictions),
        tables.SCORE_SUMMARIES: partial(_of_briefing, "target", "Whom to keep and whom to recruit", scores),
        tables.ACCURACY: _accuracy,
        tables.EX_POST_EVENTS: _ex_post,
        tables.EX_ANTE_IMPACTS: _ex_ante,
    }
    return [
        replace(make(study, lake), is_stale=table.stage in stale) for table, make in makers.items() if lake.has(table)
    ]


def _of_briefing(stage: str, title: str, module: ModuleType, study: Study, lake: Lake) -> PageSection:
    briefing = module.briefing(study, lake)
    return PageSection(stage, title, briefing.notes, module.charts(study, lake), briefing.listings, briefing.warnings)


def _accuracy(study: Study, lake: Lake) -> PageSection:
    accuracy = lake.collect(tables.ACCURACY).to_pandas()
    top = assessment.headline(accuracy, study.assess).dropna(subset="rank")
    top = top[~is_variant(top.method)]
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
    notes = [*assessment.recommendation(accuracy, study.assess), *advice]
    notes += [*assessment.untested_sizes(accuracy, study.assess), *assessment.COLUMNS]
    return PageSection(
        "assess",
        "Which method is most accurate here",
        notes,
        [chart],
        [*assessment.listings(accuracy, study.assess), *sizes],
    )


def _ex_post(study: Study, lake: Lake) -> PageSection:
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
    notes, listings = evaluation.ex_post_notes(study, lake), evaluation.ex_post_listings(study, lake)
    return PageSection("evaluate", "Ex post evaluation", notes, charts, listings, warnings)


def _ex_ante(study: Study, lake: Lake) -> PageSection:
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
    return PageSection(
        "forecast",
        "Ex ante forecast",
        notes,
        [Chart(f"Load impact on each month's peak day in {year}", "Month", f"Impact ({unit})", series)],
        evaluation.ex_ante_listings(lake),
        evaluation.ex_ante_warnings(study, lake),
    )
