"""Participation, held against the meters and the events."""

from collections.abc import Collection

import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from drspark.inputs.layouts import participation as participation_input
from drspark.inputs.tally import Outcome, Tally
from drspark.inputs.verdicts import EVERYONE_TOOK_PART
from drspark.stages.common.context import Context
from drspark.stages.ingest.scan import findings, read_in_tasks, without_dropped_events
from drspark.stages.ingest.sources import Source

SAME_CUSTOMER = "same_customer_as_participant"


def distinct_participation(
    context: Context,
    source: Source,
    meters: DataFrame | None,
    event_ids: Collection[str],
    dropped_events: Collection[str],
    tally: Tally,
) -> tuple[DataFrame, DataFrame | None]:
    """The pairs of meter and event, and the meters with `set_apart` added. What is absent is not checked against."""
    rows = read_in_tasks(context, source, participation_input.clean_participation, participation_input.SCHEMA, tally)
    rows = without_dropped_events(rows, "participation", dropped_events, tally).withColumnRenamed("meter_id", "id")
    pairs = rows.groupBy("id", "event_id").agg(F.count("*").alias("copies"), F.min("file").alias("file"))
    if meters is None:
        pairs = pairs.withColumn("meter_ids", F.array("id"))
    else:
        pairs = pairs.join(_meters_by_id(meters, rows), "id", "left")
    pairs = context.lake.checkpoint(pairs)
    _account(pairs, event_ids, tally)
    pairs = pairs.select(F.explode("meter_ids").alias("meter_id"), "event_id")
    if meters is None or not ({"said", "site_id"} & set(meters.columns) or tally.observed("participation", "said")):
        return pairs, meters and meters.withColumn("set_apart", F.lit(None).cast("string"))
    pairs = pairs.distinct()
    return pairs, _without_aliases(context, meters, pairs, rows, tally)


def everyone_in_every_event(
    context: Context, meters: DataFrame, meter_count: int, event_ids: Collection[str], tally: Tally
) -> DataFrame:
    remark = "the study has no participation, so every meter is taken to have taken part in every event"
    tally.add("participation", Outcome.NOTED, meter_count * len(event_ids), EVERYONE_TOOK_PART, remark)
    events = context.lake.frame(pa.table({"event_id": pa.array(event_ids, pa.string())}))
    return meters.where(~F.col("gas")).select("meter_id").crossJoin(F.broadcast(events))


def _meters_by_id(meters: DataFrame, rows: DataFrame) -> DataFrame:
    """The electric meters that each id stands for: the one that has it, or else those of that SAID or site."""
    columns = [name for name in participation_input.ID_COLUMNS if name in meters.columns]
    names = F.posexplode(F.array(*columns)).alias("rank", "id")
    named = meters.select(F.when(~F.col("gas"), F.col("meter_id")).alias("electric"), names).join(
        rows, "id", "left_semi"
    )
    by_rank = named.groupBy("id", "rank").agg(F.collect_set("electric").alias("meter_ids"))
    return by_rank.groupBy("id").agg(F.min_by("meter_ids", "rank").alias("meter_ids"))


def _account(pairs: DataFrame, event_ids: Collection[str], tally: Tally) -> None:
    unknown_meter, copies = F.col("meter_ids").isNull(), F.col("copies")
    unknown_event = ~unknown_meter & ~F.col("event_id").isin(*event_ids) & F.lit(bool(event_ids))
    known, gas = ~unknown_meter & ~unknown_event, F.size("meter_ids") == 0
    weights = {
        (Outcome.USED, None): F.when(known & ~gas, 1),
        (Outcome.MERGED, "identical_duplicate"): F.when(known & ~gas & (copies > 1), copies - 1),
        (Outcome.REJECTED, "gas_meter"): F.when(known & gas, copies),
        (Outcome.REJECTED, "unknown_meter"): F.when(unknown_meter, copies),
        (Outcome.REJECTED, "unknown_event"): F.when(unknown_event, copies),
    }
    absences = {
        "unknown_meter": "column 'meter_id' has an id that is absent from meters, or was rejected there",
        "unknown_event": "column 'event_id' has an id that is absent from events",
    }
    for (outcome, reason), (count, row) in findings(pairs, F.struct("id", "event_id", "file"), weights).items():
        example = f"meter_id={row.id!r}, event_id={row.event_id!r}" if count and reason else None
        tally.add("participation", outcome, count, reason, example)
        if count and reason in absences:
            tally.fault("participation", reason, f"{row.file}: {absences[reason]}. For example: {example}.", count)


def _without_aliases(context: Context, meters: DataFrame, pairs: DataFrame, rows: DataFrame, tally: Tally) -> DataFrame:
    """A participant that the utility knows under another id could otherwise be matched to itself."""
    ids = F.explode(F.array(*(name for name in ("meter_id", "said") if name in meters.columns))).alias("id")
    theirs = meters.join(pairs, "meter_id", "left_semi").select(ids).union(rows.select("said"))
    others = meters.where(~F.col("gas")).join(pairs, "meter_id", "left_anti").select("meter_id", ids)
    aliases = context.lake.checkpoint(others.join(theirs, "id", "left_semi").select("meter_id").distinct())
    count, example = findings(aliases, F.col("meter_id"), {"all": F.lit(1)})["all"]
    tally.add("meters", Outcome.NOTED, count, SAME_CUSTOMER, f"id={example!r}, which is kept out of the pool")
    return meters.join(aliases.withColumn("set_apart", F.lit(SAME_CUSTOMER)), "meter_id", "left")
