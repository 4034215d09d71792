"""An open study: what the commands and `ingest` work with. Any other stage gets only its `StageData`."""

import sys
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from drspark.lake.store import Lake
from drspark.methods.calendar.clock import Clock
from drspark.methods.calendar.events import Batch, Event, baseline_period, batches_of
from drspark.settings.study import Study
from drspark.stages.common.catalog import Catalog


@dataclass
class Context:
    study: Study
    lake: Lake
    # Spark or pandas DataFrames that stand in for inputs' paths.
    frames: Mapping[str, Any] = field(default_factory=dict)
    force: bool = False
    # Whether to give up what is damaged and cannot be put right.
    accepts_loss: bool = False
    # Sites may be tested before there has been any event.
    needs_events: bool = True
    # The hour at which its lake has been cut short, if it has; see `Reads`.
    as_of: int | None = None

    @cached_property
    def clock(self) -> Clock:
        return Clock(self.study.timezone)

    @cached_property
    def catalog(self) -> Catalog:
        return Catalog(self.lake, self.clock, self.study.holidays)

    @property
    def can_ingest(self) -> bool:
        """A lake that was filled from DataFrames may be used by a study that names no inputs."""
        return self.study.inputs.readings.is_given or bool(self.frames) or "ingest" not in self.lake.state.made_from

    def is_given(self, input_name: str) -> bool:
        return getattr(self.study.inputs, input_name).is_given or input_name in self.frames

    def batches(self) -> list[Batch]:
        return self.catalog.batches_by(self.study.matching)

    def windows(self, events: list[Event]) -> dict[str, tuple[range, range, range]]:
        """For each event, in order: its sampling period, its whole baseline period, and its own hours."""
        matching, impacts = self.study.matching, self.study.impacts
        batches = batches_of(events, self.clock, matching.sampling_days, matching.batch_days)
        sampling = {event_id: batch.sampling_hours for batch in batches for event_id in batch.event_ids}
        return {
            event.event_id: (
                sampling[event.event_id],
                baseline_period(event, self.clock, impacts.days_before, impacts.days_after, sys.maxsize).hours,
                event.hours,
            )
            for event in events
        }
