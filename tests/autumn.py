"""A simulated study with all that two engines might treat differently.

It has a clock change, gaps, blanks, damage, four strata with awkward names, a 15-minute meter, a home that turns out
to have solar, and a second night that corrects the first and withdraws participants.
"""

import numpy as np
import pandas as pd

from tests import planted

HOURS = pd.date_range("2024-09-05", "2024-11-22", freq="h", tz=planted.TIMEZONE, inclusive="left")
SECOND_NIGHT = "2024-11-10"
EVENTS = pd.DataFrame(
    [
        ("before", "Test", "2024-10-23 16:00", "2024-10-23 19:00"),
        ("clock change", None, "2024-11-03 00:00", "2024-11-03 04:00"),
        ("it's ${late}", "Test", "2024-11-13 16:30", "2024-11-13 18:00"),
    ],
    columns=["event_id", "name", "start", "end"],
)
STRATA = [  # prefix, sector, zone, solar, participants, pool
    ("shop", "non_residential", "3", False, 57, 235),
    ("home", "residential", "3/B %20:é", False, 6, 30),
    ("roof", "residential", "Bay Area (N+S)", True, 3, 14),
    ("lone", "residential", "14", False, 1, 0),
]
METERS = pd.DataFrame(
    [
        (f"{prefix}{n:03d}", sector, zone, solar, f"K{n % 2}", [None, "Año", "o'b"][n % 3], n < participants)
        for prefix, sector, zone, solar, participants, pool in STRATA
        for n in range(participants + pool)
    ],
    columns=["meter_id", "sector", "climate_zone", "solar", "station_id", "lse", "takes_part"],
)
WITHDRAWN = ["shop200", "shop201", "shop202", "home030"]  # listed as participants on the first night only
SETTINGS = """
impacts = { methods = ["flexmeter", "calibrated"], summarize_by = ["lse"] }
assess = { draws = 8, day_count = 2, group_sizes = [1, 2], caps = [1.2], max_meters = 40 }
evaluate.group_by = ["lse"]
forecast = { typical_month = 10, windows = [{ months = [10], hours = [16, 19] }] }
[settlement]
rules = ["caiso_10_in_10", "bawg_day_matching", "bawg_control_group"]
resource_by = "sector"
real_time = true
control.min_meters = 4
payments.terms = "sce_dbp"
"""


def _on_the_clock(times):
    return times.dt.strftime("%Y-%m-%d %H:%M")


def _simulated():
    random = np.random.default_rng(1)
    temp_f = 68 + 12 * np.sin(np.arange(len(HOURS)) / 3.82) + random.normal(0, 4, (2, len(HOURS)))
    wall = HOURS.tz_localize(None)
    in_event = np.any([(wall >= each.start) & (wall < each.end) for each in EVENTS.itertuples()], axis=0)
    parts = []
    for number, meter in enumerate(METERS.itertuples()):
        kwh = random.uniform(1, 9) * (0.5 + HOURS.hour / 20 + temp_f[int(meter.station_id[1])] / 100)
        kwh *= random.lognormal(0, 0.1, len(HOURS)) * (1 - 0.2 * in_event * meter.takes_part)
        kwh -= 6 * meter.solar * (abs(HOURS.hour - 12) < 3)
        rows = pd.DataFrame({"meter_id": meter.meter_id, "start": HOURS, "kwh": kwh})
        if meter.meter_id == "home001":
            quarters = (rows.assign(start=HOURS + pd.Timedelta(minutes=15 * n), kwh=kwh / 4) for n in range(4))
            rows = pd.concat(quarters).sort_values("start")
        elif number % 5 == 0:
            gap = random.integers(len(HOURS))
            rows = rows.drop(rows.index[gap : gap + random.integers(400)])
            rows.loc[random.random(len(rows)) < 0.01, "kwh"] = np.nan
        if meter.meter_id in ("shop003", "shop100"):
            rows.loc[rows.start.dt.dayofyear == 297, "kwh"] = -9999 if meter.takes_part else 0
        if meter.meter_id == "home020":
            rows.loc[rows.start == "2024-11-20 12:00", "kwh"] = -3
        parts.append(rows)
    temp_f[1, 600:603] = 0
    weather = pd.DataFrame(
        {"station_id": np.repeat(["K0", "K1"], len(HOURS)), "time": HOURS.append(HOURS), "temp_f": temp_f.ravel()}
    )
    return pd.concat(parts, ignore_index=True).round({"kwh": 3}), weather.drop(range(900, 910)).round({"temp_f": 1})


def deliver(folder, night):
    """The inputs as they stand on night 1 or 2. Returns the study file."""
    readings, weather = _simulated()
    is_late = readings.start >= SECOND_NIGHT
    corrected = readings.meter_id.isin(["shop001", "home001"]) & (readings.start.dt.dayofyear == 297)
    rows = readings[is_late | corrected] if night == 2 else readings.assign(kwh=readings.kwh + 5 * corrected)[~is_late]
    (folder / "readings").mkdir(parents=True, exist_ok=True)
    stamps = pd.Series(rows.start.unique())
    rows = rows.assign(start=rows.start.map(dict(zip(stamps, _on_the_clock(stamps), strict=True))))
    rows.to_csv(folder / "readings" / f"night {night}.csv", index=False)

    events = EVENTS[: night + 1]
    takes_part = METERS.takes_part | (METERS.meter_id.isin(WITHDRAWN) & (night == 1))
    scenarios = pd.MultiIndex.from_product(
        [["K0", "K1"], ["1-in-2", "1-in-10"], ["typical", "10"], range(1, 25)],
        names=["station_id", "weather", "month", "hour_ending"],
    ).to_frame(index=False)
    frames = {
        "weather": weather if night == 2 else weather[weather.time < SECOND_NIGHT],
        "meters": METERS.drop(columns="takes_part").assign(solar=METERS.solar.where(METERS.meter_id != "home020")),
        "events": events,
        "participation": METERS[takes_part][["meter_id"]].merge(events[["event_id"]], "cross"),
        "other_events": pd.DataFrame(
            {"meter_id": ["shop002", None], "program": ["outage", "CPP"], "start": "2024-10-15 12:00"}
        ).assign(end="2024-10-15 15:00"),
        "bids": pd.DataFrame({"resource_id": ["residential", "non_residential"], "bid_kw": [5, 80]}).assign(
            event_id="before"
        ),
        "scenario_weather": scenarios.assign(temp_f=60 + scenarios.hour_ending + 5 * (scenarios.weather == "1-in-10")),
    }
    for name, frame in frames.items():
        frame.to_csv(folder / f"{name}.csv", index=False)
    paths = "".join(f'inputs.{name}.path = "{name}.csv"\n' for name in frames)
    study = f'timezone = "{planted.TIMEZONE}"\ninputs.readings.path = "readings"\n{paths}{SETTINGS}'
    (folder / "study.toml").write_text(study)
    return folder / "study.toml"
