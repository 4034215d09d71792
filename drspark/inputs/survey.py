"""A study file, written from what a folder holds."""

import glob
import json
import os
import re
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import pyarrow.compute as pc

from drspark.errors import InputError
from drspark.inputs.columns import values
from drspark.inputs.columns.layout import Layout, key_of
from drspark.inputs.columns.raw_rows import RawRows
from drspark.inputs.formats.detect import read_piece
from drspark.inputs.formats.files import Piece, is_delta_table, is_hidden
from drspark.inputs.layouts import events, forecast, grid_series, meters, participation, program, readings, weather
from drspark.inputs.tally import Tally
from drspark.settings.countries import calendar_of_zone
from drspark.settings.study import Study, load_study

REQUIRED = ("readings", "weather", "events")
OPTIONAL = {
    "meters": "those in the readings will be one stratum, and use the only weather station.",
    "participation": "every meter will be taken to have taken part in every event.",
}
DEFAULT_TIMEZONE = "America/Los_Angeles"
_METER_SIGNS = {"sector", "climate_zone", "solar", "station_id", "rate_code", "meter_type", "zip_code", "latitude"}


def _has(*names: str) -> Callable[[RawRows], bool]:
    return lambda batch: not batch.columns.keys().isdisjoint(names)


def _lists_events(batch: RawRows) -> bool:
    """Readings have starts and ends too, but each starts as the last one ends."""
    if "event_id" in batch.columns:
        return True
    starts, ends = (values.text(batch, name if name in batch.columns else "start") for name in ("start", "end"))
    return 2 * values.mask_of(pc.equal(starts[1:], ends[:-1])).sum() < len(batch) or "duration" in batch.columns


def _names_its_rate(batch: RawRows) -> bool:
    """Readings and events may have a price beside them, and any input a column called `value`."""
    header = batch.headers.get(grid_series.PRICE) or batch.headers[grid_series.EMISSION_RATE]
    if re.search(
        r"price|lmp" if batch.layout.name == "prices" else r"emission|co2|moer", key_of(Piece(batch.file).stem)
    ):
        return True
    if grid_series.is_of_watttime(batch) or "hour_of_year" in batch.columns:
        return grid_series.is_of_watttime(batch) == (batch.layout.name == "emissions")
    return key_of(header) in ("lmp", "spp", "moer")


# In the order in which they are tried, each with what a file must show besides the columns that the input needs.
_KINDS: list[tuple[Layout, Callable[[RawRows], object], Callable[[RawRows], object]]] = [
    (program.OTHER_EVENTS, program.clean_other_events, bool),
    (program.CONTROL_GROUP, program.clean_control_group, bool),
    (program.BIDS, program.clean_bids, bool),
    (program.NOMINATIONS, program.clean_nominations, lambda batch: key_of(batch.headers["nominated_kw"]) != "kw"),
    (forecast.SCENARIO_WEATHER, forecast.clean_scenario_weather, bool),
    (forecast.ENROLMENT, forecast.clean_enrolment, bool),
    (grid_series.EMISSIONS, grid_series.clean_series, _names_its_rate),
    (grid_series.PRICES, grid_series.clean_series, _names_its_rate),
    (weather.FORECAST_LAYOUT, weather.clean_weather, bool),
    (events.UPCOMING_LAYOUT, events.clean_events, bool),
    (weather.LAYOUT, weather.clean_weather, lambda batch: not batch.layout.is_named_by_file),
    (readings.LAYOUT, readings.clean_readings, bool),
    (weather.LAYOUT, weather.clean_weather, bool),
    (events.LAYOUT, events.clean_events, _lists_events),
    (participation.LAYOUT, participation.clean_participation, _has("event_id", "members")),
    (
        meters.LAYOUT,
        meters.clean_meters,
        lambda batch: "meter_id" in batch.columns and _has(*_METER_SIGNS, "site_id")(batch),
    ),
    (meters.SITES_LAYOUT, meters.clean_meters, _has(*_METER_SIGNS, "said")),
    (meters.LAYOUT, meters.clean_meters, _has(*_METER_SIGNS)),
    (meters.RATES_LAYOUT, meters.clean_rates, bool),
    (participation.LAYOUT, participation.clean_participation, bool),
]
# Their columns would fit other inputs too.
_KNOWN_BY_NAME = {
    "other_events": "otherevent|otherprogram|outage",
    "control_group": "control",
    "upcoming": "upcoming",
    "weather_forecast": "forecast",
}


