import pyarrow as pa
import pytest
from deltalake import write_deltalake

from drspark import SetupError
from drspark.engine.embedded import Embedded
from drspark.engine.files import LocalFiles
from drspark.lake import lock, tables
from drspark.lake.delta import direct
from drspark.lake.store import Lake


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.setattr(lock, "BEAT_SECONDS", 0.05)
    return LocalFiles(tmp_path)


def test_a_second_run_is_told_who_has_the_lake(files):
    with (
        lock.locked(files, "lake"),
        pytest.raises(SetupError, match=r"another run is using this lake \(process \d+ on"),
    ):
        lock.locked(files, "lake").__enter__()
    with lock.locked(files, "lake") as check:
        check()


def test_a_lease_that_is_being_renewed_is_refused(files):
    with lock.lease(files, "lake", "the first"), pytest.raises(SetupError, match="the first"):
        lock.lease(files, "lake", "the second").__enter__()
    assert files.read(lock.LEASE_FILE).startswith(lock.FREE)


def test_a_dead_runs_lease_is_taken_over(files):
    files.write(lock.LEASE_FILE, b"a dead run|1")
    with lock.lease(files, "lake", "the next"):
        assert files.read(lock.LEASE_FILE).startswith(b"the next|")


def test_a_run_that_has_lost_its_lease_may_not_commit(files, monkeypatch):
    monkeypatch.setattr(lock, "BEAT_SECONDS", 2)  # so that it renews nothing meanwhile
    with lock.lease(files, "lake", "a hung run") as check, pytest.raises(SetupError, match="the next"):
        files.write(lock.LEASE_FILE, b"the next|1")
        check()


class LostLease(Exception):
    pass


def lose_lease():
    raise LostLease


@pytest.fixture
def lake(tmp_path):
    lake = Lake(str(tmp_path), Embedded())
    lake.write(tables.CONTROL_GROUP, pa.table({"meter_id": ["a"]}))
    return lake


def test_a_commit_does_not_count_if_the_lease_was_lost_during_its_write(lake, monkeypatch):
    def slow_write(*arguments, write=direct.write):
        lake.check_lease = lose_lease
        write(*arguments)

    monkeypatch.setattr(direct, "write", slow_write)
    with pytest.raises(LostLease):
        lake.append(tables.CONTROL_GROUP, pa.table({"meter_id": ["b"]}))
    assert lake.state.versions == {"control_group": 0}


@pytest.mark.parametrize("is_during_write", [False, True])
def test_the_next_holder_does_not_build_on_such_a_commit(lake, is_during_write, monkeypatch):
    def late_commit():
        write_deltalake(lake.location(tables.CONTROL_GROUP), pa.table({"meter_id": ["late"]}), mode="append")

    def overtaken_write(*arguments, write=direct.write):
        late_commit()
        write(*arguments)

    if is_during_write:
        monkeypatch.setattr(direct, "write", overtaken_write)
    else:
        late_commit()
    with pytest.raises(SetupError, match="another program wrote to the table 'control_group'"):
        lake.append(tables.CONTROL_GROUP, pa.table({"meter_id": ["b"]}))
    assert lake.state.versions == {"control_group": 0}


def test_a_run_that_has_lost_its_lease_deletes_nothing(lake, tmp_path):
    (file,) = tmp_path.glob("control_group/*.parquet")
    lake.check_lease = lose_lease
    with pytest.raises(LostLease):
        lake.delete_files(tables.CONTROL_GROUP, [file.name])
    assert file.exists()
