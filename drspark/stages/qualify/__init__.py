"""`qualify`: whether each site's load is regular enough for each settlement rule, and which rule suits it best."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from drspark.stages.common.stage import ALL_TIME, Reads, Stage, if_rules_do

if TYPE_CHECKING:
    from drspark.settings.markets.qualification import Qualification
    from drspark.settings.settlement import Settlement


@dataclass(frozen=True)
class QualifyInputs:
    qualification: Qualification
    settlement: Settlement
    seed: int


STAGE = Stage(
    name="qualify",
    help="Test whether each site's load is regular enough for each settlement rule, and find its best rule.",
    doing="testing each site",
    revision=2,
    needs_weather=if_rules_do,
    inputs=lambda study, catalog: QualifyInputs(study.qualification, study.settlement, study.seed),
    reads=lambda *_: Reads(hours=ALL_TIME, optional_inputs=["other_events"]),
)
