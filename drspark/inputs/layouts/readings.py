"""The `readings` input."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pyarrow as pa

from drspark.errors import InputError
from drspark.inputs.columns import values
from drspark.inputs.columns.energy import UNITS, energy_of
from drspark.inputs.columns.headers import DATE, END, HOURS, METER_ID, QUALITY, SAID, SERIES_TIME_ZONE, START, TIME
from drspark.inputs.columns.layout import Layout, Positions, key_of, unit_of
from drspark.inputs.columns.numbers import numbers
from drspark.inputs.columns.raw_rows import RawRows
from drspark.inputs.formats.files import Piece
from drspark.inputs.tally import Outcome
from drspark.inputs.times.numbered_hours import HOUR_COLUMNS, period_columns
from drspark.inputs.times.reading_times import reading_times
from drspark.inputs.times.stamps import reject_bad_stamps
from drspark.methods.cleaning.hourly_readings import Readings, Trait
from drspark.methods.cleaning.intervals import is_supported, length_in_words

_FACTOR = re.compile(
    r"(?<!power)(?<!load)(?<!loss)(?<!emission)factor$|^([cpv]t)?ratio$|scal(e|ar|ing)|constant$|multipl"
)
# Beside such a column, the readings may be the product already.
_BEFORE_MULTIPLIER = re.compile("^raw|unscaled|pulse|^counts?$|^dial")
_MAY_BE_EXPORTS = re.compile(r"export|generat(?!or)|received|return|feedin|inject|surplus|sold$|togrid")
_MAY_MATTER = re.compile(
    r"dst|daylight|offset|exponent|poweroften|loss|direction|register(?!ed)|channel|(read|reading|value)type|uom|^unit|"
    rf"{_MAY_BE_EXPORTS.pattern}|solar|valid|qual|missing|error|zone$(?<!climatezone)(?<!loadzone)"
)


def _unnamed_columns(headers: Sequence[str], found: Positions) -> Positions:
    """A row a day's readings, and columns that are not understood but could change what a reading means."""
    periods = period_columns(headers) if "date" in found else {}
    others = {at: key_of(each) for at, each in enumerate(headers) if at not in (*found.values(), *periods.values())}
    factors = [at for at, key in others.items() if _FACTOR.search(key)]
    if "multiplier" in found and any(map(_BEFORE_MULTIPLIER.search, others.values())):
        factors = [found["multiplier"]]
    unread = [
        at
        for at, key in others.items()
        if at not in factors[:1]
        and (at in factors or _MAY_MATTER.search(key) or (not periods and unit_of(headers[at]) in ("wh", "kwh", "mwh")))
    ]
    return periods | ({"factor": factors[0]} if factors else {}) | {f"unread:{at}": at for at in unread}


def _advice_on_exports(missing: str, headers: Sequence[str]) -> str | None:
    """To map the imports as `kwh` would drop the exports."""
    if missing != "kwh" or not any(_MAY_BE_EXPORTS.search(key_of(header)) for header in headers):
        return None
    return (
        "Name the energy taken from the grid in inputs.readings.columns.delivered, and the energy sent to it in "
        "inputs.readings.columns.received. Only a column that is already net belongs in inputs.readings.columns.kwh."
    )


LAYOUT = Layout(
    "readings",
    {
        "meter_id": METER_ID,
        "said": SAID,
        "start": f"{START} interval_start interval_start_time interval_begin interval_beginning period_start",
        "end": f"{END} interval_end interval_end_time interval_ending period_end period_ending",
        "time": f"{TIME} read_time reading_time interval_time",
        "date": f"{DATE} read_date reading_date usage_date trade_date operating_date opr_dt",
        **HOURS,
        "time_zone": SERIES_TIME_ZONE,
        "minutes": "interval_minutes duration_minutes",
        "kwh": "value usage use consumption consumed energy reading net net_usage net_energy demand load power",
        "delivered": "del kwh_in wh_in import imported energy_delivered delivered_energy",
        "received": (
            "rec out generation generated returned export exported energy_received received_energy returned_generation "
            "surplus_generation excess_generation energy_exported exported_energy grid_export feed_in to_grid injection"
        ),
        "unit": "units uom unit_of_measure",
        "channel": "direction flow flow_direction",
        "commodity": "fuel fuel_type service_type",
        "multiplier": "mult meter_multiplier billing_multiplier kwh_multiplier",
        "quality": QUALITY,
    },
    needs=(("meter_id", "said"), ("start", "end", "time", "date", *HOUR_COLUMNS), ("kwh", "delivered", "period")),
    units=dict.fromkeys(["kwh", "delivered", "received"], UNITS),
    pattern=_unnamed_columns,
    advice=_advice_on_exports,
    splittable=True,
)
# No customer draws 10 GW. Larger values are sentinels or corruption, and would swamp a group's sum.
MAX_KWH, MAX_REGISTER_KWH = 1e7, 1e12
LEAST_EXPORT_READINGS, EXPORT_NIGHT_ZEROS = 24, 0.9


@dataclass(frozen=True)
class NamedReadings:
    meter_ids: pa.Array  # what `readings.meter` indexes
    readings: Readings


