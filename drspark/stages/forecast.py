"""The ex ante forecast."""

import json
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import timedelta
from functools import reduce

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from drspark.inputs.meters import RESIDENTIAL
from drspark.lake import tables
from drspark.lake.store import Lake
from drspark.methods.evaluation import ex_ante
from drspark.methods.evaluation.enrolment import CELL, LEVELS, enrolled, per_customer
from drspark.methods.evaluation.groups import ALL, group_name
from drspark.methods.evaluation.results import with_savings
from drspark.methods.evaluation.withholding import withheld
from drspark.settings.evaluation import Withhold
from drspark.stages.blocks import Block, map_blocks_in_arrow
from drspark.stages.comparisons import comparisons
from drspark.stages.context import BLANK, Context
from drspark.stages.customers import Program, mean_size_kw, participants
from drspark.stages.outlook import Scenarios, enrolment_forecast, past_lakes, scenarios
from drspark.stages.sums import SUMS, Sums, totals_of

HISTORY_DAYS = 365
_HOURLY = ("hourly_reference_kwh", "hourly_observed_kwh", "hourly_savings_se_kwh")
_VALUES = ("reference_kwh", "savings_kwh", "temp_f", "variance")
_LARGEST = "largest"


def forecast(context: Context) -> None:
    lake, data, earlier = context.lake, context.data_days(), past_lakes(context)
    last_event = max(event.last_day for event in context.events())
    last = min(data.last, last_event + timedelta(HISTORY_DAYS // 2))
    with lake.scratch():
        roster, program = participants(context, max(data.first, last - timedelta(HISTORY_DAYS)), last)
        counts = roster.groupBy("station_id").count().toArrow().to_pandas()
        future = scenarios(context, counts.set_index("station_id")["count"].sort_index())
        since = F.lit(last_event - timedelta(365 * context.study.forecast.impact_years - 90))
        roster = lake.checkpoint(roster.join(_past_results([lake, *earlier], since), "meter_id", "left"))
        work = _Simulate(program, future, context.study.forecast.window_of_month)
        totals = totals_of(context, map_blocks_in_arrow(context, roster, program.days.hours, work, SUMS))
    impacts = _scaled(context, totals, future, last_event.year + 1)
    lake.write(tables.EX_ANTE_IMPACTS, impacts)
    lake.write(tables.EX_ANTE_COMPARISONS, comparisons(context, impacts, earlier))


def _past_results(lakes: list[Lake], since: Column) -> DataFrame:
    results = reduce(
        DataFrame.unionByName,
        (lake.read(tables.EX_POST_CUSTOMERS).select(*tables.EX_POST_CUSTOMERS.schema.names) for lake in lakes),
    )
    results = results.where(F.col("in_forecast") & F.col("reason").isNull() & (F.col("first_hour") >= since))
    fields = F.struct(F.unix_seconds("first_hour").alias("first_hour"), "hours_before_event", "event_hours", *_HOURLY)
    return results.groupBy("meter_id").agg(F.array_sort(F.collect_list(fields)).alias("past"))


@dataclass(frozen=True)
class _Simulate:
    program: Program
    future: Scenarios
    windows: dict[int, range]

    def __call__(self, block: Block) -> Iterator[pa.RecordBatch]:
        program, months = self.program, self.future.days.month.to_numpy()
        temp_f = self.future.temp_f.get(block.meters.station_id[0], np.full((len(months), 24), np.nan))
        reference = ex_ante.reference_loads(
            program.customers(block), program.days.grid(block.temp_f), months, temp_f, program.settings.summer_months
        )
        savings, variance, past = np.empty_like(reference), np.empty_like(reference), _laid_out(block.meters.past)
        for window in set(self.windows.values()):
            days = [self.windows[month] == window for month in months]
            savings[:, days], variance[:, days] = ex_ante.impacts(past, window, reference[:, days])
        measured = np.isfinite(savings).all(axis=2, keepdims=True)
        values = zip(_VALUES, (reference, savings, temp_f, variance), strict=True)
        arrays = {name: np.where(measured, each, 0) for name, each in values}
        counted, is_home = measured.any(axis=1), (block.meters.sector == RESIDENTIAL).to_numpy()[:, None]
        size = mean_size_kw(block.kwh) * counted
        arrays |= {"measured": measured, "enrolled": np.ones(size.shape), "load_kw": size}
        arrays |= {"residential": counted & is_home, "others": counted & ~is_home}
        traits = program.groups(block).reindex(columns=[*CELL, "dual"]).fillna({"lca": BLANK, "dual": "no"})
        atom = np.array([json.dumps(row) for row in traits.to_numpy().tolist()], dtype=object)
        yield Sums.of(atom, "", arrays).as_rows("")
        # A maximum does not add up, so each block keeps its own.
        largest = pd.Series((size * ~is_home)[:, 0]).groupby(atom).max()
        yield Sums(
            largest.index.to_numpy(),
            np.full(len(largest), block.meters.meter_id[0]),
            {"kw": largest.to_numpy()[:, None]},
        ).as_rows(_LARGEST)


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


def _scaled(context: Context, totals: dict[str, Sums], future: Scenarios, next_year: int) -> pd.DataFrame:
    sums = totals[""]
    atoms = pd.DataFrame(map(json.loads, sums.resource_id), columns=[*CELL, "dual"]).assign(
        **{name: sums[name][:, 0] for name in ("enrolled", "residential", "others", "load_kw")},
        largest_other_kw=pd.Series(totals[_LARGEST]["kw"][:, 0])
        .groupby(totals[_LARGEST].resource_id)
        .max()[sums.resource_id]
        .to_numpy(),
    )
    counted = {"program": np.ones(len(atoms), dtype=bool), "portfolio": (atoms.dual == "no").to_numpy()}
    today = (
        atoms.assign(**{level: atoms.enrolled * rows for level, rows in counted.items()})
        .groupby(CELL, as_index=False)[list(LEVELS)]
        .sum()
    )
    plan, cells = enrolment_forecast(context, today)
    groups, hidden = _groups(cells), _withheld(atoms, counted, context.study.evaluate.withhold)
    in_cell = np.all([np.equal.outer(cells[name].to_numpy(), atoms[name].to_numpy()) for name in CELL], axis=0)
    members, windows = np.array(list(groups.values()), dtype=float), context.study.forecast.window_of_month
    years = range(plan.year.min(), plan.year.max() + 1) if len(plan) else [next_year]
    counts = {(year, month): enrolled(cells, plan, year, month) for year in years for month in windows}

    parts = []
    for level in LEVELS:
        of_cells = {name: (in_cell * counted[level]) @ sums[name] for name in (*_VALUES, "measured")}
        measured = of_cells.pop("measured")[:, :, None]
        each = {
            name: per_customer(cells, total.reshape(len(cells), -1, 24), measured) for name, total in of_cells.items()
        }
        # Scaling a cell's load scales its standard deviation.
        each["variance"] = per_customer(cells, each["variance"] * measured, measured**2)
        for year in years:
            for at, day in enumerate(future.days.to_dict("records")):
                weights = members * counts[year, day["month"]][level]
                values = {name: _weighted(weights ** (1 + (name == "variance")), each[name][:, at]) for name in each}
                customers = weights.sum(axis=1).repeat(24)
                hours = np.tile(np.arange(24), len(groups))
                parts.append(
                    pd.DataFrame(values | day | {"level": level, "year": year, "customers": customers}).assign(
                        group=np.repeat(list(groups), 24),
                        hour_ending=hours + 1,
                        is_event_hour=np.isin(hours, windows[day["month"]]),
                        withheld=np.repeat([(level, group) in hidden for group in groups], 24),
                    )
                )
    rows = pd.concat(parts, ignore_index=True)
    rows = rows.assign(temp_f=rows.temp_f / rows.customers, observed_kwh=rows.reference_kwh - rows.savings_kwh)
    return with_savings(rows).assign(reason=np.where(rows.savings_kwh.isna(), "no_measured_customers", np.array(None)))


def _weighted(weights: np.ndarray, values: np.ndarray) -> np.ndarray:
    """A cell that has no figure matters only to the groups that it has customers in."""
    return np.where(weights @ np.isnan(values) > 0, np.nan, weights @ np.nan_to_num(values)).ravel()


def _groups(cells: pd.DataFrame) -> dict[str, np.ndarray]:
    columns = [name for name in CELL if set(cells[name]) != {BLANK}]
    named = {
        group_name(name, each): (cells[name] == each).to_numpy()
        for name in columns
        for each in sorted(set(cells[name]))
    }
    return {ALL: np.ones(len(cells), dtype=bool), **named}


def _withheld(atoms: pd.DataFrame, counted: dict[str, np.ndarray], rule: Withhold) -> set[tuple[str, str]]:
    groups = {
        (level, name.partition("=")[0], name): rows & members
        for level, rows in counted.items()
        for name, members in _groups(atoms).items()
    }
    return {(level, name) for level, _, name in withheld(atoms, groups, rule)}
