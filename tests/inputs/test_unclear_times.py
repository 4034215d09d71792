"""Stamps that can be read in two ways are read in one, or refused with advice that leads to the right result."""

import re

import numpy as np
import pandas as pd
import pytest

from drspark.errors import InputError
from drspark.inputs.formats import delimited
from tests.inputs.without_spark import PACIFIC, read_events, read_readings, saved

ENDS = pd.date_range("2024-07-01 01:00", periods=72, freq="h", tz="UTC")


def dated(closes, meters=6, ends=ENDS):
    """Each reading's kWh is the number of its hour."""
    days = (ends - pd.Timedelta(seconds=int(closes))).strftime("%Y-%m-%d")
    rows = pd.DataFrame({"date": days, "end": ends.strftime("%H:%M"), "kwh": np.arange(len(ends))})
    return pd.concat(rows.assign(meter_id=f"m{number}") for number in range(meters))


def assert_in_place(found, meters=6):
    assert len(found.rows) == meters * len(ENDS)
    assert (found.rows.start + pd.Timedelta(hours=1) == ENDS[found.rows.kwh.astype(int)]).all()


ORDERS = {
    "by meter": lambda rows: rows,
    "by time": lambda rows: rows.sort_values("kwh", kind="stable"),
    "newest first": lambda rows: rows[::-1],
}


@pytest.mark.parametrize("closes", [False, True])
@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize(("block_bytes", "parts"), [(1 << 20, 1), (130, 1), (700, 1), (1 << 20, 13)])
def test_midnight_is_read_alike_wherever_a_file_is_cut(closes, order, block_bytes, parts, tmp_path, monkeypatch):
    monkeypatch.setattr(delimited, "BLOCK_BYTES", block_bytes)
    ORDERS[order](dated(closes)).to_csv(tmp_path / "a.csv", index=False)
    assert_in_place(read_readings(tmp_path, "UTC", parts=parts))


def test_a_day_without_its_first_hours_follows_its_file_and_each_file_has_its_own_way(tmp_path):
    dated(True, 1).query("not 24 <= kwh < 30").to_csv(tmp_path / "a.csv", index=False)
    dated(False, 1).query("22 <= kwh < 30").to_csv(tmp_path / "b.csv", index=False)
    assert_in_place(read_readings(tmp_path, "UTC"), meters=1)


def test_rows_in_no_order_are_read_as_written_unless_the_study_says(tmp_path):
    for closes, settings in ((False, {}), (True, {"midnight": "closes"})):
        dated(closes).sample(frac=1, random_state=0).to_csv(tmp_path / "a.csv", index=False)
        assert_in_place(read_readings(tmp_path, "UTC", **settings))


@pytest.mark.parametrize("parts", [1, 5])
def test_a_file_that_has_midnight_both_ways_is_refused(parts, tmp_path):
    pd.concat([dated(True), dated(False).assign(meter_id=lambda rows: rows.meter_id + "b")]).to_csv(tmp_path / "a.csv")
    with pytest.raises(InputError, match=r'inputs\.readings\.midnight to "opens" or "closes"'):
        read_readings(tmp_path, "UTC", parts=parts)


def start_of(folder, stamp, zone, **settings):
    path = saved(folder, f"event_id,start,duration\ne,{stamp},2")
    return f"{pd.Timestamp(read_events(path, zone, **settings).rows.start[0], unit='s'):%H:%M}"


@pytest.mark.parametrize(
    ("stamp", "zone", "utc"),
    [
        ("2024-08-06 16:00 PDT", PACIFIC, "23:00"),
        ("2024-01-06 4:00 PM PST", PACIFIC, "00:00"),
        ("2024-08-06 16:00 EDT", PACIFIC, "20:00"),
        ("2024-01-06 16:00 CST", "UTC", "22:00"),
        ("2024-08-06 16:00 MST", "America/Phoenix", "23:00"),
        ("2024-08-06 16:00 CST", "Asia/Shanghai", "08:00"),
        ("2024-08-06 16:00 PST", "Asia/Manila", "08:00"),
        ("2024-08-06 16:00 CEST", "Europe/Berlin", "14:00"),
        ("2024-08-06 16:00 GMT", PACIFIC, "16:00"),
        ("2024-08-06 16:00 PST -08:00", PACIFIC, "00:00"),
        ("2024-11-03 01:30 PDT", PACIFIC, "08:30"),
        ("2024-11-03 01:30 PST", PACIFIC, "09:30"),
        ("2024-03-10 02:00 PST", PACIFIC, "10:00"),
    ],
)
def test_an_abbreviation_that_is_in_force_is_taken_at_its_word(stamp, zone, utc, tmp_path):
    assert start_of(tmp_path, stamp, zone) == utc