def clean_readings(batch: RawRows) -> NamedReadings:
    _note_unread(batch)
    times = reading_times(batch)
    meter, meter_ids = values.coded_ids(batch, "meter_id" if "meter_id" in batch.columns else "said")
    if meter_ids.null_count:
        batch.reject(values.mask_of(meter_ids.is_null())[meter], "missing_meter_id")
    if times.stamps.skipped.any():
        is_blank = np.isnan(numbers(batch, "kwh" if "kwh" in batch.columns else "delivered")[0])
        batch.reject(times.stamps.skipped & is_blank, "skipped_hour")
    reject_bad_stamps(batch, times.stamps)
    placed = batch.kept.copy()

    kwh, traits, other_quantity = energy_of(batch)
    if times.seconds.any():
        other_quantity |= _reject_other_lengths(batch, times.seconds)
    if batch.settings.cumulative:
        _check_register(batch, traits, times.mark_ends or "end" in batch.columns)
    most_kwh = MAX_REGISTER_KWH if batch.settings.cumulative else MAX_KWH
    batch.reject((kwh > most_kwh) | (kwh < -most_kwh), "implausible_value")
    if batch.settings.zero_is_missing:
        batch.reject((kwh == 0) & (traits & np.uint8(Trait.RECEIVED) == 0), "zero_is_missing")
    if not batch.kept.all():
        kwh, placed = np.where(batch.kept, kwh, np.nan), placed & ~other_quantity
    traits = traits | times.stamps.repeated.view(np.uint8) * np.uint8(Trait.REPEATED_HOUR)
    if times.mark_ends:
        traits |= np.uint8(Trait.MARKS_END)
    readings = Readings(meter.astype(np.int32, copy=False), times.stamps.seconds, times.seconds, kwh, traits)
    batch.note_layout()
    _suspect_other_zone(batch)
    if batch.layout.customer is not None and not batch.settings.cumulative:
        _suspect_exports(batch, readings.take(batch.kept))
    return NamedReadings(meter_ids.fill_null(""), readings if placed.all() else readings.take(placed))


def _reject_other_lengths(batch: RawRows, seconds: np.ndarray) -> np.ndarray:
    is_other = (seconds > 0) & ~is_supported(seconds)
    batch.reject(is_other, "unsupported_interval", lambda row: f", which lasts {length_in_words(int(seconds[row]))}")
    return is_other


def _suspect_exports(batch: RawRows, rows: Readings) -> None:
    """A utility may give a home's exports as a file of their own, under the same header as its use."""
    if len(rows) < LEAST_EXPORT_READINGS or rows.have(Trait.RECEIVED | Trait.NET).any() or rows.kwh.min() < 0:
        return
    hour = pd.to_datetime(rows.start, unit="s", utc=True).tz_convert(batch.settings.study_timezone).hour.to_numpy()
    at_night, by_day = rows.kwh[(hour < 4) | (hour == 23)], rows.kwh[(hour >= 9) & (hour < 17)]
    if len(at_night) and (at_night == 0).mean() >= EXPORT_NIGHT_ZEROS and 2 * by_day.sum() > rows.kwh.sum():
        remark = (
            "it is zero at night and highest by day, as exports are, but counts as a customer's use; if it holds "
            f'exports, set {batch.setting("exports")} = {{ "{Piece(batch.file).name}" = "THE IMPORT\'S METER ID" }}'
        )
        batch.count(Outcome.SUSPECTED, len(rows), "looks_like_exports", remark)


def _note_unread(batch: RawRows) -> None:
    unread = [name for name in batch.columns if name.startswith("unread:")]
    if unread and not (batch.layout.download and batch.layout.download.name):
        advice = f"if it is energy sent to the grid, name it in {batch.setting('columns.received')}"
        headers = [batch.headers[name] for name in unread]
        may_be_exports = any(unit_of(each) or _MAY_BE_EXPORTS.search(key_of(each)) for each in headers)
        if "received" in batch.columns and may_be_exports:
            advice = f"the energy sent to the grid was taken from '{batch.headers['received']}'"
        elif not may_be_exports:
            advice = "if it gives the unit, channel, multiplier, quality or time_zone, name it in "
            advice += batch.setting("columns")
        batch.note("column_not_read", f"{', '.join(map(repr, headers))}; {advice}")
    batch.columns = {name: column for name, column in batch.columns.items() if name not in unread}


def _suspect_other_zone(batch: RawRows) -> None:
    if (download := batch.layout.download) and download.home and not batch.settings.timezone:
        zones, day = (download.home, batch.settings.study_timezone), datetime(2024, 1, 1)
        if len({day.replace(tzinfo=ZoneInfo(zone)).utcoffset() for zone in zones}) > 1:
            remark = f"{download.name} keeps the time of {zones[0]}, but the study's timezone is {zones[1]}"
            batch.count(Outcome.SUSPECTED, len(batch), "other_time_zone", remark)


def _check_register(batch: RawRows, traits: np.ndarray, has_ends: bool) -> None:
    if (traits & np.uint8(Trait.POWER)).any():
        raise InputError(
            f"{batch.file}: the readings are power, and only energy can be cumulative. "
            f"Remove {batch.setting('cumulative')}, or correct the unit."
        )
    if not (has_ends or batch.settings.stamps):
        advice = f'if a stamp is the moment of the read, set {batch.setting("stamps")} = "end"'
        batch.note(
            "register_at_interval_end", f"each value was taken as the register when its interval ended; {advice}"
        )
