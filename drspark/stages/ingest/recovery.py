"""Reading inputs again for the tables that are damaged, and saying which deliveries that takes."""

import json
import logging
from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime
from urllib.parse import unquote

from drspark.errors import DamagedLakeError
from drspark.inputs.tally import Tally
from drspark.lake import tables, upkeep
from drspark.lake.delta.log import latest_version
from drspark.lake.integrity.faults import ACCEPT_LOSS, REPAIR, Part, damage_error
from drspark.lake.state import State
from drspark.lake.store import Lake
from drspark.stages.common.context import Context
from drspark.stages.ingest.changes import (
    READINGS,
    REPLACED_READINGS,
    File,
    InputChanges,
    input_changes,
    needs_all_readings,
    stored_files,
)
from drspark.stages.ingest.sources import is_still_there

MOST_FILES_NAMED = 50
_log = logging.getLogger(__name__)


def what_is_lacking(context: Context, table: tables.Table) -> str | None:
    """Say what the user must supply before a damaged table of ingest can be made again, if anything."""
    if table is tables.INPUT_FILES and READINGS not in context.frames:
        return (
            "It says which files the readings came from. Put it back from a backup. Or else send every delivery "
            "again, in order, since a correction counts only if it comes later. Read the first with `drspark ingest "
            "STUDY --force`, which drops all other readings, and each later one with `drspark ingest STUDY`."
        )
    if not needs_all_readings(context, table) or context.lake.faults(tables.INPUT_FILES):
        return None
    found = input_changes(context, Tally())
    spans = _lost_spans(context) if table is tables.READINGS else None
    if not (missing := _missing(_files_with_readings_in(spans, found), found)):
        return None
    return (
        "Put the damaged files back from a backup. Or send these deliveries again, byte for byte, under any names:\n"
        f"{_described(context, missing)}\n"
        f"Then run {REPAIR}. If they are gone for good, {ACCEPT_LOSS} goes on without their readings, which you can "
        "then deliver in any form."
    )


def give_up_damaged_inputs(context: Context) -> list[tables.Table]:
    """Take ingest's damaged tables out of the state, so that it makes them again. `plan_recovery` sees to readings."""
    lake = context.lake
    damaged = [table for table in lake.damaged_tables() if table.stage == "ingest"]
    for table in damaged:
        may_lose = context.force or (context.accepts_loss and table is not tables.INPUT_FILES)
        if not may_lose and (advice := what_is_lacking(context, table)):
            raise damage_error(lake.path, lake.faults(table), advice)
    others = [table for table in damaged if table is not tables.READINGS]
    for table in others:
        lake.give_up(table)
    return others


def plan_recovery(context: Context, found: InputChanges) -> None:
    """If readings are damaged, take them out of the table, and note in `found` which files must be read again."""
    lake = context.lake
    if not lake.has(tables.READINGS) or not (faults := lake.faults(tables.READINGS)):
        return
    spans = _lost_spans(context)
    has_archive = bool(found.gone) or any(file.input == REPLACED_READINGS for file in found.files)
    if has_archive and spans is not None and not found.from_scratch:
        _plan_replay(context, found, _files_with_readings_in(spans, found))
    else:
        found.start_over()
        found.is_rereading = False  # which would compare with the damaged readings
    if _can_take_out_files(context):
        lake.inspector.give_up(tables.READINGS, faults)
        upkeep.remove_files(lake, tables.READINGS, {fault.path for fault in faults})
    else:
        lake.give_up(tables.READINGS)


def _plan_replay(context: Context, found: InputChanges, needed: list[File]) -> None:
    missing, resent = _missing(needed, found), {file.fingerprint: file for file in found.new}
    for file in needed:
        if file in missing:  # it is forgotten, so that it is read if it ever comes
            found.files.remove(file)
        elif file.input == REPLACED_READINGS:  # it keeps its place among the deliveries
            again = resent[file.fingerprint]
            found.new.remove(again)
            found.files = [each for each in found.files if each not in (file, again)]
            found.files.append(replace(again, delivery=file.delivery, extent=file.extent))
            found.replayed.append(found.files[-1])
        else:
            found.replayed.append(file)
    found.gone = [file for file in found.gone if file not in missing]
    found.lost = missing
    found.changed.add(READINGS)
    if missing:
        _log.warning(f"Readings and corrections from these deliveries may be lost:\n{_described(context, missing)}")


