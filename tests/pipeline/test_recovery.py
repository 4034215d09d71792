"""Runs that are killed, that fail, and that meet."""

import os
import shutil
import signal
import subprocess
import sys
import time

import pandas as pd
import pytest
from deltalake import DeltaTable

from drspark.lake.store import Lake
from tests import season
from tests.conftest import (
    Run,
    assert_same_tables,
    command,
    embedded_open_results,
    embedded_run,
    exported,
    run_study,
    without_spark_variables,
)

FIRST_WRITTEN = {"ingest": "readings", "shapes": "load_shapes", "match": "matches", "impacts": "meter_impacts"}


def commits(run, table):
    return len(list((run.lake / table / "_delta_log").glob("*.json")))


def shown(run, folder):
    return [exported(run, table, folder / "table.csv").read_text() for table in ("event_impacts", "meter_impacts")]


def kill_after_first_commit(run, stage, engine):
    """Returns what a second run was told meanwhile."""
    before, deadline = commits(run, FIRST_WRITTEN[stage]), time.monotonic() + 600
    arguments = [sys.executable, "-m", "drspark", stage, run.study, "--engine", engine]
    with subprocess.Popen(
        arguments, env=without_spark_variables(), stderr=subprocess.PIPE, text=True, start_new_session=True
    ) as driver:
        try:
            driver.stderr.readline()
            driver.send_signal(signal.SIGSTOP)  # the embedded engine might otherwise end before the second run starts
            second = command("run", run.study)
            driver.send_signal(signal.SIGCONT)
            while commits(run, FIRST_WRITTEN[stage]) == before:
                assert driver.poll() is None and time.monotonic() < deadline
                time.sleep(0.001)
        finally:
            os.killpg(driver.pid, signal.SIGKILL)
    return second


@pytest.mark.parametrize("name", ["embedded", pytest.param("spark", marks=pytest.mark.slow)])
def test_a_driver_killed_in_each_stage_leaves_the_last_results_and_the_next_run_finishes(name, whole_season, tmp_path):
    study = season.deliver(tmp_path, {"a": season.between("2024", "2024-08-19")}, "2024-08-19", events=1)
    run = run_study(study, tmp_path / "lake")
    before = shown(run, tmp_path)
    season.deliver(tmp_path, {"b": season.between("2024-08-19", "2025")})
    # Each kill costs Spark a new JVM, so it gets only the stage that writes the most tables.
    for stage in FIRST_WRITTEN if name == "embedded" else ["ingest"]:
        runs = len(run["runs"])
        code, _, errors = kill_after_first_commit(run, stage, name)
        assert (code, "another run is using this lake" in errors) == (1, True)
        assert len(run["runs"]) == runs, f"{stage} ended before it was killed"
        assert shown(run, tmp_path) == before
        assert command("report", study)[0] == 0
        run_study(study, run.lake, stage, "--engine", name)
    assert_same_tables(run_study(study, run.lake), whole_season, but=["readings", "ingest_counts"])
    assert sum((run["readings"].end - run["readings"].start).dt.total_seconds()) == sum(
        (whole_season["readings"].end - whole_season["readings"].start).dt.total_seconds()
    )
    assert not list(run.lake.glob("_scratch*"))


def test_ctrl_c_ends_the_embedded_engine_in_the_middle_of_a_task(whole_season, tmp_path):
    run, temporary = Run(whole_season.study, shutil.copytree(whole_season.lake, tmp_path / "lake")), tmp_path / "temp"
    temporary.mkdir()
    endless = (
        "import signal, sys, drspark.cli, drspark.stages.shapes.stage as shapes\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"  # a background job starts with it ignored
        "def endless(*_, **__):\n    print('working', flush=True)\n    while True: pass\n"
        "shapes._shapes_of_block = endless\ndrspark.cli.main(sys.argv[1:])"
    )
    arguments = [sys.executable, "-c", endless, "shapes", run.study, "--lake", run.lake, "--force"]
    variables = without_spark_variables() | {"TMPDIR": str(temporary)}
    with subprocess.Popen(
        arguments, env=variables, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    ) as driver:
        try:
            assert driver.stdout.readline() == "working\n"
            driver.send_signal(signal.SIGINT)
            errors = driver.communicate(timeout=60)[1]
        finally:
            driver.kill()
    assert (driver.returncode, errors.splitlines()[1:], list(temporary.iterdir())) == (130, [], [])
    assert_same_tables(run_study(run.study, run.lake), whole_season)


@pytest.mark.parametrize("folder", ["Año [final]", "a%20b #?*{c}`'"])
def test_a_lake_with_an_awkward_name_is_written_where_it_says_and_put_back(folder, whole_season, tmp_path):
    run = run_study(whole_season.study, tmp_path / folder / "lake")
    assert [each.name for each in tmp_path.iterdir()] == [folder]
    plain = Run(run.study, run.lake.rename(tmp_path / "plain"))
    DeltaTable(plain.lake / "meters").delete("meter_id = 'm03'")
    plain.lake.rename(run.lake)
    assert "were put back: meters" in command("run", run.study, "--lake", run.lake)[2]
    code, _, errors = command("compact", run.study, "--lake", run.lake)
    assert (code, "--engine spark" in errors) == ((1, True) if "%" in folder else (0, False))
    run.lake.rename(plain.lake)
    assert_same_tables(plain, whole_season)


@pytest.mark.parametrize(
    ("stage", "table", "error"), [("settle", "settlements", OSError), ("evaluate", "ex_post_events", KeyboardInterrupt)]
)
def test_a_stage_that_stops_between_its_tables_changes_nothing_that_is_shown(
    stage, table, error, whole_season, tmp_path, monkeypatch
):
    run = Run(whole_season.study, shutil.copytree(whole_season.lake, tmp_path / "lake"))
    results = embedded_run(run.study, lake=run.lake, stages=[stage])
    undisturbed, write = Run(run.study, shutil.copytree(run.lake, tmp_path / "copy")), Lake.write

    def write_nothing_and_then_stop(lake, written, *rows, **options):
        if written.name == table:
            raise error
        write(lake, written, pd.DataFrame())

    with monkeypatch.context() as patch, pytest.raises(error):
        patch.setattr(Lake, "write", write_nothing_and_then_stop)
        patch.setattr(Lake, "write_files", write_nothing_and_then_stop)
        embedded_run(run.study, lake=run.lake, stages=[stage], force=True)
    earlier = {"settle": "baselines", "evaluate": "ex_post_impacts"}[stage]
    assert embedded_open_results(run.study, lake=run.lake).table(earlier).count() == results.table(earlier).count() > 0
    assert (run["runs"].status == "failed").sum() == (error is OSError)
    assert_same_tables(run_study(run.study, run.lake, stage), undisturbed, stages=[stage])
