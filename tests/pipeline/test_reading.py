"""Commands that only read: they say when a table is stale or provisional, and need no right to write."""

import shutil
from unittest.mock import PropertyMock, patch

import pytest

from drspark.engine.embedded import Embedded
from tests import nights
from tests.conftest import Run, command, embedded_open_results, embedded_run, run_study


@pytest.fixture(scope="module")
def provisional(tmp_path_factory):
    """The readings end two days after the event."""
    study = nights.start(tmp_path_factory.mktemp("provisional"), "2024-08-15")
    embedded_run(study, stages=["ingest", "shapes", "match", "impacts", "settle"])
    return study.parent


@pytest.fixture
def run(provisional, tmp_path):
    shutil.copytree(provisional, tmp_path, dirs_exist_ok=True)
    return Run(tmp_path / "study.toml", tmp_path / "lake")


def export_says(run, table):
    code, _, errors = command("export", run.study, table, "--out", run.study.with_name("out.csv"))
    assert code == 0, errors
    return "\n".join(line for line in errors.splitlines() if line.startswith("Warning"))


def test_a_table_is_stale_from_when_a_correction_arrives_until_it_is_worked_out_again(run):
    assert export_says(run, "settlements") == ""
    nights.send(run.study.parent, "fix", nights.correction(0.1))
    assert "`settle` are stale. These inputs have changed" in export_says(run, "settlements")
    assert "`ingest` are stale" in export_says(run, "readings")
    run_study(run.study, run.lake, "ingest")
    assert ("`settle` are stale" in export_says(run, "baselines"), export_says(run, "readings")) == (True, "")
    run_study(run.study, run.lake, "settle")
    assert (export_says(run, "settlements"), export_says(run, "runs")) == ("", "")


def test_a_changed_setting_makes_only_its_own_tables_stale(run):
    run.study.write_text(run.study.read_text() + 'settlement.resource_by = "meter_id"')
    assert ("stale" in export_says(run, "settlements"), export_says(run, "matches")) == (True, "")


@pytest.mark.parametrize("call", ["table", "to_pandas", "export"])
def test_results_warn_through_the_logger(run, call, caplog):
    nights.send(run.study.parent, "fix", nights.correction(0.1))
    out = [run.study.with_name("out.csv")] if call == "export" else []
    getattr(embedded_open_results(run.study), call)("hourly_totals", *out)
    assert "`impacts` are stale" in caplog.text
    assert "provisional for these events, until the days after them are in: first." in caplog.text


def test_the_report_says_so_on_its_page(run):
    run_study(run.study, run.lake, "report")
    page = (run.lake / "report/index.html").read_text()
    assert ("are provisional" in page, "have changed since" in page) == (True, False)
    nights.send(run.study.parent, "fix", nights.correction(0.1))
    assert "`settle` are stale" in command("report", run.study)[2]
    assert (run.lake / "report/index.html").read_text().count("have changed since") == 2


def test_inputs_that_cannot_be_reached_do_not_stop_an_export(run):
    (run.study.parent / "weather.csv").unlink()
    assert "may be stale" in export_says(run, "settlements")


def test_they_write_nothing_in_the_lake(run):
    """A folder's time changes even if a file is only there for a moment. That shows it for any user, root too."""

    def times():
        return {path: path.stat().st_mtime_ns for path in (run.lake, *run.lake.rglob("*"))}

    before = times()
    assert "the run is reproduced" in run_study(run.study, run.lake, "audit").printed
    for name in ("verify", "status"):
        run_study(run.study, run.lake, name)
    export_says(run, "readings")
    assert times() == before


def test_a_cluster_that_cannot_write_its_working_files_is_told_to_name_another_place(run):
    with patch.object(Embedded, "local_folder", PropertyMock(return_value=None)):
        code, _, errors = command("audit", run.study, "--scratch", run.study / "below a file")
        assert (code, "Give --scratch a folder" in errors) == (2, True)
        run_study(run.study, run.lake, "audit", "--scratch", scratch := run.study.with_name("scratch"))
    assert list(scratch.iterdir()) == []
