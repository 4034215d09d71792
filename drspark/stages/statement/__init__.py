"""`statement`: what each resource earns in each month of a capacity program, from the hours that `settle` wrote."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from drspark.stages.common.stage import ALL_TIME, Reads, Stage, if_rules_do

if TYPE_CHECKING:
    from drspark.settings.settlement import Settlement


@dataclass(frozen=True)
class StatementInputs:
    settlement: Settlement
    seed: int


STAGE = Stage(
    name="statement",
    help="Settle, and work out each resource's monthly capacity payments, as a table and a workbook.",
    doing="working out each month's payments",
    revision=2,
    needs_weather=if_rules_do,
    inputs=lambda study, catalog: StatementInputs(study.settlement, study.seed),
    reads=lambda *_: Reads(hours=ALL_TIME, results=["settle"], optional_inputs=["other_events", "nominations"]),
)
