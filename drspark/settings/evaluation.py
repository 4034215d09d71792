"""[evaluate] and [forecast]"""

from typing import Annotated, Any, Literal

from pydantic import Field, model_validator

from drspark.settings.assessment import Window
from drspark.settings.calendar import Day
from drspark.settings.paths import StudyPath
from drspark.settings.section import Months, Positive, Section, Share

_REGRESSION_KEYS = {"first_day", "last_day", "summer_months", "specification", "heating", "morning_load", "test_days"}


class Withhold(Section):
    """Which groups the public workbooks of `evaluate` and `forecast` may show. A group needs enough homes or enough
    other customers, and no dominant business. More groups are withheld where totals would reveal one that fails.
    """

    residential: Positive = 100
    """A group has enough customers if it has this many homes."""
    others: Positive = 15
    """A group also has enough customers if it has this many that are not homes."""
    max_share: Share = 0.15
    """A group is withheld if one business has more than this share of its load."""


class Evaluate(Section):
    """How `drspark evaluate` estimates past (ex post) load impacts, with a reference load for each participant.
    `drspark forecast` builds on its results and groups. See docs/evaluation.md.
    """

    method: Literal["calibrated", "regression"] = "calibrated"
    """Where the reference loads come from: the calibrated method, or the 2013 Demand Bidding Program's regression for
    each customer. A study that sets any of the next seven keys, and not this one, gets `"regression"`.
    """
    first_day: Day | None = None
    """The first day of readings that the regressions use, no later than the first event. By default it is 60 days
    before that event.
    """
    last_day: Day | None = None
    """The last day of readings that the regressions use, no earlier than the last event. By default it is 30 days after
    that event.
    """
    summer_months: Months = [5, 6, 7, 8, 9, 10]
    """The months, by number, that the regressions treat as summer."""
    specification: Annotated[int, Field(ge=1, le=18)] | None = None
    """The set of weather variables to use, by its number in Table A.1 of the 2013 Demand Bidding Program's evaluation.
    By default it is the one that best predicts the test days.
    """
    heating: Literal["auto"] | bool = "auto"
    """Whether the regressions have terms for heating as well as cooling. `"auto"` adds them if any event falls outside
    `summer_months`.
    """
    morning_load: bool = True
    """Whether a day's mean load from midnight to 10 am helps to predict the rest of it. Turn it off if the mornings of
    event days are unlike any others, as with early pre-cooling.
    """
    test_days: Annotated[int, Field(ge=5, le=60)] = 15
    """How many days without an event, the most like the events in temperature, are used to choose the weather variables
    and to make the placebo intervals.
    """
    percentiles: Literal["placebo", "summed_variances"] = "placebo"
    """Where the standard errors and the Protocol percentiles come from, ex post and ex ante. `"summed_variances"` adds
    up the customers' variances, as the 2013 Demand Bidding Program's evaluation does. That leaves out the errors that
    they share, and so is too narrow.
    """
    naics: str | None = None
    """The column of `meters` that holds the NAICS industry code. By default it is `naics` or `naics_code`."""
    lca: str | None = None
    """The column of `meters` that holds the local capacity area. By default it is `lca` or `local_capacity_area`."""
    dual: str | None = None
    """The column of `meters` that marks customers who are also in another program. By default it is `dual`,
    `dual_enrolled` or the like, and without one they are the customers named in `other_events`.
    """
    group_by: list[str] = []
    """Columns of `meters` to report impacts by, besides industry, area, size and dual enrolment."""
    size_limits_kw: Annotated[list[Annotated[float, Field(gt=0)]], Field(min_length=2, max_length=2)] = [20, 200]
    """A customer is small if its highest hourly load is under the first of these, in kW, and large if it is over the
    second.
    """
    full_dispatch_share: Share = 0.8
    """An event is a partial dispatch, and stays out of the average event, if it has under this share of the
    participants of the largest event to be averaged.
    """
    average_of: list[str] = []
    """The ids or names of the events that make up the average event. By default they are the weekday events, or all if
    none is on a weekday.
    """
    withhold: Withhold = Withhold()

    @property
    def sums_variances(self) -> bool:
        return self.percentiles == "summed_variances"

    @model_validator(mode="before")
    @classmethod
    def _regression_keys_choose_it(cls, keys: Any) -> Any:
        return {"method": "regression"} | keys if isinstance(keys, dict) and _REGRESSION_KEYS & set(keys) else keys

    @model_validator(mode="after")
    def _limits_are_in_order(self) -> "Evaluate":
        if self.first_day and self.last_day and self.first_day > self.last_day:
            raise ValueError("first_day is after last_day.")
        if self.size_limits_kw[0] > self.size_limits_kw[1]:
            raise ValueError("size_limits_kw should be the lower limit and then the upper.")
        return self


