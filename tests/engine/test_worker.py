"""The processes that do the embedded engine's long Python tasks."""

import gc
import os
import signal
import subprocess
import sys
import time

import numpy as np
import psutil
import pyarrow as pa
import pytest

from drspark.engine import tasks
from drspark.engine.process import memory
from drspark.engine.process.worker import Worker

ROWS = pa.table({"kwh": [1.0, 2.0]})


def test_groups_give_the_same_rows_in_processes_and_none_outlives_its_job(engine):
    kwh = np.random.default_rng(0).integers(0, 99, 600)
    frame = engine.frame(pa.table({"key": np.arange(600) % 6, "place": np.arange(600), "kwh": kwh}))
    schema = pa.schema({"key": pa.int64(), "kwh": pa.list_(pa.int64()), "process": pa.int64()})

    def listed(key, batches):
        yield pa.record_batch([[key], [pa.Table.from_batches(batches)["kwh"].to_pylist()], [os.getpid()]], schema)

    found = tasks.map_groups(frame, "key", 2, listed, schema, ["place"], in_processes=True).collect()

    assert {row.key: row.kwh for row in found} == {key: kwh[key::6].tolist() for key in range(6)}
    if not engine.is_spark and engine.cores > 1:
        processes = {row.process for row in found}
        assert (len(processes), os.getpid() in processes) == (engine.cores, False)
        assert not any(map(psutil.pid_exists, processes))


def test_a_worker_survives_a_print_a_failed_task_and_ctrl_c_and_its_memory_counts():
    def work(rows):
        print("stray", flush=True)
        yield pa.record_batch({"process": [os.getpid()], "share": [1 / rows.num_rows]})

    worker = Worker(work)
    (first,) = worker(ROWS)
    process = first["process"][0].as_py()
    with pytest.raises(RuntimeError, match="ZeroDivisionError"):
        list(worker(ROWS.slice(0, 0)))
    os.kill(process, signal.SIGINT)
    assert list(worker(ROWS)) == [first]

    alarms = []
    with memory.watched(10 << 20, lambda: alarms.append(True)):
        time.sleep(10 * memory.SAMPLE_SECONDS)
    assert alarms
    del worker
    gc.collect()
    assert not psutil.pid_exists(process)


def test_a_worker_that_dies_is_an_error_and_not_the_end_of_the_rows():
    def work(rows):
        yield from rows.to_batches()
        os._exit(7)

    with pytest.raises(RuntimeError, match="ended early"):
        list(Worker(work)(ROWS))


def test_a_task_that_is_given_up_ends_its_worker_and_leaves_no_rows_to_the_next():
    def work(rows):
        for kwh in rows["kwh"].to_pylist():
            yield pa.record_batch({"process": [os.getpid()], "kwh": [kwh]})

    worker = Worker(work)
    given_up = worker(ROWS)
    process = next(given_up)["process"][0].as_py()
    given_up.close()
    assert not psutil.pid_exists(process)
    assert [rows["kwh"][0].as_py() for rows in worker(ROWS)] == [1, 2]


def test_a_worker_ends_when_its_parent_is_killed_and_ignores_the_files_of_the_folder(tmp_path):
    (tmp_path / "signal.py").write_text("raise SystemExit('a file of the user')")
    script = """
import os, pyarrow as pa
from drspark.engine.process.worker import Worker
def work(rows):
    while True:
        yield pa.record_batch({"process": [os.getpid()]})
rows = Worker(work)(pa.table({}))
print(next(rows)["process"][0], flush=True)
os._exit(0)
"""
    # It holds the parent's standard error, so this returns only when both have ended.
    ended = subprocess.run([sys.executable, "-P", "-c", script], capture_output=True, cwd=tmp_path, timeout=300)
    assert (ended.stdout.strip().isdigit(), ended.stderr) == (True, b"")
