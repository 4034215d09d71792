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

from drspark.settings.calendar import Day, known_timezone
from drspark.settings.paths import StudyPath, ends_as, is_url
from drspark.settings.section import Section, Share

STANDARD = "standard"
_GAINED = {
    "cumulative",
    "midnight",
    "abbreviations",
    "quality",
    "unix_times",
    "multiply",
    "exports",
    "schedule",
    "more_load",
}
OFFSET = re.compile(r"[+-](0\d|1[0-4]):[0-5]\d")


def _known_zone(name: str) -> str:
    return name if OFFSET.fullmatch(name) else known_timezone(name)


def _known_clock(name: str) -> str:
    return name if name == STANDARD else _known_zone(name)


def _known_encoding(name: str) -> str:
    try:
        "a".encode(name)
    except LookupError:
        raise ValueError(f"unknown encoding '{name}'. Use a name such as 'cp1252' or 'utf-16'.") from None
    return name


def _listed(paths: object) -> object:
    return paths if isinstance(paths, list) else [os.fspath(paths) if isinstance(paths, os.PathLike) else paths]


class Input(Section):
    """Where an input is, and how to read it. drspark works out most of this from the files. When a file can be read in
    two ways, the error names the key to set.
    """

    path: Annotated[list[StudyPath], BeforeValidator(_listed)] = []
    """A file, a folder, a pattern such as `"readings/*.csv"`, a Delta table or a URL. The paths in a list must be all
    local or all URLs.
    """
    table: str | None = None
    """A table in Spark's catalog, to read in place of `path`. It needs the Spark engine."""
    columns: dict[str, str] = {}
    """Your headers, where drspark does not recognise them. Each key is drspark's name for the column, as in
    `{ meter_id = "Acct", kwh = "Qty" }`.
    """
    sheet: str | None = None
    """The sheet to read from a workbook. By default it is the one named as the input is, or else the one whose header
    fits.
    """
    encoding: Annotated[str, AfterValidator(_known_encoding)] | None = None
    """The encoding of text files, such as `"cp850"`. By default drspark tells UTF-8, UTF-16 and Windows-1252 apart."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark in numbers. By default drspark tells it from the values."""
    date_order: Literal["mdy", "dmy"] | None = None
    """Whether `01/02/2024` is 2 January (`"mdy"`) or 1 February (`"dmy"`). By default the month comes first, but a
    study outside the American time zones must say so if its dates leave it in doubt.
    """
    _study_timezone: str = "UTC"

    @model_validator(mode="after")
    def _has_one_source(self) -> "Input":
        if self.path and self.table:
            raise ValueError("give a path or a table, not both.")
        if len({is_url(path) for path in self.path}) > 1:
            raise ValueError("the paths must be all local or all URLs.")
        return self

    @property
    def how_read(self) -> dict[str, object]:
        """For a fingerprint. A key that is newer than format 1 counts only where it is not at its default."""
        gained = _GAINED - set(self.model_dump(exclude_defaults=True))
        return self.model_dump(exclude={"path", "table", *gained})

    @property
    def is_given(self) -> bool:
        return bool(self.path or self.table)

    @property
    def label(self) -> str:
        more = ", ..." if len(self.path) > 3 else ""
        return self.table or ", ".join(self.path[:3]) + more

    @property
    def study_timezone(self) -> str:
        return self._study_timezone


class TimedInput(Input):
    timezone: Annotated[str, AfterValidator(_known_clock)] | None = None
    """The clock of times that carry no offset: a name such as `"UTC"`, an offset such as `"-08:00"`, or `"standard"`
    for the study's zone without daylight saving. By default it is the study's.
    """
    abbreviations: dict[str, Annotated[str, AfterValidator(_known_zone)]] = {}
    """What an abbreviation in the time stamps means, where it could mean two things. `{ PST = "-08:00" }` takes PST as
    standard time all year, and `{ PST = "America/Los_Angeles" }` as whatever the clocks there show.
    """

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


def _clock_time(text: str) -> str:
    if not re.fullmatch(r"([01]\d|2[0-3]):[0-5]\d|24:00", text):
        raise ValueError(f"{text!r} should be a time of day such as '16:00'.")
    return text