# The hour at which each month's five-hour window starts: up to 2024, in 2025, and from 2026 (CPUC D.25-06-048).
_RESOURCE_ADEQUACY = {
    2024: [16] * 3 + [13] * 7 + [16] * 2,
    2025: [16] * 2 + [17] * 3 + [16] * 7,
    2026: [17] * 5 + [16] * 5 + [17] * 2,
}


class MonthlyWindow(Section):
    """The hours of a forecast event in some months of the year. No month may be in two windows, and a month that is in
    none gets no forecast.
    """

    months: Annotated[Months, Field(min_length=1)]
    """The months, by number, that have these hours."""
    hours: Window
    """The clock hours at which the event starts and ends: `[13, 18]` is 1 to 6 pm."""


class Forecast(Section):
    """How `drspark forecast` estimates future (ex ante) load impacts, in 1-in-2 and 1-in-10 weather. See
    docs/evaluation.md.
    """

    past_lakes: list[StudyPath] = []
    """The lakes of earlier years' studies, on which `evaluate` has run. Their events add to each customer's record, and
    let the forecast be compared with last year's. The report shows their seasons beside this one.
    """
    impact_years: Annotated[int, Field(ge=1, le=3)] = 3
    """How many seasons of events, counting this one, a customer's expected impact is averaged over."""
    typical_month: Annotated[int, Field(ge=1, le=12)] = 8
    """The month, by number, in which the typical event day falls. It must be in one of `windows`."""
    windows: Annotated[list[MonthlyWindow], Field(min_length=1)] | None = None
    """The hours of the forecast events, by month. By default they are California's resource adequacy hours in each
    forecast year, which docs/evaluation.md lists.
    """
    response: Literal["share", "fixed_kw"] = "share"
    """Whether each customer sheds the same `"share"` of its load as in past events, or the same `"fixed_kw"`. A caution
    says if those events contradict the choice.
    """
    leave_out_non_performers: bool | str = False
    """Leave out the participants that `drspark target` finds to be non-performers, or with the name of a column of
    `meters`, those that it marks as true.
    """

    @property
    def non_performers_column(self) -> str | None:
        return self.leave_out_non_performers if isinstance(self.leave_out_non_performers, str) else None

    @model_validator(mode="after")
    def _each_month_has_one_window(self) -> "Forecast":
        months = [month for window in self.windows or () for month in window.months]
        if len(months) > len(set(months)):
            raise ValueError("windows names a month twice.")
        if self.typical_month not in self.months:
            raise ValueError(f"windows has none for the typical_month, {self.typical_month}.")
        return self

    @property
    def months(self) -> list[int]:
        return sorted(month for window in self.windows for month in window.months) if self.windows else [*range(1, 13)]

    def windows_in(self, year: int) -> dict[int, range]:
        """By month."""
        if self.windows:
            return {month: range(*window.hours) for window in self.windows for month in window.months}
        starts = _RESOURCE_ADEQUACY[min(max(year, 2024), 2026)]
        return {month: range(start, start + 5) for month, start in enumerate(starts, 1)}
