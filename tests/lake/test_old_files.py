"""What `compact` deletes, and tables that a session's defaults would change."""

import json
import shutil

import pandas as pd
import pytest
from deltalake import DeltaTable, TableFeatures, write_deltalake

from drspark import SetupError
from drspark.engine.apache import ApacheSpark
from drspark.engine.embedded import Embedded
from drspark.engine.files import HadoopFiles
from drspark.lake import old_files, tables, upkeep
from drspark.lake.delta import log as delta_log
from drspark.lake.runs import holding
from drspark.lake.state import State
from drspark.lake.store import Kept, Lake, typed
from drspark.settings.spark import Spark
from tests.conftest import SESSION_DEFAULTS, Run, command, run_study, session_settings

TABLE = tables.MEASURED_METERS


def rows(*event_ids):
    described = {"method": "m", "meter_id": "a", "stratum": "s", "solar": False, "measured_event_hours": 1}
    return pd.DataFrame({"event_id": event_ids, **described})


def test_only_drsparks_own_files_that_no_needed_version_has_are_deleted(tmp_path):
    lake, folder, states = Lake(str(tmp_path), Embedded()), tmp_path / TABLE.name, []
    with holding(lake):
        for event_id in "abc":
            lake.write(TABLE, rows(event_id))
            states.append(State.from_json(lake.state.to_json()))
        write_deltalake(folder, typed(TABLE, rows("another program's")), mode="append")
        upkeep.restore(lake, TABLE, 2)
    shutil.copy(next(folder.glob("*.parquet")), folder / "part-never-committed.parquet")
    before = set(folder.glob("*.parquet"))
    old_files.delete_unneeded(lake, TABLE, needed=states[1:], recorded=[])
    assert [str(each) for each in before - set(folder.glob("*.parquet"))] == DeltaTable(folder, 0).file_uris()


def test_an_entry_cannot_have_a_file_outside_its_table_deleted(whole_season, tmp_path):
    run = Run(whole_season.study, shutil.copytree(whole_season.lake, tmp_path / "lake"))
    (mine := tmp_path / "mine.parquet").write_text("mine")
    added = {"path": "../../mine.parquet", "size": 4, "partitionValues": {}, "modificationTime": 0, "dataChange": True}
    version = DeltaTable(run.lake / "runs").version() + 1
    for number, kind in enumerate(["add", "remove"], version):
        (run.lake / "runs" / delta_log.entry_path(number)).write_text(json.dumps({kind: added}))
    run_study(run.study, run.lake, "compact")
    assert mine.exists()


def test_a_version_is_kept_by_the_last_run_that_had_it_however_old_it_is(whole_season, tmp_path, monkeypatch):
    run = Run(whole_season.study, shutil.copytree(whole_season.lake, tmp_path / "lake"))
    run_study(run.study, run.lake, "ingest")  # it has the first run's versions, and writes none
    run_study(run.study, run.lake, "shapes", "--force")
    states = old_files.recent_states(Lake(str(run.lake), Embedded()))

    def files_left(recent):
        monkeypatch.setattr("drspark.pipeline.compact.recent_states", lambda _: recent)
        run_study(run.study, run.lake, "compact")
        return len(list((run.lake / "load_shapes").rglob("*.parquet")))

    assert files_left(states[:2]) > files_left(states[:1]) == len(DeltaTable(run.lake / "load_shapes").file_uris())


def test_a_table_of_an_earlier_release_stops_expiring_its_log(tmp_path):
    lake = Lake(str(tmp_path), Embedded())
    lake.write(TABLE, rows("a"))
    DeltaTable(tmp_path / TABLE.name).alter.set_table_properties({"delta.logRetentionDuration": "interval 1127 days"})
    lake.state.versions[TABLE.name] += 1
    upkeep.keep_history(lake, TABLE)
    assert DeltaTable(tmp_path / TABLE.name).metadata().configuration == delta_log.RETENTION


def test_the_embedded_engine_refuses_a_table_with_deletion_vectors_by_name(whole_season, tmp_path):
    lake = shutil.copytree(whole_season.lake, tmp_path / "lake")
    DeltaTable(lake / "matches").alter.add_feature(TableFeatures.DeletionVectors, allow_protocol_versions_increase=True)
    code, _, errors = command("export", whole_season.study, "matches", "--out", tmp_path / "m.csv", "--lake", lake)
    assert (code, "deletionVectors" in errors, "--engine spark" in errors) == (2, True, True)


@pytest.mark.slow
@pytest.mark.parametrize("is_from_earlier_release", [False, True])
def test_a_sessions_defaults_bring_no_deleted_row_back(spark, tmp_path, monkeypatch, is_from_earlier_release):
    if is_from_earlier_release:
        monkeypatch.setattr("drspark.lake.store.PLAIN", {})
    with session_settings(spark, SESSION_DEFAULTS):
        lake = Lake(str(tmp_path), ApacheSpark(Spark(), spark))
        lake.write(TABLE, lake.start().createDataFrame(rows("a", "b", "c")).coalesce(1))
        lake.write(TABLE, rows("d"), kept=Kept("event_id", ["a"]))
        assert (
            sorted(lake.read(TABLE).toPandas().event_id)
            == sorted(lake.collect(TABLE)["event_id"].to_pylist())
            == ["a", "d"]
        )
        assert lake.is_direct(TABLE) != is_from_earlier_release


@pytest.mark.slow
def test_spark_without_a_connector_says_which_jars_it_needs(spark):
    with pytest.raises(SetupError, match=r"s3a://bucket/lake: .* org.apache.hadoop:hadoop-aws:3\.\d"):
        HadoopFiles("s3a://bucket/lake", spark)
