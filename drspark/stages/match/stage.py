"""Comparison groups: for each stratum and sampling period, the pool meters that stand for the participants."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import DataFrame, Window
from pyspark.sql import functions as F

from drspark.engine.tasks import map_groups, task_count, to_arrow, with_schema
from drspark.lake import tables
from drspark.lake.readings.packing import matrix_of
from drspark.lake.store import Rows
from drspark.lake.tables import COUNT, NUMBER, POOL, TEXT, TREATMENT, columns
from drspark.methods.matching.group_size import size_group
from drspark.methods.matching.search import MatchPlan, match_shapes
from drspark.stages.common.copies import CopySearch, in_pool, stored_copies
from drspark.stages.common.stage_data import StageData
from drspark.stages.match import MatchInputs
from drspark.stages.match.by_cells import match_by_cells
from drspark.stages.match.quality import GROUP_KEY, match_quality
from drspark.stages.match.shards import match_in_shards

METERS_PER_TASK = 100_000
# Exact search takes a few seconds of one core for this many distances.
MAX_EXACT_PAIRS = 500_000_000
LOW_RECALL = 0.98
_PAIRS = columns(
    group=COUNT, treatment_meter_id=TEXT, comparison_meter_id=TEXT, round=COUNT, sum_of_squares=NUMBER, recall=NUMBER
)


def match(inputs: MatchInputs, data: StageData) -> None:
    choose_comparison_groups(inputs, data)
    match_quality(data)


def choose_comparison_groups(inputs: MatchInputs, data: StageData) -> None:
    lake, shapes = data.lake, _without_copies(data, data.read_due(tables.LOAD_SHAPES))
    groups = _plan(inputs, shapes)
    to_match = groups[groups.rounds > 0].sort_values("eligible_pool_meters", ascending=False, kind="stable")
    rows, to_match = to_match.index, to_match.reset_index(drop=True)
    matches: Rows = tables.MATCHES.schema.empty_table()
    if len(to_match):
        choose = _nearest if inputs.matching.method == "nearest" else _by_cells
        pairs, outcomes = choose(inputs, data, shapes, to_match)
        groups.loc[rows, outcomes.columns] = outcomes.set_axis(rows)
        matches = pairs.join(_numbered(data, to_match), "group")
    lake.write(tables.MATCHES, matches, kept=data.kept_periods)
    lake.write(tables.MATCH_GROUPS, groups, kept=data.kept_periods)


def _without_copies(data: StageData, shapes: DataFrame) -> DataFrame:
    """Make the pool meters that repeat a participant's load ineligible, unless they clearly lack its response."""
    found = stored_copies(data.lake)
    if len(found) and data.due:
        found = CopySearch.in_lake(data, data.due).with_the_response(found)
    if (copies := in_pool(data.lake, found)) is None:
        return shapes
    marked = shapes.join(copies.withColumn("as_copy", F.lit("copy")), ["sampling_start", "meter_id"], "left")
    return marked.withColumn("reason", F.coalesce("reason", "as_copy")).drop("as_copy")


def _nearest(
    inputs: MatchInputs, data: StageData, shapes: DataFrame, groups: pd.DataFrame
) -> tuple[DataFrame, pd.DataFrame]:
    """The pairs, and the columns of `groups` that are only known now."""
    lake, settings, recall = data.lake, inputs.matching, groups.recall.copy()
    is_large = groups.eligible_pool_meters > settings.shard_meters
    plans = [
        MatchPlan(group.rounds, group.search == "approximate", settings.probes, inputs.seed, settings.min_recall)
        for group in groups.itertuples()
    ]
    pairs = lake.frame(_PAIRS.empty_table())
    if len(small := groups[~is_large]):
        tasks = min(len(small), task_count(small.eligible_pool_meters.sum(), METERS_PER_TASK, lake.cores, 2000))
        pairs = map_groups(
            _members(inputs, data, shapes, small), "group", tasks, partial(_match_group, plans=plans), _PAIRS
        )
    if len(large := groups[is_large]):
        pairs = pairs.unionByName(
            match_in_shards(data, _members(inputs, data, shapes, large), large, plans, settings.shard_meters)
        )
    if any(plan.approximate for plan in plans):
        pairs = lake.checkpoint(pairs)
        for group, found in pairs.groupBy("group").agg(F.max("recall")).dropna().collect():
            recall[group] = found
    return pairs, pd.DataFrame({"recall": recall, "warnings": _warned(groups, low_recall=recall < LOW_RECALL)})


def _by_cells(
    inputs: MatchInputs, data: StageData, shapes: DataFrame, groups: pd.DataFrame
) -> tuple[DataFrame, pd.DataFrame]:
    pairs, cells = match_by_cells(inputs, data, _members(inputs, data, shapes, groups), groups, _PAIRS)
    sizes = pairs.groupBy("group").agg(F.count("*").alias("comparison_meters"), F.max("round").alias("rounds"))
    found = to_arrow(sizes).to_pandas().set_index("group").reindex(groups.index, fill_value=0)
    warnings = _warned(
        groups,
        small_comparison_group=found.comparison_meters < inputs.matching.advised_comparison_meters,
        few_cells=pd.Series([cells[group].is_coarse for group in groups.index]),
    )
    return pairs, found.assign(cells=[cells[group].count for group in groups.index], warnings=warnings)


