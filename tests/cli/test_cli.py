import json
import shutil

import pandas as pd
import pytest

from tests import planted
from tests.conftest import Run, command


def refusal(*arguments):
    code, printed, errors = command(*arguments)
    assert (code, printed) == (2, ""), errors
    assert "Traceback" not in errors
    return errors


def test_a_missing_column_names_the_file_and_the_column(tmp_path):
    readings = planted.inputs()["readings"].head().rename(columns={"kwh": "kwhh"})
    errors = refusal("run", planted.write(tmp_path, readings=readings))
    assert "readings.csv" in errors
    assert "no column 'kwh'" in errors
    assert "'kwhh'" in errors


def test_an_unknown_time_zone_suggests_a_known_one(tmp_path):
    (tmp_path / "study.toml").write_text('timezone = "America/Los_Angles"')
    errors = refusal("run", tmp_path / "study.toml")
    assert "study.toml: timezone" in errors
    assert "Did you mean 'America/Los_Angeles'" in errors


def test_an_event_that_ends_before_it_starts_is_shown(tmp_path):
    errors = refusal(
        "run", planted.write(tmp_path, events=planted.EVENTS.replace("2024-08-14 13:00", "2024-08-14 1:00"))
    )
    assert "events.csv: column 'end'" in errors
    assert "'noon'" in errors


def test_a_participant_absent_from_meters_is_shown_and_the_lake_is_left_alone(planted_run, tmp_path):
    participation = pd.DataFrame({"meter_id": ["0001", "stranger"], "event_id": "noon"})
    study = planted.write(tmp_path, participation=participation)
    lake = shutil.copytree(planted_run.lake, tmp_path / "lake")
    before = sorted(lake.rglob("*"))
    errors = refusal("ingest", study)
    assert "participation.csv: column 'meter_id'" in errors
    assert "'stranger'" in errors
    assert sorted(lake.rglob("*")) == before
    assert len(Run(study, lake)["participation"]) == len(planted.inputs()["participation"])


@pytest.mark.parametrize("stage", ["shapes", "match", "impacts"])
def test_a_stage_that_comes_too_early_says_what_to_run(stage, tmp_path):
    assert "first" in refusal(stage, planted.write(tmp_path))


def test_a_lake_that_cannot_be_written_is_refused_before_the_work(tmp_path):
    study = planted.write(tmp_path)
    assert "is not a folder" in refusal("run", study, "--lake", study / "lake")


def test_simulate_leaves_a_folder_of_other_files_alone(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    assert "holds other files" in refusal("simulate", tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["notes.txt"]


def test_logs_can_be_json(planted_run, tmp_path, monkeypatch):
    monkeypatch.setenv("DRSPARK_LOG_FORMAT", "json")
    lines = command("report", planted_run.study)[2] + refusal("run", tmp_path / "absent.toml")
    records = [json.loads(line) for line in lines.splitlines()]
    assert [(each["level"], each["event"]) for each in records] == [
        ("info", "stage_started"),
        ("warning", "warning"),  # the last event is provisional
        ("info", "stage_ended"),
        ("error", "error"),
    ]
    assert "absent.toml" in records[-1]["message"]
