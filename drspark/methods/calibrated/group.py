"""One group's calibrated counterfactual on an event's days, from sums over its meters."""

from dataclasses import dataclass

import numpy as np

from drspark.methods.calendar.clock import positions
from drspark.methods.calendar.days import Days
from drspark.methods.calendar.events import Event
from drspark.methods.calibrated.forecast import DayForecast, can_forecast, forecast
from drspark.methods.calibrated.predictors import donor_families, weather_families
from drspark.methods.savings.group_history import History

# A hundred donors are as many as two months of days can weigh.
MAX_SINGLE_DONORS = 100
CORRELATION_EDGES = (0.15, 0.3, 0.45, 0.6)


@dataclass(frozen=True)
class Surroundings:
    """What is known of an event's baseline period without any participant's reading. Arrays end in (hours,)."""

    temp_f: np.ndarray
    irradiance: np.ndarray | None
    donor_kwh: np.ndarray  # (donors, hours)
    donor_meters: np.ndarray  # (donors,)


def donor_labels(kwh: np.ndarray, temp_f: np.ndarray) -> np.ndarray:
    """Label the meters of a large pool by size, and by how closely their load follows the temperature.

    `kwh` is (meters, hours), and `temp_f` (°F) broadcasts against it. The result is (meters,) integers. Meters that
    share a label and a station are pooled into one donor.

    Source: drspark's own; see docs/calibrated.md.
    """
    known = np.isfinite(kwh + temp_f)
    count = np.maximum(known.sum(axis=1, keepdims=True), 1)
    load, temp = (np.where(known, each, 0) for each in (kwh, temp_f))
    size = np.abs(load).sum(axis=1) / count[:, 0]
    load, temp = ((each - each.sum(axis=1, keepdims=True) / count) * known for each in (load, temp))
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
    cell = (days.clock_hour + 24 * days.is_off[days.day_of_hour])[:, None] == np.arange(48)
    usual = np.nan_to_num(kwh) @ cell / np.maximum(np.isfinite(kwh) @ cell.astype(float), 1)
    return kwh - usual @ cell.T


def fit_group(days: Days, history: History, event: Event, surroundings: Surroundings) -> DayForecast | None:
    """Forecast a group's load on an event's days, from its other days, the weather and the donors.

    `days` is the baseline period, which `history` and `surroundings` cover. The result is None if the group has too few
    whole days.

    Source: drspark's own; see docs/calibrated.md.
    """
    kwh, targets = days.grid(history.filled_kwh), days.of_event(event)
    usable = np.isfinite(kwh).all(axis=1) & ~days.touched([event])
    if not can_forecast(days, usable, targets):
        return None
    families = weather_families(days, surroundings.temp_f, surroundings.irradiance)
    families += donor_families(days, surroundings.donor_kwh, surroundings.donor_meters, usable, targets)
    return forecast(days, kwh, usable, targets, families)


def counterfactual(
    days: Days, history: History, event: Event, fit: DayForecast, notified_hour: int
) -> tuple[np.ndarray, np.ndarray]:
    """The whole group's counterfactual on the event's days, and the errors that it might have.

    Readings of the first day from before `notified_hour` sharpen the forecast, and no later ones are read. Both results
    are kWh: (hours of the event's days,) and (days, those hours). Row d of the errors comes from the days that start
    with day d.

    Source: drspark's own; see docs/calibrated.md.
    """
    targets, span = days.of_event(event), positions(event.day_hours, days.hours)
    known = days.grid(np.where(np.array(days.hours) < notified_hour, history.filled_kwh, np.nan))[targets.start]
    first_hours = known[: np.argmin(np.append(np.isfinite(known), False))]
    each_day = [fit.given(number, first_hours[: 24 * (number == 0)]) for number in range(len(targets))]
    used = np.flatnonzero(np.isfinite(fit.whitened_errors[:, 0]))
    kwh, errors = np.array([each[0] for each in each_day]), np.full((len(days), len(targets), 24), np.nan)
    for number, (_, day_errors) in enumerate(each_day):
        errors[used, number] = day_errors[np.roll(used, -number)]
    at = days.day_of_hour[span] - targets.start, days.clock_hour[span]
    return kwh[at], errors[:, at[0], at[1]]
