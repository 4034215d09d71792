"""Inputs, lake and exports in S3, on Spark."""

import io
import json
import subprocess
import sys
import time

import pandas as pd
import pytest

from drspark import SetupError
from drspark.engine.jvm import connectors
from drspark.engine.jvm.connectors import S3Connector
from drspark.engine.jvm.jars import s3_jars
from tests import s3, season
from tests.conftest import Run, assert_same_tables, command, run_study, without_spark_variables
from tests.shared_data import ROOT

ELSEWHERE = "http://127.0.0.1:1"
SETTINGS = f"""
spark.master = "local[2]"
spark.conf."spark.hadoop.fs.s3a.secret.key" = "{s3.SECRET}"
spark.conf."spark.driver.extraJavaOptions" = "-XX:+UseSerialGC"  # quicker, for so short a run
spark.conf."spark.sql.shuffle.partitions" = 1
"""
# A JVM takes its jars when it starts, so this needs a process of its own.
ON_SPARK = """
import os, sys, psutil
from drspark.engine.apache import ApacheSpark, active_session
from drspark.engine.files import HadoopFiles
from drspark.engine.jvm.log import log_file
from drspark.settings.spark import Spark
from tests.conftest import run_study
from tests.engine.test_files import assert_keeps_files

study, bucket, log = sys.argv[1:]
log_file().touch()
os.link(log_file(), log)  # a command that succeeds deletes it
print(run_study(study, f"s3a://{bucket}/lake", "run", "--engine", "spark").printed)
out = f"s3a://{bucket}/out/events.csv"
run_study(study, f"s3://{bucket}/lake", "export", "event_impacts", "--out", out, "--engine", "spark")
for child in psutil.Process().children(recursive=True):
    try:
        print(child.cmdline())
    except psutil.NoSuchProcess:  # a worker that has just ended
        pass

spark = active_session()
assert_keeps_files(HadoopFiles(f"s3://{bucket}/by-hadoop", spark))
assert ApacheSpark(Spark(), spark).store_options(out)["aws_endpoint"] == os.environ["AWS_ENDPOINT_URL"]
os.environ["AWS_ENDPOINT_URL"] = "http://127.0.0.1:1"
assert ApacheSpark(Spark(), spark).store_options(out) is None
"""


@pytest.fixture(scope="module")
def endpoint():
    with s3.server() as address:
        yield address


@pytest.fixture
def bucket(endpoint, tmp_path, monkeypatch):
    monkeypatch.setenv("SPARK_CONF_DIR", str(tmp_path))
    for name in ("HADOOP_CONF_DIR", "YARN_CONF_DIR", "SPARK_DIST_CLASSPATH", "PYSPARK_SUBMIT_ARGS"):
        monkeypatch.delenv(name, raising=False)
    return s3.Bucket(endpoint)


def options_with(bucket, settings):
    conf = {f"spark.hadoop.fs.s3a.{name}": value for name, value in settings.items()}
    return S3Connector([bucket.url], conf).options(bucket.url, lambda: None, is_ours=True)


def test_the_study_outranks_the_environment_and_a_bucket_s_settings_outrank_the_rest(bucket, endpoint, monkeypatch):
    found = options_with(bucket, {"connection.maximum": "9", "bucket.another.encryption.algorithm": "SSE-KMS"})
    assert (found["aws_endpoint"], found["aws_secret_access_key"]) == (endpoint, s3.SECRET)
    assert S3Connector([], {"fs.s3a.endpoint": ELSEWHERE}).settings().get("spark.hadoop.fs.s3a.endpoint") is None
    monkeypatch.delenv("AWS_ENDPOINT_URL")
    settings = {"endpoint": ELSEWHERE, "secret.key": "key-of-study", "connection.ssl.enabled": "false"}
    found = options_with(bucket, settings | {f"bucket.{bucket.name}.endpoint": endpoint.removeprefix("http://")})
    assert (found["aws_endpoint"], found["aws_secret_access_key"]) == (endpoint, "key-of-study")


