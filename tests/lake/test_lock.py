import pytest

from drspark import SetupError
from drspark.engine.files import LocalFiles
from drspark.lake import lock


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
