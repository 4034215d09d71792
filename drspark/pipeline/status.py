"""What is current, stale or provisional. Nothing is written, and no reading is looked at."""

from drspark.errors import InputError
from drspark.inputs.tally import Tally
from drspark.lake import tables
from drspark.lake.state import FORMAT
from drspark.pipeline.freshness import IN_BATCHES, Freshness
from drspark.reports.terminal.operations import CURRENT, NOT_RUN, PROVISIONAL, STALE, Status
from drspark.stages.common.baseline_periods import Periods
from drspark.stages.common.context import Context
from drspark.stages.ingest.changes import InputChanges, input_changes
from drspark.stages.ingest.stage import SETTINGS, settings_fingerprint

_STAGES = (*IN_BATCHES, "statement", "qualify", "evaluate", "forecast", "assess")
RUNS_SHOWN = 5


def stale_stages(context: Context) -> list[str]:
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

    return [stage for stage in _STAGES if stage in made_from and not is_current(stage)]


def status(context: Context) -> Status:
    """Until changed inputs are ingested, nobody can say which results they touch, so all count as stale."""
    lake, made_from = context.lake, context.lake.state.made_from
    found = input_changes(context, Tally()) if context.can_ingest else InputChanges({}, {}, set())
    is_ingested = "ingest" in made_from
    is_waiting = bool(found.changed) or made_from.get("ingest", {}).get(SETTINGS) != settings_fingerprint(context)
    stale = {"ingest", *_STAGES} if is_waiting else set(stale_stages(context))
    stages = {
        name: NOT_RUN if name not in made_from else STALE if name in stale else CURRENT for name in ("ingest", *_STAGES)
    }
    events = {}
    if is_ingested:
        periods, wanted, by_id = (
            Periods.around(context),
            Freshness(context).wanted("impacts"),
            {each.event_id: each for each in context.events()},
        )
        for batch in context.batches():
            made = made_from.get("impacts", {}).get(key := str(batch.sampling_start))
            for event_id in batch.event_ids:
                final = PROVISIONAL if periods.fitted(by_id[event_id]).provisional else CURRENT
                events[event_id] = NOT_RUN if not made else STALE if is_waiting or made != wanted[key] else final
    if stages["impacts"] == CURRENT and PROVISIONAL in events.values():
        stages["impacts"] = PROVISIONAL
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
