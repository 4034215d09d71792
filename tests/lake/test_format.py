"""A lake of the first format, which every later release must open.

It holds the planted study's homes (tests/planted.py), after run, settle and evaluate. Never write it again.
"""

import json
import re
import tarfile
from pathlib import Path

import pytest
from pytest import approx

from drspark.engine.embedded import Embedded
from drspark.pipeline.run import open_study
from drspark.pipeline.status import stale_stages
from drspark.settings.study import load_study
from drspark.stages.publish.stage import request_fingerprint
from tests import planted
from tests.conftest import Run, command, embedded_open_results, run_study

READINGS = 46 * 4 - 1  # 46 homes in four UTC months, of which the gappy one lacks June
TABLES = {"readings": READINGS, "matches": 16, "event_impacts": 3, "settlements": 3, "ex_post_customers": 15, "runs": 3}


@pytest.fixture
def first_format(tmp_path):
    with tarfile.open(Path(__file__).with_name("format_1.tar.gz")) as archive:
        archive.extractall(tmp_path, filter="data")
    (tmp_path / "study.toml").write_text(f'timezone = "{planted.TIMEZONE}"')
    return Run(tmp_path / "study.toml", tmp_path / "lake")


def test_a_lake_of_the_first_format_opens_whole(first_format):
    results = embedded_open_results(first_format.study)
    assert {name: results.table(name).count() for name in TABLES} == TABLES
    saved = results.table("event_impacts").where("event_id = 'evening'").first().savings_kwh
    assert saved == approx(planted.true_savings_kwh("evening", 1 + 2 + 3 + 4))
    assert json.loads(run_study(first_format.study, first_format.lake, "status", "--json").printed)["events"]
    run_study(first_format.study, first_format.lake, "report")


def test_this_releases_corrections_reach_its_results(first_format):
    study = load_study(json.loads(first_format["runs"].sort_values("number").settings.iloc[-1]), first_format.lake)
    assert stale_stages(open_study(study, Embedded())) == ["shapes", "match", "impacts", "settle", "evaluate"]
    before = first_format["event_impacts"].set_index("event_id").savings_kwh
    after = run_study(first_format.study, first_format.lake, "impacts")
    assert "The figure lacks 1 of 5" in after.printed
    assert after["event_impacts"].set_index("event_id").savings_kwh.to_dict() == approx(before.to_dict())


def test_the_fingerprint_of_a_request_is_that_which_the_first_release_works_out(first_format):
    """If it changed, `publish` would spend its budget on the same release again."""
    study = load_study({"timezone": planted.TIMEZONE, "publish": {"epsilon": 1.0}}, first_format.lake)
    context = open_study(study, Embedded())
    assert request_fingerprint(context, context.lake.state) == "4bd9a1ed00c8ba720917d8ee"


def test_its_runs_still_replay(first_format, monkeypatch):
    """Its readings have no noise, so every standard error is 0. The first release made some of rounding error.

    It also counted a day's other hours in `event_summaries` once for each event.
    """
    monkeypatch.setenv("COLUMNS", "400")
    first, *others = first_format["runs"].sort_values("number").run_id
    for run_id in others:
        run_study(first_format.study, first_format.lake, "audit", "--run", run_id)
    printed = command("audit", first_format.study, "--run", first)[1]
    found = re.findall(r"rows differ.* has \w*savings_se_kwh \S+, and not (\S+)", printed)
    assert "6 of 15 tables differ" in printed and list(map(float, found)) == approx([0] * 5, abs=1e-9)
    assert re.search(r"event_summaries .*is_event_hour=False has meter_hours 76, and not 24", printed)


@pytest.mark.parametrize("name", ["run", "status", "report", "compact"])
def test_a_newer_format_is_refused_and_left_alone(first_format, name):
    (first_format.lake / "_drspark.json").write_text('{"format": 3}')
    before = sorted(first_format.lake.rglob("*"))
    code, _, errors = command(name, first_format.study)
    assert (code, "has format 3, and this drspark reads up to format 2" in errors) == (2, True)
    assert sorted(first_format.lake.rglob("*")) == before


def test_it_is_whole_before_and_after_its_readings_move_to_plain_folders(first_format):
    before = embedded_open_results(first_format.study).to_pandas("readings")
    last_run = first_format["runs"].sort_values("number").run_id.iloc[-1]
    for name in ("verify", "compact", "verify"):
        run_study(first_format.study, first_format.lake, name)
    assert "zone_code" in first_format["readings"]
    assert embedded_open_results(first_format.study).to_pandas("readings").equals(before)
    run_study(first_format.study, first_format.lake, "audit", "--run", last_run)
