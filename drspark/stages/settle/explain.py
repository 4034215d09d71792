"""The loads behind one resource's result in one event."""

from dataclasses import dataclass
from functools import partial

import pandas as pd
from pyspark.sql import functions as F

from drspark.engine.tasks import to_arrow
from drspark.errors import InputError
from drspark.lake import tables
from drspark.methods.baselines.loads import Loads
from drspark.methods.calendar.events import Event
from drspark.settings.markets.presets import SECTORS
from drspark.settings.rules import WHOLE
from drspark.stages.common.resources import plan_for, resource_meters, summed_loads
from drspark.stages.common.stage_data import StageData
from drspark.stages.common.tasks.blocks import run_on_blocks
from drspark.stages.common.tasks.sums import Sums
from drspark.stages.common.tasks.totals import Totals
from drspark.stages.settle import SettleInputs
from drspark.stages.settle.baselines import LOADS, Settle


@dataclass(frozen=True)
class Explanation:
    event: Event
    resource_id: str
    loads: dict[str, Loads]  # of the whole resource, and of each sector; or of the one meter asked for
    sector: str  # that of the first meter
    rows: dict[str, pd.DataFrame]  # the resource's rows in each of settlement's tables


def explanation(
    inputs: SettleInputs, data: StageData, event_id: str, resource_id: str, meter_id: str | None
) -> Explanation:
    lake, settings = data.lake, inputs.settlement
    event = data.event_named(event_id)
    lake.start()
    in_event = F.col("event_id") == event_id
    shown = (tables.SETTLEMENTS, tables.BASELINES, tables.BASELINE_WORKINGS, tables.PAYMENTS, tables.CONTROL_VALIDATION)
    rows = {
        table.name: to_arrow(lake.read(table).where(in_event & (F.col("resource_id") == resource_id))).to_pandas()
        for table in (*shown, tables.FIVE_MINUTE_SETTLEMENTS)
    }
    if rows["settlements"].empty:
        known = (
            lake.read(tables.SETTLEMENTS).where(in_event).select("resource_id").distinct().sort("resource_id").take(6)
        )
        raise InputError(f"The event '{event_id}' has no resource '{resource_id}'.{_some([row[0] for row in known])}")

    meters, other = resource_meters(data, settings, inputs.seed)
    roster = meters.where((F.col("resource_id") == resource_id) & F.array_contains("event_ids", event_id))
    if meter_id is not None:
        roster = roster.where(F.col("meter_id") == meter_id)
        if not settings.per_meter or roster.isEmpty():
            raise InputError(
                f"'{meter_id}' has no baseline of its own in this resource and event (settlement.per_meter)."
            )
    plan = plan_for(data, settings, other, settings.lookback_days)
    work = partial(Settle(plan, {}).sum_loads, only=event_id)
    results = run_on_blocks(
        data,
        roster,
        plan.days.hours,
        work,
        [LOADS],
        sub_hourly_in=plan.sub_hourly_hours,
        other=other,
        lists_damage=False,
    )
    by_sector = Totals(to_arrow(results.frame(LOADS)).to_batches())[LOADS][event.event_id]
    parts = {meter_id or WHOLE: Sums.of(by_sector.owner, WHOLE, by_sector.arrays)}
    if meter_id is None:
        parts |= {sector: by_sector.where(by_sector.part == sector) for sector in SECTORS if sector in by_sector.part}
    loads = {part: summed_loads(each, event, plan) for part, each in parts.items()}
    return Explanation(event, resource_id, loads, by_sector.part[0], rows)


def _some(names: list[str]) -> str:
    more = ", ..." if len(names) > 5 else ""
    return f" Known: {', '.join(names[:5])}{more}." if names else ""
