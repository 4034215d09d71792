"""`shapes`: each meter's eligibility and weekly load shape, in each sampling period."""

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
    from drspark.settings.measurement import Eligibility
    from drspark.settings.measurement import Impacts as Impacts
    from drspark.settings.measurement import Matching as Matching
    from drspark.settings.settlement import Settlement as Settlement
    from drspark.settings.study import Study as Study
    from drspark.stages.common.catalog import Catalog as Catalog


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
