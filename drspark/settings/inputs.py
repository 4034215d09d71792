"""[inputs]"""

import os
import re
from datetime import UTC, datetime
from typing import Annotated, Literal
from zoneinfo import ZoneInfo

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    model_validator,
)

from drspark.settings.calendar import known_timezone
from drspark.settings.paths import StudyPath, is_url
from drspark.settings.section import Section, Share

STANDARD = "standard"
OFFSET = re.compile(r"[+-](0\d|1[0-4]):[0-5]\d")


def _known_clock(name: str) -> str:
    return name if name == STANDARD or OFFSET.fullmatch(name) else known_timezone(name)


def _known_encoding(name: str) -> str:
    try:
        "a".encode(name)
    except LookupError:
        raise ValueError(f"unknown encoding '{name}'. Use a name such as 'cp1252' or 'utf-16'.") from None
    return name


def _listed(paths: object) -> object:
    return paths if isinstance(paths, list) else [os.fspath(paths) if isinstance(paths, os.PathLike) else paths]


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
