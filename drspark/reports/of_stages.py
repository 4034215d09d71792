"""What follows a stage: a summary on the terminal, and for some a workbook. A stage needs neither."""

from pkgutil import resolve_name

from drspark.inputs.tally import Outcome
from drspark.lake import tables
from drspark.lake.store import Lake
from drspark.reports.terminal.checks import show_findings
from drspark.reports.terminal.console import say
from drspark.settings.study import Study

# Each is a function of the study and the lake. They are named here, so that a command loads only its own.
_SUMMARIES = {
    "ingest": "terminal.run:show_rows_read",
    "match": "terminal.run:show_groups",
    "impacts": "terminal.run:show_savings",
    "settle": "terminal.settlement:show_settlements",
    "statement": "terminal.markets:show_statements",
    "qualify": "terminal.markets:show_qualifications",
    "predict": "outlook.predictions:show_predictions",
    "target": "outlook.scores:show_scores",
    "value": "outlook.values:show_values",
    "evaluate": "terminal.evaluation:show_ex_post",
    "forecast": "terminal.evaluation:show_ex_ante",
    "assess": "terminal.assessment:show_assessment",
}
# The summary of `impacts` says for itself which holidays were taken.
_ON_THE_CALENDAR = ("settle", "statement", "qualify", "predict", "target", "value", "evaluate", "forecast", "assess")
_WORKBOOKS = {
    "statement": "workbooks.statements:write_statements",
    "evaluate": "workbooks.evaluation:write_ex_post",
    "forecast": "workbooks.evaluation:write_ex_ante",
}


def show_summary(stage: str, study: Study, lake: Lake) -> None:
    if stage in _ON_THE_CALENDAR and study.holidays_remark:
        say(study.holidays_remark)
    if stage in _ON_THE_CALENDAR:  # these ingest without showing the rows read
        show_findings(lake.collect(tables.INGEST_COUNTS).to_pandas(), [Outcome.SUSPECTED])
    if stage in _SUMMARIES:
        resolve_name(f"drspark.reports.{_SUMMARIES[stage]}")(study, lake)
    else:
        names = [table.name for table in tables.TABLES.values() if table.stage == stage]
        say(f"The results are in {', '.join(names)}. `drspark export` writes a table to a file.")


def write_workbook(stage: str, study: Study, lake: Lake) -> None:
    if stage in _WORKBOOKS:
        resolve_name(f"drspark.reports.{_WORKBOOKS[stage]}")(study, lake)
