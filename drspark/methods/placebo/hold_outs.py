"""`experiment` on one placebo day, with control groups drawn at random from the meters that a group was drawn from."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from drspark.methods.calendar.clock import positions
from drspark.methods.calendar.events import Event
from drspark.methods.contrast.method import Arm
from drspark.methods.experiment import METHOD
from drspark.methods.experiment.usual_load import usual_days, usual_load
from drspark.methods.placebo.sample import PlaceboSettings, Sample
from drspark.methods.savings.method import Estimate


@dataclass(frozen=True)
class _WindowEstimate(Estimate):
    """It has figures only for the event's hours, and an interval only for their total."""

    half_kwh: float = np.nan

    def half_width_kwh(self, hours: slice) -> float:
        return self.half_kwh


@dataclass(frozen=True)
class DayHoldOuts:
    """Source: BAWG proposal, section 3."""

    sample: Sample
    day: int
    extra_days: np.ndarray  # (days,) flags those that count as event days too
    study: PlaceboSettings

    @cached_property
    def drawable(self) -> np.ndarray:
        return self.sample.drawable(self.day, self.study.history_days)

    def arm(self, event: Event, rows: np.ndarray) -> Arm:
        """Give those meters' load in the event's hours, and their usual load in them."""
        days = self.sample.days
        is_taken = self.sample.event_days[self.sample.is_drawn].any(axis=0) | self.extra_days
        usual = usual_days(
            event, {days.date(day) for day in np.flatnonzero(is_taken).tolist()}, self.study.impacts.days_before
        )
        period = days.part(min([event.first_day, *usual]), event.last_day)
        kwh = self.sample.kwh[rows, positions(period.hours, days.hours)]
        usual_kwh = np.nan_to_num(usual_load(period, kwh, usual, event))[:, positions(event.hours, event.day_hours)]
        return Arm(kwh[:, positions(event.hours, period.hours)], usual_kwh, usual_kwh.mean(axis=1))

    def estimates(self, event: Event, groups: list[np.ndarray]) -> list[Estimate | None]:
        rows = np.union1d(self.drawable, np.concatenate(groups))
        everyone, found = self.arm(event, rows), list[Estimate | None]()
        random = np.random.default_rng([self.study.seed, self.day, len(groups[0])])
        for group in groups:
            controls = random.permutation(np.setdiff1d(self.drawable, group))[: self.study.assess.control_meters]
            if len(controls) < METHOD.fewest_units:
                found.append(None)
                continue
            window_kwh, half_kwh = METHOD.estimate(
                *(everyone.take(np.searchsorted(rows, each)) for each in (group, controls))
            )
            kwh = np.full(len(event.day_hours), np.nan)
            kwh[positions(event.hours, event.day_hours)] = window_kwh
            found.append(_WindowEstimate(kwh, {}, half_kwh=half_kwh))
        return found
