"""Savings: meters' results summed by hour in tasks, then adjusted and summarised on the driver."""

from collections import defaultdict

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from drspark.engine.tasks import to_arrow
from drspark.inputs.columns.layout import plain_name
from drspark.lake import direct, tables
from drspark.lake.store import typed
from drspark.methods.matching.group_size import lacks_pool
from drspark.methods.savings import group_impacts, summaries
from drspark.methods.savings.intervals import Errors
from drspark.methods.savings.second_opinion import gaps_between, opinions
from drspark.settings.measurement import BASE_STRATA
from drspark.stages.common.baseline_periods import Periods
from drspark.stages.common.calibration import calibrate
from drspark.stages.common.columns import null_if
from drspark.stages.common.context import BLANK, Context, meter_value
from drspark.stages.common.damage import DamageLog
from drspark.stages.common.sums import totals_of
from drspark.stages.impacts import cells
from drspark.stages.impacts.cautions import Cautions, group_signs
from drspark.stages.impacts.errors import CHECK, as_errors, find_errors
from drspark.stages.impacts.meters import CALIBRATED, FLEXMETER, METER_TABLES, Calibrating, meter_results

BIN_PERCENT = 10
_KINDS = ("participants", "comparison", "errors", "signs", "strata")


def impacts(context: Context) -> None:
    lake, events, periods = context.lake, context.events(), Periods.around(context)
    with lake.scratch():
        log = DamageLog(lake, "impacts")
        parts = _measure(context, periods, log) if context.due_batches() else _forget(context)
        log.write(context.kept_periods)
        lake.write(tables.IMPACT_SUMS, _packed(parts), kept=context.kept_events)
        reach = _reach(_with_groups(context, lake.read(tables.MEASURED_METERS)))
    participants, comparison, found, signs, strata = (_unpacked(context, kind) for kind in _KINDS)
    participants, comparison = (
        each.sort_values([name for name in cells.CELL if name in each], ignore_index=True)
        for each in (participants, comparison)
    )
    strata = strata.drop(columns="event_id").drop_duplicates().sort_values("stratum")

    provisional = {event.event_id: periods.fitted(event).provisional for event in events}
    errors_of = {name: as_errors(found[found.method == name], events) for name in (FLEXMETER, CALIBRATED, CHECK)}
    hourly_of, settings = {}, context.study.impacts
    methods = [*settings.methods, CALIBRATED] if settings.fall_back else settings.methods
    for method in dict.fromkeys(methods):
        if len(method_cells := participants[participants.method == method]):
            hourly = group_impacts.hourly_sums(method_cells, strata, events, context.clock, periods.data_end)
            if method == FLEXMETER:
                hourly = group_impacts.by_flexmeter(hourly, comparison, settings.solar_guard)
            else:
                hourly = group_impacts.by_calibration(hourly, errors_of[method])
            hourly = hourly.assign(provisional=hourly.event_id.map(provisional))
            hourly_of[method] = group_impacts.with_intervals(hourly, errors_of[method])
    of_strata, of_totals = _opinions(hourly_of, errors_of, CALIBRATED in settings.methods)
    written, cautions = defaultdict(list), Cautions.of(context, periods, signs, found, of_strata)
    written[tables.OPINIONS].append(typed(tables.OPINIONS, of_totals))
    for method, hourly in hourly_of.items():
        errors, method_cells = errors_of[method], participants[participants.method == method]
        grouping = context.study.matching.method if method == FLEXMETER else None
        shares = summaries.group_shares(method_cells, hourly, events, BLANK, errors)
        for table, rows in (
            (tables.HOURLY_IMPACTS, hourly),
            (tables.HOURLY_TOTALS, group_impacts.hourly_totals(hourly, errors)),
            (tables.EVENT_IMPACTS, cautions.added_to(group_impacts.event_impacts(hourly, errors), hourly, method)),
            (tables.EVENT_SUMMARIES, summaries.by_event(shares, errors)),
            (tables.HOUR_TYPE_SUMMARIES, summaries.by_hour_type(shares, errors)),
            (tables.PROGRAM_SUMMARIES, summaries.by_program(shares, reach[reach.method == method], errors)),
        ):
            written[table].append(typed(table, rows.assign(method=method, grouping=grouping)))
    lake.write_together({table: pa.concat_tables(parts) for table, parts in written.items()})


