"""The ex ante forecast."""

import json
from dataclasses import dataclass
from datetime import timedelta

import numpy as np
import pandas as pd
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from drspark.engine.tasks import to_arrow
from drspark.inputs.layouts.meters import RESIDENTIAL
from drspark.lake import tables
from drspark.lake.store import Lake
from drspark.methods.baselines.loads import mean_size_kw
from drspark.methods.calendar.events import DOWN
from drspark.methods.evaluation import ex_ante
from drspark.methods.evaluation.enrolment import CELL
from drspark.settings.outlook.predict import SHARE
from drspark.stages.common.columns import BLANK, union
from drspark.stages.common.customers import Program, participants
from drspark.stages.common.stage_data import StageData
from drspark.stages.common.tasks.blocks import Block, run_on_blocks
from drspark.stages.common.tasks.outputs import Output, Outputs
from drspark.stages.common.tasks.sums import Sums
from drspark.stages.common.tasks.totals import totals_of
from drspark.stages.forecast import ForecastInputs
from drspark.stages.forecast.comparisons import comparisons
from drspark.stages.forecast.response import response_caution, without_non_performers
from drspark.stages.forecast.scenarios import Scenarios, forecast_years, past_lakes, scenarios
from drspark.stages.forecast.totals import VALUES, scaled_to_enrolment

HISTORY_DAYS = 365
_HOURLY = ("hourly_reference_kwh", "hourly_observed_kwh", "hourly_savings_se_kwh")
# The key is the year, and the owner is an atom: a size, an area and a dual status. A maximum does not add up, so in
# _LARGEST each block keeps its own, as a part.
_ATOMS, _LARGEST = Output("atoms"), Output("largest")


