"""The days around each event that its models are fitted on, and a group's weather on them."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import timedelta

import numpy as np

from drspark.methods.calendar.clock import positions
from drspark.methods.calendar.days import Days
from drspark.methods.calendar.events import BaselinePeriod, Event, baseline_period
from drspark.methods.savings.group_history import weighted_mean
from drspark.settings.measurement import Impacts
from drspark.stages.common.context import Context
from drspark.stages.common.sums import Sums


@dataclass(frozen=True)
class Periods:
    days: Days  # from the first one's start to the last one's end
    settings: Impacts
    data_end: int

    @classmethod
    def around(cls, context: Context) -> "Periods":
        settings, events = context.study.impacts, context.events()
        last = max(event.last_day for event in events)
        last = max(last, min(last + timedelta(settings.days_after), context.data_days().last))
        return cls(
            context.days(events[0].first_day - timedelta(settings.days_before), last),
            settings,
            context.data_hours().stop,
        )

    def of(self, event: Event) -> Days:
        return self.days.part(
            event.first_day - timedelta(self.settings.days_before), event.last_day + timedelta(self.settings.days_after)
        )

    def of_all(self, events: Sequence[Event]) -> Days:
        return self.days.part(min(self.of(each).first for each in events), max(self.of(each).last for each in events))

    def fitted(self, event: Event) -> BaselinePeriod:
        """It ends where the data do."""
        return baseline_period(
            event, self.days.clock, self.settings.days_before, self.settings.days_after, self.data_end
        )


@dataclass(frozen=True)
class Weather:
    """Each station's, in `hours`."""

    hours: range
    temp_f: dict[str, np.ndarray]
    irradiance: dict[str, np.ndarray]  # only of those that have any

    @classmethod
    def of(cls, context: Context, hours: range) -> "Weather":
        sun = context.weather(hours, "irradiance_w_m2")
        return cls(hours, context.weather(hours), {name: each for name, each in sun.items() if np.isfinite(each).any()})

    def mean(self, stations: Sums, hours: range) -> tuple[np.ndarray, np.ndarray]:
        """Temperature and irradiance, weighted by the `meters` of each station, which is a part of `stations`."""
        nothing, span = np.full(len(self.hours), np.nan), positions(hours, self.hours)
        temp_f, irradiance = (
            weighted_mean(stations["meters"][:, 0], np.array([each.get(name, nothing)[span] for name in stations.part]))
            for each in (self.temp_f, self.irradiance)
        )
        return temp_f, irradiance
