"""What each settlement rule credited and paid, beside what was measured."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from pyspark.sql import functions as F

from drspark.lake import tables
from drspark.lake.store import Lake
from drspark.methods.calendar.events import main_direction
from drspark.methods.valuation import SavedHours, rated_sums
from drspark.stages.common.stage_data import StageData
from drspark.stages.value import ValueInputs


def credited_savings(inputs: ValueInputs, data: StageData, measured: Sequence[SavedHours]) -> pd.DataFrame:
    """Give a row for each rule and event, and for each rule one without an event that is for the season.

    A rule credits every participant, so the `measured` event hours are scaled for those who were not measured. The
    season's kWh are of the events that have both figures, and its payment is all that the rule pays.
    """
    if not inputs.rules:
        return pd.DataFrame(columns=tables.CREDITED_SAVINGS.schema.names)
    totals = data.lake.collect(tables.SETTLEMENT_TOTALS).to_pandas()
    settled = totals[totals.reason.isna()].groupby(["rule", "event_id"])[["savings_kwh", "payment"]].sum(min_count=1)
    rows = settled.rename(columns={"savings_kwh": "credited_kwh"}).reset_index()
    rows = rows.join(_with_bounds(rated_sums(measured, "scale", ["event_id"])), "event_id")

    direction = main_direction(data.events())
    counted = rows[rows.event_id.isin([event.event_id for event in data.events() if event.direction == direction])]
    counted = counted.dropna(subset=["credited_kwh", "measured_kwh"])
    seasons, monthly = [], monthly_payments(data.lake) if inputs.has_statements else {}
    for rule in inputs.rules:
        of_rule = counted[counted.rule == rule]
        hours = [SavedHours(each.rows[each.rows.event_id.isin(of_rule.event_id)], each.errors) for each in measured]
        season = _with_bounds(rated_sums(hours, "scale", ["season"])).reindex([0])
        payment = pd.Series([*rows.payment[rows.rule == rule], monthly.get(rule, np.nan)]).sum(min_count=1)
        seasons.append(season.assign(rule=rule, credited_kwh=of_rule.credited_kwh.sum(min_count=1), payment=payment))
    return pd.concat([rows, *seasons], ignore_index=True)


def _with_bounds(sums: pd.DataFrame) -> pd.DataFrame:
    bounds = {"measured_low_kwh": sums.total - sums.half_width, "measured_high_kwh": sums.total + sums.half_width}
    return pd.DataFrame({"measured_kwh": sums.total, **bounds})


def monthly_payments(lake: Lake) -> dict[str, float]:
    """Add up all the statements of each rule."""
    totals = lake.read(tables.STATEMENTS).groupBy("rule").agg(F.sum("total"))
    return {rule: float(total) for rule, total in totals.collect()}
