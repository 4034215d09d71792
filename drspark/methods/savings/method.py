"""What every way to estimate a counterfactual has: what meters add to some sums, and what those sums give.

`run`, `assess`, `evaluate` and the notebook calls all take a method's steps, and have no version of their own.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from importlib import import_module
from typing import ClassVar, get_args

import numpy as np
import pandas as pd

from drspark.methods.calendar.clock import positions
from drspark.methods.calendar.days import Days
from drspark.methods.calendar.events import Event
from drspark.methods.savings import group_impacts, uncertainty
from drspark.methods.savings.group_history import History, left_out_predictions
from drspark.methods.savings.intervals import Errors
from drspark.methods.towt.model import fit_towt
from drspark.settings.measurement import MethodName

FLEXMETER, CALIBRATED = "flexmeter", "calibrated"
METHOD_NAMES: tuple[str, ...] = get_args(MethodName)
# The part of a group that is all of it.
WHOLE = "all"
Arrays = dict[str, np.ndarray]


@dataclass(frozen=True)
class MeterHistories:
    """Some meters over an event's baseline period, `days`. Arrays are (meters, hours), and loads are kWh."""

    days: Days
    kwh: np.ndarray  # NaN where a reading is missing or damaged, or where the meter may have responded to an event
    temp_f: np.ndarray  # (hours,) if they share a station
    blackout: np.ndarray | bool = False  # the hours that a meter's model may not train on
    is_due: np.ndarray | bool = True  # (hours,) those that lie between the study's first reading and its last
    known_predictions: np.ndarray | None = None  # to save fitting the meters again

    @cached_property
    def training_kwh(self) -> np.ndarray:
        return np.where(self.blackout, np.nan, self.kwh)

    @cached_property
    def predicted_kwh(self) -> np.ndarray:
        """What each meter's TOWT model predicts for each hour, with that hour's day left out of the fit."""
        if self.known_predictions is not None:
            return self.known_predictions
        slots = self.days.slots
        fit = fit_towt(self.training_kwh, slots, self.temp_f)
        return left_out_predictions(self.training_kwh, fit.predict(slots, self.temp_f), slots)

    @cached_property
    def due_hours(self) -> np.ndarray:
        """The hours in which a meter should have a reading to train on."""
        return np.broadcast_to(np.logical_and(np.logical_not(self.blackout), self.is_due), self.kwh.shape)


@dataclass(frozen=True)
class GroupSums:
    """All that a method knows of one group in one event. Hours are those of the baseline period, `days`."""

    days: Days
    event: Event
    participants: Mapping[str, Arrays]  # the method's sums: for the WHOLE group, and for each part that is rolled up
    comparison: Arrays  # its comparison sums, with a row for each label; empty if there is nobody to compare with
    temp_f: np.ndarray  # (hours,) the participants' mean
    irradiance: np.ndarray | None = None
    solar_guard: float | None = None  # only in a solar stratum

    @property
    def today(self) -> slice:
        """Where the event's days lie in the baseline period."""
        return positions(self.event.day_hours, self.days.hours)


@dataclass(frozen=True)
class Estimate:
    """A group's counterfactual and how wrong it may be, in kWh."""

    kwh: np.ndarray  # (hours of the event's days,)
    # For the WHOLE group, and for any of its parts: the (days, those hours) errors that the method makes on the other
    # days of the baseline period. A day that shows none is NaN. Intervals come from these; see `uncertainty`.
    errors: Mapping[str, np.ndarray]
    persistence: float = 0  # the correlation of the errors on consecutive days
    shared: float = 0  # the part of their variance that other events' errors have too
    residuals_kwh: np.ndarray | None = None  # (hours of the period,) expected less read, to look for a wrong clock
    read_kwh: np.ndarray | None = None  # (hours of the period,) with the residuals, to look for an unlisted holiday
    # For some of the same parts: (hours of the event's days,) the size of a bias that no other day shows. It is taken
    # to have one sign in all hours, strata and events.
    bias_kwh: Mapping[str, np.ndarray] = field(default_factory=dict)

    def half_width_kwh(self, hours: slice) -> float:
        """Half the 90% interval of the whole group's total over those hours of the event's days."""
        if WHOLE not in self.errors:
            return np.nan
        spread, days = uncertainty.spread(self.errors[WHOLE][:, hours].sum(axis=1))
        bias = self.bias_kwh[WHOLE][hours].sum() if WHOLE in self.bias_kwh else 0
        return float(uncertainty.half_width(np.hypot(spread, bias), days))


class Method(ABC):
    """A method needs only `estimate`. By default it gets a `History` of the participants and of their matches."""

    title: ClassVar[str]  # for reports
    # Whether it learns from all of the stratum's pool, and not from the matched meters alone.
    learns_from_pool: ClassVar[bool] = False

    def members(self, meters: MeterHistories, is_eligible: np.ndarray, min_coverage: float) -> np.ndarray:
        """Say which participants count in the sums. `is_eligible` (meters,) marks those whose TOWT models pass."""
        return is_eligible

    def participant_sums(self, meters: MeterHistories, rows: np.ndarray, group: np.ndarray) -> Arrays:
        """Add each of `rows` to the `group` at its place. Each array is (groups, width), and adds up over meters."""
        return History.sums(meters.kwh, meters.predicted_kwh, rows, group)

    def comparison_labels(self, meters: MeterHistories, pool_meters: int) -> np.ndarray | None:
        """Label the meters to compare with, as (meters,) integers. Those with one label and station are added up.

        None keeps each meter apart. Only a method that `learns_from_pool` is asked: matched meters are one group.
        """
        return None

    def comparison_sums(self, meters: MeterHistories, rows: np.ndarray, group: np.ndarray) -> Arrays:
        """As `participant_sums`, for the meters to compare with. Their readings on the event's days may be used."""
        return History.sums(meters.kwh, meters.predicted_kwh, rows, group)

    @abstractmethod
    def estimate(self, group: GroupSums) -> Estimate | None:
        """Work out the counterfactual of all the members together, or None if the sums cannot give one."""

    def hourly_savings(
        self, hours: pd.DataFrame, comparison: pd.DataFrame, errors: Errors, solar_guard: float
    ) -> pd.DataFrame:
        """Add savings to the rows of `group_impacts.hourly_sums`, which cover only the meters read in each hour."""
        return group_impacts.by_estimate(hours, errors)


def method_named(name: str) -> Method:
    method: Method = import_module(f"drspark.methods.{name}").METHOD
    return method


def models_of(method: str) -> str:
    """Name the method under which the meters' models for this one are recorded."""
    return FLEXMETER if method in METHOD_NAMES and method != CALIBRATED else method
