"""Each meter's calibrated counterfactual: its own forecast, and a share of what its group's forecast adds."""

from dataclasses import dataclass

import numpy as np

from drspark.methods.calendar.clock import positions
from drspark.methods.calendar.days import Days
from drspark.methods.calendar.events import Event
from drspark.methods.calibrated.day_forecast import Harshness
from drspark.methods.calibrated.group import known_hours
from drspark.methods.calibrated.meter_forecast import MeterModel
from drspark.methods.calibrated.predictors import meter_families, weather_distance
from drspark.methods.calibrated.waves import can_forecast
from drspark.methods.savings import uncertainty

METERS_AT_ONCE = 64
# A day with more gaps than this still counts in the fit, filled in, but shows nothing about errors.
MOST_GAPS = 6
# A meter's share grows with its usual error, and by this much with the departure from its usual load that is forecast.
DEPARTURE_WEIGHT = 0.3


@dataclass(frozen=True)
class OwnForecasts:
    """Meters' counterfactuals from their own readings alone. Hours are those of the event's days, and loads are kWh.

    Source: drspark's own; see docs/calibrated.md.
    """

    kwh: np.ndarray  # (meters, hours)
    errors: np.ndarray  # (meters, days, hours), and 0 on a day that shows none
    has_errors: np.ndarray  # (meters, days)
    weight: np.ndarray  # (meters, hours), by which the group's remainder is shared


def own_forecasts(
    days: Days,
    event: Event,
    kwh: np.ndarray,
    stand_in_kwh: np.ndarray,
    blackout: np.ndarray,
    weather: tuple[np.ndarray, np.ndarray | None],
) -> OwnForecasts:
    """Forecast meters that share a `weather` of temperature and irradiance, over the baseline period `days`.

    `kwh` is (meters, hours), and NaN where a reading is missing or may not be used. `stand_in_kwh` fills such hours,
    and is the forecast of a meter with too few days. `blackout` (meters, days) flags the days that are not fitted.

    Source: drspark's own; see docs/calibrated.md.
    """
    targets, today = days.of_event(event), positions(event.day_hours, days.hours)
    found, errors = stand_in_kwh[:, today].copy(), np.zeros((len(kwh), len(days), len(event.day_hours)))
    weight, has_errors = 0.2 * np.abs(stand_in_kwh).mean(axis=1, keepdims=True) + 0 * found, np.zeros_like(blackout)
    filled, known = days.grid(np.where(np.isnan(kwh), stand_in_kwh, kwh)), known_hours(days, kwh, event)
    is_read, families = np.isnan(days.grid(kwh)).sum(axis=2) <= MOST_GAPS, meter_families(days, *weather)
    patterns, pattern = np.unique(np.packbits(~blackout & ~days.touched([event]), axis=1), axis=0, return_inverse=True)
    for number, usable in enumerate(np.unpackbits(patterns, axis=1, count=len(days)).astype(bool)):
        if not can_forecast(days, usable, targets):
            continue
        model, members = MeterModel(days, np.flatnonzero(usable), targets, *families), np.flatnonzero(pattern == number)
        harshness = Harshness(weather_distance(days, weather[0], usable, targets))
        for rows in np.split(members, range(METERS_AT_ONCE, len(members), METERS_AT_ONCE)):
            fit = model.forecast(filled[rows][:, usable])
            on_days, of_days = fit.given(known[rows], harshness)
            share = np.sqrt((of_days**2).mean(axis=2)) + DEPARTURE_WEIGHT * np.abs(on_days - fit.usual_kwh)
            share += 1e-6 * fit.usual_size_kwh + 1e-15
            share[:, 0] *= np.isnan(known[rows])
            found[rows], laid_out = fit.on_hours(event, on_days, of_days)
            weight[rows] = share[:, days.day_of_hour[today] - targets.start, days.clock_hour[today]]
            has_errors[rows] = is_read[rows] & usable
            errors[rows] = np.where(has_errors[rows, :, None], laid_out, 0)
    return OwnForecasts(found, errors, has_errors, weight)


@dataclass(frozen=True)
class Remainder:
    """What a group's forecast adds to the sum of its meters' own, for each unit of their weight.

    Source: drspark's own; see docs/calibrated.md.
    """

    kwh: np.ndarray  # (hours of the event's days,)
    errors: np.ndarray  # (days, those hours), NaN on a day that shows none

    @staticmethod
    def of(
        kwh: np.ndarray, errors: np.ndarray, own_kwh: np.ndarray, own_errors: np.ndarray, weight: np.ndarray
    ) -> "Remainder":
        """From the group's forecast and errors, and the sums of the three over its meters."""
        weight = np.where(weight > 0, weight, np.inf)
        return Remainder((kwh - own_kwh) / weight, (errors - own_errors) / weight)

    def shared(self, own: OwnForecasts, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Some meters' counterfactuals and errors. Over all of the group, they add up to the group's."""
        weight = own.weight[rows]
        return own.kwh[rows] + weight * self.kwh, own.errors[rows] + weight[:, None] * self.errors


def half_widths(errors: np.ndarray, has_errors: np.ndarray, counted: np.ndarray) -> np.ndarray:
    """Half the 90% interval (meters,) of each meter's total over its `counted` hours (meters, hours).

    Source: drspark's own; see docs/accuracy.md.
    """
    totals = np.where(has_errors, (errors @ counted[:, :, None].astype(float))[:, :, 0], np.nan)
    return uncertainty.half_width(*uncertainty.spread(totals.T))
