"""Users' files to the lake's input tables. Nothing is replaced until every input has been read and accepted."""

import pandas as pd
from pyspark.sql import functions as F

from drspark.inputs.tally import Tally
from drspark.lake import tables
from drspark.stages.context import Context
from drspark.stages.ingest_program import PROGRAM_INPUTS
from drspark.stages.intake import take_in
from drspark.study import BASE_STRATA


def ingest(context: Context) -> None:
    lake, tally = context.lake, Tally()
    with lake.scratch():
        found = take_in(context, tally, checking=False)
        assert found.readings and found.meters and found.participation and found.weather is not None
        lake.write(tables.READINGS, found.readings.hint("rebalance", *BASE_STRATA))
        span = found.readings.agg(F.lit(0).alias("delivery"), F.min("start").alias("start"), F.max("end").alias("end"))
        lake.write(tables.DELIVERIES, span.toArrow())
        extras = sorted(set(found.meters.columns) - set(tables.METERS.schema.names))
        lake.write(tables.METERS, found.meters, extra_columns=extras)
        lake.write(tables.PARTICIPATION, found.participation)
        for layout, _, table in PROGRAM_INPUTS:
            lake.write(table, found.program.get(layout.name, table.schema.empty_table()))
    events = pd.DataFrame([vars(event) for event in found.events])
    instants = {
        name: pd.to_datetime(events[name].astype(float), unit="s", utc=True) for name in ("start", "end", "notified_at")
    }
    lake.write(tables.EVENTS, events.assign(**instants))
    lake.write(tables.WEATHER, found.weather)
    lake.write(tables.INGEST_COUNTS, pd.DataFrame(tally.records()))
