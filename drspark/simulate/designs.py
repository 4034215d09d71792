"""The designs of program that can be simulated, and what each does to its participants' load."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import timedelta

import numpy as np

from drspark.simulate.customers import Load, Premises
from drspark.simulate.program import respond
from drspark.simulate.summer import SEASON, Schedule

HELD_OUT_SHARE = 0.2
# A program that acts every day starts on this day of the season, and enrols for so many days.
FIRST_DAY, ENROLMENT_DAYS, PEAK_HOURS = 75, 28, range(16, 21)
ROUND_TRIP, RECHARGE_HOURS = 0.88, range(24, 29)
# The share of a rate's peak saving that comes back, and the hours after the peak in which it does.
SHIFTED_SHARE, SHIFT_HOURS = 0.6, 3


@dataclass(frozen=True)
class Enrolled:
    """Some customers who have signed up."""

    random: np.random.Generator
    customers: Premises
    load: Load
    rows: np.ndarray  # theirs, in those two
    events: list[range]  # positions among the season's hours

    def everyone(self) -> np.ndarray:
        return np.ones((len(self.rows), len(self.events)), dtype=bool)

    def no_savings(self) -> np.ndarray:
        return np.zeros((len(self.rows), self.load.other.shape[1]))

    def enrolment(self) -> tuple[np.ndarray, np.ndarray]:
        """Draw the day on which each enrols. Also says, as (rows, events), who has by each event."""
        day = FIRST_DAY + self.random.integers(ENROLMENT_DAYS, size=len(self.rows))
        return day, day[:, None] <= np.array([hours.start // 24 for hours in self.events])


@dataclass(frozen=True)
class Response:
    saved_kwh: np.ndarray  # (participants, hours)
    is_called: np.ndarray  # (participants, events)
    acted: np.ndarray
    enrolled_day: np.ndarray | None = None  # (participants,)


def _shed(enrolled: Enrolled, is_called: np.ndarray | None = None) -> Response:
    is_called = enrolled.everyone() if is_called is None else is_called
    saved_kwh, acted = respond(
        enrolled.random, enrolled.customers, enrolled.load, enrolled.rows, enrolled.events, is_called
    )
    return Response(saved_kwh, is_called, acted)


def _shed_with_a_hold_out(enrolled: Enrolled) -> Response:
    return _shed(enrolled, enrolled.random.random(enrolled.everyone().shape) >= HELD_OUT_SHARE)


def _heat_water(enrolled: Enrolled) -> Response:
    """Tanks are heated in the event, and so need less in the two hours after it."""
    saved_kwh, acted = enrolled.no_savings(), enrolled.random.random(enrolled.everyone().shape) < 0.8
    heater_kw = enrolled.random.uniform(0.5, 1.5, len(enrolled.rows))
    for hours, acts in zip(enrolled.events, acted.T, strict=True):
        after = slice(hours.stop, hours.stop + 2)
        saved_kwh[:, hours] = -(acts * heater_kw)[:, None]
        saved_kwh[:, after] = 0.3 * acts[:, None] * enrolled.load.other[enrolled.rows, after]
    return Response(saved_kwh, enrolled.everyone(), acted)


def _discharge(enrolled: Enrolled) -> Response:
    """A battery empties through the peak hours, and takes more than that back after midnight."""
    saved_kwh, (day, is_called) = enrolled.no_savings(), enrolled.enrolment()
    acted = is_called & (enrolled.random.random(is_called.shape) < 0.95)
    usable_kwh = enrolled.random.uniform(5, 11, len(enrolled.rows))
    for hours, acts in zip(enrolled.events, acted.T, strict=True):
        midnight, kwh = hours.start - PEAK_HOURS.start, (acts * usable_kwh)[:, None]
        saved_kwh[:, hours] = kwh / len(hours)
        saved_kwh[:, midnight + RECHARGE_HOURS.start : midnight + RECHARGE_HOURS.stop] = (
            -kwh / ROUND_TRIP / len(RECHARGE_HOURS)
        )
    return Response(saved_kwh, is_called, acted, day)


def _follow_a_rate(enrolled: Enrolled) -> Response:
    """Customers cut a share of their peak load, and put part of it off until the price falls."""
    saved_kwh, (day, is_called) = enrolled.no_savings(), enrolled.enrolment()
    cooling, other = enrolled.load.cooling[enrolled.rows], enrolled.load.other[enrolled.rows]
    cooling_cut, other_cut = (enrolled.random.uniform(0, most, (len(enrolled.rows), 1)) for most in (0.4, 0.2))
    for hours, acts in zip(enrolled.events, is_called.T, strict=True):
        saved_kwh[:, hours] = acts[:, None] * (cooling_cut * cooling[:, hours] + other_cut * other[:, hours])
        shifted_kwh = SHIFTED_SHARE * saved_kwh[:, hours].sum(axis=1, keepdims=True)
        saved_kwh[:, hours.stop : hours.stop + SHIFT_HOURS] = -shifted_kwh / SHIFT_HOURS
    return Response(saved_kwh, is_called, is_called, day)


@dataclass(frozen=True)
class ProgramDesign:
    respond: Callable[[Enrolled], Response]
    phases: tuple[int, int] = (0, 0)  # the hours before and after an event that hold the rest of its effect
    has_hold_out: bool = False
    direction: str | None = None
    days: str | None = None  # of the week, if it acts on all of them; as in `inputs.events.schedule`

    def season(self, days: int = SEASON.days) -> Schedule:
        """Make the season of a program that acts every day. The readings go on for a day after its last event."""
        weekday = {day: (SEASON.first_day + timedelta(day)).weekday() for day in range(FIRST_DAY, days - 1)}
        times = ((day, PEAK_HOURS.start, len(PEAK_HOURS)) for day in weekday if self.days == "all" or weekday[day] < 5)
        return replace(SEASON, days=days, event_times=tuple(times))


DESIGNS = {
    "events": ProgramDesign(_shed),
    "hold_out": ProgramDesign(_shed_with_a_hold_out, (2, 2), has_hold_out=True),
    "load_increase": ProgramDesign(_heat_water, (0, 2), direction="up"),
    "batteries": ProgramDesign(_discharge, (0, RECHARGE_HOURS.stop - PEAK_HOURS.stop), days="all"),
    "time_of_use": ProgramDesign(_follow_a_rate, (0, SHIFT_HOURS), days="weekdays"),
}