@pytest.mark.parametrize(
    ("settings", "variables"),
    [
        ({"endpoint": ELSEWHERE}, {}),
        ({}, {"AWS_ENDPOINT": ELSEWHERE}),
        ({}, {"AWS_ACCESS_KEY_ID": "", "AWS_SECRET_ACCESS_KEY": ""}),
        ({"access.key": "other", "secret.key": "other"}, {"AWS_SESSION_TOKEN": "of the first keys"}),
        ({"secret.key": "${env.OTHER}"}, {}),
        ({"encryption.algorithm": "SSE-KMS"}, {}),
        ({"aws.credentials.provider": "org.apache.hadoop.fs.s3a.auth.AssumedRoleCredentialProvider"}, {}),
    ],
)
def test_where_python_might_not_do_as_spark_does_it_does_not_even_try(settings, variables, bucket, monkeypatch):
    monkeypatch.setattr(connectors, "ObjectFiles", None)
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    assert options_with(bucket, settings) is None


def test_a_site_s_own_settings_are_not_guessed(bucket, tmp_path):
    (tmp_path / "spark-defaults.conf").write_text(f"spark.hadoop.fs.s3a.bucket.{bucket.name}.endpoint {ELSEWHERE}")
    assert options_with(bucket, {}) is None


def test_a_spark_that_turns_out_to_go_elsewhere_is_stopped(bucket, monkeypatch):
    connector = S3Connector([bucket.url], {})
    assert connector.options(bucket.url, lambda: None, is_ours=True)
    monkeypatch.setattr(connectors, "_of_session", lambda *_: {"fs.s3a.endpoint": ELSEWHERE})
    with pytest.raises(SetupError, match="may be using another store"):
        connector.confirm(None)


def test_a_server_without_tls_must_be_allowed(bucket, monkeypatch):
    monkeypatch.delenv("AWS_ALLOW_HTTP")
    with pytest.raises(SetupError, match="Set AWS_ALLOW_HTTP=true"):
        options_with(bucket, {})


def test_the_connector_is_added_only_if_it_is_needed_and_nobody_brings_it(tmp_path):
    (jar := tmp_path / "hadoop-aws.jar").touch()
    brought = {"spark.jars.packages": "org.apache.hadoop:hadoop-aws:3.5.0"}
    cases = [(["s3a://b/lake"], {}), (["/lake", "gs://b/in"], {}), (["s3a://b/lake"], brought)]
    assert [S3Connector(*each).jars(str(tmp_path)) for each in cases] == [[jar], [], []]


@pytest.mark.slow
def test_spark_in_a_bucket_keeps_out_a_second_run_and_gives_what_a_disk_gives(bucket, whole_season, tmp_path):
    study = bucket.copy_of(season.deliver(tmp_path / "study", {"all": season.READINGS}))
    study.write_text(study.read_text() + SETTINGS)
    lake, log, output = f"{bucket.url}/lake", tmp_path / "jvm.log", tmp_path / "output"
    assert s3_jars()
    with output.open("w") as file:
        arguments = [sys.executable, "-c", ON_SPARK, study, bucket.name, log]
        on_spark = subprocess.Popen(arguments, cwd=ROOT, env=without_spark_variables(), stdout=file, stderr=file)
    try:
        while on_spark.poll() is None and "lake/lease" not in bucket.listing("lake/lease"):
            time.sleep(0.1)
        code, _, errors = command("run", study, "--lake", lake)
        assert on_spark.wait(600) == 0, output.read_text()
    finally:
        on_spark.kill()
    assert code == 1 and f"another run is using this lake (process {on_spark.pid} " in errors

    run_study(study, lake)
    copy = Run(study, bucket.download("lake", tmp_path / "copy"))
    assert_same_tables(copy, whole_season, but=["ingest_counts"])  # which names the files
    runs = copy["runs"].sort_values("number")
    assert [json.loads(each)["engine"] for each in runs.software] == ["spark", "embedded"]
    assert runs.seconds.iloc[-1] == "{}"
    exported = pd.read_csv(io.BytesIO(bucket.read("out/events.csv")))
    assert sorted(exported.savings_kwh) == pytest.approx(sorted(whole_season["event_impacts"].savings_kwh))

    assert "SparkSubmit" in output.read_text() and log.stat().st_size
    assert s3.SECRET not in output.read_text() + log.read_text() + errors + runs.to_csv()
    kept = (key for key in bucket.listing() if not key.startswith("in/"))
    assert not [key for key in kept if "_scratch" in key or s3.SECRET.encode() in bucket.read(key)]
