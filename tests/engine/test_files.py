"""The plain files of a lake behind a URL."""

import urllib.request

import pytest

from drspark import InputError, SetupError
from drspark.engine.apache import ApacheSpark
from drspark.engine.embedded import Embedded
from drspark.engine.files import HadoopFiles, LocalFiles, files_of
from drspark.lake.state import check_format
from drspark.settings.spark import Spark


def assert_keeps_files(files):
    assert (files.names("_a"), files.read("_a/_b.gz")) == ([], None)
    files.write("_a/_b.gz", b"\x00\xff")
    assert (files.names(""), files.names("./_a"), files.read("_a/_b.gz")) == (["_a"], ["_b.gz"], b"\x00\xff")
    assert [files.create("_a/claim", content) for content in (b"first", b"second")] == [True, False]
    assert b"".join(files.parts("_a/claim")) == b"first"
    files.write("t/a=%C3 b/c", b"123")
    assert (files.sizes("t"), files.sizes("none"), files.read("t/a=%C3 b/c")) == ({"a=%C3 b/c": 3}, {}, b"123")
    files.delete("t")
    files.delete("_a/claim")
    assert files.names("_a") == ["_b.gz"]
    files.delete("_a")
    files.delete("_a")
    assert files.names("") == []


def test_on_a_disk(tmp_path):
    assert_keeps_files(LocalFiles(tmp_path))


@pytest.mark.slow
def test_with_a_jvm_they_are_reached_through_hadoop(spark, tmp_path):
    assert_keeps_files(HadoopFiles(tmp_path.as_uri(), spark))


@pytest.fixture
def connect_session_with_s3(monkeypatch):
    from moto.server import ThreadedMotoServer

    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    (server := ThreadedMotoServer("127.0.0.1", 0, verbose=False)).start()
    endpoint = f"http://127.0.0.1:{server.get_host_and_port()[1]}"
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    for bucket in ("one", "two"):
        direct.open(urllib.request.Request(f"{endpoint}/{bucket}", method="PUT")).close()
    session = Embedded().start()
    settings = {"endpoint": endpoint, "endpoint.region": "us-east-1", "access.key": "test", "secret.key": "test"}
    for name, value in settings.items():
        session.conf.set(f"spark.hadoop.fs.s3a.{name}", value)
    yield session
    for name in settings:
        session.conf.unset(f"spark.hadoop.fs.s3a.{name}")
    server.stop()


def test_under_spark_connect_they_stay_in_their_bucket_and_a_newer_format_is_seen(connect_session_with_s3):
    one, two = (
        files_of(f"s3a://{bucket}/a lake", ApacheSpark(Spark(), connect_session_with_s3)) for bucket in ("one", "two")
    )
    one.write("_drspark.json", b'{"format": 99}')
    assert_keeps_files(two)
    with pytest.raises(InputError, match="has format 99"):
        check_format(one, "the lake")


def test_under_spark_connect_a_store_that_the_driver_cannot_reach_is_refused():
    with pytest.raises(SetupError, match="the driver must reach this folder itself"):
        files_of("unheard-of://store/lake", ApacheSpark(Spark(), Embedded().start()))
