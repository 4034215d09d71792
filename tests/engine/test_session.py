"""Which engine runs."""

import json
import os
import subprocess
import sys

import pytest
from pyspark.sql import functions as F

import drspark
from drspark.engine import session
from drspark.settings.study import load_study
from tests import planted
from tests.conftest import command, embedded_open_results, without_spark_variables


@pytest.fixture
def chosen(monkeypatch):
    for name in set(os.environ) - set(without_spark_variables()):
        monkeypatch.delenv(name)
    monkeypatch.setattr(session, "active_session", lambda: None)
    return lambda asked=None, **keys: session.engine_for_command(asked, load_study({"timezone": "UTC", **keys})).name


@pytest.mark.parametrize(
    "keys",
    [
        {"spark": {"engine": "spark"}},
        {"spark": {"master": "local[1]"}},
        {"spark": {"jars": "jars"}},
        {"spark": {"conf": {"spark.driver.memory": "8g"}}},
        {"lake": "s3a://bucket/lake"},
        {"inputs": {"readings": {"path": "hdfs://name-node/readings"}}},
        {"inputs": {"meters": {"table": "ami.meters"}}},
    ],
)
def test_a_study_can_ask_for_spark(chosen, keys):
    assert (chosen(), chosen(lake="file:///data/lake"), chosen(**keys)) == ("embedded", "embedded", "spark")


@pytest.mark.parametrize("variable", ["SPARK_REMOTE", "PYSPARK_GATEWAY_PORT"])
def test_a_connect_server_or_spark_submit_asks_for_spark_unless_an_engine_is_named(chosen, variable, monkeypatch):
    monkeypatch.setenv(variable, "set")
    assert (chosen(), chosen("embedded"), chosen(spark={"engine": "embedded"})) == ("spark", "embedded", "embedded")


def test_the_option_outranks_the_study(chosen):
    assert chosen("spark", spark={"engine": "embedded"}) == "spark"
    assert chosen("embedded", spark={"engine": "spark", "master": "yarn"}) == "embedded"


def test_the_embedded_engine_refuses_what_only_spark_can_reach(chosen):
    with pytest.raises(drspark.InputError, match=r"hdfs://name-node/lake: .* Use --engine spark"):
        chosen("embedded", lake="hdfs://name-node/lake")
    assert (chosen("embedded", lake="s3a://bucket/lake"), chosen(lake="gs://bucket/lake")) == ("embedded", "embedded")


def test_the_python_api_stays_on_spark_unless_told():
    plain, named = (load_study({"timezone": "UTC", "spark": keys}) for keys in ({}, {"engine": "embedded"}))
    asked = [(None, plain), ("embedded", plain), (None, named), ("spark", named)]
    found = [session.engine_for_program(*each, None, {}).name for each in asked]
    assert found == ["spark", "embedded", "embedded", "spark"]
    with pytest.raises(drspark.InputError, match="no engine 'sail'"):
        drspark.open_results({"timezone": "UTC"}, engine="sail")


def test_pysparks_functions_work_on_the_embedded_engines_tables(planted_run, monkeypatch):
    monkeypatch.setattr("drspark.api.has_jvm_session", lambda: False)
    events = embedded_open_results(planted_run.study).table("events")
    assert events.where(F.col("name") == "Test").first().event_id == "late"


@pytest.mark.slow
def test_both_engines_serve_one_program_and_the_default_gives_real_spark_dataframes(planted_run, spark):
    assert embedded_open_results(planted_run.study).table("events").count() == 3
    events = drspark.open_results(planted_run.study).table("events")
    assert events.sparkSession is spark
    assert events.where(F.col("name") == "Test").rdd.count() == 1
    with pytest.raises(drspark.InputError, match="cannot use a Spark session"):
        drspark.open_results(planted_run.study, spark=spark, engine="embedded")


def test_init_can_name_the_engine_in_the_study(tmp_path):
    planted.write(tmp_path).unlink()
    assert command("init", tmp_path, "--engine", "spark")[0] == 0
    assert load_study(tmp_path / "study.toml").spark.engine == "spark"


def test_with_no_java_a_command_runs_quietly_names_its_engine_and_leaves_nothing_behind(tmp_path):
    study, temporary = planted.write(tmp_path / "study"), tmp_path / "temporary"
    temporary.mkdir()
    variables = without_spark_variables() | {"JAVA_HOME": str(tmp_path), "TMPDIR": str(temporary)}
    variables |= {"DRSPARK_LOG_FORMAT": "json"}
    arguments = [sys.executable, "-m", "drspark", "run", study]

    done = subprocess.run(arguments, env=variables, capture_output=True, text=True, check=True)

    records = [json.loads(line) for line in done.stderr.splitlines()]
    assert [each["event"] for each in records] == ["stage_started", "stage_ended"] * 5
    assert records[0]["engine"] == "embedded"
    assert not list(temporary.iterdir())
    on_spark = subprocess.run([*arguments, "--force", "--engine", "spark"], env=variables, capture_output=True)
    assert (on_spark.returncode, b"Spark needs Java" in on_spark.stderr) == (1, True)