@dataclass
class Survey:
    timezone: str
    homes: set[str] = field(default_factory=set)  # the time zones of the utilities whose layouts were seen
    paths: dict[str, list[str]] = field(default_factory=lambda: defaultdict(list))
    problems: dict[str, list[str]] = field(default_factory=lambda: defaultdict(list))
    unrecognised: list[str] = field(default_factory=list)
    events_name_meters: bool = False

    @property
    def missing(self) -> list[str]:
        return [name for name in REQUIRED if name not in self.paths]

    @property
    def assumed(self) -> dict[str, str]:
        """What stands in for each input that may be left out, and that no file looked like."""
        assumed = {name: text for name, text in OPTIONAL.items() if name not in self.paths}
        if "sites" in self.paths:
            assumed.pop("meters", None)
        if "participation" in assumed and self.events_name_meters:
            assumed["participation"] = "the meter ids in the events will say who took part."
        return assumed


def write_study(folder: Path, timezone: str | None, engine: str | None = None) -> tuple[Path, Survey]:
    """Without a `timezone`, it is that of the utility whose files these are, if they show one."""
    file = folder / "study.toml"
    if not folder.is_dir():
        raise InputError(f"{folder}: there is no such folder.")
    if file.exists():
        raise InputError(f"{file}: there is a study file already. Move it away to have a new one written.")
    survey = _survey(folder, timezone or DEFAULT_TIMEZONE)
    if not timezone and len(survey.homes) == 1 and survey.timezone not in survey.homes:
        survey = _survey(folder, *survey.homes)
    if not survey.paths:
        raise InputError(f"{folder}: no file here looks like {', '.join(REQUIRED[:-1])} or {REQUIRED[-1]}.")
    named = f'\n[spark]\nengine = "{engine}"\n' if engine else ""
    try:
        file.write_text(_as_toml(folder, survey) + named, encoding="utf-8")
    except OSError as error:
        raise InputError(f"{file}: cannot be written: {error.strerror}.") from None
    return file, survey


def _survey(folder: Path, timezone: str) -> Survey:
    survey = Survey(timezone)
    survey.paths.update(_sort_folder(folder, folder, load_study({"timezone": timezone}), survey))
    return survey


def _sort_folder(folder: Path, top: Path, study: Study, survey: Survey) -> dict[str, list[str]]:
    """The paths of each input. A folder that holds one input and nothing else stands for its files."""
    found: dict[str, list[str]] = defaultdict(list)
    unrecognised = len(survey.unrecognised)
    for entry in sorted(folder.iterdir()):
        if is_hidden(entry.name) or is_delta_table(str(entry / "ingest_counts")):
            continue
        if entry.is_dir() and not is_delta_table(str(entry)):
            for name, paths in _sort_folder(entry, top, study, survey).items():
                found[name] += paths
            continue
        sample = next(iter(glob.glob(f"{glob.escape(str(entry))}/**/part-*.parquet", recursive=True)), str(entry))
        names = _recognise(sample, study, survey)
        for name in names:
            found[name].append(entry.relative_to(top).as_posix())
        if not names:
            survey.unrecognised.append(entry.relative_to(top).as_posix())
    holds_one_input = len(found) == 1 and len(survey.unrecognised) == unrecognised
    if folder != top and holds_one_input and not any(folder.rglob("_delta_log")):
        return {name: [folder.relative_to(top).as_posix()] for name in found}
    return found


