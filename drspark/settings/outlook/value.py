"""[value]"""

from math import inf
from typing import Annotated

from pydantic import Field

from drspark.settings.section import Section

Money = Annotated[float, Field(ge=0, lt=inf)]


class Value(Section):
    """How `drspark value` turns savings into money and CO2. Money is in the currency of the prices. See
    docs/value.md.
    """

    location_by: str | None = None
    """The column of `meters` that names each meter's location in the prices and the emissions. By default it is
    `location`, if there is one.
    """
    line_loss_share: Annotated[float, Field(ge=0, le=0.5)] = 0
    """The share of generated energy that is lost before the meter. With 0.05, a kWh saved spares 1 / 0.95 kWh."""
    capacity_price_per_kw_year: Money | None = None
    """What a kW is worth for a year, if it is shed in the mean event hour."""
    administration_cost: Money | None = None
    """What it cost to run the program, over all of the study's events."""
    incentive_cost: Money | None = None
    """What the participants were paid. By default it is what the study's first settlement rule pays, if it pays."""
