"""The `weather` input, NOAA's Local Climatological Data (LCD) included."""

import re
from dataclasses import replace

import numpy as np
import pyarrow as pa

from drspark.errors import InputError
from drspark.inputs.columns import values
from drspark.inputs.columns.headers import (
    DATE,
    HOURS,
    LATITUDE,
    LONGITUDE,
    QUALITY,
    SERIES_TIME_ZONE,
    START,
    STATION_ID,
    TIME,
)
from drspark.inputs.columns.layout import Layout, key_of
from drspark.inputs.columns.numbers import numbers, required_numbers
from drspark.inputs.columns.raw_rows import RawRows
from drspark.inputs.layouts.meters import degrees
from drspark.inputs.times.numbered_hours import HOUR_COLUMNS, numbered_starts
from drspark.inputs.times.stamps import Stamps, read_stamps, reject_bad_stamps, require_times_of_day
from drspark.methods.cleaning.weather import relative_humidity
from drspark.methods.damage.temperatures import COLDEST_F, HOTTEST_F

LCD_TEMPERATURE = "hourly_dry_bulb_temperature"
LAYOUT = Layout(
    "weather",
    {
        "station_id": STATION_ID,
        "time": f"{TIME} start {START} observation_time valid",
        "date": DATE,
        **HOURS,
        "time_zone": SERIES_TIME_ZONE,
        "temp_f": f"temp temperature air_temp air_temperature dry_bulb dry_bulb_temperature {LCD_TEMPERATURE}",
        "unit": "units",
        "humidity_percent": "humidity relative_humidity rh rh_percent humidity_pct hourly_relative_humidity",
        "irradiance_w_m2": "irradiance ghi ghi_w_m2 solar_irradiance solar_radiation",
        "latitude": LATITUDE,
        "longitude": LONGITUDE,
        "report_type": "",
        "quality": f"{QUALITY} temp_quality temperature_quality temp_flag",
    },
    needs=(("station_id",), ("time", "date"), ("temp_f",)),
    units={"temp_f": ("F", "C")},
    splittable=True,
)
FORECAST_LAYOUT = LAYOUT.for_input("weather_forecast")
HOTTEST_C = 60
# Codes for "no value": nines, one digit over and over, and the limits of whole numbers.
_CODE = re.compile(r"99|\d?999+\d?|(\d)\1{2,}|255|3276[78]|6553[56]|214748364[78]")
# Other impossible values are codes too if there are only this many. More are a sign of a wrong unit or column.
MOST_OTHER_CODES = 2
MOST = {"humidity_percent": 100, "irradiance_w_m2": 1600}
MEASURES = ("temp_f", *MOST)
SCHEMA = pa.schema(
    {"station_id": pa.string(), "time": pa.int64(), "repeated": pa.bool_(), "sun_is_before": pa.bool_()}
    | dict.fromkeys([*MEASURES, "latitude", "longitude"], pa.float64())
)
_IN_UNIT_COLUMN = {
    **dict.fromkeys(["f", "°f", "degf", "fahrenheit"], False),
    **dict.fromkeys(["c", "°c", "degc", "celsius"], True),
}


def clean_weather(batch: RawRows) -> pa.Table:
    is_lcd = key_of(batch.headers["temp_f"]) == key_of(LCD_TEMPERATURE)
    station_id = values.required_ids(batch, "station_id")
    if is_lcd:
        _reject_lcd_remarks(batch)
    time = _times(batch, batch.settings.standard_zone if is_lcd else None)
    reject_bad_stamps(batch, time)
    if batch.layout.download and batch.layout.download.name:
        # A service lists every report, whether or not it has a temperature.
        batch.reject(values.is_blank(values.text(batch, "temp_f")), "marked_missing")
    temperature = required_numbers(batch, "temp_f")
    celsius = _is_celsius(batch, temperature, station_id if is_lcd else None)
    temp_f = np.where(celsius, np.round(temperature * 1.8 + 32, 9), temperature)
    is_impossible = (temp_f < COLDEST_F) | (temp_f > HOTTEST_F)
    # Codes go on, so that they are listed with their station's other damage.
    batch.reject(is_impossible & ~np.isin(temperature, _codes(temperature[is_impossible])), "implausible_value")
    temp_f = np.where((temperature < COLDEST_F) | (temperature > HOTTEST_F), temperature, temp_f)
    absent = np.full(len(batch), np.nan)
    others = {name: _optional_measure(batch, name) if name in batch.columns else absent for name in MOST}
    if "dew_point_c" in batch.columns:
        with np.errstate(all="ignore"):
            others["humidity_percent"] = relative_humidity(temperature, numbers(batch, "dew_point_c")[0]).clip(0, 100)
    others |= {name: degrees(batch, name) if name in batch.columns else absent for name in ("latitude", "longitude")}
    batch.assumed["unit"] = f"the unit is {'°C' if celsius.all() else '°F or °C' if celsius.any() else '°F'}"
    batch.note_layout()
    sun_is_before = np.full(len(batch), bool(batch.layout.download and batch.layout.download.stamps_sun_at_end))
    times = {"time": time.seconds, "repeated": time.repeated, "sun_is_before": sun_is_before}
    return batch.table(station_id=station_id, **times, temp_f=temp_f, **others)


