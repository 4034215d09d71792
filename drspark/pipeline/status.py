"""What is current, stale or provisional. Nothing is written, and no reading is looked at."""

import logging
from collections.abc import Collection
from dataclasses import replace

import pyarrow.compute as pc

from drspark.errors import DamagedLakeError, InputError, SetupError
from drspark.inputs.tally import Tally
from drspark.lake import tables
from drspark.lake.placement import overlap
from drspark.lake.state import FORMAT
from drspark.pipeline.freshness import Freshness
from drspark.pipeline.stage_list import RESULTS
from drspark.reports.terminal.operations import CURRENT, DAMAGED, NOT_RUN, PROVISIONAL, STALE, Status
from drspark.reports.text import first_few
from drspark.stages.common.baseline_periods import Periods
from drspark.stages.common.context import Context
from drspark.stages.ingest.changes import InputChanges, input_changes
from drspark.stages.ingest.stage import SETTINGS, settings_fingerprint

RUNS_SHOWN = MOST_NAMED = 5
_log = logging.getLogger(__name__)


def stale_stages(context: Context, stages: Collection[str] = RESULTS) -> list[str]:
    """Those whose results are not what the ingested data and the study's settings would give."""
    made_from = context.lake.state.made_from
    if "ingest" not in made_from:
        return []
    freshness = Freshness(context)

    def is_current(stage: str) -> bool:
        try:
            return made_from[stage] == freshness.wanted(stage)
        except InputError:  # it would not even run as the study now stands
            return False

    return [stage for stage in RESULTS if stage in stages and stage in made_from and not is_current(stage)]


def _changes(context: Context) -> InputChanges:
    """What `ingest` would read now."""
    can_look = context.can_ingest and not overlap(context.study)
    ingested = context.lake.state.made_from.get("ingest")
    context = replace(context, force=False, needs_events=not ingested or "events" in ingested)
    found = input_changes(context, Tally()) if can_look else InputChanges({}, {}, set())
    if context.lake.state.made_from.get("ingest", {}).get(SETTINGS) != settings_fingerprint(context):
        found.changed.add(SETTINGS)
    return found


def _provisional_events(context: Context) -> set[str]:
    catalog = context.catalog.with_phases_of(context.study.impacts)
    periods = Periods.around(catalog, context.study.impacts)
    return {event.event_id for event in catalog.events() if periods.fitted(event).provisional}


def warn_if_out_of_date(context: Context, stages: Collection[str]) -> list[str]:
    """Warn of each of those stages whose results are stale or provisional, and return the stale ones."""
    lake = context.lake
    stages = [stage for stage in ("ingest", *RESULTS) if stage in stages and stage in lake.state.made_from]
    if not stages:
        return []
    waiting: set[str] = set()
    try:
        if not context.frames:  # which the run that gave these results has just read
            waiting = _changes(context).changed
    except (InputError, SetupError) as error:
        _log.warning(f"The inputs could not be compared with the lake, so its tables may be stale: {error}")

    if waiting:
        stale, cause = stages, f"These inputs have changed, and are not ingested yet: {', '.join(sorted(waiting))}"
    else:
        stale, cause = stale_stages(context, stages), "The data or the settings have changed since"
    for stage in stale:
        _log.warning(f"The tables of `{stage}` are stale. {cause}. Run `drspark {stage} STUDY`.")
    if "impacts" in stages:
        events = lake.collect(tables.EVENT_IMPACTS).filter(pc.field("provisional"))["event_id"].unique().to_pylist()
        if events:
            _log.warning(
                f"The tables of `impacts` are provisional for these events, until the days after them are in: "
                f"{first_few(sorted(events), MOST_NAMED)}."
            )
    if "statement" in stages and not lake.read(tables.STATEMENTS).where("status = 'provisional'").isEmpty():
        _log.warning("The tables of `statement` are provisional for a month whose readings are not all in.")
    return stale


def warn_if_table_is_out_of_date(context: Context, table: tables.Table) -> None:
    if table.is_journal or not context.lake.has(table):
        return
    try:
        # What validation found comes from every stage.
        warn_if_out_of_date(context, ("ingest", *RESULTS) if table.stage == "run" else [table.stage])
    except DamagedLakeError:
        _log.warning(f"Whether '{table.name}' is stale cannot be told while the lake is damaged.")


def status(context: Context) -> Status:
    """Until changed inputs are ingested, nobody can say which results they touch, so all count as stale."""
    lake, made_from = context.lake, context.lake.state.made_from
    found, is_ingested = _changes(context), "ingest" in made_from
    stale = {"ingest", *RESULTS} if found.changed else set(stale_stages(context))
    stages = {
        name: NOT_RUN if name not in made_from else STALE if name in stale else CURRENT for name in ("ingest", *RESULTS)
    }
    events = {}
    if is_ingested and context.catalog.events():
        wanted, provisional = Freshness(context).wanted("impacts"), _provisional_events(context)
        for batch in context.batches():
            made = made_from.get("impacts", {}).get(key := str(batch.sampling_start))
            for event_id in batch.event_ids:
                final = PROVISIONAL if event_id in provisional else CURRENT
                events[event_id] = NOT_RUN if not made else STALE if found.changed or made != wanted[key] else final
    if stages["impacts"] == CURRENT and PROVISIONAL in events.values():
        stages["impacts"] = PROVISIONAL
    for table in lake.damaged_tables():
        if table.stage in stages:
            stages[table.stage] = DAMAGED
    runs = (
        lake.collect(tables.RUNS).sort_by([("number", "descending")])[:RUNS_SHOWN]
        if lake.has(tables.RUNS)
        else tables.RUNS.schema.empty_table()
    )
    return Status(
        FORMAT,
        {name: NOT_RUN if not is_ingested else STALE if name in found.changed else CURRENT for name in found.sources},
        len(found.new),
        stages,
        events,
        [
            row | {"ended_at": row["ended_at"].isoformat(timespec="seconds")}
            for row in runs.select(["run_id", "status", "ended_at", "stages"]).to_pylist()
        ],
    )
