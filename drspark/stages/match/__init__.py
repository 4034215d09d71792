"""`match`: a comparison group for each stratum and sampling period, and how well it matches.

`stage` chooses the groups, and `quality` tests them. A pool too large for one task is searched in `shards`. Stratified
and clustered groups are drawn `by_cells`.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from drspark.stages.common.stage import ALL_TIME as ALL_TIME
from drspark.stages.common.stage import Reads, Stage

if TYPE_CHECKING:
    from drspark.methods.calendar.events import Batch as Batch
    from drspark.settings.assessment import Assess as Assess
    from drspark.settings.evaluation import Evaluate as Evaluate
    from drspark.settings.evaluation import Forecast as Forecast
    from drspark.settings.evaluation import Withhold as Withhold
    from drspark.settings.markets.qualification import Qualification as Qualification
    from drspark.settings.measurement import Eligibility as Eligibility
    from drspark.settings.measurement import Impacts as Impacts
    from drspark.settings.measurement import Matching
    from drspark.settings.settlement import Settlement as Settlement
    from drspark.settings.study import Study as Study
    from drspark.stages.common.catalog import Catalog as Catalog


@dataclass(frozen=True)
class MatchInputs:
    matching: Matching
    seed: int


STAGE = Stage(
    name="match",
    help="Choose the comparison groups, and test how well they match.",
    doing="choosing comparison groups",
    revision=4,
    inputs=lambda study, catalog: MatchInputs(study.matching, study.seed),
    reads=lambda inputs, catalog, batch: Reads(results=["shapes"]),
    in_batches=True,
)
