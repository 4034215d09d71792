"""Reading inputs again for the tables that are damaged, and saying which deliveries that takes."""

import json
from datetime import datetime
from urllib.parse import unquote

from drspark.lake import tables, upkeep
from drspark.lake.integrity.faults import REPAIR, Part, damage_error
from drspark.stages.common.context import Context
from drspark.stages.ingest.changes import READINGS, File, InputChanges

MOST_FILES_NAMED = 50
_WITHOUT_THEM = (
    "`drspark ingest STUDY --force` reads only the files that are there, and drops the readings of all others."
)


def give_up_damaged_inputs(context: Context) -> list[tables.Table]:
    """Take ingest's damaged tables out of the state, so that it makes them again. `plan_recovery` sees to readings."""
    lake = context.lake
    damaged = [table for table in lake.damaged_tables() if table.stage == "ingest" and table is not tables.READINGS]
    if tables.INPUT_FILES in damaged and not context.force and READINGS not in context.frames:
        remedy = (
            "It says which files the readings came from. Put it back from a backup. Or else send every delivery "
            "again, in order, since a correction counts only if it comes later. Read the first with `drspark ingest "
            "STUDY --force`, which drops all other readings, and each later one with `drspark ingest STUDY`."
        )
        raise damage_error(lake.path, lake.faults(tables.INPUT_FILES), remedy)
    for table in damaged:
        lake.give_up(table)
    return damaged


def plan_recovery(context: Context, found: InputChanges) -> None:
    """If readings are damaged, take them out of the table, and note in `found` which files must be read again."""
    lake = context.lake
    if not lake.has(tables.READINGS) or not (faults := lake.faults(tables.READINGS)):
        return
    if not context.force and (advice := files_to_send_again(context, found)):
        raise damage_error(lake.path, faults, advice)

    lost_spans = _lost_spans(context)
    if found.gone and not context.force:
        found.replayed = _files_with_readings_in(lost_spans, found)
        found.changed.add(READINGS)
    else:
        found.start_over()
        found.is_rereading = False  # which would compare with the damaged readings
    if _can_take_out_files(context):
        lake.inspector.give_up(tables.READINGS, faults)
        upkeep.remove_files(lake, tables.READINGS, {fault.path for fault in faults})
    else:
        lake.give_up(tables.READINGS)
        found.start_over()


def files_to_send_again(context: Context, found: InputChanges) -> str | None:
    """Say which files the damaged readings need and the input no longer has, if any."""
    gone = set(found.gone)
    missing = [file for file in _files_with_readings_in(_lost_spans(context), found) if file in gone]
    if not missing:
        return None
    lines = ["Put the damaged files back from a backup. Or send these deliveries again, under any names:"]
    for file in missing[:MOST_FILES_NAMED]:
        assert file.extent
        first, last = (context.clock.day_of(second) for second in (file.extent.start, file.extent.end - 1))
        lines.append(f"  delivery {file.delivery}: {file.path}, with readings from {first} to {last}")
    if len(missing) > MOST_FILES_NAMED:
        lines.append(f"  and {len(missing) - MOST_FILES_NAMED:,} later files, which are named once those are back")
    lines.append(f"Then run {REPAIR}. If they are gone for good, {_WITHOUT_THEM}")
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
    earlier = {file.fingerprint: file for file in found.files if file.input == READINGS and file not in new}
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
