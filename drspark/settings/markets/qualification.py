"""[qualification]"""

from dataclasses import dataclass, replace
from math import inf
from typing import Annotated, Literal

from pydantic import Field

from drspark.settings.assessment import Window
from drspark.settings.calendar import Day
from drspark.settings.section import Positive, Section


@dataclass(frozen=True)
class MarketTest:
    days: int
    weekends: bool
    max_rrmse: float
    max_bias: float = inf
    passes_at_limit: bool = True
    hours: tuple[int, int] = (13, 19)
    min_days: int = 20


_TESTS = {
    "pjm": MarketTest(60, True, 0.2, passes_at_limit=False),
    "korea": MarketTest(45, False, 0.3),
    "aemo": MarketTest(60, True, 0.2, 0.04),
}


class Qualification(Section):
    """How `drspark qualify` tests whether each site's load is regular enough for each of `settlement.rules`. A key that
    is not set has the market's value. See docs/qualification.md.
    """

    market: Literal["pjm", "korea", "aemo"] | None = None
    """Whose test to apply. By default it is that of each market whose preset is among the rules, or else PJM's."""
    last_day: Day | None = None
    """The last day to test. By default it is the last whole day of the readings."""
    days: Annotated[int, Field(ge=1, le=366)] | None = None
    """How many days the test period has, counting only working days if `weekends` is false."""
    weekends: bool | None = None
    """Whether weekends and holidays are tested."""
    hours: Window | None = None
    """The clock hours to test: `[13, 19]` is 1 to 7 pm."""
    min_days: Positive | None = None
    """A site needs this many days with a baseline and readings, and no event. By default it is 20, or half of `days` if
    that is fewer.
    """
    max_rrmse: Annotated[float, Field(gt=0)] | None = None
    """The limit on the root mean square error, as a share of the mean load."""
    max_bias: Annotated[float, Field(gt=0)] | None = None
    """The limit on the mean error of either sign, as a share of the mean load."""
    site_by: str = "site_id"
    """The column of `meters` whose meters are added up as one site. A meter without a value is a site of its own."""

    def test_of(self, market: str) -> MarketTest:
        test = replace(_TESTS[market], **self.model_dump(exclude={"market", "last_day", "site_by"}, exclude_none=True))
        return replace(test, min_days=self.min_days or min(test.min_days, -(-test.days // 2)))
