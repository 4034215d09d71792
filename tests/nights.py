"""A few homes whose readings arrive night by night. Their climate zone has a name that a path must escape."""

import pandas as pd

from tests import season

ZONE = "Bay Área/3 (a+b)"
METERS = season.METERS[:8]
READINGS = season.READINGS[season.READINGS.meter_id.isin(METERS)]
STUDY = season.STUDY.replace('impacts.methods = ["flexmeter", "calibrated"]\n', "")


def start(folder, until):
    """Writes the study with its readings before `until`, as the file `history`. Returns the study file."""
    study = season.deliver(folder, {"history": season.between("2024", until, READINGS)}, events=1)
    meters = pd.read_csv(folder / "meters.csv")[: len(METERS)]
    meters.assign(climate_zone=ZONE).to_csv(folder / "meters.csv", index=False)
    pd.DataFrame({"meter_id": METERS[:2], "event_id": "first"}).to_csv(folder / "participation.csv", index=False)
    study.write_text(STUDY)
    return study


def of_day(day):
    return READINGS[READINGS.start.dt.normalize() == day]


def correction(kwh, hour="2024-08-12 17:00"):
    """By default, of a participant's reading in the event."""
    return READINGS[(READINGS.meter_id == "m00") & (READINGS.start == hour)].assign(kwh=kwh)


def send(folder, name, rows):
    rows.to_csv(folder / "readings" / f"{name}.csv", index=False)
