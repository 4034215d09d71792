"""Fewer, larger files; none that no run of the last three years needs; and no secret in the record of runs."""

from drspark.lake import tables, upkeep
from drspark.lake.integrity.faults import Part, damage_error
from drspark.lake.old_files import delete_unneeded, recent_states, states_since
from drspark.lake.placement import refuse_overlap
from drspark.lake.runs import holding, recorded, remove_secrets, seal
from drspark.lake.store import Lake
from drspark.stages.common.context import Context
from drspark.stages.ingest.recovery import refuse_to_undo_deliveries
from drspark.stages.ingest.store import repack, upgrade_readings


def compact(context: Context) -> None:
    lake = context.lake
    refuse_overlap(context.study)
    with holding(lake, is_thorough=True):
        _require_whole(lake)
        lake.collect(tables.EVENTS)  # an empty lake is refused
        refuse_to_undo_deliveries(context)
        with recorded(context.study, lake) as run:
            upgrade_readings(context)
            repack(context)
            for table in filter(
                lake.has, (tables.READINGS, tables.TILES, tables.RUNS)
            ):  # the others do not grow nightly
                upkeep.merge_small_files(lake, table)
            present = list(filter(lake.has, tables.EVERY_TABLE.values()))
            for table in present:
                upkeep.keep_history(lake, table)
            run.stages.append("compact")

        # Only now does no crash lead back to the files that have been merged.
        seal(lake)
        needed, all_states = recent_states(lake), states_since(lake)
        for table in present:
            delete_unneeded(lake, table, needed, all_states)
        remove_secrets(lake)


def _require_whole(lake: Lake) -> None:
    present = filter(lake.has, tables.EVERY_TABLE.values())
    faults = [fault for table in present for fault in lake.inspector.faults(table, lake.state)]
    if faults := [fault for fault in faults if fault.part is not Part.SPARE]:
        raise damage_error(lake.path, faults, "Nothing has been deleted. `drspark verify STUDY` says what to do.")
