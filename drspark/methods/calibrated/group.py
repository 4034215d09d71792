"""One group's calibrated counterfactual on an event's days, from sums over its meters."""

from dataclasses import dataclass

import numpy as np

from drspark.methods.calendar.clock import positions
from drspark.methods.calendar.days import Days
from drspark.methods.calendar.events import Event, covered
from drspark.methods.calibrated.day_forecast import DayForecast, Harshness
from drspark.methods.calibrated.group_forecast import forecast
from drspark.methods.calibrated.predictors import donor_families, unexplained_share, weather_distance, weather_families
from drspark.methods.calibrated.waves import can_forecast
from drspark.methods.savings.uncertainty import of_like_days

# A hundred donors are as many as two months of days can weigh.
MAX_SINGLE_DONORS = 100
CORRELATION_EDGES = (-0.5, -0.35, -0.2, -0.1, 0.1, 0.2, 0.35, 0.5)


@dataclass(frozen=True)
class Surroundings:
    """What is known of an event's baseline period without any participant's reading. Arrays end in (hours,)."""

    temp_f: np.ndarray
    irradiance: np.ndarray | None
    donor_kwh: np.ndarray  # (donors, hours)
    donor_meters: np.ndarray  # (donors,)


def donor_labels(kwh: np.ndarray, temp_f: np.ndarray, days: Days) -> np.ndarray:
    """Label the meters of a large pool by size, and by how closely their load follows unusual temperatures.

    `kwh` is (meters, hours), and `temp_f` (°F) broadcasts against it. The result is (meters,) integers. Meters that
    share a label and a station are pooled into one donor. The daily cycle is taken out first, since routines and solar
    panels follow it too. What is left sets apart those who heat or cool, as volunteers mostly do.

    Source: drspark's own; see docs/calibrated.md.
    """
    known = np.isfinite(kwh + temp_f)
    count = np.maximum(known.sum(axis=1, keepdims=True), 1)
    size = np.abs(np.where(known, kwh, 0)).sum(axis=1) / count[:, 0]
    load, temp = (np.where(known, anomalies(each, days), 0) for each in (kwh, np.atleast_2d(temp_f)))
    correlation = (load * temp).sum(axis=1) / np.sqrt((load**2).sum(axis=1) * (temp**2).sum(axis=1)).clip(1e-30)
    return (
        100 * np.searchsorted(CORRELATION_EDGES, correlation)
        + np.floor(np.log(size.clip(0.2, 1e4)) / np.log(3)).astype(int)
        + 2
    )


def anomalies(kwh: np.ndarray, days: Days) -> np.ndarray:
    """Each meter's load less its mean for that clock hour and day type.

    `kwh` and the result are (meters, hours). Unlike a mean of loads, a mean of anomalies does not jump when a large
    meter has a gap.

    Source: drspark's own; see docs/calibrated.md.
    """
    cell, is_read = days.clock_hour + 24 * days.is_off[days.day_of_hour], np.isfinite(kwh)
    in_cell = (cell[:, None] == np.arange(48)).astype(float)
    usual = np.where(is_read, kwh, 0) @ in_cell / np.maximum(is_read @ in_cell, 1)
    return kwh - usual.take(cell, axis=-1)


@dataclass(frozen=True)
class GroupFit:
    forecast: DayForecast
    harshness: Harshness
    persistence: float  # the correlation of errors on consecutive days
    shared: float  # of the errors' variance: the part that other events in such weather have too


def fit_group(days: Days, hourly_kwh: np.ndarray, event: Event, surroundings: Surroundings) -> GroupFit | None:
    """Forecast a group's load on an event's days, from its other days, the weather and the donors.

    `days` is the baseline period, which `hourly_kwh` and `surroundings` cover. A day with a NaN is not fitted, nor is
    one that the event's notification touches. The result is None if the group has too few other days.

    Source: drspark's own; see docs/calibrated.md.
    """
    kwh, targets, temp_f = days.grid(hourly_kwh), days.of_event(event), surroundings.temp_f
    is_notified = days.any_hour(covered([event.notified_hours, event.day_hours], days.hours))
    if not can_forecast(days, usable := np.isfinite(kwh).all(axis=1) & ~is_notified, targets):
        return None
    of_donors, pool = donor_families(days, surroundings.donor_kwh, surroundings.donor_meters, temp_f, usable, targets)
    families = weather_families(days, temp_f, surroundings.irradiance) + of_donors
    found, persistence, slope_share = forecast(days, kwh, usable, targets, families)
    harshness = Harshness(weather_distance(days, temp_f, usable, targets), unexplained_share(days, kwh, pool, usable))
    # Wrong slopes, and whatever is missed beyond the fitted weather, do not average out over a season's events.
    own_share = (1 - slope_share) * found.covariance.sum() / found.harsh_covariance(harshness).sum()
    return GroupFit(found, harshness, persistence, float(1 - own_share))


def known_hours(days: Days, hourly_kwh: np.ndarray, event: Event) -> np.ndarray:
    """The loads (..., 24) on the event's first day, and NaN from its notification on. `hourly_kwh` is (..., hours).

    Source: drspark's own; see docs/calibrated.md.
    """
    first_day = days.part(event.first_day, event.first_day)
    kwh = hourly_kwh[..., positions(first_day.hours, days.hours)]
    return first_day.grid(np.where(np.array(first_day.hours) < event.notified_hour, kwh, np.nan))[..., 0, :]


def counterfactual(fit: GroupFit, event: Event, known_kwh: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The whole group's counterfactual on the event's days, and the errors that it might have.

    `known_kwh` (24,) is that of `known_hours`, and sharpens the forecast. Both results are kWh: (hours of the event's
    days,) and (days, those hours). The errors are those of days like the event's, and NaN for the others.

    Source: drspark's own; see docs/calibrated.md.
    """
    kwh, errors = fit.forecast.on_hours(event, *fit.forecast.given(known_kwh[None], fit.harshness))
    return kwh[0], of_like_days(fit.forecast.days, errors[0], event)
