"""`settle` and `explain`: tariff baselines, five-minute results and payments, for each resource.

`baselines` applies the rules in tasks, and `control_groups` those that need a control group. `rows` turns a baseline
into a row, and `details` unpacks that into the tables.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from drspark.errors import InputError
from drspark.stages.common.stage import Reads, Stage, if_rules_do

if TYPE_CHECKING:
    from drspark.methods.calendar.events import Batch
    from drspark.settings.settlement import Settlement
    from drspark.settings.study import Study
    from drspark.stages.common.catalog import Catalog


@dataclass(frozen=True)
class SettleInputs:
    settlement: Settlement  # without its capacity terms, whose prices change no baseline
    keeps_called_hours: bool  # for `statement`
    control_source: str | None  # where control groups come from, if a rule needs them
    seed: int


def _inputs(study: Study, catalog: Catalog) -> SettleInputs:
    settings = study.settlement
    source = _control_source(settings, catalog) if settings.has_control_group else None
    return SettleInputs(settings.model_copy(update={"capacity": None}), bool(settings.capacity), source, study.seed)


def _control_source(settings: Settlement, catalog: Catalog) -> str:
    source, is_listed = settings.control.source, catalog.has_input("control_group")
    if source == "list" and not is_listed:
        raise InputError('settlement.control.source is "list", but the study has no [inputs.control_group].')
    if source == "auto":
        return "list" if is_listed else "matched"
    return source


def _reads(inputs: SettleInputs, catalog: Catalog, batch: Batch) -> Reads:
    from drspark.stages.settle.baselines import hours_needed

    # A control group's validation remembers earlier events.
    has_control_group = inputs.control_source is not None
    events = [event for event in catalog.events() if has_control_group or event.event_id in batch.event_ids]
    return Reads(
        hours=hours_needed(inputs.settlement, events, catalog),
        results=["match"] if inputs.control_source == "matched" else [],
        optional_inputs=["other_events", "bids", "control_group"],
        pool=has_control_group,
        all_batches=has_control_group,
    )


def _followers(study: Study, catalog: Catalog) -> list[str]:
    has_statements = study.settlement.capacity or catalog.has_input("nominations") or catalog.has_table("statements")
    return ["statement"] if has_statements else []


STAGE = Stage(
    name="settle",
    help="Work out settlement baselines, five-minute results and payments.",
    doing="working out baselines",
    revision=6,
    needs_weather=if_rules_do,
    inputs=_inputs,
    reads=_reads,
    in_batches=True,
    followers=_followers,
)
