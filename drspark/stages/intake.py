"""Reading every input and holding them against each other, for `ingest` and for `check`."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from pyspark.sql import DataFrame

from drspark.errors import InputError
from drspark.inputs import events as events_input
from drspark.inputs import meters as meters_input
from drspark.inputs import participation as participation_input
from drspark.inputs import readings as readings_input
from drspark.inputs import stations
from drspark.inputs import weather as weather_input
from drspark.inputs.derive import Lookups
from drspark.inputs.tally import UNREADABLE_FILE, Tally
from drspark.inputs.verdicts import judge_rows, suspect_readings, suspect_weather
from drspark.methods.periods import Event, in_order
from drspark.stages.context import Context, check_meter_columns
from drspark.stages.ingest_flags import with_findings
from drspark.stages.ingest_meters import distinct_meters
from drspark.stages.ingest_participation import distinct_participation
from drspark.stages.ingest_program import PROGRAM_INPUTS, program_inputs
from drspark.stages.ingest_readings import hourly_readings
from drspark.stages.scan import collect, split_tally
from drspark.stages.sources import Source, open_source

LAYOUTS = (
    events_input.LAYOUT,
    weather_input.LAYOUT,
    meters_input.RATES_LAYOUT,
    meters_input.SITES_LAYOUT,
    meters_input.LAYOUT,
    participation_input.LAYOUT,
    readings_input.LAYOUT,
    *(layout for layout, *_ in PROGRAM_INPUTS),
)


@dataclass
class Intake:
    """The clean inputs. When checking, one that could not be read is None or empty."""

    events: list[Event] = field(default_factory=list)
    weather: pd.DataFrame | None = None
    meters: DataFrame | None = None
    participation: DataFrame | None = None
    readings: DataFrame | None = None
    program: dict[str, DataFrame] = field(default_factory=dict)  # those of PROGRAM_INPUTS that are given
    # When checking, the spans of hours whose coverage `readings` holds for each meter.
    windows: list[range] = field(default_factory=list)


def take_in(context: Context, tally: Tally, *, checking: bool) -> Intake:
    """Needs an open scratch. A run stops at the first faults, before the long reads; a check goes on to the end."""
    study, found = context.study, Intake()
    sources = _open_sources(context, tally)

    def usable(*names: str) -> bool:
        for name in names:
            if name in sources:
                judge_rows(name, sources[name].label, tally, study.quality.max_rejected_share)
        if not checking:
            tally.raise_faults()
        return all(name in sources and tally.rows(name, "used") for name in names)

    usable()
    if source := sources.get("events"):
        rows = events_input.distinct_events(
            collect(context, source, events_input.clean_events, events_input.SCHEMA, tally), tally
        )
        found.events = in_order(
            Event.on(context.clock, row.event_id, row.start, row.end, row.name, row.notified_at)
            for row in rows.itertuples()
        )
    found.weather, lookups = _weather_and_lookups(context, sources, found.events, tally)
    usable("events", "weather", "rates")

    listed = None
    if "meters" in sources or "sites" in sources:
        station_ids = set() if found.weather is None else set(found.weather.station_id)
        listed, meter_count = distinct_meters(context, sources, lookups, station_ids, tally)
        try:
            check_meter_columns(study, listed.columns)
        except InputError as error:
            tally.fault("meters", "missing_column", str(error))
        usable("sites", "meters")
    if listed is None or not meter_count:
        listed, meter_count = None, 0
    event_ids = [event.event_id for event in found.events] if not tally.has_faults("events") else []
    if source := sources.get("participation"):
        found.participation, listed = distinct_participation(context, source, listed, event_ids, tally)
        usable("participation")
    found.program = program_inputs(context, sources, listed, event_ids, tally)
    usable(*(name for name in found.program if tally.rows(name, "read")))
    if source := sources.get("readings"):
        found.windows = list(dict.fromkeys(_windows(context, found.events))) if checking else []
        hours = hourly_readings(context, source, listed, meter_count, found.windows)
        found.readings = split_tally(context.lake.checkpoint(hours), tally)
        suspect_readings(tally, study.inputs.readings)
        if usable("readings") and listed:
            found.meters = with_findings(context, listed, found.readings, tally)
    return found


def _open_sources(context: Context, tally: Tally) -> dict[str, Source]:
    given = {name for name, settings in context.study.inputs if settings.is_given} | set(context.frames)
    required = {"readings", "weather", "events", "participation", "sites" if "sites" in given else "meters"}
    sources = {}
    for layout in LAYOUTS:
        if layout.name in given | required:
            try:
                sources[layout.name] = open_source(context, layout, tally)
            except InputError as error:
                tally.fault(layout.name, UNREADABLE_FILE, str(error))
    return sources


def _weather_and_lookups(
    context: Context, sources: dict[str, Source], events: list[Event], tally: Tally
) -> tuple[pd.DataFrame | None, Lookups]:
    settings, sectors = context.study.inputs.weather, {}
    weather, places, only_station = None, pd.DataFrame(columns=["latitude", "longitude"]), None
    if source := sources.get("rates"):
        rates = collect(context, source, meters_input.clean_rates, meters_input.RATES_SCHEMA, tally)
        sectors = meters_input.sector_of_rate(rates, tally)
    source = sources.get("weather")
    if source and (rows := collect(context, source, weather_input.clean_weather, weather_input.SCHEMA, tally)):
        observations = rows.to_pandas(strings_to_categorical=True)
        weather = stations.hourly_weather(observations, context.clock, settings.max_gap_hours, tally)
        suspect_weather(weather, context.clock, tally)
        needed = np.unique([hour for window in context.windows(events).values() for hour in window[0]])
        places = stations.places(observations)
        only_station = places.index[0] if len(places) == 1 else None
        places = places[(stations.coverage(weather, needed) >= settings.min_coverage).reindex(places.index)]
    last_day = max((event.last_day.isoformat() for event in events), default="9999")
    return weather, Lookups(sectors, places, only_station, settings.max_station_km, last_day)


def _windows(context: Context, events: list[Event]) -> list[range]:
    return [span for spans in context.windows(events).values() for span in spans]
