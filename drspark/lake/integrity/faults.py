"""The ways in which a table's file can be wrong, and the words for them."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum, auto

from drspark.errors import DamagedLakeError

REPAIR = "`drspark verify STUDY --repair`"
ACCEPT_LOSS = "`drspark verify STUDY --repair --accept-loss`"


class Part(Enum):
    """What the file is to its table."""

    ENTRY = auto()  # of the log, up to the version that is read
    DATA = auto()  # of that version
    AID = auto()  # a checkpoint or an engine's checksum, which the table can do without
    LATER_ENTRY = auto()  # one that no finished run wrote
    PAST_DATA = auto()  # only earlier runs had it, so only their audits need it
    SPARE = auto()  # the second copy of the file


@dataclass(frozen=True)
class Fault:
    table: str
    path: str  # within the table's folder
    part: Part
    problem: str

    @property
    def stops_reading(self) -> bool:
        return self.part not in (Part.PAST_DATA, Part.SPARE)

    def __str__(self) -> str:
        return f"{'the spare of ' if self.part is Part.SPARE else ''}{self.path} {self.problem}"


def listed(faults: Sequence[Fault]) -> str:
    """Name the first of a table's faults, and count the others."""
    if len(faults) == 1:
        return str(faults[0])
    return f"{faults[0]} (the first of {len(faults):,} faults)"


def damage_error(lake_path: str, faults: Sequence[Fault], remedy: str = f"Run {REPAIR}.") -> DamagedLakeError:
    by_table: dict[str, list[Fault]] = {}
    for fault in faults:
        by_table.setdefault(fault.table, []).append(fault)
    sentences = (f"the table '{table}' is damaged: {listed(of_table)}" for table, of_table in by_table.items())
    return DamagedLakeError(f"{lake_path}: {'; '.join(sentences)}. {remedy}")
