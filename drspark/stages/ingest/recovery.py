"""Reading inputs again for the tables that are damaged, and saying which deliveries that takes."""

import json
import logging
from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime
from urllib.parse import unquote

from drspark.errors import DamagedLakeError
from drspark.inputs.tally import Outcome, Tally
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
    stored_files,
)
from drspark.stages.ingest.sources import is_still_there

MOST_FILES_NAMED = 50
_HOLD_READINGS = (tables.TILES, tables.READINGS, tables.REGISTER_READS)
_log = logging.getLogger(__name__)


def what_is_lacking(context: Context, table: tables.Table) -> str | None:
    """Say what the user must supply before a damaged table of ingest can be made again, if anything."""
    if table is tables.INPUT_FILES and READINGS not in context.frames:
        return (
            "It says which files the readings came from. Put it back from a backup. Or else send every delivery "
            "again, in order, since a correction counts only if it comes later. Read the first with `drspark ingest "
            "STUDY --force`, which drops all other readings, and each later one with `drspark ingest STUDY`."
        )
    if table not in _HOLD_READINGS or context.lake.faults(tables.INPUT_FILES):
        return None
    if not (missing := _files_to_send_again(context, input_changes(context, Tally()))):
        return None
    return (
        "Put the damaged files back from a backup. Or send these deliveries again, byte for byte, under any names:\n"
        f"{_described(context, missing)}\n"
        f"Then run {REPAIR}. If they are gone for good, {ACCEPT_LOSS} goes on without their readings, which you can "
        "then deliver in any form."
    )


def give_up_damaged_inputs(context: Context) -> tuple[list[tables.Table], list[File]]:
    """Take ingest's damaged tables out of the state, so that it makes them again.

    Returns those tables, and the files whose readings are lost with them. Of the readings, any sound files stay.
    """
    lake = context.lake
    damaged = [table for table in lake.damaged_tables() if table.stage == "ingest"]
    for table in damaged:
        may_lose = context.force or (context.accepts_loss and table is not tables.INPUT_FILES)
        if not may_lose and (advice := what_is_lacking(context, table)):
            raise damage_error(lake.path, lake.faults(table), advice)
    lost = []
    if not set(damaged).isdisjoint(_HOLD_READINGS) and not (context.force or tables.INPUT_FILES in damaged):
        lost = _files_to_send_again(context, input_changes(context, Tally()))
    if lost:
        _log.warning(f"Readings and corrections from these deliveries may be lost:\n{_described(context, lost)}")
    for table in damaged:
        if table is tables.READINGS and _can_take_out_files(context):
            faults = lake.faults(table)
            lake.inspector.give_up(table, faults)
            upkeep.remove_files(lake, table, {fault.path for fault in faults})
        else:
            lake.give_up(table)
    return damaged, lost


def _files_to_send_again(context: Context, found: InputChanges) -> list[File]:
    """List the files that are gone, and of whose rows the lake has no whole copy left."""
    lake, gone = context.lake, sorted((file for file in found.gone if file.extent), key=lambda file: file.delivery)
    has_had_tiles = lake.state.contents.updates > 0

    def is_whole(table: tables.Table) -> bool:
        return lake.has(table) and not lake.faults(table)

    if is_whole(tables.TILES):
        return []
    if context.study.inputs.readings.cumulative:
        return [] if is_whole(tables.REGISTER_READS) and not has_had_tiles else gone
    if has_had_tiles and _has_rows_in_no_hour(context):
        return gone
    if is_whole(tables.READINGS):
        return []
    if (spans := _lost_spans(context)) is None:
        return gone
    return [file for file in gone if file.extent and any(file.extent.meets_time(span) for span in spans)]


def _has_rows_in_no_hour(context: Context) -> bool:
    """Say whether the tiles may have held rows that a later delivery or list of meters could still bring to use."""
    lake = context.lake
    if not lake.has(tables.INGEST_COUNTS) or lake.faults(tables.INGEST_COUNTS):
        return True
    counts = lake.collect(tables.INGEST_COUNTS).to_pylist()
    return any((row["input"], row["outcome"], row["file"]) == (READINGS, Outcome.REJECTED, None) for row in counts)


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
    of_readings = (READINGS, REPLACED_READINGS)
    accounted_for = [file for file in input_changes(context, Tally()).files if file.input in of_readings]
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
    if not lake.has(tables.READINGS) or not _can_take_out_files(context):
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
