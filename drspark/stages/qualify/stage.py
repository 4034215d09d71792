"""Every site's test, whether or not it has enrolled."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date, timedelta

import numpy as np
import pyarrow as pa
from pyspark.sql import functions as F

from drspark.engine.tasks import map_groups, task_count, with_schema
from drspark.errors import InputError
from drspark.inputs.columns.layout import plain_name
from drspark.inputs.layouts.meters import NON_RESIDENTIAL, RESIDENTIAL
from drspark.lake import tables
from drspark.methods.baselines.baseline import first_day_needed
from drspark.methods.baselines.loads import SIZE_DAYS, Loads
from drspark.methods.baselines.qualification import best_rules, placebo_events, tested
from drspark.methods.calendar.events import Event
from drspark.settings.markets.qualification import MarketTest
from drspark.settings.rules import WHOLE, Parts
from drspark.stages.common.blocks import Block, map_blocks
from drspark.stages.common.context import Context
from drspark.stages.common.damage import DamageLog
from drspark.stages.common.resources import MeterLoads, Plan, at_a_time, resource_meters, summed_loads
from drspark.stages.common.roster import OtherEvents
from drspark.stages.common.sums import ORDER, SUMS, Sums, added_up, in_buckets

SITES_PER_BUCKET = 500
_RESULTS = tables.QUALIFICATIONS.schema
# A site's rows, or the sums of a site that has several meters.
_ROWS = pa.unify_schemas([_RESULTS, SUMS])
_UNTESTED = ("too_few_days", "readings_too_coarse")


def qualify(context: Context) -> None:
    lake, site_by = context.lake, plain_name(context.study.qualification.site_by)
    site = F.col(site_by).cast("string") if site_by in lake.read(tables.METERS).columns else F.col("meter_id")
    with lake.scratch():
        meters, other = resource_meters(context, F.coalesce(site, "meter_id").alias("site"))
        sizes = meters.groupBy("site").agg(F.count("*").alias("site_meters"))
        roster, work, log = (
            lake.checkpoint(meters.join(sizes, "site")),
            _work(context, other),
            DamageLog(lake, "qualify"),
        )
        hours = work.plan.days.hours
        rows = map_blocks(
            context,
            roster,
            hours,
            work.meters,
            _ROWS,
            sub_hourly_in=hours if work.plan.steps > 1 else None,
            other=other,
            log=log,
        )
        results = rows.where(F.col("layout").isNull()).select(*_RESULTS.names)
        if shared := roster.where("site_meters > 1").select("site").distinct().count():
            buckets = 1 + shared // SITES_PER_BUCKET
            sums = in_buckets(rows.where(F.col("layout").isNotNull()), buckets)
            sites = map_groups(sums, "bucket", task_count(buckets, 4, lake.cores, 1), work.sites, _RESULTS, ORDER)
            results = results.unionByName(lake.checkpoint(sites))
        lake.write(tables.QUALIFICATIONS, results)
        log.write()


def _work(context: Context, other: OtherEvents) -> "_Qualify":
    study, data = context.study, context.data_days()
    settings = study.settlement
    rules = {
        name: parts
        for name, parts in settings.parts().items()
        if not any(rule.has_control_group or rule.has_firm_level for rule in parts.values())
    }
    if not rules:
        raise InputError(
            "settlement.rules has none to qualify for: a control group or a firm level needs no such test."
        )
    last = study.qualification.last_day or _last_whole_day(context)
    if not data.first <= last <= data.last:
        raise InputError(f"qualification.last_day is {last}, but the readings are from {data.first} to {data.last}.")
    markets = [study.qualification.market] if study.qualification.market else list(map(settings.market_of, rules))
    tests = {}
    for market in sorted(set(filter(None, markets))) or ["pjm"]:
        test = study.qualification.test_of(market)
        tests[market] = test, placebo_events(data, last, test)
    first = min([last, *(events[0].first_day for _, events in tests.values() if events)])
    hours, lookback = context.clock.hours_of_days(first, last), max(settings.lookback_days, SIZE_DAYS)
    period = Event.on(context.clock, "", context.clock.start_of(hours.start), context.clock.start_of(hours.stop))
    earliest = max(first_day_needed(period, context.events() * settings.adds_back, lookback), data.first)
    by_id, days = {event.event_id: event for event in context.events()}, context.days(earliest, last + timedelta(1))
    return _Qualify(Plan(settings, by_id, other, days, lookback, False, {"": first}), period, tests, rules)


def _last_whole_day(context: Context) -> date:
    return max(
        context.clock.day_of(context.clock.start_of(context.data_hours().stop)) - timedelta(1),
        context.data_days().first,
    )


@dataclass(frozen=True)
class _Qualify:
    plan: Plan
    period: Event  # that of all tests
    tests: dict[str, tuple[MarketTest, list[Event]]]
    rules: dict[str, Parts]

    def meters(self, block: Block) -> Iterator[pa.RecordBatch]:
        site, is_home = block.meters.site.to_numpy(), (block.meters.sector == RESIDENTIAL).to_numpy()
        is_alone = block.meters.site_meters.to_numpy() == 1
        for alone in (True, False):
            for rows in filter(len, at_a_time(block, np.flatnonzero(is_alone == alone), self.plan)):
                meters = MeterLoads(block, rows, self.period, self.plan)
                if alone:
                    yield from self._rows(meters.loads, site[rows], np.ones(len(rows)), is_home[rows], _ROWS)
                else:
                    addends = meters.load_addends() | {"homes": is_home[rows, None]}
                    yield Sums.of(site[rows], WHOLE, addends).as_rows("", _ROWS)

    def sites(self, _: int, batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for sums in added_up(batches).values():
            loads, meters = summed_loads(sums, self.period, self.plan), sums["meters"][:, 0]
            yield from self._rows(loads, sums.resource_id, meters, sums["homes"][:, 0] == meters, _RESULTS)

    def _rows(
        self, loads: Loads, site_id: np.ndarray, meters: np.ndarray, is_home: np.ndarray, schema: pa.Schema
    ) -> Iterator[pa.RecordBatch]:
        for sector, of_sector in ((RESIDENTIAL, is_home), (NON_RESIDENTIAL, ~is_home)):
            if not len(rows := np.flatnonzero(of_sector)):
                continue
            some = loads.take(rows)
            for market, (test, events) in self.tests.items():
                scores = {
                    name: tested(some, events, parts.get(WHOLE) or parts[sector], test)
                    for name, parts in self.rules.items()
                }
                best = best_rules(scores)
                for name, found in scores.items():
                    figures = {
                        "mean_kw": found.mean_kw,
                        "rrmse_percent": 100 * found.rrmse,
                        "bias_percent": 100 * found.bias,
                    }
                    yield with_schema(
                        schema,
                        len(rows),
                        market=market,
                        site_id=site_id[rows],
                        rule=name,
                        meters=meters[rows].astype(np.int64),
                        first_day=events[0].first_day if events else None,
                        last_day=events[-1].first_day if events else None,
                        days=found.days,
                        hours=found.hours,
                        **{column: pa.array(values, from_pandas=True) for column, values in figures.items()},
                        passed=pa.array(found.reason == None, mask=np.isin(found.reason, _UNTESTED)),  # noqa: E711
                        reason=found.reason,
                        is_best=best == name,
                    )
