"""Savings of each event and stratum, from the groups' hourly sums.

A `position` counts hours from the start of the event's first day.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from drspark.methods.clock import Clock
from drspark.methods.difference import comparison_adjustment, scaled_savings
from drspark.methods.hour_types import hour_types, hours_from
from drspark.methods.periods import Event

GROUP = ["event_id", "stratum"]
HOUR = [*GROUP, "position"]
_TREATMENT_SUMS = ["participants", "meters", "observed_kwh", "counterfactual_kwh", "temp_f_total", "left_out_usual_kwh"]
_ENERGIES = [
    "observed_kwh",
    "counterfactual_kwh",
    "comparison_observed_kwh",
    "comparison_counterfactual_kwh",
    "unadjusted_savings_kwh",
    "savings_kwh",
    "scaled_savings_kwh",
]


def hourly_impacts(
    cells: pd.DataFrame,
    comparison: pd.DataFrame,
    strata: pd.DataFrame,
    events: Sequence[Event],
    clock: Clock,
    solar_guard: float,
) -> pd.DataFrame:
    """`cells` and `comparison` hold the sums over the meters that have both a reading and a counterfactual."""
    whole = cells[cells.group_by == "all"]
    whole = whole.assign(meters_in_other_events=whole.meters * whole.in_other_event)
    hours = (
        whole.groupby(HOUR, as_index=False)[[*_TREATMENT_SUMS, "meters_in_other_events"]]
        .sum(min_count=1)
        .merge(comparison.set_index(HOUR).add_prefix("comparison_").reset_index(), "left", HOUR)
        .merge(strata, "left", "stratum")
        .merge(pd.concat(_hours_of(event, clock) for event in events), "left", ["event_id", "position"])
    )
    hours["comparison_meters"] = hours.comparison_meters.fillna(0).astype(np.int64)
    hours["temp_f"] = hours.temp_f_total / hours.meters
    hours["unadjusted_savings_kwh"] = hours.counterfactual_kwh - hours.observed_kwh

    column = {name: hours[name].to_numpy() for name in hours.columns}
    savings, scaled, guarded = np.empty(len(hours)), np.empty(len(hours)), np.empty(len(hours), dtype=bool)
    for rows in hours.groupby(GROUP).indices.values():
        group = {name: values[rows] for name, values in column.items()}
        adjustment, guarded[rows] = comparison_adjustment(
            group["counterfactual_kwh"],
            group["comparison_observed_kwh"],
            group["comparison_counterfactual_kwh"],
            group["day"],
            solar_guard if group["solar"][0] else None,
        )
        savings[rows] = group["unadjusted_savings_kwh"] + adjustment
        scaled[rows] = scaled_savings(
            savings[rows],
            group["counterfactual_kwh"],
            group["meters"],
            group["participants"] - group["meters"],
            np.nan_to_num(group["left_out_usual_kwh"]),
            residential=group["sector"][0] == "residential",
        )
    hours = hours.assign(savings_kwh=savings, scaled_savings_kwh=scaled, solar_guarded=guarded)
    return hours.assign(reason=_reasons(hours))


def _hours_of(event: Event, clock: Clock) -> pd.DataFrame:
    starts = clock.start_of(np.arange(event.day_hours.start, event.day_hours.stop))
    away = hours_from(event, event.day_hours)
    return pd.DataFrame(
        {
            "event_id": event.event_id,
            "position": np.arange(len(starts)),
            "hour_start": pd.to_datetime(starts, unit="s", utc=True),
            "day": [clock.day_of(start).toordinal() for start in starts.tolist()],
            "is_event_hour": away == 0,
            "hours_from_event": away,
            "hour_type": hour_types(event),
        }
    )


def _reasons(hours: pd.DataFrame) -> np.ndarray:
    most = hours.groupby(GROUP)[["meters", "comparison_meters"]].transform("max")
    causes = {
        "no_measured_participants": most.meters == 0,
        "no_comparison_group": most.comparison_meters == 0,
        "no_treatment_data": hours.meters == 0,
        "no_comparison_data": hours.comparison_meters == 0,
        "zero_counterfactual": hours.scaled_savings_kwh.isna(),
    }
    return np.select(list(causes.values()), [np.array(code, dtype=object) for code in causes], default=np.array(None))


def event_impacts(hourly: pd.DataFrame) -> pd.DataFrame:
    """Totals over the event hours. A total that lacks an hour would pass for a small saving, so it is null."""
    groups = hourly[hourly.is_event_hour].groupby(GROUP)
    totals = groups[_ENERGIES].sum().where(groups[_ENERGIES].count().eq(groups.size(), axis=0))
    described = groups[["sector", "climate_zone", "solar", "provisional", "reason"]].first()
    counts = groups[["participants", "meters", "comparison_meters"]].max()
    return (
        totals.join([described, counts])
        .assign(
            event_hours=groups.size(),
            savings_percent=percent(totals.savings_kwh, totals.counterfactual_kwh),
            savings_low_kwh=np.nan,
            savings_high_kwh=np.nan,
        )
        .reset_index()
    )


def percent(savings_kwh: pd.Series, counterfactual_kwh: pd.Series) -> pd.Series:
    """Of the counterfactual's size, so that it has the sign of the savings even where a group exports."""
    return 100 * savings_kwh / counterfactual_kwh.abs().replace(0, np.nan)
