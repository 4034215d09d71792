"""[assess]"""

from typing import Annotated, Literal

from pydantic import AfterValidator, Field

from drspark.settings.section import Count, Months, Positive, Section, Share


def _in_order(window: list[int]) -> list[int]:
    if not 0 <= window[0] < window[1] <= 24:
        raise ValueError(f"{window} should be a first clock hour and a later end, as in [16, 20].")
    return window


Window = Annotated[list[int], Field(min_length=2, max_length=2), AfterValidator(_in_order)]


class Assess(Section):
    days: Literal["hottest", "coldest", "meter_peaks", "event_like", "all"] = "event_like"
    day_count: Positive = 10
    months: Months = []
    weekends: bool = False
    windows: list[Window] = []
    population: Literal["participants", "non_participants", "all"] = "participants"
    group_sizes: Annotated[list[Positive], Field(min_length=1)] = [1, 10, 100]
    draws: Positive = 200
    caps: list[Annotated[float, Field(gt=1)]] = [1.2, 1.3, 1.4, 1.5, 2.0, float("inf")]
    notice_hours: Count = 2
    events_per_year: list[Positive] = [25, 75]
    behaviour_share: Share = 0.2
    max_meters: Annotated[int, Field(ge=20)] = 1000
