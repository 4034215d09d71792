"""The commands that compute: which stages they need, and which of those have work to do."""

import logging
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import replace
from typing import Any

from drspark.engine.base import Engine
from drspark.errors import InputError
from drspark.inputs.verdicts import NO_WEATHER
from drspark.lake import tables
from drspark.lake.integrity.faults import REPAIR, damage_error, listed
from drspark.lake.placement import refuse_overlap
from drspark.lake.runs import Run, holding, recorded, roll_back
from drspark.lake.store import Lake
from drspark.pipeline.freshness import Freshness
from drspark.pipeline.stage_list import RESULTS
from drspark.pipeline.stage_runner import work_out
from drspark.pipeline.status import stale_stages, warn_if_out_of_date
from drspark.reports.of_stages import write_workbook
from drspark.settings.study import Study
from drspark.stages.common.context import Context
from drspark.stages.common.damage import list_damage
from drspark.stages.ingest.flags import note_earlier_findings
from drspark.stages.ingest.recovery import refuse_to_undo_deliveries
from drspark.stages.ingest.stage import ingest

STAGES = ("ingest", *RESULTS, "report")
RUN = ("ingest", "shapes", "match", "impacts", "report")
Watcher = Callable[[str], AbstractContextManager[dict[str, object]]]
_log = logging.getLogger(__name__)


def unwatched(stage: str) -> AbstractContextManager[dict[str, object]]:
    return nullcontext({})


def open_study(study: Study, engine: Engine, frames: Mapping[str, Any] | None = None, force: bool = False) -> Context:
    return Context(study, Lake(study.lake, engine), frames or {}, force)


def run_stages(context: Context, names: Sequence[str] = RUN, watch: Watcher = unwatched, repairs: bool = False) -> Run:
    """Bring the named stages up to date, and make again whatever is damaged.

    `watch` is entered around each stage. `force` applies to those named, and not to others that they need. With it,
    or with `repairs`, every file is read for damage first.
    """
    run, lake = Run(), context.lake
    computes = repairs or bool(set(names) - {"report"})
    if computes:
        refuse_overlap(context.study)
        if context.is_given("readings") and not context.is_given("weather"):
            _refuse_without_weather(context.study, names)
        with holding(lake, context.force or repairs, context.accepts_loss):
            refuse_to_undo_deliveries(context)
            with recorded(context.study, lake) as run:
                _compute(context, names, watch, run)
    # Files come after the run's record, so that none shows the results of a run that did not finish.
    for name in run.stages:
        write_workbook(name, context.study, lake)
    if "report" in names:
        from drspark.reports.html.page import write_report

        with watch("report"), lake.working():
            stale = stale_stages(context) if "ingest" in run.stages else warn_if_out_of_date(context, RESULTS)
            write_report(context, stale)
    return run


def _compute(context: Context, names: Sequence[str], watch: Watcher, run: Run) -> None:
    @contextmanager
    def timed(stage: str) -> Iterator[dict[str, object]]:
        started = time.monotonic()
        with watch(stage) as outcome:
            yield outcome
        run.stages.append(stage)
        if outcome["had_work"]:
            run.seconds[stage] = round(time.monotonic() - started, 1)

    def bring_up_to_date(stages: Sequence[str]) -> None:
        freshness = Freshness(context)
        note_earlier_findings(context, freshness.cutoffs())
        for stage in stages:
            with timed(stage) as outcome:
                force = context.force and stage in names
                outcome["had_work"] = _bring_up_to_date(context, stage, freshness.wanted(stage), force)

    context, lake = replace(context, needs_events=bool(set(names) - {"qualify", "predict"})), context.lake
    damaged = _stages_with_damage(context)
    if "ingest" in (*names, *damaged) or (set(names) - set(RUN) and context.can_ingest):
        with timed("ingest") as outcome:
            outcome["had_work"] = ingest(replace(context, force=context.force and "ingest" in names))
    needed = Freshness(context).with_what_they_need(set(names) & set(RESULTS))
    if "ingest" in lake.state.made_from and "weather" not in lake.state.made_from["ingest"]:
        _refuse_without_weather(context.study, needed)
    for table in lake.damaged_tables():
        if not table.is_journal:
            lake.give_up(table)
            lake.state.made_from.pop(table.stage, None)
    if needed or "run" in damaged:
        bring_up_to_date(needed)
    for stage in (name for name in RESULTS if name in damaged and name not in needed):
        with _dropping_results_if_refused(lake, stage):
            bring_up_to_date(Freshness(context).with_what_they_need([stage]))
    if run.seconds or damaged or not lake.has(tables.DAMAGED_READINGS):
        lake.start()
        list_damage(lake)


def _refuse_without_weather(study: Study, names: Sequence[str]) -> None:
    for name in names:
        if name in RESULTS and RESULTS[name].needs_weather(study):
            advice = ' A randomised hold-out needs none: set impacts.methods = ["experiment"].' if name in RUN else ""
            raise InputError(f"{NO_WEATHER} The stage `{name}` needs it, as the study stands.{advice}")


def _stages_with_damage(context: Context) -> set[str]:
    """Find the stages that must run again because a table of theirs is damaged, and say so."""
    lake, stages = context.lake, set()
    for table in lake.damaged_tables():
        if table.stage == "ingest" and not context.can_ingest:
            remedy = "The study names no inputs to read again. Give them to `drspark.run`, or use a backup."
            raise damage_error(lake.path, lake.faults(table), remedy)
        outcome = f"Run {REPAIR}." if table.is_journal else "It has to be made again."
        _log.warning(f"The table '{table.name}' is damaged: {listed(lake.faults(table))}. {outcome}")
        if not table.is_journal:
            stages.add(table.stage)
    return stages


@contextmanager
def _dropping_results_if_refused(lake: Lake, stage: str) -> Iterator[None]:
    """A damaged result that today's study cannot give again must not stop the commands that do not need it."""
    before = lake.state.to_json()
    try:
        yield
    except InputError as error:
        roll_back(lake, before)
        for table in tables.EVERY_TABLE.values():
            if table.stage == stage and lake.has(table):
                lake.give_up(table)
        _log.warning(f"The lake goes on without the results of `{stage}`, which cannot be made again: {error}")


def _bring_up_to_date(context: Context, stage: str, wanted: dict[str, str], force: bool) -> bool:
    """Work out the parts of a stage's results that are stale, and say whether there were any."""
    made_from = context.lake.state.made_from
    stored = {} if force else made_from.get(stage, {})
    if stored == wanted:
        return False
    work_out(context, stage, current=[part for part in wanted if stored.get(part) == wanted[part]])
    made_from[stage] = wanted
    return True
