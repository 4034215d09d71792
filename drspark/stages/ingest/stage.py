"""Users' files to the lake's input tables, reading only what has changed."""

import logging
from contextlib import nullcontext
from dataclasses import replace
from itertools import groupby

import pandas as pd
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from drspark.engine.base import is_frame
from drspark.inputs.tally import Outcome, Tally
from drspark.lake import tables
from drspark.lake.readings.month_rows import Extent
from drspark.stages.common.columns import FINDINGS, check_meter_columns
from drspark.stages.common.context import Context
from drspark.stages.common.fingerprints import digest, row_sum
from drspark.stages.ingest import flags as ingest_flags
from drspark.stages.ingest.changes import (
    READINGS,
    REPLACED_READINGS,
    InputChanges,
    as_rows,
    input_changes,
    stored_files,
)
from drspark.stages.ingest.counts import are_counts_outdated, write_counts
from drspark.stages.ingest.delta_input.position import Position
from drspark.stages.ingest.delta_input.update import changed_rows
from drspark.stages.ingest.delta_input.window import StampColumn
from drspark.stages.ingest.program import PROGRAM_INPUTS
from drspark.stages.ingest.reader import CALENDAR, CUSTOMERS, InputReader, event_days, lists_meters
from drspark.stages.ingest.readings import extents_of, take_changed_spans, touched_by
from drspark.stages.ingest.recovery import give_up_damaged_inputs, plan_recovery
from drspark.stages.ingest.sources import Source
from drspark.stages.ingest.store import (
    Spans,
    note_lost_readings,
    relabel,
    signs_of_meters,
    store_delivery,
    upgrade_readings,
)
from drspark.stages.ingest.stored_days.rereading import keeping_deliveries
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
    damaged = give_up_damaged_inputs(context)
    found, before = input_changes(context, tally, damaged), lake.state.made_from.get("ingest", {})
    plan_recovery(context, found)
    upgrade_readings(context)
    if found.dropped:
        logging.getLogger(__name__).warning(
            f"This run drops the readings of files that are no longer in the input: {found.dropped[0].path}, "
            f"{len(found.dropped):,} in all. To get them back, put the files in the input again."
        )
    found.fingerprints |= {SETTINGS: settings_fingerprint(context), AGAINST: before.get(AGAINST, "")}
    if damaged or before.get(SETTINGS) != found.fingerprints[SETTINGS]:
        found.changed.add("meters")
    if found.changed:
        with lake.scratch():
            _Ingest(context, found, InputReader(context, dict(found.sources), tally), before).run()
    if found.changed or set(found.files) != set(stored_files(context)) or are_counts_outdated(context, found):
        lake.write(tables.INPUT_FILES, as_rows(found.files))
        write_counts(context, found, tally)
    lake.state.made_from["ingest"] = found.fingerprints
    return bool(found.changed)


