"""Every command on both engines, on Spark 3.5, and through a real Spark Connect server, on one awkward study."""

import json
import os
import shutil
import subprocess
import sys
import time

import pandas as pd
import pytest
from deltalake import DeltaTable, write_deltalake

from drspark.engine.apache import DELTA, local_settings
from drspark.engine.jvm.jars import delta_jars, spark_home
from drspark.lake.tables import EVERY_TABLE, TABLES
from tests import autumn, planted
from tests.conftest import (
    SESSION_DEFAULTS,
    Run,
    assert_same_tables,
    command,
    exported,
    free_port,
    run_study,
    session_settings,
    without_spark_variables,
)
from tests.engine.oldest import oldest_libraries
from tests.shared_data import shared
from tests.stages.impacts import test_real_data

RESULTS = ("settle", "evaluate", "forecast", "assess")
# tests/stages/statement/test_markets.py has `statement` and `qualify` on both engines.
STAGES = ("ingest", "shapes", "match", "impacts", *RESULTS)
# The home that turns out to have solar gets a partition of its own.
PARTITIONS = len(autumn.STRATA) + 1
# What each prints may not depend on the engine.
SHOWING = (
    ("check",),
    ("explain", "--event", "before", "--resource", "residential"),
    ("publish", "--dry-run"),
)


@pytest.fixture(scope="module")
def nights(tmp_path_factory):
    first = autumn.deliver(tmp_path_factory.mktemp("night 1"), 1)
    second = shutil.copytree(first.parent, tmp_path_factory.mktemp("night 2"), dirs_exist_ok=True)
    return first, autumn.deliver(second, 2)


def through_both_nights(nights, folder, engine):
    """Returns the lake after the first night, and after the second with all results."""
    first = run_study(nights[0], folder / "first", "run", "--engine", engine)
    whole = second_night(nights, first, folder / "whole", engine)
    for name in RESULTS:
        run_study(whole.study, whole.lake, name, "--engine", engine)
    return first, whole


def second_night(nights, first, lake, engine, by=command):
    return run_study(nights[1], shutil.copytree(first.lake, lake), "run", "--engine", engine, by=by)


@pytest.fixture(scope="module")
def on_embedded(nights, tmp_path_factory):
    return through_both_nights(nights, tmp_path_factory.mktemp("embedded"), "embedded")


@pytest.fixture(scope="module")
def on_spark(nights, spark, tmp_path_factory):
    with session_settings(spark, SESSION_DEFAULTS):
        return through_both_nights(nights, tmp_path_factory.mktemp("spark"), "spark")


@pytest.fixture(scope="module")
def oldest(tmp_path_factory):
    with oldest_libraries(tmp_path_factory.mktemp("oldest")) as by:
        yield by


def copy_of(run, lake):
    return Run(run.study, shutil.copytree(run.lake, lake))


def last(run, column):
    return json.loads(run["runs"].sort_values("number")[column].iloc[-1])


def files_of_readings(run):
    return len(DeltaTable(run.lake / "readings").file_uris())


def meter_months(run):
    rows = run["readings"]
    return rows.groupby(["meter_id", rows.start.dt.month]).ngroups


def schemas(run):
    return {
        name: {each.name: each.to_json() for each in DeltaTable(run.lake / name).schema().fields}
        for name in EVERY_TABLE
        if (run.lake / name).exists() and name != "privacy_ledger"
    }


def test_the_study_has_all_that_it_is_meant_to_try(on_embedded):
    run = on_embedded[1]
    assert [len(set(autumn.WITHDRAWN) & set(each["matches"].treatment_meter_id)) for each in on_embedded] == [4, 0]
    hourly = run["hourly_impacts"].query("method == 'flexmeter'")
    assert hourly.groupby("event_id").hour_start.nunique()["clock change"] == 25
    assert hourly.stratum.nunique() == len(autumn.STRATA)
    assert 0 < hourly.savings_kwh.isna().mean() < 0.5
    assert {"corrected_hour", "missing_value"} <= set(run["ingest_counts"].reason)
    assert [name for name, table in TABLES.items() if table.stage in STAGES and run[name].empty] == [
        "copies",
        "experiment_groups",
        "set_apart_impacts",
        "assignments",
        "nominations",
        "control_group",
        "enrolment",
        "upcoming_events",
        "upcoming_participation",
        "weather_forecast",
        "prices",
        "emissions",
        "meter_baselines",
    ]
    saved = run["event_impacts"].query("event_id == 'before' and sector == 'non_residential'").savings_percent
    assert saved.tolist() == pytest.approx([20, 20], abs=2)  # as planted


