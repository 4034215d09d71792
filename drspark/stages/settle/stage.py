"""Settlement baselines, five-minute results and payments."""

from collections.abc import Callable, Iterator
from functools import partial

import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from drspark.engine.files import Files
from drspark.engine.tasks import conformed, map_batches, map_groups, task_count, to_arrow
from drspark.errors import InputError
from drspark.lake import direct, tables
from drspark.methods.baselines.baseline import TOO_COARSE
from drspark.settings.settlement import parts_have_control
from drspark.stages.common.blocks import Block, map_blocks
from drspark.stages.common.columns import null_if, union
from drspark.stages.common.context import Context
from drspark.stages.common.damage import DamageLog
from drspark.stages.common.resources import Plan, plan_for, require_firm_levels, resource_meters
from drspark.stages.common.sums import ORDER, SUMS, in_buckets
from drspark.stages.settle import details
from drspark.stages.settle.baselines import Settle
from drspark.stages.settle.control_groups import settle_on_control_groups
from drspark.stages.settle.details import KEY
from drspark.stages.settle.rows import ROWS

SUMS_PER_BUCKET = 2000
_STORED = pa.unify_schemas([direct.FILES, details.TOTALS])
_BY_TASKS = (
    tables.BASELINE_WORKINGS,
    tables.BASELINES,
    tables.FIVE_MINUTE_SETTLEMENTS,
    tables.SETTLEMENTS,
    tables.CALLED_HOURS,
)
_PAID = ("bid_kwh", "paid_kwh", "payment", "realization_rate")


def settle(context: Context) -> None:
    lake, all_rules = context.lake, context.study.settlement.parts()
    rules = {name: parts for name, parts in all_rules.items() if not parts_have_control(parts)}
    if not context.due_batches():  # events have only been removed
        for table in (*_BY_TASKS, tables.PAYMENTS, tables.SETTLEMENT_TOTALS, tables.SETTLEMENT_CAUTIONS):
            lake.write(table, table.schema.empty_table(), kept=context.kept_events)
        DamageLog(lake, "settle").write(context.kept_periods)
        return
    with lake.scratch():
        meters, other = resource_meters(context)
        roster = lake.checkpoint(meters.where(F.col("event_ids").isNotNull()))
        plan = plan_for(context, other, context.study.settlement.lookback_days)
        if plan.has_bids:
            _check_bids(context, roster, plan)
        if plan.settings.has_firm_level:
            require_firm_levels(context, roster)
        log = DamageLog(lake, "settle")
        in_blocks = partial(
            map_blocks, context, roster, plan.days.hours, sub_hourly_in=plan.sub_hourly_hours, other=other, log=log
        )
        rows = settle_on_control_groups(
            context, {name: all_rules[name] for name in all_rules if name not in rules}, log
        )
        if plan.settings.each_meter_alone and all(map(lake.is_direct, _BY_TASKS)) and not plan.has_bids:
            totals = _write_from_tasks(context, in_blocks, Settle(plan, rules))
        else:
            parts = [_rows(context, roster, in_blocks, Settle(plan, rules)) if rules else None, rows]
            _write(context, union(filter(None, parts)), plan)
            totals = to_arrow(
                map_batches(
                    lake.read(tables.SETTLEMENTS).where(F.col("event_id").isin(*plan.due)),
                    details.totals,
                    details.TOTALS,
                )
            )
        _require_short_readings(context)
        log.write(context.kept_periods)
    lake.write_together(details.totals_and_cautions(totals), kept=context.kept_events)


def _write_from_tasks(context: Context, in_blocks: Callable[..., DataFrame], work: Settle) -> pa.Table:
    """A row for each meter and hour takes the JVM several times as long to write as the baselines take to work out."""
    lake = context.lake
    store = partial(_store_block, work=work, files=lake.files)
    files = to_arrow(in_blocks(store, _STORED))
    for table in _BY_TASKS:
        lake.write_files(table, files, context.kept_events)
    lake.clear(tables.PAYMENTS)
    return files.filter(files["table"].is_null())


def _store_block(block: Block, work: Settle, files: Files) -> Iterator[pa.RecordBatch]:
    if not (rows := list(work.meters(block))):
        return
    batches = {
        each: [conformed(each.schema, batch) for batch in rows]
        for each in (tables.BASELINE_WORKINGS, tables.SETTLEMENTS)
    }
    batches[tables.BASELINES] = list(details.hours(rows, work.plan, coded=True))
    if work.plan.settings.keeps_five_minutes:
        batches[tables.FIVE_MINUTE_SETTLEMENTS] = list(details.intervals(rows, work.plan))
    if work.plan.settings.capacity:
        batches[tables.CALLED_HOURS] = list(details.called_hours(rows, work.plan))
    written = [file for table, each in batches.items() for file in direct.write_files(files, table, each)]
    yield from (conformed(_STORED, each) for each in (*written, *details.totals(batches[tables.SETTLEMENTS])))