ClockTime = Annotated[str, AfterValidator(_clock_time)]


class Recurrence(Section):
    """Events that come round at the same time, such as a rate's peak hours. Each has its start as its id.
    `inputs.upcoming.schedule` takes the same keys.
    """

    first_day: Day
    """The first day on which one may start."""
    last_day: Day
    """The last day on which one may start."""
    days: Literal["all", "weekdays", "working_days", "weekends"] = "all"
    """Which days have one. `"working_days"` are the weekdays that are not among the study's holidays."""
    start: ClockTime
    """The time of day at which they start, such as `"16:00"`."""
    end: ClockTime
    """The time at which they end. If it is not after `start`, it is on the next day."""
    name: str | None = None
    """Their name, by which results are also broken down."""
    direction: Literal["down", "up"] = "down"
    """Whether they ask for less load or for more."""

    @model_validator(mode="after")
    def _has_days(self) -> "Recurrence":
        if self.last_day < self.first_day:
            raise ValueError(f"last_day, {self.last_day}, is before first_day, {self.first_day}.")
        if self.start == "24:00":
            raise ValueError("an event that starts at midnight has the start '00:00'.")
        return self


class EventsInput(TimedInput):
    schedule: list[Recurrence] = []
    """Events that recur, in place of a `path`."""
    more_load: list[str] = []
    """The names or ids of the events that ask for more load, as in `["Low"]`, if the file has no `direction`."""

    @model_validator(mode="after")
    def _has_no_file_beside_a_schedule(self) -> "EventsInput":
        if self.schedule and (self.path or self.table or self.columns):
            raise ValueError("a schedule stands in place of a file, so it takes no path, table or columns.")
        return self

    @property
    def is_given(self) -> bool:
        return super().is_given or bool(self.schedule)

    @property
    def label(self) -> str:
        return "inputs.events.schedule" if self.schedule else super().label


class SeriesInput(TimedInput):
    stamps: Literal["start", "end"] | None = None
    """Whether a row's time marks the start or the end of its interval. Set it when the header, such as `timestamp` or
    `hour`, does not say.
    """
    hour_numbers: Literal["elapsed", "clock"] | None = None
    """How hours are numbered on the days that clocks change: `"elapsed"` runs from 1 to 23 in spring and to 25 in
    autumn, and `"clock"` skips or repeats a number. By default drspark tells from the rows.
    """
    midnight: Literal["opens", "closes"] | None = None
    """Whether a time of 00:00, beside a column of dates, opens that day or closes it. By default drspark tells from
    the order of each file's rows.
    """
    quality: dict[str, Literal["good", "missing"]] = {}
    """What the flags in a quality column mean, where drspark does not know them, as in `{ X = "missing" }`."""
    unix_times: Literal["utc", "local"] = "utc"
    """Whether Unix times count from 1970 in UTC, as they should, or on the local clock, as in some Green Button."""


class ReadingsInput(SeriesInput):
    unit: Literal["kWh", "Wh", "MWh", "kW", "W", "MW"] | None = None
    """The unit of the readings, as energy in each interval or mean power over it. A header that names its unit wins,
    unless it is just `kwh` or is given in `columns`; with no unit from a header, a `unit` column or here, it is kWh.
    """
    zero_is_missing: bool = False
    """Treat a reading of 0 as a gap, for meters that report 0 when they have no reading."""
    cumulative: bool = False
    """The values are a register's running total, and use is each one less the one before. A value is the register at
    the end of its row's interval. So if a column called `start` holds the moment of the read, set `stamps = "end"` too.
    """
    multiply: bool | None = None
    """Whether the readings are yet to be multiplied by the file's multiplier. By default they are if it has a
    `multiplier` column, and drspark asks about one such as `CT Ratio`.
    """
    exports: dict[str, str] = {}
    """The files that hold energy sent to the grid without saying so, and whose it is. Each key is a file's name or a
    pattern, and its value is the meter's id, as in `{ "consumption (1).csv" = "consumption" }`. With `""`, the file
    keeps its own ids.
    """

    def exporter_of(self, path: str) -> str | None:
        """Say whose exports a file holds, if `exports` names it."""
        return next((meter_id for pattern, meter_id in self.exports.items() if ends_as(path, pattern)), None)