def _recognise(path: str, study: Study, survey: Survey) -> list[str]:
    """The input that a file is. A workbook may hold several."""
    names: list[str] = []
    if path.lower().endswith((".md", ".toml", ".pdf", ".py", ".log")) or re.match("(?i)readme", os.path.basename(path)):
        return names
    for layout, clean, is_likely in _KINDS:
        if not re.search(_KNOWN_BY_NAME.get(layout.name, ""), key_of(Piece(path).stem)):
            continue
        tally = Tally()
        try:
            batch = next(read_piece(Piece(path), layout.set_by(getattr(study.inputs, layout.name)), tally))
        except (InputError, StopIteration):
            continue
        columns, sheet = set(batch.columns), batch.sheet
        if not is_likely(batch) or (names and (not sheet or sheet != layout.name)) or layout.name in names:
            continue
        first_cell = batch.headers.get("members")
        if first_cell and not (layout.meaning(first_cell) or key_of(first_cell) in key_of(Piece(path).stem)):
            continue  # any text is a column of something
        try:
            clean(batch)
        except InputError as error:
            tally.fault(layout.name, "unclear", str(error))
        tally.resolve_doubts(layout.name)
        if layout.name == "participation" and tally.faults() and "event_id" not in columns:
            continue
        names.append(layout.name)
        survey.events_name_meters |= layout.name == "events" and "meter_id" in columns
        if (download := batch.layout.download) and download.home:
            survey.homes.add(download.home)
        survey.problems[layout.name] = survey.problems[layout.name] or tally.faults()
    return names


def _as_toml(folder: Path, survey: Survey) -> str:
    def quoted(text: str) -> str:
        return json.dumps(text, ensure_ascii=False)

    def comment(text: str) -> str:
        return "# " + re.sub(r"[\x00-\x1f\x7f]", " ", text)

    lines = [
        "# A drspark study. Paths are relative to this file. Check it with: drspark check study.toml",
        f"name = {quoted(folder.resolve().name)}",
        f"timezone = {quoted(survey.timezone)}  # the clock that customers live by; change it if it is not theirs",
        *_holidays_lines(survey.timezone),
        'lake = "lake"  # where the results go',
    ]
    for name in dict.fromkeys(["readings", "weather", "meters", "events", "participation", *survey.paths]):
        if paths := survey.paths.get(name):
            listed = (
                quoted(paths[0]) if len(paths) == 1 else "[\n" + "".join(f"  {quoted(each)},\n" for each in paths) + "]"
            )
            lines += ["", f"[inputs.{name}]", f"path = {listed}"]
            lines += [comment(f"To settle: {problem}") for problem in survey.problems[name]]
            lines += _HINTS.get(name, [])
        elif name in survey.assumed:
            lines += [
                "",
                f"# No file looked like {name}, so {survey.assumed[name]}",
                f"# [inputs.{name}]",
                '# path = ""',
            ]
        elif name in survey.missing:
            lines += ["", f"# No file looked like {name}. Name it, and map any header that is not known:"]
            lines += [f"# [inputs.{name}]", '# path = ""', "# columns = { }"]
    if survey.unrecognised:
        lines += ["", "# Not recognised, and not used:", *(comment(f"  {path}") for path in survey.unrecognised)]
    return "\n".join(lines) + "\n"


def _holidays_lines(timezone: str) -> list[str]:
    taken = calendar_of_zone(timezone)
    if taken.country == "US":  # to write the key would replace the six holidays of the US markets' presets
        return ['# holidays = "US"  # as it is, each market\'s preset keeps its own, and all else has these']
    return [f"# {taken.remark}.", f"holidays = {json.dumps(taken.holidays or [])}"]


_ZONE_HINT = '# timezone = "UTC"  # if stamps without an offset are not local; "standard" for no daylight saving'
_HINTS = {
    "readings": [
        _ZONE_HINT,
        '# stamps = "end"  # if a stamp marks the end of its interval',
        '# unit = "kWh"  # or Wh, MWh, kW, W, MW, if the file does not say',
        "# zero_is_missing = true  # if meters report 0 when they report nothing",
    ],
    "weather": [_ZONE_HINT, '# unit = "C"  # or "F", if the file does not say'],
}
