"""A real standalone cluster on loopback, whose Python has no packages: all that executors run must be shipped."""

import json
import subprocess
import sys
import time
from contextlib import suppress

import psutil
import pytest

from scripts.benchmarks.harness.standalone import standalone_cluster
from tests import planted
from tests.conftest import Run, assert_same_tables
from tests.shared_data import ROOT

pytestmark = pytest.mark.slow
TASKS_BEFORE_THE_KILL = 25


@pytest.fixture
def cluster(tmp_path):
    """The master's URL, the environment variables of its machines, and the workers."""
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", tmp_path / "bare"], check=True)
    with standalone_cluster(tmp_path, 2, tmp_path / "bare" / "bin" / "python") as started:
        yield started


def kill_during_a_task(worker, folder, driver):
    """Once its executor has finished some, and so holds shuffle files."""
    while driver.poll() is None:
        log = "".join(file.read_text() for file in folder.glob("app-*/*/stderr"))
        if log.count("Running task") > log.count("Finished task") >= TASKS_BEFORE_THE_KILL:
            for process in (psutil.Process(worker.pid), *psutil.Process(worker.pid).children(recursive=True)):
                with suppress(psutil.NoSuchProcess):
                    process.kill()
            return
        time.sleep(0.01)


def test_spark_submit_to_two_workers_of_which_one_is_killed_gives_the_local_results(planted_run, cluster, tmp_path):
    master, variables, workers = cluster
    package = tmp_path / "package"
    subprocess.run([ROOT / "scripts" / "package", package], check=True)
    study = planted.write(tmp_path / "study")
    study.write_text(study.read_text() + 'matching = { search = "approximate", shard_meters = 21 }\n')
    (tmp_path / "events").mkdir()
    scaled_down = {
        "executor.cores": 1,
        "executor.memory": "1500m",
        "executor.extraJavaOptions": "-XX:TieredStopAtLevel=1",
        "driver.memory": "1500m",
        "default.parallelism": 2,
        "sql.shuffle.partitions": 2,
        "databricks.delta.snapshotPartitions": 1,
        "scheduler.minRegisteredResourcesRatio": 1,
        "cores.max": 2,
        "ui.enabled": "false",
        "eventLog.enabled": "true",
        "eventLog.compress": "false",
        "eventLog.dir": tmp_path / "events",
    }
    options = ["--master", master, "--properties-file", package / "conf" / "statewide.conf"]
    options += [part for key, value in scaled_down.items() for part in ("--conf", f"spark.{key}={value}")]

    command = [package / "submit", *options, package / "jobs" / "run.py", study]
    with (
        (tmp_path / "log").open("w") as log,
        subprocess.Popen(command, cwd=tmp_path, env=variables, stdout=log, stderr=log) as driver,
    ):
        kill_during_a_task(workers[0], tmp_path / "worker1", driver)

    assert driver.returncode == 0, (tmp_path / "log").read_text()[-6000:]
    on_cluster = Run(study, study.parent / "lake")
    assert_same_tables(on_cluster, planted_run, but=["ingest_counts", "match_groups"])
    assert on_cluster["match_groups"].query("rounds > 0").recall.tolist() == [1, 1]
    lines = (line for log in (tmp_path / "events").rglob("events_*") for line in log.read_text().splitlines())
    ended = [json.loads(line) for line in lines if line.startswith('{"Event":"SparkListenerTaskEnd"')]
    assert {task["Task Info"]["Executor ID"] for task in ended} == {"0", "1"}
    assert "ExecutorLostFailure" in {task["Task End Reason"]["Reason"] for task in ended}
