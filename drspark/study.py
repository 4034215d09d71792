"""The study file, validated."""

import os
import re
import tomllib
from collections.abc import Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated, Any, Literal, get_args
from zoneinfo import ZoneInfo, available_timezones

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    ValidationError,
    model_validator,
)

from drspark.errors import InputError, suggestion
from drspark.settings.assessment import Assess
from drspark.settings.evaluation import Evaluate, Forecast
from drspark.settings.paths import StudyPath, is_url, resolve_path
from drspark.settings.publication import Publish
from drspark.settings.section import Positive, Section, Share
from drspark.settings.settlement import Holidays, Settlement

BASE_STRATA = ("sector", "climate_zone", "solar")
ENGINES = ("embedded", "spark")
STANDARD = "standard"
OFFSET = re.compile(r"[+-](0\d|1[0-4]):[0-5]\d")


def _known_timezone(name: str) -> str:
    if name not in (known := available_timezones()):
        hint = suggestion(name, known) or " Use an IANA name such as 'America/Los_Angeles'."
        raise ValueError(f"unknown time zone '{name}'.{hint}")
    return name


def _known_clock(name: str) -> str:
    return name if name == STANDARD or OFFSET.fullmatch(name) else _known_timezone(name)


def _known_encoding(name: str) -> str:
    try:
        "a".encode(name)
    except LookupError:
        raise ValueError(f"unknown encoding '{name}'. Use a name such as 'cp1252' or 'utf-16'.") from None
    return name


def _listed(paths: object) -> object:
    return paths if isinstance(paths, list) else [os.fspath(paths) if isinstance(paths, os.PathLike) else paths]


Timezone = Annotated[str, AfterValidator(_known_timezone)]


class Input(Section):
    path: Annotated[list[StudyPath], BeforeValidator(_listed)] = []
    table: str | None = None
    columns: dict[str, str] = {}
    sheet: str | None = None
    encoding: Annotated[str, AfterValidator(_known_encoding)] | None = None
    decimal: Literal[".", ","] | None = None
    date_order: Literal["mdy", "dmy"] | None = None
    _study_timezone: str = "UTC"

    @model_validator(mode="after")
    def _has_one_source(self) -> "Input":
        if self.path and self.table:
            raise ValueError("give a path or a table, not both.")
        if len({is_url(path) for path in self.path}) > 1:
            raise ValueError("the paths must be all local or all URLs.")
        return self

    @property
    def is_given(self) -> bool:
        return bool(self.path or self.table)

    @property
    def label(self) -> str:
        return self.table or ", ".join(self.path[:3]) + ", ..." * (len(self.path) > 3)

    @property
    def study_timezone(self) -> str:
        return self._study_timezone


class TimedInput(Input):
    timezone: Annotated[str, AfterValidator(_known_clock)] | None = None

    @property
    def zone(self) -> str:
        """The clock of stamps that carry no offset: an IANA name, or an offset such as -08:00."""
        return self.standard_zone if self.timezone == STANDARD else self.timezone or self._study_timezone

    @property
    def standard_zone(self) -> str:
        """That clock without daylight saving."""
        name = self._study_timezone if self.timezone in (None, STANDARD) else str(self.timezone)
        if OFFSET.fullmatch(name):
            return name
        seasons = (datetime(2024, month, 1, tzinfo=ZoneInfo(name)) for month in (1, 7))
        return max(seasons, key=lambda day: day.timestamp() - day.replace(tzinfo=UTC).timestamp()).isoformat()[-6:]


class SeriesInput(TimedInput):
    stamps: Literal["start", "end"] | None = None
    hour_numbers: Literal["elapsed", "clock"] | None = None


class ReadingsInput(SeriesInput):
    unit: Literal["kWh", "Wh", "MWh", "kW", "W", "MW"] | None = None
    zero_is_missing: bool = False


class WeatherInput(SeriesInput):
    unit: Literal["F", "C"] | None = None
    max_gap_hours: Annotated[int, Field(ge=0)] = 6
    min_coverage: Share = 0.85
    max_station_km: Annotated[float, Field(gt=0)] = 150


class Inputs(Section):
    readings: ReadingsInput = ReadingsInput()
    weather: WeatherInput = WeatherInput()
    meters: Input = Input()
    events: TimedInput = TimedInput()
    participation: Input = Input()
    sites: Input = Input()
    rates: Input = Input()
    other_events: TimedInput = TimedInput()
    bids: TimedInput = TimedInput()
    control_group: Input = Input()
    scenario_weather: Input = Input()
    enrolment: Input = Input()


class Quality(Section):
    max_rejected_share: Share = 0.2
    set_apart: list[Literal["stuck", "spike", "outsized"]] = []


class Eligibility(Section):
    min_coverage: Share = 0.85
    max_cvrmse: Annotated[float, Field(gt=0)] = 2.0
    cvrmse_mean: Literal["signed", "absolute"] = "signed"


