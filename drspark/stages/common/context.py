"""What every stage works with."""

import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date
from functools import cached_property
from typing import Any

import numpy as np
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from drspark.errors import InputError, suggestion
from drspark.inputs.columns.layout import plain_name
from drspark.lake import tables
from drspark.lake.packing import seconds_of
from drspark.lake.store import Kept, Lake
from drspark.methods.calendar.clock import Clock
from drspark.methods.calendar.days import Days
from drspark.methods.calendar.events import Batch, Event, baseline_period, batches_of, in_order
from drspark.settings.study import Study

BLANK = "(blank)"
# The columns of the meters that their readings may decide.
FINDINGS = ("solar", "set_apart")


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
    # The batches of events whose results are current, and that a stage leaves alone.
    kept: Sequence[Batch] = ()
    # Those that it works out in a later turn.
    waiting: Sequence[Batch] = ()
    # Only readings before this hour decide which meters have solar, or are set apart.
    findings_until: int | None = None
    _parsed: list[Any] = field(default_factory=list, repr=False)  # the events table, and its events

    @cached_property
    def clock(self) -> Clock:
        return Clock(self.study.timezone)

    def events(self) -> list[Event]:
        table = self.lake.collect(tables.EVENTS)
        if not (self._parsed and self._parsed[0] is table):
            self._parsed[:] = table, self._events_of(table.to_pylist())
        return list(self._parsed[1])

    def _events_of(self, rows: list[Any]) -> list[Event]:
        times = (
            {name: row[name] and int(row[name].timestamp()) for name in ("start", "end", "notified_at")} for row in rows
        )
        return in_order(Event.on(self.clock, **row | seconds) for row, seconds in zip(rows, times, strict=True))

    def days(self, first: date, last: date) -> Days:
        return Days.between(self.clock, first, last, self.study.holidays)

    @property
    def can_ingest(self) -> bool:
        """A lake that was filled from DataFrames may be used by a study that names no inputs."""
        return self.study.inputs.readings.is_given or bool(self.frames) or "ingest" not in self.lake.state.made_from

    def has_input(self, name: str) -> bool:
        counts = self.lake.collect(tables.INGEST_COUNTS).to_pandas()
        return bool(((counts.input == name) & (counts.outcome == "used")).any())

    def data_hours(self) -> range:
        """From the first reading to the last."""
        return range(*map(self.clock.hour_of, self.lake.state.contents["span"]))

    def data_days(self) -> Days:
        hours = self.data_hours()
        return self.days(*(self.clock.day_of(self.clock.start_of(hour)) for hour in (hours[0], hours[-1])))

    def batches(self) -> list[Batch]:
        return batches_of(self.events(), self.clock, self.study.matching.sampling_days, self.study.matching.batch_days)

    def due_batches(self) -> list[Batch]:
        return [batch for batch in self.batches() if batch not in self.kept and batch not in self.waiting]

    @property
    def kept_periods(self) -> Kept:
        return Kept("sampling_start", [batch.sampling_start for batch in self.kept])

    @property
    def kept_events(self) -> Kept:
        return Kept("event_id", [event_id for batch in self.kept for event_id in batch.event_ids])

    def read_due(self, table: tables.Table) -> DataFrame:
        """The rows of the sampling periods that are being worked out."""
        rows = self.lake.read(table)
        others = [batch.sampling_start for batch in (*self.kept, *self.waiting)]
        return rows.where(~F.col("sampling_start").isin(*others)) if others else rows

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

    def weather(self, hours: range, name: str = "temp_f") -> dict[str, np.ndarray]:
        """Each station's value in each of `hours`, NaN where there is none."""
        weather = self.lake.collect(tables.WEATHER)
        stations = weather["station_id"].combine_chunks().dictionary_encode()
        column = self.clock.hour_of(seconds_of(weather["hour_start"])) - hours.start
        inside = (column >= 0) & (column < len(hours))
        values = np.full((len(stations.dictionary), len(hours)), np.nan)
        values[stations.indices.to_numpy()[inside], column[inside]] = weather[name].to_numpy()[inside]
        return dict(zip(stations.dictionary.to_pylist(), values, strict=True))

    def damaged_weather(self) -> dict[str, list[range]]:
        """The hours in which each station's observations were left out."""
        found: dict[str, list[range]] = {}
        for row in (
            self.lake.collect(tables.DAMAGED_WEATHER).to_pylist() if self.lake.has(tables.DAMAGED_WEATHER) else ()
        ):
            first, last = (
                self.clock.hour_of(int(row[name].timestamp()) - back) for name, back in (("start", 0), ("end", 1))
            )
            found.setdefault(row["station_id"], []).append(range(first, last + 1))
        return found

    def findings_change(self, until: int | None) -> int:
        """What EARLIER_FINDINGS adds to the fingerprint of the meters' findings; 0 if it has no row for that hour."""
        return self.lake.state.contents.get("earlier_findings", {}).get(str(until), 0)

    def meters(self, *others: Column) -> DataFrame:
        """The canonical columns and the stratum of every meter."""
        meters = self.lake.read(tables.METERS)
        check_meter_columns(self.study, meters.columns)
        if self.findings_change(self.findings_until):
            earlier = self.lake.read(tables.EARLIER_FINDINGS).where(F.col("until") == F.lit(self.findings_until))
            meters = meters.join(earlier.select("meter_id", F.struct(*FINDINGS).alias("_earlier")), "meter_id", "left")
            differs = F.col("_earlier.solar").isNotNull()
            meters = meters.withColumns(
                {name: F.when(differs, F.col(f"_earlier.{name}")).otherwise(F.col(name)) for name in FINDINGS}
            )
        stratum = stratum_label(self.study.extra_strata).alias("stratum")
        return meters.select(*tables.METER_COLUMNS, "set_apart", stratum, *others)


def stratum_label(extra_columns: list[str]) -> Column:
    extras = [F.concat(F.lit(f"{name}="), _label(meter_value(name))) for name in map(plain_name, extra_columns)]
    solar = F.when(F.col("solar"), "solar").otherwise("non_solar")
    return F.concat_ws("/", "sector", _label(F.col("climate_zone")), solar, *extras)


def meter_value(column: str) -> Column:
    return F.coalesce(F.col(plain_name(column)).cast("string"), F.lit(BLANK))


def check_meter_columns(study: Study, columns: list[str]) -> None:
    for key, names in study.meter_columns.items():
        for name in filter(None, names):
            if plain_name(name) not in columns:
                source = study.inputs.meters.label or "meters"
                hint = suggestion(name, columns) or f" Its columns are: {', '.join(columns)}."
                raise InputError(f"{source}: there is no column '{name}', which {key} names.{hint}")


def _label(value: Column) -> Column:
    """Escaped, so that different strata never share a label."""
    return F.replace(F.replace(value, F.lit("%"), F.lit("%25")), F.lit("/"), F.lit("%2F"))
