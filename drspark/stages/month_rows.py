"""Hourly readings as rows of the readings table, and back."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from drspark.lake.layout import as_hours
from drspark.lake.packing import pack_kwh
from drspark.methods.clock import Clock
from drspark.methods.hourly_readings import HourlyReadings
from drspark.methods.segments import offsets_of, segment_lengths, segment_starts
from drspark.methods.sub_hourly import lay_out_intervals
from drspark.stages.context import instants_of, seconds_of


@dataclass(frozen=True)
class Extent:
    """All the readings of one file lie within it."""

    start: int  # Unix seconds
    end: int
    first_meter_id: str
    last_meter_id: str

    def meets(self, other: "Extent") -> bool:
        in_time = self.start < other.end and other.start < self.end
        return in_time and self.first_meter_id <= other.last_meter_id and other.first_meter_id <= self.last_meter_id

    def __or__(self, other: "Extent") -> "Extent":
        first, last = min(self.first_meter_id, other.first_meter_id), max(self.last_meter_id, other.last_meter_id)
        return Extent(min(self.start, other.start), max(self.end, other.end), first, last)

    def holds(self, meter_ids: pa.Array, meter: np.ndarray, seconds: np.ndarray) -> np.ndarray:
        listed = pc.and_(pc.greater_equal(meter_ids, self.first_meter_id), pc.less_equal(meter_ids, self.last_meter_id))
        return np.asarray(listed)[meter] & (seconds >= self.start) & (seconds < self.end)


def month_columns(hours: HourlyReadings, clock: Clock) -> tuple[np.ndarray, dict[str, pa.Array]]:
    """Each row's meter, and its times and packed columns."""
    meter, start, end, kwh = _months(hours)
    encoding, packed = pack_kwh(kwh, end - start)
    times = {"start": instants_of(clock.start_of(start)), "end": instants_of(clock.start_of(end))}
    return meter, {**times, "encoding": encoding, "packed": packed, **_packed_intervals(hours, meter, start, end)}


def stored_hours(rows: pa.Table, meter_ids: pa.Array, clock: Clock) -> HourlyReadings:
    """Meters are numbered by their places in `meter_ids`."""
    meter = pc.index_in(rows["meter_id"], meter_ids).to_numpy()
    first_hour = clock.hour_of(seconds_of(rows["start"]))
    order = np.lexsort((first_hour, meter))
    return as_hours(rows.take(order), meter[order], first_hour[order])


def _packed_intervals(
    hours: HourlyReadings, meter: np.ndarray, start: np.ndarray, end: np.ndarray
) -> dict[str, pa.Array]:
    """Null for the rows whose readings are all hourly."""
    steps, kwh = lay_out_intervals(hours, meter, start, end)
    finer = steps > 1
    if not finer.any():
        return {}
    encoding, packed = pack_kwh(kwh, ((end - start) * steps)[finer])
    position = pa.array(np.cumsum(finer) - 1, mask=~finer)
    return {
        "steps_per_hour": pa.array(steps, mask=~finer),
        "steps_encoding": encoding.take(position),
        "steps_packed": packed.take(position),
    }


def _months(hours: HourlyReadings) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """For each meter and UTC month: the meter, its first hour and the hour after its last; then all kWh, with gaps."""
    earliest = hours.hour.min()
    month_of_hour = np.arange(earliest, hours.hour.max() + 1).astype("datetime64[h]").astype("datetime64[M]")
    firsts = segment_starts(hours.meter, month_of_hour.view(np.int64).astype(np.int16)[hours.hour - earliest])
    counts = segment_lengths(firsts, len(hours.kwh))
    start, end = hours.hour[firsts], hours.hour[firsts + counts - 1] + 1
    offsets = offsets_of(end - start)
    kwh = np.full(offsets[-1], np.nan)
    kwh[hours.hour + np.repeat(offsets[:-1] - start, counts)] = hours.kwh
    return hours.meter[firsts], start, end, kwh
