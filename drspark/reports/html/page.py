"""The HTML report. It reads only aggregates, so it costs the same for any number of meters."""

import json
from collections.abc import Sequence

import pandas as pd

from drspark.errors import InputError
from drspark.lake import tables
from drspark.lake.store import Lake
from drspark.reports.html.events import event_details
from drspark.reports.html.render import render
from drspark.reports.html.sections import design_sections, left_out, other_results
from drspark.reports.html.summary import summary
from drspark.settings.study import Study

REPORT = "report/index.html"


def write_report(study: Study, lake: Lake, stale: Sequence[str]) -> None:
    """`stale` names the stages whose results are out of date."""
    has_impacts, sections = lake.has(tables.EVENT_IMPACTS), other_results(study, lake, stale)
    if not (has_impacts or sections):
        raise InputError(f"{lake.path}: the lake has no results to report yet. Run `drspark run` first.")
    runs = lake.collect(tables.RUNS).to_pandas().query("status == 'finished'").sort_values("number")
    run = runs[runs.seconds.map(lambda text: bool(json.loads(text)))].iloc[-1]
    content = render(
        "report.html",
        study=study,
        run_id=run.run_id,
        ended=f"{pd.Timestamp(run.ended_at).tz_convert(study.timezone):%Y-%m-%d %H:%M}",
        summary=summary(study, lake, "impacts" in stale) if has_impacts else None,
        details=event_details(study, lake) if has_impacts else None,
        sections=[*design_sections(study, lake), left_out(study, lake), *sections]
        if has_impacts
        else [*sections, left_out(study, lake)],
    )
    lake.check_writable()
    lake.files.write(REPORT, content)
