"""The bids of each group of customers, set beside its enrolment and its load impacts."""

import json

import pandas as pd
import pyarrow as pa
from pyspark.sql import functions as F

from drspark.engine.tasks import to_arrow
from drspark.lake import tables
from drspark.lake.tables import NUMBER, TEXT, Table, columns
from drspark.methods.calendar.clock import HOUR_SECONDS
from drspark.methods.evaluation import bidding
from drspark.methods.evaluation.groups import ALL, column_of, group_name
from drspark.stages.common.resources import resource_of
from drspark.stages.common.stage_data import StageData
from drspark.stages.evaluate import EvaluateInputs

_HOURS = columns(event_id=TEXT, opens=NUMBER, closes=NUMBER, length=NUMBER)
_KEY = ["event_id", "group"]


def with_enrolment_and_bids(
    inputs: EvaluateInputs, data: StageData, results: dict[Table, pd.DataFrame]
) -> dict[Table, pd.DataFrame]:
    """Add the table of enrolment to the ex post results, and their columns of bids if the study has any."""
    hourly, events, average = (
        results[table] for table in (tables.EX_POST_IMPACTS, tables.EX_POST_EVENTS, tables.EX_POST_AVERAGE_EVENT)
    )
    averaged, enrolled = set(events.event_id[events.in_average]), pd.DataFrame()
    if averaged:
        enrolled = bidding.enrolment(hourly[hourly.event_id.isin(averaged)])
        enrolled["withheld"] |= enrolled.index.isin(average.group[average.withheld])
    if data.has_input("bids"):
        bids, split_columns = _bids_by_group(inputs, data)
        sign = events.event_id.map({event.event_id: event.sign for event in data.events()})
        hours = events.event_id.map({event.event_id: len(event.hours) for event in data.events()})
        bid_kwh = events[_KEY].join(bids.groupby(_KEY).bid_kwh.sum(), _KEY).bid_kwh.fillna(0)
        events = events.assign(
            bid_kw=(bid_kwh / hours).mask(events.group_by.isin(split_columns)), delivered_kw=sign * events.savings_kwh
        )
        events["bid_realization_percent"] = bidding.realization(events)
        if averaged:
            counted = events[events.in_average & events.savings_kwh.notna()]
            average = average.join(counted.groupby("group")[["bid_kw", "delivered_kw"]].mean(), "group")
            average["bid_realization_percent"] = bidding.realization(average)
            is_whole = ~column_of(enrolled.index.to_series()).isin(split_columns)
            enrolled = enrolled.join(bidding.bidding(bids[bids.event_id.isin(averaged)], enrolled.max_kw[is_whole]))
    return results | {
        tables.EX_POST_EVENTS: events,
        tables.EX_POST_AVERAGE_EVENT: average,
        tables.EX_POST_ENROLMENT: enrolled.reset_index(),
    }


def _bids_by_group(inputs: EvaluateInputs, data: StageData) -> tuple[pd.DataFrame, set[str]]:
    """List each resource's bid in each event, once for each group that it is in.

    Also returns the columns whose groups cannot be given bids, because some bidder's customers are in several of them.
    """
    lake, bids = data.lake, _bid_energy(data)
    resources = data.meters(resource_of(inputs.resource_by)).select("meter_id", "resource_id")
    customers = lake.read(tables.EX_POST_CUSTOMERS).join(resources, "meter_id")
    bidders = lake.read(tables.BIDS).select("resource_id").distinct()
    kinds = to_arrow(customers.join(bidders, "resource_id").select("resource_id", "groups").distinct()).to_pandas()
    all_columns = json.loads(customers.select("groups").take(1)[0][0])
    traits = pd.DataFrame(map(json.loads, kinds.groups), kinds.resource_id, list(all_columns))

    parts, split_columns = [bids.assign(group=ALL)], set()
    for column, values in traits.items():
        of_resources = values.groupby("resource_id")
        value = bids.resource_id.map(of_resources.first()[of_resources.nunique() == 1])
        if value.isna().any():
            split_columns.add(column)
        else:
            parts.append(bids.assign(group=[group_name(column, each) for each in value]))
    return pd.concat(parts), split_columns


def _bid_energy(data: StageData) -> pd.DataFrame:
    """Add up each resource's `bid_kwh` and `bid_hours` by event. As in `settle`, a bid covers any hour it touches."""
    hours = []
    for event in data.events():
        for opens in map(data.clock.start_of, event.hours):
            closes = opens + HOUR_SECONDS
            length = (min(closes, event.end) - max(opens, event.start)) / HOUR_SECONDS
            hours.append({"event_id": event.event_id, "opens": opens, "closes": closes, "length": length})
    rows = data.lake.read(tables.BIDS).join(
        F.broadcast(data.lake.frame(pa.Table.from_pylist(hours, _HOURS))), "event_id"
    )
    touches = (F.unix_seconds("start") < F.col("closes")) & (F.unix_seconds("end") > F.col("opens"))
    sums = (
        rows.where(F.coalesce(touches, F.lit(True)) & (F.col("bid_kw") > 0))
        .groupBy("event_id", "resource_id")
        .agg(F.sum(F.col("bid_kw") * F.col("length")).alias("bid_kwh"), F.sum("length").alias("bid_hours"))
    )
    return to_arrow(sums).to_pandas().sort_values(["event_id", "resource_id"])
