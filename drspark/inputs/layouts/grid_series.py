"""The `prices` and `emissions` inputs: a rate for each MWh, in intervals of time and perhaps by location.

Besides plain tables, this reads those of gridstatus and of WattTime, and the Avoided Cost Calculator as FLEXvalue
flattens it.
"""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa

from drspark.errors import InputError
from drspark.inputs.columns import values
from drspark.inputs.columns.headers import DATE, END, HOURS, SERIES_TIME_ZONE, START, TIME
from drspark.inputs.columns.layout import Layout, Positions, key_of
from drspark.inputs.columns.numbers import drop_currency, numbers, required_numbers
from drspark.inputs.columns.raw_rows import RawRows
from drspark.inputs.times.reading_times import Times, reading_times
from drspark.inputs.times.stamps import Wall, place, read_stamps, reject_bad_stamps, wall_times
from drspark.methods.calendar.clock import DAY_SECONDS, HOUR_SECONDS

PRICE, EMISSION_RATE = "price_per_mwh", "kg_per_mwh"
AVOIDED_COSTS = "avoided_cost_calculator"
HOURS_A_YEAR, HOURS_TO_MARCH = 8760, 59 * 24
_KG_IN = {"kg": 1, "g": 0.001, "lb": 0.45359237, "lbs": 0.45359237, "t": 1000, "tonne": 1000, "tonnes": 1000}
_HUNDREDTHS = "¢ c ct cts cent cents usc eurocent eurocents p pence gbx øre öre ore rp rappen"
_PARTS_OF_A_UNIT = dict.fromkeys(_HUNDREDTHS.split(), 100) | {"mill": 1000, "mills": 1000}
_CURRENCIES = {"$": "$", "usd": "$", "aud": "$", "cad": "$", "nzd": "$", "€": "€", "eur": "€", "£": "£", "gbp": "£"}
# The headers that sources give their rates, with the units that those sources mean.
_UNIT_OF_HEADER = {"lmp": "per MWh", "spp": "per MWh", "rrp": "per MWh", "moer": "lb per MWh"}
_UNIT_IN_AVOIDED_COSTS = {PRICE: "per MWh", EMISSION_RATE: "tonnes per MWh"}
SCHEMA = pa.schema(
    {
        **dict.fromkeys(("location", "utility", "market", "file"), pa.string()),
        "time": pa.int64(),
        "repeated": pa.bool_(),
        "seconds": pa.int64(),  # the interval's length, or 0 if the file does not say
        "marks_end": pa.bool_(),
        "rate": pa.float64(),
    }
)
_COLUMNS = {
    "start": f"{START} interval_start interval_beginning point_time",
    "end": f"{END} interval_end interval_ending",
    "time": TIME,
    "date": DATE,
    **HOURS,
    "time_zone": SERIES_TIME_ZONE,
    "year": "",
    "hour_of_year": "",
    "location": "region node pnode zone ba climate_zone",
    "utility": "",
    "market": "value_curve_name signal_type",
    "unit": "units",
}


def _words(text: str) -> list[str]:
    text = text.replace("GBp", "pence")
    return re.findall(r"[a-zøö]+|[$€£¢]", re.sub(r"(?i)co2e?(q)?|(?<=[a-z])(?=[kM]Wh)", " ", text).lower())


def _layout(name: str, rate: str, other_names: str) -> Layout:
    def rate_by_its_unit(headers: Sequence[str], found: Positions) -> Positions:
        """Take a header such as `Price (EUR/MWh)` or `gCO2/kWh`, if it is the only one with a unit of this kind."""
        with_unit = [at for at, header in enumerate(headers) if _factor(header, rate) is not None]
        return {rate: with_unit[0]} if rate not in found and len(with_unit) == 1 else {}

    needs = (("start", "time", "end", "date", "hour_of_year"), (rate,))
    return Layout(name, {**_COLUMNS, rate: other_names}, needs, pattern=rate_by_its_unit)


def _factor(text: str, rate: str) -> float | None:
    """Find what turns the unit in some text into that of `rate`, if it names a whole unit of that kind."""
    words = _words(text)
    per_mwh = 1 if "mwh" in words else 1000 if "kwh" in words else None
    masses = [_KG_IN[word] for word in words if word in _KG_IN]
    if per_mwh is None or bool(masses) != (rate == EMISSION_RATE):
        return None
    if masses:
        return per_mwh * masses[0]
    is_a_rate = "/" in text or "per" in words or "price" in words
    return per_mwh / max(_PARTS_OF_A_UNIT.get(word, 1) for word in words) if is_a_rate else None


PRICES = _layout("prices", PRICE, "price price_per_kwh lmp spp rrp total value")
EMISSIONS = _layout("emissions", EMISSION_RATE, "marginal_ghg moer co2_moer emissions emissions_rate value")


def clean_series(batch: RawRows) -> pa.Table:
    rate = PRICE if PRICE in batch.columns else EMISSION_RATE
    labels = {
        name: values.ids(batch, name) if name in batch.columns else pa.nulls(len(batch), pa.string())
        for name in ("location", "utility", "market")
    }
    times = _times(batch)
    reject_bad_stamps(batch, times.stamps)
    if rate == PRICE:
        _note_currencies(batch, [batch.headers[rate], *_first_texts(batch, rate)])
        drop_currency(batch, rate)
    found = required_numbers(batch, rate)
    batch.reject(np.isinf(found), "unreadable_value")
    return batch.table(
        **labels,
        file=pa.repeat(batch.file, len(batch)),
        time=times.stamps.seconds,
        repeated=np.broadcast_to(times.stamps.repeated, len(batch)),
        seconds=times.seconds,
        marks_end=np.full(len(batch), times.mark_ends),
        rate=found * _factors(batch, rate),
    )


