"""Savings of each event and stratum, from the groups' hourly sums.

A `position` counts hours from the start of the event's first day.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from drspark.methods.calendar.clock import Clock
from drspark.methods.calendar.events import Event, hour_types, hours_from, phases_of_hours
from drspark.methods.savings.difference import comparison_adjustment, scaled_savings
from drspark.methods.savings.intervals import Errors, interval_columns
from drspark.methods.savings.scaling import MEASURED_SUMS, MISSING_SUMS, scaled_half_width, with_unsized

GROUP = ["event_id", "stratum"]
HOUR = [*GROUP, "position"]
_TREATMENT_SUMS = ["participants", "meters", "observed_kwh", "counterfactual_kwh", "temp_f_total"]
_TREATMENT_SUMS += ["calibration_kwh", "without_weather", "damaged", *MEASURED_SUMS, *MISSING_SUMS]
# An hour with no meter measured gets one of these reasons if that count is at least half of its meters.
_FAULTS = {"no_weather": "without_weather", "damaged_readings": "damaged"}
_ENERGIES = [
    "observed_kwh",
    "counterfactual_kwh",
    "comparison_observed_kwh",
    "comparison_counterfactual_kwh",
    "unadjusted_savings_kwh",
    "savings_kwh",
    "scaled_savings_kwh",
    "counted_savings_kwh",
]


def hourly_sums(
    cells: pd.DataFrame, strata: pd.DataFrame, events: Sequence[Event], clock: Clock, data_end: int
) -> pd.DataFrame:
    """The treatment group's observed load, counterfactual and unadjusted savings, in kWh.

    `cells` holds sums over the participants that have both a reading and a prediction. The result has a row for each
    event, stratum and hour of the event's days. `data_end` is the hour after the last reading.

    Source: FLEXmeter report, Appendix C, section IV.C.
    """
    whole = cells[cells.group_by == "all"]
    whole = whole.assign(meters_in_other_events=whole.meters * whole.in_other_event)
    hours = (
        whole.groupby(HOUR, as_index=False)[[*_TREATMENT_SUMS, "meters_in_other_events"]]
        .sum(min_count=1)
        .merge(strata, "left", "stratum")
        .merge(pd.concat(_hours_of(event, clock, data_end) for event in events), "left", ["event_id", "position"])
    )
    unadjusted = hours.counterfactual_kwh - hours.observed_kwh
    return hours.assign(
        temp_f=hours.temp_f_total / hours.meters, unadjusted_savings_kwh=unadjusted, model_kwh=hours.counterfactual_kwh
    )


def by_flexmeter(hours: pd.DataFrame, comparison: pd.DataFrame, solar_guard: float) -> pd.DataFrame:
    """Add FLEXmeter's savings to the rows of `hourly_sums`, by the percent difference of differences.

    `comparison` has the comparison group's sums for the same hours. Savings are kWh, and positive when load fell. An
    hour without a figure gets a `reason`. The formula is in `difference.comparison_adjustment`.

    Source: FLEXmeter report, section III.3, equations 3 and 4; Appendix C, sections V to VII.
    """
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
    nobody = hours.comparison_meters == 0
    faults = {
        code: nobody & (2 * hours[f"comparison_{name}"] >= hours.comparison_participants)
        for code, name in _FAULTS.items()
    }
    return _adjusted(
        hours, adjustment, [*faults.items(), ("no_comparison_group", most == 0)], [("no_comparison_data", nobody)]
    )


def by_calibration(hours: pd.DataFrame, errors: Errors) -> pd.DataFrame:
    """Add the `calibrated` method's savings to the rows of `hourly_sums`.

    `calibration_kwh` is what the stratum's forecast adds to the meters' own. The resulting `counterfactual_kwh`
    includes it, and the comparison group's loads are NaN. A stratum without `errors` could not be forecast.

    Source: drspark's own; see docs/calibrated.md.
    """
    is_forecast = errors.rows_of(hours.assign(group_by="all", group="all")) >= 0
    adjustment = np.where(is_forecast, hours.calibration_kwh.fillna(0), np.nan)
    return _with_counterfactual(hours.assign(shared_by_meters=False), adjustment)


def by_contrast(hours: pd.DataFrame, comparison: pd.DataFrame, lack_of_units: str) -> pd.DataFrame:
    """Add the savings of `experiment` or `before_after` to the rows of `hourly_sums`.

    `calibration_kwh` is what the comparison meters add to the participants' predictions. `comparison` has their sums,
    in the hours in which they were enough. `lack_of_units` is the reason where they never were.

    Source: see `methods/contrast`.
    """
    sums = comparison.set_index(HOUR)[["meters", "observed_kwh", "counterfactual_kwh"]].add_prefix("comparison_")
    hours = hours.join(sums, HOUR)
    hours["comparison_meters"] = hours.comparison_meters.fillna(0).astype(np.int64)
    nobody, most = hours.comparison_meters == 0, hours.groupby(GROUP).comparison_meters.transform("max")
    adjustment = np.where(nobody, np.nan, hours.calibration_kwh.fillna(0))
    hours = hours.assign(counterfactual_kwh=hours.model_kwh + adjustment, solar_guarded=False, shared_by_meters=True)
    return _adjusted(hours, adjustment, [(lack_of_units, most == 0)], [("no_comparison_data", nobody)])


def by_estimate(hours: pd.DataFrame, errors: Errors) -> pd.DataFrame:
    """Add savings to the rows of `hourly_sums`, from a method's counterfactual for all of a stratum's members.

    What the method adds to their TOWT models is shared among them by their modelled load, or equally where solar may
    take that through zero. An hour gets the shares of the meters that were read in it.
    """
    whole = errors.cells[errors.cells.group_by == "all"]
    estimates = hours[HOUR].merge(whole[[*HOUR, "adjustment_kwh", "model_kwh", "members"]], "left", HOUR)
    by_meters = hours.solar | (estimates.model_kwh == 0)
    share = (hours.meters / estimates.members).where(by_meters, hours.model_kwh / estimates.model_kwh)
    # An hour in which nobody was read has no figure for that reason, and not for want of an estimate.
    adjustment = (share * estimates.adjustment_kwh).where(hours.meters > 0, 0).to_numpy(float)
    return _with_counterfactual(hours.assign(shared_by_meters=by_meters), adjustment)


def _with_counterfactual(hours: pd.DataFrame, adjustment: np.ndarray) -> pd.DataFrame:
    """Add the savings of a method whose adjustment is part of its counterfactual, and not a comparison group's term."""
    hours = hours.assign(
        counterfactual_kwh=hours.model_kwh + adjustment,
        comparison_meters=0,
        comparison_observed_kwh=np.nan,
        comparison_counterfactual_kwh=np.nan,
        solar_guarded=False,
    )
    return _adjusted(hours, adjustment, [("too_few_days", np.isnan(adjustment))], [])


