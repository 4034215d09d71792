"""[target]"""

from math import inf
from typing import Annotated

from pydantic import Field

from drspark.settings.section import Positive, Section


class Target(Section):
    """How `drspark target` scores the meters, and whom it lists to recruit. See docs/target.md."""

    goal_kw: Annotated[float, Field(gt=0, lt=inf)] | None = None
    """The kW that the recruits should add. Without `customers`, the list is the shortest that has `chance` of it."""
    customers: Positive | None = None
    """How many to recruit. With a goal they are the likeliest to reach it, and otherwise those who promise most."""
    chance: Annotated[float, Field(ge=0.5, lt=1)] = 0.9
    """How sure the list should be to reach the goal."""
    traits: list[str] | None = None
    """The columns of `meters` that may predict a response. By default they are all that have numbers, or up to twelve
    values, except ids and dates.
    """
