"""What ingest's tasks do to a file, run in this process."""

from dataclasses import dataclass, replace

import pandas as pd
import pyarrow as pa

from drspark.inputs.formats.detect import read_piece
from drspark.inputs.formats.files import Piece, local_files
from drspark.inputs.layouts import events, meters, participation, readings, stations, weather
from drspark.inputs.layouts.dispatches import gather_events
from drspark.inputs.tally import Outcome, Tally
from drspark.inputs.verdicts import judge_registers, judge_rows, suspect_readings, suspect_weather
from drspark.methods.calendar.clock import Clock
from drspark.methods.cleaning.registers import register_use
from drspark.reports.table_rows import unpacked
from drspark.settings.inputs import ReadingsInput
from drspark.settings.study import load_study
from drspark.settings.validation import Validation
from drspark.stages.common.tasks.outputs import Outputs
from drspark.stages.ingest.program import PROGRAM_INPUTS
from drspark.stages.ingest.readings.arrivals import tiles_of_batches
from drspark.stages.ingest.readings.bucket import ATTRIBUTES, MONTH_ROWS, OUTPUTS, SUMMARY, Bucket, UpdatePlan

PACIFIC = "America/Los_Angeles"


@dataclass
class Read:
    rows: pd.DataFrame
    tally: Tally
    damaged: pd.DataFrame | None = None

    def counts(self, outcome):
        records = [row for row in self.tally.records() if row["outcome"] == outcome]
        return {
            reason: sum(row["rows"] for row in records if row["reason"] == reason)
            for reason in {row["reason"] for row in records}
        }


def _batches(layout, path, tally, study_zone, parts=1, **settings):
    study = load_study({"timezone": study_zone, "inputs": {layout.name: settings}})
    layout = layout.set_by(getattr(study.inputs, layout.name))
    for file in local_files(str(path), layout.name):
        for part in range(parts):
            yield from read_piece(Piece(file, part, parts), layout, tally)


def _judged(name, path, rows, tally):
    """This also holds every test to: rows read = rows used + rows merged + rows rejected."""
    judge_rows(name, str(path), tally, max_rejected_share=1)
    tally.raise_faults()
    return Read(rows, tally)


def read_readings(path, study_zone=PACIFIC, checks_kind=False, **settings):
    """Hourly rows of meter_id, start and kwh."""
    tally, packed = Tally(), []
    to_use = register_use if settings.get("cumulative") else None
    batches = _batches(readings.LAYOUT, path, tally, study_zone, **settings)
    if tiles := list(tiles_of_batches(batches, tally, {}, 1, Clock(study_zone))):
        plan, out = UpdatePlan(Clock(study_zone), meters_are_listed=False, to_use=to_use), Outputs(OUTPUTS)
        bucket = Bucket(plan, pa.Table.from_batches(tiles), ATTRIBUTES.empty_table(), SUMMARY.empty_table(), out)
        bucket.update()
        tally.absorb([bucket.tally.to_json()])
        packed = out.batches[MONTH_ROWS.name]
    if checks_kind:
        judge_registers(str(path), tally, ReadingsInput(cumulative=bool(to_use)), least_meters=0)
    suspect_readings(tally, load_study({"timezone": study_zone}).inputs.readings)
    return _judged("readings", path, packed and pa.Table.from_batches(unpacked(packed)).to_pandas(), tally)


def _cleaned(layout, clean, path, study_zone, settings):
    tally = Tally()
    return pa.concat_tables([clean(batch) for batch in _batches(layout, path, tally, study_zone, **settings)]), tally


def read_weather(path, study_zone=PACIFIC, validation=None, **settings):
    rows, tally = _cleaned(weather.LAYOUT, weather.clean_weather, path, study_zone, settings)
    found = stations.hourly_weather(rows.to_pandas(), Clock(study_zone), 6, tally, Validation(**validation or {}))
    if found.hourly is not None:
        suspect_weather(found.hourly, Clock(study_zone), tally)
    return replace(_judged("weather", path, found.hourly, tally), damaged=found.damaged)


def read_events(path, study_zone=PACIFIC, **settings):
    rows, tally = _cleaned(events.LAYOUT, events.clean_events, path, study_zone, settings)
    return _judged("events", path, gather_events(rows, tally).events, tally)


def _read_plainly(layout, clean, path, settings):
    rows, tally = _cleaned(layout, clean, path, PACIFIC, settings)
    tally.add(layout.name, Outcome.USED, rows.num_rows)
    return _judged(layout.name, path, rows.to_pandas(maps_as_pydicts="strict"), tally)


def read_meters(path, **settings):
    return _read_plainly(meters.LAYOUT, meters.clean_meters, path, settings)


def read_participation(path, **settings):
    return _read_plainly(participation.LAYOUT, participation.clean_participation, path, settings)


def read_optional(name, path, **settings):
    layout, clean, _ = next(each for each in PROGRAM_INPUTS if each[0].name == name)
    return _read_plainly(layout, clean, path, settings)


def saved(folder, text, name="input.csv", encoding="utf-8"):
    (folder / name).write_bytes(text.encode(encoding))
    return folder / name