@pytest.mark.slow
def test_both_engines_give_the_same_rows_schemas_and_fingerprints(on_embedded, on_spark):
    assert_same_tables(on_spark[0], on_embedded[0])
    assert_same_tables(on_spark[1], on_embedded[1], stages=STAGES)
    assert schemas(on_spark[1]) == schemas(on_embedded[1])
    for name in ("made_from", "contents"):
        assert last(on_spark[1], "state")[name] == last(on_embedded[1], "state")[name]
    assert [last(each[1], "software")["engine"] for each in (on_spark, on_embedded)] == ["spark", "embedded"]


@pytest.mark.slow
@pytest.mark.parametrize("arguments", SHOWING, ids=lambda each: each[0])
def test_both_engines_show_the_same(arguments, on_embedded, spark):
    run = on_embedded[1]
    embedded, on_spark = (
        run_study(run.study, run.lake, *arguments, "--engine", each) for each in ("embedded", "spark")
    )
    assert embedded.printed == on_spark.printed


@pytest.mark.slow
def test_both_engines_export_the_same(on_embedded, spark, tmp_path):
    for table in ("meters", "meter_impacts", "load_shapes"):
        both = (exported(on_embedded[1], table, tmp_path / f"{each}.csv", each) for each in ("embedded", "spark"))
        assert len({file.read_text() for file in both}) == 1


@pytest.mark.slow
def test_the_embedded_engine_continues_audits_compacts_and_publishes_sparks_lake(nights, on_spark, tmp_path):
    first, whole = on_spark
    run = copy_of(whole, tmp_path / "lake")
    assert_has_nothing_to_do(run, "embedded")
    assert "the run is reproduced" in audit_of_second_night(run, "embedded")
    run_study(run.study, run.lake, "publish")
    assert len(run["privacy_ledger"]) == 1

    run = second_night(nights, first, tmp_path / "continued", "embedded")
    assert_same_tables(run, whole)
    assert_compacts(run, whole, "embedded", "spark", tmp_path)


@pytest.mark.slow
def test_a_lake_moves_from_spark_4_to_3_5_to_the_embedded_engine_and_back(oldest, nights, on_spark, tmp_path):
    first, whole = on_spark
    run = second_night(nights, first, tmp_path / "lake", "spark", by=oldest)
    assert last(run, "software")["pyspark"].startswith("3.5.")
    for name, engine in zip(RESULTS, ("spark", "spark", "embedded", "embedded"), strict=True):
        run_study(run.study, run.lake, name, "--engine", engine, by=oldest)
    assert_same_tables(run, whole, stages=STAGES)
    assert schemas(run) == schemas(whole)
    assert_has_nothing_to_do(run, "spark", by=oldest)
    assert_has_nothing_to_do(run, "spark")
    assert "the run is reproduced" in audit_of_second_night(run, "spark")
    run_study(run.study, run.lake, "publish", "--engine", "spark")
    assert len(run["privacy_ledger"]) == 1
    assert_compacts(run, whole, "spark", "embedded", tmp_path)


def assert_has_nothing_to_do(run, engine, by=command):
    for name in ("run", *RESULTS):
        run_study(run.study, run.lake, name, "--engine", engine, by=by)
        assert last(run, "seconds") == {}, f"{name} had work to do"
    assert "stale" not in run_study(run.study, run.lake, "status", "--engine", engine, by=by).printed


def audit_of_second_night(run, engine):
    run_id = run["runs"].sort_values("number").run_id.iloc[1]
    return run_study(run.study, run.lake, "audit", "--run", run_id, "--engine", engine).printed


def assert_compacts(run, whole, engine, reader, folder):
    run_study(run.study, run.lake, "compact", "--engine", engine)
    assert "is current" in command("ingest", run.study, "--lake", run.lake, "--engine", reader)[2]
    both = (pd.read_parquet(exported(each, "readings", folder / "readings.parquet", reader)) for each in (run, whole))
    pd.testing.assert_frame_equal(*both)
    assert (len(run["readings"]), files_of_readings(run)) == (meter_months(whole), PARTITIONS)


@pytest.mark.slow
def test_cambridge_gives_its_expected_results_on_spark_3_5(oldest, tmp_path):
    run = run_study(shared("cambridge") / "study.toml", tmp_path, "run", "--engine", "spark", by=oldest)
    test_real_data.test_cambridge_gives_the_expected_pairs_and_rounds(run)
    test_real_data.test_cambridge_gives_the_expected_hourly_impacts(run)


