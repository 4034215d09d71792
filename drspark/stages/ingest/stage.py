"""Users' files to the lake's input tables, reading only what has changed."""

import logging
from dataclasses import replace

import pandas as pd
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from drspark.engine.base import is_frame
from drspark.inputs.tally import Outcome, Tally
from drspark.inputs.verdicts import suspect_events
from drspark.lake import tables
from drspark.methods.calendar.events import Event
from drspark.stages.common.columns import FINDINGS, check_meter_columns
from drspark.stages.common.context import Context
from drspark.stages.common.fingerprints import digest, row_sum
from drspark.stages.ingest import flags as ingest_flags
from drspark.stages.ingest.changes import (
    OF_FORMAT_1,
    READINGS,
    InputChanges,
    as_rows,
    input_changes,
    stored_files,
)
from drspark.stages.ingest.counts import are_counts_outdated, write_counts
from drspark.stages.ingest.delivery import Delivery
from drspark.stages.ingest.delta_input.position import Position
from drspark.stages.ingest.delta_input.window import StampColumn
from drspark.stages.ingest.moves import with_new_start
from drspark.stages.ingest.program import PROGRAM_INPUTS
from drspark.stages.ingest.reader import CALENDAR, CUSTOMERS, InputReader, event_days, lists_meters
from drspark.stages.ingest.recovery import give_up_damaged_inputs
from drspark.stages.ingest.series import SERIES, SERIES_INPUTS
from drspark.stages.ingest.store import relabel, upgrade_readings
from drspark.stages.ingest.stored_days.span import note_span

# Beside the inputs' fingerprints: that of the settings, and of what the customers' inputs were held against.
SETTINGS, AGAINST = "settings", "calendar"


def settings_fingerprint(context: Context) -> str:
    """Of those that say which meters are set apart, and which hours a station must cover."""
    study = context.study
    return digest(study.quality.set_apart, study.matching.sampling_days, study.matching.batch_days)


def ingest(context: Context) -> bool:
    """Bring the input tables up to date, and say whether anything was read."""
    lake, tally = context.lake, Tally()
    damaged, lost = give_up_damaged_inputs(context)
    found, before = input_changes(context, tally, damaged), lake.state.made_from.get("ingest", {})
    if tables.READINGS in damaged:
        found.start_over()
        found.is_rereading = False  # which would compare with what is left of them
    found.forget(lost)
    upgrade_readings(context)
    if found.dropped:
        logging.getLogger(__name__).warning(
            f"This run drops the readings of files that are no longer in the input: {found.dropped[0].path}, "
            f"{len(found.dropped):,} in all. To get them back, put the files in the input again."
        )
    found.fingerprints |= {SETTINGS: settings_fingerprint(context), AGAINST: before.get(AGAINST, "")}
    if damaged or before.get(SETTINGS) != found.fingerprints[SETTINGS]:
        found.changed.add("meters")
    _follow_renames(context, found)
    if found.changed:
        lake.start()
        with lake.scratch():
            _Ingest(context, found, InputReader(context, dict(found.sources), tally), before).run()
    if found.changed or set(found.files) != set(stored_files(context)) or are_counts_outdated(context, found):
        lake.write(tables.INPUT_FILES, as_rows(found.files))
        write_counts(context, found, tally)
    lake.state.made_from["ingest"] = found.fingerprints
    return bool(found.changed)


def _follow_renames(context: Context, found: InputChanges) -> None:
    if found.renamed and context.lake.has(tables.CENSUS):
        census = context.lake.collect(tables.CENSUS)
        paths = pa.array(
            [path and with_new_start(path, found.renamed) for path in census["file"].to_pylist()], tables.TEXT
        )
        context.lake.write(tables.CENSUS, census.set_column(census.schema.get_field_index("file"), "file", paths))


