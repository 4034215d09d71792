"""[settlement.capacity]"""

from itertools import pairwise
from math import inf
from typing import Annotated, Any, Literal

from pydantic import Field, model_validator

from drspark.settings.assessment import Window
from drspark.settings.section import Months, Section

Price = Annotated[float, Field(ge=0, lt=inf)]
Finite = Annotated[float, Field(gt=-inf, lt=inf)]


class Tier(Section):
    """A range of r, the delivered kW over the nominated kW. In it, the payment is multiplied by `factor` + `slope` × r.
    The tiers must cover every r, with no overlap.
    """

    at_least: Finite | None = None
    """The least r of the tier. The lowest tier has none."""
    below: Finite | None = None
    """The r at which the next tier starts. The highest tier has none."""
    factor: Finite = 0
    """The fixed part of the multiplier. A negative multiplier is a penalty."""
    slope: Finite = 0
    """The part that grows with r."""


_SUMMER = [5, 6, 7, 8, 9, 10]
_CON_EDISON = {"method": "performance_factor", "price_per_kw_month": 18, "price_per_kwh": 1, "months": _SUMMER[:-1]}
TERMS: dict[str, dict[str, Any]] = {
    "plain": {},
    "pge_cbp": {
        "months": _SUMMER,
        "tiers": [
            {"below": 0, "factor": -0.6},
            {"at_least": 0, "below": 0.6, "factor": -0.6, "slope": 1},
            {"at_least": 0.6, "below": 0.75, "factor": 0.5},
            {"at_least": 0.75, "below": 1.05, "slope": 1},
            {"at_least": 1.05, "factor": 1.05},
        ],
    },
    "coned_csrp": _CON_EDISON,
    "coned_dlrp": _CON_EDISON,
    "elrp": {"method": "energy", "price_per_kwh": 2, "months": _SUMMER, "hours": [16, 21], "max_hours_a_year": 60},
    "pge_bip": {"method": "firm_level", "excess_charge_per_kwh": 6},
}


class Capacity(Section):
    """Monthly statements for each resource, which `drspark settle` writes if the study has this section. `terms` picks
    a set of values for the other keys, and any that you give overrides its value. See docs/statements.md.
    """

    terms: Literal["plain", "pge_cbp", "coned_csrp", "coned_dlrp", "elrp", "pge_bip"] = "plain"
    """PG&E's Capacity Bidding Program, Con Edison's two programs, California's Emergency Load Reduction Program, PG&E's
    Base Interruptible Program, or the `"plain"` defaults below.
    """
    direction: Literal["down", "up"] | None = None
    """Whether the nominations are to shed load or to add it. Only events of that direction are held against them. By
    default it is `"down"`, unless every event asks for more load.
    """
    method: Literal["tiers", "performance_factor", "energy", "firm_level"] = "tiers"
    """What a month pays for: nominated kW by the `"tiers"`, nominated kW times a `"performance_factor"`, `"energy"`
    alone, or the usual load above a `"firm_level"`.
    """
    months: Annotated[Months, Field(min_length=1)] = list(range(1, 13))
    """The months, by number, in which the program runs."""
    price_per_kw_month: Price | None = None
    """The capacity price, where a nomination has none of its own."""
    price_per_kwh: Price = 0
    """The payment for each kWh of reduction, besides."""
    tiers: Annotated[list[Tier], Field(min_length=1)] = [
        Tier(below=0),
        Tier(at_least=0, below=1, slope=1),
        Tier(at_least=1, factor=1),
    ]
    """The multiplier for each range of delivery. By default it is r, held between 0 and 1."""
    tiers_on: Literal["hours", "events"] = "hours"
    """Whether r is that of each event hour, or of the event's mean."""
    month_without_events: Literal["full", "last_factor", "nothing"] | None = None
    """What such a month pays. By default it pays in `"full"`, but a performance factor is carried on from the last
    month that had events.
    """
    energy_floor: Literal["hours", "events"] = "hours"
    """Whether an hour in which load rose earns nothing, or counts against the event's other hours."""
    hours: Window = [0, 24]
    """The clock hours in which event hours count: `[16, 21]` is 4 to 9 pm."""
    max_hours_a_year: Annotated[float, Field(gt=0)] = inf
    """A resource's event hours beyond this many in a calendar year do not count."""
    peak_hours: Window = [16, 21]
    """For `"firm_level"`, the hours of working days without an event whose mean is the usual load."""
    excess_charge_per_kwh: Price = 0
    """For `"firm_level"`, the charge for each kWh above that level in an event."""

    @model_validator(mode="before")
    @classmethod
    def _terms_fill_the_rest(cls, keys: Any) -> Any:
        return TERMS.get(str(keys.get("terms")), {}) | keys if isinstance(keys, dict) else keys

    @model_validator(mode="after")
    def _can_pay(self) -> "Capacity":
        spans = sorted(
            (-inf if each.at_least is None else each.at_least, inf if each.below is None else each.below, number)
            for number, each in enumerate(self.tiers, 1)
        )
        for low, high, number in (each for each in spans if each[0] >= each[1]):
            raise ValueError(f"tier {number} of tiers is empty: at_least is {low:g}, and below is {high:g}.")
        for (_, end, first), (start, _, second) in pairwise([(-inf, -inf, 0), *spans, (inf, inf, 0)]):
            if start < end:
                raise ValueError(
                    f"tiers {first} and {second} overlap: one starts at {start:g}, and the other ends at {end:g}."
                )
            if start > end:
                raise ValueError(f"tiers leave out the r from {end:g} to {start:g}.")
        if self.method == "firm_level" and self.price_per_kw_month is None:
            raise ValueError("a firm service level needs price_per_kw_month.")
        if self.method == "energy" and not self.price_per_kwh:
            raise ValueError('method = "energy" needs price_per_kwh.')
        return self

    @property
    def needs_nominations(self) -> bool:
        return self.method in ("tiers", "performance_factor")
