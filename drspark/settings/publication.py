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
    """How `drspark publish` adds noise to FLEXmeter's results, so that a release hides any one meter. The guarantee is
    (ε, δ)-differential privacy. See docs/privacy.md.
    """

    epsilon: Epsilon = 2.0
    """The privacy cost ε of one release. A lower value hides a meter better, and adds more noise."""
    delta: Delta = 1e-6
    """The δ of one release, which is roughly the chance that the bound set by ε does not hold."""
    budget_epsilon: Annotated[float, Field(gt=0)] = 10.0
    """The most ε that all releases from this lake may cost together. A release that would exceed it is refused."""
    budget_delta: Delta = 1e-5
    """The most δ that all releases from this lake may cost together."""
    events: list[str] = []
    """The ids of the events to release, and by default all of them. The more hours a release has, the more noise each
    gets.
    """
    by: list[Literal["solar", "climate_zone"]] = ["solar"]
    """What to group the results by, besides sector."""
    hours_around: Count = 2
    """How many hours to release on each side of an event, within its own days. 24 gives those days whole."""
    bounds_kwh: dict[Literal["residential", "non_residential"], Bounds] = {}
    """The least and the most kWh that one meter may count for in an hour, as in `{ residential = [-5, 10] }`, chosen
    without looking at the data. For a sector without them, drspark spends a tenth of the release's cost on estimating
    them.
    """
    cutoff: Annotated[float, Field(ge=0.5, lt=1)] = 0.995
    """The share of meters that an estimated bound aims to leave unclamped. In a small group more are clamped, which
    understates savings.
    """
