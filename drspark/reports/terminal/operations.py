"""What `status`, `audit` and `verify` show."""

import textwrap
from collections import Counter
from dataclasses import dataclass, field
from typing import Any

from drspark.reports.terminal.console import say, show
from drspark.reports.text import Listing

MOST_EVENTS, MOST_FILES = 20, 200
CURRENT, STALE, PROVISIONAL, NOT_RUN, DAMAGED = "current", "stale", "provisional", "not_run", "damaged"


@dataclass(frozen=True)
class Status:
    format: int
    inputs: dict[str, str]
    new_readings_files: int
    stages: dict[str, str]
    events: dict[str, str]
    runs: list[dict[str, Any]]  # the latest first


@dataclass
class Audit:
    run_id: str
    other_software: dict[str, tuple[str | None, str | None]]  # then and now
    findings: dict[str, str | None] = field(default_factory=dict)  # for each table, None if it is the same


@dataclass(frozen=True)
class Diagnosis:
    table: str
    problem: str
    remedy: str


@dataclass
class Verification:
    tables: list[str] = field(default_factory=list)  # those that were checked
    findings: list[Diagnosis] = field(default_factory=list)
    files_of_others: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def show_verification(verification: Verification) -> None:
    for finding in verification.findings:
        say(f"{finding.table}: {finding.problem}.")
        say(textwrap.indent(finding.remedy, "  "))
    for note in verification.notes:
        say(f"Note: {note}")
    if others := verification.files_of_others:
        say(f"Note: these files ({len(others):,}) are yours, or a killed run left them. No table has them:")
        say(textwrap.indent("\n".join(others[:MOST_FILES]), "  "))
    if verification.findings:
        say(f"\nThe lake is not whole: {', '.join(dict.fromkeys(each.table for each in verification.findings))}.")
    else:
        say(f"The lake is whole. Tables checked: {len(verification.tables)}.")


def show_status(status: Status) -> None:
    events = [[*pair] for pair in status.events.items() if len(status.events) <= MOST_EVENTS or pair[1] != CURRENT]
    counts = ", ".join(f"{count:,} {state}" for state, count in Counter(status.events.values()).items())
    listings = [
        Listing(
            f"Inputs ({status.new_readings_files:,} new or changed readings files)",
            ["Input", "State"],
            [[*pair] for pair in status.inputs.items()],
        ),
        Listing("Results", ["Stage", "State"], [[*pair] for pair in status.stages.items()]),
        Listing(f"Events: {counts}", ["Event", "State"], events[-MOST_EVENTS:]),
        Listing("Latest runs", ["Run", "Status", "Ended", "Stages"], [list(run.values()) for run in status.runs]),
    ]
    show(listing for listing in listings if listing.rows)


def show_audit(audit: Audit) -> None:
    show(
        [
            Listing(
                f"Run {audit.run_id}, worked out again",
                ["Table", "Diagnosis"],
                [[name, found or "same"] for name, found in audit.findings.items()],
            )
        ]
    )
    for name, (then, now) in audit.other_software.items():
        say(f"Note: the run had {name} {then}, and this replay {now}.")
    differing = sum(map(bool, audit.findings.values()))
    if audit.findings:
        say(
            f"\n{differing} of {len(audit.findings)} tables differ."
            if differing
            else "\nNo difference: the run is reproduced."
        )
    else:
        say("\nThis run has no results to work out again.")
