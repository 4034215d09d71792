"""Runs that are killed, that fail, and that meet."""

import os
import shutil
import signal
import subprocess
import sys
import time

import pandas as pd
import pytest

import drspark
from drspark.lake.store import Lake
from tests import season
from tests.conftest import Run, assert_same_tables, command, exported, run_study

pytestmark = pytest.mark.slow
FIRST_WRITTEN = {"ingest": "readings", "shapes": "load_shapes", "match": "matches", "impacts": "meter_impacts"}


def commits(run, table):
    return len(list((run.lake / table / "_delta_log").glob("*.json")))


def shown(run, folder):
    return [exported(run, table, folder / "table.csv").read_text() for table in ("event_impacts", "meter_impacts")]


def kill_after_first_commit(run, stage):
    """Returns what a second run was told meanwhile."""
    before, deadline = commits(run, FIRST_WRITTEN[stage]), time.monotonic() + 600
    variables = {name: value for name, value in os.environ.items() if not name.startswith("PYSPARK")}
    arguments = [sys.executable, "-m", "drspark", stage, run.study]
    with subprocess.Popen(
        arguments, env=variables, stderr=subprocess.PIPE, text=True, start_new_session=True
    ) as driver:
        try:
            driver.stderr.readline()
            second = command("run", run.study)
            while commits(run, FIRST_WRITTEN[stage]) == before:
                assert driver.poll() is None and time.monotonic() < deadline
                time.sleep(0.001)
        finally:
            os.killpg(driver.pid, signal.SIGKILL)
    return second


def test_a_driver_killed_in_each_stage_leaves_the_last_results_and_the_next_run_finishes(whole_season, tmp_path):
    study = season.deliver(tmp_path, {"a": season.between("2024", "2024-08-19")}, "2024-08-19", events=1)
    run = run_study(study, tmp_path / "lake")
    before = shown(run, tmp_path)
    season.deliver(tmp_path, {"b": season.between("2024-08-19", "2025")})
    for stage in FIRST_WRITTEN:
        runs = len(run["runs"])
        code, _, errors = kill_after_first_commit(run, stage)
        assert (code, "another run is using this lake" in errors) == (1, True)
        assert len(run["runs"]) == runs, f"{stage} ended before it was killed"
        assert shown(run, tmp_path) == before
        assert command("report", study)[0] == 0
        run_study(study, run.lake, stage)
    assert_same_tables(run_study(study, run.lake), whole_season, but=["readings", "ingest_counts"])
    assert sum((run["readings"].end - run["readings"].start).dt.total_seconds()) == sum(
        (whole_season["readings"].end - whole_season["readings"].start).dt.total_seconds()
    )
    assert not list(run.lake.glob("_scratch*"))


@pytest.mark.parametrize(
    ("stage", "table", "error"), [("settle", "settlements", OSError), ("evaluate", "ex_post_events", KeyboardInterrupt)]
)
def test_a_stage_that_stops_between_its_tables_changes_nothing_that_is_shown(
    stage, table, error, whole_season, tmp_path, monkeypatch
):
    run = Run(whole_season.study, shutil.copytree(whole_season.lake, tmp_path / "lake"))
    results = drspark.run(run.study, lake=run.lake, stages=[stage])
    undisturbed, write = Run(run.study, shutil.copytree(run.lake, tmp_path / "copy")), Lake.write

    def write_nothing_and_then_stop(lake, written, *rows, **options):
        if written.name == table:
            raise error
        write(lake, written, pd.DataFrame())

    with monkeypatch.context() as patch, pytest.raises(error):
        patch.setattr(Lake, "write", write_nothing_and_then_stop)
        drspark.run(run.study, lake=run.lake, stages=[stage], force=True)
    earlier = {"settle": "baselines", "evaluate": "ex_post_impacts"}[stage]
    assert drspark.open_results(run.study, lake=run.lake).table(earlier).count() == results.table(earlier).count() > 0
    assert (run["runs"].status == "failed").sum() == (error is OSError)
    assert_same_tables(run_study(run.study, run.lake, stage), undisturbed, stages=[stage])
