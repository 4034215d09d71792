"""Everything that is wrong or doubtful in the inputs, without changing the lake."""

import tempfile
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from drspark.engine.tasks import to_arrow
from drspark.errors import InputError
from drspark.inputs.layouts import stations
from drspark.inputs.tally import Outcome, Tally
from drspark.inputs.verdicts import NO_WEATHER, suspect_events
from drspark.lake import tables
from drspark.lake.placement import refuse_overlap
from drspark.lake.store import Lake
from drspark.methods.calendar.events import batches_of
from drspark.methods.matching.group_size import size_group
from drspark.settings.study import Study
from drspark.stages.common.columns import stratum_label
from drspark.stages.common.context import Context
from drspark.stages.common.copies import CopySearch, hours_of
from drspark.stages.common.stage import if_methods_do
from drspark.stages.ingest.flags import with_findings
from drspark.stages.ingest.reader import InputReader, event_days, find_sources
from drspark.stages.ingest.readings.bucket import MONTH_ROWS, SIGNS
from drspark.stages.ingest.readings.findings import take_day_counts
from drspark.stages.ingest.series import SERIES
from drspark.stages.ingest.stored_days.span import suspect_strays

WINDOWS = ("sampling", "baseline", "event")


@dataclass(frozen=True)
class Checked:
    tally: Tally
    # For each event: its participants, how many have enough readings in each of WINDOWS, and weather's least coverage.
    coverage: pd.DataFrame | None = None
    # For each stratum with participants: how many, its pool, those with enough readings, and warnings.
    strata: pd.DataFrame | None = None
    copies: pd.DataFrame | None = None  # as in the table of that name


def check(context: Context) -> Checked:
    refuse_overlap(context.study)
    try:
        context.lake.check_writable()
    except InputError:
        # A check leaves nothing behind, so a study in a read-only folder needs no --lake.
        with tempfile.TemporaryDirectory() as folder:
            return _check(replace(context, lake=Lake(folder, context.lake.engine)))
    return _check(context)


def _check(context: Context) -> Checked:
    tally = Tally()
    if context.is_given("upcoming"):  # a program may look ahead to its first event
        context = replace(context, needs_events=False)
    with context.lake.scratch():
        found = InputReader(context, find_sources(context, tally), tally, checking=True)
        if not context.is_given("weather"):
            _judge_lack_of_weather(context.study, tally)
        found.check_columns(list(found.sources))
        found.read_calendar()
        found.read_series(SERIES)
        if source := found.sources.get("readings"):
            found.read_census(source, source, tables.CENSUS.schema.empty_table())
        found.read_customers()
        if "readings" not in found.sources:
            return Checked(tally)
        windows = list(dict.fromkeys(span for spans in context.windows(found.events).values() for span in spans))
        update = found.try_readings(windows)
        readings = update.frame(SIGNS)
        if not (found.listed and tally.rows("readings", "used")):
            return Checked(tally)
        day_counts = take_day_counts(tally)
        suspect_strays(context, day_counts, event_days(found.events), tally)
        suspect_events(found.events, day_counts, tally)
        meters = with_findings(context, found.listed, readings, tally)
        if not (found.events and found.participation):
            return Checked(tally)
        covered = readings.where(F.col("covered").isNotNull()).select("meter_id", "covered")
        label = stratum_label([] if tally.has_faults("meters") else context.study.extra_strata)
        meters = meters.select("meter_id", "station_id", "set_apart", label.alias("stratum"))
        meters = context.lake.checkpoint(meters.join(covered, "meter_id", "left"))
        coverage, strata = _coverage(context, found, meters, windows), _strata(context, found, meters)
        return Checked(tally, coverage, strata, _copies(context, found, meters, update.frame(MONTH_ROWS)))


def _judge_lack_of_weather(study: Study, tally: Tally) -> None:
    """It is a fault, unless the study is plainly one for a method, or for settlement by rules, that use none."""
    if not if_methods_do(study):
        tally.add("weather", Outcome.NOTED, 1, "no_weather", "the study has no weather, and `experiment` needs none")
    elif "settlement" in study.model_fields_set and not study.settlement.needs_weather:
        remark = "the study has no weather, so only `settle`, `statement` and `qualify` can run"
        tally.add("weather", Outcome.NOTED, 1, "no_weather", remark)
    else:
        tally.fault("weather", "no_weather", f"{NO_WEATHER} Only `experiment` and some settlement rules need none.")


def _copies(context: Context, found: InputReader, meters: DataFrame, readings: DataFrame) -> pd.DataFrame:
    assert found.participation
    matching = context.study.matching
    batches = batches_of(found.events, context.clock, matching.sampling_days, matching.batch_days)
    temp_f = {}
    if found.weather is not None:
        by_station = found.weather.set_index("hour").groupby("station_id", observed=True).temp_f
        temp_f = {station: observed.reindex(hours_of(batches)).to_numpy() for station, observed in by_station}
    called = found.participation.groupBy("meter_id").agg(F.collect_list("event_id").alias("event_ids"))
    search = CopySearch(context.lake, context.clock, batches, found.events, readings, temp_f, found.meter_count)
    return search.among(meters.join(called, "meter_id", "left"))


def _coverage(context: Context, found: InputReader, meters: DataFrame, covered: list[range]) -> pd.DataFrame:
    assert found.participation
    windows = context.windows(found.events)
    rows = [(event_id, *map(covered.index, spans)) for event_id, spans in windows.items()]
    events = context.lake.start().createDataFrame(rows, ["event_id", *WINDOWS])
    counts = (
        found.participation.join(meters, "meter_id")
        .join(F.broadcast(events), "event_id")
        .groupBy("event_id")
        .agg(
            F.count("*").alias("participants"),
            *(F.count_if(F.get("covered", F.col(name).cast("int"))).alias(name) for name in WINDOWS),
            F.collect_set("station_id").alias("stations"),
        )
    )
    coverage = to_arrow(counts).to_pandas().set_index("event_id")
    weather = {
        event_id: stations.coverage(found.weather, np.array(windows[event_id][1])).reindex(used, fill_value=0).min()
        for event_id, used in coverage.pop("stations").items()
        if found.weather is not None
    }
    return coverage.reindex(list(windows), fill_value=0).assign(weather=pd.Series(weather, dtype=float))


def _strata(context: Context, found: InputReader, meters: DataFrame) -> pd.DataFrame:
    assert found.participation
    participants = found.participation.select("meter_id", F.lit(True).alias("treated")).distinct()
    treated, first_sampling_period = F.col("treated").isNotNull(), 0
    enough = F.get("covered", first_sampling_period) & F.col("set_apart").isNull()
    by_stratum = meters.join(participants, "meter_id", "left").groupBy("stratum")
    counts = by_stratum.agg(
        F.count_if(treated).alias("participants"),
        F.count_if(treated & enough).alias("covered_participants"),
        F.count_if(~treated).alias("pool"),
        F.count_if(~treated & enough).alias("covered_pool"),
    )
    strata = to_arrow(counts.where("participants > 0")).to_pandas().sort_values("stratum")
    impacts = context.study.impacts
    if not impacts.needs_matches or (found.assignments is not None and not impacts.names_methods):
        return strata.assign(warnings="")
    sizes = (
        size_group(row.covered_participants, row.covered_pool, context.study.matching) for row in strata.itertuples()
    )
    return strata.assign(warnings=[" ".join(size.warnings) if size.rounds else "no_comparison_group" for size in sizes])
