"""one_stratum LAKE POOL_METERS shapes|match [METHOD ENGINE]: make one large stratum's load shapes, or match them."""

import sys
from collections.abc import Iterable, Iterator
from functools import partial

import numpy as np
import pyarrow as pa

from drspark.engine.apache import ApacheSpark
from drspark.engine.embedded import Embedded
from drspark.engine.tasks import map_batches, with_schema
from drspark.lake import tables
from drspark.lake.runs import holding, recorded
from drspark.pipeline.run import open_study
from drspark.pipeline.stage_runner import stage_data
from drspark.reports.terminal.console import progress
from drspark.settings.study import load_study
from drspark.simulate.summer import HEAT_WAVE
from drspark.simulate.utility import Utility
from drspark.stages.match import MatchInputs
from drspark.stages.match.stage import choose_comparison_groups
from scripts.benchmarks.sample import samples

BLOCKS_AT_ONCE = 10
# Meters with long outages have no shape, so a few more are made.
SPARE = 1.02


def _shapes(batches: Iterable[pa.RecordBatch], utility: Utility) -> Iterator[pa.RecordBatch]:
    for first in (first for batch in batches for first in batch["id"].to_pylist()):
        for sample in samples(utility, range(utility.blocks)[first : first + BLOCKS_AT_ONCE]):
            shapes = sample.shapes()
            whole = np.isfinite(shapes).all(axis=1)
            yield with_schema(
                tables.LOAD_SHAPES.schema,
                int(whole.sum()),
                sampling_start=HEAT_WAVE.first_day,
                stratum="one",
                meter_id=sample.meter_ids[whole],
                role=np.where(sample.takes_part[whole], tables.TREATMENT, tables.POOL),
                shape_kwh=[row.tobytes() for row in shapes[whole]],
            )


def main(lake: str, pool_meters: str, step: str, method: str = "nearest", engine: str = "spark") -> None:
    study = load_study({"timezone": "UTC", "matching": {"search": "approximate", "method": method}}, lake)
    context = open_study(study, ApacheSpark(study.spark) if engine == "spark" else Embedded())
    if step == "shapes":
        participants = int(SPARE * int(pool_meters)) // 20
        utility = Utility(21 * participants, participants, one_stratum=1)
        firsts = context.lake.start().range(0, utility.blocks, BLOCKS_AT_ONCE, 8 * context.lake.cores)
        rows = map_batches(firsts, partial(_shapes, utility=utility), tables.LOAD_SHAPES.schema)
        with holding(context.lake), recorded(context.study, context.lake):
            context.lake.write(tables.LOAD_SHAPES, rows)
    else:
        # In a run, the stages before this one have started Spark and its Python workers, and opened the table.
        first_shapes = context.lake.read(tables.LOAD_SHAPES).select("meter_id")
        map_batches(first_shapes, iter, pa.schema({"meter_id": tables.TEXT})).count()
        with progress("match", lambda: None), context.lake.scratch():
            choose_comparison_groups(MatchInputs(study.matching, study.seed), stage_data(context))


if __name__ == "__main__":
    main(*sys.argv[1:])