class _Ingest:
    def __init__(self, context: Context, found: InputChanges, reader: InputReader, before: dict[str, str]) -> None:
        self.context, self.lake, self.found, self.reader, self.before = context, context.lake, found, reader, before
        self.contents = self.lake.state.contents
        self.changed_spans: Spans = []  # by a Delta table's new version

    def run(self) -> None:
        found, reader, lake = self.found, self.reader, self.lake
        if READINGS in found.changed and not lists_meters(self.context):
            found.changed.add("meters")
        reads_calendar, new_paths = bool(found.changed - {READINGS}), [each.path for each in found.layers()[0]]
        reader.sources[READINGS] = found.sources[READINGS].only(new_paths)
        reader.check_columns([*(CALENDAR + CUSTOMERS if reads_calendar else ()), READINGS])
        if reads_calendar:
            reader.read_calendar()
            found.fingerprints[AGAINST] = self._calendar_fingerprint()
        census_changed = self._take_census()
        reads_customers = bool(found.changed & {*CUSTOMERS, "rates"}) or found.fingerprints[AGAINST] != self.before.get(
            AGAINST
        )
        if reads_customers:
            reader.read_customers()
            self.contents.meter_count = reader.meter_count
        elif READINGS in found.changed:
            reader.listed, reader.meter_count = (
                ingest_flags.without_findings(self.context),
                self.contents.meter_count,
            )
            check_meter_columns(self.context.study, reader.listed.columns)
        if reads_customers and not found.from_scratch:
            self._look_for_rejected_readings()

        if found.replayed or found.lost:
            self._replay()
        if found.advance:
            self._follow_table()
        with keeping_deliveries(self.context, self._next_delivery()) if found.is_rereading else nullcontext():
            signs = self._read_readings() if READINGS in found.changed and reader.listed else None
        if found.from_scratch:
            self._note_stamps()
        if reader.census and census_changed:
            lake.write(tables.CENSUS, reader.census.rows)
        if reads_calendar:
            self._write_calendar()
        if not lake.has(tables.REGISTER_READS):
            lake.clear(tables.REGISTER_READS)
        note_span(self.context, event_days(self.context.catalog.events()), reader.tally)
        if reads_customers:
            self._write_customers()
        if reader.listed is not None and (signs or reads_customers or self._flags_are_due()):
            meters = ingest_flags.with_findings(
                self.context,
                reader.listed,
                signs or signs_of_meters(self.context, reader.listed, reader.tally),
                reader.tally,
            )
            reader.tally.observe("meters", "findings")
            lake.write(
                tables.METERS, meters, extra_columns=sorted(set(meters.columns) - set(tables.METERS.schema.names))
            )
            self._note_meters()
            if not signs:
                relabel(self.context)

    def _take_census(self) -> bool:
        """Count the meters in the new readings, and say whether there is anything to store."""
        found, lake, source = self.found, self.lake, self.found.sources[READINGS]
        is_kept = lake.has(tables.CENSUS) and not found.from_scratch
        earlier = lake.collect(tables.CENSUS) if is_kept else tables.CENSUS.schema.empty_table()
        new = source.only(each.path for layer in found.layers() for each in layer)
        self.reader.read_census(new if READINGS in found.changed else replace(new, frame=None), source, earlier)
        return not is_kept or bool(self.reader.census and len(self.reader.census.rows))

    def _calendar_fingerprint(self) -> str:
        reader, lookups = self.reader, self.reader.lookups
        assert lookups and reader.weather is not None
        described = {
            name: each.to_json() if isinstance(each, pd.DataFrame) else each for name, each in vars(lookups).items()
        }
        return digest(described, sorted(set(reader.weather.station_id)), [event.event_id for event in reader.events])

    def _look_for_rejected_readings(self) -> None:
        """Those of meters that were not listed when they came, and now are."""
        assert self.reader.listed
        unkept = self.lake.read(tables.UNKNOWN_METERS).union(self.lake.read(tables.GAS_METERS))
        for row in (
            self.reader.listed.where(~F.col("gas")).join(unkept, "meter_id", "left_semi").select("meter_id").take(1)
        ):
            if not self.found.gone:
                self.found.start_over()
            else:
                remark = f"such as {row[0]!r}: its earlier readings were rejected, and their files may be gone"
                self.reader.tally.add("meters", Outcome.SUSPECTED, 1, "listed_after_its_readings", remark)

    def _replay(self) -> None:
        """Lay earlier deliveries over the readings again, in their order. Their rows have been counted already."""
        self.contents.hours_by_day = None  # so that they are counted afresh
        if lost := [(file.extent.start, file.extent.end) for file in self.found.lost if file.extent]:
            note_lost_readings(self.context, lost)
        for number, files in groupby(self.found.replayed, lambda file: file.delivery):
            source, tally = self.found.sources[READINGS].only(file.path for file in files), Tally()
            rows = replace(self.reader, tally=tally).read_readings(source, withdrawn=[])
            touched = [(extent.start, extent.end) for extent in touched_by(tally, source)]
            store_delivery(self.context, rows, number, self._fingerprint(False), touched, tally)

    def _follow_table(self) -> None:
        """Changes the hours that a Delta table's new version does, or else has all of it read."""
        found, reader, source = self.found, self.reader, self.found.sources[READINGS]
        assert found.advance and reader.listed
        rows = changed_rows(self.context, source, found.advance, reader.listed, reader.meter_count, reader.tally)
        if rows is None:
            found.start_over()
            found.is_rereading = True
            return
        self.changed_spans, number = take_changed_spans(reader.tally), self._next_delivery()
        store_delivery(self.context, rows, number, self._fingerprint(False), self.changed_spans, reader.tally)

    def _next_delivery(self) -> int:
        if self.found.sources[READINGS].frame is None or READINGS in self.context.frames:
            return self.found.delivery
        return 1 + int(max(self.lake.collect(tables.DELIVERIES)["delivery"].to_pylist(), default=0))

    def _note_stamps(self) -> None:
        source, fingerprints = self.found.sources[READINGS], self.found.fingerprints
        if (position := Position.stored(fingerprints, READINGS)) and (stamps := StampColumn.of(self.context, source)):
            assert is_frame(source.frame)
            fingerprints |= replace(position, has_iso_stamps=stamps.is_iso(source.frame)).as_fingerprints(READINGS)

    def _read_readings(self) -> DataFrame | None:
        """Returns rows of HOURS, if they are all that the lake now has."""
        found, reader = self.found, self.reader
        withdrawn, rows = self._withdrawn(), None
        layers = found.layers()
        for turn, files in enumerate(layers):
            is_first = found.from_scratch and not turn
            source = found.sources[READINGS].only(each.path for each in files)
            if not (is_first or files or withdrawn):
                continue
            rows = reader.read_readings(source, withdrawn=None if is_first else withdrawn)
            self._note_extents(source)
            number = max((each.delivery for each in files), default=found.delivery)
            touched = None if is_first else self._touched(source, withdrawn)
            store_delivery(self.context, rows, number, self._fingerprint(is_first), touched, reader.tally)
        return rows if found.from_scratch and len(layers) == 1 else None

    def _touched(self, source: Source, withdrawn: list[Extent]) -> list[tuple[int, int]]:
        if self.context.study.inputs.readings.cumulative:
            return take_changed_spans(self.reader.tally)
        return [(each.start, each.end) for each in (*touched_by(self.reader.tally, source), *withdrawn)]

    def _note_extents(self, source: Source) -> None:
        extents, found = extents_of(self.reader.tally, source), self.found
        found.files = [
            replace(each, extent=extents.get(each.path))
            if each.path in source.files and each.input == READINGS
            else each
            for each in found.files
        ]

    def _fingerprint(self, is_first: bool) -> str:
        """A later delivery's is never an earlier one's, even if it brings back the same files."""
        earlier = None if is_first else self.lake.state.versions["deliveries"]
        names = sorted(self.reader.tally.observed(READINGS, "named_by_file"))
        return digest(self.found.fingerprints[READINGS], earlier, *names)

    def _withdrawn(self) -> list[Extent]:
        """What a changed file held can simply be cut out only where no other file has readings."""
        found = self.found
        extents = [each.extent for each in found.withdrawn if each.extent]
        others = [each.extent for each in found.files if each.extent and each.input == READINGS]
        if not any(extent.meets(other) for extent in extents for other in others):
            return extents
        if not found.gone:
            found.start_over()
        else:
            remark = "rows that it no longer has stay in the lake, because not all files are there to read again"
            self.reader.tally.add(READINGS, Outcome.SUSPECTED, 1, "changed_file", remark, found.withdrawn[0].path)
            found.files += [replace(each, input=REPLACED_READINGS) for each in found.withdrawn]
        return []

    def _flags_are_due(self) -> bool:
        """Flags take a pass over all readings. Unless results rest on them, it waits until results are redone too."""
        found = self.found
        read = [each.extent for each in found.files if each.delivery == found.delivery and each.input == READINGS]
        starts = [each.start for each in read if each] + [start for start, _ in sorted(self.changed_spans)[:1]]
        are_late = all(map(self._is_late, starts))
        return bool(self._do_flags_matter() or not are_late or found.from_scratch or found.withdrawn)

    def _do_flags_matter(self) -> bool:
        return bool(self.context.study.quality.set_apart or self.contents.derives_solar)

    def _is_late(self, start: int) -> bool:
        """After the baseline period of every event."""
        windows = self.context.windows(self.reader.events or self.context.catalog.events())
        return start >= self.context.clock.start_of(max(spans[1].stop for spans in windows.values()))

    def _write_calendar(self) -> None:
        events = pd.DataFrame([vars(event) for event in self.reader.events], columns=tables.EVENTS.schema.names)
        times = {
            name: pd.to_datetime(events[name].astype(float), unit="s", utc=True)
            for name in ("start", "end", "notified_at")
        }
        self.lake.write_together(
            {
                tables.EVENTS: events.assign(**times),
                tables.WEATHER: self.reader.weather,
                tables.DAMAGED_WEATHER: self.reader.damaged_weather,
            }
        )

    def _write_customers(self) -> None:
        reader, lake = self.reader, self.lake
        assert reader.listed and reader.participation
        lake.write(tables.PARTICIPATION, reader.participation)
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
        self.contents.has_gas = has_gas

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