def _codes(impossible: np.ndarray) -> np.ndarray:
    found = np.unique(impossible)
    digits = (f"{abs(each):.10g}".replace(".", "") for each in found)
    is_known = np.array([bool(_CODE.fullmatch(each)) for each in digits], dtype=bool)
    return found if (~is_known).sum() <= MOST_OTHER_CODES else found[is_known]


def _reject_lcd_remarks(batch: RawRows) -> None:
    if "report_type" in batch.columns:
        batch.reject(values.matches(values.text(batch, "report_type"), "^SO[DM]$"), "summary_row")
    temperature = values.text(batch, "temp_f")
    batch.reject(values.matches(temperature, r"\ds$"), "marked_suspect")
    batch.reject(values.matches(temperature, r"^[*M]$"), "missing_value")


def _times(batch: RawRows, zone: str | None) -> Stamps:
    hours = next((name for name in HOUR_COLUMNS if name in batch.columns), None)
    if hours and "time" not in batch.columns:
        return numbered_starts(batch, hours)
    name = "time" if "time" in batch.columns else "date"
    require_times_of_day(batch, name, np.ones(len(batch), dtype=bool))
    stamps = read_stamps(batch, name, zone)
    # A mean that is stamped with its end belongs to the moment before.
    return replace(stamps, seconds=stamps.seconds - 1) if batch.settings.stamps == "end" else stamps


def _is_celsius(batch: RawRows, temperature: np.ndarray, lcd_stations: pa.Array | None) -> np.ndarray:
    header, setting = batch.headers["temp_f"], batch.setting("unit")
    stated = batch.unit("temp_f")
    if "unit" in batch.columns and not stated:
        units = values.choice(batch, "unit", _IN_UNIT_COLUMN, "F or C")
        batch.reject(values.mask_of(units.is_null()), "missing_unit")
        return values.mask_of(units)
    if stated:
        return np.array(stated == "C")
    if lcd_stations is not None:
        # The second version of LCD is metric, and its station ids start with the country's letters.
        return values.matches(lcd_stations, "^[A-Z]{2}")
    # What may stand for "no value" says nothing of the unit.
    telling = temperature[(temperature >= COLDEST_F) & (temperature <= HOTTEST_F) & (temperature != 0)]
    if not len(telling) and (temperature != 0).all():
        return np.array(False)
    if np.sum((telling > HOTTEST_C) & (telling < 99)) < max(1, 0.01 * len(telling)):
        raise InputError(f'{batch.file}: column \'{header}\' may be °F or °C. Set {setting} to "F" or "C".')
    batch.note("unit_taken_as_fahrenheit", f"'{header}' names no unit, and is too high for °C")
    return np.array(False)


def _optional_measure(batch: RawRows, name: str) -> np.ndarray:
    """A bad value costs the row only that value."""
    found, unreadable = numbers(batch, name)
    # Instruments stray a little past their range, as a pyranometer does below zero at night.
    bad = unreadable | (found < -0.02 * MOST[name]) | (found > 1.05 * MOST[name])
    batch.note(f"unusable_{name}", batch.row(int(bad.argmax())), int((bad & batch.kept).sum()))
    return np.where(bad, np.nan, found.clip(0, MOST[name]))
