"""Each meter's eligibility and 168-hour load shape, in each sampling period, and the copies of participants."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.sql import functions as F

from drspark.engine.tasks import from_arrays
from drspark.lake import tables
from drspark.lake.readings.packing import binary_rows
from drspark.methods.calendar.events import Batch
from drspark.settings.measurement import Eligibility
from drspark.stages.common.copies import SKETCHES, CopySearch, hours_of, sketch_rows
from drspark.stages.common.roster import Calendar, calendar_of, with_events
from drspark.stages.common.stage_data import StageData
from drspark.stages.common.tasks.blocks import BLOCK_OF_PERIODS, Block, run_on_blocks
from drspark.stages.common.tasks.outputs import Output, Outputs, write_table
from drspark.stages.shapes import ShapesInputs

# BLAS may round identical meters differently in the last bit; their shapes should still tie.
SHAPE_DECIMALS = 9


def shapes(inputs: ShapesInputs, data: StageData) -> None:
    if not data.due:
        for table in (tables.LOAD_SHAPES, tables.COPIES):
            data.lake.write(table, pd.DataFrame(), kept=data.kept_periods)
        return
    roster = data.lake.checkpoint(with_events(data, data.meters()))
    if not inputs.needs_matches:
        searched = roster if inputs.needs_pool else roster.where(F.col("event_ids").isNotNull())
        data.lake.clear(tables.LOAD_SHAPES)
        data.lake.write(tables.COPIES, CopySearch.in_lake(data, data.due).among(searched), kept=data.kept_periods)
        return
    calendar = calendar_of(data, roster)
    needed = roster.where(F.col("stratum").isin(*calendar.events_of_stratum))
    hours = hours_of(data.due)
    outputs: list[Output | tables.Table] = [tables.LOAD_SHAPES, SKETCHES]
    work = partial(_shapes_of_block, batches=data.due, calendar=calendar, settings=inputs.eligibility)
    results = run_on_blocks(data, needed, hours, work, outputs, size=BLOCK_OF_PERIODS, is_minority=False)
    write_table(tables.LOAD_SHAPES, results, kept=data.kept_periods)
    copies = CopySearch.in_lake(data, data.due).from_sketches(results.frame(SKETCHES))
    data.lake.write(tables.COPIES, copies, kept=data.kept_periods)


def _shapes_of_block(
    block: Block, out: Outputs, batches: Sequence[Batch], calendar: Calendar, settings: Eligibility
) -> None:
    meters = block.meters
    blackouts = calendar.blackout_events(meters)
    labels = {name: pa.array(meters[name], tables.TEXT) for name in ("stratum", "meter_id")}
    labels["role"] = pa.array([tables.TREATMENT, tables.POOL]).take(meters.event_ids.isna().to_numpy(np.int8))
    for period, batch in enumerate(batches):
        # The pool is needed exactly where its stratum has a participant in the batch.
        rows, hours = np.flatnonzero(blackouts.include_any(batch.event_ids)), batch.sampling_hours
        if not len(rows):
            continue
        out.rows(SKETCHES, sketch_rows(period, meters.iloc[rows], block.during(block.raw_kwh, hours)[rows]))
        readings = block.checked(rows, hours, batch.sampling_start)
        judged = block.fit(readings, hours, blackouts.blackout(rows, hours), settings)
        shape = judged.fit.load_shape(block.during(block.slots, hours), block.during(block.temp_f, hours))
        shape = shape.round(SHAPE_DECIMALS)
        set_apart = meters.set_apart.to_numpy()[rows]
        eligible = judged.eligible & pd.isna(set_apart)
        columns = {
            "reason": np.where(pd.isna(set_apart), judged.reason, set_apart),
            "coverage": judged.coverage,
            "cvrmse": np.where(np.isfinite(judged.cvrmse), judged.cvrmse, np.nan),
            "rank_deficient": judged.fit.rank_deficient,
            "mean_kwh": np.where(eligible, shape.mean(axis=1), np.nan),
        }
        packed = binary_rows(shape.ravel(), np.full(len(rows), shape.shape[1]))
        fitted = from_arrays(
            tables.LOAD_SHAPES.schema,
            columns,
            sampling_start=batch.sampling_start,
            shape_kwh=packed.take(pa.array(np.arange(len(rows)), mask=~eligible)),
            **{name: each.take(rows) for name, each in labels.items()},
        )
        out.rows(tables.LOAD_SHAPES, fitted)
