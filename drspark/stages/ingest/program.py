"""The optional inputs, held against the meters and the events."""

from collections.abc import Callable, Collection, Mapping
from datetime import date

import pyarrow as pa
from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from drspark.inputs.columns.layout import Layout
from drspark.inputs.columns.raw_rows import RawRows
from drspark.inputs.layouts import forecast, program
from drspark.inputs.tally import Outcome, Tally
from drspark.lake import tables
from drspark.methods.calendar.clock import HOUR_SECONDS
from drspark.stages.common.context import Context
from drspark.stages.ingest.scan import findings, read_in_tasks, without_dropped_events
from drspark.stages.ingest.sources import Source

PROGRAM_INPUTS: tuple[tuple[Layout, Callable[[RawRows], pa.Table], tables.Table], ...] = (
    (program.OTHER_EVENTS, program.clean_other_events, tables.OTHER_EVENTS),
    (program.BIDS, program.clean_bids, tables.BIDS),
    (program.NOMINATIONS, program.clean_nominations, tables.NOMINATIONS),
    (program.CONTROL_GROUP, program.clean_control_group, tables.CONTROL_GROUP),
    (forecast.SCENARIO_WEATHER, forecast.clean_scenario_weather, tables.SCENARIO_WEATHER),
    (forecast.ENROLMENT, forecast.clean_enrolment, tables.ENROLMENT),
)
_COMPLAINTS = {
    "unknown_meter": "column 'meter_id' has an id that is absent from meters, or was rejected there",
    "unknown_event": "column 'event_id' has an id that is absent from events",
    "overlapping_bids": "a resource has different bids for one hour of an event",
    "conflicting_duplicate": "two rows give different values for the same thing",
}


def program_inputs(
    context: Context,
    sources: Mapping[str, Source],
    meters: DataFrame | None,
    event_ids: Collection[str],
    dropped_events: Collection[str],
    tally: Tally,
) -> dict[str, DataFrame]:
    found = {}
    for layout, clean, table in PROGRAM_INPUTS:
        if source := sources.get(layout.name):
            rows = read_in_tasks(context, source, clean, table.schema, tally)
            rows = without_dropped_events(rows, layout.name, dropped_events, tally)
            found[layout.name] = rows = rows.groupBy(*rows.columns).agg(F.count("*").alias("copies"))
            faults = {}
            if table is tables.BIDS:
                faults["unknown_event"] = ~F.col("event_id").isin(*event_ids) & F.lit(bool(event_ids))
                rows = rows.withColumn("overlaps", _overlaps_an_earlier_bid(context.clock.shift_seconds))
                faults["overlapping_bids"] = F.col("overlaps") & ~faults["unknown_event"]
            elif table in (tables.SCENARIO_WEATHER, tables.ENROLMENT, tables.NOMINATIONS):
                rows = rows.withColumn("rivals", F.count("*").over(Window.partitionBy(*table.order)))
                faults["conflicting_duplicate"] = F.col("rivals") > 1
            elif meters is not None:
                rows = rows.join(meters.select("meter_id", F.lit(True).alias("known")), "meter_id", "left")
                faults["unknown_meter"] = F.col("meter_id").isNotNull() & F.col("known").isNull()
            _account(rows, source, table, faults, tally)
    return found


def _overlaps_an_earlier_bid(shift_seconds: int) -> Column:
    start, end = ((F.unix_seconds(name) + shift_seconds) / HOUR_SECONDS for name in ("start", "end"))
    first, stop = F.coalesce(F.floor(start), F.lit(0)), F.coalesce(F.ceil(end), F.lit(2**40))
    earlier = Window.partitionBy("resource_id", "event_id").orderBy(first).rowsBetween(Window.unboundedPreceding, -1)
    return F.coalesce(F.max(stop).over(earlier) > first, F.lit(False))


def _account(rows: DataFrame, source: Source, table: tables.Table, faults: dict[str, Column], tally: Tally) -> None:
    name, copies, sound = source.layout.name, F.col("copies"), F.lit(True)
    for faulty in faults.values():
        sound &= ~faulty
    weights: dict[tuple[Outcome, str | None], Column] = {
        (Outcome.USED, None): F.when(sound, 1),
        (Outcome.MERGED, "identical_duplicate"): F.when(sound & (copies > 1), copies - 1),
        **{(Outcome.REJECTED, reason): F.when(faulty, copies) for reason, faulty in faults.items()},
    }
    ids = [column for column in table.order if column not in ("start", "program")]
    for (outcome, reason), (count, row) in findings(rows, F.struct(*ids), weights).items():
        example = ", ".join(f"{column}={_shown(row[column])}" for column in ids) if count and reason else None
        tally.add(name, outcome, count, reason, example)
        if count and reason in _COMPLAINTS:
            tally.fault(name, reason, f"{source.label}: {_COMPLAINTS[reason]}. For example: {example}.", count)


def _shown(value: object) -> str:
    return f"{value:%Y-%m}" if isinstance(value, date) else repr(value)
