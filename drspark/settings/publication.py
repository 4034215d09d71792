"""[publish]"""

from typing import Annotated, Literal

from pydantic import AfterValidator, Field

from drspark.settings.section import Count, Section

Epsilon = Annotated[float, Field(ge=1e-3, le=1e4)]
Delta = Annotated[float, Field(ge=1e-15, lt=0.1)]
LARGEST_BOUND_KWH = 1e6


def _in_order(bounds: list[float]) -> list[float]:
    if not -LARGEST_BOUND_KWH <= bounds[0] <= bounds[1] - 0.01 < LARGEST_BOUND_KWH:
        raise ValueError(f"{bounds} should be the least and the most kWh in an hour, as in [0, 8].")
    return bounds


Bounds = Annotated[list[float], Field(min_length=2, max_length=2), AfterValidator(_in_order)]


class Publish(Section):
    epsilon: Epsilon = 2.0
    delta: Delta = 1e-6
    budget_epsilon: Annotated[float, Field(gt=0)] = 10.0
    budget_delta: Delta = 1e-5
    events: list[str] = []
    by: list[Literal["solar", "climate_zone"]] = ["solar"]
    hours_around: Count = 2
    bounds_kwh: dict[Literal["residential", "non_residential"], Bounds] = {}
    cutoff: Annotated[float, Field(ge=0.5, lt=1)] = 0.995
