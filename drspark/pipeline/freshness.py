"""What follows from the stages' declarations: which others each needs, and the fingerprint of a current result."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from datetime import timedelta
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from drspark.errors import InputError
from drspark.lake import tables
from drspark.methods.calendar.clock import overlap
from drspark.methods.calendar.events import Batch, Event, Phases
from drspark.pipeline.stage_list import RESULTS
from drspark.stages.common.context import Context
from drspark.stages.common.fingerprints import digest
from drspark.stages.common.stage import Reads

# In place of a batch's name, for a stage whose results are one whole.
WHOLE = "all"


@dataclass(frozen=True)
class ResultPart:
    """A part of a stage's results that is current or stale on its own: one batch of events, or all of them."""

    batch: Batch | None
    reads: Reads
    rests_on: list[Batch]  # the batches whose events it uses
    findings_until: int | None


class Freshness:
    """It remembers what it has worked out, so make a new one after `ingest`."""

    def __init__(self, context: Context) -> None:
        self._context, self._study, self._catalog = context, context.study, context.catalog
        self._wanted: dict[str, dict[str, str]] = {}

    def inputs(self, stage: str) -> Any:
        return RESULTS[stage].inputs(self._study, self._catalog)

    def parts(self, stage: str) -> dict[str, ResultPart]:
        """List the parts of a stage's results, by the names under which the lake records them."""
        declared, inputs = RESULTS[stage], self.inputs(stage)
        if not declared.in_batches:
            reads = declared.reads(inputs, self._catalog, None)
            return {WHOLE: ResultPart(None, reads, [], reads.as_of or reads.findings_until)}
        parts, batches = {}, self._context.batches()
        for batch in batches:
            reads = declared.reads(inputs, self._catalog, batch)
            rests_on = batches if reads.all_batches else [batch]
            until = reads.findings_until or self._end_of_first_baseline_period(rests_on[-1])
            until = min(until, self._context.as_of or until)
            parts[str(batch.sampling_start)] = ResultPart(batch, reads, rests_on, until)
        return parts

    def _end_of_first_baseline_period(self, batch: Batch) -> int:
        last_day = self._events[batch.event_ids[0]].last_day + timedelta(self._study.impacts.days_after)
        return self._catalog.clock.hours_of_days(last_day, last_day).stop

    def with_what_they_need(self, stages: Iterable[str], and_followers: bool = True) -> list[str]:
        """Add to those stages all that they need in turn, and put them in the order in which they run."""
        needed, waiting = set(), list(stages)
        while waiting:
            if (stage := waiting.pop()) not in needed:
                needed.add(stage)
                waiting += [name for part in self.parts(stage).values() for name in part.reads.results]
                if and_followers:
                    waiting += RESULTS[stage].followers(self._study, self._catalog)
        return [stage for stage in RESULTS if stage in needed]

    def cutoffs(self) -> set[int]:
        """Collect every stage's `findings_until`, so that running one leaves the others as current as they were."""
        cutoffs = set()
        for stage in RESULTS:
            with suppress(InputError):  # a fault in its settings is reported when it runs
                cutoffs |= {part.findings_until for part in self.parts(stage).values()}
        return {hour for hour in cutoffs if hour is not None}

    def wanted(self, stage: str) -> dict[str, str]:
        """Work out the fingerprint that each part of a stage's results has when it is current."""
        if stage not in self._wanted:
            study = self._study
            of_stage_data = study.timezone, study.holidays, study.validation, study.extra_strata
            settings = digest(RESULTS[stage].revision, self.inputs(stage), of_stage_data)
            self._wanted[stage] = {name: self._of_part(settings, part) for name, part in self.parts(stage).items()}
        return dict(self._wanted[stage])

    def _of_part(self, settings: str, part: ResultPart) -> str:
        lake, reads = self._context.lake, part.reads
        contents = lake.state.contents
        return digest(
            settings,
            contents.meters,
            int(contents.findings) + self._catalog.findings_change(part.findings_until),
            contents.participants.get("") if reads.pool else None,
            part.rests_on,
            [self._of_event(self._events[event_id]) for batch in part.rests_on for event_id in batch.event_ids],
            self._of_hours(reads.hours, Phases(*reads.phases)) if reads.hours else None,
            [lake.state.made_from["ingest"].get(name) for name in reads.optional_inputs],
            [self._of_results(stage, part) for stage in reads.results],
            [lake.other(path).state.made_from for path in reads.other_lakes],
        )

    def _of_results(self, stage: str, reader: ResultPart) -> object:
        wanted = self.wanted(stage)
        if RESULTS[stage].in_batches and reader.batch:
            return [wanted[str(batch.sampling_start)] for batch in reader.rests_on]
        return wanted

    def _of_hours(self, hours: range, phases: Phases) -> object:
        """Describe everyone's readings, weather and events in those hours."""
        deliveries = self._deliveries
        readings = deliveries.fingerprint[(deliveries.start < hours.stop) & (deliveries.end > hours.start)]
        weather = self._weather.loc[hours.start : hours.stop - 1]
        widened = (event.with_phases(self._catalog.clock, phases) for event in self._events.values())
        events = [
            self._of_event(event)
            for event in widened
            if overlap(range(min(event.notified_hour, event.day_hours.start), event.day_hours.stop), hours)
        ]
        # An hour before the first reading counts otherwise than a missing one, and so does one after the last.
        read = self._catalog.reading_hours()
        edges = np.clip([read.start, read.stop], hours.start, hours.stop).tolist()
        return sorted(set(readings)), int(weather.sum()), events, edges

    def _of_event(self, event: Event) -> object:
        return event, self._context.lake.state.contents.participants.get(event.event_id)

    @cached_property
    def _events(self) -> dict[str, Event]:
        return self._catalog.events_by_id()

    @cached_property
    def _deliveries(self) -> pd.DataFrame:
        rows, hours_of = self._context.lake.collect(tables.DELIVERIES), self._catalog.hours_of
        return rows.to_pandas().assign(start=hours_of(rows["start"]), end=hours_of(rows["end"]))

    @cached_property
    def _weather(self) -> pd.Series:
        """A hash of each hour's rows, in order of hour. They are short enough to add up."""
        rows = self._context.lake.collect(tables.WEATHER)
        hashes = pd.util.hash_pandas_object(rows.to_pandas(), index=False) // 2**24
        return hashes.groupby(self._catalog.hours_of(rows["hour_start"])).sum()
