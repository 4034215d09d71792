"""Savings before, during and after each event, and their net."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from drspark.methods.calendar.events import NET
from drspark.methods.savings.group_impacts import GROUP, percent
from drspark.methods.savings.intervals import Errors, interval_columns
from drspark.methods.savings.summaries import COUNTED_ELSEWHERE, NOT_MEASURED

KEY = ["event_id", "phase"]
_SUMS = ["meters", "counterfactual_kwh", "savings_kwh"]


def by_phase(
    shares: pd.DataFrame, totals: pd.DataFrame, names: Sequence[str], errors: Errors
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Add savings up by phase, in kWh: for each event, and for all events of each direction.

    `shares` comes from `group_shares`, and `totals` from `event_impacts`. Only the strata that have a figure for the
    event count, and each hour of each meter counts in one event. A phase that lacks an hour has no figure, and then
    neither has the net. The sums over events take those that have a net, so that their phases add up.

    Source: drspark's own; see docs/designs.md.
    """
    hours = shares[(shares.group_by == "all") & shares.counted & shares.phase.notna()]
    hours = hours.merge(totals.loc[totals.savings_kwh.notna(), GROUP])
    hours = pd.concat([hours, hours.assign(phase=NET)], ignore_index=True)
    by_hour = hours.groupby([*KEY, "position"]).agg(meters=("meters", "sum"), is_to_come=("is_after_data", "any"))
    gaps = by_hour[by_hour.meters == 0].groupby(KEY).is_to_come.any()
    hours = hours[~pd.MultiIndex.from_frame(hours[KEY]).isin(gaps.index)]

    directions = totals.groupby("event_id").direction.first()
    every_phase = pd.MultiIndex.from_product([directions.index, [*names, NET]], names=KEY)
    of_events = _added(hours, KEY, errors).reindex(every_phase).reset_index()
    causes = {
        NOT_MEASURED: ~of_events.event_id.isin(totals.event_id[totals.savings_kwh.notna()]),
        "after_last_reading": every_phase.isin(gaps.index[gaps.to_numpy(bool)]),
        "hours_missing": every_phase.isin(gaps.index),
        COUNTED_ELSEWHERE: of_events.savings_kwh.isna(),
    }
    reason = np.select(list(causes.values()), [np.array(code, dtype=object) for code in causes], np.array(None))
    of_events = of_events.assign(direction=of_events.event_id.map(directions), reason=reason)

    whole = hours[hours.event_id.isin(hours.event_id[hours.phase == NET])]
    key = ["direction", "phase"]
    overall = _added(whole, key, errors).assign(events=whole.groupby(key).event_id.nunique())
    return of_events, overall.reset_index()


def _added(hours: pd.DataFrame, key: list[str], errors: Errors) -> pd.DataFrame:
    sums = hours.groupby(key)[_SUMS].sum()
    return sums.rename(columns={"meters": "meter_hours"}).assign(
        savings_percent=percent(sums.savings_kwh, sums.counterfactual_kwh),
        **interval_columns(sums.savings_kwh, errors.of_sums(hours, key)),
    )
