"""Comparison groups: for each stratum and sampling period, the pool meters nearest to the participants."""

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
from drspark.lake.packing import matrix_of
from drspark.lake.tables import COUNT, NUMBER, POOL, TEXT, TREATMENT, columns
from drspark.methods.matching.group_size import size_group
from drspark.methods.matching.search import MatchPlan, match_shapes
from drspark.stages.common.context import Context
from drspark.stages.match.quality import GROUP_KEY, match_quality
from drspark.stages.match.shards import match_in_shards

METERS_PER_TASK = 100_000
# Exact search takes a few seconds of one core for this many distances.
MAX_EXACT_PAIRS = 500_000_000
LOW_RECALL = 0.98
_PAIRS = columns(
    group=COUNT, treatment_meter_id=TEXT, comparison_meter_id=TEXT, round=COUNT, sum_of_squares=NUMBER, recall=NUMBER
)


def match(context: Context) -> None:
    choose_comparison_groups(context)
    match_quality(context)


def choose_comparison_groups(context: Context) -> None:
    lake = context.lake
    shapes = context.read_due(tables.LOAD_SHAPES)
    groups = _plan(context, shapes)
    to_match = groups[groups.rounds > 0].sort_values("eligible_pool_meters", ascending=False, kind="stable")
    rows, to_match = to_match.index, to_match.reset_index(drop=True)
    settings = context.study.matching
    is_large = to_match.eligible_pool_meters > settings.shard_meters
    plans = [
        MatchPlan(group.rounds, group.search == "approximate", settings.probes, context.study.seed, settings.min_recall)
        for group in to_match.itertuples()
    ]

    with lake.scratch():
        pairs = lake.frame(_PAIRS.empty_table())
        if len(small := to_match[~is_large]):
            tasks = min(len(small), task_count(small.eligible_pool_meters.sum(), METERS_PER_TASK, lake.cores, 2000))
            work = partial(_match_group, plans=plans)
            pairs = map_groups(_members(context, shapes, small), "group", tasks, work, _PAIRS)
        if len(large := to_match[is_large]):
            pairs = pairs.unionByName(match_in_shards(context, _members(context, shapes, large), large, plans))
        if any(plan.approximate for plan in plans):
            pairs = lake.checkpoint(pairs)
            for group, recall in pairs.groupBy("group").agg(F.max("recall")).dropna().collect():
                groups.loc[rows[group], "recall"] = recall
        lake.write(
            tables.MATCHES,
            pairs.join(_numbered(context, to_match), "group") if len(to_match) else tables.MATCHES.schema.empty_table(),
            kept=context.kept_periods,
        )
    doubtful = groups.recall < LOW_RECALL
    groups.loc[doubtful, "warnings"] = (groups.warnings[doubtful].fillna("").astype(str) + " low_recall").str.lstrip()
    lake.write(tables.MATCH_GROUPS, groups, kept=context.kept_periods)


def _plan(context: Context, shapes: DataFrame) -> pd.DataFrame:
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
        size_group(row.eligible_participants, row.eligible_pool_meters, context.study.matching)
        for row in groups.itertuples()
    ]
    pairs = groups.eligible_pool_meters * [size.matched_participants for size in sizes]
    search = context.study.matching.search
    return groups.assign(
        search=np.where(pairs > MAX_EXACT_PAIRS, "approximate", "exact") if search == "auto" else search,
        recall=np.nan,
        rounds=[size.rounds for size in sizes],
        matched_participants=[size.matched_participants for size in sizes],
        comparison_meters=[size.rounds * size.matched_participants for size in sizes],
        warnings=[" ".join(size.warnings) or None for size in sizes],
    )


def _numbered(context: Context, groups: pd.DataFrame, *others: str) -> DataFrame:
    plan = groups[[*GROUP_KEY, *others]].reset_index(names="group")
    return F.broadcast(context.lake.frame(pa.Table.from_pandas(plan, preserve_index=False)))


def _members(context: Context, shapes: DataFrame, groups: pd.DataFrame) -> DataFrame:
    """The eligible pool of each group, and the participants to be matched."""
    members = shapes.where(F.col("reason").isNull()).join(_numbered(context, groups, "matched_participants"), GROUP_KEY)
    if (groups.matched_participants < groups.eligible_participants).any():
        # One task orders a group's participants, so it gets their ids alone.
        draw = F.xxhash64(F.lit(context.study.seed), "sampling_start", "meter_id")
        place = F.row_number().over(Window.partitionBy("group").orderBy(draw, "meter_id"))
        participants = members.where(F.col("role") == TREATMENT).withColumn("place", place)
        drawn_last = participants.where(F.col("place") == F.col("matched_participants"))
        last = to_arrow(drawn_last.select("group", draw.alias("last_draw"), F.col("meter_id").alias("last_id")))
        is_drawn = (draw < F.col("last_draw")) | (
            (draw == F.col("last_draw")) & (F.col("meter_id") <= F.col("last_id"))
        )
        members = members.join(F.broadcast(context.lake.frame(last)), "group").where((F.col("role") == POOL) | is_drawn)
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
