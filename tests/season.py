"""A small, noisy season that arrives in deliveries. One meter is read every 15 minutes."""

import numpy as np
import pandas as pd

from tests import planted

HOURS = pd.date_range("2024-06-25", "2024-09-08", freq="h", tz=planted.TIMEZONE, inclusive="left")
METERS = [f"m{number:02d}" for number in range(30)]
QUARTERLY = "m01"
EVENTS = pd.DataFrame(
    {"event_id": ["first", "it's ${next}"], "start": ["2024-08-12 16:00", "2024-08-21 16:00"], "duration": 3}
)
STUDY = f"""timezone = "{planted.TIMEZONE}"
impacts.methods = ["flexmeter", "calibrated"]
inputs.readings.path = "readings"
""" + "".join(f'inputs.{name}.path = "{name}.csv"\n' for name in ("weather", "meters", "events", "participation"))


def _simulated():
    random = np.random.default_rng(0)
    temp_f = 70 + 12 * np.sin(np.arange(len(HOURS)) / 3.82) + random.normal(0, 4, len(HOURS))
    parts = []
    for number, meter in enumerate(METERS):
        kwh = (1 + number % 7) * (0.5 + HOURS.hour / 20 + temp_f / 100) * random.lognormal(0, 0.1, len(HOURS))
        rows = pd.DataFrame({"meter_id": meter, "start": HOURS, "kwh": kwh})
        if meter == QUARTERLY:
            rows = pd.concat(
                rows.assign(start=HOURS + pd.Timedelta(minutes=15 * n), kwh=kwh * (n + 1) / 10) for n in range(4)
            )
        parts.append(rows)
    readings = pd.concat(parts, ignore_index=True).round({"kwh": 3})
    # An outage leaves this meter one reading on the last day, too few to show its interval.
    readings = readings[(readings.meter_id != "m09") | (readings.start <= "2024-09-07 00:00")]
    return readings, pd.DataFrame({"station_id": "KOAK", "time": HOURS, "temp_f": temp_f.round(1)})


READINGS, WEATHER = _simulated()


def between(first, stop, readings=READINGS):
    return readings[(readings.start >= first) & (readings.start < stop)]


def deliver(folder, files, until="2025", events=2):
    """Adds readings files, and brings the other inputs up to date. Returns the study file."""
    (folder / "readings").mkdir(parents=True, exist_ok=True)
    for name, rows in files.items():
        rows.to_csv(folder / "readings" / f"{name}.csv", index=False)
    meters = pd.DataFrame(
        {"meter_id": METERS, "sector": "residential", "climate_zone": "3", "solar": False, "station_id": "KOAK"}
    )
    participation = meters[["meter_id"]][:5].merge(EVENTS[["event_id"]][:events], "cross")
    frames = {
        "weather": WEATHER[WEATHER.time < until],
        "meters": meters,
        "events": EVENTS[:events],
        "participation": participation,
    }
    for name, frame in frames.items():
        frame.to_csv(folder / f"{name}.csv", index=False)
    (folder / "study.toml").write_text(STUDY)
    return folder / "study.toml"
