"""What `status` and `audit` show."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any

from drspark.reports.terminal.console import say, show
from drspark.reports.text import Listing

MOST_EVENTS = 20
CURRENT, STALE, PROVISIONAL, NOT_RUN = "current", "stale", "provisional", "not_run"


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
                ["Table", "Finding"],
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