@pytest.mark.slow
def test_both_engines_simulate_the_same(spark, tmp_path):
    for engine in ("embedded", "spark"):
        assert command("simulate", tmp_path / engine, "--meters", 60, "--engine", engine)[0] == 0
    both = (pd.read_parquet(tmp_path / each / "readings") for each in ("embedded", "spark"))
    pd.testing.assert_frame_equal(*(each.sort_values(["meter_id", "start"], ignore_index=True) for each in both))


@pytest.fixture
def connect_server(tmp_path):
    """Its URL. It has Delta Lake, but not Delta's plug-in for Spark Connect."""
    port, log = free_port(), tmp_path / "server.log"
    settings = DELTA | local_settings() | SESSION_DEFAULTS
    settings |= {"spark.connect.grpc.binding.address": "127.0.0.1", "spark.connect.grpc.binding.port": port}
    del settings["spark.sql.artifact.isolation.enabled"]
    arguments = [spark_home() / "bin" / "spark-submit", "--master", "local[2]"]
    arguments += ["--driver-class-path", os.pathsep.join(map(str, delta_jars()))]
    arguments += [part for key, value in settings.items() for part in ("--conf", f"{key}={value}")]
    arguments += ["--class", "org.apache.spark.sql.connect.service.SparkConnectServer", "spark-internal"]
    variables = without_spark_variables() | {"SPARK_HOME": str(spark_home()), "PYSPARK_PYTHON": sys.executable}
    with (
        log.open("w") as file,
        subprocess.Popen(arguments, cwd=tmp_path, env=variables, stdout=file, stderr=file) as server,
    ):
        try:
            deadline = time.monotonic() + 120
            while "Spark Connect server started" not in log.read_text():
                assert server.poll() is None and time.monotonic() < deadline, log.read_text()
                time.sleep(0.2)
            yield f"sc://127.0.0.1:{port}"
        finally:
            server.terminate()


@pytest.mark.slow
def test_a_study_runs_through_a_real_spark_connect_server(connect_server, nights, on_embedded, tmp_path):
    lake = tmp_path / "lake"

    def remotely(name, study):
        # As a URL, the lake is left wholly to the server: its small tables, restoring and compacting too.
        arguments = [sys.executable, "-m", "drspark", name, study, "--lake", lake.as_uri()]
        variables = without_spark_variables() | {"SPARK_REMOTE": connect_server, "JAVA_HOME": str(tmp_path)}
        done = subprocess.run(arguments, env=variables, capture_output=True, text=True, check=False)
        assert done.returncode == 0, done.stderr
        return done.stderr

    run = Run(nights[1], run_study(nights[0], lake, "ingest").lake)
    DeltaTable(lake / "readings").delete("sector = 'residential'")
    said = remotely("run", nights[1])
    assert "on the spark engine" in said and "were put back: readings" in said
    assert_same_tables(run, on_embedded[1])
    assert schemas(run).items() <= schemas(on_embedded[1]).items()
    remotely("compact", nights[1])
    assert (len(run["readings"]), files_of_readings(run)) == (meter_months(on_embedded[1]), PARTITIONS)


@pytest.mark.parametrize("stamps", ["text", "naive", "instants"])
def test_the_embedded_engine_reads_a_delta_table_across_the_clock_change_as_it_does_a_file(
    stamps, nights, on_embedded, tmp_path
):
    rows = pd.read_csv(nights[0].parent / "readings" / "night 1.csv")
    if stamps != "text":
        rows["start"] = pd.to_datetime(rows.start).astype("datetime64[us]")
    if stamps == "instants":
        # A repeated hour that has one reading is rejected in the file, since nobody can say which of the two it is.
        rows = rows[(rows.start != "2024-11-03 01:00") | rows.duplicated(["meter_id", "start"], keep=False)].copy()
        is_summer_time = ~rows.duplicated(["meter_id", "start"]).to_numpy()
        rows["start"] = rows.start.dt.tz_localize(planted.TIMEZONE, ambiguous=is_summer_time).dt.tz_convert("UTC")
    study = shutil.copytree(nights[0].parent, tmp_path / "study", ignore=shutil.ignore_patterns("readings"))
    write_deltalake(study / "readings", rows[:9].assign(kwh=99.0))
    write_deltalake(study / "readings", rows, mode="overwrite")
    run = run_study(study / "study.toml", tmp_path / "lake", "ingest")
    assert_same_tables(run, on_embedded[0], but=["ingest_counts"], stages=["ingest"])
