"""Savings rolled up by event, by hour type and by meter column, as in the FLEXmeter report's tables."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from drspark.methods.calendar.events import Event
from drspark.methods.savings.group_impacts import HOUR, percent
from drspark.methods.savings.intervals import CELL, Errors, interval_columns

GROUP = ["group_by", "group"]
NOT_MEASURED, COUNTED_ELSEWHERE = "not_measured", "counted_in_another_event"
_SUMS = ["meters", "temp_f_total", "counterfactual_kwh", "savings_kwh", "adjustment_kwh"]
# What `_summary` reads. There is a share for each hour of each group, so copies leave the other columns behind.
_SUMMARISED = [*_SUMS, "stratum", "weight", "error_row"]


def group_shares(
    cells: pd.DataFrame, hourly: pd.DataFrame, events: Sequence[Event], blank: str, errors: Errors
) -> pd.DataFrame:
    """Divide each stratum's hourly savings, in kWh, among the groups that results are rolled up by.

    A group's share of FLEXmeter's adjustment follows its counterfactual, or its number of meters in an hour marked
    `shared_by_meters`, so groups add up to the whole. With the other methods, it has its own meters' sum. `blank`
    labels the events that have no name.

    Source: drspark's own; see docs/method.md.
    """
    described = ["sector", "climate_zone", "solar", "is_event_hour", "hour_type", "hour_start", "shared_by_meters"]
    described += ["phase", "direction", "is_after_data"]
    whole = hourly[[*HOUR, *described]].assign(
        adjustment=hourly.savings_kwh - hourly.unadjusted_savings_kwh - hourly.calibration_kwh,
        all_meters=hourly.meters,
        all_counterfactual=hourly.model_kwh,
    )
    shares = cells.merge(whole, "left", HOUR)
    by_meters = shares.shared_by_meters | (shares.all_counterfactual == 0)
    share = (shares.meters / shares.all_meters).where(by_meters, shares.counterfactual_kwh / shares.all_counterfactual)
    shares["adjustment_kwh"] = share * shares.adjustment + shares.calibration_kwh
    shares["savings_kwh"] = shares.counterfactual_kwh - shares.observed_kwh + shares.adjustment_kwh
    shares["counterfactual_kwh"] += shares.calibration_kwh
    # Hours without a savings figure stay out of every sum, so that ratios have the same hours above and below.
    shares.loc[shares.savings_kwh.isna(), _SUMS] = 0
    shares["weight"] = shares.meters / shares.groupby(CELL).meters.transform("sum").clip(1)
    shares["error_row"] = errors.rows_of(shares)

    everyone = shares[shares.group_by == "all"]
    labels = {name: everyone[name] for name in ("stratum", "sector", "climate_zone")}
    labels["solar"] = everyone.solar.map({True: "true", False: "false"})
    if any(event.name for event in events):
        labels["event_name"] = everyone.event_id.map({event.event_id: event.name or blank for event in events})
    return pd.concat(
        [shares, *(everyone.assign(group_by=name, group=label) for name, label in labels.items())], ignore_index=True
    )


def by_event(shares: pd.DataFrame, errors: Errors) -> pd.DataFrame:
    """Each group's savings in each event, with one row for the event hours and one for the other hours.

    `shares` comes from `group_shares`. Totals are kWh, and means are kW for one meter. An hour that two events share
    counts in one of them, so the rows add up to the program's.

    Source: FLEXmeter report, section IV, Tables 1 to 6.
    """
    key = ["event_id", "direction", *GROUP, "is_event_hour"]
    shares = shares.loc[~shares.in_other_event, [*key, "position", "counted", *_SUMMARISED]]
    meters = shares.groupby([*key, "position"]).meters.sum().groupby(key).max()
    counted = shares.copy()
    counted.loc[~shares.counted, [*_SUMS, "weight"]] = 0
    summary = _summary(counted, key, errors).assign(meters=meters)
    summary.loc[(summary.meter_hours == 0) & (meters > 0), "reason"] = COUNTED_ELSEWHERE
    whole_events = errors.of_sums(shares[shares.is_event_hour], key).half_width_kwh
    return summary.assign(whole_event_half_kwh=whole_events.reindex(summary.index)).reset_index()


def counted_savings(shares: pd.DataFrame, hourly: pd.DataFrame) -> np.ndarray:
    """The part of each row of `hourly` that totals over events count in that row's event, in kWh.

    `shares` comes from `group_shares`. It is all of the saving, unless a meter has several events on those days.

    Source: drspark's own; see docs/method.md.
    """
    counted_kwh = shares[(shares.group_by == "all") & shares.counted].groupby(HOUR).savings_kwh.sum()
    of_rows = counted_kwh.reindex(pd.MultiIndex.from_frame(hourly[HOUR]), fill_value=0).to_numpy()
    return np.where(hourly.savings_kwh.isna(), np.nan, of_rows)


def by_hour_type(shares: pd.DataFrame, errors: Errors) -> pd.DataFrame:
    """Each group's savings by hour type, which show persistence through an event and rebound around it.

    `shares` comes from `group_shares`. Totals are kWh, and means are kW for one meter.

    Source: FLEXmeter report, Figure E1.
    """
    key = [*GROUP, "hour_type"]
    summary = _summary(shares.loc[shares.counted, [*key, *_SUMMARISED]], key, errors).reset_index()
    return summary.assign(event_hour=summary.hour_type.str.extract(r"(\d+)$")[0].astype("Int64"))


def by_program(shares: pd.DataFrame, participant_counts: pd.DataFrame, errors: Errors) -> pd.DataFrame:
    """Each group's savings over all events, with each hour of each meter counted once.

    `shares` comes from `group_shares`, and `participant_counts` has each group's `unique_participants`. Totals are kWh,
    and means are kW for one meter, but for `group_mean_event_savings_kw`, which is that of the whole group.

    Source: FLEXmeter report, Tables E1 and E2.
    """
    counted = shares.loc[shares.counted, [*GROUP, "is_event_hour", *_SUMMARISED]]
    groups = shares.groupby(GROUP).size().index
    total, during, outside = (
        _summary(part, GROUP, errors).reindex(groups)
        for part in (counted, counted[counted.is_event_hour], counted[~counted.is_event_hour])
    )
    measured = shares[shares.is_event_hour & (shares.meters > 0)]
    meters_by_hour = measured.groupby([*GROUP, "event_id", "position"]).meters.sum()
    participant_events = meters_by_hour.groupby([*GROUP, "event_id"]).max().groupby(GROUP).sum()
    hours = measured[measured.counted].groupby(GROUP).hour_start.nunique().reindex(groups)
    counts = {
        "events": measured.groupby(GROUP).event_id.nunique(),
        "climate_zones": measured.groupby(GROUP).climate_zone.nunique(),
        "unique_participants": participant_counts.set_index(GROUP).unique_participants,
        "participant_event_hours": during.meter_hours,
    }
    return pd.DataFrame(
        {
            **{name: count.reindex(groups).fillna(0).astype(np.int64) for name, count in counts.items()},
            "mean_event_hours": (meters_by_hour.groupby(GROUP).sum() / participant_events).reindex(groups),
            "event_savings_kwh": during.savings_kwh,
            "mean_event_savings_kw": during.mean_savings_kw,
            "group_mean_event_savings_kw": during.savings_kwh / hours,
            "event_savings_percent": during.savings_percent,
            "non_event_savings_kwh": outside.savings_kwh,
            "total_savings_kwh": total.savings_kwh,
            "mean_total_savings_kw": total.mean_savings_kw,
            "total_savings_percent": total.savings_percent,
            **{
                f"{hours}_savings_{kind}_kwh": part[f"savings_{kind}_kwh"]
                for hours, part in (("event", during), ("non_event", outside), ("total", total))
                for kind in ("se", "low", "high")
            },
            "differs_from_zero": during.differs_from_zero,
            "reason": np.where(during.savings_kwh.isna(), NOT_MEASURED, np.array(None)),
        }
    ).reset_index()


def _summary(shares: pd.DataFrame, key: list[str], errors: Errors) -> pd.DataFrame:
    sums = shares.groupby(key)[_SUMS].sum()
    known = sums.where(sums.meters > 0)
    return pd.DataFrame(
        {
            "meter_hours": sums.meters,
            "mean_temp_f": known.temp_f_total / known.meters,
            "counterfactual_kwh": known.counterfactual_kwh,
            "savings_kwh": known.savings_kwh,
            "mean_savings_kw": known.savings_kwh / known.meters,
            "mean_adjustment_kw": known.adjustment_kwh / known.meters,
            "savings_percent": percent(known.savings_kwh, known.counterfactual_kwh),
            **interval_columns(known.savings_kwh, errors.of_sums(shares, key)),
            "reason": np.where(sums.meters > 0, np.array(None), NOT_MEASURED),
        }
    )