def _event_rows(events: list[Event]) -> pd.DataFrame:
    rows = pd.DataFrame([vars(event) for event in events], columns=tables.EVENTS.schema.names)
    times = {
        name: pd.to_datetime(rows[name].astype(float), unit="s", utc=True) for name in ("start", "end", "notified_at")
    }
    return rows.assign(**times)


class _Ingest:
    def __init__(self, context: Context, found: InputChanges, reader: InputReader, before: dict[str, str]) -> None:
        self.context, self.lake, self.found, self.reader, self.before = context, context.lake, found, reader, before
        self.contents = self.lake.state.contents

    def run(self) -> None:
        found, reader, lake = self.found, self.reader, self.lake
        has_readings, are_listed = READINGS in found.changed, lists_meters(self.context)
        if has_readings and not are_listed:
            found.changed.add("meters")
        reads_calendar = bool(found.changed - {READINGS, *SERIES})
        series = [
            layout.name for layout, _, table in SERIES_INPUTS if layout.name in found.changed or not lake.has(table)
        ]
        reader.sources[READINGS] = found.sources[READINGS].only(file.path for file in found.to_read)
        reader.check_columns([*(CALENDAR + CUSTOMERS if reads_calendar else ()), *series, READINGS])
        rows_of_series = reader.read_series(series)
        if reads_calendar:
            reader.read_calendar()
            found.fingerprints[AGAINST] = self._calendar_fingerprint()
        is_calendar_new = found.fingerprints[AGAINST] != self.before.get(AGAINST)
        reads_customers = is_calendar_new or bool(found.changed & {*CUSTOMERS, "rates", "upcoming"})
        census_changed = self._take_census()

        # A list of meters is read before the readings, whose read is long. Without one, the readings make the list.
        delivery = Delivery(self.context, found, reader)
        if has_readings and not are_listed:
            delivery.read()
            delivery.bring_census_in_line()
        if reads_customers:
            reader.read_customers()
            self.contents.meter_count = reader.meter_count
        elif has_readings:
            reader.listed, reader.meter_count = ingest_flags.without_findings(self.context), self.contents.meter_count
            check_meter_columns(self.context.study, reader.listed.columns)
        if has_readings and are_listed:
            delivery.read()
        signs = delivery.store() if reader.listed else None

        if found.from_scratch:
            self._note_stamps()
            lake.clear(*filter(lake.has, OF_FORMAT_1))
        if reader.census and census_changed:
            lake.write(tables.CENSUS, reader.census.rows)
        if reads_calendar:
            self._write_calendar()
        lake.write_together(rows_of_series)
        note_span(self.context, event_days(self.context.catalog.events()), reader.tally)
        suspect_events(self.context.catalog.events(), [*map(int, self.contents.hours_by_day or ())], reader.tally)
        if reads_customers:
            self._write_customers()
        if signs is not None:
            self._write_meters(signs)

    def _take_census(self) -> bool:
        """Count the meters in the new readings, and say whether there is anything to store."""
        found, lake, source = self.found, self.lake, self.found.sources[READINGS]
        is_read_whole = (found.from_scratch and not found.gone) or (
            source.frame is not None and READINGS in found.changed
        )
        is_kept = lake.has(tables.CENSUS) and not is_read_whole
        earlier = lake.collect(tables.CENSUS) if is_kept else tables.CENSUS.schema.empty_table()
        new = self.reader.sources[READINGS] if READINGS in found.changed else replace(source.only([]), frame=None)
        self.reader.read_census(new, source, earlier)
        return not is_kept or bool(self.reader.census and len(self.reader.census.rows))

    def _calendar_fingerprint(self) -> str:
        reader, lookups = self.reader, self.reader.lookups
        assert lookups
        described = {
            name: each.to_json() if isinstance(each, pd.DataFrame) else each for name, each in vars(lookups).items()
        }
        if reader.dispatches and reader.dispatches.called is not None:
            described["called"] = reader.dispatches.called.to_json(orient="values")
        if reader.dispatches and reader.dispatches.dropped:
            described["dropped"] = sorted(reader.dispatches.dropped)
        stations = [] if reader.weather is None else sorted(set(reader.weather.station_id))
        return digest(described, stations, [(event.event_id, event.first_day) for event in reader.events])

    def _note_stamps(self) -> None:
        source, fingerprints = self.found.sources[READINGS], self.found.fingerprints
        if (position := Position.stored(fingerprints, READINGS)) and (stamps := StampColumn.of(self.context, source)):
            assert is_frame(source.frame)
            fingerprints |= replace(position, has_iso_stamps=stamps.is_iso(source.frame)).as_fingerprints(READINGS)

    def _write_calendar(self) -> None:
        self.lake.write_together(
            {
                tables.EVENTS: _event_rows(self.reader.events),
                tables.UPCOMING_EVENTS: _event_rows(self.reader.upcoming),
                tables.WEATHER: pd.DataFrame() if self.reader.weather is None else self.reader.weather,
                tables.DAMAGED_WEATHER: self.reader.damaged_weather,
            }
        )

    def _write_customers(self) -> None:
        reader, lake = self.reader, self.lake
        assert reader.listed and reader.participation
        lake.write(tables.PARTICIPATION, reader.participation)
        lake.write(tables.UPCOMING_PARTICIPATION, reader.upcoming_participation or pd.DataFrame())
        lake.write(tables.ASSIGNMENTS, reader.assignments or pd.DataFrame())
        for layout, _, table in PROGRAM_INPUTS:
            if layout.name in reader.program:
                lake.write(table, reader.program[layout.name])
        lake.clear(*(table for layout, _, table in PROGRAM_INPUTS if layout.name not in reader.program))
        has_gas = any(reader.tally.found(name, Outcome.REJECTED, "gas_meter")[0] for name in ("meters", "sites"))
        lake.write(tables.GAS_METERS, reader.listed.where("gas") if has_gas else pd.DataFrame())
        pairs = reader.participation.groupBy("meter_id").agg(
            F.array_append(F.collect_list("event_id"), "").alias("ids")
        )
        sums = pairs.select("meter_id", F.explode("ids").alias("event_id")).groupBy("event_id").agg(row_sum("meter_id"))
        self.contents.participants = {row[0]: row[1] for row in sums.collect()}
        self.contents.has_gas, self.contents.has_assignments = has_gas, reader.assignments is not None
        if reader.assignments is not None:
            by_event = reader.assignments.groupBy("event_id").agg(
                row_sum("meter_id", "assignment", "complied", "listed_as")
            )
            for event_id, assigned in by_event.collect():
                self.contents.participants[event_id] = digest(self.contents.participants.get(event_id), assigned)

    def _write_meters(self, signs: DataFrame) -> None:
        reader, earlier = self.reader, (self.contents.meters, self.contents.findings)
        assert reader.listed
        meters = ingest_flags.with_findings(self.context, reader.listed, signs, reader.tally)
        reader.tally.observe("meters", "findings")
        self.lake.write(tables.METERS, meters, sorted(set(meters.columns) - set(tables.METERS.schema.names)))
        self._note_meters()
        if not self.found.from_scratch and earlier != (self.contents.meters, self.contents.findings):
            relabel(self.context)

    def _note_meters(self) -> None:
        meters = self.lake.read(tables.METERS)
        names, derives = (
            [name for name in meters.columns if name not in ("flags", "derived", *FINDINGS)],
            F.col("derived").contains(ingest_flags.FROM_READINGS),
        )
        sums = (row_sum(*names).alias("listed"), row_sum("meter_id", *FINDINGS).alias("findings"))
        content, findings, derives_solar = meters.agg(*sums, F.count_if(derives) > 0).collect()[0]
        self.contents.meters, self.contents.findings = digest(names, content), findings
        self.contents.derives_solar = derives_solar
