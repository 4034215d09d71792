import numpy as np
import pandas as pd
import pytest

from drspark import InputError
from tests.inputs.without_spark import read_readings, saved


def hourly(values, header="meter_id,start,kwh", delimiter=","):
    rows = [delimiter.join(["a", f"2024-08-14 {hour:02d}:00", value]) for hour, value in enumerate(values)]
    return "\n".join([header.replace(",", delimiter), *rows])


@pytest.mark.parametrize(
    ("values", "delimiter", "expected"),
    [
        (["1,234", "2,500"], ";", [1.234, 2.5]),
        (["1.234,5", "2.500", "0,5"], ";", [1234.5, 2500, 0.5]),
        (["1,234.5", "2,500", "0.5"], ";", [1234.5, 2500, 0.5]),
        (['"1,234"', '"0,125"'], ",", [1.234, 0.125]),
        (["1,234", "0.5", "1 000.5"], "\t", [1234, 0.5, 1000.5]),
        (["\u22120.5", "(2)", "+1e-3", ".5"], "|", [-0.5, -2, 0.001, 0.5]),
    ],
)
def test_numbers_as_people_write_them(values, delimiter, expected, tmp_path):
    assert read_readings(saved(tmp_path, hourly(values, delimiter=delimiter))).rows.kwh.tolist() == expected


@pytest.mark.parametrize(
    ("text", "setting", "value"),
    [
        (hourly(['"1,234"', "12"]), "decimal", ","),
        (hourly(["1.234", "987"], delimiter=";"), "decimal", ","),
        (hourly(["1,PST", "1,PST"], "meter_id,start,kwh,tz"), "abbreviations", {"PST": "-08:00"}),
        (hourly("12", "meter_id,timestamp,kwh"), "stamps", "start"),
        (hourly("12", "meter_id,start,demand"), "unit", "kW"),
        ("meter_id,date,hour,kwh\na,2024-08-14,5,1\na,2024-08-14,6,1", "stamps", "end"),
        (hourly("12").replace("2024-08-14", "14/08/2024"), "date_order", "dmy"),
        (hourly("12").replace("2024-08-14", "04/08/2024"), "date_order", "mdy"),
        (hourly(["1,2", "1,2"], "meter_id,start,usage,energy"), "columns", {"kwh": "energy"}),
        (hourly(["3,1", "3,1"], "meter_id,start,usage,export"), "columns", {"delivered": "usage"}),
        (hourly(["3,Wh", "3,Wh"], "meter_id,start,kwh,unit"), "columns", {"kwh": "kwh"}),
    ],
)
def test_an_ambiguous_file_names_the_setting_that_settles_it(text, setting, value, tmp_path):
    path = saved(tmp_path, text)
    with pytest.raises(InputError, match=rf"input\.csv: .*inputs\.readings\.{setting}"):
        read_readings(path, "Europe/London")
    assert len(read_readings(path, "Europe/London", **{setting: value}).rows) == 2


def test_one_clear_date_anywhere_in_the_input_settles_the_order(tmp_path):
    for day in ("08/04/2024", "08/14/2024"):
        saved(tmp_path, hourly("12").replace("2024-08-14", day), f"{day[3:5]}.csv")
    assert set(read_readings(tmp_path, "UTC").rows.start.dt.month) == {8}


def test_every_kind_of_bad_row_is_counted_with_an_example(tmp_path):
    text = (
        hourly(["1", "", "N/A", "lots", "1e9", "0", "1"])
        + "\n,2024-08-14 09:00,1\na,soon,1\na,1\n,,\nmeter_id,start,kwh"
    )
    found = read_readings(saved(tmp_path, text), zero_is_missing=True)
    once = ["unreadable_value", "implausible_value", "zero_is_missing", "missing_meter_id", "unreadable_time"]
    assert found.counts("rejected") == dict.fromkeys([*once, "wrong_number_of_fields"], 1) | {"missing_value": 2}
    assert "kwh='lots'" in found.tally.found("readings", "rejected", "unreadable_value")[1]
    assert found.counts("read") == {None: 10}


