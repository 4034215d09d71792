"""Every site's test, whether or not it has enrolled."""

from dataclasses import dataclass
from datetime import date, timedelta

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from drspark.engine.tasks import with_schema
from drspark.errors import InputError
from drspark.inputs.columns.layout import plain_name
from drspark.inputs.layouts.meters import NON_RESIDENTIAL, RESIDENTIAL
from drspark.lake import tables
from drspark.methods.baselines.baseline import first_day_needed
from drspark.methods.baselines.loads import SIZE_DAYS, Loads
from drspark.methods.baselines.qualification import best_rules, placebo_events, tested
from drspark.methods.calendar.events import Event
from drspark.settings.markets.qualification import MarketTest
from drspark.settings.rules import WHOLE, Parts, part_for
from drspark.stages.common.resources import MeterLoads, Plan, at_a_time, resource_meters, summed_loads
from drspark.stages.common.roster import OtherEvents
from drspark.stages.common.stage_data import StageData
from drspark.stages.common.tasks.blocks import Block, run_on_blocks
from drspark.stages.common.tasks.outputs import Output, Outputs, write_table
from drspark.stages.common.tasks.sums import Sums
from drspark.stages.common.tasks.totals import run_on_totals
from drspark.stages.qualify import QualifyInputs

SITES_PER_BUCKET = 500
_SITE_LOADS = Output("site loads")  # of sites with several meters. The owner is the site
_UNTESTED = ("too_few_days", "readings_too_coarse")


def qualify(inputs: QualifyInputs, data: StageData) -> None:
    lake, site_by = data.lake, plain_name(inputs.qualification.site_by)
    site = F.col(site_by).cast("string") if site_by in lake.column_names(tables.METERS) else F.col("meter_id")
    meters, other = resource_meters(data, inputs.settlement, inputs.seed, site.alias("site"))
    meters = _each_in_a_site(meters)
    sizes = meters.groupBy("site").agg(F.count("*").alias("site_meters"))
    roster, work = lake.checkpoint(meters.join(sizes, "site")), _work(inputs, data, other)
    hours, outputs = work.plan.days.hours, (tables.QUALIFICATIONS, _SITE_LOADS)
    sub_hourly_in = hours if work.plan.steps > 1 else None
    results = [run_on_blocks(data, roster, hours, work.meters, outputs, sub_hourly_in=sub_hourly_in, other=other)]
    if shared := roster.where("site_meters > 1").select("site").distinct().count():
        buckets = 1 + shared // SITES_PER_BUCKET
        results.append(run_on_totals(results[0], _SITE_LOADS, buckets, work.sites, [tables.QUALIFICATIONS]))
    write_table(tables.QUALIFICATIONS, *results)


def _each_in_a_site(meters: DataFrame) -> DataFrame:
    """Make a meter that has no site one of its own, under its id. If a site has that name, the id gets a suffix."""
    sites = meters.select(F.col("site").alias("meter_id"), F.lit(" (meter)").alias("suffix")).dropna().distinct()
    own_site = F.concat("meter_id", F.coalesce("suffix", F.lit("")))
    return meters.join(sites, "meter_id", "left").withColumn("site", F.coalesce("site", own_site)).drop("suffix")