def _adjusted(
    hours: pd.DataFrame,
    adjustment: np.ndarray,
    group_reasons: list[tuple[str, Any]],
    hour_reasons: list[tuple[str, Any]],
) -> pd.DataFrame:
    """Add savings and scaled savings. The two lists pair a method's reasons for having no figure with their rows."""
    savings = hours.unadjusted_savings_kwh.to_numpy(float) + adjustment
    counterfactual, meters, participants = hours[["counterfactual_kwh", "meters", "participants"]].to_numpy(float).T
    usual, residential = with_unsized(hours).to_numpy(float), (hours.sector == "residential").to_numpy()
    scaled = scaled_savings(savings, counterfactual, meters, participants - meters, usual, residential=residential)
    nobody = hours.meters == 0
    codes, causes = zip(
        ("after_last_reading", nobody & hours.is_after_data),
        *((code, nobody & (2 * hours[name] >= hours.participants)) for code, name in _FAULTS.items()),
        ("no_measured_participants", hours.groupby(GROUP).meters.transform("max") == 0),
        *group_reasons,
        ("no_treatment_data", nobody),
        *hour_reasons,
        ("zero_counterfactual", np.isnan(scaled)),
        strict=True,
    )
    reason = np.select(causes, [np.array(code, dtype=object) for code in codes], default=np.array(None))
    return hours.assign(savings_kwh=savings, scaled_savings_kwh=scaled, reason=reason)


