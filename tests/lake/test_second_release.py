"""A lake of format 1 as release 0.2 wrote it, with no inventory. Never write it again.

It holds the homes of tests/nights.py. Spark read their history, under folder names that it escapes in its own way. The
embedded engine then added twelve nights and a correction, settled on the third and the last night, and ran.
The correction came with the readings of 18 August, so each meter's row for August has a gap in which four others lie.
That release let the gap hide some of them from `impacts`, whose stored saving is therefore wrong.
"""

import re
import tarfile
from pathlib import Path
from random import Random

import pandas as pd
import pytest
from deltalake import DeltaTable

from drspark.lake import upkeep
from drspark.lake.store import Lake
from tests import nights
from tests.conftest import Run, assert_same_tables, command, embedded_open_results, run_study
from tests.harms import deliveries_asked_for, files_of_kind, follow_advice, harm

DAYS = [f"2024-08-{day}" for day in range(14, 26)]


@pytest.fixture
def run(tmp_path):
    """Its files of readings are in the folder `archive`."""
    with tarfile.open(Path(__file__).with_name("format_1_of_0.2.tar.xz")) as archive:
        archive.extractall(tmp_path, filter="data")
    study = nights.start(tmp_path, DAYS[0])
    for day in DAYS:
        nights.send(tmp_path, day[5:], nights.of_day(day))
    nights.send(tmp_path, "correction", nights.correction(0.1))
    (tmp_path / "readings").rename(tmp_path / "archive")
    (tmp_path / "readings").mkdir()
    return Run(study, tmp_path / "lake")


def corrected_readings(until):
    rows = nights.READINGS.copy()
    rows.loc[nights.correction(0.1).index, "kwh"] = 0.1
    return rows[rows.start < until]


@pytest.fixture(scope="module")
def at_once(tmp_path_factory):
    """The same readings, in one delivery."""
    study = nights.start(folder := tmp_path_factory.mktemp("at once"), DAYS[0])
    nights.send(folder, "history", corrected_readings("2024-08-26"))
    return run_study(study, folder / "lake")


def assert_holds_readings(run, until, hours_in_gaps=0):
    expected = corrected_readings(until).groupby("meter_id").kwh.sum()
    found = embedded_open_results(run.study).to_pandas("readings")
    pd.testing.assert_series_equal(found.groupby("meter_id").kwh.sum(), expected)
    for_others = run["readings"]
    assert set(for_others.climate_zone) == {nights.ZONE}
    assert (for_others.end - for_others.start).sum() == pd.Timedelta(hours=len(found) + hours_in_gaps)


def entries(run):
    return {path: path.read_bytes() for path in run.lake.glob("*/_delta_log/0*")}


def test_it_opens_whole_and_its_runs_replay(run):
    assert_holds_readings(run, "2024-08-26", hours_in_gaps=4 * 24 * len(nights.METERS))
    assert "no checksums yet" in run_study(run.study, run.lake, "verify").printed
    *settled, measured = run["runs"].query("stages != 'ingest'").sort_values("number").run_id
    for run_id in settled:
        assert "the run is reproduced" in run_study(run.study, run.lake, "audit", "--run", run_id).printed
    printed = command("audit", run.study, "--run", measured)[1]
    assert re.search("matches +same", printed) and re.search("event_impacts +1 rows differ", printed)


@pytest.mark.parametrize("name", ["embedded", pytest.param("spark", marks=pytest.mark.slow)])
def test_it_goes_on_under_plain_folder_names_and_no_entry_is_changed(run, at_once, name, request):
    if name == "spark":
        request.getfixturevalue("spark")
    before, first = entries(run), run["runs"].query("stages != 'ingest'").run_id.min()
    assert command("run", run.study, "--engine", name)[0] == 0
    assert_same_tables(run, at_once, but=["readings", "ingest_counts"])
    for day in pd.date_range("2024-08-26", "2024-09-02").strftime("%Y-%m-%d"):  # past the next checkpoint
        nights.send(run.study.parent, day, nights.of_day(day))
        run_study(run.study, run.lake, "ingest")
    run_study(run.study, run.lake, "compact", "--engine", name)
    assert_holds_readings(run, "2024-09-03")
    assert not [uri for uri in DeltaTable(run.lake / "readings").file_uris() if "climate_zone=" in uri]
    assert before.items() <= entries(run).items()
    assert "no checksums yet" not in run_study(run.study, run.lake, "verify").printed
    run_study(run.study, run.lake, "audit", "--run", first)


@pytest.mark.parametrize("error", [OSError, KeyboardInterrupt])
@pytest.mark.parametrize("is_written", [False, True])
def test_a_run_that_stops_while_it_moves_the_readings_loses_none(run, monkeypatch, error, is_written):
    def stop(lake, *arguments, write=Lake.write):
        if is_written:
            write(lake, *arguments)
        raise error

    with monkeypatch.context() as patch:
        patch.setattr(upkeep.Lake, "write", stop)
        assert command("ingest", run.study)[0] != 0
    run_study(run.study, run.lake, "ingest")
    assert_holds_readings(run, "2024-08-26")


CASES = [
    (table, kind, how)
    for table in ("readings", "input_files", "deliveries", "event_impacts", "runs")
    for kind in ("data", "last entry")
    for how in ("lost", "empty", "cut")
]
EVERYDAY_CASES = [("readings", "last entry", "empty"), ("runs", "last entry", "lost"), ("input_files", "data", "cut")]


@pytest.mark.parametrize(
    ("table", "kind", "how"),
    [
        case if case in EVERYDAY_CASES else pytest.param(*case, marks=[pytest.mark.slow, pytest.mark.no_java])
        for case in CASES
    ],
)
def test_damage_from_before_it_had_spares_is_found_and_can_be_put_right(run, at_once, table, kind, how):
    random = Random(f"{table} {kind} {how}")
    harm(random.choice(files_of_kind(run.lake, table, kind)), how, random)
    code, printed, _ = command("verify", run.study)
    assert (code, f"The lake is not whole: {table}." in printed) == (1, True)
    follow_advice(run, printed, run.study.parent / "archive")
    assert_same_tables(run_study(run.study, run.lake), at_once, but=["readings", "ingest_counts"])
    assert_holds_readings(run, "2024-08-26")


def test_without_its_runs_it_is_not_taken_for_a_new_lake(run):
    backup = (run.lake / "runs").rename(run.study.with_name("backup"))
    code, printed, _ = command("verify", run.study)
    assert (code, "runs: it is missing" in printed, "No table has them" in printed) == (1, True, False)
    nights.send(run.study.parent, "08-26", nights.of_day("2024-08-26"))
    code, _, errors = command("settle", run.study)
    assert (code, len(deliveries_asked_for(errors))) == (1, 14)
    backup.rename(run.lake / "runs")
    run_study(run.study, run.lake, "settle")
    assert_holds_readings(run, "2024-08-27")
