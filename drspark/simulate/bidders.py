"""The businesses of a small bidding program, which can be run under any weather. conf/example holds their files."""

from dataclasses import dataclass
from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from drspark.methods.calendar.days import Days
from drspark.simulate.summer import CLOCK

YEAR, WEATHER_YEARS, COUNT = 2024, 10, 80
# Each area's station, its mean °F, and the swings over a year and over a day.
AREAS = {"Greater Bay": ("KLVK", 60, 10, 9), "Greater Fresno": ("KFAT", 65, 17, 12)}
NAICS = ("311991", "332710", "445110", "531120", "721110", "611310")
WINDOW = range(12, 20)
# With the areas that are called. The last is a Saturday.
EVENTS = {
    "2024-06-12": list(AREAS),
    "2024-07-10": list(AREAS),
    "2024-07-23": ["Greater Fresno"],
    "2024-08-06": list(AREAS),
    "2024-09-05": list(AREAS),
    "2024-09-07": list(AREAS),
}
BIP_DAYS = ("2024-07-11", "2024-08-20", "2024-09-06")


@dataclass(frozen=True)
class Bidders:
    """Arrays are (customers, 1, 1)."""

    area: np.ndarray
    size_kw: np.ndarray
    opens: np.ndarray
    balance_f: np.ndarray
    cooling: np.ndarray  # of its size, for each °F
    heating: np.ndarray
    cut: np.ndarray  # the share of its load that it sheds in an event
    is_dual: np.ndarray

    @classmethod
    def drawn(cls) -> "Bidders":
        random, shape = np.random.RandomState(0), (COUNT, 1, 1)  # the legacy generator's stream never changes
        is_dual = random.random_sample(shape) < 0.3
        return cls(
            random.randint(len(AREAS), size=shape),
            np.where(random.random_sample(shape) < 0.5, 70, 260) * random.lognormal(0, 0.2, shape),
            random.uniform(5, 9, shape),
            random.uniform(57, 64, shape),
            random.uniform(0.002, 0.016, shape),
            random.uniform(0, 0.008, shape),
            random.uniform(0.02, 0.15, shape) + 0.15 * is_dual,
            is_dual,
        )

    def usual_kwh(self, temp_f: np.ndarray, is_off: np.ndarray) -> np.ndarray:
        """(customers, days, 24) with no event and no noise. `temp_f` is (areas, days, 24)."""
        hour, temp_f = np.arange(24), temp_f[self.area[:, 0, 0]]
        is_open = (
            np.minimum(hour + 1 - self.opens, self.opens + 12 - hour).clip(0, 1) * np.where(is_off, 0.3, 1)[:, None]
        )
        weather = self.cooling * (temp_f - self.balance_f).clip(0) + self.heating * (52 - temp_f).clip(0)
        return self.size_kw * (0.5 + 0.5 * is_open + weather)


def weather_history() -> tuple[Days, np.ndarray]:
    """°F as (areas, hours)."""
    days, random = (
        Days.between(CLOCK, date(YEAR - WEATHER_YEARS + 1, 1, 1), date(YEAR, 12, 31), "US"),
        np.random.RandomState(1),
    )
    mean_f, yearly_f, daily_f = np.array([area[1:] for area in AREAS.values()]).T[:, :, None]
    spell_f = np.convolve(random.normal(0, 2.2, len(days)), np.ones(5), "same")
    to_event = np.abs(np.arange(len(days))[:, None] - [days.index(date.fromisoformat(day)) for day in EVENTS]).min(1)
    spell_f += (7 - spell_f) * np.exp(-((to_event / 3) ** 2))  # events fall in heat waves
    hours = np.arange(len(days.hours))
    temp_f = (
        mean_f
        - yearly_f * np.cos(2 * np.pi * (hours / 24 - 20) / 365.25)
        + np.interp(hours / 24 - 0.5, range(len(days)), spell_f)
    )
    return days, (temp_f + daily_f * np.cos(2 * np.pi * (days.clock_hour - 15) / 24)).round()


