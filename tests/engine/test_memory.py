"""The embedded engine stops before the machine runs out."""

import time

import numpy as np
import pytest

from drspark import SetupError, cli
from drspark.engine import session
from drspark.engine.process import memory
from drspark.stages.shapes import stage as shapes
from tests import season
from tests.conftest import Run, assert_same_tables, command, run_study

ALLOWANCE, STEP = 400 << 20, 20 << 20
shapes_of_block, held_bytes = shapes._shapes_of_block, []


def greedy(*arguments, **options):
    held = []
    while len(held) * STEP < 5 * ALLOWANCE:
        held.append(np.ones(STEP // 8))
        held_bytes.append(len(held) * STEP)
        time.sleep(0.01)
    return shapes_of_block(*arguments, **options)


@pytest.fixture
def too_large(tmp_path, monkeypatch):
    """A lake of one night, and a second night whose tasks take ever more memory."""
    study = season.deliver(tmp_path, {"a": season.between("2024", "2024-08-19")}, "2024-08-19", events=1)
    run = run_study(study, tmp_path / "lake")
    season.deliver(tmp_path, {"b": season.between("2024-08-19", "2025")})
    held_bytes.clear()
    monkeypatch.setattr(memory, "allowance_bytes", lambda: ALLOWANCE)
    monkeypatch.setattr(shapes, "_shapes_of_block", greedy)
    monkeypatch.setattr(session, "active_session", lambda: None)
    monkeypatch.delenv("PYSPARK_GATEWAY_PORT", raising=False)
    return run


def no_java():
    raise SetupError("Spark needs Java")


@pytest.mark.parametrize("engine_name", ["embedded", None])
def test_a_study_that_is_too_large_stops_with_the_lake_whole(engine_name, too_large, whole_season, monkeypatch):
    monkeypatch.setattr(cli, "require_java", no_java)
    before = too_large["readings"].sort_values(["meter_id", "start"], ignore_index=True)

    code, _, errors = command("run", too_large.study, engine=engine_name)

    assert (code, "Use --engine spark" in errors, "needs Java" in errors) == (1, True, engine_name is None)
    assert max(held_bytes) < 3 * ALLOWANCE
    assert too_large["readings"].sort_values(["meter_id", "start"], ignore_index=True).equals(before)
    monkeypatch.undo()
    assert_same_tables(run_study(too_large.study, too_large.lake), whole_season, but=["readings", "ingest_counts"])


@pytest.mark.slow
def test_by_default_spark_takes_over(too_large, whole_season, spark, monkeypatch):
    def usual_work():
        monkeypatch.setattr(shapes, "_shapes_of_block", shapes_of_block)

    monkeypatch.setattr(cli, "require_java", usual_work)
    code, _, errors = command("run", too_large.study, engine=None)
    assert (code, "Spark takes over" in errors, "on the spark engine" in errors) == (0, True, True)
    assert_same_tables(Run(None, too_large.lake), whole_season, but=["readings", "ingest_counts"])


def test_a_containers_limit_counts_as_the_machines_memory(monkeypatch):
    monkeypatch.setattr(memory, "_container_limits", lambda: [10**8, 10**12])
    assert memory.allowance_bytes() == 10**8 // 2
