"""Fit each stratum from its arms' sums, and then apply that fit to each of its meters."""

import json
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.sql import Column
from pyspark.sql import functions as F

from drspark.engine.tasks import from_arrays, task_count, with_schema
from drspark.lake import tables
from drspark.lake.readings.packing import binary_rows, matrix_of
from drspark.lake.tables import COUNT, NUMBER, TEXT, columns
from drspark.methods.calendar.clock import Clock, positions
from drspark.methods.calendar.events import Event
from drspark.methods.contrast.method import Arm, Contrast, ContrastFit, contrast_named
from drspark.methods.experiment import EXPERIMENT
from drspark.methods.savings.method import Arrays
from drspark.stages.common.stage_data import StageData
from drspark.stages.common.tasks.outputs import Output, Outputs, TaskResults, run_on_groups
from drspark.stages.common.tasks.sums import Sums
from drspark.stages.common.tasks.totals import totals_of
from drspark.stages.impacts import ImpactsInputs, cells
from drspark.stages.impacts.contrasts.enrolments import enrolment_loads
from drspark.stages.impacts.contrasts.groups import arm_counts
from drspark.stages.impacts.contrasts.hold_outs import hold_out_loads
from drspark.stages.impacts.contrasts.loads import ARM_SUMS, LOADS
from drspark.stages.impacts.meters import METER_RESULTS

ROWS_PER_BUCKET = 100_000
_FIRST_PASSES = {EXPERIMENT: hold_out_loads, "before_after": enrolment_loads}
# The comparison meters' sums, in each hour in which they were enough.
COMPARED = columns(
    method=TEXT,
    event_id=TEXT,
    stratum=TEXT,
    position=COUNT,
    **dict.fromkeys(("meters", "observed_kwh", "counterfactual_kwh", "shared_variance", "bias_variance"), NUMBER),
)
Fits = dict[tuple[str, str], ContrastFit]  # by event and stratum


@dataclass(frozen=True)
class Contrasted:
    results: TaskResults  # with METER_RESULTS, the participants' cells, DEVIATIONS, and perhaps the meters' tables
    compared: pa.Table
    arms: pa.Table  # see `arm_counts`


def measure_contrast(
    name: str, inputs: ImpactsInputs, data: StageData, groups: Column, lists_meters: bool
) -> Contrasted:
    """Measure the events that are due by one method. With `lists_meters`, it makes the rows of the meters' tables."""
    method, first_pass = contrast_named(name), _FIRST_PASSES[name](inputs, data, groups)
    loads = first_pass.frame(LOADS)
    arms = arm_counts(name, inputs, data, loads)
    counts = arms.to_pandas()
    enough = counts[~counts.treated & (counts.measured_units >= method.fewest_units)]
    sums = totals_of(first_pass, ARM_SUMS)[ARM_SUMS]
    fits, compared = _fit(name, method, sums, set(zip(enough.event_id, enough.stratum, strict=True)))

    events = data.events_by_id()
    due = [events[event_id] for batch in data.due for event_id in batch.event_ids]
    hours = range(min(event.day_hours.start for event in due), max(event.day_hours.stop for event in due))
    work = _ApplyFits(name, fits, events, data.clock, hours, data.weather(hours), lists_meters)
    outputs: list[Output | tables.Table] = [METER_RESULTS, cells.OF_TREATED, tables.DEVIATIONS]
    outputs += [tables.METER_IMPACTS, tables.COMPARISON_METERS] if lists_meters else []
    buckets = 1 + int(counts.meters.sum()) // ROWS_PER_BUCKET
    keyed = loads.withColumn("bucket", F.pmod(F.xxhash64("unit"), F.lit(buckets)))
    tasks = task_count(buckets, 4, data.lake.cores, least_per_task=1)
    return Contrasted(run_on_groups(data.lake, keyed, "bucket", tasks, work, outputs, ["meter_id"]), compared, arms)


def _fit(name: str, method: Contrast, sums: dict[str, Sums], enough: set[tuple[str, str]]) -> tuple[Fits, pa.Table]:
    fits, compared = {}, []
    for event_id, stratum in sorted(enough):
        of_stratum = sums[event_id].where(sums[event_id].owner == stratum)
        participants, comparison = (
            of_stratum.where(of_stratum.part == role).total() for role in (tables.TREATMENT, tables.COMPARISON)
        )
        fits[event_id, stratum] = fit = method.fit(participants, comparison)
        hours = np.flatnonzero(comparison["meters"] >= method.fewest_units)
        of_hours = cells.only(comparison | fit.variance_shares(), hours) | {"position": hours}
        compared.append(from_arrays(COMPARED, of_hours, method=name, event_id=event_id, stratum=stratum))
    return fits, pa.Table.from_batches(compared, COMPARED)


