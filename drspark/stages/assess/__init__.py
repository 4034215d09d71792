"""`assess`: every method's error on placebo days, where the true load is known.

Reads readings, meters, participation, weather, events, other_events, and ex_post_customers if `evaluate` has run.
Writes placebo_draws and accuracy.
"""

from drspark.lake import tables
from drspark.stages.common.catalog import ALL_TIME, Catalog, Stage
from drspark.stages.common.context import Context


def _inputs(catalog: Catalog, _: None) -> list[object]:
    study = catalog.study
    references = catalog.results_of("evaluate") if _needs(catalog.context) else None
    sections = study.model_dump(
        include={"assess", "eligibility", "matching", "impacts", "settlement", "seed"}, warnings=False
    )
    return [catalog.program("assess", ALL_TIME), sections, references, "holidays" in study.model_fields_set]


def _needs(context: Context) -> list[str]:
    """The evaluation's method is ranked too, once it has run."""
    return ["evaluate"] if context.lake.has(tables.EX_POST_CUSTOMERS) else []


STAGE = Stage("assess", "running placebo tests", revision=4, inputs=_inputs, needs=_needs)
