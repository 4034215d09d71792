"""The `calibrated` method on the participants of one block: their own forecasts, and then their shares."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from drspark.methods.calendar.clock import positions
from drspark.methods.calendar.events import Event
from drspark.methods.calibrated.meters import MOST_GAPS, OwnForecasts, Remainder, half_widths, own_forecasts
from drspark.methods.calibrated.waves import MIN_DAYS
from drspark.methods.savings.group_history import left_out_predictions, with_stand_ins
from drspark.methods.towt.eligibility import Exclusion
from drspark.methods.towt.model import fit_towt
from drspark.stages.common.baseline_periods import Periods
from drspark.stages.common.blocks import Block
from drspark.stages.common.roster import EventSets, OtherEvents

TOO_FEW_DAYS = "too_few_days"


@dataclass(frozen=True)
class Own:
    """Arrays are (meters, hours of the baseline period), or (meters,)."""

    forecasts: OwnForecasts
    kwh: np.ndarray  # without any reading from a notification on
    stand_in_kwh: np.ndarray
    is_member: np.ndarray  # of the group that is forecast as a whole
    reason: np.ndarray  # why it gets no forecast at all


@dataclass(frozen=True)
class StratumFit:
    remainder: Remainder
    persistence: float
    shared: float
    residuals_kwh: np.ndarray  # (hours of the baseline period,) the group's TOWT models less its readings


@dataclass(frozen=True)
class Calibrated:
    """Hours are those of the event's days. Loads are kWh, and NaN for a meter with a `reason`."""

    kwh: np.ndarray  # (meters, hours)
    own_kwh: np.ndarray  # before its share of the remainder, and there even if the stratum has none
    errors: np.ndarray  # (meters, days, hours)
    has_errors: np.ndarray  # (meters, days)
    reason: np.ndarray

    def half_widths(self, counted: np.ndarray) -> np.ndarray:
        return half_widths(self.errors, self.has_errors, counted)


@dataclass(frozen=True)
class Calibration:
    periods: Periods
    events: dict[str, Event]
    irradiance: dict[str, np.ndarray]  # by station, over the days of `periods`
    data_start: int
    min_coverage: float
    # Whether a meter under that coverage, which stays out of its group's fit, still gets a forecast.
    takes_sparse: bool
    other: OtherEvents | None = None
    strata: Mapping[tuple[str, str], StratumFit] = field(default_factory=dict)  # by event and stratum

    def own(self, block: Block, rows: np.ndarray, kwh: np.ndarray, event: Event) -> Own:
        """`kwh` covers the event's baseline period. No reading after a notification counts, not even for who is in."""
        days, meters = self.periods.of(event), block.meters.iloc[rows]
        called, everyone = EventSets.of(meters.event_ids, self.events), np.arange(len(rows))
        unseen = called.notified(everyone, days.hours)
        blackout = unseen | called.blackout(everyone, days.hours)
        if self.other and self.other.events:
            others = self.other.of(meters)
            unseen |= others.hours_in_events(everyone, days.hours)
            blackout |= others.blackout(everyone, days.hours)
        kwh, training = np.where(unseen, np.nan, kwh), np.where(blackout, np.nan, kwh)
        temp_f = block.during(block.temp_f, days.hours)
        predicted = left_out_predictions(
            training, fit_towt(training, days.slots, temp_f).predict(days.slots, temp_f), days.slots
        )
        predicted = with_stand_ins(predicted, training, days)

        hour = np.array(days.hours)
        due = ~blackout & (hour >= self.data_start) & (hour < self.periods.data_end)
        is_covered = np.isfinite(training).sum(axis=1) >= self.min_coverage * due.sum(axis=1)
        is_unread = np.isnan(days.grid(training)).sum(axis=2) > MOST_GAPS
        has_days = np.isfinite(predicted).all(axis=1)
        is_taken = has_days & (is_covered | (self.takes_sparse & ((~is_unread).sum(axis=1) >= MIN_DAYS)))
        reason = np.where(is_taken, np.array(None), TOO_FEW_DAYS if self.takes_sparse else Exclusion.LOW_COVERAGE.value)
        reason = np.where(meters.set_apart.isna(), reason, meters.set_apart)
        # A few lost days are filled in, which keeps the number of distinct sets of days small.
        unfitted = days.any_hour(~due) | (is_unread & ~is_covered[:, None])
        sun = self.irradiance.get(block.meters.station_id[0])
        weather = temp_f, None if sun is None else sun[positions(days.hours, self.periods.days.hours)]
        forecasts = own_forecasts(days, event, kwh, np.nan_to_num(predicted), unfitted, weather)
        return Own(forecasts, kwh, predicted, is_covered & np.equal(reason, np.array(None)), reason)

    def of_meters(self, block: Block, rows: np.ndarray, kwh: np.ndarray, event: Event) -> Calibrated:
        own, stratum = self.own(block, rows, kwh, event), block.meters.stratum.to_numpy()[rows]
        is_taken, reason = np.equal(own.reason, np.array(None)), own.reason.copy()
        found, errors = np.full(own.forecasts.kwh.shape, np.nan), np.full(own.forecasts.errors.shape, np.nan)
        for name in set(stratum[is_taken]):
            members = np.flatnonzero(is_taken & (stratum == name))
            if fit := self.strata.get((event.event_id, name)):
                found[members], errors[members] = fit.remainder.shared(own.forecasts, members)
            else:
                reason[members] = TOO_FEW_DAYS
        own_kwh = np.where(is_taken[:, None], own.forecasts.kwh, np.nan)
        return Calibrated(found, own_kwh, errors, own.forecasts.has_errors, reason)
