"""Homes with air conditioning, of which some shed a planted load in each event, for the commands that look ahead."""

import numpy as np
import pandas as pd

TIMEZONE = "America/Los_Angeles"
HOURS = pd.date_range("2024-06-01", "2024-09-06", freq="h", tz=TIMEZONE, inclusive="left")
DAYS = ["07-18", "07-24", "07-25", "08-02", "08-08", "08-14", "08-21", "08-27"]
EVENTS = pd.DataFrame({"event_id": DAYS, "start": [f"2024-{day} 16:00" for day in DAYS], "duration": 4})
TOMORROW = pd.Timestamp("2024-09-04", tz=TIMEZONE)
UPCOMING = pd.DataFrame({"event_id": ["next"], "start": "2024-09-04 16:00", "duration": 4})
IDS = [f"h{number:03d}" for number in range(200)]
PARTICIPANTS = IDS[:40]
_random = np.random.default_rng(5)
_highs_f = pd.Series(_random.uniform(74, 88, len(HOURS) // 24), HOURS[::24].strftime("%m-%d"))
_highs_f[DAYS], _highs_f["09-04"] = [84, 88, 86, 83, 89, 85, 87, 84], 101
TEMP_F = pd.Series(_highs_f.to_numpy().repeat(24) - 9 + 9 * np.cos((HOURS.hour - 17) / 3.82), HOURS).round(1)
_SIZES = _random.uniform(0.6, 1.6, (len(IDS), 1))
USUAL_KWH = _SIZES * (1.5 + 0.1 * (TEMP_F.to_numpy() - 65).clip(0)) + _random.normal(0, 0.12, (len(IDS), len(HOURS)))


def in_events(events):
    starts = pd.to_datetime(events.start).dt.tz_localize(TIMEZONE)
    spans = zip(starts, starts + pd.to_timedelta(events.duration, "h"), strict=True)
    return np.any([(start <= HOURS) & (end > HOURS) for start, end in spans], axis=0)


def inputs(kw=1.0, share=0.0, events=EVENTS, until=TOMORROW):
    """Each participant sheds `kw`, which may differ by home, and a `share` of its load."""
    kwh = USUAL_KWH.copy()
    kwh[:40] -= in_events(events) * (np.reshape(kw, (-1, 1)) + share * kwh[:40])
    readings = pd.DataFrame(kwh.round(3), pd.Index(IDS, name="meter_id"), HOURS.rename("start")).stack()
    weather = pd.DataFrame({"station_id": "S", "time": HOURS, "temp_f": TEMP_F.to_numpy()})
    described = {"sector": "residential", "climate_zone": "3", "solar": False, "station_id": "S"}
    return {
        "readings": readings.rename("kwh").reset_index().query("start < @until"),
        "weather": weather[weather.time < until],
        "weather_forecast": weather[weather.time.dt.normalize() == TOMORROW],
        "meters": pd.DataFrame({"meter_id": IDS, **described, "area": ["north", "south"] * 100}),
        "events": events,
        "upcoming": UPCOMING,
        "participation": pd.DataFrame({"meter_id": PARTICIPANTS}).merge(events[["event_id"]], "cross"),
    }


def write(folder, frames, settings=""):
    """Returns the study file."""
    folder.mkdir(parents=True, exist_ok=True)
    paths = ""
    for name, rows in frames.items():
        file = folder / f"{name}.{'parquet' if name == 'readings' else 'csv'}"
        _ = rows.to_parquet(file) if name == "readings" else rows.to_csv(file, index=False)
        paths += f'inputs.{name}.path = "{file.name}"\n'
    (folder / "study.toml").write_text(f'timezone = "{TIMEZONE}"\n{paths}{settings}')
    return folder / "study.toml"
