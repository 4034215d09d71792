"""Reading every input and holding them against each other, for `ingest` and for `check`."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from drspark.errors import InputError
from drspark.inputs.formats.detect import may_hold_feeds
from drspark.inputs.layouts import events as events_input
from drspark.inputs.layouts import meters as meters_input
from drspark.inputs.layouts import participation as participation_input
from drspark.inputs.layouts import readings as readings_input
from drspark.inputs.layouts import stations
from drspark.inputs.layouts import weather as weather_input
from drspark.inputs.layouts.derive import Lookups
from drspark.inputs.layouts.dispatches import Dispatches, gather_events
from drspark.inputs.tally import UNREADABLE_FILE, Outcome, Tally
from drspark.inputs.verdicts import judge_registers, judge_rows, suspect_readings, suspect_weather
from drspark.lake import tables
from drspark.methods.calendar.events import Event, in_order
from drspark.stages.common.columns import check_meter_columns, is_among
from drspark.stages.common.context import Context
from drspark.stages.ingest.customers.census import Census, take_census
from drspark.stages.ingest.customers.meters import ONE_ZONE, distinct_meters
from drspark.stages.ingest.customers.one_stratum import note_shown, shown_by
from drspark.stages.ingest.customers.participation import (
    distinct_participation,
    everyone_in_every_event,
    from_enrolment,
    named_in_upcoming,
)
from drspark.stages.ingest.program import PROGRAM_INPUTS, program_inputs
from drspark.stages.ingest.readings.arrivals import read_tiles
from drspark.stages.ingest.readings.bucket import SIGNS, UpdatePlan
from drspark.stages.ingest.readings.update import Arrived, Update, bucket_count, first_plan, work_out_update
from drspark.stages.ingest.scan import read_on_driver
from drspark.stages.ingest.series import SERIES_INPUTS
from drspark.stages.ingest.sources import Source, check_columns, find_source

LAYOUTS = (
    events_input.LAYOUT,
    weather_input.LAYOUT,
    meters_input.RATES_LAYOUT,
    meters_input.SITES_LAYOUT,
    meters_input.LAYOUT,
    participation_input.LAYOUT,
    readings_input.LAYOUT,
    events_input.UPCOMING_LAYOUT,
    *(layout for layout, *_ in (*PROGRAM_INPUTS, *SERIES_INPUTS)),
)
NO_STATION = "none"  # that of every meter, in a study without weather
CALENDAR = ("events", "upcoming", "weather", "rates")
CUSTOMERS = ("sites", "meters", "participation", *(layout.name for layout, *_ in PROGRAM_INPUTS))


@dataclass
class InputReader:
    """Needs an open scratch. A run stops at the first faults, before the long reads; a check goes on to the end.

    When checking, an input that could not be read is None or empty.
    """

    context: Context
    sources: dict[str, Source]
    tally: Tally
    checking: bool = False

    census: Census | None = None
    events: list[Event] = field(default_factory=list)
    dispatches: Dispatches | None = None
    upcoming: list[Event] = field(default_factory=list)
    upcoming_dispatches: Dispatches | None = None
    weather: pd.DataFrame | None = None
    damaged_weather: pd.DataFrame = field(default_factory=pd.DataFrame)
    lookups: Lookups | None = None
    listed: DataFrame | None = None  # every meter, gas meters too, before anything is learnt from readings
    meter_count: int = 0
    assumed: dict[str, object] = field(default_factory=dict)  # columns of `listed` that the readings have yet to show
    participation: DataFrame | None = None
    upcoming_participation: DataFrame | None = None
    assignments: DataFrame | None = None
    program: dict[str, DataFrame] = field(default_factory=dict)  # those of PROGRAM_INPUTS that are given

    def check_columns(self, names: Iterable[str]) -> None:
        for name in [name for name in names if name in self.sources]:
            try:
                check_columns(self.sources[name], self.tally)
            except InputError as error:
                self.tally.fault(name, UNREADABLE_FILE, str(error))
                del self.sources[name]
        self.usable()

    def usable(self, *names: str) -> bool:
        for name in names:
            if name in self.sources:
                self.tally.observe(name, "read")
                judge_rows(name, self.sources[name].label, self.tally, self.context.study.quality.max_rejected_share)
        if not self.checking:
            self.tally.raise_faults()
        return all(name in self.sources and self.tally.rows(name, "used") for name in names)

    def read_census(self, new: Source, present: Source, earlier: pa.Table) -> None:
        """Of the `new` readings. Where the study lists its meters, only Green Button's usage points need one."""
        if (are_listed := lists_meters(self.context)) and new.frame is not None:
            new = replace(new, frame=None)
        elif are_listed and not new.is_remote:
            new = new.only(
                path for path in new.files if not path.endswith(".parquet") and may_hold_feeds(new.piece(path))
            )
        elif are_listed:
            new = new.only(path for path in new.files if not path.endswith((".parquet", ".csv", ".csv.gz")))
        self.census = take_census(self.context, new, earlier, present, self.tally, feeds_only=are_listed)

    def read_calendar(self) -> None:
        """The inputs of CALENDAR, on the driver."""
        context, tally = self.context, self.tally
        self.dispatches, self.events = self._read_events("events")
        self.upcoming_dispatches, self.upcoming = self._read_events("upcoming")
        found, self.lookups = _weather_and_lookups(context, self.sources, self.events, tally)
        self.weather, self.damaged_weather = found.hourly, found.damaged
        self.usable(*CALENDAR)

    def _read_events(self, name: str) -> tuple[Dispatches | None, list[Event]]:
        if not (source := self.sources.get(name)):
            return None, []
        rows = read_on_driver(self.context, source, events_input.clean_events, events_input.SCHEMA, self.tally)
        inputs = self.context.study.inputs
        # A name that asks for more load among the past events does so among the upcoming ones.
        names = {*rows["name"].to_pylist(), *rows["event_id"].to_pylist()}
        more_load = {*getattr(inputs, name).more_load, *names.intersection(inputs.events.more_load)}
        dispatches = gather_events(rows, self.tally, sorted(more_load), name)
        return dispatches, in_order(
            Event.on(self.context.clock, row.event_id, row.start, row.end, row.name, row.notified_at, row.direction)
            for row in dispatches.events.itertuples()
        )

    def read_series(self, names: Collection[str]) -> dict[tables.Table, pd.DataFrame]:
        """Read those of SERIES_INPUTS, into their tables' rows. One that is not given has none."""
        rows_of = {}
        for layout, read, table in SERIES_INPUTS:
            if layout.name in names:
                source = self.sources.get(layout.name)
                rows_of[table] = read(self.context, source, self.tally) if source else pd.DataFrame()
                self.usable(layout.name)
        return rows_of

    def read_customers(self) -> None:
        """The inputs of CUSTOMERS."""
        context, sources, tally, listed = self.context, self.sources, self.tally, None
        for name in ("meters", "participation"):
            tally.observe(name, "read")
        if not lists_meters(context):
            self._list_meters()
        if self.lookups and ("meters" in sources or "sites" in sources):
            station_ids = set() if self.weather is None else set(self.weather.station_id)
            listed, self.meter_count = distinct_meters(context, sources, self.lookups, station_ids, self._sector, tally)
            try:
                check_meter_columns(context.study, listed.columns)
            except InputError as error:
                tally.fault("meters", "missing_column", str(error))
            self.usable("sites", "meters")
        self.listed = listed if self.meter_count else None
        event_ids = [event.event_id for event in self.events] if not tally.has_faults("events") else []
        dropped = self.dispatches.dropped if self.dispatches else {}
        self._read_participation(event_ids, dropped)
        self.program = program_inputs(context, sources, self.listed, event_ids, dropped, tally)
        for name in self.program:
            tally.observe(name, "read")
        self.usable(*(name for name in self.program if tally.rows(name, "read")))

    def _read_participation(self, past_ids: list[str], dropped: Mapping[str, str]) -> None:
        """Find who takes part in each event, past or upcoming."""
        context, tally = self.context, self.tally
        only_upcoming = [event for event in self.upcoming if event.event_id not in past_ids]
        event_ids = [*past_ids, *(event.event_id for event in only_upcoming)]
        if tally.has_faults("events") or tally.has_faults("upcoming"):
            event_ids = []
        if self.upcoming_dispatches:
            dropped = {**self.upcoming_dispatches.dropped, **dropped}
        self._take_participation_from_events()
        if source := self.sources.get("participation"):
            found = distinct_participation(context, source, self.listed, event_ids, dropped, tally)
            self.participation, self.assignments, self.listed = found.pairs, found.assignments, found.meters
            self.usable("participation")
        elif self.listed and (event_ids or not context.needs_events) and not context.is_given("participation"):
            if "enrolled_on" in self.listed.columns:
                self.participation = from_enrolment(context, self.listed, [*self.events, *only_upcoming], tally)
            else:
                self.participation = everyone_in_every_event(context, self.listed, self.meter_count, event_ids, tally)
            self.listed = self.listed.withColumn("set_apart", F.lit(None).cast("string"))
        if self.upcoming and self.participation:
            self._set_upcoming_apart(past_ids)

    def _set_upcoming_apart(self, past_ids: list[str]) -> None:
        """Whoever is listed only for an upcoming event has not taken part yet, and so stays in the pool."""
        assert self.participation and self.upcoming_dispatches
        listed = self.participation.where(is_among("event_id", [event.event_id for event in self.upcoming]))
        if (called := self.upcoming_dispatches.called) is not None and self.listed:
            label = self.sources["upcoming"].label
            listed = named_in_upcoming(self.context, called.dropna(), listed, self.listed, label, self.tally)
            self.usable()
        self.upcoming_participation = listed
        self.participation = self.participation.where(is_among("event_id", past_ids))
        self.assignments = self.assignments and self.assignments.where(is_among("event_id", past_ids))

    def _take_participation_from_events(self) -> None:
        if not self.dispatches or (called := self.dispatches.called) is None:
            return
        label = self.sources["events"].label
        if self.context.is_given("participation"):
            remark = "the meter ids in the events are not read, since the study has participation"
            self.tally.add("participation", Outcome.NOTED, len(called), "column_not_read", remark)
        elif (is_blank := called.meter_id.isna()).any():
            event_id = called.event_id[is_blank].iloc[0]
            message = (
                f"{label}: column 'meter_id' says who was called, but is blank for the event {event_id!r}. "
                "Give each event a row for each of its meters, or add [inputs.participation]."
            )
            self.tally.fault("events", "missing_meter_id", message, is_blank.sum())
            self.usable()
        else:
            layout = participation_input.LAYOUT.set_by(self.context.study.inputs.participation)
            self.sources["participation"] = Source(layout, label, {}, called)
            remark = "the study has no participation, so the meter ids in the events say who took part"
            self.tally.add("participation", Outcome.NOTED, len(called), "from_events", remark)

    def _list_meters(self) -> None:
        """Those of the readings, as one stratum."""
        stations = [] if self.weather is None else sorted(set(self.weather.station_id))
        if not self.context.is_given("weather"):
            stations = [NO_STATION]
        if len(stations) > 1:
            message = (
                f"The weather has {len(stations):,} stations, such as {stations[0]!r} and {stations[1]!r}, so the "
                "study must say which each meter uses. Add [inputs.meters], with the path of a file that has the "
                "columns meter_id and station_id. If they are downloads of one station, give them one name, in a "
                "folder each."
            )
            self.tally.fault("meters", "several_stations", message)
        elif self.census and self.census.meter_ids and stations:
            contents = self.context.lake.state.contents
            self.assumed = {"sector": contents.sector or meters_input.RESIDENTIAL, "solar": contents.is_solar}
            described = {**self.assumed, "climate_zone": ONE_ZONE, "station_id": stations[0]}
            rows = pd.DataFrame({"meter_id": self.census.meter_ids, **described})
            layout = meters_input.LAYOUT.set_by(self.context.study.inputs.meters)
            self.sources["meters"] = Source(layout, "the meters of the readings", {}, rows)
            remark = f"the study has no meters, so those in the readings are one stratum at station {stations[0]!r}"
            self.tally.add("meters", Outcome.NOTED, len(rows), "from_readings", remark)
        elif stations and not self.checking:
            self.try_readings()  # which says why they hold none
        self.usable()

    def _sector(self) -> str:
        """For meters that are listed without one. The first answer stands, so that final results do."""
        sector = self.context.lake.state.contents.sector
        if sector is None or self.context.force:
            sector = sector or meters_input.RESIDENTIAL
            self.assumed = {"sector": sector}
        else:
            note_shown({"sector": sector}, self.tally)
        return sector

    def named(self, source: Source) -> Source:
        """Have the files that give no id of their own read under the ids that the census has for them."""
        return replace(source, layout=replace(source.layout, names=self.census.names)) if self.census else source

    def read_tiles(self, source: Source, origins: Mapping[str, str], meters: int) -> Arrived:
        buckets = bucket_count(meters, source.size_bytes)
        return Arrived(read_tiles(self.context, self.named(source), origins, buckets), buckets)

    def work_out(self, plan: UpdatePlan, arrived: Arrived | None, tally: Tally, stores: bool) -> Update:
        """Find what an update changes. Begin again if the readings show the meters to be other than `assumed`."""
        found = Tally()
        update = work_out_update(self.context, plan, arrived, self.listed, found, stores)
        if self.assumed and self.listed:
            shown = shown_by(update.frame(SIGNS), self.assumed)
            if shown != self.assumed:
                update.discard()
                self.listed = self.listed.withColumns({name: F.lit(value) for name, value in shown.items()})
                self.assumed = shown
                return self.work_out(plan, arrived, tally, stores)
            contents = self.context.lake.state.contents
            contents.sector, contents.is_solar = str(shown["sector"]), bool(shown.get("solar"))
            note_shown(shown, tally)
        tally.absorb([found.to_json()])
        return update

    def try_readings(self, windows: Sequence[range] = ()) -> Update:
        """Read and judge all the readings, as a first ingest would, but store none."""
        arrived = self.read_tiles(self.sources["readings"], {}, self.meter_count)
        plan = replace(first_plan(self.context), meters_are_listed=self.listed is not None, windows=tuple(windows))
        update = self.work_out(plan, arrived, self.tally, stores=False)
        self.judge_all_readings()
        return update

    def judge_all_readings(self) -> None:
        study = self.context.study
        if study.validation.checks("register_total"):
            judge_registers(self.sources["readings"].label, self.tally, study.inputs.readings, least_meters=0)
        suspect_readings(self.tally, study.inputs.readings)
        self.usable("readings")


