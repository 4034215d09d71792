"""An account of every input row: read, and then used, merged or rejected, with the reason and an example."""

import json
from collections.abc import Iterable
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any, NamedTuple

from drspark.errors import InputError

MAX_FAULTS_SHOWN = 20
UNREADABLE_FILE = "unreadable_file"


class Outcome(StrEnum):
    READ = "read"
    USED = "used"
    MERGED = "merged"
    REJECTED = "rejected"
    NOTED = "noted"  # worth knowing, and no part of the sum
    FAULT = "fault"  # stops the run; the example is the message


class Key(NamedTuple):
    input: str
    file: str | None  # None for what is found only once the files are together
    outcome: str
    reason: str | None


@dataclass
class Tally:
    counts: dict[Key, tuple[int, str | None]] = field(default_factory=dict)
    # The names of the columns that an input has beyond the canonical ones.
    extra_columns: set[str] = field(default_factory=set)

    def add(
        self,
        name: str,
        outcome: str,
        rows: int,
        reason: str | None = None,
        example: str | None = None,
        file: str | None = None,
    ) -> None:
        if not rows:
            return
        key = Key(name, file, str(outcome), reason)
        earlier_rows, earlier_example = self.counts.get(key, (0, None))
        # The least example, so that it does not depend on the order in which tasks finish.
        self.counts[key] = (earlier_rows + int(rows), min(filter(None, (earlier_example, example)), default=None))

    def fault(self, name: str, reason: str, message: str, rows: int = 1, file: str | None = None) -> None:
        self.add(name, Outcome.FAULT, rows, reason, message, file)

    def rows(self, name: str, outcome: Outcome) -> int:
        return sum(rows for key, (rows, _) in self.counts.items() if (key.input, key.outcome) == (name, outcome))

    def faults(self) -> list[str]:
        return sorted(
            f"{message} ({rows:,} such rows.)" if rows > 1 and key.reason != UNREADABLE_FILE else str(message)
            for key, (rows, message) in self.counts.items()
            if key.outcome == Outcome.FAULT
        )

    def raise_faults(self) -> None:
        if faults := self.faults():
            hidden = len(faults) - MAX_FAULTS_SHOWN
            raise InputError("\n".join(faults[:MAX_FAULTS_SHOWN] + [f"... and {hidden:,} more."] * (hidden > 0)))

    def records(self) -> list[dict[str, Any]]:
        return [{**key._asdict(), "rows": rows, "example": example} for key, (rows, example) in self.counts.items()]

    def to_json(self) -> str:
        return json.dumps([[[*key, *value] for key, value in self.counts.items()], sorted(self.extra_columns)])

    def absorb(self, tallies_as_json: Iterable[str]) -> None:
        for text in tallies_as_json:
            counts, extra_columns = json.loads(text)
            self.extra_columns.update(extra_columns)
            for name, file, outcome, reason, rows, example in counts:
                self.add(name, outcome, rows, reason, example, file)
