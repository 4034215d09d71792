"""An account of every input row: read, and then used, merged or rejected, with the reason and an example."""

import json
from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any, NamedTuple

import numpy as np

from drspark.errors import InputError

MAX_FAULTS_SHOWN = 20
UNREADABLE_FILE = "unreadable_file"


class Outcome(StrEnum):
    READ = "read"
    USED = "used"
    MERGED = "merged"
    REJECTED = "rejected"
    NOTED = "noted"  # worth knowing, and no part of the sum
    SUSPECTED = "suspected"  # a sign of misread or faulty data, and no part of the sum
    DOUBT = "doubt"  # becomes a fault unless other rows of the input settle it
    FAULT = "fault"  # stops the run; the example is the message


class Key(NamedTuple):
    input: str
    file: str | None  # None for what is found only once the files are together
    outcome: str
    reason: str | None


@dataclass
class Tally:
    counts: dict[Key, tuple[int, str | None]] = field(default_factory=dict)
    # The names of the columns that each input has beyond the canonical ones.
    columns: dict[str, set[str]] = field(default_factory=lambda: defaultdict(set))
    # What was seen or assumed in any part of an input, as (input, topic, value).
    observations: set[tuple[str, str, str]] = field(default_factory=set)
    sums: dict[str, np.ndarray] = field(default_factory=dict)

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

    def add_to_sum(self, topic: str, counts: np.ndarray) -> None:
        self.sums[topic] = self.sums.get(topic, 0) + counts

    def observe(self, name: str, topic: str, value: str = "") -> None:
        self.observations.add((name, topic, value))

    def observed(self, name: str, topic: str) -> set[str]:
        return {value for *about, value in self.observations if about == [name, topic]}

    def doubt(self, name: str, topic: str, message: str) -> None:
        """A fault, unless the input's rows show exactly one value for `topic`."""
        self.add(name, Outcome.DOUBT, 1, topic, message)

    def resolve_doubts(self, name: str) -> None:
        values = Counter(topic for of_input, topic, _ in self.observations if of_input == name)
        for key in [key for key in self.counts if (key.input, key.outcome) == (name, Outcome.DOUBT)]:
            _, message = self.counts.pop(key)
            if values[str(key.reason)] != 1:
                self.fault(name, str(key.reason), str(message))

    def has_faults(self, name: str) -> bool:
        return bool(self.rows(name, Outcome.FAULT))

    def found(self, name: str, outcome: str, reason: str) -> tuple[int, str | None]:
        """The rows and the least example, over all files."""
        counts = [each for key, each in self.counts.items() if (key.input, *key[2:]) == (name, outcome, reason)]
        return sum(rows for rows, _ in counts), min((example for _, example in counts if example), default=None)

    def rows(self, name: str, outcome: str) -> int:
        return sum(rows for key, (rows, _) in self.counts.items() if (key.input, key.outcome) == (name, outcome))

    def faults(self) -> list[str]:
        return sorted(
            f"{message} ({rows:,} such rows.)" if rows > 1 and key.reason != UNREADABLE_FILE else str(message)
            for key, (rows, message) in self.counts.items()
            if key.outcome == Outcome.FAULT
        )

    def raise_faults(self, most_shown: int = MAX_FAULTS_SHOWN) -> None:
        if faults := self.faults():
            hidden = len(faults) - most_shown
            rest = f"... and {hidden:,} more, which `drspark check` lists."
            raise InputError("\n".join([*faults[:most_shown], rest] if hidden > 0 else faults))

    def records(self) -> list[dict[str, Any]]:
        return [{**key._asdict(), "rows": rows, "example": example} for key, (rows, example) in self.counts.items()]

    def to_json(self) -> str:
        counts = [[*key, *value] for key, value in self.counts.items()]
        columns = {name: sorted(names) for name, names in self.columns.items()}
        sums = {topic: counts.tolist() for topic, counts in self.sums.items()}
        return json.dumps([counts, columns, sorted(self.observations), sums])

    def absorb(self, tallies_as_json: Iterable[str]) -> None:
        for text in tallies_as_json:
            counts, columns, observations, sums = json.loads(text)
            for name, file, outcome, reason, rows, example in counts:
                self.add(name, outcome, rows, reason, example, file)
            for name, names in columns.items():
                self.columns[name].update(names)
            self.observations.update(map(tuple, observations))
            for topic, values in sums.items():
                self.add_to_sum(topic, np.array(values))
