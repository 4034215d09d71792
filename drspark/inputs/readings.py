"""The `readings` input."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from drspark.inputs import values
from drspark.inputs.batch import Batch
from drspark.inputs.columns import Layout
from drspark.inputs.stamps import Stamps, read_stamps, reject_bad_stamps
from drspark.methods.clock import HOUR_SECONDS
from drspark.methods.hourly_readings import Readings, Trait
from drspark.study import ReadingsInput

LAYOUT = Layout("readings", required=("meter_id", "start", "kwh"), optional=("end",), splittable=True)
# No customer draws 10 GW. Larger values are sentinels or corruption, and would swamp a group's sum.
MAX_KWH = 1e7


@dataclass(frozen=True)
class NamedReadings:
    meter_ids: pa.Array  # what `readings.meter` indexes
    readings: Readings


def clean_readings(batch: Batch, settings: ReadingsInput) -> NamedReadings:
    meter, meter_ids = values.coded_text(batch, "meter_id")
    if meter_ids.null_count:
        batch.reject(values.mask_of(meter_ids.is_null())[meter], "missing_meter_id")
    start = read_stamps(batch, "start", settings)
    reject_bad_stamps(batch, start)
    seconds = _stated_seconds(batch, start, settings) if "end" in batch.columns else np.zeros(len(batch), np.int32)
    placed = batch.kept.copy()

    kwh, unreadable = values.numbers(batch, "kwh")
    batch.reject(unreadable, "unreadable_value")
    batch.reject(np.isnan(kwh), "missing_value")
    batch.reject(np.abs(kwh) > MAX_KWH, "implausible_value")
    if settings.zero_is_missing:
        batch.reject(kwh == 0, "zero_is_missing")
    if not batch.kept.all():
        kwh = np.where(batch.kept, kwh, np.nan)
    traits = start.repeated.view(np.uint8) * np.uint8(Trait.REPEATED_HOUR)
    readings = Readings(meter.astype(np.int32, copy=False), start.seconds, seconds, kwh, traits)
    return NamedReadings(meter_ids.fill_null(""), readings if placed.all() else readings.take(placed))


def _stated_seconds(batch: Batch, start: Stamps, settings: ReadingsInput) -> np.ndarray:
    end = read_stamps(batch, "end", settings)
    seconds = end.seconds - start.seconds
    # An end written as the interval's last second or minute: 00:00 to 00:59.
    seconds += (seconds % 60 == 59) + 60 * (seconds % 300 == 240)
    at_change = start.repeated | end.repeated | end.skipped
    if at_change.any():
        # Local stamps there are uncertain by whole hours, and no supported interval is longer than one.
        seconds = np.where(at_change & (abs(seconds) <= 2 * HOUR_SECONDS), (seconds - 1) % HOUR_SECONDS + 1, seconds)
    if end.unreadable.any():
        batch.reject(end.unreadable & values.mask_of(values.text(batch, "end").is_valid()), "unreadable_time")
    batch.reject((seconds <= 0) & ~end.unreadable, "end_not_after_start")
    return np.where(end.unreadable, 0, np.clip(seconds, 0, 2 * HOUR_SECONDS)).astype(np.int32)
