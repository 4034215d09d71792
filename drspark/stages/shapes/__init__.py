"""`shapes`: each meter's eligibility and weekly load shape, in each sampling period."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from drspark.stages.common.stage import Reads, Stage

if TYPE_CHECKING:
    from drspark.settings.measurement import Eligibility


@dataclass(frozen=True)
class ShapesInputs:
    eligibility: Eligibility


STAGE = Stage(
    name="shapes",
    help="Fit each meter's model, judge its eligibility, and store its load shape.",
    doing="fitting each meter",
    revision=3,
    inputs=lambda study, catalog: ShapesInputs(study.eligibility),
    reads=lambda inputs, catalog, batch: Reads(hours=batch.sampling_hours),
    in_batches=True,
)
