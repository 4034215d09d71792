"""The `readings` input."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa

from drspark.errors import InputError
from drspark.inputs.columns import values
from drspark.inputs.columns.energy import UNITS, energy_of
from drspark.inputs.columns.headers import DATE, END, HOURS, METER_ID, QUALITY, SAID, SERIES_TIME_ZONE, START, TIME
from drspark.inputs.columns.layout import Layout, Positions, key_of, unit_of
from drspark.inputs.columns.numbers import numbers
from drspark.inputs.columns.raw_rows import RawRows
from drspark.inputs.tally import Outcome
from drspark.inputs.times.numbered_hours import HOUR_COLUMNS, period_columns
from drspark.inputs.times.reading_times import reading_times
from drspark.inputs.times.stamps import reject_bad_stamps
from drspark.methods.cleaning.hourly_readings import Readings, Trait

_FACTOR = re.compile(
    r"(?<!power)(?<!load)(?<!loss)(?<!emission)factor$|^([cpv]t)?ratio$|scal(e|ar|ing)|constant$|multipl"
)
# Beside such a column, the readings may be the product already.
_BEFORE_MULTIPLIER = re.compile("^raw|unscaled|pulse|^counts?$|^dial")
_MAY_MATTER = re.compile(
    r"dst|daylight|offset|exponent|poweroften|loss|direction|register(?!ed)|channel|(read|reading|value)type|uom|^unit|"
    r"export|generat(?!or)|received|solar|valid|qual|missing|error|zone$(?<!climatezone)(?<!loadzone)"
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
        "kwh": "value usage use consumption energy reading net net_usage net_energy demand load power",
        "delivered": "del kwh_in wh_in import imported energy_delivered delivered_energy",
        "received": "rec out generation generated returned export exported energy_received received_energy",
        "unit": "units uom unit_of_measure",
        "channel": "direction flow flow_direction",
        "commodity": "fuel fuel_type service_type",
        "multiplier": "mult meter_multiplier billing_multiplier kwh_multiplier",
        "quality": QUALITY,
    },
    needs=(("meter_id", "said"), ("start", "end", "time", "date", *HOUR_COLUMNS), ("kwh", "delivered", "period")),
    units={
        **dict.fromkeys(["kwh", "delivered", "received"], UNITS),
        **dict.fromkeys(["start", "end", "time", "date"], ("UTC",)),
    },
    pattern=_unnamed_columns,
    splittable=True,
)
# No customer draws 10 GW. Larger values are sentinels or corruption, and would swamp a group's sum.
MAX_KWH, MAX_REGISTER_KWH = 1e7, 1e12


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
    if batch.settings.cumulative:
        _check_register(batch, traits, times.mark_ends or "end" in batch.columns)
    batch.reject(np.abs(kwh) > (MAX_REGISTER_KWH if batch.settings.cumulative else MAX_KWH), "implausible_value")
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
    return NamedReadings(meter_ids.fill_null(""), readings if placed.all() else readings.take(placed))


def _note_unread(batch: RawRows) -> None:
    unread = [name for name in batch.columns if name.startswith("unread:")]
    if unread and not (batch.layout.download and batch.layout.download.name):
        advice = f"if it is energy sent to the grid, name it in {batch.setting('columns.received')}"
        if not any(unit_of(batch.headers[name]) for name in unread):
            advice = "if it gives the unit, channel, multiplier, quality or time_zone, name it in "
            advice += batch.setting("columns")
        batch.note("column_not_read", f"{', '.join(repr(batch.headers[name]) for name in unread)}; {advice}")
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
