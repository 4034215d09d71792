"""Inputs, lake and exports in S3, on the embedded engine."""

import io
import json
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from unittest.mock import patch

import pandas as pd
import pytest
from deltalake import DeltaTable, write_deltalake

from drspark import SetupError
from drspark.engine.apache import ApacheSpark
from drspark.engine.object_store import ObjectFiles, files_matching
from drspark.inputs.formats.files import matching_urls
from drspark.lake import lock
from drspark.stages.ingest import reader
from tests import nights, s3, season
from tests.conftest import Run, assert_same_tables, command, run_study


@pytest.fixture(scope="module")
def endpoint():
    with s3.server() as address:
        yield address


@pytest.fixture
def bucket(endpoint):
    return s3.Bucket(endpoint)


def test_of_runs_that_race_for_the_lease_one_gets_it(bucket, monkeypatch):
    monkeypatch.setattr(lock, "BEAT_SECONDS", 0.5)
    racers = 6
    together, losses = threading.Barrier(racers), []

    def race(number):
        files = ObjectFiles(f"{bucket.url}/lake")
        together.wait()
        try:
            with lock.lease(files, "lake", f"run {number}"):
                deadline = time.monotonic() + 30
                while len(losses) < racers - 1 and time.monotonic() < deadline:
                    time.sleep(0.02)
                return number
        except SetupError as error:
            losses.append(str(error))

    for _ in range(2):  # a new lake, and then one whose lease has been given up
        losses.clear()
        with ThreadPoolExecutor(racers) as threads:
            (winner,) = [each for each in threads.map(race, range(racers)) if each is not None]
        assert all(f"another run is using this lake (run {winner})" in each for each in losses)


@pytest.mark.parametrize(
    ("pattern", "wanted"),
    [("r", "a b c"), ("r/", "a b c"), ("r/*.csv", "a"), ("r/**/*.csv", "a b"), ("r/[!a].*", "c"), ("r/a.csv", "a")],
)
def test_a_url_names_files_as_a_local_path_does(pattern, wanted):
    keys = ["r/a.csv", "r/day=1/b.csv", "r/c.gz", "r/_SUCCESS", "r/_temporary/d.csv", "r2/e.csv"]
    found = matching_urls(f"s3://b/{pattern}", [f"s3://b/{key}" for key in keys])
    assert [url.rpartition("/")[2][0] for url in found] == wanted.split()


def test_the_mark_of_a_folder_is_not_an_input_file(bucket):
    for key in ("r/", "r/2024/", "r/2024/07/", "r/2024/08/a.csv", "r/empty.csv"):
        bucket.write(key, b"")
    assert sorted(files_matching(f"{bucket.url}/r", {})) == [
        f"{bucket.url}/r/2024/08/a.csv",
        f"{bucket.url}/r/empty.csv",
    ]


def test_a_bucket_that_is_not_there_is_named_without_the_secret(endpoint, tmp_path):
    code, _, errors = command("status", season.deliver(tmp_path, {}), "--lake", "s3://no-such-bucket/lake")
    assert (code, "s3://no-such-bucket: cannot be reached" in errors, s3.SECRET in errors) == (1, True, False)


@pytest.mark.slow
@pytest.mark.no_java
def test_two_nights_in_a_bucket_give_what_one_run_on_a_disk_gives(bucket, whole_season, tmp_path, monkeypatch):
    lake, cut = f"{bucket.url}/lake", "2024-08-25"
    monkeypatch.chdir(tmp_path)
    for name, rows in (("night 1", season.between("2024", cut)), ("night 2", season.between(cut, "2025"))):
        study = bucket.copy_of(season.deliver(tmp_path / "study", {name: rows}))
        study.write_text(study.read_text() + 'settlement.resource_by = "meter_id"')
        run_study(study, lake)
    for name in ("settle", "compact", "audit", "run"):
        run_study(study, lake, name)
    with patch.object(ApacheSpark, "start", side_effect=AssertionError("With nothing to do, Spark was started")):
        run_study(study, lake, "run", "--engine", "spark")
        for engine in ("embedded", "spark"):
            status = json.loads(run_study(study, lake, "status", "--json", "--engine", engine).printed)
            assert set(status["events"].values()) == {"current"}
    run_study(study, lake, "export", "event_impacts", "--out", f"s3a://{bucket.name}/out/events.csv")

    copy = Run(study, bucket.download("lake", tmp_path / "copy"))
    assert_same_tables(copy, whole_season, but=["ingest_counts", "readings"])
    assert len(copy["settlements"]) == 5 * 2 and (copy.lake / "report/index.html").is_file()
    assert copy["runs"].sort_values("number").seconds.iloc[-1] == "{}"
    assert len(pd.read_csv(io.BytesIO(bucket.read("out/events.csv")))) == len(whole_season["event_impacts"])
    assert sorted(each.name for each in tmp_path.iterdir()) == ["copy", "study"]
    assert not [key for key in bucket.listing() if "_scratch" in key or s3.SECRET.encode() in bucket.read(key)]


@pytest.mark.slow
@pytest.mark.no_java
def test_a_damaged_lake_in_a_bucket_is_repaired(bucket, tmp_path):
    study, lake = nights.start(tmp_path / "study", "2024-08-15"), f"{bucket.url}/lake"
    run_study(study, lake, "settle")
    before = Run(study, bucket.download("lake", tmp_path / "before"))
    bucket.write("lake/runs/_delta_log/00000000000000000000.json", b"")
    for table in ("readings", "settlements"):
        key = next(key for key in bucket.listing(f"lake/{table}/") if key.endswith(".parquet"))
        bucket.write(key, bucket.read(key)[::-1])
    assert "not whole: runs." in command("verify", study, "--lake", lake)[1]
    code, printed, errors = command("verify", study, "--repair", "--lake", lake)
    assert (code, "'readings' is damaged" in errors, "'settlements' is damaged" in errors) == (0, True, True), printed
    assert_same_tables(Run(study, bucket.download("lake", tmp_path / "after")), before, stages=["ingest", "settle"])


@pytest.mark.slow
@pytest.mark.no_java
def test_a_delta_folder_is_read_as_a_table_and_another_url_replaces_the_readings(bucket, tmp_path):
    study = season.deliver(tmp_path / "study", {"all": season.READINGS})
    write_deltalake(
        table := tmp_path / "study/tables/ami",
        season.READINGS.assign(start=season.READINGS.start.dt.tz_convert("UTC").dt.as_unit("us")),
    )
    DeltaTable(table).delete("meter_id = 'm20'")
    fewer = season.READINGS.query("meter_id < 'm15'")
    season.deliver(tmp_path / "study/other", {"all": fewer[fewer.start < "2024-09-01"]})
    remote = bucket.copy_of(study)
    text = remote.read_text()

    def meters_read_from(path):
        remote.write_text(text.replace("/in/readings", f"/in/{path}"))
        code, _, errors = command("ingest", remote, "--lake", tmp_path / "lake")
        return errors if code else Run(remote, tmp_path / "lake")["readings"].meter_id.nunique()

    assert [meters_read_from(path) for path in ("readings", "other/readings", "tables/ami")] == [30, 15, 29]
    DeltaTable(table).delete("meter_id = 'm21'")
    bucket.upload(table, "in/tables/ami")
    with patch.object(reader, "read_tiles", side_effect=AssertionError("The whole table was read again")):
        assert meters_read_from("tables/ami") == 28
    assert "tables/ami: a Delta table must be the only path" in meters_read_from("tables")
