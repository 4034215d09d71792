"""The customer-level model of the DBP evaluation's section 3.2.1, and its reference loads on event days."""

from dataclasses import dataclass

import numpy as np

from drspark.methods.calendar.days import Days
from drspark.methods.evaluation.regression import Design, Fit, fit

MORNING = slice(0, 10)
# Beyond one for each of an hour's terms.
SPARE_DAYS = 3
DAY_TYPES = {False: "weekday", True: "weekend"}


@dataclass(frozen=True)
class Customers:
    """The hourly load and the event days of customers that share their weather."""

    days: Days
    kwh: np.ndarray  # (customers, days, 24)
    event_days: np.ndarray  # (customers, days)
    other_days: np.ndarray  # (customers, days, programs)
    skipped_mornings: np.ndarray  # (customers, days) whose morning load must not be used, as when an event falls in it

    @property
    def morning_kwh(self) -> np.ndarray:
        """The mean hourly load from midnight to 10 am, of shape (customers, days).

        Source: DBP evaluation, Table 3.1, MornLoad.
        """
        return self.kwh[:, :, MORNING].mean(axis=2)

    @property
    def ordinary_kwh(self) -> np.ndarray:
        """The load (customers, days, 24), with NaN on each customer's event days."""
        return np.where(self.event_days[:, :, None], np.nan, self.kwh)

    def take(self, rows: np.ndarray | slice) -> "Customers":
        return Customers(
            self.days, self.kwh[rows], self.event_days[rows], self.other_days[rows], self.skipped_mornings[rows]
        )


def calendar_terms(weekday: np.ndarray, is_off: bool) -> tuple[np.ndarray, np.ndarray]:
    """The regression's day-of-week dummies: those with a coefficient for each hour, and those that all hours share.

    `weekday` is (days,) with Monday 0, and both results are (days, terms). On weekdays the first has a constant, Monday
    and Friday. With `is_off` it has a constant and Sunday, and holidays count as Sundays unless on a Saturday.

    Source: DBP evaluation, section 3.2.1 and Table 3.1; the terms for weekends and holidays are drspark's own.
    """
    if is_off:
        return np.column_stack([np.ones(len(weekday)), weekday != 5]), np.empty((len(weekday), 0))
    return np.column_stack([np.ones(len(weekday)), weekday == 0, weekday == 4]), 1.0 * (weekday[:, None] == [2, 3])


def with_weather(daily: np.ndarray, weather: np.ndarray) -> np.ndarray:
    """Join terms of shape (days, terms) to weather terms of shape (24, days, terms), repeating them for each hour."""
    return np.concatenate([np.broadcast_to(daily, (24, *daily.shape)), weather], axis=2)


class Model:
    """Each customer's regression of hourly load on calendar, weather, other programs' events and morning load.

    It is fitted to the days without an event: weekdays, or with `is_off` weekends and holidays. `weather` is
    (24, days, terms).

    Source: DBP evaluation, section 3.2.1 and Table 3.1; the model for weekends and holidays is drspark's own.
    """

    def __init__(
        self, customers: Customers, weather: np.ndarray, is_off: bool, summer_months: list[int], has_morning: bool
    ) -> None:
        days = customers.days
        daily, shared = calendar_terms(days.weekday, is_off)
        daily = np.column_stack([daily, np.isin(days.month, summer_months)])
        self._month = np.cumsum(np.diff(days.month, prepend=days.month[0]) != 0)
        other_events = customers.other_days.astype(np.float64)
        self.design = Design(
            with_weather(daily, weather),
            np.dstack([customers.morning_kwh, other_events]) if has_morning else other_events,
            np.column_stack([shared, self._month[:, None] == np.arange(1, self._month[-1] + 1)]),
        )
        self.days = np.flatnonzero(days.is_off == is_off)
        known = np.isfinite(weather).all(axis=2).T & np.isfinite(self.design.per_customer).all(axis=2, keepdims=True)
        self.kwh = np.where(known & (days.is_off == is_off)[:, None], customers.ordinary_kwh, np.nan)
        self.fit: Fit = fit(self.design.on(self.days), self.kwh[:, self.days])

    def can_predict(self, days: np.ndarray) -> np.ndarray:
        """Whether a customer has enough fitted days in every hour, and one in the day's month: (customers, days).

        Source: drspark's own; see docs/evaluation.md.
        """
        used = np.isfinite(self.kwh)
        enough = used.sum(axis=1).min(axis=1) >= self.fit.slopes.shape[2] + SPARE_DAYS
        return enough[:, None] & (used.any(axis=2) @ (self._month[:, None] == self._month[days]))

    def left_out_errors(self, days: np.ndarray) -> np.ndarray:
        """Predicted less observed kWh (customers, days, 24), with each of `days` left out of the fit in turn.

        Source: DBP evaluation, section A.1, test 1.
        """
        return self.fit.left_out_errors(self.design.on(days), self.kwh[:, days])


