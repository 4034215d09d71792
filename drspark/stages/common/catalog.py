"""What a stage declares, and the fingerprints of the lake's contents from which it says what its results rest on.

A result is current while the digest of its inputs is the one that it was made from.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from drspark.lake import tables
from drspark.lake.packing import seconds_of
from drspark.methods.calendar.clock import overlap
from drspark.methods.calendar.events import Batch
from drspark.stages.common.context import Context
from drspark.stages.common.fingerprints import digest

ALL_TIME = range(2**40)
# In place of a batch's name, for a stage whose results are one whole.
WHOLE = "all"


def needs_no_other(context: Context) -> Iterable[str]:
    return ()


def end_of_baseline_period(context: Context, batch: Batch | None) -> int | None:
    """The hour after the baseline period of a batch's first event. Without a batch, None."""
    if batch is None:
        return None
    first_event = next(event for event in context.events() if event.event_id == batch.event_ids[0])
    _, baseline_hours, _ = context.windows([first_event])[first_event.event_id]
    return baseline_hours.stop


@dataclass(frozen=True)
class Stage:
    """All that the pipeline knows of a stage. Its work is the function of its name in its package's `stage.py`."""

    name: str
    doing: str  # for the line of progress
    revision: int  # raise it with any change to the results, so that existing lakes work them out again
    # The plain values that its results rest on. It gets the catalog, and each batch if it works `in_batches`.
    inputs: Callable[["Catalog", Any], Sequence[object]]
    in_batches: bool = False
    # The stages that are brought up to date with it, besides ingest.
    needs: Callable[[Context], Iterable[str]] = needs_no_other
    # Only readings before this hour decide which meters have solar or are set apart; with None, all do. It is where
    # the stage's own readings end, so that later ones cannot change a final result.
    findings_until: Callable[[Context, Any], int | None] = end_of_baseline_period

    def parts(self, context: Context) -> dict[str, Batch | None]:
        """The parts of its results that can be current apart, by the names under which the lake records them."""
        if self.in_batches:
            return {str(batch.sampling_start): batch for batch in context.batches()}
        return {WHOLE: None}


class Catalog:
    """Fingerprints of what the lake holds, as one study sees it."""

    def __init__(self, context: Context, stages: Iterable[Stage]) -> None:
        self.context, self.study, self.state, self.events = context, context.study, context.lake.state, context.events()
        self._stages = {stage.name: stage for stage in stages}
        self._wanted: dict[str, dict[str, str]] = {}

    def wanted(self, stage: str) -> dict[str, str]:
        """The fingerprint that each part of a stage's results has when it is current."""
        if stage not in self._wanted:
            declared = self._stages[stage]
            self._wanted[stage] = {
                name: digest(declared.revision, *declared.inputs(self, batch))
                for name, batch in declared.parts(self.context).items()
            }
        return dict(self._wanted[stage])

    def results_of(self, stage: str, batch: Batch | None = None) -> str:
        """The fingerprint of one part of another stage's results."""
        return self.wanted(stage)[WHOLE if batch is None else str(batch.sampling_start)]

    def program(self, stage: str, hours: range, *optional_inputs: str) -> str:
        """The fingerprint of the meters, the data in those hours, the holidays, the other events and those inputs."""
        return digest(self.meters(stage), self.data(hours), self.optional_inputs(*optional_inputs))

    def optional_inputs(self, *names: str) -> str:
        """The fingerprint of those inputs, with the other events and the holidays."""
        ingested = self.state.made_from["ingest"]
        return digest(self.study.holidays, [ingested.get(name) for name in ("other_events", *names)])

    def meters(self, stage: str, batch: Batch | None = None) -> str:
        """The fingerprint of the meters, with the solar status and flags that the stage gives them."""
        contents, until = self.state.contents, self._stages[stage].findings_until(self.context, batch)
        return digest(contents["meters"], int(contents.get("findings", 0)) + self.context.findings_change(until))

    def data(self, hours: range, with_pool: bool = True) -> str:
        """The fingerprint of everyone's readings, weather and events in those hours."""
        deliveries, (weather_hours, weather_sums) = self._deliveries, self._weather
        readings = deliveries.fingerprint[(deliveries.start < hours.stop) & (deliveries.end > hours.start)]
        first, stop = np.searchsorted(weather_hours, [hours.start, hours.stop])
        events = [
            self.event(each.event_id)
            for each in self.events
            if overlap(range(min(each.notified_hour, each.day_hours.start), each.day_hours.stop), hours)
        ]
        return digest(
            self.study.validation,
            self.study.timezone,
            self.state.contents["participants"].get("") if with_pool else None,
            sorted(set(readings)),
            int(weather_sums[first:stop].sum()),
            events,
            *self._moved_edges(hours),
        )

    def _moved_edges(self, hours: range) -> list[int]:
        """Where the data start and end within those hours, if that is not where the deliveries alone would say.

        An hour before the data start counts otherwise than a missing one. So readings from outside the hours change a
        result when they move the start, or when they make a stray stamp part of the data.
        """
        deliveries, data = self._deliveries, self.context.data_hours()
        first_delivery = deliveries[deliveries.delivery == deliveries.delivery.min()]
        delivered = first_delivery.start.min(), deliveries.end.max()
        edges, as_delivered = (
            np.clip(each, hours.start, hours.stop).tolist() for each in ((data.start, data.stop), delivered)
        )
        return [] if edges == as_delivered else edges

    def event(self, event_id: str) -> object:
        """An event, with the fingerprint of its participants."""
        event = next(each for each in self.events if each.event_id == event_id)
        return event, self.state.contents["participants"].get(event_id)

    @cached_property
    def _deliveries(self) -> pd.DataFrame:
        rows = self.context.lake.collect(tables.DELIVERIES)
        return rows.to_pandas().assign(
            **{name: self.context.clock.hour_of(seconds_of(rows[name])) for name in ("start", "end")}
        )

    @cached_property
    def _weather(self) -> tuple[np.ndarray, np.ndarray]:
        """Hours in order, and a hash of each one's rows."""
        rows = self.context.lake.collect(tables.WEATHER)
        hashes = pd.util.hash_pandas_object(rows.to_pandas(), index=False) // 2**24
        sums = hashes.groupby(self.context.clock.hour_of(seconds_of(rows["hour_start"]))).sum()
        return sums.index.to_numpy(), sums.to_numpy()
