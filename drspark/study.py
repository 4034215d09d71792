"""The study file, validated."""

import os
import re
import tomllib
from pathlib import Path
from typing import Annotated, Any, Literal, get_args
from zoneinfo import available_timezones

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, ValidationError, ValidationInfo, model_validator

from drspark.errors import InputError, suggestion

BASE_STRATA = ("sector", "climate_zone", "solar")
_SCHEME = re.compile(r"[A-Za-z][A-Za-z0-9+.-]+:/")


def is_url(path: str) -> bool:
    return bool(_SCHEME.match(path))


def resolve_path(path: str | os.PathLike[str], folder: Path | None = None) -> str:
    """A URL as it is; anything else as an absolute path."""
    text = os.fspath(path)
    return text if is_url(text) else os.path.abspath((folder or Path()) / os.path.expanduser(text))


def _beside_study(path: str, info: ValidationInfo) -> str:
    return resolve_path(path, (info.context or {}).get("folder"))


def _known_timezone(name: str) -> str:
    if name not in (known := available_timezones()):
        hint = suggestion(name, known) or " Use an IANA name such as 'America/Los_Angeles'."
        raise ValueError(f"unknown time zone '{name}'.{hint}")
    return name


StudyPath = Annotated[str, Field(min_length=1), AfterValidator(_beside_study)]
Timezone = Annotated[str, AfterValidator(_known_timezone)]
Positive = Annotated[int, Field(ge=1)]
Share = Annotated[float, Field(ge=0, le=1)]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True)


class Input(Section):
    path: StudyPath | None = None


class TimedInput(Input):
    timezone: Timezone | None = None


class ReadingsInput(TimedInput):
    zero_is_missing: bool = False


class WeatherInput(TimedInput):
    max_gap_hours: Annotated[int, Field(ge=0)] = 6


class Inputs(Section):
    readings: ReadingsInput = ReadingsInput()
    weather: WeatherInput = WeatherInput()
    meters: Input = Input()
    events: TimedInput = TimedInput()
    participation: Input = Input()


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
    probes: Positive = 8
    shard_meters: Annotated[int, Field(ge=16)] = 100_000


class Impacts(Section):
    days_before: Annotated[int, Field(ge=8, le=366)] = 45
    days_after: Annotated[int, Field(ge=0, le=366)] = 15
    solar_guard: Share = 0.1
    summarize_by: list[str] = []


class Spark(Section):
    master: str | None = None
    jars: StudyPath | None = None
    conf: dict[str, str | int | bool] = {}


class Study(Section):
    name: str = "study"
    timezone: Timezone
    lake: StudyPath = Field(default="lake", validate_default=True)
    seed: Annotated[int, Field(ge=0, lt=2**31)] = 0
    inputs: Inputs = Inputs()
    eligibility: Eligibility = Eligibility()
    matching: Matching = Matching()
    impacts: Impacts = Impacts()
    spark: Spark = Spark()

    @model_validator(mode="after")
    def _stamps_default_to_the_study_clock(self) -> "Study":
        for _, settings in self.inputs:
            if isinstance(settings, TimedInput) and settings.timezone is None:
                settings.timezone = self.timezone
        return self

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
    key = ".".join(str(part) for part in fault["loc"])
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
        if isinstance(part, str):
            annotation = section.model_fields[part].annotation
            section = next(kind for kind in (annotation, *get_args(annotation)) if hasattr(kind, "model_fields"))
    return list(section.model_fields)