class Matching(Section):
    strata: list[str] = []
    sampling_days: Annotated[int, Field(ge=8, le=366)] = 45
    batch_days: Positive = 7
    min_pool_ratio: Positive = 4
    small_group: Positive = 1000
    small_group_rounds: Positive = 4
    target_comparison_meters: Positive = 4000
    two_round_pool_ratio: Positive = 8
    advised_participants: Positive = 15
    advised_pool_ratio: Positive = 20
    advised_pool_meters: Positive = 20_000
    advised_comparison_meters: Positive = 150
    search: Literal["auto", "exact", "approximate"] = "auto"
    probes: Positive = 7
    shard_meters: Annotated[int, Field(ge=16)] = 150_000


class Impacts(Section):
    methods: Annotated[list[Literal["flexmeter", "calibrated"]], Field(min_length=1)] = ["flexmeter"]
    days_before: Annotated[int, Field(ge=8, le=366)] = 45
    days_after: Annotated[int, Field(ge=0, le=366)] = 15
    solar_guard: Share = 0.1
    summarize_by: list[str] = []


class Spark(Section):
    engine: Literal["embedded", "spark"] | None = None
    master: str | None = None
    jars: StudyPath | None = None
    conf: dict[str, str | int | bool] = {}


class Study(Section):
    name: str = "study"
    timezone: Timezone
    lake: StudyPath = Field(default="lake", validate_default=True)
    seed: Annotated[int, Field(ge=0, lt=2**31)] = 0
    holidays: Holidays = "US"
    inputs: Inputs = Inputs()
    quality: Quality = Quality()
    eligibility: Eligibility = Eligibility()
    matching: Matching = Matching()
    impacts: Impacts = Impacts()
    settlement: Settlement = Settlement()
    assess: Assess = Assess()
    evaluate: Evaluate = Evaluate()
    forecast: Forecast = Forecast()
    publish: Publish = Publish()
    spark: Spark = Spark()

    @model_validator(mode="after")
    def _stamps_default_to_the_study_clock(self) -> "Study":
        for _, settings in self.inputs:
            settings._study_timezone = self.timezone
        return self

    @property
    def meter_columns(self) -> dict[str, Sequence[str | None]]:
        """The columns of the meters that each key names."""
        return {
            "matching.strata": self.matching.strata,
            "impacts.summarize_by": self.impacts.summarize_by,
            "settlement.resource_by": [self.settlement.resource_by],
            "settlement.control.within": self.settlement.control.within,
            "settlement.control.sub_lap": [self.settlement.control.sub_lap],
            "evaluate.group_by": self.evaluate.group_by,
            **{f"evaluate.{key}": [getattr(self.evaluate, key)] for key in ("naics", "lca", "dual")},
        }

    @property
    def history_days(self) -> int:
        return max(self.matching.sampling_days, self.impacts.days_before)

    @property
    def extra_strata(self) -> list[str]:
        return [column for column in dict.fromkeys(self.matching.strata) if column not in BASE_STRATA]


def load_study(study: str | os.PathLike[str] | dict[str, Any], lake: str | os.PathLike[str] | None = None) -> Study:
    """Read a study file, or a dictionary of the same keys. `lake` overrides the study's."""
    if isinstance(study, dict):
        source, folder, settings = "the study", Path(), study
    else:
        source, folder, settings = os.fspath(study), Path(study).parent, _read_toml(Path(study))
    if lake is not None:
        settings = {**settings, "lake": resolve_path(lake)}
    try:
        return Study.model_validate(settings, context={"folder": folder})
    except ValidationError as error:
        raise InputError("\n".join(f"{source}: {_describe(fault)}" for fault in error.errors())) from None


def _read_toml(path: Path) -> dict[str, Any]:
    try:
        raw = path.read_bytes()
        return tomllib.loads(raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"))
    except OSError as error:
        raise InputError(f"{path}: cannot read the study file: {error.strerror}.") from None
    except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
        raise InputError(f"{path}: not a valid TOML file: {error}.") from None


def _describe(fault: Any) -> str:
    key = ".".join(str(part) for part in fault["loc"]) or "settings"
    if fault["type"] == "extra_forbidden":
        known = _keys_of(fault["loc"][:-1])
        return f"unknown key '{key}'." + (suggestion(fault["loc"][-1], known) or f" Known here: {', '.join(known)}.")
    if fault["type"] == "missing":
        return f"the key '{key}' is required."
    if fault["type"] == "value_error":
        return f"{key}: {fault['ctx']['error']}"
    if fault["type"] == "model_type":
        return f"{key} must be a table, written [{key}], not {fault['input']!r}."
    return f"{key}: {fault['msg'].replace('Input should', 'should')}, not {fault['input']!r}."


def _keys_of(location: tuple[str | int, ...]) -> list[str]:
    section: Any = Study
    for part in location:
        if part in section.model_fields:  # not a position in a list, nor a name that the user chose
            annotation = section.model_fields[part].annotation
            section = next(kind for kind in (annotation, *get_args(annotation)) if hasattr(kind, "model_fields"))
    return list(section.model_fields)
