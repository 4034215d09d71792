"""One Spark session, and the runs that several tests share."""

import contextlib
import io
import shutil
from dataclasses import dataclass
from pathlib import Path

import pandas as pd
import pytest
from deltalake import DeltaTable

import drspark
from drspark import cli
from drspark.lake.tables import TABLES
from drspark.stages.pipeline import RUN
from tests import planted, season
from tests.shared_data import shared


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="also run the cluster, install and notebook tests")


def pytest_collection_modifyitems(config, items):
    # Slow tests go last: they start Spark processes of their own, which should not compete with the shared one.
    items.sort(key=lambda item: "slow" in item.keywords)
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
def other_partitioning(spark):
    changed = {
        "spark.sql.shuffle.partitions": "7",
        "spark.sql.files.maxPartitionBytes": "1m",
        "spark.sql.execution.arrow.maxRecordsPerBatch": "777",
    }
    before = {key: spark.conf.get(key) for key in changed}
    try:
        for key, value in changed.items():
            spark.conf.set(key, value)
        yield
    finally:
        for key, value in before.items():
            spark.conf.set(key, value)


def command(*arguments):
    """Run drspark in this process. Returns its exit code, standard output and standard error."""
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err), pytest.raises(SystemExit) as stop:
        cli.main([str(argument) for argument in arguments])
    return stop.value.code, out.getvalue(), err.getvalue()


def exported(run, table, out):
    code, _, errors = command("export", run.study, table, "--out", out, "--lake", run.lake)
    assert code == 0, errors
    return out


def run_study(study, lake, name="run", *options):
    code, printed, errors = command(name, study, "--lake", lake, *options)
    assert code == 0, errors
    return Run(study, lake, printed)


def with_settings(run, folder, settings):
    """A copy of a run's lake, and of its study with more settings."""
    folder.mkdir(parents=True, exist_ok=True)
    text = run.study.read_text().replace('path = "', f'path = "{run.study.parent}/')
    (folder / "study.toml").write_text(f"{text}\n{settings}")
    return Run(folder / "study.toml", shutil.copytree(run.lake, folder / "lake"))


@pytest.fixture(scope="session")
def spark():
    from drspark.lake.session import get_session
    from drspark.study import Spark

    return get_session(Spark(master="local[2]"))


@pytest.fixture(scope="session")
def cambridge(spark, tmp_path_factory):
    return run_study(shared("cambridge") / "study.toml", tmp_path_factory.mktemp("cambridge"))


@pytest.fixture(scope="session")
def london(spark, tmp_path_factory):
    return run_study(shared("london") / "study.toml", tmp_path_factory.mktemp("london"))


@pytest.fixture(scope="session")
def demo(spark, tmp_path_factory):
    folder = tmp_path_factory.mktemp("demo")
    code, printed, errors = command("demo", "--out", folder)
    assert code == 0, errors
    return Run(folder / "study.toml", folder / "lake", printed)


@pytest.fixture(scope="session")
def whole_season(spark, tmp_path_factory):
    study = season.deliver(tmp_path_factory.mktemp("whole"), {"all": season.READINGS})
    return run_study(study, study.parent / "lake")


@pytest.fixture(scope="session")
def planted_run(spark, tmp_path_factory):
    folder = tmp_path_factory.mktemp("planted") / "Año 2024 [final]"
    study = planted.write(folder)
    drspark.run(study, spark=spark)
    return Run(study, folder / "lake")
