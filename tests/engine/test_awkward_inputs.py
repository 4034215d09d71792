"""Names and values on which the embedded engine could differ from Spark."""

import shutil

import pyarrow as pa
import pytest
from deltalake import write_deltalake

from drspark.stages.publish.clamped_sums import clamped_sums
from tests import planted
from tests.conftest import Run, command, run_study


def with_meters_in_delta(folder, meters):
    study = planted.write(folder)
    (folder / "meters.csv").unlink()
    write_deltalake(folder / "meters.csv", meters)
    return study


def test_a_dot_in_a_tables_column_name_is_only_text(tmp_path):
    study = with_meters_in_delta(tmp_path, planted.inputs()["meters"].assign(**{"Acct. No": "7"}))
    assert set(run_study(study, tmp_path / "lake", "ingest")["meters"].acct_no) == {"7"}


def test_a_column_of_lists_is_refused_by_name(tmp_path):
    meters = planted.inputs()["meters"]
    code, _, errors = command("ingest", with_meters_in_delta(tmp_path, meters.assign(tags=[["a"]] * len(meters))))
    assert (code, "column 'tags' holds lists" in errors) == (2, True)


def test_a_zone_may_be_too_long_for_a_folders_name(tmp_path):
    study = planted.write(tmp_path, meters=planted.inputs()["meters"].assign(climate_zone="区" * 40))
    assert set(run_study(study, tmp_path / "lake", "ingest")["readings"].climate_zone) == {"区" * 40}


def test_a_file_url_keeps_its_hash_and_question_mark(planted_run, tmp_path):
    run_study(planted_run.study, f"file:{tmp_path}/a#1?b", "ingest")
    assert len(Run(None, shutil.move(tmp_path / "a#1?b", tmp_path / "plain"))["events"]) == len(planted.EVENTS)


@pytest.mark.parametrize(("wh", "whole_wh"), [(62.5, 62), (63.5, 64), (-0.5, 0)])
def test_half_a_watt_hour_goes_to_the_even_number(engine, wh, whole_wh):
    row = {"group": "g", "event_id": "e", "position": 0, "role": "treatment", "observed": wh, "expected": 0.0}
    sums = clamped_sums(engine.frame(pa.Table.from_pylist([row])), {"g": (-100, 100)})
    assert sums["observed", "treatment"].tolist() == [whole_wh]
