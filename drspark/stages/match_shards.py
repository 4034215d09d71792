"""Matching for strata too large for one task.

The pool is cut into shards by ranges of id. Each pass searches every shard for the participants who want
candidates, and then one task for each group settles pairs from those short lists. All groups advance together, so
the number of Spark jobs does not depend on how many there are. `shard_work` is what the tasks do.
"""

from functools import partial
from math import ceil

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.sql import DataFrame, Window
from pyspark.sql import functions as F

from drspark.lake.tables import COUNT, POOL, TEXT, TREATMENT
from drspark.methods.matching import MatchPlan
from drspark.stages import shard_work
from drspark.stages.context import Context
from drspark.stages.shard_work import CHUNK, MESSAGE, PAIRS, Kind, ShardedGroup
from drspark.stages.tasks import map_batches, map_groups


def match_in_shards(context: Context, members: DataFrame, groups: pd.DataFrame, plans: list[MatchPlan]) -> DataFrame:
    """`members` has group, role, meter_id and shape_kwh; `groups` has rows of `match_groups`, indexed by group."""
    lake = context.lake
    plan = _plan(groups, plans, context.study.matching.shard_meters)
    chunks = lake.checkpoint(_packed(context, members, plan))
    treatment, pool = (chunks.where(F.col("role") == role) for role in (TREATMENT, POOL))

    def settle(inbox: DataFrame) -> DataFrame:
        work = partial(shard_work.settle, plan=plan)
        outbox = map_groups(inbox, "group", min(len(active), 4 * lake.cores), work, MESSAGE, shard_work.SETTLE_ORDER)
        return lake.checkpoint(outbox)

    active = sorted(plan)
    outbox = settle(_as_messages(treatment, Kind.PRINTS, values="prints"))
    finished = _of_kind(outbox, Kind.PAIRS)
    while active := [row.group for row in _of_kind(outbox, Kind.TAKEN).select("group").distinct().collect()]:
        found = _search(context, outbox, treatment, pool, {group: plan[group] for group in active})
        outbox = settle(found.unionByName(_of_kind(outbox, Kind.STATE)))
        finished = finished.unionByName(_of_kind(outbox, Kind.PAIRS))

    pairs = map_batches(finished, shard_work.unpack_pairs, PAIRS)
    for side, number, name in (
        (treatment, "participant", "treatment_meter_id"),
        (pool, "meter", "comparison_meter_id"),
    ):
        ids = side.select("group", "first", F.posexplode("meter_ids").alias("offset", name))
        pairs = pairs.join(
            ids.select("group", (F.col("first") + F.col("offset")).alias(number), name), ["group", number]
        )
    return pairs.drop("participant", "meter")


def _plan(groups: pd.DataFrame, plans: list[MatchPlan], shard_meters: int) -> dict[int, ShardedGroup]:
    plan, first_shard = {}, 0
    for row in groups.itertuples():
        size = ceil(row.eligible_pool_meters / ceil(row.eligible_pool_meters / shard_meters))
        plan[row.Index] = ShardedGroup(
            row.matched_participants, row.eligible_pool_meters, plans[row.Index], size, first_shard
        )
        first_shard += len(plan[row.Index].shards)
    return plan


def _packed(context: Context, members: DataFrame, plan: dict[int, ShardedGroup]) -> DataFrame:
    """Shapes in order of id, as chunks of bytes. A meter's number in its group and role is `first` plus its offset."""
    lake = context.lake
    sizes = lake.frame(pa.table({"group": list(plan), "size": [group.shard_size for group in plan.values()]}))
    number = F.row_number().over(Window.partitionBy("group", "role").orderBy("meter_id")) - 1
    ids = members.select("group", "role", "meter_id").withColumn("first", number).join(F.broadcast(sizes), "group")
    cuts = ids.where(F.col("first") % F.col("size") == 0).toArrow().to_pandas()
    cuts = cuts.sort_values(["group", "role", "first"], ignore_index=True)

    sides = (
        cuts.reset_index()
        .groupby(["group", "role"], as_index=False)
        .agg(base=("index", "min"), cuts=("meter_id", list))
    )
    schema = pa.schema({"group": COUNT, "role": TEXT, "base": COUNT, "cuts": pa.list_(TEXT)})
    part = F.col("base") + F.size(F.filter("cuts", lambda cut: cut <= F.col("meter_id"))) - 1
    in_parts = members.join(F.broadcast(lake.frame(pa.Table.from_pandas(sides, schema))), ["group", "role"])
    work = partial(shard_work.pack, parts=cuts[["group", "role", "first"]].to_dict("records"))
    return map_groups(
        in_parts.select(part.alias("part"), "meter_id", "shape_kwh"), "part", len(cuts), work, CHUNK, ["meter_id"]
    )


def _search(
    context: Context, outbox: DataFrame, treatment: DataFrame, pool: DataFrame, plan: dict[int, ShardedGroup]
) -> DataFrame:
    owners = np.repeat(list(plan), [len(group.shards) for group in plan.values()])
    numbers = np.concatenate([group.shards for group in plan.values()])
    firsts = np.concatenate([np.arange(len(group.shards)) * group.shard_size for group in plan.values()])
    shards = F.broadcast(context.lake.frame(pa.table({"group": owners, "shard": numbers, "shard_first": firsts})))

    shapes = treatment.select("group", "first", F.col("shapes").alias("values"))
    requests = F.broadcast(_of_kind(outbox, Kind.REQUEST).drop("values")).join(shapes, ["group", "first"])
    queries = map_batches(requests, shard_work.keep_requested_shapes, MESSAGE).drop("shard")
    pool_chunks = _as_messages(pool, Kind.POOL, values="shapes", shard_first="shard_first").drop("shard")
    inbox = (
        queries.join(shards.drop("shard_first"), "group")
        .unionByName(pool_chunks.join(shards, ["group", "shard_first"]).drop("shard_first"))
        .unionByName(_of_kind(outbox, Kind.TAKEN))
    )
    work = partial(shard_work.search, plan=plan)
    return map_groups(inbox, "shard", len(numbers), work, MESSAGE, ["kind", "first"])


def _of_kind(messages: DataFrame, kind: Kind) -> DataFrame:
    return messages.where(F.col("kind") == int(kind))


def _as_messages(chunks: DataFrame, kind: Kind, **renamed: str) -> DataFrame:
    given = {"group": F.col("group"), "first": F.col("first"), "kind": F.lit(int(kind)).cast("long")}
    given |= {name: F.col(source) for name, source in renamed.items()}
    blank = {field.name: F.lit(None).cast("long" if field.type == COUNT else "binary") for field in MESSAGE}
    return chunks.select(*(column.alias(name) for name, column in (blank | given).items()))
