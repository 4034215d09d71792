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
from drspark.settings.rules import WHOLE
from drspark.stages.common.resources import plan_for, resource_meters, summed_loads
from drspark.stages.common.stage_data import StageData
from drspark.stages.common.tasks.blocks import run_on_blocks
from drspark.stages.common.tasks.sums import Sums
from drspark.stages.common.tasks.totals import Totals
from drspark.stages.settle import SettleInputs
from drspark.stages.settle.baselines import LOADS, Settle, sums_of_part


@dataclass(frozen=True)
class Explanation:
    event: Event
    resource_id: str
    loads: dict[tuple[str, str], Loads]  # by rule and part, which is the meter's id if one was asked for
    kind: str  # that of the first meter
    meter_id: str | None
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
    by_kind = Totals(to_arrow(results.frame(LOADS)).to_batches())[LOADS][event.event_id]
    parts: dict[tuple[str, str], Sums] = {}
    if meter_id is None:
        for name, of_rule in settings.parts().items():
            parts |= {(name, part): sums_of_part(by_kind, of_rule, part) for part in of_rule}
    else:
        parts = {(name, meter_id): Sums.of(by_kind.owner, WHOLE, by_kind.arrays) for name in settings.rules}
    loads = {key: summed_loads(each, event, plan) for key, each in parts.items() if len(each.part)}
    return Explanation(event, resource_id, loads, by_kind.part[0], meter_id, rows)


def _some(names: list[str]) -> str:
    more = ", ..." if len(names) > 5 else ""
    return f" Known: {', '.join(names[:5])}{more}." if names else ""
