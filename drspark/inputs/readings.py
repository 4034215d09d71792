"""The `readings` input."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from drspark.inputs import values
from drspark.inputs.batch import Batch
from drspark.inputs.columns import Layout
from drspark.inputs.energy import UNITS, energy_of
from drspark.inputs.headers import DATE, END, METER_ID, SAID, START, TIME
from drspark.inputs.numbered_hours import HOUR_COLUMNS, period_columns
from drspark.inputs.reading_times import reading_times
from drspark.inputs.stamps import reject_bad_stamps
from drspark.methods.hourly_readings import Readings, Trait

LAYOUT = Layout(
    "readings",
    {
        "meter_id": f"{METER_ID} {SAID}",
        "start": f"{START} interval_start interval_start_time interval_begin interval_beginning period_start",
        "end": f"{END} interval_end interval_end_time interval_ending period_end period_ending",
        "time": f"{TIME} read_time reading_time interval_time",
        "date": f"{DATE} read_date reading_date usage_date trade_date operating_date opr_dt",
        "hour_ending": "he hour_end hr_ending opr_hr",
        "hour_beginning": "hb hour_start hour_starting",
        "hour": "hr",
        "kwh": "value usage use consumption energy reading net net_usage net_energy demand load power",
        "delivered": "del import imported energy_delivered delivered_energy",
        "received": "rec export exported energy_received received_energy",
        "unit": "units uom unit_of_measure",
        "channel": "direction flow flow_direction",
    },
    needs=(("meter_id",), ("start", "end", "time", "date", *HOUR_COLUMNS), ("kwh", "delivered", "period")),
    units={
        **dict.fromkeys(["kwh", "delivered", "received"], UNITS),
        **dict.fromkeys(["start", "end", "time"], ("UTC",)),
    },
    pattern=lambda headers, found: period_columns(headers, found) if "date" in found else {},
    splittable=True,
)
# No customer draws 10 GW. Larger values are sentinels or corruption, and would swamp a group's sum.
MAX_KWH = 1e7


@dataclass(frozen=True)
class NamedReadings:
    meter_ids: pa.Array  # what `readings.meter` indexes
    readings: Readings


def clean_readings(batch: Batch) -> NamedReadings:
    times = reading_times(batch)
    meter, meter_ids = values.coded_ids(batch, "meter_id")
    if meter_ids.null_count:
        batch.reject(values.mask_of(meter_ids.is_null())[meter], "missing_meter_id")
    reject_bad_stamps(batch, times.stamps)
    placed = batch.kept.copy()

    kwh, traits, other_quantity = energy_of(batch)
    batch.reject(np.abs(kwh) > MAX_KWH, "implausible_value")
    if batch.settings.zero_is_missing:
        batch.reject((kwh == 0) & (traits & np.uint8(Trait.RECEIVED) == 0), "zero_is_missing")
    if not batch.kept.all():
        kwh, placed = np.where(batch.kept, kwh, np.nan), placed & ~other_quantity
    traits = traits | times.stamps.repeated.view(np.uint8) * np.uint8(Trait.REPEATED_HOUR)
    if times.mark_ends:
        traits |= np.uint8(Trait.MARKS_END)
    readings = Readings(meter.astype(np.int32, copy=False), times.stamps.seconds, times.seconds, kwh, traits)
    return NamedReadings(meter_ids.fill_null(""), readings if placed.all() else readings.take(placed))