def test_a_value_without_a_unit_is_kwh_and_says_so(tmp_path):
    assert read_readings(saved(tmp_path, hourly("12", "meter_id,start,value"))).counts("noted") == {
        "unit_taken_as_kwh": 2
    }


@pytest.mark.parametrize(("first", "form"), [("00:00", "%H:%M"), ("00:30", "%H:%M"), ("00:30", "%I:%M %p")])
def test_a_row_a_day_may_have_the_starts_or_the_ends_as_headers(first, form, tmp_path):
    headers = pd.date_range(f"2024-01-01 {first}", periods=48, freq="30min").strftime(form)
    text = f"Meter,Date,Units,{','.join(headers)},Total\na,8/14/2024,kW,{','.join(map(str, range(48)))},564"
    rows = read_readings(saved(tmp_path, text)).rows
    assert (rows.start[0], rows.kwh.tolist()) == (pd.Timestamp("2024-08-14 07:00Z"), [2 * n + 0.5 for n in range(24)])


def test_gas_and_billing_records_are_counted_apart(tmp_path):
    text = """MeterID,Unit,Interval,Start,End,Value
        a,electric,hourly,2020-08-01 00:00:00,2020-08-01 01:00:00,0.12
        a,gas,hourly,2020-08-01 00:00:00,2020-08-01 01:00:00,7
        b,electric,billing-monthly,2020-08-01 00:00:00,2020-09-01 00:00:00,700"""
    found = read_readings(saved(tmp_path, text))
    assert (found.rows.kwh.tolist(), found.counts("rejected")) == ([0.12], {"gas": 1, "unsupported_interval": 1})


def test_channels_are_netted_only_where_both_can_be_trusted(tmp_path):
    header = "meter_id,start,kwh,channel"
    saved(tmp_path, hourly(["1,D", "1,D", "1,D", "?,D", "1,D"], header), "delivered.csv")
    saved(tmp_path, hourly(["3,R", "-3,R", "?,R", "3,R"], header), "received.csv")
    found = read_readings(tmp_path)
    assert found.rows.kwh.tolist() == [-2, -2, 1]
    assert found.counts("rejected") == {"unreadable_value": 2, "missing_channel": 2}
    assert found.counts("noted") == {"received_taken_as_zero": 1}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "the file is empty"),
        (b"meter_id,start,kwh\n", "has no rows"),
        (b"x" * (3 << 20), "longer than the limit of 1 MB"),
        (b"meter_id,start,kwh\n" + b"a,2024-08-14,1\n" * 200 + b"x" * (40 << 20), "longer than the limit of 1 MB"),
        (b'meter_id,start,kwh\n"a,2024-08-14,1\nb,2024-08-14,1\n', "quote .* never closed"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "is not CSV, Parquet"),
        (b"PAR1 cut short", "cannot be read"),
        (b"PK\x03\x04 cut short", "cannot be read"),
        (b"\x1f\x8b\x08 cut short", "cannot be read"),
        (hourly("12").replace("\na,", "\n1.23E+11,").encode(), "a spreadsheet turned into numbers"),
        (hourly(["1,joules"], "meter_id,start,value,unit").encode(), "should be kWh, Wh"),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_a_damaged_file_is_refused_by_name(content, message, tmp_path):
    (tmp_path / "r.csv").write_bytes(content)
    with pytest.raises(InputError, match=rf"r\.csv: .*{message}"):
        read_readings(tmp_path / "r.csv")


