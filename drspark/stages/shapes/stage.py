"""Each meter's eligibility and 168-hour load shape, in each sampling period."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.sql import functions as F

from drspark.engine.tasks import from_pandas
from drspark.lake import tables
from drspark.methods.calendar.events import Batch
from drspark.settings.measurement import Eligibility
from drspark.stages.common.blocks import Block, map_blocks
from drspark.stages.common.context import Context
from drspark.stages.common.damage import DamageLog
from drspark.stages.common.roster import Calendar, calendar_of, with_events

# BLAS may round identical meters differently in the last bit; their shapes should still tie.
SHAPE_DECIMALS = 9


def shapes(context: Context) -> None:
    lake, batches = context.lake, context.due_batches()
    log = DamageLog(lake, "shapes")
    if not batches:
        lake.write(tables.LOAD_SHAPES, pd.DataFrame(), kept=context.kept_periods)
        log.write(context.kept_periods)
        return
    hours = range(batches[0].sampling_hours.start, batches[-1].sampling_hours.stop)
    with lake.scratch():
        roster = lake.checkpoint(with_events(context, context.meters()))
        calendar = calendar_of(context, roster)
        needed = roster.where(F.col("stratum").isin(*calendar.events_of_stratum))
        work = partial(_shapes_of_block, batches=batches, calendar=calendar, settings=context.study.eligibility)
        rows = map_blocks(context, needed, hours, work, tables.LOAD_SHAPES.schema, is_minority=False, log=log)
        lake.write(tables.LOAD_SHAPES, rows, kept=context.kept_periods)
        log.write(context.kept_periods)


def _shapes_of_block(
    block: Block, batches: list[Batch], calendar: Calendar, settings: Eligibility
) -> Iterator[pa.RecordBatch]:
    meters = block.meters
    blackouts = calendar.blackout_events(meters)
    role = np.where(meters.event_ids.isna(), tables.POOL, tables.TREATMENT)
    for batch in batches:
        # The pool is needed exactly where its stratum has a participant in the batch.
        rows, hours = np.flatnonzero(blackouts.include_any(batch.event_ids)), batch.sampling_hours
        if not len(rows):
            continue
        readings = block.checked(rows, hours, batch.sampling_start)
        judged = block.fit(readings, hours, blackouts.blackout(rows, hours), settings)
        shape = judged.fit.load_shape(block.during(block.slots, hours), block.during(block.temp_f, hours))
        shape = shape.round(SHAPE_DECIMALS)
        set_apart = meters.set_apart.to_numpy()[rows]
        eligible = judged.eligible & pd.isna(set_apart)
        found = pd.DataFrame(
            {
                "sampling_start": batch.sampling_start,
                "stratum": meters.stratum.to_numpy()[rows],
                "meter_id": meters.meter_id.to_numpy()[rows],
                "role": role[rows],
                "reason": np.where(pd.isna(set_apart), judged.reason, set_apart),
                "coverage": judged.coverage,
                "cvrmse": np.where(np.isfinite(judged.cvrmse), judged.cvrmse, np.nan),
                "rank_deficient": judged.fit.rank_deficient,
                "mean_kwh": np.where(eligible, shape.mean(axis=1), np.nan),
                "shape_kwh": [row.tobytes() if kept else None for row, kept in zip(shape, eligible, strict=True)],
            }
        )
        yield from_pandas(tables.LOAD_SHAPES.schema, found)
