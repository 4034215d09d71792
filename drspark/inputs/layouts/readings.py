"""The `readings` input."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from drspark.errors import InputError
from drspark.inputs.columns import values
from drspark.inputs.columns.energy import UNITS, energy_of
from drspark.inputs.columns.headers import DATE, END, HOURS, METER_ID, SAID, START, TIME, TIME_ZONE
from drspark.inputs.columns.layout import Layout, Positions, unit_of
from drspark.inputs.columns.raw_rows import RawRows
from drspark.inputs.times.numbered_hours import HOUR_COLUMNS, period_columns
from drspark.inputs.times.reading_times import reading_times
from drspark.inputs.times.stamps import reject_bad_stamps
from drspark.methods.cleaning.hourly_readings import Readings, Trait


def _unnamed_columns(headers: Sequence[str], found: Positions) -> Positions:
    """A row a day's readings; or else a column of energy that is not understood, which may be the exports."""
    if "date" in found and (periods := period_columns(headers)):
        return periods
    energies = (at for at, header in enumerate(headers) if unit_of(header) in ("wh", "kwh", "mwh"))
    return next(({"unread": at} for at in energies if at not in found.values()), {})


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
        "time_zone": TIME_ZONE,
        "kwh": "value usage use consumption energy reading net net_usage net_energy demand load power",
        "delivered": "del kwh_in wh_in import imported energy_delivered delivered_energy",
        "received": "rec out generation generated returned export exported energy_received received_energy",
        "unit": "units uom unit_of_measure",
        "channel": "direction flow flow_direction",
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
    if "unread" in batch.columns:
        advice = f"if it is energy sent to the grid, name it in {batch.setting('columns.received')}"
        batch.note("column_not_read", f"'{batch.headers['unread']}'; {advice}")
    times = reading_times(batch)
    meter, meter_ids = values.coded_ids(batch, "meter_id" if "meter_id" in batch.columns else "said")
    if meter_ids.null_count:
        batch.reject(values.mask_of(meter_ids.is_null())[meter], "missing_meter_id")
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
    return NamedReadings(meter_ids.fill_null(""), readings if placed.all() else readings.take(placed))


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
