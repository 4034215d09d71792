"""`evaluate`: ex post load impacts, from a reference load for each customer.

Reads readings, meters, participation, weather, events and other_events. Writes weather_specifications,
synthetic_event_tests and the tables whose names start with ex_post.
"""

from drspark.stages.common.catalog import Catalog, Stage
from drspark.stages.common.context import Context
from drspark.stages.evaluate.stage import regression_days


def _inputs(catalog: Catalog, _: None) -> list[object]:
    first, last = regression_days(catalog.context)
    hours = catalog.context.clock.hours_of_days(first, last)
    study, calibrated_by = catalog.study, None
    if study.evaluate.method == "calibrated":
        periods = study.impacts.days_before, study.impacts.days_after, study.matching.batch_days
        calibrated_by = periods, study.eligibility.min_coverage, study.extra_strata, study.seed
    return [catalog.program("evaluate", hours), first, last, study.evaluate, calibrated_by]


def _findings_until(context: Context, _: None) -> int | None:
    if not context.events():
        return None
    last = regression_days(context)[1]
    return context.clock.hours_of_days(last, last).stop


STAGE = Stage("evaluate", "regressing each customer", revision=3, inputs=_inputs, findings_until=_findings_until)
