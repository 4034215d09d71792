"""`match`: a comparison group for each stratum and sampling period, and how well it matches.

`stage` chooses the groups, and `quality` tests them. A pool too large for one task is searched in `shards`. Stratified
and clustered groups are drawn `by_cells`.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from drspark.stages.common.stage import Reads, Stage

if TYPE_CHECKING:
    from drspark.settings.measurement import Matching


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
