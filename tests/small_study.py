"""A few noisy shops, for tests that plant one thing and look for it."""

import numpy as np
import pandas as pd

HOURS = pd.date_range("2024-06-20", "2024-09-20", freq="h", inclusive="left")
TEMP_F = 72 + 10 * np.sin((HOURS.hour - 9) / 3.82) + np.random.default_rng(1).normal(0, 3, len(HOURS) // 24).repeat(24)


def shop(seed, closed_on=()):
    """Hourly kWh. It opens from 8 to 18 on weekdays."""
    is_open = (
        (HOURS.dayofweek < 5)
        & (HOURS.hour >= 8)
        & (HOURS.hour < 18)
        & ~HOURS.normalize().isin(pd.DatetimeIndex(closed_on))
    )
    return pd.Series(20 + 40 * is_open + np.random.default_rng(seed).normal(0, 1.5, len(HOURS)), HOURS).round(3)


def shedding(kwh, start, end, kw):
    return kwh - kw * ((start <= HOURS) & (end > HOURS))


def write(folder, loads, events, participants=None, settings="", timezone="Europe/London", **others):
    """`events` gives each id a start and an end. Returns the study file."""
    frames = {
        "readings": pd.concat(
            pd.DataFrame({"meter_id": name, "start": kwh.index, "kwh": kwh}) for name, kwh in loads.items()
        ),
        "weather": pd.DataFrame({"station_id": "S", "time": HOURS, "temp_f": np.round(TEMP_F, 1)}),
        "meters": pd.DataFrame(
            {"meter_id": list(loads), "sector": "non_residential", "climate_zone": "1", "solar": False}
        ),
        "events": pd.DataFrame([(name, *span) for name, span in events.items()], columns=["event_id", "start", "end"]),
        "participation": pd.DataFrame(
            [(meter, event) for meter in participants or loads for event in events], columns=["meter_id", "event_id"]
        ),
    } | others
    folder.mkdir(parents=True, exist_ok=True)
    for name, frame in frames.items():
        frame.to_csv(folder / f"{name}.csv", index=False)
    paths = "".join(f'inputs.{name}.path = "{name}.csv"\n' for name in frames)
    (folder / "study.toml").write_text(f'timezone = "{timezone}"\n{paths}{settings}')
    return folder / "study.toml"