def lists_meters(context: Context) -> bool:
    return context.is_given("meters") or context.is_given("sites")


def find_sources(context: Context, tally: Tally, has_readings: bool = False) -> dict[str, Source]:
    sources = {}
    required = ["readings", "events"] if context.needs_events else ["readings"]
    for layout in LAYOUTS:
        if layout.name in required or context.is_given(layout.name):
            try:
                sources[layout.name] = find_source(context, layout, has_readings and layout.name == "readings")
            except InputError as error:
                tally.fault(layout.name, UNREADABLE_FILE, str(error))
    return sources


def event_days(events: Iterable[Event]) -> set[int]:
    """Counted from 1970, in UTC."""
    return {hour // 24 for event in events for hour in event.hours}


def _weather_and_lookups(
    context: Context, sources: dict[str, Source], events: list[Event], tally: Tally
) -> tuple[stations.StationWeather, Lookups]:
    settings, sectors = context.study.inputs.weather, {}
    found = stations.StationWeather(None, pd.DataFrame())
    places, only_station = pd.DataFrame(columns=["latitude", "longitude"]), None
    if not context.is_given("weather"):
        only_station = NO_STATION
    if source := sources.get("rates"):
        rates = read_on_driver(context, source, meters_input.clean_rates, meters_input.RATES_SCHEMA, tally)
        sectors = meters_input.sector_of_rate(rates, tally)
    source = sources.get("weather")
    if source and (rows := read_on_driver(context, source, weather_input.clean_weather, weather_input.SCHEMA, tally)):
        observations = rows.to_pandas(strings_to_categorical=True)
        found = stations.hourly_weather(
            observations, context.clock, settings.max_gap_hours, tally, context.study.validation, event_days(events)
        )
    if (weather := found.hourly) is not None:
        suspect_weather(weather, context.clock, tally)
        needed = np.unique([hour for window in context.windows(events).values() for hour in window[0]])
        places = stations.places(observations)
        only_station = places.index[0] if len(places) == 1 else None
        places = places[(stations.coverage(weather, needed).reindex(places.index) >= settings.min_coverage)]
    last_day = max((event.last_day.isoformat() for event in events), default="9999")
    return found, Lookups(sectors, places, only_station, settings.max_station_km, last_day)
