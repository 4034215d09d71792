"""Readings mixed from real homes, which take longer to check than simulated ones."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from drspark.lake.readings.packing import seconds_of
from drspark.methods.calendar.clock import HOUR_SECONDS, WEEK_SLOTS
from drspark.simulate.files import ROW_GROUP_READINGS
from drspark.simulate.summer import CLOCK, Schedule

HOMES_IN_A_METER, SIZE_SPREAD = 3, 0.4
LEAST_SHARE_READ = 0.98


def stretches_of(files: Sequence[Path], schedule: Schedule) -> np.ndarray:
    """Cut (stretches, hours) kWh as long as the schedule, one from each week of each home's readings on."""
    stretches, hours = [], len(schedule.hours)
    for file in files:
        readings = pd.read_parquet(file, columns=["meter_id", "start", "kwh"])
        for _, of_home in readings.groupby("meter_id"):
            kwh = of_home.groupby(pd.to_datetime(of_home.start, utc=True)).kwh.mean()
            hourly = kwh.resample("h").mean() * (pd.Timedelta(hours=1) / kwh.index.to_series().diff().median())
            starts = np.flatnonzero((hourly.index.dayofweek == schedule.first_day.weekday()) & (hourly.index.hour == 0))
            for first in range(starts[0], len(hourly) - hours + 1, WEEK_SLOTS):
                stretch = hourly.iloc[first : first + hours]
                if stretch.notna().mean() >= LEAST_SHARE_READ:
                    stretches.append(stretch.ffill().bfill().to_numpy())
    if not stretches:
        raise ValueError(f"No home in {', '.join(map(str, files))} has {schedule.days} days of readings")
    return np.array(stretches)


class Mixture:
    """Each simulated meter as a random blend of a few stretches, at a random size."""

    def __init__(self, stretches: np.ndarray, has_solar: np.ndarray, schedule: Schedule) -> None:
        random, meters = np.random.default_rng(0), len(has_solar)
        self._stretches, self._first_second = stretches, CLOCK.start_of(schedule.hours.start)
        exports = (stretches < 0).any(axis=1)
        self._chosen = random.choice(np.flatnonzero(~exports | exports.all()), (meters, HOMES_IN_A_METER))
        if exports.any():
            self._chosen[has_solar, 0] = random.choice(np.flatnonzero(exports), has_solar.sum())
        sizes = random.lognormal(0, SIZE_SPREAD, (meters, 1))
        self._weights = sizes * random.dirichlet([2] * HOMES_IN_A_METER, meters)

    def write(self, simulated: Path, folder: Path) -> None:
        """Copy a file of simulated readings, with its ids, stamps and gaps, but with the blends as values."""
        source = pq.ParquetFile(simulated, read_dictionary=["meter_id"])
        with pq.ParquetWriter(folder / simulated.name, source.schema_arrow, store_schema=False) as writer:
            for rows in source.iter_batches(ROW_GROUP_READINGS):
                ids = rows["meter_id"]
                meter = ids.dictionary.cast(pa.int64()).to_numpy()[ids.indices] - 1
                hour = (seconds_of(rows["start"]) - self._first_second) // HOUR_SECONDS
                kwh = (self._weights[meter] * self._stretches[self._chosen[meter], hour[:, None]]).sum(axis=1)
                writer.write_batch(pa.record_batch([ids, rows["start"], kwh.round(3)], source.schema_arrow))
