"""Participation, held against the meters and the events."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import pandas as pd
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from drspark.inputs.layouts import participation as participation_input
from drspark.inputs.layouts.participation import CONTROL, TREATED
from drspark.inputs.tally import Outcome, Tally
from drspark.inputs.verdicts import EVERYONE_TOOK_PART
from drspark.lake import tables
from drspark.methods.calendar.events import Event
from drspark.stages.common.columns import is_among
from drspark.stages.common.context import Context
from drspark.stages.ingest.scan import findings, read_in_tasks, without_dropped_events
from drspark.stages.ingest.sources import Source

SAME_CUSTOMER = "same_customer_as_participant"
_ASSIGNED = ("assignment", "took_part", "complied")


@dataclass(frozen=True)
class Participants:
    pairs: DataFrame  # the rows of PARTICIPATION
    assignments: DataFrame | None  # those of ASSIGNMENTS, if any
    meters: DataFrame | None  # with `set_apart` added


def distinct_participation(
    context: Context,
    source: Source,
    meters: DataFrame | None,
    event_ids: Collection[str],
    dropped_events: Collection[str],
    tally: Tally,
) -> Participants:
    """Read who took part in each event, and who was held out. What is absent is not checked against."""
    rows = read_in_tasks(context, source, participation_input.clean_participation, participation_input.SCHEMA, tally)
    rows = without_dropped_events(rows, "participation", dropped_events, tally).withColumnRenamed("meter_id", "id")
    pairs = rows.groupBy("id", "event_id", *_ASSIGNED).agg(F.count("*").alias("copies"), F.min("file").alias("file"))
    if meters is None:
        pairs = pairs.withColumn("meter_ids", F.array("id"))
    else:
        pairs = pairs.join(_meters_by_id(meters, rows), "id", "left")
    pairs = context.lake.checkpoint(pairs)
    _account(pairs, event_ids, tally)
    pairs, assignments = pairs.withColumn("meter_id", F.explode("meter_ids")), None
    if tally.observed("participation", "assignment"):
        pairs = _in_one_group_each(context, pairs, event_ids, tally)
        assignments = pairs.where(F.col("assignment").isNotNull()).select(*tables.ASSIGNMENTS.schema.names)
        is_called = F.col("assignment").isNull() | ((F.col("assignment") == TREATED) & F.col("took_part"))
        pairs, rows = pairs.where(is_called), rows.where(is_called)
    pairs = pairs.select("meter_id", "event_id")
    if meters is None or not ({"said", "site_id"} & set(meters.columns) or tally.observed("participation", "said")):
        return Participants(pairs, assignments, meters and meters.withColumn("set_apart", F.lit(None).cast("string")))
    pairs = pairs.distinct()
    return Participants(pairs, assignments, _without_aliases(context, meters, pairs, rows, tally))


def _in_one_group_each(context: Context, pairs: DataFrame, event_ids: Collection[str], tally: Tally) -> DataFrame:
    """Give a fixed assignment a row for every event, and refuse a meter that is in both groups of one."""
    events = F.broadcast(context.lake.frame(pa.table({"event_id": pa.array(event_ids, pa.string())})))
    is_fixed = F.col("event_id").isNull()
    pairs = pairs.where(~is_fixed).unionByName(pairs.where(is_fixed).drop("event_id").crossJoin(events))
    pairs = pairs.groupBy("meter_id", "event_id").agg(
        F.max("assignment").alias("assignment"),
        # A row without an assignment says that the meter was called.
        (F.min("assignment") != F.max(F.coalesce("assignment", F.lit(TREATED)))).alias("in_both"),
        F.bool_and("took_part").alias("took_part"),
        F.bool_and("complied").alias("complied"),
        F.max(F.when(F.size("meter_ids") > 1, F.col("id"))).alias("listed_as"),
        F.min("file").alias("file"),
    )
    pairs = context.lake.checkpoint(pairs)
    weights = {
        "all": F.lit(1),
        "controls": F.when(F.col("assignment") == CONTROL, 1),
        "in_both": F.when(F.col("in_both"), 1),
    }
    found = findings(pairs, F.struct("meter_id", "event_id", "file"), weights)
    count, row = found["controls"]
    if count and count == found["all"][0]:
        message = f"{row.file}: every meter is a control. List the treated meters too, with the assignment `treated`."
        tally.fault("participation", "nobody_treated", message)
    count, row = found["in_both"]
    if count:
        message = (
            f"{row.file}: a meter is both treated and a control in one event, so its group is not known. "
            f"For example: meter_id={row.meter_id!r}, event_id={row.event_id!r}."
        )
        tally.fault("participation", "in_both_groups", message, count)
    return pairs


def from_enrolment(context: Context, meters: DataFrame, events: Sequence[Event], tally: Tally) -> DataFrame:
    """Have each meter take part in every event from its `enrolled_on`."""
    days = {"event_id": [event.event_id for event in events], "day": [str(event.first_day) for event in events]}
    dated = context.lake.frame(pa.table(days, tables.columns(event_id=tables.TEXT, day=tables.TEXT)))
    enrolled = meters.where(~F.col("gas") & F.col("enrolled_on").isNotNull()).select("meter_id", "enrolled_on")
    pairs = enrolled.crossJoin(F.broadcast(dated)).where(F.col("day") >= F.col("enrolled_on"))
    pairs = context.lake.checkpoint(pairs.select("meter_id", "event_id"))
    remark = "the study has no participation, so each meter takes part in every event from its enrolled_on"
    tally.add("participation", Outcome.NOTED, count := pairs.count(), "from_enrolment", remark)
    if events and not count:
        message = (
            f"{context.study.inputs.meters.label or 'meters'}: no meter's enrolled_on is on or before the last event's "
            f"day, {events[-1].first_day}, so nobody took part. Correct those dates, or add [inputs.participation]."
        )
        tally.fault("participation", "nobody_enrolled", message)
    return pairs


def everyone_in_every_event(
    context: Context, meters: DataFrame, meter_count: int, event_ids: Collection[str], tally: Tally
) -> DataFrame:
    remark = "the study has no participation, so every meter is taken to have taken part in every event"
    tally.add("participation", Outcome.NOTED, meter_count * len(event_ids), EVERYONE_TOOK_PART, remark)
    events = context.lake.frame(pa.table({"event_id": pa.array(event_ids, pa.string())}))
    return meters.where(~F.col("gas")).select("meter_id").crossJoin(F.broadcast(events))


def named_in_upcoming(
    context: Context, called: pd.DataFrame, listed: DataFrame, meters: DataFrame, label: str, tally: Tally
) -> DataFrame:
    """Put the meters that the rows of `upcoming` name in place of any others that are `listed` for those events."""
    named = context.lake.frame(pa.Table.from_pandas(called, tables.PARTICIPATION.schema, preserve_index=False))
    unknown = named.join(meters, "meter_id", "left_anti")
    count, meter_id = findings(unknown, F.col("meter_id"), {"all": F.lit(1)})["all"]
    if count:
        message = f"{label}: column 'meter_id' has an id that is absent from meters. For example: {meter_id!r}."
        tally.fault("upcoming", "unknown_meter", message, count)
    return listed.where(~is_among("event_id", set(called.event_id))).unionByName(named)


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
    is_listed = F.col("event_id").isNull() | F.col("event_id").isin(*event_ids)
    unknown_event = ~unknown_meter & ~is_listed & F.lit(bool(event_ids))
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
