"""Stratified and clustered groups, from a pool of any size.

One task for each group finds its cells from a sample of the pool. Every pool meter is then put in a cell where it lies,
and only the ids of those that may be drawn go on to the task that draws the group.
"""

import json
from collections.abc import Iterable, Iterator
from dataclasses import asdict, dataclass
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from drspark.engine.base import gathered
from drspark.engine.tasks import map_batches, map_groups, to_arrow, with_schema
from drspark.lake.readings.packing import matrix_of
from drspark.lake.tables import COUNT, NUMBER, POOL, TEXT, TREATMENT, columns
from drspark.methods.matching.cells import Cells, Mix, draw_group, stand_ins
from drspark.methods.matching.clusters import Clusters
from drspark.methods.matching.groupings import find_cells
from drspark.methods.matching.strata_bins import Bins
from drspark.settings.measurement import Matching
from drspark.stages.common.columns import meter_draw
from drspark.stages.common.stage_data import StageData
from drspark.stages.common.tasks.outputs import Output, Outputs, run_on_groups
from drspark.stages.match import MatchInputs

SAMPLED_METERS, BYTES_AT_ONCE = 20_000, 8 << 20
# The sample shows how full each cell is only roughly, so this many times a cell's part go on to the draw.
SPARE = 4
# A meter in a cell. A participant has a `weight` in each of its cells, and a pool meter has a `draw` from 0 to 1.
_PLACED = Output("placed", columns(group=COUNT, role=TEXT, meter_id=TEXT, cell=COUNT, weight=NUMBER, draw=NUMBER))
_PLANS = Output("plans", columns(group=COUNT, plan=TEXT))


@dataclass(frozen=True)
class _CellPlan:
    """It passes through the lake, which others may be able to write. So it travels as numbers, and never as code."""

    cells: Clusters | Bins
    most: int
    kept_below: np.ndarray  # (cells,) the draws that may be needed

    def to_json(self) -> str:
        return json.dumps(asdict(self), default=np.ndarray.tolist)

    @classmethod
    def from_json(cls, text: str) -> "_CellPlan":
        plan = json.loads(text)
        stored = plan["cells"]
        cells: Clusters | Bins
        if "edges" in stored:
            edges = [np.array(of_feature) for of_feature in stored["edges"]]
            cells = Bins(edges, tuple(stored["use_limits"]))
        else:
            cells = Clusters(np.array(stored["components"]), np.array(stored["centres"]), np.array(stored["shapes"]))
        return cls(cells, plan["most"], np.array(plan["kept_below"]))


def match_by_cells(
    inputs: MatchInputs, data: StageData, members: DataFrame, groups: pd.DataFrame, schema: pa.Schema
) -> tuple[DataFrame, dict[int, Cells]]:
    """The pairs, and each group's cells. `members` and `groups` are as for `match_in_shards`."""
    lake, settings = data.lake, inputs.matching
    draw = meter_draw(f"cells {inputs.seed}")
    members, tasks = members.withColumn("draw", draw), min(len(groups), 4 * lake.cores)
    sampled = (min(SAMPLED_METERS, settings.shard_meters) / groups.eligible_pool_meters).clip(upper=1)
    shares = F.broadcast(lake.frame(pa.table({"group": groups.index.to_numpy(), "sampled": sampled.to_numpy()})))
    sample = shares.join(members, "group").where((F.col("role") == TREATMENT) | (F.col("draw") < F.col("sampled")))
    find = partial(_find_cells, settings=settings, seed=inputs.seed)
    results = run_on_groups(lake, sample, "group", tasks, find, [_PLANS, _PLACED])
    plans = {row["group"]: _CellPlan.from_json(row["plan"]) for row in to_arrow(results.frame(_PLANS)).to_pylist()}
    pool = map_batches(members.where(F.col("role") == POOL), partial(_place_pool, plans=plans), _PLACED.schema)
    placed = pool.unionByName(results.frame(_PLACED))
    pairs = map_groups(placed, "group", tasks, partial(_draw, plans=plans, schema=schema), schema)
    return lake.checkpoint(pairs), {group: plan.cells for group, plan in plans.items()}


def _find_cells(group: int, batches: Iterator[pa.RecordBatch], out: Outputs, settings: Matching, seed: int) -> None:
    rows = pa.Table.from_batches(batches).sort_by([("draw", "ascending"), ("meter_id", "ascending")])
    treated, sampled = (rows.filter(pc.field("role") == role) for role in (TREATMENT, POOL))
    treatment, pool = matrix_of(treated["shape_kwh"]), matrix_of(sampled["shape_kwh"])
    scale = 1 / rows["sampled"][0].as_py()
    cells = find_cells(settings.method, treatment, pool, settings.bins, seed, scale)
    mix, cell = cells.of_participants(treatment), cells.of_pool(pool)
    most = max(settings.max_comparison_meters, len(treatment))
    in_cell = scale * np.bincount(cell[cell >= 0], minlength=cells.count)
    kept_below = SPARE * (most * mix.shares(cells.count) + 10) / np.maximum(in_cell, 1)
    out.rows(_PLANS, with_schema(_PLANS.schema, 1, group=group, plan=_CellPlan(cells, most, kept_below).to_json()))
    ids = treated["meter_id"].take(mix.participant)
    placed = {"meter_id": ids, "cell": mix.cell, "weight": mix.weight}
    out.rows(_PLACED, with_schema(_PLACED.schema, len(ids), group=group, role=TREATMENT, **placed))


def _place_pool(batches: Iterable[pa.RecordBatch], plans: dict[int, _CellPlan]) -> Iterator[pa.RecordBatch]:
    for batch in gathered(batches, BYTES_AT_ONCE):
        groups, shapes, draw = batch["group"].to_numpy(), matrix_of(batch["shape_kwh"]), batch["draw"].to_numpy()
        for group in np.unique(groups).tolist():
            plan, rows = plans[group], np.flatnonzero(groups == group)
            cell = plan.cells.of_pool(shapes[rows])
            kept = (cell >= 0) & (draw[rows] < plan.kept_below[cell])
            ids = batch["meter_id"].take(rows[kept])
            placed = {"meter_id": ids, "cell": cell[kept], "draw": draw[rows[kept]]}
            yield with_schema(_PLACED.schema, len(ids), group=group, role=POOL, **placed)


def _draw(
    group: int, batches: Iterator[pa.RecordBatch], plans: dict[int, _CellPlan], schema: pa.Schema
) -> Iterator[pa.RecordBatch]:
    rows = pa.Table.from_batches(batches).sort_by([(name, "ascending") for name in ("draw", "meter_id", "cell")])
    treated, pool = (rows.filter(pc.field("role") == role) for role in (TREATMENT, POOL))
    ids, pool_cell = treated["meter_id"].combine_chunks().dictionary_encode(), pool["cell"].to_numpy()
    mix = Mix(ids.indices.to_numpy(), treated["cell"].to_numpy(), treated["weight"].to_numpy())
    if len(drawn := draw_group(plans[group].cells, mix, pool_cell, plans[group].most)):
        participant, rounds = stand_ins(mix, pool_cell[drawn])
        names = {
            "treatment_meter_id": ids.dictionary.take(participant),
            "comparison_meter_id": pool["meter_id"].take(drawn),
        }
        yield with_schema(schema, len(drawn), group=group, round=rounds, **names)
