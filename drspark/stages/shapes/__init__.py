"""`shapes`: each meter's eligibility and weekly load shape, in each sampling period."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from drspark.stages.common.stage import Reads, Stage, if_methods_do

if TYPE_CHECKING:
    from drspark.settings.measurement import Eligibility
    from drspark.settings.study import Study
    from drspark.stages.common.catalog import Catalog


@dataclass(frozen=True)
class ShapesInputs:
    eligibility: Eligibility
    phases: tuple[int, int]
    # Without the first, only copies are looked for. Without the second, only among the participants.
    needs_matches: bool
    needs_pool: bool


def _inputs(study: Study, catalog: Catalog) -> ShapesInputs:
    impacts = catalog.impacts_of(study)
    return ShapesInputs(
        study.eligibility, impacts.phases, impacts.needs_matches, set(impacts.methods) != {"experiment"}
    )


STAGE = Stage(
    name="shapes",
    help="Fit each meter's model, judge its eligibility, and store its load shape.",
    doing="fitting each meter",
    revision=4,
    inputs=_inputs,
    reads=lambda inputs, catalog, batch: Reads(hours=batch.sampling_hours, phases=inputs.phases),
    in_batches=True,
    needs_weather=if_methods_do,
)
