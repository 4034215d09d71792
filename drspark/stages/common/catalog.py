"""What `ingest` has put in a lake, on a study's clock and calendar."""

from collections import defaultdict
from dataclasses import dataclass, field
from datetime import date, timedelta
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from drspark.errors import InputError, suggestion
from drspark.lake import tables
from drspark.lake.readings.packing import seconds_of
from drspark.lake.store import Lake
from drspark.methods.calendar.clock import Clock, overlap
from drspark.methods.calendar.days import Days
from drspark.methods.calendar.events import Batch, Event, Phases, batches_of, in_order, shares_in_any
from drspark.settings.measurement import Impacts, Matching
from drspark.settings.study import Study


@dataclass
class Catalog:
    lake: Lake
    clock: Clock
    holidays: str | list[date]
    phases: Phases = field(default=Phases(), kw_only=True)  # that its events have

    def events(self) -> list[Event]:
        """List the events in order of time."""
        rows = self.lake.collect(tables.EVENTS)
        # `ingest` may replace the table, so the parsed events are kept only beside the rows that they came from.
        if self._parsed.get("rows") is not rows:
            self._parsed.update(rows=rows, events=in_order(map(self._event, rows.to_pylist())))
        return list(self._parsed["events"])

    def upcoming_events(self) -> list[Event]:
        rows = self.lake.collect(tables.UPCOMING_EVENTS).to_pylist() if self.has_input("upcoming") else []
        return in_order(map(self._event, rows))

    @cached_property
    def _parsed(self) -> dict[str, Any]:
        return {}

    def _event(self, row: dict[str, Any]) -> Event:
        seconds: dict[str, Any] = {
            name: row[name] and int(row[name].timestamp()) for name in ("start", "end", "notified_at")
        }
        return Event.on(self.clock, **row | seconds).with_phases(self.clock, self.phases)

    @property
    def event_days(self) -> set[date]:
        """The days that any event touches."""
        return {
            event.first_day + timedelta(day)
            for event in self.events()
            for day in range((event.last_day - event.first_day).days + 1)
        }

    def events_by_id(self) -> dict[str, Event]:
        return {event.event_id: event for event in self.events()}

    def event_named(self, event_id: str) -> Event:
        if event_id not in (events := self.events_by_id()):
            known = f" Known: {', '.join(list(events)[:5])}{', ...' if len(events) > 5 else ''}." if events else ""
            raise InputError(f"There is no event '{event_id}'.{suggestion(event_id, events) or known}")
        return events[event_id]

    def shares_called(self, event: Event) -> np.ndarray:
        """Find how much of each of an event's hours its participants were called for, by it or by one next to it.

        Savings are measured by the hour, so an hour that two events share holds the saving of both.
        """
        called = self.lake.state.contents.participants
        alike = [each for each in self.events() if called.get(each.event_id) == called.get(event.event_id)]
        return shares_in_any(event, (each for each in alike if overlap(each.hours, event.hours)), self.clock)

    def own_shares(self, rows: pd.DataFrame) -> np.ndarray:
        """Find the part of each event hour's saving that is its event's own. Rows have `event_id` and `hour_start`."""
        shares = {
            (event.event_id, hour): share
            for event in self.events()
            for hour, share in zip(
                event.hours, event.shares_of_hours(self.clock) / self.shares_called(event), strict=True
            )
        }
        hours = self.hours_of(pa.chunked_array([pa.array(rows.hour_start, tables.INSTANT)])).tolist()
        return np.array([shares.get(key, 1.0) for key in zip(rows.event_id, hours, strict=True)])

    def with_phases_of(self, settings: Impacts) -> "Catalog":
        """See the events as `run` measures them. Tariffs and the Protocols go by an event's own days."""
        return Catalog(self.lake, self.clock, self.holidays, phases=Phases(*settings.phases))

    def impacts_of(self, study: Study) -> Impacts:
        """Complete a study's settings for `impacts` by what the lake holds.

        The method is `experiment` if meters were assigned at random, unless the study names its methods. Savings are
        also summed by the meters' location, if they are to be valued by it.
        """
        settings = study.impacts
        if location := self.location_column(study):
            settings = settings.model_copy(update={"summarize_by": [*settings.summarize_by, location]})
        if settings.names_methods or not self.lake.state.contents.has_assignments:
            return settings
        return settings.model_copy(update={"methods": ["experiment"], "fall_back": False})

    def settles(self, study: Study) -> bool:
        """Say whether a study has anything to do with settlement, for which every study has a default rule."""
        return "settlement" in study.model_fields_set or self.has_input("bids") or self.has_table("settlements")

    def location_column(self, study: Study) -> str | None:
        """Name the column of the meters that says which prices and emissions are theirs, if there is one."""
        if study.value.location_by:
            return study.value.location_by
        has_series = not {"prices", "emissions"}.isdisjoint(self.lake.state.made_from.get("ingest", {}))
        return "location" if has_series and "location" in self.lake.column_names(tables.METERS) else None

    def batches_by(self, matching: Matching) -> list[Batch]:
        return batches_of(self.events(), self.clock, matching.sampling_days, matching.batch_days)

    def days(self, first: date, last: date) -> Days:
        return Days.between(self.clock, first, last, self.holidays)

    def reading_hours(self) -> range:
        """The hours from the first reading to the last."""
        return range(*map(self.clock.hour_of, self.lake.state.contents.span))

    def reading_days(self) -> Days:
        hours = self.reading_hours()
        first, last = (self.clock.day_of(self.clock.start_of(hour)) for hour in (hours[0], hours[-1]))
        return self.days(first, last)

    def has_input(self, name: str) -> bool:
        counts = self.lake.collect(tables.INGEST_COUNTS).to_pandas()
        return bool(((counts.input == name) & (counts.outcome == "used")).any())

    def noted(self, name: str) -> set[str]:
        """List the codes of what `ingest` has noted about an input."""
        counts = self.lake.collect(tables.INGEST_COUNTS).to_pandas()
        return set(counts.reason[(counts.input == name) & (counts.outcome == "noted")])

    def has_table(self, name: str) -> bool:
        return self.lake.has(tables.EVERY_TABLE[name])

    def weather(
        self, hours: range, name: str = "temp_f", table: tables.Table = tables.WEATHER
    ) -> dict[str, np.ndarray]:
        """Lay each station's values of one variable over `hours`, with NaN where there is none."""
        weather = self.lake.collect(table)
        stations = weather["station_id"].combine_chunks().dictionary_encode()
        column = self.hours_of(weather["hour_start"]) - hours.start
        inside = (column >= 0) & (column < len(hours))
        values = np.full((len(stations.dictionary), len(hours)), np.nan)
        values[stations.indices.to_numpy()[inside], column[inside]] = weather[name].to_numpy()[inside]
        return dict(zip(stations.dictionary.to_pylist(), values, strict=True))

    def damaged_weather(self) -> dict[str, list[range]]:
        """List the hours in which each station's observations were left out."""
        if not self.lake.has(tables.DAMAGED_WEATHER):
            return {}
        stretches = defaultdict(list)
        for row in self.lake.collect(tables.DAMAGED_WEATHER).to_pylist():
            first = self.clock.hour_of(int(row["start"].timestamp()))
            last = self.clock.hour_of(int(row["end"].timestamp()) - 1)
            stretches[row["station_id"]].append(range(first, last + 1))
        return dict(stretches)

    def hours_of(self, instants: pa.ChunkedArray) -> np.ndarray:
        return self.clock.hour_of(seconds_of(instants))

    def findings_change(self, until: int | None) -> int:
        """What EARLIER_FINDINGS adds to the fingerprint of the meters' findings; 0 if it has no row for that hour."""
        return int(self.lake.state.contents.earlier_findings.get(str(until), 0))
