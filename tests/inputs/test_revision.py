"""A new revision of ingest reads the inputs again, and makes stale only what it reads differently."""

import json
import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from drspark.inputs.layouts.readings import clean_readings
from drspark.settings.study import load_study
from drspark.stages.ingest import changes
from drspark.stages.ingest.readings import arrivals
from tests import season
from tests.conftest import Run, run_study


@pytest.fixture(scope="module")
def delivered(tmp_path_factory):
    folder = tmp_path_factory.mktemp("revision")
    for name, first, stop in (
        ("a", "2024", "2024-08-19"),
        ("b", "2024-08-19", "2025"),
        ("c", "2024-07-02", "2024-07-03"),
    ):
        study = season.deliver(folder, {name: season.between(first, stop)})
        run_study(study, folder / "lake", "ingest")
    return folder


@pytest.fixture
def run(delivered, tmp_path, monkeypatch):
    shutil.copytree(delivered, tmp_path, dirs_exist_ok=True)
    run = run_study(tmp_path / "study.toml", tmp_path / "lake", "ingest")
    monkeypatch.setattr(changes, "REVISION", "next")
    return run


def ingested(run: Run):
    """The tables that were written, and the fingerprints of what the lake holds."""
    last = run_study(run.study, run.lake, "ingest")["runs"].sort_values("number").iloc[-1]
    return set(json.loads(last.rows_written)), json.loads(last.state)["contents"]


def deliveries(run):
    return run["deliveries"].sort_values(["delivery", "start"], ignore_index=True)


def test_the_same_readings_keep_their_fingerprints(run):
    before, contents = deliveries(run), json.loads(run["runs"].sort_values("number").state.iloc[-1])["contents"]
    written, now = ingested(run)
    assert {"readings", "weather", "meters"} <= written
    assert now | {"updates": 0} == contents | {"updates": 0}
    pd.testing.assert_frame_equal(deliveries(run), before)
    assert "readings" not in ingested(run)[0]


def test_only_the_hours_that_are_read_differently_get_a_new_fingerprint(run, monkeypatch):
    def corrected(batch):
        found = clean_readings(batch)
        kwh = found.readings.kwh + (found.readings.start == pd.Timestamp("2024-08-30 12:00Z").timestamp())
        return replace(found, readings=replace(found.readings, kwh=kwh))

    before = deliveries(run)
    monkeypatch.setattr(arrivals, "clean_readings", corrected)
    ingested(run)
    new = deliveries(run).query("fingerprint not in @before.fingerprint")
    assert len(deliveries(run)) == len(before) + 1
    assert np.ravel(new[["start", "end"]]).tolist() == list(pd.date_range("2024-08-30 12:00Z", periods=2, freq="h"))


def test_readings_whose_files_are_gone_stay_until_the_files_are_back(run):
    file = run.study.parent / "readings" / "a.csv"
    away = file.rename(run.study.parent / "away")
    written = ingested(run)[0]
    assert ("weather" in written, "readings" in written) == (True, False)
    assert "not_read_again" in set(run["ingest_counts"].reason)
    assert "weather" not in ingested(run)[0]
    away.rename(file)
    assert "readings" in ingested(run)[0]
    assert "not_read_again" not in set(run["ingest_counts"].reason)


def test_new_keys_at_their_defaults_are_no_part_of_a_fingerprint():
    first_keys = [
        "columns",
        "sheet",
        "encoding",
        "decimal",
        "date_order",
        "timezone",
        "stamps",
        "hour_numbers",
        "unit",
        "zero_is_missing",
    ]
    for cumulative in (False, True):
        study = load_study({"timezone": "UTC", "inputs": {"readings": {"cumulative": cumulative}}})
        assert list(study.inputs.readings.how_read) == first_keys + ["cumulative"] * cumulative