@pytest.mark.parametrize("seed", range(20))
def test_rows_add_up_however_a_file_is_damaged(seed, tmp_path):
    rng = np.random.default_rng(seed)
    junk = ["", " ", "x", "1e99", "-1", "2024-03-10 02:15", "2024-11-03 01:00", "9999-12-31", "0", "a,b"]
    lines = []
    for _ in range(400):
        minute = int(rng.integers(16)) * 15
        start, end = (f"2024-11-03 {at // 60}:{at % 60:02d}" for at in (minute, minute + rng.choice([15, 15, 15, 60])))
        cells = [rng.choice(list("abcdefghijklmnop")), start, end, str(rng.integers(2))]
        cells = [rng.choice(junk) if rng.random() < 0.03 else cell for cell in cells]
        del cells[seed % 3 : seed % 3 + bool(seed % 3)]
        lines.append(",".join([*cells, rng.choice(["kWh"] * 9 + ["gas"]), rng.choice(["D"] * 9 + ["R"])]))
    header = ["meter_id,start,end", "meter_id,end", "meter_id,start"][seed % 3] + ",value,unit,channel"
    found = read_readings(saved(tmp_path, "\n".join([header, *lines])), parts=1 + seed % 4)
    assert sum(sum(found.counts(outcome).values()) for outcome in ("used", "merged", "rejected")) == 400


@pytest.mark.parametrize(
    ("text", "kwh"),
    [
        ("meter,start,end,kWh In,kWh Out\na,2024-08-14 16:00,2024-08-14 17:00,1,3", -2),
        ("meter,Start Date,Start Time,End Date,End Time,kwh\na,8/14/2024,16:00,8/14/2024,17:00,1", 1),
        ("Meter Number,SAID,Start Date,HE,kwh\na,b,8/14/2024,17,1", 1),
        ("meter,Date (UTC),HE,kwh\na,8/14/2024,24,1", 1),
        ("meter,start,end,time zone,kwh\na,2024-08-14 23:00,2024-08-15 00:00,UTC,1", 1),
        ("meter,date,he,channel,kwh\na,8/14/2024,17,net,-2\na,8/14/2024,17,received,3\na,8/14/2024,17,delivered,1", -2),
        ("meter,date,he,kwh\na,8/14/2024,17,1\n© 2024 Utility", 1),
    ],
)
def test_other_ways_to_write_one_reading(text, kwh, tmp_path):
    rows = read_readings(saved(tmp_path, text, encoding="cp1252")).rows
    assert rows.to_numpy().tolist() == [["a", pd.Timestamp("2024-08-14 23:00Z"), kwh]]


def test_an_end_of_midnight_that_closes_a_date_belongs_to_that_date(tmp_path):
    rows = "".join(f"a,8/14/2024,{hour % 24}:00,{hour}\n" for hour in range(1, 25))
    assert read_readings(saved(tmp_path, f"meter,date,end time,kwh\n{rows}")).rows.kwh.tolist() == list(range(1, 25))


def test_a_column_of_energy_that_is_not_read_is_mentioned(tmp_path):
    found = read_readings(saved(tmp_path, hourly(["1,2", "1,2"], "meter_id,start,kwh,kWh PV")))
    assert found.counts("noted") == {"column_not_read": 2}


def test_the_unit_setting_leaves_a_header_that_names_its_unit_alone(tmp_path):
    assert read_readings(saved(tmp_path, hourly("12", "meter_id,start,Wh")), unit="kWh").rows.kwh[0] == 0.001


def test_a_pattern_skips_sparks_markers_and_a_broken_link_is_named(tmp_path):
    saved(tmp_path, hourly("12"))
    saved(tmp_path, "", "_SUCCESS")
    assert len(read_readings(tmp_path / "*").rows) == 2
    (tmp_path / "gone.csv").symlink_to(tmp_path / "nowhere")
    with pytest.raises(InputError, match=r"gone\.csv: cannot be read"):
        read_readings(tmp_path)


@pytest.mark.parametrize("seconds", [("00", "00"), ("01", "01"), ("00", "01")])
def test_an_interval_may_start_a_second_after_the_last_one_ended(seconds, tmp_path):
    rows = [f"a,2024-08-14 {hour:02d}:00:{seconds[hour % 2]},{hour + 1}" for hour in range(4)]
    read = read_readings(saved(tmp_path, "\n".join(["meter_id,start,kwh", *rows])), "UTC").rows
    assert read.start.tolist() == pd.date_range("2024-08-14", periods=4, freq="h", tz="UTC").tolist()
    assert read.kwh.tolist() == [1, 2, 3, 4]
