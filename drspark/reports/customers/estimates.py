"""How a method of `run` made one meter's baseline, and from which of its days."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import date, timedelta
from typing import Any

import numpy as np

from drspark.methods.before_after.relation import FEWEST_HOURS_A_DAY, training_days
from drspark.methods.calendar.days import Days
from drspark.methods.calendar.events import Batch, Event, covered
from drspark.methods.experiment.usual_load import usual_days
from drspark.methods.savings.method import CALIBRATED
from drspark.reports.plain_words import in_date_ranges
from drspark.settings.measurement import Impacts
from drspark.stages.common.roster import Calendar

_OWN_MODEL = "The baseline starts from a model of how your own use follows the hour of the week and the temperature."
_HOW = {
    "flexmeter": f"{_OWN_MODEL} It is then corrected for what was unusual about the day, as shown by similar customers "
    "who were not asked to respond.",
    CALIBRATED: "The baseline is a forecast from your own use on other days, and from the weather. It is then "
    "corrected for what was unusual about the day, as far as other customers' use shows that. It does not use "
    "your readings from when you were told of the event to the end of that event's last day.",
    "experiment": "The baseline starts from your own use at the same hours on earlier days without an event. Recent "
    "and similar days count most. It is then corrected by how a randomly chosen group, who were not asked to respond, "
    "differed from their own usual use.",
    "before_after": "The baseline comes from how your use followed the weather, and that of other customers, before "
    "you joined the program. That pattern is carried forward to the day of the event.",
}


@dataclass(frozen=True)
class Estimator:
    settings: Impacts
    calendar: Calendar  # whose events have their phases
    days: Days
    batches: Sequence[Batch]
    event_days: set[date]
    _sentences: dict[bytes, str] = field(default_factory=dict)  # most meters have the same days

    def how(self, method: str) -> str:
        return f"{_HOW.get(method, _OWN_MODEL)} For one customer it is rough, and no payment rests on it."

    def hours_read(self, kwh: np.ndarray) -> np.ndarray:
        """Count the readings (meters, days) among `kwh` (meters, hours)."""
        return np.asarray(np.add.reduceat(np.isfinite(kwh), self.days.first_hours[:-1], axis=1, dtype=np.int64))

    def days_used(self, method: str, event: Event, meter: dict[str, Any], hours_read: np.ndarray) -> str:
        """Name the days on which a meter has readings that the method learns from."""
        if method == "before_after":
            used = self._before_enrolment(event, meter, hours_read)
        elif method == "experiment":
            usual = [self.days.index(day) for day in usual_days(event, self.event_days, self.settings.days_before)]
            used = np.isin(np.arange(len(self.days)), usual) & (hours_read > 0)
        else:
            used = self._around(method, event, meter) & (hours_read > 0)
        if (key := used.tobytes()) not in self._sentences:
            dates = [self.days.date(day) for day in np.flatnonzero(used).tolist()]
            self._sentences[key] = (
                f"It rests on your readings of {len(dates):,} days: {in_date_ranges(dates)}. Any readings that were "
                "found to be faulty were left out."
                if dates
                else "You had no readings on the days that it would rest on, so it says little about your own use."
            )
        return self._sentences[key]

    def _around(self, method: str, event: Event, meter: dict[str, Any]) -> np.ndarray:
        first = max(self.days.index(event.first_day - timedelta(self.settings.days_before)), 0)
        used = np.zeros(len(self.days), dtype=bool)
        used[first : self.days.index(event.last_day) + self.settings.days_after + 1] = True
        event_ids = meter["event_ids"]
        if method != CALIBRATED and self.settings.blackout == "stratum_events":
            event_ids = self.calendar.events_of_stratum[meter["stratum"]]
        for other in (self.calendar.events[event_id] for event_id in event_ids):
            days = self.days.of_event(other)
            if method == CALIBRATED and other.notified_hour < other.day_hours.start:
                used &= ~self.days.any_hour(covered([other.notified_hours], self.days.hours))
            used[days.start : days.stop] = False
        return used

    def _before_enrolment(self, event: Event, meter: dict[str, Any], hours_read: np.ndarray) -> np.ndarray:
        batch = next(batch for batch in self.batches if event.event_id in batch.event_ids)
        of_batch = [self.calendar.events[event_id] for event_id in batch.event_ids]
        later = range(self.days.index(of_batch[0].first_day), max(self.days.of_event(each).stop for each in of_batch))
        enrolled = min(self.days.index(date.fromisoformat(meter["enrolled_on"])), later.start)
        own_events = (self.calendar.events[event_id] for event_id in meter["event_ids"])
        is_usable = (hours_read >= FEWEST_HOURS_A_DAY) & ~self.days.touched(own_events)
        return np.asarray(training_days(is_usable[None], np.array([enrolled]), later[len(later) // 2])[0])
