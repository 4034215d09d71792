"""Savings of each event and stratum, from the groups' hourly sums.

A `position` counts hours from the start of the event's first day.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from drspark.methods.calendar.clock import Clock
from drspark.methods.calendar.events import Event, hour_types, hours_from
from drspark.methods.savings.difference import comparison_adjustment, scaled_savings
from drspark.methods.savings.intervals import Errors, interval_columns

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


def hourly_sums(cells: pd.DataFrame, strata: pd.DataFrame, events: Sequence[Event], clock: Clock) -> pd.DataFrame:
    """`cells` hold the sums over the participants that have both a reading and a model's prediction."""
    whole = cells[cells.group_by == "all"]
    whole = whole.assign(meters_in_other_events=whole.meters * whole.in_other_event)
    hours = (
        whole.groupby(HOUR, as_index=False)[[*_TREATMENT_SUMS, "meters_in_other_events"]]
        .sum(min_count=1)
        .merge(strata, "left", "stratum")
        .merge(pd.concat(_hours_of(event, clock) for event in events), "left", ["event_id", "position"])
    )
    unadjusted = hours.counterfactual_kwh - hours.observed_kwh
    return hours.assign(
        temp_f=hours.temp_f_total / hours.meters, unadjusted_savings_kwh=unadjusted, model_kwh=hours.counterfactual_kwh
    )


def by_flexmeter(hours: pd.DataFrame, comparison: pd.DataFrame, solar_guard: float) -> pd.DataFrame:
    hours = hours.merge(comparison.set_index(HOUR).add_prefix("comparison_").reset_index(), "left", HOUR)
    hours["comparison_meters"] = hours.comparison_meters.fillna(0).astype(np.int64)
    sums = hours[["counterfactual_kwh", "comparison_observed_kwh", "comparison_counterfactual_kwh"]].to_numpy(float)
    adjustment, guarded = np.empty(len(hours)), np.empty(len(hours), dtype=bool)
    day, solar = hours.day.to_numpy(), hours.solar.to_numpy()
    for rows in hours.groupby(GROUP).indices.values():
        treated, observed, predicted = sums[rows].T
        guard = solar_guard if solar[rows[0]] else None
        adjustment[rows], guarded[rows] = comparison_adjustment(treated, observed, predicted, day[rows], guard)
    most = hours.groupby(GROUP).comparison_meters.transform("max")
    hours = hours.assign(solar_guarded=guarded, shared_by_meters=guarded)
    return _adjusted(
        hours, adjustment, {"no_comparison_group": most == 0}, {"no_comparison_data": hours.comparison_meters == 0}
    )


def by_calibration(hours: pd.DataFrame, adjustments: pd.DataFrame) -> pd.DataFrame:
    """Here the counterfactual is the group's own, with the adjustment in it."""
    adjustment = (
        hours[HOUR].merge(adjustments[adjustments.group_by == "all"], "left", HOUR).adjustment_kwh.to_numpy(float)
    )
    hours = hours.assign(
        counterfactual_kwh=hours.model_kwh + adjustment,
        comparison_meters=0,
        comparison_observed_kwh=np.nan,
        comparison_counterfactual_kwh=np.nan,
        solar_guarded=False,
        shared_by_meters=hours.solar,
    )
    return _adjusted(hours, adjustment, {"too_few_days": np.isnan(adjustment)}, {})


def _adjusted(
    hours: pd.DataFrame, adjustment: np.ndarray, of_group: dict[str, Any], of_hour: dict[str, Any]
) -> pd.DataFrame:
    """The last two are a method's own reasons for having no figure."""
    savings = hours.unadjusted_savings_kwh.to_numpy(float) + adjustment
    counterfactual, meters, participants = hours[["counterfactual_kwh", "meters", "participants"]].to_numpy(float).T
    usual, residential = hours.left_out_usual_kwh.fillna(0).to_numpy(float), (hours.sector == "residential").to_numpy()
    scaled = scaled_savings(savings, counterfactual, meters, participants - meters, usual, residential=residential)
    causes = {
        "no_measured_participants": hours.groupby(GROUP).meters.transform("max") == 0,
        **of_group,
        "no_treatment_data": hours.meters == 0,
        **of_hour,
        "zero_counterfactual": np.isnan(scaled),
    }
    reason = np.select(list(causes.values()), [np.array(code, dtype=object) for code in causes], default=np.array(None))
    return hours.assign(savings_kwh=savings, scaled_savings_kwh=scaled, reason=reason)


def with_intervals(hourly: pd.DataFrame, errors: Errors) -> pd.DataFrame:
    hourly = hourly.assign(weight=1.0, error_row=errors.rows_of(hourly.assign(group_by="all", group="all")))
    savings_kwh = hourly.set_index(HOUR).savings_kwh
    return hourly.join(pd.DataFrame(interval_columns(savings_kwh, errors.of_sums(hourly, HOUR))), HOUR)


def hourly_totals(hourly: pd.DataFrame, errors: Errors) -> pd.DataFrame:
    """Over the strata that have a figure in each hour."""
    key, known = ["event_id", "hour_start", "is_event_hour"], hourly[hourly.savings_kwh.notna()]
    sums = known.groupby(key)[[*_ENERGIES, "meters", "comparison_meters", "temp_f_total"]].sum(min_count=1)
    intervals = interval_columns(sums.savings_kwh, errors.of_sums(known, key))
    return sums.assign(temp_f=sums.temp_f_total / sums.meters, **intervals).reset_index()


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


def event_impacts(hourly: pd.DataFrame, errors: Errors) -> pd.DataFrame:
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
            **interval_columns(totals.savings_kwh, errors.of_sums(hourly[hourly.is_event_hour], GROUP)),
        )
        .reset_index()
    )


def percent(savings_kwh: pd.Series, counterfactual_kwh: pd.Series) -> pd.Series:
    """Of the counterfactual's size, so that it has the sign of the savings even where a group exports."""
    return 100 * savings_kwh / counterfactual_kwh.abs().replace(0, np.nan)
