"""Savings: meters' results summed by hour in tasks, then adjusted and summarised on the driver."""

from collections import defaultdict

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from drspark.engine.tasks import to_arrow
from drspark.inputs.columns.layout import plain_name
from drspark.lake import tables
from drspark.lake.store import typed
from drspark.methods.matching.group_size import lacks_pool
from drspark.methods.savings import group_impacts, summaries
from drspark.methods.savings.intervals import Errors
from drspark.methods.savings.method import METHOD_NAMES, method_named
from drspark.methods.savings.second_opinion import gaps_between, opinions
from drspark.settings.measurement import BASE_STRATA
from drspark.stages.common.baseline_periods import Periods
from drspark.stages.common.calibrated.strata import fit_strata
from drspark.stages.common.columns import BLANK, meter_value, null_if
from drspark.stages.common.copies import stored_copies
from drspark.stages.common.stage_data import StageData
from drspark.stages.common.tasks.outputs import TaskResults, write_table
from drspark.stages.common.tasks.totals import totals_of
from drspark.stages.impacts import ImpactsInputs, cells
from drspark.stages.impacts.cautions import Cautions, group_signs
from drspark.stages.impacts.estimates import CHECK, as_errors, find_estimates
from drspark.stages.impacts.meter_savings import write_meter_impacts
from drspark.stages.impacts.meters import (
    CALIBRATED,
    FLEXMETER,
    METER_RESULTS,
    CalibrationScope,
    measure_meters,
    models_of,
)

BIN_PERCENT = 10
_KINDS = ("participants", "comparison", "errors", "signs", "strata")


def impacts(inputs: ImpactsInputs, data: StageData) -> None:
    """Measure the events that are due, store their sums, and summarise all events from the stored sums."""
    periods = Periods.around(data, inputs.impacts)
    if not data.due:
        _forget(data)
        _summarise(inputs, data, periods)
        return
    results = _measure(inputs, data, periods)
    write_meter_impacts(data, results, _summarise(inputs, data, periods))


def _summarise(inputs: ImpactsInputs, data: StageData, periods: Periods) -> dict[str, pd.DataFrame]:
    """Write the tables of groups. Returns each method's hourly savings, in the study's order."""
    lake, events, settings = data.lake, data.events(), inputs.impacts
    reach = _reach(_with_groups(inputs, data, lake.read(tables.MEASURED_METERS)))
    participants, comparison, estimates, signs, strata = (_unpacked(data, kind) for kind in _KINDS)
    participants, comparison = (
        rows.sort_values([name for name in cells.CELL if name in rows], ignore_index=True)
        for rows in (participants, comparison)
    )
    strata = strata.drop(columns="event_id").drop_duplicates().sort_values("stratum")

    methods = [*settings.methods, CALIBRATED] if settings.fall_back else settings.methods
    errors_of = {name: as_errors(estimates[estimates.method == name], events) for name in (*METHOD_NAMES, CHECK)}
    cells_of = {name: participants[participants.method == models_of(name)] for name in methods}
    provisional = {event.event_id: periods.fitted(event).provisional for event in events}
    hourly_of = {}
    for method, method_cells in cells_of.items():
        if len(method_cells):
            hourly = group_impacts.hourly_sums(method_cells, strata, events, data.clock, periods.data_end)
            hourly = method_named(method).hourly_savings(hourly, comparison, errors_of[method], settings.solar_guard)
            hourly = hourly.assign(provisional=hourly.event_id.map(provisional))
            hourly_of[method] = group_impacts.with_intervals(hourly, errors_of[method])

    of_strata, of_totals = _opinions(hourly_of, errors_of, CALIBRATED in settings.methods)
    written, cautions = defaultdict(list), Cautions.of(data, periods, signs, estimates, of_strata)
    written[tables.OPINIONS].append(typed(tables.OPINIONS, of_totals))
    for method, hourly in hourly_of.items():
        errors, method_reach = errors_of[method], reach[reach.method == models_of(method)]
        grouping = None if method_named(method).learns_from_pool else inputs.matching.method
        shares = summaries.group_shares(cells_of[method], hourly, events, BLANK, errors)
        hourly = hourly.assign(counted_savings_kwh=summaries.counted_savings(shares, hourly))
        for table, rows in (
            (tables.HOURLY_IMPACTS, hourly),
            (tables.HOURLY_TOTALS, group_impacts.hourly_totals(hourly, errors)),
            (tables.EVENT_IMPACTS, cautions.added_to(group_impacts.event_impacts(hourly, errors), hourly, method)),
            (tables.EVENT_SUMMARIES, summaries.by_event(shares, errors)),
            (tables.HOUR_TYPE_SUMMARIES, summaries.by_hour_type(shares, errors)),
            (tables.PROGRAM_SUMMARIES, summaries.by_program(shares, method_reach, errors)),
        ):
            written[table].append(typed(table, rows.assign(method=method, grouping=grouping)))
    lake.write_together({table: pa.concat_tables(parts) for table, parts in written.items()})
    return hourly_of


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


