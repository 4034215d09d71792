import openpyxl
import pandas as pd
import pytest

from drspark import InputError
from tests.inputs.without_spark import read_events, read_meters, read_participation, read_weather, saved

FOUR_PM = int(pd.Timestamp("2020-08-14 16:00-07:00").timestamp())


@pytest.mark.parametrize(
    ("header", "value", "minutes"),
    [
        *(("Duration", text, 240) for text in ("4:00", "04:00:00", "PT4H", "4", "4.0", "4 hours", "0 days 04:00:00")),
        *(("Duration", text, 90) for text in ("1:30", "PT1H30M", "PT1.5H", "90 min", "1h 30m")),
        ("Duration (minutes)", "45", 45),
        ("Duration", "P1DT2H", 26 * 60),
        ("EventEnd", "8/14/2020 8:00 PM", 240),
        ("Duration,EventEnd", "4:00,2020-08-14 20:00:00", 240),
        ("Duration,EventEnd", ",2020-08-15T03:00:00Z", 240),
        ("Duration,EventEnd", "4:00,", 240),
    ],
)
def test_an_event_has_a_duration_or_an_end(header, value, minutes, tmp_path):
    text = f"EventID,EventName,EventStart,{header}\nEvent_001,august,2020-08-14 16:00:00,{value}"
    rows = read_events(saved(tmp_path, text)).rows
    assert rows.to_numpy().tolist() == [["Event_001", "august", FOUR_PM, FOUR_PM + 60 * minutes, None, "down"]]


def test_an_event_given_by_date_and_times_may_end_after_midnight(tmp_path):
    rows = read_events(saved(tmp_path, "Event,Date,Start Time,End Time\n1,8/14/2020,4 PM,1:00 AM")).rows
    assert (rows.start[0], rows.end[0]) == (FOUR_PM, FOUR_PM + 9 * 3600)


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("e,2020-08-14 16:00,120,", "may be hours or minutes"),
        ("e,2020-08-14 16:00,P4M,", "not a length of time"),
        ("e,2020-08-14 16:00,,", "not a length of time"),
        ("e,2020-08-14 16:00,4:00,2020-08-14 19:00", "disagrees with the event's end"),
        ("e,2020-08-14,4:00,", "no time of day"),
        ("e,2020-11-01 01:30,1:00,", "repeats in autumn"),
        ("e,2020-08-14 16:00,1,\nf,2020-08-15 16:00", "lacks the header's 4 fields"),
        ("e,2020-08-14 16:00,1,\ne,2020-08-15 16:00,1,", "different events one id"),
    ],
)
def test_a_bad_event_stops_the_run(row, message, tmp_path):
    with pytest.raises(InputError, match=rf"input\.csv: .*{message}"):
        read_events(saved(tmp_path, f"event_id,start,duration,end\n{row}"))


@pytest.mark.parametrize(
    "files",
    [
        {"p.csv": "MeterID,EventID\n007,Event_001\n007,Event_003\nm2,Event_003"},
        {"p.csv": "Meter ID,Name,Event_001,Event_002,Event_003\n007,Ann,TRUE,FALSE,TRUE\nm2,Bo,FALSE,,y"},
        {"Event_001.csv": "Event_001\n007\n", "third.csv": "Event_003\n007\n\nm2", "Event_002.csv": "Event_002\n"},
        {"p.csv": "meter,event,participated\n007,Event_001,Y\n007,Event_002,N\n007,Event_003,1\nm2,Event_003,true"},
        {"Event_001.csv": "MeterID\n007", "Event_003.csv": "meter_id,\n007,\nm2,"},
    ],
)
def test_participation_in_each_form(files, tmp_path):
    for name, text in files.items():
        saved(tmp_path, text, name)
    rows = read_participation(tmp_path).rows
    assert sorted(zip(rows.meter_id, rows.event_id, strict=True)) == [
        ("007", "Event_001"),
        ("007", "Event_003"),
        ("m2", "Event_003"),
    ]


def test_pairs_under_an_unknown_header_are_not_taken_for_a_matrix(tmp_path):
    with pytest.raises(InputError, match=r"column 'dispatch' .* inputs\.participation\.columns\.event_id"):
        read_participation(saved(tmp_path, "meter_id,dispatch\nm,e1"))


def test_meter_attributes_however_they_are_spelt(tmp_path):
    text = 'Meter ID,SECTOR,Climate Zone,NetMeteringFlag,Zipcode,Sub-LAP,flags\n="007",Res,CZ03,Y,94608-1234,Peñón,a\n'
    text += "08,Commercial,3.0,0,601,,b\n9.0,non-residential,3,N/A,,,c"
    found = read_meters(saved(tmp_path, text, encoding="cp1252"))
    assert found.rows[["meter_id", "sector", "climate_zone", "solar"]].to_numpy().tolist() == [
        ["007", "residential", "3", True],
        ["08", "non_residential", "3", False],
        ["9", "non_residential", "3", None],
    ]
    assert found.rows.extras[0] == {"zip_code": "94608", "sub_lap": "Peñón", "flags_given": "a"}
    assert found.rows.extras[1]["zip_code"] == "00601"
    assert "not_utf8" in found.counts("noted")


def test_a_workbook_keeps_the_zeros_that_it_shows_and_needs_a_clear_sheet(tmp_path):
    book = openpyxl.Workbook()
    for sheet in (book.active, book.create_sheet("2023")):
        for row in (["meter_id", "sector"], [7, "res"], [123456789012, "res"]):
            sheet.append(row)
    book["2023"]["A2"].number_format = "0000"
    book.save(tmp_path / "m.xlsx")
    with pytest.raises(InputError, match=r"inputs\.meters\.sheet to one of its sheets: 'Sheet', '2023'"):
        read_meters(tmp_path / "m.xlsx")
    assert read_meters(tmp_path / "m.xlsx", sheet="2023").rows.meter_id.tolist() == ["0007", "123456789012"]


def test_a_temperature_without_a_unit_is_read_only_if_it_cannot_be_celsius(tmp_path):
    text = "station,time,temperature,RH (%),GHI\ns,2024-08-14 16:00,{},40,-2"
    assert read_weather(saved(tmp_path, text.format(88))).rows.iloc[0, :3].tolist() == [88, 40, 0]
    with pytest.raises(InputError, match=r"may be °F or °C. Set inputs\.weather\.unit"):
        read_weather(saved(tmp_path, text.format(30)))
    assert read_weather(saved(tmp_path, text.format(30)), unit="C").rows.temp_f[0] == 86


def test_a_stray_byte_spoils_only_its_own_value_and_another_code_page_needs_the_setting(tmp_path):
    (tmp_path / "m.csv").write_bytes("meter_id\nPeñón\n".encode() + b"caf\xe9\n")
    assert read_meters(tmp_path / "m.csv").rows.meter_id.tolist() == ["Peñón", "café"]
    path = saved(tmp_path, "meter_id\n水\n", encoding="cp932")
    with pytest.raises(InputError, match=r"Set inputs\.meters\.encoding"):
        read_meters(path)
    assert read_meters(path, encoding="cp932").rows.meter_id.tolist() == ["水"]
