"""A past run, worked out again from the table versions that it had, and compared with what it left."""

import json
import uuid

from drspark.errors import InputError, suggestion
from drspark.lake import tables
from drspark.lake.runs import changed_outside, software
from drspark.lake.state import State
from drspark.lake.store import SCRATCH, Lake
from drspark.pipeline.differences import differences
from drspark.pipeline.run import RESULTS, Watcher, work_out
from drspark.reports.terminal.operations import Audit
from drspark.settings.study import load_study
from drspark.stages.common.context import Context
from drspark.stages.common.damage import list_damage


def audit(context: Context, run_id: str | None, watch: Watcher) -> Audit:
    lake = context.lake
    finished = [run for run in lake.collect(tables.RUNS).sort_by("number").to_pylist() if run["status"] == "finished"]
    runs = {run["run_id"]: run for run in finished if run_id or set(run["stages"].split()) & set(RESULTS)}
    if not runs or (run_id and run_id not in runs):
        hint = suggestion(run_id or "", runs) or " `drspark status` lists the latest, and the table `runs` all."
        raise InputError(f"{lake.path}: there is no finished run {repr(run_id) if run_id else 'with results'}.{hint}")
    run = runs[run_id] if run_id else list(runs.values())[-1]
    then, now = json.loads(run["software"]), software(lake)
    found = Audit(
        run["run_id"], {name: (then.get(name), now.get(name)) for name in then | now if then.get(name) != now.get(name)}
    )

    stored, stages = lake.other(lake.path), [name for name in run["stages"].split() if name in RESULTS]
    stored.state = State.from_json(run["state"])
    folder = f"{SCRATCH}audit-{uuid.uuid4().hex[:12]}"
    again = Lake(f"{lake.path}/{folder}", lake.engine, base=stored)
    again.state = State({}, stored.state.made_from, stored.state.contents)
    # A run from before validation had none.
    replay = Context(load_study({"validation": {"enabled": False}} | json.loads(run["settings"])), again)
    lake.start()
    try:
        for stage in stages:
            with watch(stage), lake.engine.working():
                work_out(replay, stage)
        with watch("audit"), lake.engine.working():
            list_damage(again)
            for table in tables.TABLES.values():
                if table.stage in (*stages, "run") and table.name in stored.state.versions:
                    found.findings[table.name] = differences(table, stored, again)
            _look_for_later_changes(lake, stored, found)
    finally:
        lake.files.delete(folder)
    return found


def _look_for_later_changes(lake: Lake, stored: Lake, found: Audit) -> None:
    """Whoever reads a table directly sees its latest version, whether or not a run wrote it."""
    for name, version in changed_outside(lake).items():
        if name in tables.TABLES and lake.state.versions[name] == stored.state.versions.get(name):
            latest = lake.other(lake.path)
            latest.state = State({name: version or 0})
            if found_now := "it is gone" if version is None else differences(tables.TABLES[name], latest, stored):
                found.findings[name] = (
                    found.findings.get(name) or f"no finished run wrote its latest version, {version}: {found_now}"
                )
