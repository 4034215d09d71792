"""A past run, worked out again from the table versions that it had, and compared with what it left."""

import json
import uuid

from drspark.errors import InputError, suggestion
from drspark.lake import tables
from drspark.lake.integrity.faults import damage_error, listed
from drspark.lake.runs import changed_outside, software
from drspark.lake.state import State
from drspark.lake.store import SCRATCH, Lake
from drspark.pipeline.differences import differences
from drspark.pipeline.run import Watcher
from drspark.pipeline.stage_list import RESULTS
from drspark.pipeline.stage_runner import work_out
from drspark.reports.terminal.operations import Audit
from drspark.settings.paths import resolve_path
from drspark.settings.secrets import gist
from drspark.settings.study import load_study
from drspark.stages.common.context import Context
from drspark.stages.common.damage import list_damage

_VERIFY = "`drspark verify STUDY` says what to do."


def audit(context: Context, run_id: str | None, watch: Watcher, scratch: str | None = None) -> Audit:
    """The run's results are worked out in `scratch`, or in a temporary folder, or on a cluster in the lake."""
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
    if faults := [
        fault for table in stored.damaged_tables() if table.stage == "ingest" for fault in stored.faults(table)
    ]:
        raise damage_error(
            lake.path, faults, f"The run {run['run_id']} cannot be audited until that is put right. {_VERIFY}"
        )
    place, folder = _scratch_place(lake, scratch), f"{SCRATCH}audit-{uuid.uuid4().hex[:12]}"
    again = Lake(f"{place.path}/{folder}", lake.engine, base=stored)
    again.state = State({}, stored.state.made_from, stored.state.contents)
    # A run from before validation had none.
    replay = Context(load_study({"validation": {"enabled": False}} | json.loads(run["settings"])), again)
    lake.start()
    try:
        for stage in stages:
            with watch(stage), stored.working():
                work_out(replay, stage)
        with watch("audit"), stored.working():
            list_damage(again)
            for table in tables.TABLES.values():
                if table.stage in (*stages, "run") and table.name in stored.state.versions:
                    if faults := stored.faults(table):
                        found.findings[table.name] = f"it is damaged: {listed(faults)}. {_VERIFY}"
                    else:
                        found.findings[table.name] = differences(table, stored, again)
            _look_for_later_changes(lake, stored, found)
    finally:
        place.files.delete(folder)
    return found


def _scratch_place(lake: Lake, scratch: str | None) -> Lake:
    if scratch is not None:
        place = lake.other(resolve_path(scratch))
    elif folder := lake.engine.local_folder:
        place = lake.other(str(folder))
    else:
        place = lake
    probe = f"{SCRATCH}audit-{uuid.uuid4().hex[:12]}"
    try:
        place.files.write(probe, b"")
        place.files.delete(probe)
    except Exception as error:  # each file system has its own
        raise InputError(
            f"{place.path}: the audit cannot write its working files here: {gist(error)}\n"
            "Give --scratch a folder or URL that the driver and every worker can write."
        ) from None
    return place


def _look_for_later_changes(lake: Lake, stored: Lake, found: Audit) -> None:
    """Whoever reads a table directly sees its latest version, whether or not a run wrote it."""
    for name, version in changed_outside(lake).items():
        if name in tables.TABLES and lake.state.versions[name] == stored.state.versions.get(name):
            latest = lake.other(lake.path)
            latest.state = State({name: version}, generations=lake.state.generations)
            table = tables.TABLES[name]
            faults = latest.faults(table) or stored.faults(table)
            if found_now := listed(faults) if faults else differences(table, latest, stored):
                found.findings[name] = (
                    found.findings.get(name) or f"no finished run wrote its latest version, {version}: {found_now}"
                )
