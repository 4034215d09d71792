"""A small study whose answers follow by plain arithmetic.

Every meter's load is its size times one weekly pattern, so TOWT fits it exactly. On the event days everyone uses
SHOCK times that, which no model can know, and in their events' hours participants use CUT less again.
The two cancel, so a method with no comparison group finds no saving. With no noise, every interval is zero.
"""

import numpy as np
import pandas as pd

TIMEZONE = "America/Los_Angeles"
HOURS = pd.date_range("2024-06-25", "2024-09-01", freq="h", tz=TIMEZONE, inclusive="left")
SHOCK, CUT = 1.25, 0.2
EVENTS = pd.DataFrame(
    [
        ("noon", "=Flex alert", "2024-08-14 11:00", "2024-08-14 13:00"),
        ("evening", "=Flex alert", "2024-08-14 16:00", "2024-08-14 19:00"),
        ("late", "Test", "2024-08-20 22:30", "2024-08-21 01:00"),
    ],
    columns=["event_id", "name", "start", "end"],
)
PATTERN = pd.Series(1 + HOURS.hour / 10 + (HOURS.dayofweek > 4) / 2, HOURS)
EVENT_HOURS = {
    event.event_id: HOURS[(event.start[:13] + ":00" <= HOURS) & (event.end > HOURS)] for event in EVENTS.itertuples()
}
HOMES, SHOPS = "residential/3/non_solar", "non_residential/3/non_solar"


def _meters():
    def group(prefix, sizes, sector="residential", zone="3", takes_part=False):
        return [(f"{prefix}{n:02d}", size, sector, zone, takes_part) for n, size in enumerate(sizes)]

    rows = [
        *group("00", [1, 2, 3, 4], takes_part=True),
        *group("gappy", [5], takes_part=True),
        *group("pool", np.arange(1, 41) / 8),
        *group("zero", [0]),
        *group("silent", [1]),
        *group("shop", [10, 30], "non_residential", takes_part=True),
        *group("gappy shop", [20], "non_residential", takes_part=True),
        *group("store", np.arange(1, 13) * 3, "non_residential"),
        *group("alone", [2], zone="14", takes_part=True),
        *group("idle", [1, 2], zone="16"),
    ]
    meters = pd.DataFrame(rows, columns=["meter_id", "size", "sector", "climate_zone", "takes_part"])
    return meters.assign(solar=False, station_id="KOAK", lse=np.where(meters["size"] > 2, "<big>", "small"))


METERS = _meters()


def inputs():
    on_event_day = HOURS.normalize().isin(pd.DatetimeIndex(np.concatenate([*EVENT_HOURS.values()])).normalize())
    in_event = HOURS.isin(np.concatenate([*EVENT_HOURS.values()]))
    readings = []
    for meter in METERS[METERS.meter_id != "silent00"].itertuples():
        kwh = meter.size * PATTERN * np.where(on_event_day, SHOCK, 1) * (1 - CUT * in_event * meter.takes_part)
        rows = pd.DataFrame({"meter_id": meter.meter_id, "start": HOURS, "kwh": kwh.to_numpy().round(9)})
        readings.append(rows[24 * 21 :] if meter.meter_id.startswith("gappy") else rows)
    temp_f = 70 + 12 * np.sin(np.arange(len(HOURS)) / 3.82) + np.random.default_rng(0).normal(0, 4, len(HOURS))
    return {
        "readings": pd.concat(readings, ignore_index=True),
        "weather": pd.DataFrame({"station_id": "KOAK", "time": HOURS, "temp_f": temp_f.round(1)}),
        "meters": METERS.drop(columns=["size", "takes_part"]),
        "events": EVENTS,
        "participation": METERS[METERS.takes_part][["meter_id"]].merge(EVENTS[["event_id"]], "cross"),
    }


def write(folder, **changed):
    """The inputs as CSV files, with some of them replaced. Returns the study file."""
    folder.mkdir(parents=True, exist_ok=True)
    frames = inputs() | changed
    for name, frame in frames.items():
        frame.to_csv(folder / f"{name}.csv", index=False)
    paths = "".join(f'inputs.{name}.path = "{name}.csv"\n' for name in frames)
    (folder / "study.toml").write_text(f'timezone = "{TIMEZONE}"\nimpacts.summarize_by = ["lse"]\n{paths}')
    return folder / "study.toml"


def true_savings_kwh(event_id, size):
    return size * SHOCK * CUT * PATTERN[EVENT_HOURS[event_id]].sum()
