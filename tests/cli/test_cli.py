import json
import re
import shutil
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numba import njit
from rich.console import Console

from drspark import cli
from drspark.reports.terminal import console
from drspark.reports.terminal.console import progress
from tests import planted, small_study
from tests.conftest import Run, command, run_study
from tests.small_study import shedding, shop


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


def test_a_stage_says_once_that_it_is_compiling_and_only_if_it_is(capfd):
    loops = [njit(lambda: 1), njit(lambda: 2)]
    for times_said in (1, 0):
        with progress("shapes", lambda: None):
            assert [loop() for loop in loops] == [1, 2]
        assert capfd.readouterr().err.count("shapes   also compiling") == times_said


def test_help_lists_each_command_once_under_what_it_is_for():
    printed = command("--help", engine=None)[1].partition("Get started:")[2]
    commands = [each.name or each.callback.__name__ for each in cli.app.registered_commands]
    assert sorted(re.findall(r"(?m)^  (\w+)", printed)) == sorted(commands)
    assert re.search(r"Share results:\n  report ", printed)


def test_a_terminal_shows_how_many_of_a_jobs_tasks_have_ended(engine):
    schema, seen = pa.schema({"task": pa.int64()}), set()

    def work(task):
        time.sleep(0.15)
        return [pa.record_batch([[task]], schema)]

    with ThreadPoolExecutor() as threads:
        job = threads.submit(engine.to_arrow, engine.map_tasks(8, work, schema))
        while not job.done():
            seen.add(engine.tasks_done())
            time.sleep(0.01)
    partway = next(counts for counts in seen - {None} if 0 < counts[0] < counts[1] == 8)
    with (terminal := Console(width=80)).capture() as shown:
        terminal.print(console._TasksColumn(lambda: partway).render(None))
    assert f"{partway[0]}/8 tasks" in shown.get()


def test_explain_rebuilds_the_calibrated_counterfactual_that_was_stored(tmp_path):
    event = "2024-08-14 14:00", "2024-08-14 17:00"
    loads = {f"shop{n}": shedding(shop(n), *event, 10 * (n < 3)) for n in range(8)}
    events = pd.DataFrame([("hot", *event, "2024-08-14 12:00")], columns=["event_id", "start", "end", "notified_at"])
    study = small_study.write(tmp_path, loads, {"hot": event}, list(loads)[:3])
    events.to_csv(tmp_path / "events.csv", index=False)
    run = run_study(study, tmp_path / "lake")
    printed = run_study(study, run.lake, "explain", "--event", "hot", "--meter", "shop1").printed
    hours = np.array([line.split()[2:] for line in printed.splitlines() if line.startswith("08-14")][:3], float)
    others = pd.bdate_range("2024-06-30", "2024-08-29").drop(pd.to_datetime(["2024-08-14", "2024-08-26"]))
    together = sum(loads[f"shop{n}"] for n in range(3))
    assert hours[0, 0] == pytest.approx(together[others + pd.Timedelta(hours=14)].mean(), abs=1e-4)
    stored = run["hourly_impacts"].query("is_event_hour").sort_values("hour_start").counterfactual_kwh
    assert hours[:, 3] == pytest.approx(stored.to_numpy(), abs=1e-4)
    assert (hours[:, 2] != hours[:, 3]).all()
    assert "Days used (60): 30 Jun to 13 Aug, 15 Aug to 29 Aug 2024." in printed
    assert "5 non-participants" in printed
    assert f"= {run['meter_impacts'].set_index('meter_id').calibrated_savings_kwh['shop1']:.4f} kWh" in printed
    assert "no participant" in refusal("explain", study, "--event", "hot", "--method", "calibrated", "--meter", "shop7")
