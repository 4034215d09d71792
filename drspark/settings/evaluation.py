"""[evaluate] and [forecast]"""

from typing import Annotated, Literal

from pydantic import Field, model_validator

from drspark.settings.assessment import Window
from drspark.settings.calendar import Day
from drspark.settings.paths import StudyPath
from drspark.settings.section import Months, Positive, Section, Share


class Withhold(Section):
    residential: Positive = 100
    others: Positive = 15
    max_share: Share = 0.15


class Evaluate(Section):
    first_day: Day | None = None
    last_day: Day | None = None
    summer_months: Months = [5, 6, 7, 8, 9, 10]
    specification: Annotated[int, Field(ge=1, le=18)] | None = None
    heating: Literal["auto"] | bool = "auto"
    morning_load: bool = True
    test_days: Annotated[int, Field(ge=5, le=60)] = 15
    naics: str | None = None
    lca: str | None = None
    dual: str | None = None
    group_by: list[str] = []
    size_limits_kw: Annotated[list[Annotated[float, Field(gt=0)]], Field(min_length=2, max_length=2)] = [20, 200]
    full_dispatch_share: Share = 0.8
    average_of: list[str] = []
    withhold: Withhold = Withhold()

    @model_validator(mode="after")
    def _limits_are_in_order(self) -> "Evaluate":
        if self.first_day and self.last_day and self.first_day > self.last_day:
            raise ValueError("first_day is after last_day.")
        if self.size_limits_kw[0] > self.size_limits_kw[1]:
            raise ValueError("size_limits_kw should be the lower limit and then the upper.")
        return self


class MonthlyWindow(Section):
    months: Annotated[Months, Field(min_length=1)]
    hours: Window


class Forecast(Section):
    past_lakes: list[StudyPath] = []
    impact_years: Annotated[int, Field(ge=1, le=3)] = 3
    typical_month: Annotated[int, Field(ge=1, le=12)] = 8
    windows: Annotated[list[MonthlyWindow], Field(min_length=1)] = [
        MonthlyWindow(months=[4, 5, 6, 7, 8, 9, 10], hours=[13, 18]),
        MonthlyWindow(months=[11, 12, 1, 2, 3], hours=[16, 21]),
    ]

    @model_validator(mode="after")
    def _each_month_has_one_window(self) -> "Forecast":
        months = [month for window in self.windows for month in window.months]
        if len(months) > len(set(months)):
            raise ValueError("windows names a month twice.")
        if self.typical_month not in months:
            raise ValueError(f"windows has none for the typical_month, {self.typical_month}.")
        return self

    @property
    def window_of_month(self) -> dict[int, range]:
        return dict(sorted((month, range(*window.hours)) for window in self.windows for month in window.months))
