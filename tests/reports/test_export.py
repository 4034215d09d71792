import json
from datetime import datetime

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest

from drspark.engine import apache
from drspark.reports.file_writers import csv_bytes, write_csv, write_xlsx
from tests import planted, small_study
from tests.conftest import command, exported, run_study


def test_csv_has_local_times_and_no_formulas(planted_run, tmp_path):
    events = pd.read_csv(exported(planted_run, "events", tmp_path / "events.csv"))
    assert events.start[0] == "2024-08-14 11:00:00-07:00"
    assert events.name.tolist() == ["'=Flex alert", "'=Flex alert", "Test"]


def test_a_workbook_keeps_text_as_text(planted_run, tmp_path):
    name = openpyxl.load_workbook(exported(planted_run, "events", tmp_path / "events.xlsx")).active["B2"]
    assert (name.value, name.data_type) == ("=Flex alert", "s")
    meters = pd.read_excel(exported(planted_run, "meter_impacts", tmp_path / "meters.xlsx"), dtype=object)
    assert meters.meter_id[0] == "0000"
    np.testing.assert_allclose(json.loads(meters.hourly_counterfactual_kwh[0]), planted.PATTERN["2024-08-14"])


def test_a_workbooks_times_are_dates_on_the_studys_clock_and_the_repeated_hour_stays_apart(tmp_path):
    instants = pd.to_datetime(["2024-11-03 08:00", "2024-11-03 09:00", None], utc=True)
    rows = pa.table({"start": pa.array(instants), "kwh": [1.0, 2.0, 3.0]})
    write_xlsx(tmp_path / "hours.xlsx", rows.schema, rows.to_batches(), "America/Los_Angeles")
    sheet, one_am = openpyxl.load_workbook(tmp_path / "hours.xlsx").active, datetime(2024, 11, 3, 1)
    assert list(sheet.values) == [
        ("start", "kwh", "start_utc_offset_hours"),
        (one_am, 1, -7),
        (one_am, 2, -8),
        (None, 3, None),
    ]
    assert sheet["A2"].number_format == "yyyy-mm-dd hh:mm"


@pytest.mark.parametrize(("note", "start"), [("5 ± 2", b'\xef\xbb\xbf"note"'), ("5", b'"note"')])
def test_a_csv_tells_excel_that_it_is_utf_8_only_where_that_matters(tmp_path, note, start):
    rows = pa.table({"note": ["plain", note]})
    write_csv(tmp_path / "notes.csv", rows.schema, rows.to_batches(1), "UTC")
    assert (tmp_path / "notes.csv").read_bytes() == csv_bytes(rows.to_pandas(), "UTC")
    assert (tmp_path / "notes.csv").read_bytes().startswith(start)
    assert pd.read_csv(tmp_path / "notes.csv").note.tolist() == ["plain", note]


def narrowed(run, table, folder, *options):
    code, _, errors = command("export", run.study, table, "--out", folder / "rows.parquet", *options)
    assert code == 0, errors
    return pd.read_parquet(folder / "rows.parquet")


def test_arrays_come_out_as_a_row_an_hour_for_the_meters_and_events_named(planted_run, engine, tmp_path):
    options = "--hourly", "--meter", "0001", "--meter", "0003", "--event", "late", "--engine", engine.name
    rows, days = narrowed(planted_run, "meter_impacts", tmp_path, *options), planted.PATTERN["2024-08-20":"2024-08-21"]
    assert rows.meter_id.tolist() == ["0001"] * 48 + ["0003"] * 48
    assert rows.hour_start[48:].tolist() == days.index.tolist()
    np.testing.assert_allclose(rows.counterfactual_kwh[48:], 4 * days)
    np.testing.assert_allclose(rows.adjusted_counterfactual_kwh[48:], 4 * planted.SHOCK * days)
    saved_kwh = (rows.adjusted_counterfactual_kwh - rows.observed_kwh)[rows.is_event_hour].sum()
    assert saved_kwh == pytest.approx(planted.true_savings_kwh("late", 2 + 4))
    assert (rows.calibrated_kwh.isna().all(), "adjusted_savings_kwh" in rows) == (True, False)