@pytest.mark.parametrize(
    ("stamp", "zone", "shown", "utc"),
    [
        ("2024-08-06 16:00 PST", PACIFIC, ["17:00", "16:00"], ["00:00", "23:00"]),
        ("2024-01-06 16:00 PDT", PACIFIC, ["15:00", "16:00"], ["23:00", "00:00"]),
        ("2024-08-06 16:00 EST", PACIFIC, ["14:00", "13:00"], ["21:00", "20:00"]),
        ("2024-08-06 16:00 MST", PACIFIC, ["16:00", "15:00"], ["23:00", "22:00"]),
        ("2024-01-06 16:00 EST", "Australia/Brisbane", ["07:00", "16:00"], ["21:00", "06:00"]),
        ("2024-08-06 16:00 GMT", "Europe/London", ["17:00", "16:00"], ["16:00", "15:00"]),
    ],
)
def test_any_other_is_refused_with_both_meanings_and_the_advice_gives_each(stamp, zone, shown, utc, tmp_path):
    with pytest.raises(InputError) as refusal:
        start_of(tmp_path, stamp, zone)
    assert re.findall(r"which is \S+ (\d\d:\d\d)", str(refusal.value)) == shown
    label, *choices = re.findall(
        r'events\.abbreviations\.(\w+) = "(.+?)" for the first, or "(.+?)"', str(refusal.value)
    )[0]
    assert [start_of(tmp_path, stamp, zone, abbreviations={label: each}) for each in choices] == utc


@pytest.mark.parametrize("first", ["2024-03-09", "2024-11-02"])
def test_readings_that_say_pst_all_year(first, tmp_path):
    hours = pd.date_range(first, periods=72, freq="h", tz="UTC")

    def starts(zone, form="%F %R PST", **settings):
        rows = pd.DataFrame({"meter_id": "a", "start": hours.tz_convert(zone).strftime(form), "kwh": range(72)})
        return list(read_readings(saved(tmp_path, rows.to_csv(index=False)), **settings).rows.start)

    with pytest.raises(InputError, match=r"inputs\.readings\.abbreviations\.PST"):
        starts("Etc/GMT+8")
    assert starts("Etc/GMT+8", abbreviations={"PST": "-08:00"}) == list(hours)
    assert starts("Etc/GMT+8", timezone="standard") == list(hours)
    assert starts(PACIFIC, abbreviations={"pst": PACIFIC}) == list(hours)
    assert starts(PACIFIC, "%F %R %Z") == list(hours)


def test_an_unknown_abbreviation_is_unreadable(tmp_path):
    with pytest.raises(InputError, match="is not a time such as"):
        start_of(tmp_path, "2024-08-06 16:00 XYZ", PACIFIC)


@pytest.mark.parametrize("cells", ["start\n45510.66667", "date,start\n45510,16:00", "date,start\n2024-08-06,0.66667"])
def test_excel_serial_numbers_are_named(cells, tmp_path):
    header, row = cells.split("\n")
    with pytest.raises(InputError, match="Excel serial numbers"):
        read_events(saved(tmp_path, f"event_id,{header},duration\ne,{row},2"))
    rows = pd.read_csv(saved(tmp_path, f"meter_id,{header},kwh\na,{row},2"))
    rows.to_parquet(tmp_path / "a.parquet")
    rows.to_excel(tmp_path / "a.xlsx", index=False)
    for name in ("input.csv", "a.parquet", "a.xlsx"):
        with pytest.raises(InputError, match="Excel serial numbers"):
            read_readings(tmp_path / name)
