"""`impacts`: the savings of each event, hour and stratum, with intervals.

`meters` measures each meter and adds the results up, and `stage` turns those sums into the tables. `cautions` says what
may mislead in each figure.
"""

from __future__ import annotations

from dataclasses import dataclass
from datetime import timedelta
from typing import TYPE_CHECKING

from drspark.stages.common.stage import Reads, Stage

if TYPE_CHECKING:
    from drspark.methods.calendar.events import Batch
    from drspark.settings.measurement import Eligibility, Impacts, Matching
    from drspark.stages.common.catalog import Catalog


@dataclass(frozen=True)
class ImpactsInputs:
    impacts: Impacts
    eligibility: Eligibility
    matching: Matching
    seed: int


def _reads(inputs: ImpactsInputs, catalog: Catalog, batch: Batch) -> Reads:
    events = [event for event in catalog.events() if event.event_id in batch.event_ids]
    first_day = events[0].first_day - timedelta(inputs.impacts.days_before)
    last_day = max(event.last_day for event in events) + timedelta(inputs.impacts.days_after)
    return Reads(hours=catalog.clock.hours_of_days(first_day, last_day), results=["match"])


STAGE = Stage(
    name="impacts",
    help="Work out the savings in every hour of every event day.",
    doing="measuring the events",
    revision=4,
    inputs=lambda study, catalog: ImpactsInputs(study.impacts, study.eligibility, study.matching, study.seed),
    reads=_reads,
    in_batches=True,
)
