"""The list of customers to recruit."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.sql import functions as F

from drspark.engine.tasks import with_schema
from drspark.lake import tables
from drspark.methods.targeting.recruiting import shortlist
from drspark.settings.outlook.target import Target
from drspark.stages.common.stage_data import StageData
from drspark.stages.common.tasks.outputs import Outputs, run_on_groups, write_table

_FIGURES = ("expected_kw", "own_se_kw", "shared_se_kw")


def write_recruits(settings: Target, data: StageData) -> None:
    """Have one task choose them, from an id and three numbers for each meter that has never taken part."""
    if not (settings.goal_kw or settings.customers):
        data.lake.write(tables.RECRUITS, pd.DataFrame())
        return

    def choose(_: int, batches: Iterator[pa.RecordBatch], out: Outputs) -> None:
        rows = pa.Table.from_batches(batches)
        # Rounded, so that the engines break ties alike.
        mean_kw, own_se_kw, shared_se_kw = (rows[name].to_numpy().round(9) for name in _FIGURES)
        found = shortlist(mean_kw, own_se_kw, shared_se_kw, settings.goal_kw, settings.customers, settings.chance)
        recruits = with_schema(
            tables.RECRUITS.schema,
            len(found.rows),
            rank=1 + np.arange(len(found.rows)),
            meter_id=rows["meter_id"].take(found.rows),
            expected_kw=mean_kw[found.rows],
            total_kw=found.total_kw,
            total_se_kw=found.total_se_kw,
            chance=found.chances(settings.goal_kw) if settings.goal_kw else None,
        )
        out.rows(tables.RECRUITS, recruits)

    scores = data.lake.read(tables.METER_SCORES).where(~F.col("is_participant") & (F.col("expected_kw") > 1e-6))
    candidates = scores.select("meter_id", *_FIGURES, F.lit(0).cast("long").alias("task"))
    write_table(
        tables.RECRUITS, run_on_groups(data.lake, candidates, "task", 1, choose, [tables.RECRUITS], ["meter_id"])
    )
