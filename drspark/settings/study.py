"""The study file, validated."""

import os
import tomllib
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any, get_args

from pydantic import (
    Field,
    ValidationError,
    model_validator,
)

from drspark.errors import InputError, suggestion
from drspark.settings.assessment import Assess
from drspark.settings.calendar import Holidays, Timezone
from drspark.settings.countries import calendar_of_zone
from drspark.settings.evaluation import Evaluate, Forecast
from drspark.settings.inputs import (
    Inputs,
)
from drspark.settings.markets.qualification import Qualification
from drspark.settings.measurement import BASE_STRATA, Eligibility, Experiment, Impacts, Matching, Quality
from drspark.settings.outlook.predict import Predict
from drspark.settings.outlook.target import Target
from drspark.settings.outlook.value import Value
from drspark.settings.paths import StudyPath, resolve_path
from drspark.settings.publication import Publish
from drspark.settings.section import Section
from drspark.settings.settlement import Settlement
from drspark.settings.spark import Spark
from drspark.settings.validation import Validation


class Study(Section):
    """These keys go at the top of the study file, above the first section. Only `timezone` is required."""

    name: str = "study"
    """The study's title in the reports and workbooks."""
    timezone: Timezone
    """The clock that customers live by, such as `"America/Los_Angeles"`. It decides where days start, and which hour of
    the week a reading is in.
    """
    lake: StudyPath = Field(default="lake", validate_default=True)
    """The folder or URL in which drspark keeps its tables and reports. The option `--lake` overrides it."""
    seed: Annotated[int, Field(ge=0, lt=2**31)] = 0
    """Fixes every random draw of meters and days, so that a run can be repeated. It does not fix the noise that
    `publish` adds.
    """
    holidays: Holidays = None
    """The holidays, as a country's code such as `"US"` or `"GB-ENG"`, `"NERC"` for the six of the US markets, a list of
    dates, or `[]` for none. By default they are those of the time zone's country, or of the US if it names none. They
    count as weekend days, except in FLEXmeter's hourly model, which treats them as ordinary days. If you give the key,
    it overrules the calendars of the markets' presets.
    """
    inputs: Inputs = Inputs()
    quality: Quality = Quality()
    validation: Validation = Validation()
    eligibility: Eligibility = Eligibility()
    matching: Matching = Matching()
    impacts: Impacts = Impacts()
    experiment: Experiment = Experiment()
    settlement: Settlement = Settlement()
    qualification: Qualification = Qualification()
    assess: Assess = Assess()
    evaluate: Evaluate = Evaluate()
    forecast: Forecast = Forecast()
    predict: Predict = Predict()
    target: Target = Target()
    value: Value = Value()
    publish: Publish = Publish()
    spark: Spark = Spark()

    @model_validator(mode="after")
    def _sections_know_what_they_share(self) -> "Study":
        for _, settings in self.inputs:
            settings._study_timezone = self.timezone
        self.settlement._study_names_holidays = "holidays" in self.model_fields_set
        if self.holidays is None:  # an assignment would count as the study's own choice
            vars(self)["holidays"] = calendar_of_zone(self.timezone).holidays or []
        return self

    @property
    def holidays_remark(self) -> str | None:
        """Say which holidays were taken, unless the study names them or is in the US."""
        if "holidays" in self.model_fields_set or (taken := calendar_of_zone(self.timezone)).country == "US":
            return None
        return f"{taken.remark}. To choose them, set `holidays`."

    @property
    def meter_columns(self) -> dict[str, Sequence[str | None]]:
        """The columns of the meters that each key names."""
        return {
            "matching.strata": self.matching.strata,
            "impacts.summarize_by": self.impacts.summarize_by,
            "before_after in impacts.methods": ["enrolled_on"] if "before_after" in self.impacts.methods else [],
            "experiment.cluster_by": [self.experiment.cluster_by],
            "settlement.resource_by": [self.settlement.resource_by],
            "settlement.control.within": self.settlement.control.within,
            "settlement.control.sub_lap": [self.settlement.control.sub_lap],
            "settlement.firm_level_by": [self.settlement.firm_level_by] if self.settlement.has_firm_level else [],
            "named_in under settlement.define": [self.settlement.option_column],
            "qualification.site_by": [] if self.qualification.site_by == "site_id" else [self.qualification.site_by],
            "evaluate.group_by": self.evaluate.group_by,
            **{f"evaluate.{key}": [getattr(self.evaluate, key)] for key in ("naics", "lca", "dual")},
            "forecast.leave_out_non_performers": [self.forecast.non_performers_column],
            "target.traits": self.target.traits or [],
            "value.location_by": [self.value.location_by],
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
    if fault["loc"][:2] == ("spark", "conf"):  # whose values may be secret
        return f"{key}: should be text, a whole number, true or false. Put a key that has dots in quotes."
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
