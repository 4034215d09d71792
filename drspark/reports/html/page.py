"""The HTML report. It reads only aggregates, so it costs the same for any number of meters."""

import json
from collections.abc import Sequence

import pandas as pd

from drspark.errors import InputError
from drspark.lake import tables
from drspark.reports.headline import Headline, headline
from drspark.reports.html.events import event_details
from drspark.reports.html.left_out import left_out
from drspark.reports.html.render import render, template_named
from drspark.reports.html.seasons import seasons_section
from drspark.reports.html.sections import design_sections, other_results
from drspark.reports.html.summary import every_event, summary
from drspark.reports.html.worries import cautions_section, with_cautions_said_once
from drspark.stages.common.context import Context

REPORT = "report/index.html"
# These come before the charts of one event, and the other sections after.
_FOR_THE_MANAGER = ("cautions", "seasons", "events", "value", "settle", "predict", "target")


def _headline_if_any(context: Context) -> Headline | None:
    has_savings = context.lake.has(tables.EVENT_IMPACTS) and context.lake.collect(tables.EVENT_IMPACTS).num_rows
    return headline(context) if has_savings else None


def write_report(context: Context, stale: Sequence[str]) -> None:
    """Write the report into the lake. `stale` names the stages whose results are out of date."""
    study, lake, found = context.study, context.lake, _headline_if_any(context)
    sections, first_screen = other_results(study, lake, found, stale), None
    if not (lake.has(tables.EVENT_IMPACTS) or sections):
        raise InputError(f"{lake.path}: the lake has no results to report yet. Run `drspark run` first.")
    if found:
        first_screen = summary(study, lake, found, stale)
        cautions = cautions_section(lake, first_screen.worries, first_screen.more_worries)
        sections = [cautions, every_event(found), *design_sections(study, lake), *sections]
    sections[1:1] = seasons_section(study, lake, found)
    sections = [
        *with_cautions_said_once(sections, first_screen.worries if first_screen else []),
        left_out(study, lake, found),
    ]
    sections = [each for each in sections if each.notes or each.warnings or any(part.rows for part in each.listings)]

    runs = lake.collect(tables.RUNS).to_pandas().query("status == 'finished'").sort_values("number")
    run = runs[runs.seconds.map(lambda text: bool(json.loads(text)))].iloc[-1]
    content = render(
        "report.html",
        study=study,
        run_id=run.run_id,
        ended=f"{pd.Timestamp(run.ended_at).tz_convert(study.timezone):%Y-%m-%d %H:%M}",
        summary=first_screen,
        details=event_details(study, lake, found) if found else None,
        first_sections=[each for each in sections if each.name in _FOR_THE_MANAGER],
        last_sections=[each for each in sections if each.name not in _FOR_THE_MANAGER],
    )
    lake.check_writable()
    lake.files.write(REPORT, content)


def notebook_summary(context: Context, stale: Sequence[str], table_names: Sequence[str]) -> str:
    """Give the report's first screen as plain HTML, with no chart."""
    found = _headline_if_any(context)
    first_screen = summary(context.study, context.lake, found, stale) if found else None
    return template_named("notebook.html").render(study=context.study, summary=first_screen, tables=table_names)