def with_intervals(hourly: pd.DataFrame, errors: Errors) -> pd.DataFrame:
    """Add a standard error and a 90% interval, in kWh, to the savings of each event, stratum and hour.

    Source: drspark's own; see docs/accuracy.md.
    """
    hourly = hourly.assign(weight=1.0, error_row=errors.rows_of(hourly.assign(group_by="all", group="all")))
    savings_kwh = hourly.set_index(HOUR).savings_kwh
    return hourly.join(pd.DataFrame(interval_columns(savings_kwh, errors.of_sums(hourly, HOUR))), HOUR)


def hourly_totals(hourly: pd.DataFrame, errors: Errors) -> pd.DataFrame:
    """Each event's hourly loads and savings in kWh, summed over the strata that have a figure in that hour.

    Source: FLEXmeter report, section III.1, which adjusts each stratum before summing. The intervals are drspark's own.
    """
    key, known = ["event_id", "hour_start", "is_event_hour"], hourly[hourly.savings_kwh.notna()]
    sums = known.groupby(key)[[*_ENERGIES, "meters", "comparison_meters", "temp_f_total"]].sum(min_count=1)
    intervals = interval_columns(sums.savings_kwh, errors.of_sums(known, key))
    return sums.assign(temp_f=sums.temp_f_total / sums.meters, **intervals).reset_index()


def _hours_of(event: Event, clock: Clock, data_end: int) -> pd.DataFrame:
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
            "phase": phases_of_hours(event),
            "direction": event.direction,
            "is_after_data": np.array(event.day_hours) >= data_end,
        }
    )


def event_impacts(hourly: pd.DataFrame, errors: Errors) -> pd.DataFrame:
    """Loads and savings in kWh over the event hours, with a row for each event and stratum.

    A total that lacks an hour would pass for a small saving, so it is null.

    Source: FLEXmeter report, section III.3, equation 4, summed over hours. The intervals are drspark's own.
    """
    groups = hourly[hourly.is_event_hour].groupby(GROUP)
    totals = groups[_ENERGIES].sum().where(groups[_ENERGIES].count().eq(groups.size(), axis=0))
    described = groups[["sector", "climate_zone", "solar", "direction", "provisional", "reason"]].first()
    counts = groups[["participants", "meters", "comparison_meters"]].max()
    intervals = interval_columns(totals.savings_kwh, errors.of_sums(hourly[hourly.is_event_hour], GROUP))
    half_kwh = scaled_half_width(
        hourly[hourly.is_event_hour], GROUP, intervals["savings_high_kwh"] - totals.savings_kwh
    )
    return (
        totals.join([described, counts])
        .assign(
            meter_hours=groups.meters.sum(),
            scaled_savings_low_kwh=totals.scaled_savings_kwh - half_kwh,
            scaled_savings_high_kwh=totals.scaled_savings_kwh + half_kwh,
            event_hours=groups.size(),
            savings_percent=percent(totals.savings_kwh, totals.counterfactual_kwh),
            **intervals,
        )
        .reset_index()
    )


def percent(savings_kwh: pd.Series, counterfactual_kwh: pd.Series) -> pd.Series:
    """Savings as a percentage of the counterfactual, or NaN where that is zero.

    It divides by the absolute value, so the result has the sign of the savings even where a group exports.

    Source: FLEXmeter report, section III.3, equation 4, solved for the fraction. The absolute value is drspark's own.
    """
    return 100 * savings_kwh / counterfactual_kwh.abs().replace(0, np.nan)
