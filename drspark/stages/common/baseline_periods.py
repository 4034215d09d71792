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
from drspark.stages.common.catalog import Catalog
from drspark.stages.common.tasks.sums import Sums


@dataclass(frozen=True)
class Periods:
    days: Days  # from the first one's start to the last one's end
    days_before: int
    days_after: int
    data_end: int

    @classmethod
    def around(cls, catalog: Catalog, settings: Impacts) -> "Periods":
        events = catalog.events()
        first = events[0].first_day - timedelta(settings.days_before)
        last = max(event.last_day for event in events)
        last = max(last, min(last + timedelta(settings.days_after), catalog.reading_days().last))
        return cls(catalog.days(first, last), settings.days_before, settings.days_after, catalog.reading_hours().stop)

    def of(self, event: Event) -> Days:
        return self.days.part(
            event.first_day - timedelta(self.days_before), event.last_day + timedelta(self.days_after)
        )

    def of_all(self, events: Sequence[Event]) -> Days:
        periods = [self.of(event) for event in events]
        return self.days.part(min(days.first for days in periods), max(days.last for days in periods))

    def fitted(self, event: Event) -> BaselinePeriod:
        """The event's period, cut off where the readings end."""
        return baseline_period(event, self.days.clock, self.days_before, self.days_after, self.data_end)


@dataclass(frozen=True)
class Weather:
    """Each station's, in `hours`."""

    hours: range
    temp_f: dict[str, np.ndarray]
    irradiance: dict[str, np.ndarray]  # only of those that have any

    @classmethod
    def of(cls, data: Catalog, hours: range) -> "Weather":
        sun = data.weather(hours, "irradiance_w_m2")
        return cls(hours, data.weather(hours), {name: each for name, each in sun.items() if np.isfinite(each).any()})

    def mean(self, stations: Sums, hours: range) -> tuple[np.ndarray, np.ndarray]:
        """Temperature and irradiance, weighted by the `meters` of each station, which is a part of `stations`."""
        nothing, span = np.full(len(self.hours), np.nan), positions(hours, self.hours)
        temp_f, irradiance = (
            weighted_mean(stations["meters"][:, 0], np.array([each.get(name, nothing)[span] for name in stations.part]))
            for each in (self.temp_f, self.irradiance)
        )
        return temp_f, irradiance
