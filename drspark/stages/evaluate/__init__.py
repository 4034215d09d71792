"""`evaluate`: ex post load impacts, from a reference load for each customer."""

from __future__ import annotations

from dataclasses import dataclass
from datetime import date, timedelta
from typing import TYPE_CHECKING

from drspark.errors import InputError
from drspark.stages.common.stage import Reads, Stage

if TYPE_CHECKING:
    from drspark.methods.calendar.events import Batch
    from drspark.settings.evaluation import Evaluate
    from drspark.settings.study import Study
    from drspark.stages.common.catalog import Catalog


DAYS_BEFORE, DAYS_AFTER = 60, 30


@dataclass(frozen=True)
class CalibrationInputs:
    days_before: int
    days_after: int
    min_coverage: float
    batches: list[Batch]
    seed: int


@dataclass(frozen=True)
class EvaluateInputs:
    evaluate: Evaluate
    first_day: date  # of the readings that it uses
    last_day: date
    calibration: CalibrationInputs | None  # without it, the regression gives the reference loads
    resource_by: str | None  # the column of the meters that bids name


def _inputs(study: Study, catalog: Catalog) -> EvaluateInputs:
    before, after, calibration = DAYS_BEFORE, DAYS_AFTER, None
    if study.evaluate.method == "calibrated":
        days_before, days_after = study.impacts.days_before, study.impacts.days_after
        before, after = max(before, days_before), max(after, days_after)
        batches = catalog.batches_by(study.matching)
        calibration = CalibrationInputs(days_before, days_after, study.eligibility.min_coverage, batches, study.seed)
    resource_by = study.settlement.resource_by if catalog.has_input("bids") else None
    return EvaluateInputs(study.evaluate, *_days_used(study.evaluate, catalog, before, after), calibration, resource_by)


def _days_used(settings: Evaluate, catalog: Catalog, days_before: int, days_after: int) -> tuple[date, date]:
    """Find the first and the last day: those that the study names or those around the events, if they have readings."""
    if not (events := catalog.events()):
        raise InputError("There is no event to evaluate. See [inputs.events].")
    first, last = events[0].first_day, max(event.last_day for event in events)
    start = settings.first_day or first - timedelta(days_before)
    end = settings.last_day or last + timedelta(days_after)
    if start > first or end < last:
        raise InputError(f"evaluate.first_day and last_day must take in every event, from {first} to {last}.")
    read = catalog.reading_days()
    return min(max(start, read.first), first), max(min(end, read.last), last)


def _reads(inputs: EvaluateInputs, catalog: Catalog, _: None) -> Reads:
    hours = catalog.clock.hours_of_days(inputs.first_day, inputs.last_day)
    return Reads(hours=hours, optional_inputs=["other_events", "bids"], findings_until=hours.stop)


STAGE = Stage(
    name="evaluate",
    help="Estimate ex post load impacts, and write the Protocol tables.",
    doing="regressing each customer",
    revision=7,
    inputs=_inputs,
    reads=_reads,
)