def _first_texts(batch: RawRows, name: str) -> list[str]:
    return values.text(batch, name).drop_null()[:1].to_pylist() if values.is_text(batch.columns[name]) else []


def _note_currencies(batch: RawRows, texts: Sequence[str]) -> None:
    for word in (word for text in texts for word in _words(text) if word in _CURRENCIES):
        batch.tally.observe(batch.layout.name, "currency", _CURRENCIES[word])


def is_of_watttime(batch: RawRows) -> bool:
    return key_of(batch.headers.get("start", "")) == "pointtime"


def _times(batch: RawRows) -> Times:
    if "hour_of_year" in batch.columns:
        return _times_of_avoided_costs(batch)
    if is_of_watttime(batch) and not batch.settings.timezone:
        return Times(read_stamps(batch, "start", "UTC"), np.zeros(len(batch), np.int32))
    return reading_times(batch)


def _times_of_avoided_costs(batch: RawRows) -> Times:
    """Its hours are of standard time, and are numbered from 0. FLEXvalue labels them UTC all the same."""
    remark = (
        "the Avoided Cost Calculator's hours are read as standard time. Its weekdays and weather are not the study's, "
        "so its dearest hours may fall on other days than the events"
    )
    batch.note(AVOIDED_COSTS, remark)
    hour, _ = numbers(batch, "hour_of_year")
    stamped = next((name for name in ("start", "time") if name in batch.columns), None)
    if stamped:
        wall = wall_times(batch, stamped)
        is_true_instant = wall.is_instant & (wall.seconds % DAY_SECONDS != hour % 24 * HOUR_SECONDS)
        wall = replace(wall, labels={}) if is_true_instant.any() else Wall(wall.seconds, np.array(False))
    else:
        wall = Wall(_wall_seconds_of_hours(batch, hour), np.array(False))
    zone = batch.settings.zone if batch.settings.timezone else batch.settings.standard_zone
    return Times(place(wall, zone), np.full(len(batch), HOUR_SECONDS, np.int32))


def _wall_seconds_of_hours(batch: RawRows, hour: np.ndarray) -> np.ndarray:
    """A year of 8,760 hours has no 29 February."""
    if "year" not in batch.columns:
        raise InputError(f"{batch.file}: there is a column '{batch.headers['hour_of_year']}', but no 'year'.")
    year, _ = numbers(batch, "year")
    is_known = np.isin(hour, np.arange(HOURS_A_YEAR))
    batch.fault(
        ~is_known, "unreadable_time", "hour_of_year", "should run from 0 to 8759, or have a 'datetime' beside it"
    )
    batch.fault(~np.isin(year, np.arange(1971, 2100)), "unreadable_time", "year", "is not a year")
    new_year = pd.DatetimeIndex((np.where(batch.kept, year, 2001) - 1970).astype("int64").astype("datetime64[Y]"))
    hour = np.where(is_known, hour, 0).astype(np.int64)
    hour += 24 * (new_year.is_leap_year & (hour >= HOURS_TO_MARCH))
    return np.asarray(new_year.as_unit("s").asi8 + hour * HOUR_SECONDS)


def _factors(batch: RawRows, rate: str) -> np.ndarray:
    """Find each row's unit, from a column, the header or the setting. Those that name one must agree."""
    header, setting = batch.headers[rate], batch.setting("unit")
    stated = {_factor(text, rate) for text in (header, batch.settings.unit or "")} - {None}
    if len(stated) > 1:
        raise InputError(f"{batch.file}: column '{header}' names another unit than {setting}. Leave that key out.")
    if "unit" in batch.columns:
        return _factors_of_rows(batch, rate, stated)
    usual = _UNIT_OF_HEADER.get(key_of(header).removeprefix("co2"), "")
    if "hour_of_year" in batch.columns:
        usual = _UNIT_IN_AVOIDED_COSTS[rate]
    elif is_of_watttime(batch) and rate == EMISSION_RATE:
        usual = "lb per MWh"
    if (factor := stated.pop() if stated else _factor(usual, rate)) is None:
        choices = '"per_mwh" or "per_kwh"' if rate == PRICE else 'its unit, such as "kg_per_mwh" or "lb_per_mwh"'
        raise InputError(f"{batch.file}: column '{header}' names no unit. Set {setting} to {choices}.")
    return np.array(factor)


def _factors_of_rows(batch: RawRows, rate: str, stated: set[float | None]) -> np.ndarray:
    codes, coded = values.coded_text(batch, "unit")
    units = [text or "" for text in coded.to_pylist()]
    _note_currencies(batch, units)
    factors = np.array([_factor(unit, rate) for unit in units], dtype=float)[codes]
    example = "$/MWh" if rate == PRICE else "lb/MWh"
    batch.fault(np.isnan(factors), "unknown_unit", "unit", f"should be a unit such as {example}")
    for factor in stated:
        complaint = f"disagrees with the unit of '{batch.headers[rate]}'. Units are mixed, so say which is right"
        batch.fault(factors != factor, "mixed_units", "unit", complaint)
    if len(np.unique(factors[batch.kept])) > 1:
        batch.note("mixed_units", "the units are mixed, and each row is converted by its own")
    return np.asarray(factors)
