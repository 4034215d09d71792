"""Fewer, larger files; and none that no run of the last three years needs."""

from drspark.lake import tables, upkeep
from drspark.lake.runs import holding, recorded
from drspark.stages.common.context import Context
from drspark.stages.ingest.store import repack


def compact(context: Context) -> None:
    lake = context.lake
    lake.collect(tables.EVENTS)  # an empty lake is refused
    with holding(lake), recorded(context.study, lake) as run:
        repack(context)
        for table in (tables.READINGS, tables.RUNS):  # the others do not grow by the night
            upkeep.merge_small_files(lake, table)
        for table in filter(lake.has, tables.EVERY_TABLE.values()):
            upkeep.vacuum(lake, table)
        run.stages.append("compact")
