"""Savings: meters' results summed by hour in tasks, then adjusted and summarised on the driver."""

import pandas as pd
import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from drspark.engine.tasks import to_arrow
from drspark.lake import tables
from drspark.methods.matching.group_size import lacks_pool
from drspark.methods.savings.method import CALIBRATED, FLEXMETER, METHOD_NAMES
from drspark.settings.measurement import BASE_STRATA
from drspark.stages.common.baseline_periods import Periods
from drspark.stages.common.calibrated.strata import sum_strata
from drspark.stages.common.columns import null_if, union
from drspark.stages.common.copies import stored_copies
from drspark.stages.common.measured.stored_sums import store_sums
from drspark.stages.common.stage_data import StageData
from drspark.stages.common.tasks.outputs import TaskResults, write_table
from drspark.stages.common.tasks.totals import totals_of
from drspark.stages.impacts import ImpactsInputs, cells
from drspark.stages.impacts.cautions import group_signs
from drspark.stages.impacts.contrasts.groups import ARMS
from drspark.stages.impacts.contrasts.measure import COMPARED, measure_contrast
from drspark.stages.impacts.estimates import ESTIMATES, find_estimates
from drspark.stages.impacts.meter_savings import write_meter_impacts
from drspark.stages.impacts.meters import METER_RESULTS, CalibrationScope, measure_meters
from drspark.stages.impacts.roll_ups import meter_groups
from drspark.stages.impacts.set_apart import measure_set_apart
from drspark.stages.impacts.summaries import summarise

BIN_PERCENT = 10


def impacts(inputs: ImpactsInputs, data: StageData) -> None:
    """Measure the events that are due, store their sums, and summarise all events from the stored sums."""
    periods = Periods.around(data, inputs.impacts)
    if not data.due:
        _forget(data)
        summarise(inputs, data, periods)
        return
    by_models = _measure(inputs, data, periods)
    measure_set_apart(inputs, data, periods)
    hourly_of = summarise(inputs, data, periods)
    if by_models:
        write_meter_impacts(data, by_models, {name: rows for name, rows in hourly_of.items() if name in METHOD_NAMES})


def _calibration(inputs: ImpactsInputs, data: StageData, periods: Periods) -> CalibrationScope | None:
    """Fit the strata that `calibrated` measures, if there are any."""
    min_coverage, copies = inputs.eligibility.min_coverage, stored_copies(data.lake)
    if CALIBRATED in inputs.impacts.methods:
        return CalibrationScope(sum_strata(data, periods, data.due, min_coverage, inputs.seed, copies).fitted(), None)
    if not inputs.impacts.fall_back:
        return None
    groups = data.lake.collect(tables.MATCH_GROUPS).to_pandas()
    is_due = groups.sampling_start.isin([batch.sampling_start for batch in data.due])
    groups = groups[is_due & lacks_pool(groups, inputs.matching)]
    if groups.empty:
        return None
    batches = [batch for batch in data.due if batch.sampling_start in set(groups.sampling_start)]
    fits = sum_strata(data, periods, batches, min_coverage, inputs.seed, copies, set(groups.stratum)).fitted()
    return CalibrationScope(fits, frozenset(zip(groups.sampling_start, groups.stratum, strict=True)))


def _measure(inputs: ImpactsInputs, data: StageData, periods: Periods) -> TaskResults | None:
    """Measure each meter in the events that are due, and store their sums. Returns the pass of the TOWT models, if any.

    The tables of meters are of that pass, or else of the first method.
    """
    settings, groups, kept = inputs.impacts, meter_groups(inputs, data), data.kept_events
    listed = FLEXMETER if settings.needs_matches else settings.contrasts[0]
    contrasts = [measure_contrast(name, inputs, data, groups, name == listed) for name in settings.contrasts]
    jobs, by_models, calibration = [each.results for each in contrasts], None, None
    if settings.needs_matches:
        calibration = _calibration(inputs, data, periods)
        by_models = measure_meters(inputs, data, periods, groups, calibration)
        jobs.insert(0, by_models)
    else:
        write_table(tables.METER_IMPACTS, jobs[0], kept=kept)
    write_table(tables.COMPARISON_METERS, jobs[0], kept=kept)
    if contrasts:
        write_table(tables.DEVIATIONS, *(each.results for each in contrasts), kept=kept)
    else:
        data.lake.clear(tables.DEVIATIONS)

    meters = union(job.frame(METER_RESULTS) for job in jobs)
    participants = meters.where(F.col("treated") & ~F.col("is_replaced"))
    strata = to_arrow(participants.select("event_id", "stratum", *BASE_STRATA).distinct())
    estimates = ESTIMATES.schema.empty_table()
    if by_models:
        distinct = strata.to_pandas().drop_duplicates("stratum").sort_values("stratum")
        estimates = find_estimates(
            data, settings, by_models, periods, distinct, calibration.fits.strata if calibration else {}
        )
    data.lake.write(tables.MEASURED_METERS, participants, kept=kept)
    _write_counts(data, meters.where(F.col("method") == listed))
    totals = [totals_of(job, cells.OF_TREATED, cells.OF_COMPARED) for job in jobs]
    sums = {
        "participants": pa.concat_tables(map(cells.treatment_cells, totals)),
        "comparison": cells.comparison_cells(totals[0]),
        "estimates": estimates,
        "signs": group_signs(meters),
        "compared": pa.concat_tables([COMPARED.empty_table(), *(each.compared for each in contrasts)]),
        "arms": pa.concat_tables([ARMS.empty_table(), *(each.arms for each in contrasts)]),
        "strata": strata,
    }
    store_sums(data, sums)
    return by_models


def _forget(data: StageData) -> None:
    """Drop the rows of events that have been removed."""
    of_meters = (tables.METER_IMPACTS, tables.COMPARISON_METERS, tables.MEASURED_METERS, tables.DEVIATIONS)
    for table in (
        *of_meters,
        tables.SET_APART_IMPACTS,
        tables.EXCLUSIONS,
        tables.SAVINGS_DISTRIBUTION,
        tables.IMPACT_SUMS,
    ):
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