def _rows(context: Context, roster: DataFrame, in_blocks: Callable[..., DataFrame], work: Settle) -> DataFrame:
    lake, plan = context.lake, work.plan
    if plan.settings.each_meter_alone:
        return in_blocks(work.meters, ROWS)
    resources = roster.select("resource_id").distinct().count()
    buckets = lake.cores * (1 + resources * len(plan.due) // SUMS_PER_BUCKET)
    tasks = task_count(buckets, 4, lake.cores, least_per_task=1)
    if not plan.settings.per_meter:
        sums = in_buckets(in_blocks(work.sum_loads, SUMS), buckets)
        return lake.checkpoint(map_groups(sums, "bucket", tasks, work.resources, ROWS, ORDER))
    rows = in_blocks(work.meters, ROWS)
    sums = in_buckets(rows.where(F.col("layout").isNotNull()), buckets)
    return rows.unionByName(lake.checkpoint(map_groups(sums, "bucket", tasks, work.summed_meters, ROWS, ORDER)))


def _write(context: Context, rows: DataFrame, plan: Plan) -> None:
    lake, results = context.lake, rows.where("is_result")
    write = partial(lake.write, kept=context.kept_events)

    def unpack(table: tables.Table, frame: DataFrame, work: Callable, *needed: str) -> None:
        write(table, map_batches(frame.select(*KEY, *needed), partial(work, plan=plan), table.schema))

    write(tables.BASELINE_WORKINGS, rows.where(F.col("adjustment").isNotNull()))
    unpack(tables.BASELINES, results, details.hours, "hourly")
    if plan.settings.keeps_five_minutes:
        unpack(tables.FIVE_MINUTE_SETTLEMENTS, results, details.intervals, "hourly", "unevenness")
    else:
        lake.clear(tables.FIVE_MINUTE_SETTLEMENTS)
    if plan.settings.capacity:
        unpack(tables.CALLED_HOURS, results, details.called_hours, "event_hours", "reason", "cautions")
    else:
        lake.clear(tables.CALLED_HOURS)
    if not plan.has_bids:
        lake.clear(tables.PAYMENTS)
        write(tables.SETTLEMENTS, results.withColumns(dict.fromkeys(_PAID, F.lit(None))))
        return
    times = (F.unix_seconds(name).cast("double").alias(name) for name in ("start", "end"))
    bid = F.struct(*times, "bid_kw", F.col("price_per_kwh").alias("price"))
    bids = lake.read(tables.BIDS).groupBy(*KEY[1:]).agg(F.collect_list(bid).alias("bids"))
    unpack(tables.PAYMENTS, results.join(bids, KEY[1:]), details.payments, "event_hours", "bids")
    # A total that lacks an hour would pass for a small one.
    whole = {name: F.when(F.count(name) == F.count("*"), F.sum(name)) for name in ("savings_kwh", *_PAID[:3])}
    whole["realization_rate"] = whole.pop("savings_kwh") / null_if(whole["bid_kwh"], 0.0)
    totals = lake.read(tables.PAYMENTS).groupBy(*KEY).agg(*(total.alias(name) for name, total in whole.items()))
    write(tables.SETTLEMENTS, results.join(totals, KEY, "left"))


def _require_short_readings(context: Context) -> None:
    settings = context.study.settlement
    forced = {
        name: rule.weekday.interval_minutes
        for name, parts in settings.parts().items()
        for rule in parts.values()
        if not rule.weekday.allow_coarser
    }
    if forced:
        failed = context.lake.read(tables.BASELINE_WORKINGS).where(F.col("reason") == TOO_COARSE)
        for name, event_id, resource_id, part in failed.select(*KEY, "part").sort(*KEY, "part").take(1):
            whose = (
                f"meter {part!r}"
                if settings.per_meter and not settings.each_meter_alone
                else f"resource {resource_id!r}"
            )
            raise InputError(
                f"settlement.define.{name}.interval_minutes is {forced[name]}, but the readings of {whose} do not make "
                f"up {forced[name]}-minute intervals on the day of event {event_id!r}. Give shorter readings in "
                f"{context.study.inputs.readings.label or 'readings'}, or set allow_coarser = true in that rule."
            )


def _check_bids(context: Context, roster: DataFrame, plan: Plan) -> None:
    lake, terms = context.lake, plan.settings.payments
    called = roster.select(
        "resource_id", F.explode("event_ids").alias("event_id"), F.lit(True).alias("called")
    ).distinct()
    events = lake.frame(lake.collect(tables.EVENTS)).select(
        "event_id", F.col("start").alias("opens"), F.col("end").alias("closes")
    )
    bids = lake.read(tables.BIDS).join(called, KEY[1:], "left").join(F.broadcast(events), "event_id")
    has_price = terms.terms != "plain" or terms.price_per_kwh is not None
    complaint = (
        F.when(F.col("called").isNull(), "is from no resource of its event (see settlement.resource_by)")
        .when((F.col("start") >= F.col("closes")) | (F.col("end") <= F.col("opens")), "lies outside its event")
        .when(
            F.col("price_per_kwh").isNull() & F.lit(not has_price),
            "has no price_per_kwh, nor has [settlement.payments]",
        )
    )
    for complaint_text, event_id, resource_id in (
        bids.select(complaint.alias("why"), *KEY[1:]).dropna().sort(*KEY[1:]).take(1)
    ):
        label = context.study.inputs.bids.label or "bids"
        raise InputError(
            f"{label}: a bid {complaint_text}. For example: resource_id={resource_id!r}, event_id={event_id!r}."
        )
