"""`impacts`: the savings of each event, hour and stratum, with intervals.

`meters` measures each meter and adds the results up, and `summaries` turns those sums into the tables. `cautions` says
what may mislead in each figure. `experiment` and `before_after` have passes of their own, in `contrasts`.
"""

from __future__ import annotations

from dataclasses import dataclass
from datetime import timedelta
from typing import TYPE_CHECKING

from drspark.stages.common.stage import Reads, Stage, if_methods_do

if TYPE_CHECKING:
    from drspark.methods.calendar.events import Batch
    from drspark.settings.measurement import Eligibility, Experiment, Impacts, Matching
    from drspark.settings.study import Study
    from drspark.stages.common.catalog import Catalog


@dataclass(frozen=True)
class ImpactsInputs:
    impacts: Impacts
    eligibility: Eligibility
    matching: Matching
    experiment: Experiment
    seed: int
    set_apart: tuple[str, ...]  # the flags


def _inputs(study: Study, catalog: Catalog) -> ImpactsInputs:
    impacts = catalog.impacts_of(study)
    return ImpactsInputs(
        impacts, study.eligibility, study.matching, study.experiment, study.seed, tuple(study.quality.set_apart)
    )


def _reads(inputs: ImpactsInputs, catalog: Catalog, batch: Batch) -> Reads:
    from drspark.methods.experiment.usual_load import usual_days

    settings, catalog = inputs.impacts, catalog.with_phases_of(inputs.impacts)
    events = [event for event in catalog.events() if event.event_id in batch.event_ids]
    first_day = events[0].first_day - timedelta(settings.days_before)
    if "experiment" in settings.methods:
        first_day = min([first_day, *usual_days(events[0], catalog.event_days, settings.days_before)])
    last_day = max(event.last_day for event in events) + timedelta(settings.days_after)
    hours = catalog.clock.hours_of_days(first_day, last_day)
    if "before_after" in settings.methods:  # which reaches back to before each enrolment
        hours = range(hours.stop)
    return Reads(hours=hours, results=["match"], phases=settings.phases)


STAGE = Stage(
    name="impacts",
    help="Work out the savings in every hour of every event day.",
    doing="measuring the events",
    revision=8,
    inputs=_inputs,
    reads=_reads,
    in_batches=True,
    needs_weather=if_methods_do,
)
