"""The `calibrated` method on the participants of one block: their own forecasts, and then their shares."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np

from drspark.methods.calendar.clock import positions
from drspark.methods.calendar.events import Event, covered
from drspark.methods.calibrated import METHOD
from drspark.methods.calibrated.meters import MOST_GAPS, OwnForecasts, Remainder, half_widths, own_forecasts
from drspark.methods.calibrated.method import is_covered, stand_ins
from drspark.methods.calibrated.waves import MIN_DAYS
from drspark.methods.savings.method import MeterHistories
from drspark.methods.towt.eligibility import Exclusion
from drspark.stages.common.baseline_periods import Periods
from drspark.stages.common.roster import EventSets, OtherEvents
from drspark.stages.common.tasks.blocks import Block

TOO_FEW_DAYS = "too_few_days"
# Each has the errors of every day of its period, in each hour of the event's days.
METERS_AT_ONCE = 500


@dataclass(frozen=True)
class MeterForecasts:
    """Meters on their own. Arrays are (meters,)."""

    forecasts: OwnForecasts
    histories: MeterHistories
    is_member: np.ndarray  # of the group that is forecast as a whole
    reason: np.ndarray  # why it gets no forecast at all


@dataclass(frozen=True)
class StratumFit:
    remainder: Remainder
    persistence: float
    shared: float
    residuals_kwh: np.ndarray  # (hours of the baseline period,) the group's TOWT models less its readings
    read_kwh: np.ndarray  # those readings


@dataclass(frozen=True)
class MeterCounterfactuals:
    """Hours are those of the event's days. Loads are kWh, and NaN for a meter with a `reason`."""

    kwh: np.ndarray  # (meters, hours)
    own_kwh: np.ndarray  # before its share of the remainder, and there even if the stratum has none
    errors: np.ndarray  # (meters, days, hours)
    has_errors: np.ndarray  # (meters, days)
    reason: np.ndarray

    def half_widths(self, counted: np.ndarray) -> np.ndarray:
        return half_widths(self.errors, self.has_errors, counted)


@dataclass(frozen=True)
class StratumFits:
    periods: Periods
    events: dict[str, Event]
    irradiance: dict[str, np.ndarray]  # by station, over the days of `periods`
    data_start: int
    min_coverage: float
    # Whether a meter under that coverage, which stays out of its group's fit, still gets a forecast.
    takes_sparse: bool
    other: OtherEvents | None = None
    strata: Mapping[tuple[str, str], StratumFit] = field(default_factory=dict)  # by event and stratum

    def own(self, block: Block, rows: np.ndarray, kwh: np.ndarray, event: Event) -> MeterForecasts:
        """Forecast those of a block's meters from their own `kwh` over the event's baseline period."""
        meters, histories = block.meters.iloc[rows], self._histories(block, rows, kwh, event)
        days, stand_in_kwh = histories.days, stand_ins(histories)
        is_member = METHOD.members(histories, np.ones(len(rows), dtype=bool), self.min_coverage)
        is_unread = np.isnan(days.grid(histories.training_kwh)).sum(axis=2) > MOST_GAPS
        if self.takes_sparse:
            has_days = np.isfinite(stand_in_kwh).all(axis=1) & ((~is_unread).sum(axis=1) >= MIN_DAYS)
            reason = np.where(is_member | has_days, np.array(None), TOO_FEW_DAYS)
        else:
            reason = np.where(is_member, np.array(None), Exclusion.LOW_COVERAGE.value)
        is_kept = meters.set_apart.isna().to_numpy()
        reason = np.where(is_kept, reason, meters.set_apart)

        # A few lost days are filled in, which keeps the number of distinct sets of days small.
        is_sparse = ~is_covered(histories, self.min_coverage)
        unfitted = days.any_hour(~histories.due_hours) | (is_unread & is_sparse[:, None])
        sun = self.irradiance.get(block.meters.station_id[0])
        weather = histories.temp_f, None if sun is None else sun[positions(days.hours, self.periods.days.hours)]
        forecasts = own_forecasts(days, event, histories.kwh, np.nan_to_num(stand_in_kwh), unfitted, weather)
        return MeterForecasts(forecasts, histories, is_member & is_kept, reason)

    def _histories(self, block: Block, rows: np.ndarray, kwh: np.ndarray, event: Event) -> MeterHistories:
        """No reading after a notification counts, not even for who is in the group."""
        days, meters = self.periods.of(event), block.meters.iloc[rows]
        called, everyone = EventSets.of(meters.event_ids, self.events), np.arange(len(rows))
        unseen = called.notified(everyone, days.hours)
        blackout = unseen | called.blackout(everyone, days.hours)
        if self.other and self.other.events:
            others = self.other.of(meters)
            unseen |= others.hours_in_events(everyone, days.hours)
            blackout |= others.blackout(everyone, days.hours)
        is_due = covered([range(self.data_start, self.periods.data_end)], days.hours)
        return MeterHistories(
            days, np.where(unseen, np.nan, kwh), block.during(block.temp_f, days.hours), blackout, is_due
        )

    def of_meters(self, block: Block, rows: np.ndarray, kwh: np.ndarray, event: Event) -> MeterCounterfactuals:
        """Forecast those meters, and give each its share of its stratum's remainder."""
        own, stratum = self.own(block, rows, kwh, event), block.meters.stratum.to_numpy()[rows]
        is_taken, reason = np.equal(own.reason, np.array(None)), own.reason.copy()
        shared_kwh, errors = np.full(own.forecasts.kwh.shape, np.nan), np.full(own.forecasts.errors.shape, np.nan)
        for name in set(stratum[is_taken]):
            members = np.flatnonzero(is_taken & (stratum == name))
            if fit := self.strata.get((event.event_id, name)):
                shared_kwh[members], errors[members] = fit.remainder.shared(own.forecasts, members)
            else:
                reason[members] = TOO_FEW_DAYS
        own_kwh = np.where(is_taken[:, None], own.forecasts.kwh, np.nan)
        return MeterCounterfactuals(shared_kwh, own_kwh, errors, own.forecasts.has_errors, reason)


def some_at_a_time(meters: int) -> Iterator[slice]:
    return (slice(first, first + METERS_AT_ONCE) for first in range(0, meters, METERS_AT_ONCE))
