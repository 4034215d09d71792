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
from drspark.methods.evaluation.groups import ALL, group_name
from drspark.stages.common.resources import resource_of
from drspark.stages.common.stage_data import StageData
from drspark.stages.evaluate import EvaluateInputs

_HOURS = columns(event_id=TEXT, opens=NUMBER, closes=NUMBER, length=NUMBER)
_BY_GROUP = columns(event_id=TEXT, resource_id=TEXT, group=TEXT, bid_kwh=NUMBER, bid_hours=NUMBER)
_KEY = ["event_id", "group"]


def with_enrolment_and_bids(
    inputs: EvaluateInputs, data: StageData, results: dict[Table, pd.DataFrame]
) -> dict[Table, pd.DataFrame]:
    """Add the table of enrolment to the ex post results, and their columns of bids, which are null without any."""
    hourly, events, average = (
        results[table] for table in (tables.EX_POST_IMPACTS, tables.EX_POST_EVENTS, tables.EX_POST_AVERAGE_EVENT)
    )
    averaged, by_id = set(events.event_id[events.in_average]), data.events_by_id()
    bids, is_known = _BY_GROUP.empty_table().to_pandas(), pd.Series(False, events.index)
    if data.has_input("bids"):
        bids, split_columns, doubted_events = _bids_by_group(inputs, data)
        is_known = ~events.group_by.isin(split_columns) & ~events.event_id.isin(doubted_events)
    bid_kwh = events[_KEY].join(bids.groupby(_KEY).bid_kwh.sum(), _KEY).bid_kwh.fillna(0).where(is_known)
    events = events.assign(
        bid_kw=bid_kwh / events.event_hours,
        delivered_kw=events.savings_kwh * [by_id[event_id].sign for event_id in events.event_id],
    )
    events["bid_realization_percent"], enrolled = bidding.realization(events), pd.DataFrame()
    if averaged:
        counted = events[events.in_average & events.savings_kwh.notna()].groupby("group")[["bid_kw", "delivered_kw"]]
        average = average.join(counted.agg(lambda kw: kw.mean(skipna=False)), "group")
        average["bid_realization_percent"] = bidding.realization(average)
        enrolled = bidding.enrolment(hourly[hourly.event_id.isin(averaged)])
        enrolled["withheld"] |= enrolled.index.isin(average.group[average.withheld])
        has_bids = ~enrolled.index.isin(events.group[events.in_average & ~is_known])
        enrolled = enrolled.join(bidding.bidding(bids[bids.event_id.isin(averaged)], enrolled.max_kw[has_bids]))
        enrolled = enrolled.reset_index()
    return results | {
        tables.EX_POST_EVENTS: events,
        tables.EX_POST_AVERAGE_EVENT: average,
        tables.EX_POST_ENROLMENT: enrolled,
    }


def _bids_by_group(inputs: EvaluateInputs, data: StageData) -> tuple[pd.DataFrame, set[str], set[str]]:
    """List each resource's bid in each event, once for each group that it is in.

    Also returns the columns whose groups cannot be given bids, because some bidder's customers are in several of them,
    and the events with a bid from a resource that they did not call.
    """
    lake, bids, bidder = data.lake, _bid_energy(data), ["event_id", "resource_id"]
    resources = data.meters(resource_of(inputs.resource_by)).select("meter_id", "resource_id")
    customers = lake.read(tables.EX_POST_CUSTOMERS).join(resources, "meter_id")
    of_bidders = customers.join(lake.read(tables.BIDS).select(*bidder).distinct(), bidder)
    kinds = to_arrow(of_bidders.select(*bidder, "groups").distinct()).to_pandas()
    is_called = pd.MultiIndex.from_frame(bids[bidder]).isin(pd.MultiIndex.from_frame(kinds[bidder]))
    doubted_events, bids = set(bids.event_id[~is_called]), bids[is_called]

    kinds = kinds.drop_duplicates(["resource_id", "groups"])
    parts, split_columns = [bids.assign(group=ALL)], set()
    for column, values in pd.DataFrame(map(json.loads, kinds.groups), kinds.resource_id).items():
        of_resources = values.groupby("resource_id")
        if (of_resources.nunique() > 1).any():
            split_columns.add(column)
        else:
            parts.append(
                bids.assign(group=[group_name(column, each) for each in bids.resource_id.map(of_resources.first())])
            )
    return pd.concat(parts), split_columns, doubted_events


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
