"""What each resource stands ready to shed in each month: its nomination, or its usual load above a firm level."""

from dataclasses import dataclass
from datetime import date, timedelta

import numpy as np
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from drspark.engine.tasks import with_schema
from drspark.errors import InputError
from drspark.lake import tables
from drspark.lake.tables import COUNT, DAY, NUMBER, TEXT, columns
from drspark.methods.calendar.days import Days
from drspark.methods.calendar.events import Event
from drspark.settings.markets.capacity import Capacity
from drspark.stages.common.resources import resource_meters
from drspark.stages.common.roster import EventSets, OtherEvents
from drspark.stages.common.stage_data import StageData
from drspark.stages.common.tasks.blocks import Block, run_on_blocks
from drspark.stages.common.tasks.outputs import Output, Outputs
from drspark.stages.statement import StatementInputs

# A meter with readings in fewer of a month's peak hours has no usual load, and is not paid for.
LEAST_PEAK_SHARE = 0.5
PEAKS = Output(
    "peaks", columns(resource_id=TEXT, month=DAY, meters=COUNT, measured=COUNT, peak_kw=NUMBER, firm_kw=NUMBER)
)


def nominations(inputs: StatementInputs, data: StageData, terms: Capacity) -> DataFrame:
    label = data.labels["nominations"]
    if not data.has_input("nominations"):
        raise InputError(
            "settlement.capacity pays for nominated kW, so the study needs [inputs.nominations], with the path of a "
            "file that has the columns resource_id, month and nominated_kw."
        )
    known = (
        resource_meters(data, inputs.settlement, inputs.seed)[0]
        .select("resource_id", F.lit(True).alias("known"))
        .distinct()
    )
    price = F.coalesce("price_per_kw_month", F.lit(terms.price_per_kw_month).cast("double"))
    rows = data.lake.read(tables.NOMINATIONS).withColumn("price_per_kw_month", price)
    by = inputs.settlement.resource_by
    resources = (
        f"the meters' column '{by}' has no such value" if by else "without settlement.resource_by, there is only 'all'"
    )
    complaint = (
        F.when(F.col("known").isNull(), f"is for an unknown resource: {resources}")
        .when(~F.month("month").isin(*terms.months), "is for a month that is not in settlement.capacity.months")
        .when(F.col("price_per_kw_month").isNull(), "has no price_per_kw_month, nor has [settlement.capacity]")
    )
    faults = rows.join(known, "resource_id", "left").select(complaint.alias("why"), "resource_id", "month").dropna()
    for why, resource_id, month in faults.sort("resource_id", "month").take(1):
        raise InputError(f"{label}: a nomination {why}. For example: resource_id={resource_id!r}, month={month:%Y-%m}.")
    return rows


def peak_loads(inputs: StatementInputs, data: StageData, terms: Capacity) -> DataFrame:
    """Rows of PEAKS, for the meters that have a firm service level."""
    meters, other = resource_meters(data, inputs.settlement, inputs.seed)
    roster, days = data.lake.checkpoint(meters.where(F.col("firm_kw").isNotNull())), data.reading_days()
    holidays = next(rule for rule in inputs.settlement.every_rule if rule.has_firm_level).weekday.holidays
    days = days if holidays is None else Days.between(days.clock, days.first, days.last, holidays)
    work = _PeakLoads(days, terms, data.events_by_id(), other)
    rows = run_on_blocks(data, roster, days.hours, work, [PEAKS], other=other, lists_damage=False).frame(PEAKS)
    return rows.groupBy("resource_id", "month").agg(*(F.sum(name).alias(name) for name in PEAKS.schema.names[2:]))


def last_day_of(month: date) -> date:
    return (month + timedelta(31)).replace(day=1) - timedelta(1)


@dataclass(frozen=True)
class _PeakLoads:
    days: Days
    terms: Capacity
    events: dict[str, Event]
    other: OtherEvents

    def __call__(self, block: Block, out: Outputs) -> None:
        meters, rows = block.meters, np.arange(len(block.meters))
        called_in = EventSets.of(meters.event_ids, self.events), self.other.of(meters)
        months = {self.days.date(day).replace(day=1) for day in range(len(self.days))}
        for month in sorted(each for each in months if each.month in self.terms.months):
            days = self.days.part(month, last_day_of(month))
            is_peak = ~days.is_off[days.day_of_hour] & np.isin(days.clock_hour, range(*self.terms.peak_hours))
            is_peak = is_peak & ~called_in[0].blackout(rows, days.hours) & ~called_in[1].blackout(rows, days.hours)
            kwh = block.checked(rows, days.hours).kwh
            hours = (is_read := is_peak & np.isfinite(kwh)).sum(axis=1)
            measured = hours >= np.maximum(LEAST_PEAK_SHARE * is_peak.sum(axis=1), 1)
            peaks = with_schema(
                PEAKS.schema,
                len(rows),
                resource_id=meters.resource_id,
                month=month,
                meters=1,
                measured=measured.astype(np.int64),
                peak_kw=measured * kwh.sum(axis=1, where=is_read) / np.maximum(hours, 1),
                firm_kw=measured * meters.firm_kw.to_numpy(float),
            )
            out.rows(PEAKS, peaks)
