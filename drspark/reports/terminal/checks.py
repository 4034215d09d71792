"""What `check` and `init` show."""

import shlex
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from drspark.inputs.survey import Survey
from drspark.inputs.tally import Outcome
from drspark.reports.cautions import copies_listing
from drspark.reports.terminal.console import print_table, say, show
from drspark.reports.text import first_few

if TYPE_CHECKING:
    from drspark.stages.ingest.check import Checked

_SUMMED = [Outcome.READ, Outcome.USED, Outcome.MERGED, Outcome.REJECTED]
_HEADINGS = {
    Outcome.REJECTED: "Rejected",
    Outcome.MERGED: "Merged",
    Outcome.NOTED: "Note",
    Outcome.SUSPECTED: "Suspect",
}


def show_counts(counts: pd.DataFrame) -> None:
    """`counts` has the rows of `ingest_counts`."""
    totals = counts.groupby(["input", "outcome"]).rows.sum()
    rows = [
        [name, *(f"{totals.get((name, str(each)), 0):,}" for each in _SUMMED)]
        for name in sorted(set(counts.input[counts.outcome == Outcome.READ]))
    ]
    print_table("Input rows", ["Input", *(each.capitalize() for each in _SUMMED)], rows, text_columns=[0])
    show_findings(counts, _HEADINGS)


def show_findings(counts: pd.DataFrame, outcomes: Iterable[Outcome]) -> None:
    for outcome in outcomes:
        for (name, reason), found in counts[counts.outcome == outcome].groupby(["input", "reason"]):
            if reason == "layout":
                continue
            first = found.sort_values(["example", "file"]).iloc[0]
            where = f" in {Path(first.file).name}" if first.file else ""
            say(
                f"{_HEADINGS[outcome]}: {name}, {reason}, {found.rows.sum():,}{where}: {first.example or ''}".rstrip(
                    ": "
                )
            )


def show_layouts(layouts: Iterable[tuple[str, str]]) -> None:
    """What each input's files were recognised as, and what was assumed of them."""
    for name, described in sorted(set(layouts)):
        say(f"Layout: {name}, {described}")


def show_check(checked: "Checked") -> None:
    if records := checked.tally.records():
        show_counts(pd.DataFrame(records))
    show_layouts((name, value) for name, topic, value in checked.tally.observations if topic == "layout")
    if checked.coverage is not None:
        headers = ["Event", "Participants", "Sampling period", "Baseline period", "Event hours", "Weather"]
        rows = [
            [event_id, *(f"{count:,}" for count in counts), "-" if pd.isna(weather) else f"{weather:.0%}"]
            for event_id, *counts, weather in checked.coverage.itertuples()
        ]
        title = "Participants with enough readings in each window, and the baseline hours of their worst station"
        print_table(title, headers, rows, text_columns=[0])
    if checked.strata is not None:
        headers = ["Stratum", "Participants", "With enough", "Pool", "With enough", "Warnings"]
        rows = [
            [stratum, *(f"{count:,}" for count in counts), warnings]
            for stratum, *counts, warnings in checked.strata.itertuples(index=False)
        ]
        print_table("Strata, with readings judged in the first sampling period", headers, rows, text_columns=[0, 5])
    if checked.copies is not None and len(checked.copies):
        show([copies_listing(checked.copies)])
    say("" if checked.tally.faults() else "\nNothing here would stop a run.")


def show_survey(file: Path, survey: Survey) -> None:
    for name, paths in survey.paths.items():
        say(f"{name}: {first_few(paths, 3)}")
        for problem in survey.problems[name]:
            say(f"  To settle: {problem}")
    if survey.missing:
        say(f"Not found: {', '.join(survey.missing)}")
    if "weather" in survey.missing:
        say("Without weather, only settlement by rules that use no temperatures can run.")
    for name, assumed in survey.assumed.items():
        say(f"No {name}: {assumed}")
    if survey.unrecognised:
        say(f"Not recognised: {', '.join(survey.unrecognised[:10])}")
    next_step = f"drspark check {shlex.quote(str(file))}"
    say(f"\nWrote {file}, with the time zone {survey.timezone}. Read it, then run: {next_step}")