@dataclass(frozen=True)
class References:
    """Customers' reference loads on the event days of one day type, with the variance (kWh²) of each hour's impact."""

    days: np.ndarray
    kwh: np.ndarray  # (customers, days, 24)
    variance: np.ndarray
    has_model: np.ndarray  # (customers, days)
    has_morning: np.ndarray  # (customers, days)
    test_errors: np.ndarray  # (without and with morning load, customers, test days, 24)


def references(
    customers: Customers, weather: np.ndarray, is_off: bool, summer_months: list[int], test_days: np.ndarray
) -> References:
    """Each customer's reference load on its event days: what its regression predicts without the event.

    `weather` is (24, days, terms), and `test_days` are the positions of the event-like days on which errors are
    measured. drspark leaves morning load out of the model for a day whose morning is skipped, or lacks a reading.

    Source: DBP evaluation, sections 3.2.1 and 3.2.2.
    """
    days = np.flatnonzero(customers.event_days.any(axis=0) & (customers.days.is_off == is_off))
    called, count = customers.event_days[:, days], len(customers.kwh)
    kwh, variance = np.full((2, count, len(days), 24), np.nan)
    has_model, has_morning = np.zeros((2, *called.shape), dtype=bool)
    errors = np.full((2, count, len(test_days), 24), np.nan)
    usable_morning = (np.isfinite(customers.morning_kwh) & ~customers.skipped_mornings)[:, days]
    for morning in (True, False):
        wanted = called & ~has_model & (usable_morning | (not morning))
        if not len(rows := np.flatnonzero(wanted.any(axis=1))):
            continue
        model = Model(customers.take(rows), weather, is_off, summer_months, morning)
        design, served = model.design.on(days), wanted[rows] & model.can_predict(days)
        kwh[rows] = np.where(served[:, :, None], model.fit.predict(design), kwh[rows])
        spread = model.fit.noise_variance[:, None, None] * (1 + model.fit.leverage(design))
        variance[rows] = np.where(served[:, :, None], spread, variance[rows])
        has_model[rows] |= served
        has_morning[rows] |= served & morning
        errors[int(morning), rows] = model.left_out_errors(test_days)
    errors[:, customers.other_days[:, test_days].any(axis=2)] = np.nan
    return References(days, kwh, variance, has_model, has_morning, errors)


def other_effects(customers: Customers, weather: np.ndarray, is_off: bool, summer_months: list[int]) -> np.ndarray:
    """What the regression puts down to other programs' events, in kWh of shape (customers, days, 24).

    It is 0 on days without one, and on those that are not of the type `is_off`.

    Source: DBP evaluation, Table 3.1, OtherEvt.
    """
    model = Model(customers, weather, is_off, summer_months, has_morning=False)
    programs = model.fit.slopes[:, :, model.design.hourly.shape[2] :]
    return np.einsum("hmk,mdk->mdh", programs, customers.other_days * (customers.days.is_off == is_off)[:, None])
