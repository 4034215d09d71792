"""A noisy study with a planted saving, whose strata can each be damaged in a way of their own.

Each stratum is a climate zone with its own station and its own event, so one run tries many cases.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

TIMEZONE = "America/Chicago"
HOURS = pd.date_range("2023-06-01", "2023-08-12", freq="h", inclusive="left")
START, LENGTH = HOURS.get_loc("2023-07-26 15:00"), 4
EVENT, DAY = slice(START, START + LENGTH), slice(START - 15, START + 9)
PARTICIPANTS, POOL, SAVED_KW = 6, 12, 0.6
TRUE_KWH = PARTICIPANTS * LENGTH * SAVED_KW


@dataclass
class Zone:
    kwh: np.ndarray  # (meters, hours), with the participants first
    temp_f: np.ndarray
    logged_late: int = 0  # hours
    true_kwh: float = TRUE_KWH


def zone(random, event_day_hotter_f=0):
    weather = random.normal(0, 3.5, len(HOURS) // 24)
    weather[START // 24] = 2 + event_day_hotter_f
    smooth = np.interp(np.arange(len(HOURS)), 24 * np.arange(len(weather)) + 16, weather)
    temp_f = 77 + 10 * np.cos((HOURS.hour.to_numpy() - 16) * np.pi / 12) + smooth + random.normal(0, 0.4, len(HOURS))
    usual = 1 + 0.6 * np.exp(-(((HOURS.hour.to_numpy() - 19) / 3) ** 2)) + 0.06 * (temp_f - 68).clip(0)
    sizes = random.uniform(0.85, 1.15, (PARTICIPANTS + POOL, 1))
    kwh = usual * sizes * random.lognormal(0, 0.03, (len(sizes), len(HOURS)))
    kwh[:PARTICIPANTS, EVENT] -= SAVED_KW
    return Zone(kwh, temp_f)


def write(folder, zones, settings=""):
    """`zones` are by name, which is also their station's, and their event's. Returns the study file."""
    folder.mkdir(parents=True, exist_ok=True)
    parts = {name: [] for name in ("readings", "weather", "meters", "events", "participation")}
    for name, each in zones.items():
        ids = np.array([f"{name} {row}" for row in range(len(each.kwh))])
        rows = {"meter_id": ids.repeat(len(HOURS)), "start": np.tile(HOURS, len(ids)), "kwh": each.kwh.ravel().round(3)}
        parts["readings"].append(pd.DataFrame(rows))
        parts["weather"].append(pd.DataFrame({"station_id": name, "time": HOURS, "temp_f": each.temp_f.round(1)}))
        described = {"sector": "residential", "climate_zone": name, "solar": False, "station_id": name}
        parts["meters"].append(pd.DataFrame({"meter_id": ids, **described}))
        times = {"start": HOURS[START + each.logged_late], "end": HOURS[START + each.logged_late + LENGTH]}
        parts["events"].append(pd.DataFrame([{"event_id": name, **times}]))
        parts["participation"].append(pd.DataFrame({"meter_id": ids[:PARTICIPANTS], "event_id": name}))
    for name, frames in parts.items():
        pd.concat(frames).dropna().to_parquet(folder / f"{name}.parquet", index=False)
    paths = "".join(f'inputs.{name}.path = "{name}.parquet"\n' for name in parts)
    methods = 'impacts.methods = ["flexmeter", "calibrated"]'
    (folder / "study.toml").write_text(f'timezone = "{TIMEZONE}"\n{methods}\n{paths}{settings}')
    return folder / "study.toml"


def hours(first, count):
    """`first` counts from the event's start."""
    return slice(START + first, START + first + count)


def setting(row, span, value):
    def damage(each):
        each.kwh[row, span] = value

    return damage


def scaling(row, span, factor):
    def damage(each):
        each.kwh[row, span] *= factor

    return damage


def catching_up(row, span, silence):
    def damage(each):
        total = each.kwh[row, span].sum()
        each.kwh[row, span] = silence
        each.kwh[row, span.stop - 1] = total

    return damage


def sticking(row, span):
    def damage(each):
        each.kwh[row, span] = each.kwh[row, span.start]

    return damage


def as_register(row, first_kwh):
    def damage(each):
        each.kwh[row] = first_kwh + each.kwh[row].cumsum()

    return damage


def weather(span, value):
    def damage(each):
        each.temp_f[span] = value

    return damage


def logged_late(count):
    def damage(each):
        each.logged_late = count

    return damage


def responding(row, span, kwh):
    """No damage: the meter really draws that."""

    def respond(each):
        each.true_kwh += each.kwh[row, EVENT].sum() - kwh * LENGTH
        each.kwh[row, span] = kwh

    return respond
