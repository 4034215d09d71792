"""Users' files to the lake's input tables. Nothing is replaced until every input has been read and accepted."""

from functools import partial

import pandas as pd

from drspark.errors import InputError
from drspark.inputs import events as events_input
from drspark.inputs import meters as meters_input
from drspark.inputs import participation as participation_input
from drspark.inputs import readings as readings_input
from drspark.inputs import weather as weather_input
from drspark.inputs.tally import UNREADABLE_FILE, Outcome, Tally
from drspark.lake import tables
from drspark.stages.context import Context, check_meter_columns
from drspark.stages.ingest_meters import distinct_meters, distinct_participation
from drspark.stages.ingest_readings import hourly_readings
from drspark.stages.scan import Source, collect, open_source, split_tally
from drspark.study import BASE_STRATA

LAYOUTS = (
    events_input.LAYOUT,
    weather_input.LAYOUT,
    meters_input.LAYOUT,
    participation_input.LAYOUT,
    readings_input.LAYOUT,
)


def ingest(context: Context) -> None:
    lake, inputs, tally = context.lake, context.study.inputs, Tally()
    sources = _open_sources(context, tally)

    def checked(*names: str) -> None:
        tally.raise_faults()
        for name in names:
            _require_rows(sources[name], tally)

    clean_events = partial(events_input.clean_events, settings=inputs.events)
    events = events_input.distinct_events(
        collect(context, sources["events"], clean_events, events_input.SCHEMA, tally), tally
    )
    clean_weather = partial(weather_input.clean_weather, settings=inputs.weather)
    observations = collect(context, sources["weather"], clean_weather, weather_input.SCHEMA, tally)
    weather = weather_input.hourly_weather(observations, context.clock, inputs.weather, tally)
    checked("events", "weather")

    with lake.scratch():
        meters = distinct_meters(context, sources["meters"], set(weather.station_id), tally)
        checked("meters")
        check_meter_columns(context.study, meters.columns)
        participation = distinct_participation(context, sources["participation"], meters, set(events.event_id), tally)
        checked("participation")
        hours = hourly_readings(context, sources["readings"], meters, tally.rows("meters", Outcome.USED))
        readings = split_tally(lake.checkpoint(hours), tally)
        checked("readings")

        lake.write(tables.READINGS, readings.hint("rebalance", *BASE_STRATA))
        lake.write(tables.METERS, meters, extra_columns=sorted(tally.extra_columns))
        lake.write(tables.PARTICIPATION, participation)
    instants = {name: pd.to_datetime(events[name], unit="s", utc=True) for name in ("start", "end")}
    lake.write(tables.EVENTS, events.assign(**instants))
    lake.write(tables.WEATHER, weather)
    lake.write(tables.INGEST_COUNTS, pd.DataFrame(tally.records()))


def _open_sources(context: Context, tally: Tally) -> dict[str, Source]:
    sources = {}
    for layout in LAYOUTS:
        try:
            sources[layout.name] = open_source(context, layout)
        except InputError as error:
            tally.fault(layout.name, UNREADABLE_FILE, str(error))
    tally.raise_faults()
    return sources


def _require_rows(source: Source, tally: Tally) -> None:
    name = source.layout.name
    if tally.rows(name, Outcome.USED):
        return
    rejected = [row for row in tally.records() if (row["input"], row["outcome"]) == (name, Outcome.REJECTED)]
    if not rejected:
        raise InputError(f"{source.label}: the {name} input has no rows.")
    worst = max(rejected, key=lambda row: row["rows"])
    raise InputError(
        f"{source.label}: none of the {name} rows is usable. {worst['rows']:,} were rejected as {worst['reason']}. "
        f"For example: {worst['example']}."
    )
