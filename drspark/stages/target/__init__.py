"""`target`: what each meter can be expected to deliver, and whom to recruit.

`meters` gathers each meter's usage, traits and savings. `stage` has one task learn from a sample of them, and then
scores them all. `recruits` makes the list.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from drspark.stages.common.stage import ALL_TIME, Reads, Stage, if_methods_do

if TYPE_CHECKING:
    from drspark.settings.measurement import Impacts
    from drspark.settings.outlook.target import Target


@dataclass(frozen=True)
class TargetInputs:
    target: Target
    impacts: Impacts
    seed: int


STAGE = Stage(
    name="target",
    help="Score every meter's expected response, and list the customers to recruit.",
    doing="scoring the meters",
    revision=1,
    inputs=lambda study, catalog: TargetInputs(study.target, catalog.impacts_of(study), study.seed),
    reads=lambda inputs, catalog, _: Reads(hours=ALL_TIME, results=["impacts"], phases=inputs.impacts.phases),
    needs_weather=if_methods_do,
)