@dataclass(frozen=True)
class _ApplyFits:
    name: str
    fits: Fits
    events: dict[str, Event]
    clock: Clock
    hours: range
    temp_f: dict[str, np.ndarray]  # by station, in those hours
    lists_meters: bool

    def __call__(self, _: int, batches: Iterator[pa.RecordBatch], out: Outputs) -> None:
        table = pa.Table.from_batches(batches).combine_chunks()
        labels = table.select(["event_id", "treated"]).to_pandas()
        for (event_id, is_treated), rows in labels.groupby(["event_id", "treated"]).indices.items():
            self._apply(self.events[event_id], bool(is_treated), table.take(rows), out)

    def _apply(self, event: Event, is_treated: bool, rows: pa.Table, out: Outputs) -> None:
        observed_kwh, predicted_kwh = matrix_of(rows["observed"]), matrix_of(rows["predicted"])
        described = {
            name: rows[name].to_numpy() for name in LOADS.schema.names if name not in ("observed", "predicted")
        }
        counterfactual_kwh = np.full(observed_kwh.shape, np.nan)
        for stratum, places in pd.Series(described["stratum"]).groupby(described["stratum"]).indices.items():
            if fit := self.fits.get((event.event_id, stratum)):
                arm = Arm(observed_kwh[places], predicted_kwh[places], described["usual_kwh"][places])
                counterfactual_kwh[places] = fit.counterfactual_kwh(arm)
                self._put_deviations(fit, arm, is_treated, cells.only(described, places), out)
        results = described | _results(event, described, observed_kwh, predicted_kwh, counterfactual_kwh)
        out.rows(METER_RESULTS, from_arrays(METER_RESULTS.schema, results, method=self.name))
        if is_treated:
            out.sums(cells.OF_TREATED, event.event_id, self._cells(event, results))
        if self.lists_meters:
            table = tables.METER_IMPACTS if is_treated else tables.COMPARISON_METERS
            first_hour = pd.Timestamp(self.clock.start_of(event.day_hours.start), unit="s", tz="UTC")
            results["adjusted_by"] = np.where(np.isfinite(results["adjusted_savings_kwh"]), self.name, np.array(None))
            out.rows(table, from_arrays(table.schema, results, first_hour=first_hour))

    def _put_deviations(self, fit: ContrastFit, arm: Arm, is_treated: bool, described: Arrays, out: Outputs) -> None:
        unit = pd.factorize(described["unit"])[0]
        deviations = fit.participant_deviations(arm, unit) if is_treated else fit.comparison_deviations(arm, unit)
        if deviations is None:
            return
        # An hour that has no fit has no saving either, and so is in no sum.
        has_fit = np.isfinite(fit.counterfactual_kwh(arm))
        kwh = binary_rows(np.where(has_fit, deviations, 0).ravel(), np.full(len(arm), has_fit.shape[1]))
        labels = {name: described[name] for name in ("event_id", "stratum", "unit", "groups", "treated")}
        out.rows(
            tables.DEVIATIONS, with_schema(tables.DEVIATIONS.schema, len(arm), method=self.name, kwh=kwh, **labels)
        )

    def _cells(self, event: Event, results: Arrays) -> Sums:
        kind, kinds = pd.MultiIndex.from_arrays([results["groups"], results["claims"]]).factorize()
        parts = [
            [cells.cell_part(self.name, group, claims) for group in json.loads(groups)] for groups, claims in kinds
        ]
        of_meters = np.array(parts, dtype=object)[kind]
        station, stations = pd.factorize(results["station_id"])
        span, unknown = positions(event.day_hours, self.hours), np.full(len(self.hours), np.nan)
        temp_f = np.array([self.temp_f.get(name, unknown)[span] for name in stations])[station]
        rows = np.arange(len(kind)).repeat(of_meters.shape[1])
        return cells.treatment_sums(results, temp_f, rows, of_meters.ravel(), uses_weather=self.name != EXPERIMENT)


def _results(
    event: Event, described: Arrays, observed_kwh: np.ndarray, predicted_kwh: np.ndarray, counterfactual_kwh: np.ndarray
) -> Arrays:
    """Work out the columns of METER_RESULTS and of the meters' tables that the rows of LOADS lack."""
    during, count = positions(event.hours, event.day_hours), len(observed_kwh)
    predicted_total, observed_total = cells.in_event_hours(predicted_kwh, observed_kwh, during)
    is_read = np.isfinite(observed_kwh + predicted_kwh)[:, during]
    # If the stratum lacks an event hour, it has no figure, and neither have its meters.
    expected_kwh = np.where(is_read, counterfactual_kwh[:, during], 0).sum(axis=1)
    has_faulty_weather = described["has_faulty_weather"]
    return {
        "hourly_observed_kwh": observed_kwh,
        "hourly_counterfactual_kwh": predicted_kwh,
        "hourly_calibration_kwh": counterfactual_kwh - predicted_kwh,
        "measured_event_hours": is_read.sum(axis=1),
        "observed_kwh": observed_total,
        "counterfactual_kwh": predicted_total,
        "unadjusted_savings_kwh": predicted_total - observed_total,
        "adjusted_savings_kwh": expected_kwh - observed_total,
        "hourly_adjusted_counterfactual_kwh": counterfactual_kwh,
        "saved_kwh": expected_kwh - observed_total,
        "expected_kwh": expected_kwh,
        "is_replaced": np.zeros(count, dtype=bool),
        "sat_out": np.zeros(count),
        "has_faulty_weather": has_faulty_weather,
        "faulty_station": np.where(has_faulty_weather, described["station_id"], np.array(None)),
    }
