"""`match`: a comparison group for each stratum and sampling period, and how well it matches.

`stage` chooses the groups, and `quality` tests them. A pool too large for one task is searched in `shards`. Stratified
and clustered groups are drawn `by_cells`.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from drspark.stages.common.stage import ALL_TIME, Reads, Stage

if TYPE_CHECKING:
    from drspark.methods.calendar.events import Batch
    from drspark.settings.assessment import Assess
    from drspark.settings.evaluation import Evaluate, Forecast, Withhold
    from drspark.settings.markets.qualification import Qualification
    from drspark.settings.measurement import Eligibility, Impacts, Matching
    from drspark.settings.settlement import Settlement
    from drspark.settings.study import Study
    from drspark.stages.common.catalog import Catalog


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
