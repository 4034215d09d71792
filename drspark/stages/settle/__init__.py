"""`settle` and `explain`: tariff baselines, five-minute results and payments, for each resource.

Reads readings, meters, participation, weather and events; other_events, bids and control_group where given; and
matches, for a matched control group. Writes baselines, baseline_workings, settlements, settlement_totals,
five_minute_settlements, payments, control_meters and control_validation; and for `statement`, the called hours.
"""

from collections.abc import Iterator
from datetime import timedelta

from drspark.lake import tables
from drspark.methods.baselines.baseline import first_day_needed
from drspark.methods.baselines.loads import SIZE_DAYS
from drspark.methods.baselines.validation import LONGEST_DAYS_BACK
from drspark.methods.calendar.events import Batch
from drspark.stages.common.catalog import Catalog, Stage, end_of_baseline_period
from drspark.stages.common.context import Context
from drspark.stages.common.fingerprints import rules_as_text
from drspark.stages.settle.control_groups import control_source


def _inputs(catalog: Catalog, batch: Batch) -> list[object]:
    settings = catalog.study.settlement
    event_ids = {event_id for each in _settled_together(catalog.context, batch) for event_id in each.event_ids}
    return [
        catalog.meters("settle", batch),
        catalog.data(_hours_read(catalog, event_ids), with_pool=settings.has_control_group),
        catalog.optional_inputs("bids", "control_group"),
        sorted(event_ids),
        settings.model_dump(exclude={"capacity"}, warnings=False),
        bool(settings.capacity),
        rules_as_text(settings.parts()),
        catalog.wanted("match") if _is_matched(catalog.context) else None,
        catalog.study.seed,
    ]


def _hours_read(catalog: Catalog, event_ids: set[str]) -> range:
    settings = catalog.study.settlement
    events = [each for each in catalog.events if each.event_id in event_ids]
    days_back = max(settings.lookback_days, SIZE_DAYS)
    if settings.has_control_group:
        days_back = max(days_back, LONGEST_DAYS_BACK)
    added_back = catalog.events if settings.adds_back else []
    first_day = min(
        min([events[0].first_day, *settings.control.validated_on]) - timedelta(days_back),
        first_day_needed(events[0], added_back, days_back),
    )
    last_day = max(each.last_day for each in events) + timedelta(1)
    return catalog.context.clock.hours_of_days(first_day, last_day)


def _settled_together(context: Context, batch: Batch) -> list[Batch]:
    """A control group's validation remembers earlier events."""
    return context.batches() if context.study.settlement.has_control_group else [batch]


def _is_matched(context: Context) -> bool:
    return context.study.settlement.has_control_group and control_source(context) == "matched"


def _needs(context: Context) -> Iterator[str]:
    if _is_matched(context):
        yield "match"
    # Statements come after it, but are never left behind their settlements.
    if context.study.settlement.capacity or context.has_input("nominations") or context.lake.has(tables.STATEMENTS):
        yield "statement"


def _findings_until(context: Context, batch: Batch | None) -> int | None:
    return None if batch is None else end_of_baseline_period(context, _settled_together(context, batch)[-1])


STAGE = Stage(
    "settle",
    "working out baselines",
    revision=3,
    inputs=_inputs,
    in_batches=True,
    needs=_needs,
    findings_until=_findings_until,
)
