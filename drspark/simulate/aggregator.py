"""An aggregator's eight businesses, read every 15 minutes. conf/capacity holds their files."""

from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from drspark.simulate.bidders import AREAS, YEAR, Bidders, weather_history
from drspark.simulate.summer import CLOCK

SITES, QUARTERS = 8, 4
# Each event's hours, and the share of its load that a site of each resource sheds.
EVENTS = {"2024-08-06": (16, 19, (0.2, 0.2)), "2024-08-21": (17, 19, (0.2, 0.08))}
RESOURCES = ("north", "south")


def write_example(folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    (history, temp_f), bidders, random = weather_history(), Bidders.drawn(), np.random.RandomState(3)
    days = history.part(date(YEAR, 6, 1), date(YEAR, 9, 30))
    weather = history.grid(temp_f)[:, history.index(days.first) : history.index(days.last) + 1]
    kwh = bidders.usual_kwh(weather, days.is_off)[:SITES].repeat(QUARTERS, axis=2) / QUARTERS
    # The last site's load is too erratic for a baseline.
    by_day = np.r_[np.full(SITES - 1, 0.03), 0.3][:, None, None] * random.normal(size=(SITES, len(days), 6))
    kwh *= (1 + by_day.repeat(4 * QUARTERS, axis=2) + random.normal(0, 0.02, kwh.shape)).clip(0.1)
    ids, resource = [f"S{number + 1}" for number in range(SITES)], np.arange(SITES) // (SITES // 2)
    for day, (start, end, cuts) in EVENTS.items():
        kwh[:, days.index(date.fromisoformat(day)), QUARTERS * start : QUARTERS * end] *= (
            1 - np.take(cuts, resource)[:, None]
        )

    seconds = CLOCK.start_of(days.hours.start) + 900 * np.arange(kwh[0].size)
    start = pa.array(np.tile(seconds, SITES) * 1000, pa.timestamp("ms", "UTC"))
    rows = pa.table({"meter_id": np.repeat(ids, len(seconds)), "start": start, "kwh": kwh.ravel().round(1)})
    pq.write_table(
        rows,
        folder / "readings.parquet",
        compression="zstd",
        use_dictionary=["meter_id", "kwh"],
        column_encoding={"start": "DELTA_BINARY_PACKED"},
    )
    stations = np.take([each[0] for each in AREAS.values()], bidders.area.ravel()[:SITES])
    files = {
        "meters": {"meter_id": ids, "station_id": stations, "resource": np.take(RESOURCES, resource)},
        "events": pd.DataFrame(
            [(day, f"{day} {start}:00", f"{day} {end}:00") for day, (start, end, _) in EVENTS.items()],
            columns=["event_id", "start", "end"],
        ),
        "nominations": pd.DataFrame(
            [
                (name, month, kw)
                for month in ("2024-08", "2024-09")
                for name, kw in zip(RESOURCES, (120, 100), strict=True)
            ],
            columns=["resource_id", "month", "nominated_kw"],
        ),
    }
    for name, columns in files.items():
        pd.DataFrame(columns).to_csv(folder / f"{name}.csv", index=False)


if __name__ == "__main__":
    write_example(Path("conf/capacity"))
