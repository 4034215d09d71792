import json

import numpy as np
import openpyxl
import pandas as pd
import pytest

from drspark.engine import apache
from tests import planted
from tests.conftest import command, exported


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