def refuse_to_undo_deliveries(context: Context) -> None:
    """Stop before the tables go back to the last recorded run, if that undoes a delivery that has left the input.

    A run may have been killed, and its files archived all the same. Or `runs` is lost, or comes from an older backup.
    """
    lake, table = context.lake, tables.INPUT_FILES
    latest = latest_version(lake.files, table.name)
    if latest is None or latest <= lake.state.versions.get(table.name, -1) or not context.can_ingest or context.force:
        return
    if _has_only_failed(lake):
        return
    later = lake.other(lake.path)
    later.state = State({table.name: latest}, generations={table.name: lake.record(table).generation})
    if later.faults(table) or (lake.has(table) and lake.faults(table)):
        return
    accounted_for = [file for file in input_changes(context, Tally()).files if file.input == READINGS]
    contents, paths = {file.fingerprint for file in accounted_for}, {file.path for file in accounted_for}
    undone = [
        file
        for file in stored_files(replace(context, lake=later))
        if file.input == READINGS and file.extent and file.fingerprint not in contents
    ]
    undone = [file for file in undone if file.path not in paths and not is_still_there(context, file.path)]
    if not undone:
        return
    if not context.accepts_loss:
        raise DamagedLakeError(
            f"{lake.path}: the table 'runs' has no record of the run that read these deliveries, and their files are "
            f"gone:\n{_described(context, undone)}\n"
            "That run was interrupted, or `runs` is lost or comes from an older backup. Put the latest `runs` back, or "
            f"send the deliveries again, corrections in a later run. To go on without them, run {ACCEPT_LOSS}."
        )
    _log.warning(f"The lake goes on without these deliveries:\n{_described(context, undone)}")
    if not lake.has(table):  # there is no version to put it back to
        lake.begin_again(table)


def _has_only_failed(lake: Lake) -> bool:
    """Then the user has been told that nothing counted."""
    return lake.has(tables.RUNS) and set(lake.collect(tables.RUNS)["status"].to_pylist()) == {"failed"}


def _missing(needed: list[File], found: InputChanges) -> list[File]:
    gone, resent = set(found.gone), {file.fingerprint for file in found.new}
    return [
        file for file in needed if file in gone or (file.input == REPLACED_READINGS and file.fingerprint not in resent)
    ]


def _described(context: Context, files: Sequence[File]) -> str:
    lines = []
    for file in files[:MOST_FILES_NAMED]:
        assert file.extent
        first, last = (context.clock.day_of(second) for second in (file.extent.start, file.extent.end - 1))
        remark = " (before it was replaced)" if file.input == REPLACED_READINGS else ""
        lines.append(f"  delivery {file.delivery}: {file.path}, with readings from {first} to {last}{remark}")
    if len(files) > MOST_FILES_NAMED:
        lines.append(f"  and {len(files) - MOST_FILES_NAMED:,} more, which the table `input_files` lists")
    return "\n".join(lines)


def _can_take_out_files(context: Context) -> bool:
    """Whether the table's other files can stay."""
    is_log_whole = all(fault.part is not Part.ENTRY for fault in context.lake.faults(tables.READINGS))
    return is_log_whole and upkeep.snapshot_of(context.lake, tables.READINGS).is_plain


def _lost_spans(context: Context) -> list[range] | None:
    """The Unix seconds that each damaged file covered, by the log's statistics. None if all must be read again."""
    lake = context.lake
    if context.study.inputs.readings.cumulative or not _can_take_out_files(context):
        return None
    damaged = {fault.path for fault in lake.faults(tables.READINGS)}
    spans = []
    for path, added in upkeep.snapshot_of(lake, tables.READINGS).files.items():
        if unquote(path) in damaged:
            stats = json.loads(added.get("stats") or "{}")
            start, end = stats.get("minValues", {}).get("start"), stats.get("maxValues", {}).get("end")
            if not (start and end):
                return None
            spans.append(range(*(int(datetime.fromisoformat(text).timestamp()) for text in (start, end))))
    return spans


def _files_with_readings_in(spans: list[range] | None, found: InputChanges) -> list[File]:
    """Those of earlier runs, in order of delivery, with all that may have corrected them. One of each content."""
    new = set(found.new)
    earlier = {file.fingerprint: file for file in found.files if file.input == REPLACED_READINGS}
    earlier |= {file.fingerprint: file for file in found.files if file.input == READINGS and file not in new}
    deliveries: dict[int, list[File]] = {}
    for file in earlier.values():
        deliveries.setdefault(file.delivery, []).append(file)

    needed: list[File] = []
    for _, files in sorted(deliveries.items()):
        waiting = [file for file in files if file.extent]
        # Two files of one delivery may have cancelled each other's readings, so one may bring in the other.
        while more := [file for file in waiting if _is_needed(file, spans, needed)]:
            needed += more
            waiting = list(set(waiting) - set(more))
    return sorted(needed, key=lambda file: (file.delivery, file.path))


def _is_needed(file: File, spans: list[range] | None, needed: list[File]) -> bool:
    extent = file.extent
    assert extent
    if spans is None or any(extent.start < span.stop and span.start < extent.end for span in spans):
        return True
    return any(other.extent and other.extent.meets(extent) for other in needed)