def test_readings_weather_and_load_shapes_are_narrowed_to_an_events_days_or_period(planted_run, tmp_path):
    day = planted.PATTERN["2024-08-14"].index.tolist()
    assert narrowed(planted_run, "readings", tmp_path, "--meter", "pool03", "--event", "noon").start.tolist() == day
    assert narrowed(planted_run, "weather", tmp_path, "--event", "noon", "--hourly").hour_start.tolist() == day
    week = narrowed(planted_run, "load_shapes", tmp_path, "--meter", "0001", "--event", "noon", "--hourly")
    np.testing.assert_allclose(week.shape_kwh, 2 * planted.PATTERN["2024-07-01":"2024-07-07"])
    assert week[["hour_of_week", "day_of_week", "hour"]].iloc[-1].tolist() == [167, 7, 23]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("readings", "--meter", "1"), "no meter '1'"),
        (("readings", "--event", "nooon"), "Did you mean 'noon'"),
        (("event_impacts", "--meter", "0001"), "no rows for single meters"),
        (("meters", "--event", "noon"), "no rows for single events"),
        (("meters", "--hourly"), "no hourly arrays"),
    ],
)
def test_a_narrowing_that_cannot_apply_is_refused_and_not_ignored(planted_run, tmp_path, arguments, message):
    code, _, errors = command("export", planted_run.study, *arguments, "--out", tmp_path / "rows.csv")
    assert (code, message in errors, list(tmp_path.iterdir())) == (2, True, [])


def test_readings_stream_out_as_they_went_in(planted_run, engine, tmp_path, monkeypatch):
    monkeypatch.setattr(apache, "ROWS_AT_ONCE", 70)
    found = pd.read_parquet(exported(planted_run, "readings", tmp_path / "readings.parquet", engine.name))
    expected = planted.inputs()["readings"].sort_values(["meter_id", "start"])
    for column in expected:
        assert found[column].tolist() == expected[column].tolist()


def test_load_shapes_come_out_as_168_numbers(planted_run, tmp_path):
    shapes = pd.read_csv(exported(planted_run, "load_shapes", tmp_path / "shapes.csv")).set_index("meter_id").shape_kwh
    np.testing.assert_allclose(json.loads(shapes["0001"]), 2 * planted.PATTERN["2024-07-01":"2024-07-07"])
    assert pd.isna(shapes["silent00"])


@pytest.mark.parametrize(
    ("table", "name", "message"),
    [
        ("event_impact", "x.csv", "Did you mean 'event_impacts'"),
        ("events", "x.json", "should end in one of .csv, .parquet, .xlsx"),
        ("events", "events.csv", "would change the study's events input"),
    ],
)
def test_a_wrong_request_is_refused(planted_run, table, name, message):
    code, _, errors = command("export", planted_run.study, table, "--out", planted_run.study.parent / name)
    assert code == 2
    assert message in errors


def test_a_public_workbook_that_withholds_everything_says_so_and_points_to_the_internal_one(tmp_path):
    event = {"hot": ("2024-08-14 14:00", "2024-08-14 17:00")}
    study = small_study.write(tmp_path, {f"shop{n}": small_study.shop(n) for n in range(3)}, event)
    assert "withholds every figure" in run_study(study, tmp_path / "lake", "evaluate").printed
    public, internal = (
        openpyxl.load_workbook(tmp_path / f"lake/workbooks/ex_post{end}.xlsx") for end in ("", "_internal")
    )
    assert ("ex_post_internal.xlsx has them all" in public.active["A2"].value, internal.active["A2"].value) == (
        True,
        None,
    )
    assert internal["Events"]["B2"].value == datetime(2024, 8, 14, 14)
