"""One Spark session, and the runs that several tests share."""

import contextlib
import gc
import io
import os
import shutil
import socket
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from unittest.mock import patch

import pandas as pd
import pytest
from deltalake import DeltaTable

import drspark
from drspark import cli
from drspark.engine import sail, spill
from drspark.engine.apache import ApacheSpark
from drspark.engine.connect_mode import restoring_connect_mode
from drspark.engine.embedded import Embedded
from drspark.lake.tables import TABLES
from drspark.pipeline.run import RUN
from drspark.settings.spark import Spark
from tests import planted, season
from tests.shared_data import shared

# What a platform such as Databricks may give every new Delta table.
SESSION_DEFAULTS = {
    f"spark.databricks.delta.properties.defaults.{key}": value
    for key, value in {
        "enableDeletionVectors": "true",
        "columnMapping.mode": "name",
        "randomizeFilePrefixes": "true",
    }.items()
}
embedded_run = partial(drspark.run, engine="embedded")
embedded_open_results = partial(drspark.open_results, engine="embedded")

# The tests' drivers do not live long enough to repay the JVM's second compiler. With only the first, the JVM's default
# room for compiled code is 48 MB, which Spark outgrows.
QUICK_JVM = {"SPARK_SUBMIT_OPTS": "-XX:TieredStopAtLevel=1 -XX:ReservedCodeCacheSize=240m"}
os.environ.update(QUICK_JVM)


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="also run the tests that need Java, a browser or an install")


def pytest_collection_modifyitems(config, items):
    # Long tests that can share the cores go first, so that none is left running alone. Those with Spark go last.
    items.sort(key=lambda item: -1 if "no_java" in item.keywords else "slow" in item.keywords)
    # As the command does. Otherwise the collector goes over every module again and again.
    gc.freeze()
    gc.set_threshold(50_000)
    if not config.getoption("--slow"):
        for item in items:
            if "slow" in item.keywords:
                item.add_marker(pytest.mark.skip(reason="needs --slow"))


@dataclass
class Run:
    study: Path
    lake: Path
    printed: str = ""

    def __getitem__(self, table):
        """Read by delta-rs, which also shows that the tables open without Spark."""
        return DeltaTable(self.lake / table).to_pyarrow_table(engine="datafusion").to_pandas()


def assert_same_tables(found, expected, but=(), stages=RUN):
    for table in TABLES.values():
        if table.name not in (*but, "input_files", "deliveries") and table.stage in stages:
            both = (run[table.name].sort_values(list(table.order), ignore_index=True) for run in (found, expected))
            pd.testing.assert_frame_equal(*both, rtol=1e-9, atol=1e-9, check_like=True, obj=table.name)


@contextlib.contextmanager
def other_partitioning(engine):
    if not engine.is_spark:
        with patch.object(sail.server(), "cores", 3), patch.object(spill, "HELD_BYTES", 10_000):
            yield
        return
    changed = {
        "spark.sql.shuffle.partitions": "7",
        "spark.sql.files.maxPartitionBytes": "1m",
        "spark.sql.execution.arrow.maxRecordsPerBatch": "777",
    }
    with session_settings(engine.start(), changed):
        yield


@contextlib.contextmanager
def session_settings(spark, changed):
    before = {key: spark.conf.get(key, None) for key in changed}
    try:
        for key, value in changed.items():
            spark.conf.set(key, value)
        yield
    finally:
        for key, value in before.items():
            _ = spark.conf.unset(key) if value is None else spark.conf.set(key, value)


def without_spark_variables():
    """The environment, less what an engine that has started in this process has added."""
    kept = {name: value for name, value in os.environ.items() if not name.startswith(("PYSPARK", "SPARK_"))}
    return kept | QUICK_JVM


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def command(*arguments, engine="embedded"):
    """Run drspark in this process. Returns its exit code, standard output and standard error."""
    # Left to itself, a command would use the Spark that an earlier test has started.
    if engine and "--engine" not in arguments and arguments[0] != "init":
        arguments = (*arguments, "--engine", engine)
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err), pytest.raises(SystemExit) as stop:
        cli.main([str(argument) for argument in arguments])
    return stop.value.code, out.getvalue(), err.getvalue()


def exported(run, table, out, engine="embedded"):
    code, _, errors = command("export", run.study, table, "--out", out, "--lake", run.lake, "--engine", engine)
    assert code == 0, errors
    return out


def run_study(study, lake, name="run", *options, by=command):
    code, printed, errors = by(name, study, "--lake", lake, *options)
    assert code == 0, errors
    return Run(study, lake, printed)


def with_settings(run, folder, settings):
    """A copy of a run's lake, and of its study with more settings."""
    folder.mkdir(parents=True, exist_ok=True)
    text = run.study.read_text().replace('path = "', f'path = "{run.study.parent}/')
    (folder / "study.toml").write_text(f"{text}\n{settings}")
    return Run(folder / "study.toml", shutil.copytree(run.lake, folder / "lake"))


@pytest.fixture(autouse=True)
def _connect_mode():
    with restoring_connect_mode():
        yield


@pytest.fixture(scope="session")
def spark():
    """Apache Spark, for slow tests."""
    return ApacheSpark(Spark(master="local[2]")).start()


@pytest.fixture(params=["embedded", pytest.param("spark", marks=pytest.mark.slow)])
def engine(request):
    return Embedded() if request.param == "embedded" else ApacheSpark(Spark(), request.getfixturevalue("spark"))


@pytest.fixture(scope="session")
def cambridge(tmp_path_factory):
    return run_study(shared("cambridge") / "study.toml", tmp_path_factory.mktemp("cambridge"))


@pytest.fixture(scope="session")
def london(tmp_path_factory):
    return run_study(shared("london") / "study_aligned.toml", tmp_path_factory.mktemp("london"))


@pytest.fixture(scope="session")
def demo(tmp_path_factory):
    folder = tmp_path_factory.mktemp("demo")
    code, printed, errors = command("demo", "--out", folder)
    assert code == 0, errors
    return Run(folder / "study.toml", folder / "lake", printed)


@pytest.fixture(scope="session")
def whole_season(tmp_path_factory):
    study = season.deliver(tmp_path_factory.mktemp("whole"), {"all": season.READINGS})
    return run_study(study, study.parent / "lake")


@pytest.fixture(scope="session")
def planted_run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("planted") / "Año 2024 [final]"
    study = planted.write(folder)
    return run_study(study, folder / "lake")
