"""`assess`: every method's error on placebo days, where the true load is known."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from drspark.stages.common.stage import ALL_TIME, Reads, Stage

if TYPE_CHECKING:
    from drspark.settings.assessment import Assess
    from drspark.settings.measurement import Eligibility, Impacts, Matching
    from drspark.settings.settlement import Settlement
    from drspark.settings.study import Study
    from drspark.stages.common.catalog import Catalog


@dataclass(frozen=True)
class AssessInputs:
    assess: Assess
    eligibility: Eligibility
    matching: Matching
    impacts: Impacts
    settlement: Settlement
    history_days: int
    seed: int
    # Once `evaluate` has run, the settlement rules are also held against its reference loads in real events.
    has_references: bool
    methods: tuple[str, ...]  # all that there are, since it ranks them all


def _inputs(study: Study, catalog: Catalog) -> AssessInputs:
    from drspark.methods.savings.method import METHOD_NAMES

    sections = study.assess, study.eligibility, study.matching, study.impacts, study.settlement
    return AssessInputs(*sections, study.history_days, study.seed, catalog.has_table("ex_post_customers"), METHOD_NAMES)


def _reads(inputs: AssessInputs, catalog: Catalog, _: None) -> Reads:
    results = ["evaluate"] if inputs.has_references else []
    return Reads(hours=ALL_TIME, results=results, optional_inputs=["other_events"])


STAGE = Stage(
    name="assess",
    help="Rank the methods by their errors on placebo days, where the true load is known.",
    doing="running placebo tests",
    revision=8,
    inputs=_inputs,
    reads=_reads,
)
