"""Ex post results, from sums over customers: by hour, by event, and for the average event."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy.special import ndtri

from drspark.methods.calendar.clock import positions
from drspark.methods.calendar.days import Days
from drspark.methods.calendar.events import Event
from drspark.methods.cautions import codes
from drspark.methods.cautions.day_type import is_unlike_day_type
from drspark.methods.cautions.wrong_clock import drop_shift
from drspark.methods.evaluation.groups import column_of
from drspark.methods.savings import uncertainty
from drspark.methods.savings.group_history import MAX_MISSING_SHARE
from drspark.methods.savings.group_impacts import percent

PERCENTILES = (10, 30, 50, 70, 90)
NOT_MEASURED = "no_measured_customers"
_MEANS = ["participants", "customers", "temp_f", "reference_kwh", "observed_kwh"]


def percentiles(savings_kwh: pd.Series, se_kwh: pd.Series) -> dict[str, pd.Series]:
    """The 10th, 30th, 50th, 70th and 90th percentiles of savings, in kWh, taking their error to be normal.

    Source: DBP evaluation, section 3.2.2.
    """
    return {f"p{rank}_savings_kwh": savings_kwh + ndtri(rank / 100) * se_kwh for rank in PERCENTILES}


def of_event(
    days: Days, event: Event, groups: np.ndarray, sums: Mapping[str, np.ndarray]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """One event's loads and errors in two tables: by group and hour, and by group as the mean of the event hours.

    `sums` are sums over customers, most of shape (groups, hours of the event's days). Loads are kWh.

    Source: DBP evaluation, sections 3.2.1 and 3.2.2; the placebo errors are drspark's own (docs/evaluation.md).
    """
    clock, hours, during = days.clock, np.array(event.day_hours), positions(event.hours, event.day_hours)
    measured = np.where(sums["customers"] > 0, 1, np.nan)
    values = {name: sums[name] * measured for name in ("reference_kwh", "observed_kwh", "summed_variance")}
    values |= {"temp_f": sums["temp_f"] * measured / sums["customers"].clip(1), "customers": sums["customers"]}
    values["participants"] = np.broadcast_to(sums["participants"], measured.shape)
    # A customer without a reading on a test day is taken to err as the others do.
    errors, tested = (sums[name].reshape(len(groups), -1, len(hours)) for name in ("test_errors", "tested_size"))
    share = tested / np.where(sums["size"] > 0, sums["size"], np.nan)[:, None]
    errors = (errors / np.where(share >= 1 - 2 * MAX_MISSING_SHARE, share, np.nan)).swapaxes(0, 1)

    hourly = pd.DataFrame({name: each.ravel() for name, each in (values | _placebo(errors)).items()}).assign(
        group=groups.repeat(len(hours)),
        hour_start=pd.to_datetime(np.tile(clock.start_of(hours), len(groups)), unit="s", utc=True),
        hour_ending=np.tile(clock.slots(event.day_hours) % 24 + 1, len(groups)),
        is_event_hour=np.tile(np.isin(hours, event.hours), len(groups)),
        is_first_day=np.tile(hours < clock.hours_of_days(event.first_day, event.first_day).stop, len(groups)),
    )
    means = {name: each[:, during].mean(axis=1) for name, each in values.items()}
    means["summed_variance"] /= len(event.hours)  # that of the mean, if the hours were independent too
    whole = pd.DataFrame(means | _placebo(errors[:, :, during].mean(axis=2))).assign(
        group=groups, event_hours=len(event.hours), cautions=_cautions(sums, values, errors, days, event)
    )
    half = sums["participants"][:, 0] / 2
    cause = np.where(sums["without_readings_for_damage"][:, 0] >= half, "damaged_readings", NOT_MEASURED)
    cause = np.where(sums["without_weather"][:, 0] >= half, "no_weather", cause)
    hourly = hourly.assign(event_id=event.event_id, cause=cause.repeat(len(hours)))
    return hourly, whole.assign(event_id=event.event_id, cause=cause)


def _cautions(
    sums: Mapping[str, np.ndarray],
    values: Mapping[str, np.ndarray],
    errors: np.ndarray,
    days: Days,
    event: Event,
) -> np.ndarray:
    during = positions(event.hours, event.day_hours)
    reference_kwh, savings_kwh = values["reference_kwh"], values["reference_kwh"] - values["observed_kwh"]
    total_kwh, load_kw = savings_kwh[:, during].sum(axis=1), np.nan_to_num(np.abs(reference_kwh)).mean(axis=1)
    elsewhere = sums["in_events"] > 0
    elsewhere[:, during] = False
    signs = codes.Signs(
        savings_kwh=total_kwh,
        load_kwh=codes.load_size_kwh(reference_kwh, during),
        observed_kwh=values["observed_kwh"][:, during],
        meter_hours=sums["customers"][:, during].sum(axis=1),
        drop_shift=drop_shift(
            np.where(elsewhere, np.nan, event.sign * savings_kwh), errors.swapaxes(0, 1), during, load_kw
        ),
        half_width_kwh=uncertainty.spread(errors[:, :, during].sum(axis=2))[0],
        is_unlike_day_type=is_unlike_day_type(days, event, values["observed_kwh"], sums["usual_days"]),
        with_faulty_weather=sums["faulty_weather"][:, 0],
        **{name: sums[name][:, 0] for name in ("participants", "measured", "outside_fit", "copied", *codes.SIGNS)},
    )
    return np.where(np.isfinite(total_kwh), codes.find_cautions(signs), np.array(None))


def _placebo(errors: np.ndarray) -> dict[str, np.ndarray]:
    spread, count = uncertainty.spread(errors)
    return {"placebo_se": spread, "placebo_bias": np.nansum(errors, axis=0) / count.clip(1), "placebo_days": count}


def event_correlation(days: np.ndarray, persistence: float, shared: float) -> float:
    """The mean correlation of the errors of two events on `days`, by the rule of `across_days`.

    Source: drspark's own; see docs/accuracy.md.
    """
    count = len(days)
    return (uncertainty.across_days(np.ones(count), days, persistence, shared) ** 2 - count) / max(
        count * (count - 1), 1
    )


def averaged(rows: pd.DataFrame, key: list[str], correlation: float = 0) -> pd.DataFrame:
    """The average event: the mean over events of the rows of `of_event`, for each value of the columns `key`.

    The events share the placebo bias, and the rest of their errors has that `correlation`.

    Source: DBP evaluation, section 4 and Table 4.5; how the errors combine is drspark's own.
    """
    rows = rows[rows.reference_kwh.notna()]
    groups = rows.assign(scatter=(rows.placebo_se**2 - rows.placebo_bias**2).clip(lower=0)).groupby(key)
    others = [name for name in ("is_event_hour", "event_hours", "placebo_days") if name in rows]
    events, means = groups.size(), groups[[*_MEANS, *others, "scatter", "placebo_bias", "summed_variance"]].mean()
    return means.assign(
        events=events,
        summed_variance=means.summed_variance / events,
        placebo_se=np.sqrt(means.placebo_bias**2 + means.scatter * (1 + (events - 1) * correlation) / events),
        withheld=groups.withheld.any(),
    ).reset_index()


def with_savings(rows: pd.DataFrame) -> pd.DataFrame:
    """Add savings (reference less observed kWh) to rows, with their percentage, standard error and percentiles.

    `rows` has `reference_kwh`, `observed_kwh`, `variance` in kWh², `customers` and `group`. The reference load and the
    savings are also given per customer.

    Source: DBP evaluation, section 3.2.2 and Table 4.5.
    """
    savings_kwh, se_kwh = rows.reference_kwh - rows.observed_kwh, np.sqrt(rows.variance)
    customers = rows.customers.where(rows.customers > 0)
    return rows.assign(
        group_by=column_of(rows.group),
        savings_kwh=savings_kwh,
        savings_percent=percent(savings_kwh, rows.reference_kwh),
        reference_per_customer_kwh=rows.reference_kwh / customers,
        savings_per_customer_kwh=savings_kwh / customers,
        savings_se_kwh=se_kwh,
        **percentiles(savings_kwh, se_kwh),
    )


def with_placebo_interval(rows: pd.DataFrame, sums_variances: bool = False) -> pd.DataFrame:
    """Add savings, with percentiles and a 90% interval from the errors on placebo days, and a reason if there are none.

    Those errors are of the group as a whole, so what customers and hours share counts in full. Without enough placebo
    days there is no standard error: the sum of customers' variances would be far too small. With
    `sums_variances` the standard error and the percentiles come from that sum all the same, but not the interval.

    Source: drspark's own; see docs/evaluation.md. The sum is that of the DBP evaluation, section 3.2.2.
    """
    rows = with_savings(rows.assign(variance=rows.summed_variance if sums_variances else rows.placebo_se**2))
    half = uncertainty.half_width(rows.placebo_se, rows.placebo_days)
    return rows.assign(
        placebo_low_kwh=rows.savings_kwh - half,
        placebo_high_kwh=rows.savings_kwh + half,
        reason=np.where(rows.savings_kwh.isna(), rows.get("cause", NOT_MEASURED), np.array(None)),
    )
