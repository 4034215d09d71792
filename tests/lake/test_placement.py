"""The lake's tables and the user's own files never share a folder."""

import shutil
from unittest.mock import patch

import pytest

from drspark.lake.placement import overlap_with
from tests import nights
from tests.conftest import Run, command, run_study


@pytest.mark.parametrize(
    ("pattern", "lake", "overlaps"),
    [
        ("data/readings", "data", True),
        ("data/readings/june.parquet", "data", True),
        ("data/readings/*.csv", "data", True),
        ("data/events/2024/a.csv", "data", True),
        ("data", "data/lake", True),
        ("data/*", "data/lake", True),
        ("data/**/*.parquet", "data/lake", True),
        ("data/lake/../readings", "data/", True),
        ("data/readings.csv", "data", False),
        ("data/readings 2024", "data", False),
        ("data/*.parquet", "data/lake", False),
        ("data/**/*.csv", "data/lake", False),
        ("data", "data/_lake", False),
        ("data/readings", "data/lake", False),
        ("data", "database", False),
    ],
)
@pytest.mark.parametrize(
    "roots", [("{0}", "{0}"), ("file://{0}", "{0}"), ("s3a://b", "s3://b"), ("abfs://c@a", "abfss://c@a")]
)
def test_an_input_overlaps_if_it_lies_in_a_table_or_would_read_one(pattern, lake, overlaps, roots, tmp_path):
    of_input, of_lake = (root.format(tmp_path) for root in roots)
    assert bool(overlap_with({"readings": [f"{of_input}/{pattern}"]}, f"{of_lake}/{lake}")) == overlaps


def test_another_bucket_is_another_place():
    assert overlap_with({"readings": ["s3://one/data/readings"]}, "s3://two/data") is None


@pytest.mark.parametrize(
    ("link", "target"),
    [
        ("lake", "in"),
        ("lake/meters", "in/readings"),
        ("in/readings/old", "lake/readings"),
        ("in/readings/old", "lake"),
        ("in/readings/a.parquet", "lake/meters/a.parquet"),
    ],
)
def test_links_are_followed(link, target, tmp_path):
    (tmp_path / "in/readings").mkdir(parents=True)
    assert overlap_with({"readings": [f"{tmp_path}/in/readings"]}, f"{tmp_path}/lake") is None
    (tmp_path / link).parent.mkdir(exist_ok=True)
    (tmp_path / link).symlink_to(tmp_path / target)
    assert overlap_with({"readings": [f"{tmp_path}/in/readings"]}, f"{tmp_path}/lake")


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


@pytest.mark.parametrize("name", ["run", "check", "settle", "compact"])
def test_a_lake_over_the_inputs_is_refused_before_anything_is_written(name, tmp_path):
    study = nights.start(tmp_path, "2024-08-15")
    before = contents(tmp_path)
    code, _, errors = command(name, study, "--lake", tmp_path)
    assert (code, "where the lake keeps its table 'readings'" in errors, contents(tmp_path)) == (2, True, before)


@pytest.mark.parametrize("mine", ["matches/notes.parquet", "report/index.html", "workbooks/ex_post.xlsx", "bids"])
def test_a_new_lake_does_not_take_a_name_that_is_in_use(mine, tmp_path):
    study = nights.start(tmp_path / "study", "2024-08-15")
    (file := tmp_path / "other" / mine).parent.mkdir(parents=True)
    file.write_text("mine")
    before = contents(tmp_path)
    code, _, errors = command("run", study, "--lake", tmp_path / "other")
    assert (code, "a new lake needs this name" in errors, contents(tmp_path)) == (2, True, before)


def test_a_lake_that_overlaps_already_opens_and_goes_on_once_the_files_are_moved(tmp_path):
    run = Run(nights.start(tmp_path, "2024-08-15"), tmp_path)
    with patch("drspark.pipeline.run.refuse_overlap"), patch("drspark.lake.runs.refuse_occupied"):
        run_study(run.study, run.lake, "settle")  # as an earlier release would
    for name, *options in (["status"], ["audit"], ["export", "settlements", "--out", tmp_path / "out.csv"]):
        code, _, errors = command(name, run.study, *options, "--lake", run.lake)
        assert (code, "move your own files to a folder outside it" in errors) == (0, True)
    assert command("compact", run.study, "--lake", run.lake)[0] == 2
    assert "\n  readings/history.csv\n" in run_study(run.study, run.lake, "verify").printed

    (tmp_path / "mine").mkdir()
    shutil.move(tmp_path / "readings/history.csv", tmp_path / "mine")
    run.study.write_text(run.study.read_text().replace('"readings"', '"mine"'))
    code, _, errors = command("settle", run.study, "--lake", run.lake)
    assert (code, errors.count("is current")) == (0, 2)


def test_an_export_cannot_land_in_a_table(whole_season):
    code, _, errors = command("export", whole_season.study, "events", "--out", whole_season.lake / "meters/a.parquet")
    assert (code, "the lake keeps its table 'meters'" in errors) == (2, True)
