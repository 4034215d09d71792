"""Matching for strata too large for one task.

The pool is cut into shards by ranges of id. Each pass searches every shard for the participants who want
candidates, and then one task for each group settles pairs from those short lists. All groups advance together, so
the number of Spark jobs does not depend on how many there are. `shard_tasks` is what the tasks do.
"""

from functools import partial
from math import ceil

import pandas as pd
import pyarrow as pa
from pyspark.sql import DataFrame, Window
from pyspark.sql import functions as F

from drspark.engine.tasks import map_batches, map_groups, to_arrow
from drspark.lake.tables import COUNT, POOL, TREATMENT
from drspark.methods.matching.search import MatchPlan
from drspark.stages.common.stage_data import StageData
from drspark.stages.common.tasks.bundles import BUNDLE
from drspark.stages.match import shard_tasks
from drspark.stages.match.shard_tasks import CHUNK, MESSAGE, PAIRS, Kind, ShardedGroup


def match_in_shards(
    data: StageData, members: DataFrame, groups: pd.DataFrame, plans: list[MatchPlan], shard_meters: int
) -> DataFrame:
    """`members` has group, role, meter_id and shape_kwh; `groups` has rows of `match_groups`, indexed by group."""
    lake = data.lake
    plan = _plan(groups, plans, shard_meters)
    number = F.row_number().over(Window.partitionBy("group", "role").orderBy("meter_id")) - 1
    ids = lake.checkpoint(members.select("group", "role", "meter_id", number.cast("long").alias("number")))
    cuts = _cuts(data, ids, plan)
    chunks = cuts[cuts.role == TREATMENT].reset_index(drop=True)
    pack = partial(shard_tasks.pack, chunks=chunks[["group", "number"]].to_dict("records"))
    tasks = min(len(chunks), lake.cores)
    treatment = lake.checkpoint(map_groups(_bundles(members, chunks), "bucket", tasks, pack, CHUNK))
    shards = cuts[cuts.role == POOL].reset_index(drop=True)

    def settle(inbox: DataFrame) -> DataFrame:
        work = partial(shard_tasks.settle, plan=plan)
        outbox = map_groups(inbox, "group", min(len(active), 4 * lake.cores), work, MESSAGE, shard_tasks.SETTLE_ORDER)
        return lake.checkpoint(outbox)

    active = sorted(plan)
    outbox = settle(_as_messages(treatment, Kind.PRINTS, group="group", first="first", values="prints"))
    finished = _of_kind(outbox, Kind.PAIRS)
    while active := [row.group for row in _of_kind(outbox, Kind.TAKEN).select("group").distinct().collect()]:
        searched = shards[shards.group.isin(active)]
        found = _search(data, outbox, treatment, _bundles(members, searched), searched, plan)
        outbox = settle(found.unionByName(_of_kind(outbox, Kind.STATE)))
        finished = finished.unionByName(_of_kind(outbox, Kind.PAIRS))

    pairs = map_batches(finished, shard_tasks.unpack_pairs, PAIRS)
    for role, column, name in (
        (TREATMENT, "participant", "treatment_meter_id"),
        (POOL, "meter", "comparison_meter_id"),
    ):
        side = ids.where(F.col("role") == role).withColumnsRenamed({"number": column, "meter_id": name})
        pairs = pairs.join(side.drop("role"), ["group", column])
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


def _cuts(data: StageData, ids: DataFrame, plan: dict[int, ShardedGroup]) -> pd.DataFrame:
    """The first meter of each shard of a pool, and of each chunk of participants."""
    sizes = data.lake.frame(pa.table({"group": list(plan), "size": [group.shard_size for group in plan.values()]}))
    size = F.when(F.col("role") == POOL, F.col("size")).otherwise(shard_tasks.CHUNK_METERS)
    cuts = ids.join(F.broadcast(sizes), "group").where(F.col("number") % size == 0)
    return to_arrow(cuts).to_pandas().sort_values(["group", "number"])


def _bundles(members: DataFrame, cuts: pd.DataFrame) -> DataFrame:
    """The members of one role, with the index of the cut that each falls under as its bucket."""
    firsts = {group: (rows.index[0], rows.meter_id.to_numpy()) for group, rows in cuts.groupby("group")}
    wanted = members.where((F.col("role") == cuts.role.iloc[0]) & F.col("group").isin(*firsts))
    return map_batches(wanted.select(*shard_tasks.MEMBER.names), partial(shard_tasks.deal, cuts=firsts), BUNDLE)


def _search(
    data: StageData,
    outbox: DataFrame,
    treatment: DataFrame,
    pool: DataFrame,
    shards: pd.DataFrame,
    plan: dict[int, ShardedGroup],
) -> DataFrame:
    of_group = data.lake.frame(pa.table({"group": shards.group.to_numpy(), "shard": shards.index.to_numpy()}))
    shapes = treatment.select("group", "first", F.col("shapes").alias("values"))
    requests = F.broadcast(_of_kind(outbox, Kind.REQUEST).drop("values")).join(shapes, ["group", "first"])
    queries = map_batches(requests, shard_tasks.keep_requested_shapes, MESSAGE).drop("shard")
    inbox = (
        queries.join(F.broadcast(of_group), "group")
        .unionByName(_as_messages(pool, Kind.POOL, shard="bucket", values="rows"))
        .unionByName(_of_kind(outbox, Kind.TAKEN))
    )
    work = partial(shard_tasks.search, plan=plan)
    return map_groups(inbox, "shard", len(shards), work, MESSAGE, ["kind", "first"])


def _of_kind(messages: DataFrame, kind: Kind) -> DataFrame:
    return messages.where(F.col("kind") == int(kind))


def _as_messages(rows: DataFrame, kind: Kind, **renamed: str) -> DataFrame:
    given = {"kind": F.lit(int(kind)).cast("long")}
    given |= {name: F.col(source) for name, source in renamed.items()}
    blank = {field.name: F.lit(None).cast("long" if field.type == COUNT else "binary") for field in MESSAGE}
    return rows.select(*(column.alias(name) for name, column in (blank | given).items()))
