"""`qualify`: whether each site's load is regular enough for each settlement rule, and which rule suits it best."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from drspark.stages.common.stage import ALL_TIME, Reads, Stage

if TYPE_CHECKING:
    from drspark.methods.calendar.events import Batch as Batch
    from drspark.settings.assessment import Assess as Assess
    from drspark.settings.evaluation import Evaluate as Evaluate
    from drspark.settings.evaluation import Forecast as Forecast
    from drspark.settings.evaluation import Withhold as Withhold
    from drspark.settings.markets.qualification import Qualification
    from drspark.settings.measurement import Eligibility as Eligibility
    from drspark.settings.measurement import Impacts as Impacts
    from drspark.settings.measurement import Matching as Matching
    from drspark.settings.settlement import Settlement
    from drspark.settings.study import Study as Study
    from drspark.stages.common.catalog import Catalog as Catalog


@dataclass(frozen=True)
class QualifyInputs:
    qualification: Qualification
    settlement: Settlement
    seed: int


STAGE = Stage(
    name="qualify",
    help="Test whether each site's load is regular enough for each settlement rule, and find its best rule.",
    doing="testing each site",
    revision=1,
    inputs=lambda study, catalog: QualifyInputs(study.qualification, study.settlement, study.seed),
    reads=lambda *_: Reads(hours=ALL_TIME, optional_inputs=["other_events"]),
)
