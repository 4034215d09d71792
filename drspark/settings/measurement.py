"""[quality], [eligibility], [matching] and [impacts]"""

from typing import Annotated, Literal

from pydantic import (
    Field,
)

from drspark.settings.section import Positive, Section, Share

BASE_STRATA = ("sector", "climate_zone", "solar")


class Quality(Section):
    max_rejected_share: Share = 0.2
    set_apart: list[Literal["stuck", "spike", "outsized"]] = []


class Eligibility(Section):
    min_coverage: Share = 0.85
    max_cvrmse: Annotated[float, Field(gt=0)] = 2.0
    cvrmse_mean: Literal["signed", "absolute"] = "signed"


class Matching(Section):
    strata: list[str] = []
    sampling_days: Annotated[int, Field(ge=8, le=366)] = 45
    batch_days: Positive = 7
    min_pool_ratio: Positive = 4
    small_group: Positive = 1000
    small_group_rounds: Positive = 4
    target_comparison_meters: Positive = 4000
    two_round_pool_ratio: Positive = 8
    advised_participants: Positive = 15
    advised_pool_ratio: Positive = 20
    advised_pool_meters: Positive = 20_000
    advised_comparison_meters: Positive = 150
    search: Literal["auto", "exact", "approximate"] = "auto"
    probes: Positive = 7
    shard_meters: Annotated[int, Field(ge=16)] = 150_000


class Impacts(Section):
    methods: Annotated[list[Literal["flexmeter", "calibrated"]], Field(min_length=1)] = ["flexmeter"]
    days_before: Annotated[int, Field(ge=8, le=366)] = 45
    days_after: Annotated[int, Field(ge=0, le=366)] = 15
    solar_guard: Share = 0.1
    summarize_by: list[str] = []