def _opinions(
    hourly_of: dict[str, pd.DataFrame], errors_of: dict[str, Errors], has_both: bool
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """`calibrated` beside FLEXmeter: for each event and stratum, and for each event and the program."""
    if (hourly := hourly_of.get(FLEXMETER)) is None:
        return pd.DataFrame(), pd.DataFrame()
    others = errors_of[CALIBRATED if has_both else CHECK]
    gaps = others.cells[group_impacts.HOUR].assign(gap_kwh=others.cells.adjustment_kwh)
    gaps = gaps_between(hourly, hourly_of[CALIBRATED]) if has_both else gaps
    of_strata, *totals = (
        opinions(hourly, errors_of[FLEXMETER], gaps, others, key) for key in (group_impacts.GROUP, ["event_id"], [])
    )
    return of_strata, pd.concat(totals, ignore_index=True)


def _calibrating(context: Context, periods: Periods, log: DamageLog) -> Calibrating | None:
    settings, batches = context.study.impacts, context.due_batches()
    if CALIBRATED in settings.methods:
        return Calibrating(calibrate(context, periods, batches, log), None)
    groups = context.lake.collect(tables.MATCH_GROUPS).to_pandas()
    is_due = groups.sampling_start.isin([batch.sampling_start for batch in batches])
    if not settings.fall_back or (groups := groups[is_due & lacks_pool(groups, context.study.matching)]).empty:
        return None
    batches = [batch for batch in batches if batch.sampling_start in set(groups.sampling_start)]
    calibration = calibrate(context, periods, batches, log, set(groups.stratum))
    return Calibrating(calibration, frozenset(zip(groups.sampling_start, groups.stratum, strict=True)))


def _measure(context: Context, periods: Periods, log: DamageLog) -> list[pa.Table]:
    """Writes the tables of meters, and returns the sums of each of _KINDS."""
    lake, kept = context.lake, context.kept_events
    files = lake.files if all(map(lake.is_direct, METER_TABLES)) else None
    calibrating = _calibrating(context, periods, log)
    rows = meter_results(context, periods, _groups(context), calibrating, log, files)
    results, is_cell = rows.where(F.col("treated").isNotNull()), F.col("event_id").startswith(cells.CELLS_OF)
    participants, of_flexmeter = (
        results.where(F.col("treated") & ~F.col("is_replaced")),
        results.where(F.col("method") == FLEXMETER),
    )
    strata = to_arrow(participants.select("event_id", "stratum", *BASE_STRATA).distinct())
    distinct = strata.to_pandas().drop_duplicates("stratum").sort_values("stratum")
    fits = calibrating.calibration.strata if calibrating else {}
    errors = find_errors(context, rows.where(F.col("layout").isNotNull() & ~is_cell), periods, distinct, fits)
    written = to_arrow(rows.where(F.col("table").isNotNull()).select(*direct.FILES.names)) if files else None
    for table, treated in METER_TABLES.items():
        if written is None:
            lake.write(table, of_flexmeter.where(F.col("treated") == treated), kept=kept)
        else:
            lake.write_files(table, written, kept)
    lake.write(tables.MEASURED_METERS, participants, kept=kept)
    _write_counts(context, of_flexmeter)
    totals = totals_of(context, rows.where(is_cell))
    return [cells.treatment_cells(totals), cells.comparison_cells(totals), errors, group_signs(results), strata]


def _forget(context: Context) -> list[pa.Table]:
    """Events have only been removed."""
    for table in (
        tables.METER_IMPACTS,
        tables.COMPARISON_METERS,
        tables.MEASURED_METERS,
        tables.EXCLUSIONS,
        tables.SAVINGS_DISTRIBUTION,
    ):
        context.lake.write(table, pd.DataFrame(), kept=context.kept_events)
    return []


def _write_counts(context: Context, meters: DataFrame) -> None:
    percent = 100 * (F.col("unadjusted_savings_kwh") / null_if(F.abs("counterfactual_kwh"), 0.0))
    bounded = F.when(
        percent.isNotNull(), F.greatest(F.least(F.round(percent, 6), F.lit(100)), F.lit(-100 - BIN_PERCENT))
    )
    key: list[str | Column] = [
        "event_id",
        "stratum",
        F.when(F.col("treated"), tables.TREATMENT).otherwise(tables.COMPARISON).alias("role"),
    ]
    bins = (F.floor(bounded / BIN_PERCENT) * BIN_PERCENT).alias("from_percent")
    counts = to_arrow(meters.groupBy(*key, "excluded_in", "reason", bins).agg(F.count("*").alias("meters")))
    binned = counts.filter(counts["from_percent"].is_valid())
    sums = {
        table: rows.group_by(list(table.order)).aggregate([("meters", "sum")]).rename_columns({"meters_sum": "meters"})
        for table, rows in ((tables.EXCLUSIONS, counts), (tables.SAVINGS_DISTRIBUTION, binned))
    }
    context.lake.write_together(sums, kept=context.kept_events)


def _packed(parts: list[pa.Table]) -> pa.Table:
    """Rows of the work table. Each event gets one of each kind, if only for the columns."""
    rows = []
    for event_id in parts[-1]["event_id"].unique().to_pylist() if parts else ():
        for kind, part in zip(_KINDS, parts, strict=True):
            event_rows, sink = part.filter(pc.field("event_id") == event_id), pa.BufferOutputStream()
            with pa.ipc.new_stream(
                sink, event_rows.schema, options=pa.ipc.IpcWriteOptions(compression="lz4")
            ) as stream:
                stream.write_table(event_rows.combine_chunks())
            rows.append({"event_id": event_id, "kind": kind, "rows": sink.getvalue().to_pybytes()})
    return pa.Table.from_pylist(rows, tables.IMPACT_SUMS.schema)


def _unpacked(context: Context, kind: str) -> pd.DataFrame:
    stored = context.lake.collect(tables.IMPACT_SUMS).filter(pc.field("kind") == kind)["rows"]
    return pa.concat_tables(
        [pa.ipc.open_stream(each.as_buffer()).read_all() for each in stored], promote_options="default"
    ).to_pandas()


def _extra_columns(context: Context) -> list[str]:
    named = map(plain_name, [*context.study.extra_strata, *context.study.impacts.summarize_by])
    return [column for column in dict.fromkeys(named) if column not in BASE_STRATA]


def _groups(context: Context) -> Column:
    """The (group_by, group) pairs that a participant is summed under."""
    return _pairs(*(_pair(name, meter_value(name)) for name in _extra_columns(context))).alias("groups")


def _with_groups(context: Context, participants: DataFrame) -> DataFrame:
    meters = context.meters(_groups(context)).drop("stratum", "solar")  # those of its event may be earlier ones
    names = context.lake.frame(context.lake.collect(tables.EVENTS).select(["event_id", "name"]))
    return participants.join(meters, "meter_id").join(F.broadcast(names), "event_id")


def _pairs(*pairs: Column) -> Column:
    return F.array(*pairs).cast("array<struct<group_by: string, group: string>>")


def _pair(group_by: str, group: Column) -> Column:
    return F.struct(F.lit(group_by).alias("group_by"), group.cast("string").alias("group"))


def _reach(treated: DataFrame) -> pd.DataFrame:
    """For each group, how many different meters were measured in some event."""
    built_in = [
        _pair("all", F.lit("all")),
        _pair("event_name", F.coalesce("name", F.lit(BLANK))),
        *(_pair(name, F.col(name)) for name in ("stratum", *BASE_STRATA)),
    ]
    groups = treated.where(F.col("measured_event_hours") > 0).select(
        "method", "meter_id", F.inline(F.concat(_pairs(*built_in), "groups"))
    )
    return to_arrow(
        groups.groupBy("method", "group_by", "group").agg(F.count_distinct("meter_id").alias("unique_participants"))
    ).to_pandas()