class WeatherInput(SeriesInput):
    unit: Literal["F", "C"] | None = None
    """Whether temperatures are in °F or °C. By default the header or the file's format says."""
    max_gap_hours: Annotated[int, Field(ge=0)] = 6
    """The longest gap in a station's weather, in hours, that is filled by interpolation."""
    min_coverage: Share = 0.85
    """The share of the sampling periods' hours that a station needs, to be chosen as the nearest one for a meter with
    no `station_id`.
    """
    max_station_km: Annotated[float, Field(gt=0)] = 150
    """The farthest that this nearest station may be from the meter, in km."""


class GridSeriesInput(SeriesInput):
    location: str | None = None
    """The one location to read, from a file that has several."""
    market: str | None = None
    """The one market to read, such as `"DAY_AHEAD_HOURLY"`, from a file that has several."""


class PricesInput(GridSeriesInput):
    unit: Literal["per_mwh", "per_kwh"] | None = None
    """What a price is for, if neither its header nor a `unit` column says."""


class EmissionsInput(GridSeriesInput):
    unit: Literal["kg_per_mwh", "lb_per_mwh", "tonnes_per_mwh", "g_per_kwh", "kg_per_kwh"] | None = None
    """The unit of the rates, if neither their header nor a `unit` column says."""


class Inputs(Section):
    """The files or tables that a study reads. Each has a section of its own, such as `[inputs.readings]`.
    docs/inputs.md gives their columns and layouts.
    """

    readings: ReadingsInput = ReadingsInput()
    """Each meter's use of electricity, in intervals of 1 to 60 minutes."""
    weather: WeatherInput = WeatherInput()
    """Temperatures at each weather station, and optionally humidity and irradiance. Settlement needs none, unless its
    rules use temperatures.
    """
    meters: Input = Input()
    """Each meter's sector, climate zone, solar status and weather station, and any columns of your own. Without it,
    the meters in the readings are one stratum, and use the only station.
    """
    events: EventsInput = EventsInput()
    """The start and end of each event, as a table, as OpenADR messages or as a schedule."""
    participation: Input = Input()
    """Which meters took part in which events. Without it, a `meter_id` column of `events` says so. Failing that,
    each meter took part from its `enrolled_on`, or if `meters` has no such column, in every event.
    """
    sites: Input = Input()
    """Optional. Columns of `meters` that are given once for a whole site."""
    rates: Input = Input()
    """Optional. The sector of each rate code, for meters that have a rate code and no sector."""
    other_events: TimedInput = TimedInput()
    """Optional. Outages and other programs' events, which `settle`, `qualify`, `assess` and `evaluate` allow for."""
    bids: TimedInput = TimedInput()
    """Optional. The kW that each resource bid for each event, from which `settle` works out payments."""
    nominations: Input = Input()
    """Optional. The kW that each resource offered for each month, for its capacity statements."""
    control_group: Input = Input()
    """Optional. The meters of a control group that you chose yourself, for `settle`."""
    scenario_weather: Input = Input()
    """Optional. Hourly temperatures of the 1-in-2 and 1-in-10 days for `forecast`, which otherwise derives them from
    five or more years of `weather`.
    """
    enrolment: Input = Input()
    """Optional. The number of customers expected in each year, for `forecast`, which otherwise assumes today's."""
    upcoming: EventsInput = EventsInput()
    """For `predict`. The events to come, in any form that `events` may have."""
    weather_forecast: WeatherInput = WeatherInput()
    """For `predict`. Temperatures in the hours of those events, in any form that `weather` may have."""
    prices: PricesInput = PricesInput()
    """For `value`. The price of energy in each hour or shorter interval, and optionally at each location."""
    emissions: EmissionsInput = EmissionsInput()
    """For `value`. The marginal rate of CO2 emissions, in the same form as the prices."""