def program_year() -> tuple[Days, np.ndarray, np.ndarray]:
    """The days, the readings, and the true savings. Both are (customers, days, 24)."""
    (history, temp_f), bidders, random = weather_history(), Bidders.drawn(), np.random.RandomState(2)
    days = history.part(date(YEAR, 1, 1), history.last)
    by_day = random.normal(0, 0.03, (COUNT, len(days), 1)) + random.normal(0, 0.01, (len(days), 1))
    kwh = bidders.usual_kwh(history.grid(temp_f)[:, -len(days) :], days.is_off)
    kwh *= 1 + by_day + random.normal(0, 0.02, kwh.shape)
    saved = np.zeros(kwh.shape)
    for day, areas in EVENTS.items():
        at = np.s_[:, days.index(date.fromisoformat(day)), WINDOW.start : WINDOW.stop]
        called = np.isin(np.array(list(AREAS))[bidders.area], areas)
        saved[at] = kwh[at] * (bidders.cut * called)[:, 0] * random.uniform(0.8, 1.2, (COUNT, 1))
    for day in BIP_DAYS:
        kwh[:, days.index(date.fromisoformat(day)), 14:18] *= 1 - 0.6 * bidders.is_dual[:, 0]
    return days, kwh - saved, saved


def write_example(folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    (history, temp_f), (days, kwh, _), bidders = weather_history(), program_year(), Bidders.drawn()
    ids, area = np.array([f"B{number:03d}" for number in range(COUNT)]), np.array(list(AREAS))[bidders.area.ravel()]
    stations, is_dual = [each[0] for each in AREAS.values()], bidders.is_dual.ravel()
    _write_series(folder / "weather.parquet", history, ("station_id", "time", "temp_f"), stations, temp_f)
    _write_series(
        folder / "readings.parquet",
        days,
        ("meter_id", "start", "kwh"),
        list(ids),
        kwh[:, days.day_of_hour, days.clock_hour],
    )
    meters = {
        "meter_id": ids,
        "sector": "non_residential",
        "climate_zone": np.array(["12", "13"])[bidders.area.ravel()],
    }
    meters |= {"solar": False, "station_id": np.array(stations)[bidders.area.ravel()], "lca": area, "dual": is_dual}
    meters |= {"naics": np.resize(NAICS, COUNT), "auto_dr": np.arange(COUNT) % 7 < 3}
    enrolment = [(YEAR + n, name, round((area == name).sum() * (1 + n / 10))) for n in (1, 2) for name in AREAS]
    files = {
        "meters": pd.DataFrame(meters),
        "events": pd.DataFrame(
            [(day, f"{day} {WINDOW.start}:00", f"{day} {WINDOW.stop}:00", f"{day} 10:00") for day in EVENTS],
            columns=["event_id", "start", "end", "notified_at"],
        ),
        "participation": pd.DataFrame(
            {"meter_id": ids, **{day: np.isin(area, areas) for day, areas in EVENTS.items()}}
        ),
        "other_events": pd.DataFrame(
            [(each, "BIP", f"{day} 14:00", f"{day} 18:00") for each in ids[is_dual] for day in BIP_DAYS],
            columns=["meter_id", "program", "start", "end"],
        ),
        "enrolment": pd.DataFrame(enrolment, columns=["year", "lca", "customers"]),
    }
    for name, rows in files.items():
        rows.to_csv(folder / f"{name}.csv", index=False)


def _write_series(path: Path, days: Days, names: tuple[str, str, str], ids: list[str], values: np.ndarray) -> None:
    """Whole numbers and delta encodings keep the files small enough to live beside the code."""
    start = pa.array(np.tile(CLOCK.start_of(np.array(days.hours)), len(ids)) * 1000, pa.timestamp("ms", "UTC"))
    rows = pa.table(
        [np.repeat(ids, len(days.hours)), start, values.ravel().round().astype(np.int32)], names=list(names)
    )
    encodings = {names[1]: "DELTA_BINARY_PACKED", names[2]: "BYTE_STREAM_SPLIT"}
    pq.write_table(
        rows, path, compression="zstd", compression_level=19, use_dictionary=[names[0]], column_encoding=encodings
    )


if __name__ == "__main__":
    write_example(Path("conf/example"))
