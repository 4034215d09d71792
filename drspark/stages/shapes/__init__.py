"""`shapes`: each meter's eligibility and weekly load shape, in each sampling period."""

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
class ShapesInputs:
    eligibility: Eligibility


STAGE = Stage(
    name="shapes",
    help="Fit each meter's model, judge its eligibility, and store its load shape.",
    doing="fitting each meter",
    revision=2,
    inputs=lambda study, catalog: ShapesInputs(study.eligibility),
    reads=lambda inputs, catalog, batch: Reads(hours=batch.sampling_hours),
    in_batches=True,
)
