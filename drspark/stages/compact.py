"""Fewer, larger files; and none that no run of the last three years needs."""

from drspark.lake import direct, tables
from drspark.lake.delta_log import RETENTION
from drspark.lake.runs import holding, recorded
from drspark.stages.context import Context
from drspark.stages.stored_readings import repack

RETAINED_HOURS = 24 * int(RETENTION["delta.deletedFileRetentionDuration"].split()[1])


def compact(context: Context) -> None:
    lake = context.lake
    lake.collect(tables.EVENTS)  # an empty lake is refused
    with holding(lake), recorded(context.study, lake) as run:
        repack(context)
        for table in (tables.READINGS, tables.RUNS):  # the others do not grow by the night
            with lake.committing(table):
                lake.delta(table).optimize().executeCompaction()
        for table in filter(lake.has, tables.EVERY_TABLE.values()):
            with lake.committing(table):
                if lake.is_direct:
                    direct.vacuum(lake.location(table), RETAINED_HOURS)
                else:
                    lake.delta(table).vacuum(RETAINED_HOURS)
        run.stages.append("compact")