def _warned(groups: pd.DataFrame, **applies: pd.Series) -> list[str | None]:
    added = ([code for code, rows in applies.items() if rows[group]] for group in groups.index)
    return [" ".join([*(old or "").split(), *new]) or None for old, new in zip(groups.warnings, added, strict=True)]


def _plan(inputs: MatchInputs, shapes: DataFrame) -> pd.DataFrame:
    """The rows of `match_groups`."""
    treated, eligible = F.col("role") == TREATMENT, F.col("reason").isNull()
    counts = shapes.groupBy(*GROUP_KEY).agg(
        F.count_if(treated).alias("participants"),
        F.count_if(treated & eligible).alias("eligible_participants"),
        F.count_if(~treated).alias("pool_meters"),
        F.count_if(~treated & eligible).alias("eligible_pool_meters"),
    )
    groups = to_arrow(counts).to_pandas().sort_values(GROUP_KEY, ignore_index=True)
    sizes = [
        size_group(row.eligible_participants, row.eligible_pool_meters, inputs.matching) for row in groups.itertuples()
    ]
    groups = groups.assign(grouping=inputs.matching.method, cells=np.nan, recall=np.nan)
    if inputs.matching.method != "nearest":
        known = ([code for code in size.warnings if code in ("few_participants", "small_pool")] for size in sizes)
        return groups.assign(
            search=None,
            rounds=((groups.eligible_participants > 0) & (groups.eligible_pool_meters > 0)).astype(int),
            matched_participants=groups.eligible_participants.clip(upper=inputs.matching.shard_meters),
            comparison_meters=0,
            warnings=[" ".join(codes) or None for codes in known],
        )
    pairs = groups.eligible_pool_meters * [size.matched_participants for size in sizes]
    search = inputs.matching.search
    return groups.assign(
        search=np.where(pairs > MAX_EXACT_PAIRS, "approximate", "exact") if search == "auto" else search,
        rounds=[size.rounds for size in sizes],
        matched_participants=[size.matched_participants for size in sizes],
        comparison_meters=[size.rounds * size.matched_participants for size in sizes],
        warnings=[" ".join(size.warnings) or None for size in sizes],
    )


def _numbered(data: StageData, groups: pd.DataFrame, *others: str) -> DataFrame:
    plan = groups[[*GROUP_KEY, *others]].reset_index(names="group")
    return F.broadcast(data.lake.frame(pa.Table.from_pandas(plan, preserve_index=False)))


def _members(inputs: MatchInputs, data: StageData, shapes: DataFrame, groups: pd.DataFrame) -> DataFrame:
    """The eligible pool of each group, and the participants to be matched."""
    # The small side comes first, because the embedded engine holds that one in memory.
    members = _numbered(data, groups, "matched_participants").join(shapes.where(F.col("reason").isNull()), GROUP_KEY)
    if (groups.matched_participants < groups.eligible_participants).any():
        # One task orders a group's participants, so it gets their ids alone.
        draw = F.xxhash64(F.lit(inputs.seed), "sampling_start", "meter_id")
        place = F.row_number().over(Window.partitionBy("group").orderBy(draw, "meter_id"))
        participants = members.where(F.col("role") == TREATMENT).withColumn("place", place)
        drawn_last = participants.where(F.col("place") == F.col("matched_participants"))
        last = to_arrow(drawn_last.select("group", draw.alias("last_draw"), F.col("meter_id").alias("last_id")))
        is_drawn = (draw < F.col("last_draw")) | (
            (draw == F.col("last_draw")) & (F.col("meter_id") <= F.col("last_id"))
        )
        members = members.join(F.broadcast(data.lake.frame(last)), "group").where((F.col("role") == POOL) | is_drawn)
    return members.select("group", "role", "meter_id", "shape_kwh")


def _match_group(group: int, batches: Iterator[pa.RecordBatch], plans: list[MatchPlan]) -> Iterator[pa.RecordBatch]:
    members = pa.Table.from_batches(batches)
    ids, shapes = members["meter_id"].combine_chunks(), matrix_of(members["shape_kwh"])
    by_id = pc.sort_indices(ids).to_numpy()
    treated = np.asarray(pc.equal(members["role"], TREATMENT))[by_id]
    del members
    treatment, pool = by_id[treated], by_id[~treated]
    treatment_shapes, shapes = shapes[treatment], shapes[pool]
    assignment = match_shapes(treatment_shapes, shapes, plans[group])
    pairs = assignment.pairs
    yield with_schema(
        _PAIRS,
        len(pairs),
        group=group,
        treatment_meter_id=ids.take(treatment[pairs["participant"]]),
        comparison_meter_id=ids.take(pool[pairs["meter"]]),
        round=pairs["round"],
        sum_of_squares=pairs["distance"],
        recall=assignment.recall,
    )
