"""Settlement baselines, five-minute results and payments."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial

import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from drspark.engine.tasks import to_arrow
from drspark.errors import InputError
from drspark.lake import tables
from drspark.methods.baselines.baseline import TOO_COARSE
from drspark.settings.settlement import Settlement, parts_have_control
from drspark.stages.common.columns import union
from drspark.stages.common.resources import Plan, plan_for, require_firm_levels, require_known_options, resource_meters
from drspark.stages.common.stage_data import StageData
from drspark.stages.common.tasks.blocks import run_on_blocks
from drspark.stages.common.tasks.outputs import (
    Output,
    Outputs,
    TaskResults,
    run_on_driver,
    run_on_partitions,
    write_table,
)
from drspark.stages.common.tasks.totals import run_on_totals
from drspark.stages.settle import SettleInputs
from drspark.stages.settle.baselines import LOADS, SUMMED_BASELINES, Settle
from drspark.stages.settle.control_groups import settle_on_control_groups
from drspark.stages.settle.details import ALL_TABLES, KEY, TOTALS, DetailTables, totals_and_cautions
from drspark.stages.settle.rows import RESULTS

SUMS_PER_BUCKET = 2000


def settle(inputs: SettleInputs, data: StageData) -> None:
    lake, settings, kept = data.lake, inputs.settlement, data.kept_events
    if not data.due:  # events have only been removed
        totals = tables.SETTLEMENT_TOTALS, tables.SETTLEMENT_CAUTIONS
        for table in (tables.BASELINE_WORKINGS, tables.METER_BASELINES, *ALL_TABLES, *totals):
            lake.write(table, table.schema.empty_table(), kept=kept)
        return
    meters, other = resource_meters(data, settings, inputs.seed)
    roster, has_bids = lake.checkpoint(meters.where(F.col("event_ids").isNotNull())), data.has_input("bids")
    plan = plan_for(data, settings, other, settings.lookback_days)
    plan = replace(plan, keeps_event_hours=has_bids or inputs.keeps_called_hours)
    if has_bids:
        _check_bids(data, roster, plan)
    if settings.has_firm_level:
        require_firm_levels(data, settings, roster)
    if settings.option_column:
        require_known_options(data, settings, roster)

    details = DetailTables(plan, inputs.keeps_called_hours, has_bids)
    unpacked: list[Output | tables.Table] = [*details.tables_written, TOTALS]
    if has_bids:  # the results must meet their bids before they can be unpacked
        jobs = _apply_rules(inputs, data, roster, plan, _pass_on, [RESULTS])
        results = union(job.frame(RESULTS) for job in jobs).join(_bids_of_resources(data), KEY[1:], "left")
        detailed = [run_on_partitions(lake, results, details, unpacked)]
    else:
        jobs = detailed = _apply_rules(inputs, data, roster, plan, details, unpacked)

    write_table(tables.BASELINE_WORKINGS, *jobs, kept=kept)
    _require_short_readings(data, settings)
    for table in details.tables_written:
        write_table(table, *detailed, kept=kept)
    lake.clear(*(table for table in ALL_TABLES if table not in details.tables_written))
    lake.write_together(totals_and_cautions(to_arrow(union(job.frame(TOTALS) for job in detailed))), kept=kept)


def _apply_rules(
    inputs: SettleInputs,
    data: StageData,
    roster: DataFrame,
    plan: Plan,
    finish: Callable[[Iterable[pa.RecordBatch], Outputs], None],
    finished: list[Output | tables.Table],
) -> list[TaskResults]:
    """Run the jobs that the rules need. Tasks hand their rows of RESULTS to `finish`, which puts out `finished`."""
    lake, settings, outputs = data.lake, plan.settings, [tables.BASELINE_WORKINGS, *finished]

    def finishing(step: Callable[..., Iterable[pa.RecordBatch]]) -> Callable[..., None]:
        return lambda *arguments: finish(step(*arguments), arguments[-1])

    jobs = []
    on_controls = {name: parts for name, parts in settings.parts().items() if parts_have_control(parts)}
    if on_controls:
        step = partial(settle_on_control_groups, inputs, data, on_controls, plan.keeps_event_hours)
        jobs.append(run_on_driver(lake, finishing(step), outputs))
    else:
        lake.clear(tables.CONTROL_METERS, tables.CONTROL_VALIDATION)

    work = Settle(plan, {name: parts for name, parts in settings.parts().items() if name not in on_controls})
    if not (work.rules and settings.sums_meters_baselines):
        lake.clear(tables.METER_BASELINES)
    if not work.rules:
        return jobs
    in_blocks = partial(
        run_on_blocks, data, roster, plan.days.hours, sub_hourly_in=plan.sub_hourly_hours, other=plan.other
    )
    if settings.each_meter_alone:
        return [*jobs, in_blocks(finishing(work.meters), outputs)]
    resources = roster.select("resource_id").distinct().count()
    buckets = lake.cores * (1 + resources * len(plan.due) // SUMS_PER_BUCKET)
    if settings.per_meter:
        of_meters = in_blocks(finishing(work.meters), [*outputs, tables.METER_BASELINES, SUMMED_BASELINES])
        write_table(tables.METER_BASELINES, of_meters, kept=data.kept_events)
        return [
            *jobs,
            of_meters,
            run_on_totals(of_meters, SUMMED_BASELINES, buckets, finishing(work.summed_meters), outputs),
        ]
    loads = in_blocks(work.sum_loads, [LOADS])
    return [*jobs, run_on_totals(loads, LOADS, buckets, finishing(work.resources), outputs)]


def _pass_on(results: Iterable[pa.RecordBatch], out: Outputs) -> None:
    for rows in results:
        out.rows(RESULTS, rows)


def _bids_of_resources(data: StageData) -> DataFrame:
    """List each resource's `bids` in each event, with their times in seconds."""
    times = (F.unix_seconds(name).cast("double").alias(name) for name in ("start", "end"))
    bid = F.struct(*times, "bid_kw", F.col("price_per_kwh").alias("price"))
    return data.lake.read(tables.BIDS).groupBy(*KEY[1:]).agg(F.collect_list(bid).alias("bids"))


def _require_short_readings(data: StageData, settings: Settlement) -> None:
    forced = {
        name: rule.weekday.interval_minutes
        for name, parts in settings.parts().items()
        for rule in parts.values()
        if not rule.weekday.allow_coarser
    }
    if forced:
        failed = data.lake.read(tables.BASELINE_WORKINGS).where(F.col("reason") == TOO_COARSE)
        for name, event_id, resource_id, part in failed.select(*KEY, "part").sort(*KEY, "part").take(1):
            whose = f"meter {part!r}" if settings.sums_meters_baselines else f"resource {resource_id!r}"
            raise InputError(
                f"settlement.define.{name}.interval_minutes is {forced[name]}, but the readings of {whose} do not make "
                f"up {forced[name]}-minute intervals on the day of event {event_id!r}. Give shorter readings in "
                f"{data.labels['readings']}, or set allow_coarser = true in that rule."
            )


def _check_bids(data: StageData, roster: DataFrame, plan: Plan) -> None:
    lake, terms = data.lake, plan.settings.payments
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
        label = data.labels["bids"]
        raise InputError(
            f"{label}: a bid {complaint_text}. For example: resource_id={resource_id!r}, event_id={event_id!r}."
        )
