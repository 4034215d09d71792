"""`match`: a comparison group for each stratum and sampling period, and how well it matches.

`stage` chooses the groups, and `quality` tests them. A pool too large for one task is searched in `shards`. Stratified
and clustered groups are drawn `by_cells`.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from drspark.stages.common.stage import Reads, Stage, if_methods_do

if TYPE_CHECKING:
    from drspark.methods.calendar.events import Batch
    from drspark.settings.measurement import Matching
    from drspark.stages.common.catalog import Catalog


@dataclass(frozen=True)
class MatchInputs:
    matching: Matching
    seed: int


def _reads(inputs: MatchInputs, catalog: Catalog, batch: Batch) -> Reads:
    """The readings matter only where a pool meter repeats a participant's load."""
    from drspark.stages.common.copies import stored_copies

    if not (stored_copies(catalog.lake).sampling_start == batch.sampling_start).any():
        return Reads(results=["shapes"])
    end = max(event.day_hours.stop for event in catalog.events() if event.event_id in batch.event_ids)
    return Reads(hours=range(batch.sampling_hours.start, end), results=["shapes"])


STAGE = Stage(
    name="match",
    help="Choose the comparison groups, and test how well they match.",
    doing="choosing comparison groups",
    revision=5,
    inputs=lambda study, catalog: MatchInputs(study.matching, study.seed),
    reads=_reads,
    in_batches=True,
    needs_weather=if_methods_do,
)