def _calibration(inputs: ImpactsInputs, data: StageData, periods: Periods) -> CalibrationScope | None:
    """Fit the strata that `calibrated` measures, if there are any."""
    min_coverage, copies = inputs.eligibility.min_coverage, stored_copies(data.lake)
    if CALIBRATED in inputs.impacts.methods:
        return CalibrationScope(fit_strata(data, periods, data.due, min_coverage, inputs.seed, copies), None)
    if not inputs.impacts.fall_back:
        return None
    groups = data.lake.collect(tables.MATCH_GROUPS).to_pandas()
    is_due = groups.sampling_start.isin([batch.sampling_start for batch in data.due])
    groups = groups[is_due & lacks_pool(groups, inputs.matching)]
    if groups.empty:
        return None
    batches = [batch for batch in data.due if batch.sampling_start in set(groups.sampling_start)]
    fits = fit_strata(data, periods, batches, min_coverage, inputs.seed, copies, set(groups.stratum))
    return CalibrationScope(fits, frozenset(zip(groups.sampling_start, groups.stratum, strict=True)))


def _measure(inputs: ImpactsInputs, data: StageData, periods: Periods) -> TaskResults:
    """Measure each meter in the events that are due, and store the sums of each of _KINDS."""
    calibration = _calibration(inputs, data, periods)
    results = measure_meters(inputs, data, periods, _groups(inputs, data), calibration)
    meters = results.frame(METER_RESULTS)
    participants = meters.where(F.col("treated") & ~F.col("is_replaced"))
    strata = to_arrow(participants.select("event_id", "stratum", *BASE_STRATA).distinct())
    distinct = strata.to_pandas().drop_duplicates("stratum").sort_values("stratum")
    fits = calibration.fits.strata if calibration else {}
    estimates = find_estimates(data, inputs.impacts, results, periods, distinct, fits)
    write_table(tables.COMPARISON_METERS, results, kept=data.kept_events)
    data.lake.write(tables.MEASURED_METERS, participants, kept=data.kept_events)
    _write_counts(data, meters.where(F.col("method") == FLEXMETER))
    totals = totals_of(results, cells.OF_TREATED, cells.OF_COMPARED)
    parts = [cells.treatment_cells(totals), cells.comparison_cells(totals), estimates, group_signs(meters), strata]
    data.lake.write(tables.IMPACT_SUMS, _packed(parts), kept=data.kept_events)
    return results


def _forget(data: StageData) -> None:
    """Drop the rows of events that have been removed."""
    of_meters = (tables.METER_IMPACTS, tables.COMPARISON_METERS, tables.MEASURED_METERS)
    for table in (*of_meters, tables.EXCLUSIONS, tables.SAVINGS_DISTRIBUTION, tables.IMPACT_SUMS):
        data.lake.write(table, pd.DataFrame(), kept=data.kept_events)


def _write_counts(data: StageData, meters: DataFrame) -> None:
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
    data.lake.write_together(sums, kept=data.kept_events)


def _packed(parts: list[pa.Table]) -> pa.Table:
    """Rows of the work table. Each event gets one of each kind, if only for the columns."""
    rows = []
    for event_id in parts[-1]["event_id"].unique().to_pylist():
        for kind, part in zip(_KINDS, parts, strict=True):
            event_rows, sink = part.filter(pc.field("event_id") == event_id), pa.BufferOutputStream()
            with pa.ipc.new_stream(
                sink, event_rows.schema, options=pa.ipc.IpcWriteOptions(compression="lz4")
            ) as stream:
                stream.write_table(event_rows.combine_chunks())
            rows.append({"event_id": event_id, "kind": kind, "rows": sink.getvalue().to_pybytes()})
    return pa.Table.from_pylist(rows, tables.IMPACT_SUMS.schema)


def _unpacked(data: StageData, kind: str) -> pd.DataFrame:
    stored = data.lake.collect(tables.IMPACT_SUMS).filter(pc.field("kind") == kind)["rows"]
    return pa.concat_tables(
        [pa.ipc.open_stream(each.as_buffer()).read_all() for each in stored], promote_options="default"
    ).to_pandas()


def _groups(inputs: ImpactsInputs, data: StageData) -> Column:
    """Make the (group_by, group) pairs that a participant is summed under."""
    named = dict.fromkeys(map(plain_name, [*data.extra_strata, *inputs.impacts.summarize_by]))
    return _pairs(*(_pair(name, meter_value(name)) for name in named if name not in BASE_STRATA)).alias("groups")


def _with_groups(inputs: ImpactsInputs, data: StageData, participants: DataFrame) -> DataFrame:
    meters = data.meters(_groups(inputs, data)).drop("stratum", "solar")  # those of its event may be earlier ones
    names = data.lake.frame(data.lake.collect(tables.EVENTS).select(["event_id", "name"]))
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
