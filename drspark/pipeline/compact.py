"""Fewer, larger files; none that no run of the last three years needs; and no secret in the record of runs."""

from drspark.lake import tables, upkeep
from drspark.lake.old_files import delete_unneeded, recent_states
from drspark.lake.runs import holding, recorded, remove_secrets
from drspark.stages.common.context import Context
from drspark.stages.ingest.store import repack


def compact(context: Context) -> None:
    lake = context.lake
    lake.collect(tables.EVENTS)  # an empty lake is refused
    with holding(lake), recorded(context.study, lake) as run:
        repack(context)
        for table in (tables.READINGS, tables.RUNS):  # the others do not grow by the night
            upkeep.merge_small_files(lake, table)
        present, states = list(filter(lake.has, tables.EVERY_TABLE.values())), [lake.state, *recent_states(lake)]
        for table in present:
            upkeep.keep_history(lake, table)
        for table in (each for each in present if not each.is_journal):
            delete_unneeded(
                lake.files, table, min(each.versions[table.name] for each in states if table.name in each.versions)
            )
        remove_secrets(lake)
        run.stages.append("compact")
