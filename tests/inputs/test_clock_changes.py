"""Seeded properties of stamps and intervals, on the days when clocks change. pandas writes what drspark reads."""

import numpy as np
import pandas as pd
import pytest

from drspark import InputError
from tests.inputs.resave import HOUR, in_intervals, local, numbered, row_a_day
from tests.inputs.without_spark import PACIFIC, read_readings, read_weather, saved

CHANGES = [
    (PACIFIC, "2024-03-10"),
    (PACIFIC, "2024-11-03"),
    ("Europe/London", "2023-03-26"),
    ("Europe/London", "2023-10-29"),
    ("Australia/Adelaide", "2024-04-07"),
    ("Australia/Adelaide", "2024-10-06"),
]
FORMS = [
    "%Y-%m-%d %H:%M:%S",
    "%m/%d/%Y %I:%M:%S %p",
    "%Y%m%dT%H%M",
    "%d.%m.%Y %H:%M",
    "%b %d, %Y %I:%M %p",
    "%m/%d/%y %H:%M",
]


def around(zone, day, seed=0):
    """Three days of three meters. The third is constant, so its repeated hour looks like a duplicate."""
    first, last = (pd.Timestamp(day) + pd.Timedelta(days=days) for days in (-1, 2))
    hours = pd.date_range(first, last, freq="h", tz=zone, inclusive="left", unit="us").tz_convert("UTC")
    rows = pd.MultiIndex.from_product([["007", "08", "9"], hours], names=["meter_id", "start"]).to_frame(index=False)
    kwh = np.random.default_rng(seed).integers(1, 500, len(rows)) * 12 / 1000
    return rows.assign(kwh=np.where(rows.meter_id == "9", 1.2, kwh))


def assert_gives(rows, tmp_path, zone, expected, **settings):
    rows.to_csv(tmp_path / "r.csv", index=False)
    found = read_readings(tmp_path / "r.csv", zone, **settings)
    pd.testing.assert_frame_equal(found.rows, expected, check_exact=True)
    assert not found.counts("rejected") | found.counts("merged")


@pytest.mark.parametrize("seed", range(48))
def test_any_interval_stamp_and_unit_gives_back_the_hours(seed, tmp_path):
    rng, (zone, day) = np.random.default_rng(seed), CHANGES[seed % 6]
    hours = around(zone, day, seed)
    rows = in_intervals(hours, np.repeat(rng.choice([5, 10, 15, 20, 30, 60], 3), len(hours) // 3))
    if rng.random() < 0.5:
        rows = rows.assign(kwh=rows.kwh * (HOUR / (rows.end - rows.start))).rename(columns={"kwh": "kw"})
    if rng.random() < 0.5:
        rows = rows.sort_values("start", kind="stable")
    form = str(rng.choice(FORMS))
    stamps = {name: local(rows[name], zone, form) for name in [["start"], ["end"], ["start", "end"]][seed // 6 % 3]}
    settings = {"date_order": "mdy"} if form.startswith("%m") else {}
    assert_gives(rows.drop(columns=["start", "end"]).assign(**stamps), tmp_path, zone, hours, **settings)


@pytest.mark.parametrize(("zone", "day"), CHANGES)
def test_ends_written_as_the_starts_clock_time_plus_an_hour(zone, day, tmp_path):
    hours = around(zone, day)
    labels = hours.start.dt.tz_convert(zone).dt.tz_localize(None) + HOUR
    assert_gives(hours.drop(columns="start").assign(end=labels), tmp_path, zone, hours)


@pytest.mark.parametrize("numbers", ["elapsed", "clock"])
@pytest.mark.parametrize(("zone", "day"), CHANGES)
def test_hour_ending_numbers_of_either_kind(zone, day, numbers, tmp_path):
    hours = around(zone, day)
    rows = numbered(hours, zone, numbers=numbers).drop(columns="start").rename(columns={"number": "HE"})
    assert_gives(rows, tmp_path, zone, hours)


@pytest.mark.parametrize("minutes", [60, 30, 15])
@pytest.mark.parametrize("numbers", ["elapsed", "clock"])
@pytest.mark.parametrize(("zone", "day"), CHANGES[:4])
def test_a_row_a_day_of_either_kind(zone, day, numbers, minutes, tmp_path):
    hours = around(zone, day)
    rows = row_a_day(hours, zone, minutes, numbers=numbers).dropna(axis=1, how="all")
    rows.to_csv(tmp_path / "r.csv", index=False)
    found = read_readings(tmp_path / "r.csv", zone, hour_numbers=numbers)
    pd.testing.assert_frame_equal(found.rows, hours, check_exact=True)
    assert not found.counts("suspected")


def test_a_25th_hour_that_comes_last_is_read_as_last_and_says_so(tmp_path):
    row_a_day(around(*CHANGES[1]), PACIFIC).to_csv(tmp_path / "r.csv", index=False)
    assert read_readings(tmp_path / "r.csv").counts("noted") == {"hour_25_read_as_last": 75}


@pytest.mark.parametrize("numbers", ["elapsed", "clock"])
def test_a_spring_day_whose_last_hour_is_blank_is_still_told_apart(numbers, tmp_path):
    hours = around(*CHANGES[0]).head(24 + 22)
    rows = numbered(hours, PACIFIC, numbers=numbers).drop(columns="start").rename(columns={"number": "HE"})
    pd.concat([rows, rows.tail(1).assign(HE=24, kwh=np.nan)]).to_csv(tmp_path / "r.csv", index=False)
    pd.testing.assert_frame_equal(read_readings(tmp_path / "r.csv").rows, hours)


def test_files_that_number_a_day_differently_need_the_setting(tmp_path):
    for numbers in ("elapsed", "clock"):
        row_a_day(around(*CHANGES[0]), PACIFIC, numbers=numbers).to_csv(tmp_path / f"{numbers}.csv", index=False)
    with pytest.raises(InputError, match=r"hours of 2024-03-10 .* inputs\.readings\.hour_numbers"):
        read_readings(tmp_path)


@pytest.mark.parametrize("setting", ["standard", "-08:00", "Etc/GMT+8"])
@pytest.mark.parametrize("day", ["2024-03-10", "2024-07-01", "2024-11-03"])
def test_standard_time_all_year(day, setting, tmp_path):
    hours = around(PACIFIC, day)
    assert_gives(hours.assign(start=local(hours.start, "Etc/GMT+8")), tmp_path, PACIFIC, hours, timezone=setting)


@pytest.mark.parametrize("column", ["start", "end"])
def test_standard_time_that_was_not_declared_is_suspected(column, tmp_path):
    hours = around(*CHANGES[0])
    hours.assign(**{column: local(hours.pop("start"), "Etc/GMT+8")}).to_csv(tmp_path / "r.csv", index=False)
    assert read_readings(tmp_path / "r.csv").counts("suspected") == {"standard_time_all_year": 3}


def test_a_repeated_hour_that_appears_once_is_not_guessed(tmp_path):
    rows = "".join(f"a,2024-11-03 0{hour}:00,1\n" for hour in range(5))
    assert read_readings(saved(tmp_path, f"meter_id,start,kwh\n{rows}")).counts("rejected") == {
        "ambiguous_local_time": 1
    }


def test_weather_has_both_repeated_hours(tmp_path):
    rows = "".join(f"s,2024-11-03 {time},{50 + n}\n" for n, time in enumerate(["0:53", "1:53", "1:53", "2:53"]))
    assert read_weather(saved(tmp_path, f"station_id,time,temp_f\n{rows}")).rows.temp_f.tolist() == [50, 51, 52, 53]