def _work(inputs: QualifyInputs, data: StageData, other: OtherEvents) -> "_Qualify":
    settings, read_days = inputs.settlement, data.reading_days()
    rules = {
        name: parts
        for name, parts in settings.rules_to_choose_from().items()
        if not any(rule.has_control_group or rule.has_firm_level for rule in parts.values())
    }
    if not rules:
        raise InputError(
            "settlement.rules has none to qualify for: a control group or a firm level needs no such test."
        )
    last = inputs.qualification.last_day or _last_whole_day(data)
    if not read_days.first <= last <= read_days.last:
        raise InputError(
            f"qualification.last_day is {last}, but the readings are from {read_days.first} to {read_days.last}."
        )
    markets = [inputs.qualification.market] if inputs.qualification.market else list(map(settings.market_of, rules))
    tests = {}
    for market in sorted(set(filter(None, markets))) or ["pjm"]:
        test = inputs.qualification.test_of(market)
        tests[market] = test, placebo_events(read_days, last, test)
    first = min([last, *(events[0].first_day for _, events in tests.values() if events)])
    hours, lookback = data.clock.hours_of_days(first, last), max(settings.lookback_days, SIZE_DAYS)
    period = Event.on(data.clock, "", data.clock.start_of(hours.start), data.clock.start_of(hours.stop))
    added_back = data.events() if settings.adds_back else []
    earliest = max(first_day_needed(period, added_back, lookback), read_days.first)
    by_id, days = data.events_by_id(), data.days(earliest, last + timedelta(1))
    return _Qualify(Plan(settings, by_id, other, days, lookback, {"": first}), period, tests, rules)


def _last_whole_day(data: StageData) -> date:
    return max(
        data.clock.day_of(data.clock.start_of(data.reading_hours().stop)) - timedelta(1),
        data.reading_days().first,
    )


@dataclass(frozen=True)
class _Qualify:
    plan: Plan
    period: Event  # that of all tests
    tests: dict[str, tuple[MarketTest, list[Event]]]
    rules: dict[str, Parts]

    def meters(self, block: Block, out: Outputs) -> None:
        site, is_home = block.meters.site.to_numpy(), (block.meters.sector == RESIDENTIAL).to_numpy()
        is_alone = block.meters.site_meters.to_numpy() == 1
        for alone in (True, False):
            for rows in filter(len, at_a_time(block, np.flatnonzero(is_alone == alone), self.plan)):
                meters = MeterLoads(block, rows, self.period, self.plan)
                if alone:
                    self._test(meters.loads, site[rows], np.ones(len(rows)), is_home[rows], out)
                else:
                    addends = meters.load_addends() | {"homes": is_home[rows, None]}
                    out.sums(_SITE_LOADS, "", Sums.of(site[rows], WHOLE, addends))

    def sites(self, totals: dict[str, Sums], out: Outputs) -> None:
        for sums in totals.values():
            loads, meters = summed_loads(sums, self.period, self.plan), sums["meters"][:, 0]
            self._test(loads, sums.owner, meters, sums["homes"][:, 0] == meters, out)

    def _test(self, loads: Loads, site_id: np.ndarray, meters: np.ndarray, is_home: np.ndarray, out: Outputs) -> None:
        for sector, of_sector in ((RESIDENTIAL, is_home), (NON_RESIDENTIAL, ~is_home)):
            if not len(rows := np.flatnonzero(of_sector)):
                continue
            sites = loads.take(rows)
            for market, (test, events) in self.tests.items():
                scores = {
                    name: tested(sites, events, parts[part_for(parts, sector)], test)
                    for name, parts in self.rules.items()
                }
                best = best_rules(scores)
                for name, score in scores.items():
                    figures = {
                        "mean_kw": score.mean_kw,
                        "rrmse_percent": 100 * score.rrmse,
                        "bias_percent": 100 * score.bias,
                    }
                    verdicts = with_schema(
                        tables.QUALIFICATIONS.schema,
                        len(rows),
                        market=market,
                        site_id=site_id[rows],
                        rule=name,
                        meters=meters[rows].astype(np.int64),
                        first_day=events[0].first_day if events else None,
                        last_day=events[-1].first_day if events else None,
                        days=score.days,
                        hours=score.hours,
                        **{column: pa.array(values, from_pandas=True) for column, values in figures.items()},
                        passed=pa.array(score.reason == None, mask=np.isin(score.reason, _UNTESTED)),  # noqa: E711
                        reason=score.reason,
                        is_best=best == name,
                    )
                    out.rows(tables.QUALIFICATIONS, verdicts)
