"""[predict]"""

from math import inf
from typing import Annotated, Literal

from pydantic import Field, model_validator

from drspark.settings.section import Section

FIXED_KW, SHARE, LEARN = "fixed_kw", "share", "learn"


class Predict(Section):
    """How `drspark predict` forecasts the upcoming events. By default it learns everything from the past ones. See
    docs/predict.md.
    """

    response: Literal["learn", "fixed_kw", "share"] = "learn"
    """Whether the participants shed a `"fixed_kw"`, as batteries and pumps do, or a `"share"` of their load, as
    thermostats do.
    """
    kw_per_meter: Annotated[float, Field(gt=0, lt=inf)] | None = None
    """The kW that each participant delivers, if you would rather state it than have it learnt."""
    share_of_load: Annotated[float, Field(gt=0, le=5)] | None = None
    """The same as a share of the participants' load, such as 0.2 for a fifth."""
    weather_error_f: Annotated[float, Field(ge=0, le=20)] = 0
    """The standard deviation of the weather forecast's error, in °F. The percentiles widen by its effect."""

    @model_validator(mode="after")
    def _states_one_response(self) -> "Predict":
        if self.kw_per_meter and self.share_of_load:
            raise ValueError("give kw_per_meter or share_of_load, not both.")
        if self.is_stated and self.response not in (LEARN, FIXED_KW if self.kw_per_meter else SHARE):
            raise ValueError(f'response = "{self.response}" contradicts the response that is stated. Leave it out.')
        return self

    @property
    def is_stated(self) -> bool:
        return bool(self.kw_per_meter or self.share_of_load)
