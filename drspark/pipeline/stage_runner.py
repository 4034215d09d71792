"""Running one stage, with what it has declared and nothing else."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

from drspark.lake import tables
from drspark.lake.store import Lake
from drspark.methods.calendar.events import Batch, Phases
from drspark.pipeline.freshness import Freshness, ResultPart
from drspark.pipeline.stage_list import RESULTS
from drspark.stages.common.columns import check_meter_columns
from drspark.stages.common.context import Context
from drspark.stages.common.damage import write_damage
from drspark.stages.common.stage_data import StageData
from drspark.stages.ingest.program import PROGRAM_INPUTS
from drspark.stages.ingest.series import SERIES_INPUTS


def stage_data(context: Context, batches: Sequence[Batch] = ()) -> StageData:
    """Gather what a stage gets when all of those batches are due."""
    study = context.study
    labels = {name: settings.label or name for name, settings in study.inputs}
    return StageData(
        context.lake, context.clock, study.holidays, study.validation, study.extra_strata, labels, batches, batches
    )


def stage_data_for(context: Context, stage: str, event_id: str) -> StageData:
    """Gather what a stage got when it worked out that event, to explain its result."""
    context.catalog.event_named(event_id)
    parts = Freshness(context).parts(stage).values()
    part = next(part for part in parts if part.batch and event_id in part.batch.event_ids)
    data = stage_data(context, _batches(parts))
    return replace(data, findings_until=part.findings_until, phases=Phases(*part.reads.phases))


def work_out(context: Context, stage: str, current: Collection[str] = ()) -> None:
    """Run a stage on all the parts of its results but those that are `current`."""
    lake, freshness = context.lake, Freshness(context)
    inputs, parts = freshness.inputs(stage), freshness.parts(stage)
    lake.start()
    check_meter_columns(context.study, lake.column_names(tables.METERS))

    # Batches are worked out together, except where their meters' findings differ.
    turns = defaultdict(list)
    for name, part in parts.items():
        if name not in current:
            turns[context.catalog.findings_change(part.findings_until)].append(part)
    data = stage_data(context, _batches(parts.values()))
    if parts:
        data.phases = Phases(*next(iter(parts.values())).reads.phases)
    kept = _batches([parts[name] for name in parts if name in current])
    writable = {table for table in tables.EVERY_TABLE.values() if table.stage == stage}
    readable = _readable(freshness, stage, parts.values())
    # With no part due, events have only been removed, and the stage has to drop their rows.
    for due in list(turns.values()) or [[]]:
        until = due[0].findings_until if due else None
        turn = replace(data, due=_batches(due), kept=kept, findings_until=until, damage=[])
        as_of = due[0].reads.as_of if due else None
        with lake.scratch(), _as_it_stood(context, stage, as_of) as earlier, lake.limited_to(readable, writable):
            RESULTS[stage].run(inputs, replace(turn, earlier_lake=earlier))
            write_damage(lake, stage, turn.damage, turn.kept_periods)
        kept = [*kept, *turn.due]


@contextmanager
def _as_it_stood(context: Context, stage: str, hour: int | None) -> Iterator[Lake | None]:
    """Work out again, from only the readings before an hour, those of a stage's sources that rest on later ones."""
    if hour is None or hour >= context.catalog.reading_hours().stop:
        yield None
        return
    earlier = replace(context, lake=context.lake.cut_short(context.clock.start_of(hour)), as_of=hour)
    freshness = Freshness(earlier)
    for source in freshness.with_what_they_need([stage], and_followers=False)[:-1]:
        if freshness.wanted(source) != context.lake.state.made_from.get(source):
            work_out(earlier, source)
    with earlier.lake.scratch():
        yield earlier.lake


def _batches(parts: Collection[ResultPart]) -> list[Batch]:
    return [part.batch for part in parts if part.batch]


def _readable(freshness: Freshness, stage: str, parts: Collection[ResultPart]) -> set[tables.Table]:
    """Find the tables that the stage's fingerprint covers."""
    writers = ["ingest", *freshness.with_what_they_need([stage], and_followers=False)]
    declared = {name for part in parts for name in part.reads.optional_inputs}
    undeclared = {table for layout, _, table in (*PROGRAM_INPUTS, *SERIES_INPUTS) if layout.name not in declared}
    return {
        tables.EARLIER_FINDINGS,
        *(table for table in tables.EVERY_TABLE.values() if table.stage in writers),
    } - undeclared
