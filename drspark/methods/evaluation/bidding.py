"""Who is enrolled, who bid, and how much of the bids was delivered."""

import numpy as np
import pandas as pd

from drspark.methods.evaluation.groups import ALL, column_of
from drspark.methods.savings.group_impacts import percent


def realization(impacts: pd.DataFrame) -> pd.Series:
    """The load impact of all of a group's customers, bidders or not, as a percentage of its bids.

    `impacts` has `delivered_kw` and `bid_kw`, both means over the event hours.

    Source: DBP evaluation, section 4.1.1 and Table 4.2.
    """
    return 100 * impacts.delivered_kw / impacts.bid_kw.where(impacts.bid_kw > 0)


def enrolment(hourly: pd.DataFrame) -> pd.DataFrame:
    """Each group's accounts and coincident maximum demand, as means over the events whose hours are in `hourly`.

    `hourly` has rows of `ex_post_impacts`. The demand is the group's reference load in the hour in which that of all
    customers is highest, so the groups add up.

    Source: DBP evaluation, Tables 2.1 to 2.4 and footnotes 5 to 8.
    """
    whole = hourly[hourly.group == ALL].dropna(subset="reference_kwh").sort_values("hour_start")
    peaks = whole.loc[whole.groupby("event_id").reference_kwh.idxmax(), ["event_id", "hour_start"]]
    groups = hourly.merge(peaks).groupby("group")
    means = groups[["participants", "customers", "reference_kwh"]].sum(min_count=1) / len(peaks)
    found = means.rename(columns={"reference_kwh": "max_kw"}).assign(withheld=groups.withheld.any())
    return found.assign(
        group_by=column_of(found.index.to_series()),
        max_percent=percent(found.max_kw, pd.Series(found.max_kw[ALL], found.index)),
        max_per_customer_kw=found.max_kw / found.customers.where(found.customers > 0),
    )


def bidding(bids: pd.DataFrame, max_kw: pd.Series) -> pd.DataFrame:
    """Each group's bidders, and the sum of their mean bids, each over the hours in which that one bid.

    `bids` has a row for each event, `resource_id` and `group`, with its `bid_kwh` and `bid_hours`. `max_kw` is by
    group.

    Source: DBP evaluation, Tables 2.5 and 2.6 and footnote 9.
    """
    bidders = bids[bids.bid_hours > 0].groupby(["group", "resource_id"])[["bid_kwh", "bid_hours"]].sum()
    groups = (bidders.bid_kwh / bidders.bid_hours).groupby("group")
    found = pd.DataFrame({"bidders": groups.size(), "bid_kw": groups.sum()}).reindex(max_kw.index, fill_value=0)
    return found.assign(bid_percent=100 * found.bid_kw / max_kw.where(max_kw > 0, np.nan))
