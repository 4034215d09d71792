"""The ex ante forecast."""

import json
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import timedelta

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from drspark.engine.tasks import to_arrow
from drspark.inputs.layouts.meters import RESIDENTIAL
from drspark.lake import tables
from drspark.lake.store import Lake
from drspark.methods.baselines.loads import mean_size_kw
from drspark.methods.evaluation import ex_ante
from drspark.methods.evaluation.enrolment import CELL
from drspark.stages.common.blocks import Block, map_blocks
from drspark.stages.common.columns import union
from drspark.stages.common.context import BLANK, Context
from drspark.stages.common.customers import Program, participants
from drspark.stages.common.damage import DamageLog
from drspark.stages.common.sums import SUMS, Sums, totals_of
from drspark.stages.forecast.comparisons import comparisons
from drspark.stages.forecast.scenarios import Scenarios, forecast_years, past_lakes, scenarios
from drspark.stages.forecast.totals import VALUES, scaled_to_enrolment

HISTORY_DAYS, LARGEST = 365, "largest"
_HOURLY = ("hourly_reference_kwh", "hourly_observed_kwh", "hourly_savings_se_kwh")


def forecast(context: Context) -> None:
    lake, data, earlier = context.lake, context.data_days(), past_lakes(context)
    last_event = max(event.last_day for event in context.events())
    last = min(data.last, last_event + timedelta(HISTORY_DAYS // 2))
    with lake.scratch():
        roster, program = participants(context, max(data.first, last - timedelta(HISTORY_DAYS)), last)
        counts = to_arrow(roster.groupBy("station_id").count()).to_pandas()
        future = scenarios(context, counts.set_index("station_id")["count"].sort_index())
        since = F.lit(last_event - timedelta(365 * context.study.forecast.impact_years - 90))
        roster = lake.checkpoint(roster.join(_past_results([lake, *earlier], since), "meter_id", "left"))
        settings, years = context.study.forecast, forecast_years(context)
        like = {
            year: next(each for each in years if settings.windows_in(each) == settings.windows_in(year))
            for year in years
        }
        work = _Simulate(program, future, {year: settings.windows_in(year) for year in sorted(set(like.values()))})
        log = DamageLog(lake, "forecast")
        sums = map_blocks(context, roster, program.days.hours, work, SUMS, other=program.other, log=log)
        totals = totals_of(context, sums)
        log.write()
        correlation = _impact_correlation(roster)
    impacts = pd.concat(
        scaled_to_enrolment(
            context,
            totals[str(first)],
            totals[f"{LARGEST} {first}"],
            future,
            [each for each in years if like[each] == first],
            correlation,
        )
        for first in work.windows
    )
    lake.write(tables.EX_ANTE_IMPACTS, impacts)
    lake.write(tables.EX_ANTE_COMPARISONS, comparisons(context, impacts, earlier))


def _past_results(lakes: list[Lake], since: Column) -> DataFrame:
    """An event that several lakes have is taken from the first."""
    names, key = tables.EX_POST_CUSTOMERS.schema.names, ["meter_id", "first_hour", "hours_before_event", "event_hours"]
    results = union(
        (lake.read(tables.EX_POST_CUSTOMERS).select(*names, F.lit(at).alias("lake")) for at, lake in enumerate(lakes)),
    )
    is_recent = (F.col("lake") == 0) | (F.col("first_hour") >= since)
    results = results.where(F.col("in_forecast") & F.col("reason").isNull() & is_recent)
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

    def __call__(self, block: Block) -> Iterator[pa.RecordBatch]:
        program, months = self.program, self.future.days.month.to_numpy()
        temp_f = self.future.temp_f.get(block.meters.station_id[0], np.full((len(months), 24), np.nan))
        reference = ex_ante.reference_loads(
            program.customers(block), program.days.grid(block.temp_f), months, temp_f, program.settings.summer_months
        )
        past = _laid_out(block.meters.past)
        for year in self.windows:
            yield from self._sums(block, year, reference, temp_f, past)

    def _sums(
        self, block: Block, year: int, reference: np.ndarray, temp_f: np.ndarray, past: list[ex_ante.PastResults]
    ) -> Iterator[pa.RecordBatch]:
        program, savings, variance = self.program, np.empty_like(reference), np.empty_like(reference)
        for window in set(self.windows[year].values()):
            days = [self.windows[year][month] == window for month in self.future.days.month]
            savings[:, days], variance[:, days] = ex_ante.impacts(past, window, reference[:, days])
        measured = np.isfinite(savings).all(axis=2, keepdims=True)
        values = zip(VALUES, (reference, savings, temp_f, variance, np.sqrt(variance)), strict=True)
        arrays = {name: np.where(measured, each, 0) for name, each in values}
        counted, is_home = measured[:, :, 0], (block.meters.sector == RESIDENTIAL).to_numpy()[:, None]
        size = mean_size_kw(block.kwh) * counted
        arrays |= {"measured": measured, "enrolled": np.ones(size.shape), "load_kw": size}
        arrays |= {"residential": counted & is_home, "others": counted & ~is_home}
        traits = program.groups(block).reindex(columns=[*CELL, "dual"]).fillna({"lca": BLANK, "dual": "no"})
        atom = np.array([json.dumps(row) for row in traits.to_numpy().tolist()], dtype=object)
        yield Sums.of(atom, "", arrays).as_rows(str(year))
        # A maximum does not add up, so each block keeps its own.
        largest = pd.DataFrame(size * ~is_home).groupby(atom).max()
        first_meter = np.full(len(largest), block.meters.meter_id[0])
        yield Sums(largest.index.to_numpy(), first_meter, {"kw": largest.to_numpy()}).as_rows(f"{LARGEST} {year}")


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
