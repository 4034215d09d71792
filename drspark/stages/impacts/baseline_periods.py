"""The days around each event that its models are fitted on."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import timedelta

from drspark.methods.calendar.days import Days
from drspark.methods.calendar.events import BaselinePeriod, Event, baseline_period
from drspark.settings.measurement import Impacts
from drspark.stages.common.context import Context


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