def forecast(inputs: ForecastInputs, data: StageData) -> None:
    lake, settings, read_days = data.lake, inputs.forecast, data.reading_days()
    earlier = past_lakes(lake, settings)
    last_event = max(event.last_day for event in data.events())
    last = min(read_days.last, last_event + timedelta(HISTORY_DAYS // 2))
    roster, program = participants(data, inputs.evaluate, max(read_days.first, last - timedelta(HISTORY_DAYS)), last)
    roster = without_non_performers(data, settings, roster)
    counts = to_arrow(roster.groupBy("station_id").count()).to_pandas()
    future = scenarios(data, settings, counts.set_index("station_id")["count"].sort_index())
    since = F.lit(last_event - timedelta(365 * settings.impact_years - 90))
    roster = lake.checkpoint(roster.join(_past_results([lake, *earlier], since), "meter_id", "left"))

    # Years with the same windows share one simulation, under the first of them.
    years_like: dict[int, list[int]] = {}
    for year in forecast_years(data):
        first = next((first for first in years_like if settings.windows_in(first) == settings.windows_in(year)), year)
        years_like.setdefault(first, []).append(year)
    work = _Simulate(
        program, future, {year: settings.windows_in(year) for year in years_like}, settings.response == SHARE
    )
    results = run_on_blocks(data, roster, program.days.hours, work, [_ATOMS, _LARGEST], other=program.other)
    totals = totals_of(results, _ATOMS, _LARGEST)
    correlation = 0.0 if inputs.evaluate.sums_variances else _impact_correlation(roster)
    impacts = pd.concat(
        scaled_to_enrolment(
            inputs, data, totals[_ATOMS][str(first)], totals[_LARGEST][str(first)], future, years, correlation
        )
        for first, years in years_like.items()
    )
    lake.write(tables.EX_ANTE_IMPACTS, impacts.assign(cautions=response_caution(data, settings)))
    lake.write(tables.EX_ANTE_COMPARISONS, comparisons(lake, settings.typical_month, impacts, earlier))


def _past_results(lakes: list[Lake], since: Column) -> DataFrame:
    """Gather the results in the direction of this lake's average event. One that several lakes have is the first's."""
    names, key = tables.EX_POST_CUSTOMERS.schema.names, ["meter_id", "first_hour", "hours_before_event", "event_hours"]
    results = union(
        (lake.read(tables.EX_POST_CUSTOMERS).select(*names, F.lit(at).alias("lake")) for at, lake in enumerate(lakes)),
    )
    is_recent = (F.col("lake") == 0) | (F.col("first_hour") >= since)
    results = results.where(F.col("in_forecast") & F.col("reason").isNull() & is_recent)
    direction = F.coalesce("direction", F.lit(DOWN))  # which earlier releases did not record
    of_this_lake = results.where(F.col("lake") == 0).agg(F.min(direction)).collect()[0][0]
    results = results.where(direction == F.lit(of_this_lake or DOWN))
    results = results.groupBy(*key).agg(*(F.min_by(name, F.struct("lake", "event_id")).alias(name) for name in _HOURLY))
    fields = F.struct(F.unix_seconds("first_hour").alias("first_hour"), "hours_before_event", "event_hours", *_HOURLY)
    return results.groupBy("meter_id").agg(F.array_sort(F.collect_list(fields)).alias("past"))


def _impact_correlation(roster: DataFrame) -> float:
    """How far customers save more, or less, in the same events. It is 1 if that cannot be told, as from one event."""
    results = roster.select("meter_id", F.inline("past"))
    hours = F.sequence(F.col("hours_before_event"), F.col("hours_before_event") + F.col("event_hours") - 1)
    results = results.withColumn("hour", F.explode(hours))
    reference, observed = (F.get(name, F.col("hour").cast("int")) for name in _HOURLY[:2])
    events = results.groupBy("meter_id", "first_hour", "hours_before_event").agg(
        F.avg(reference - observed).alias("kwh")
    )
    meters = events.groupBy("meter_id").agg(F.avg("kwh").alias("mean"), F.stddev_pop("kwh").alias("deviation"))
    apart, deviation = F.col("kwh") - F.col("mean"), F.col("deviation")
    sums = events.join(meters, "meter_id").groupBy("first_hour", "hours_before_event")
    found = to_arrow(sums.agg(F.sum(apart), F.sum(apart * apart), F.sum(deviation), F.sum(deviation * deviation)))
    return ex_ante.correlation(*(np.nan_to_num(each.to_numpy()) for each in found.columns[2:]))


@dataclass(frozen=True)
class _Simulate:
    program: Program
    future: Scenarios
    windows: dict[int, dict[int, range]]  # by the first year that has them, and by month
    as_share: bool

    def __call__(self, block: Block, out: Outputs) -> None:
        program, months = self.program, self.future.days.month.to_numpy()
        temp_f = self.future.temp_f.get(block.meters.station_id[0], np.full((len(months), 24), np.nan))
        reference = ex_ante.reference_loads(
            program.customers(block), program.days.grid(block.temp_f), months, temp_f, program.settings.summer_months
        )
        past = _laid_out(block.meters.past)
        for year in self.windows:
            self._add_year(block, year, reference, temp_f, past, out)

    def _add_year(
        self,
        block: Block,
        year: int,
        reference: np.ndarray,
        temp_f: np.ndarray,
        past: list[ex_ante.PastResults],
        out: Outputs,
    ) -> None:
        program, savings, variance = self.program, np.empty_like(reference), np.empty_like(reference)
        for window in set(self.windows[year].values()):
            days = [self.windows[year][month] == window for month in self.future.days.month]
            savings[:, days], variance[:, days] = ex_ante.impacts(past, window, reference[:, days], self.as_share)
        measured = np.isfinite(savings).all(axis=2, keepdims=True)
        values = zip(VALUES, (reference, savings, temp_f, variance, np.sqrt(variance)), strict=True)
        arrays = {name: np.where(measured, each, 0) for name, each in values}
        counted, is_home = measured[:, :, 0], (block.meters.sector == RESIDENTIAL).to_numpy()[:, None]
        size = mean_size_kw(block.kwh) * counted
        arrays |= {"measured": measured, "enrolled": np.ones(size.shape), "load_kw": size}
        arrays |= {"residential": counted & is_home, "others": counted & ~is_home}
        traits = program.groups(block).reindex(columns=[*CELL, "dual"]).fillna({"lca": BLANK, "dual": "no"})
        atom = np.array([json.dumps(row) for row in traits.to_numpy().tolist()], dtype=object)
        out.sums(_ATOMS, str(year), Sums.of(atom, "", arrays))
        largest = pd.DataFrame(size * ~is_home).groupby(atom).max()
        first_meter = np.full(len(largest), block.meters.meter_id[0])
        out.sums(_LARGEST, str(year), Sums(largest.index.to_numpy(), first_meter, {"kw": largest.to_numpy()}))


def _laid_out(past: pd.Series) -> list[ex_ante.PastResults]:
    alike: dict[tuple[int, int, int], list] = {}
    for customer, results in enumerate(past):
        for each in () if results is None else results:
            key = (int(each["hours_before_event"]), int(each["event_hours"]), len(each[_HOURLY[0]]))
            alike.setdefault(key, []).append((customer, [each[name] for name in _HOURLY]))
    found = []
    for (before, hours, _), results in alike.items():
        reference, observed, se = np.array([arrays for _, arrays in results], dtype=np.float64).swapaxes(0, 1)
        customers = np.array([customer for customer, _ in results])
        found.append(
            ex_ante.PastResults(customers, range(before, before + hours), reference, reference - observed, se**2)
        )
    return found
