"""The clean inputs."""

import pyarrow as pa

from drspark.lake.tables.damage import damage_found_by
from drspark.lake.tables.table import BYTES, COUNT, DAY, FLAG, INSTANT, NUMBER, TEXT, Table, columns
from drspark.methods.cleaning.suspicions import SUMS

_METER = {"meter_id": TEXT, "sector": TEXT, "climate_zone": TEXT, "solar": FLAG, "station_id": TEXT}
METER_COLUMNS = tuple(_METER)


METERS = Table(
    "meters",
    "ingest",
    columns(
        **_METER,
        derived=TEXT,
        flags=TEXT,
        set_apart=TEXT,
    ),
    ("meter_id",),
    is_large=True,
)
EVENTS = Table(
    "events",
    "ingest",
    columns(event_id=TEXT, name=TEXT, start=INSTANT, end=INSTANT, notified_at=INSTANT, direction=TEXT),
    ("start", "event_id"),
)
PARTICIPATION = Table(
    "participation", "ingest", columns(meter_id=TEXT, event_id=TEXT), ("meter_id", "event_id"), is_large=True
)
ASSIGNMENTS = Table(
    "assignments",
    "ingest",
    columns(meter_id=TEXT, event_id=TEXT, assignment=TEXT, complied=FLAG, listed_as=TEXT),
    ("meter_id", "event_id"),
    is_large=True,
)
WEATHER = Table(
    "weather",
    "ingest",
    columns(
        station_id=TEXT,
        hour_start=INSTANT,
        temp_f=NUMBER,
        interpolated=FLAG,
        humidity_percent=NUMBER,
        irradiance_w_m2=NUMBER,
    ),
    ("station_id", "hour_start"),
)
READINGS = Table(
    "readings",
    "ingest",
    columns(
        **_METER,
        start=INSTANT,
        end=INSTANT,
        encoding=TEXT,
        packed=BYTES,
        steps_per_hour=COUNT,
        steps_encoding=TEXT,
        steps_packed=BYTES,
    ),
    ("meter_id", "start"),
    partitions=("sector", "zone_code", "solar"),
    codes={"zone_code": "climate_zone"},
    is_large=True,
)
# Every row of readings as it was delivered, from which `readings` follows. See `lake/readings/tiles.py`.
TILES = Table(
    "work_tiles",
    "ingest",
    columns(
        origin=TEXT,  # the fingerprint of its file
        layer=COUNT,  # a higher one corrects a lower
        update=COUNT,  # which of the lake's updates brought it
        arrival=COUNT,  # its place in that update
        is_retraction=FLAG,  # its rows have left a Delta table
        first_stamp=COUNT,
        last_stamp=COUNT,
        **dict.fromkeys(("meter_ids", "axis", "odd", "packed", "widths"), BYTES),
    ),
    ("update", "arrival"),
    is_large=True,
    uncompressed=("packed",),
)
# What the tiles have given for each meter, so that a night need not go over its history.
METER_SUMMARIES = Table(
    "work_meter_summaries",
    "ingest",
    columns(
        meter_id=TEXT,
        **dict.fromkeys(("verdict", "interval", "kinds", "first_hour", "stop_hour"), COUNT),
        **dict.fromkeys(SUMS, NUMBER),
    ),
    ("meter_id",),
    is_large=True,
)
# Only in lakes of format 1: with inputs.readings.cumulative, each meter's reads as the files gave them.
REGISTER_READS = Table(
    "work_register_reads",
    "ingest",
    columns(meter_id=TEXT, readings=COUNT, runs=BYTES, encoding=TEXT, packed=BYTES),
    ("meter_id",),
    is_large=True,
)
DELIVERIES = Table(
    "deliveries",
    "ingest",
    columns(delivery=COUNT, fingerprint=TEXT, start=INSTANT, end=INSTANT, is_sub_hourly=FLAG),
    ("delivery", "start"),
    has_spare=True,
)
INPUT_FILES = Table(
    "input_files",
    "ingest",
    columns(
        input=TEXT,
        path=TEXT,
        bytes=COUNT,
        modified=COUNT,
        fingerprint=TEXT,
        delivery=COUNT,
        start=INSTANT,
        end=INSTANT,
        first_meter_id=TEXT,
        last_meter_id=TEXT,
        is_gone=FLAG,
    ),
    ("input", "delivery", "path"),
    has_spare=True,
)
# Meters whose readings are not kept.
GAS_METERS = Table("work_gas_meters", "ingest", columns(meter_id=TEXT), ("meter_id",), is_large=True, has_spare=True)
# Only in lakes of format 1.
UNKNOWN_METERS = Table(
    "work_unknown_meters", "ingest", columns(meter_id=TEXT), ("meter_id",), is_large=True, has_spare=True
)
# The meters that the readings hold, and whose each file is that gives no id of its own.
CENSUS = Table(
    "work_census",
    "ingest",
    columns(
        meter_id=TEXT,
        exports=FLAG,  # only earlier releases fill these two
        mean_kw=NUMBER,
        file=TEXT,
        given=TEXT,
        is_named_by_file=FLAG,
        customer=TEXT,
        days=pa.list_(COUNT),
        marks=pa.list_(COUNT),
    ),
    ("meter_id", "file"),
    has_spare=True,
)
OTHER_EVENTS = Table(
    "other_events",
    "ingest",
    columns(meter_id=TEXT, program=TEXT, start=INSTANT, end=INSTANT),
    ("start", "program", "meter_id"),
    is_large=True,
)
BIDS = Table(
    "bids",
    "ingest",
    columns(resource_id=TEXT, event_id=TEXT, start=INSTANT, end=INSTANT, bid_kw=NUMBER, price_per_kwh=NUMBER),
    ("event_id", "resource_id", "start"),
    is_large=True,
)
NOMINATIONS = Table(
    "nominations",
    "ingest",
    columns(resource_id=TEXT, month=DAY, nominated_kw=NUMBER, price_per_kw_month=NUMBER),
    ("resource_id", "month"),
    is_large=True,
)
CONTROL_GROUP = Table("control_group", "ingest", columns(meter_id=TEXT), ("meter_id",), is_large=True)
SCENARIO_WEATHER = Table(
    "scenario_weather",
    "ingest",
    columns(station_id=TEXT, weather=TEXT, month=COUNT, hour_ending=COUNT, temp_f=NUMBER),
    ("station_id", "weather", "month", "hour_ending"),
)
ENROLMENT = Table(
    "enrolment",
    "ingest",
    columns(year=COUNT, month=COUNT, size=TEXT, lca=TEXT, customers=NUMBER, portfolio_customers=NUMBER),
    ("year", "month", "size", "lca"),
)
UPCOMING_EVENTS = Table("upcoming_events", "ingest", EVENTS.schema, EVENTS.order)
# Only of the upcoming events whose participants are listed.
UPCOMING_PARTICIPATION = Table(
    "upcoming_participation", "ingest", PARTICIPATION.schema, PARTICIPATION.order, is_large=True
)
WEATHER_FORECAST = Table(
    "weather_forecast", "ingest", columns(station_id=TEXT, hour_start=INSTANT, temp_f=NUMBER), WEATHER.order
)
# An hour that its rows do not wholly cover is absent.
PRICES = Table(
    "prices", "ingest", columns(location=TEXT, hour_start=INSTANT, price_per_mwh=NUMBER), ("location", "hour_start")
)
EMISSIONS = Table(
    "emissions", "ingest", columns(location=TEXT, hour_start=INSTANT, kg_per_mwh=NUMBER), ("location", "hour_start")
)
INGEST_COUNTS = Table(
    "ingest_counts",
    "ingest",
    columns(input=TEXT, file=TEXT, outcome=TEXT, reason=TEXT, rows=COUNT, example=TEXT),
    ("input", "outcome", "reason", "file"),
    has_spare=True,
)
DAMAGE_OF_INGEST = damage_found_by("ingest")
