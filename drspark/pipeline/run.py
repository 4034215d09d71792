"""The commands that compute: which stages they need, and which of those have work to do."""

import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from dataclasses import replace
from importlib import import_module
from typing import Any

from drspark.engine.base import Engine
from drspark.errors import InputError
from drspark.lake import tables
from drspark.lake.runs import Run, holding, recorded
from drspark.lake.store import Lake
from drspark.methods.calendar.events import Batch
from drspark.pipeline.freshness import FLEXMETER, IN_BATCHES, Freshness, findings_until, is_matched
from drspark.pipeline.status import stale_stages
from drspark.settings.study import Study
from drspark.stages.common.context import Context
from drspark.stages.common.damage import list_damage
from drspark.stages.ingest.flags import note_earlier_findings
from drspark.stages.ingest.stage import ingest

# Each is the function of that name in stages/NAME/stage.py, which is imported when it has work to do.
RESULTS = ("shapes", "match", "impacts", "settle", "statement", "qualify", "evaluate", "forecast", "assess")
STAGES = ("ingest", *RESULTS, "report")
RUN = ("ingest", *FLEXMETER, "report")
Watcher = Callable[[str], AbstractContextManager[dict[str, object]]]


def unwatched(stage: str) -> AbstractContextManager[dict[str, object]]:
    return nullcontext({})


def open_study(study: Study, engine: Engine, frames: Mapping[str, Any] | None = None, force: bool = False) -> Context:
    return Context(study, Lake(study.lake, engine), frames or {}, force)


def run_stages(context: Context, names: Sequence[str] = RUN, watch: Watcher = unwatched) -> Run:
    """`watch` is entered around each stage. `force` applies to those named, and not to others that they need."""
    run, lake = Run(), context.lake
    if set(names) - {"report"}:
        with holding(lake), recorded(context.study, lake) as run:
            _compute(context, names, watch, run)
    # Files come after the run's record, so that none shows the results of a run that did not finish.
    for name in run.stages:
        if name in ("evaluate", "forecast"):
            from drspark.reports.workbooks.evaluation import write_ex_ante, write_ex_post

            (write_ex_post if name == "evaluate" else write_ex_ante)(context.study, lake)
        elif name == "statement":
            from drspark.reports.workbooks.statements import write_statements

            write_statements(context.study, lake)
    if "report" in names:
        from drspark.reports.html.page import write_report

        with watch("report"):
            write_report(context.study, lake, stale_stages(context))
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

    context = replace(context, needs_events=bool(set(names) - {"qualify"}))
    if "ingest" in names or (set(names) - set(RUN) and context.can_ingest):
        with timed("ingest") as outcome:
            outcome["had_work"] = ingest(replace(context, force=context.force and "ingest" in names))
    if needed := with_what_they_need(context, set(names) & set(RESULTS)):
        note_earlier_findings(context, _cutoffs(context))
        freshness = Freshness(context)
        for stage in needed:
            with timed(stage) as outcome:
                outcome["had_work"] = _bring_up_to_date(
                    context, stage, freshness.wanted(stage), context.force and stage in names
                )
    if run.seconds or not context.lake.has(tables.DAMAGED_READINGS):
        context.lake.start()
        list_damage(context.lake)


def _cutoffs(context: Context) -> set[int]:
    """Those of every stage, so that running one leaves the others as current as they were."""
    found = {findings_until(context, "shapes", batch) for batch in context.batches()}
    with suppress(InputError):  # a fault in its settings is reported when it runs
        found.add(findings_until(context, "evaluate") if context.events() else None)
    return {each for each in found if each is not None}


def with_what_they_need(context: Context, names: set[str]) -> list[str]:
    needed = set(names)
    if "forecast" in needed or ("assess" in needed and context.lake.has(tables.EX_POST_CUSTOMERS)):
        needed.add("evaluate")
    if "statement" in needed or ("settle" in needed and _has_statements(context)):
        needed |= {"settle", "statement"}
    if needed & {"impacts", "match"} or ("settle" in needed and is_matched(context)):
        needed |= {"shapes", "match"}
    return [name for name in RESULTS if name in needed]


def _has_statements(context: Context) -> bool:
    return (
        bool(context.study.settlement.capacity)
        or context.has_input("nominations")
        or context.lake.has(tables.STATEMENTS)
    )


def _bring_up_to_date(context: Context, stage: str, wanted: dict[str, str], force: bool) -> bool:
    made_from = context.lake.state.made_from
    current = {} if force else made_from.get(stage, {})
    if current == wanted:
        return False
    batches = context.batches() if stage in IN_BATCHES else []
    kept = [each for each in batches if current.get(str(each.sampling_start)) == wanted[str(each.sampling_start)]]
    work_out(replace(context, kept=kept), stage)
    made_from[stage] = wanted
    return True


def work_out(context: Context, stage: str) -> None:
    """Batches of events take turns only where their meters' findings differ."""
    context.lake.start()
    function = getattr(import_module(f"drspark.stages.{stage}.stage"), stage)
    if stage not in IN_BATCHES or not (waiting := context.due_batches()):
        function(replace(context, findings_until=findings_until(context, stage)))
        return
    turns: dict[int, list[Batch]] = {}
    for batch in waiting:
        turns.setdefault(context.findings_change(findings_until(context, stage, batch)), []).append(batch)
    for due in turns.values():
        waiting = [each for each in waiting if each not in due]
        function(replace(context, waiting=waiting, findings_until=findings_until(context, stage, due[0])))
        context = replace(context, kept=[*context.kept, *due])
