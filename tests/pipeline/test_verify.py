"""A lake whose files are damaged gives the right figures, or names the table and a remedy that works."""

import json
import shutil
from datetime import UTC, datetime
from functools import cache
from random import Random

import pandas as pd
import pyarrow as pa
import pytest
from deltalake import DeltaTable

from drspark import InputError, SetupError
from drspark.engine.embedded import Embedded
from drspark.lake import tables
from drspark.lake.integrity import checks
from drspark.lake.runs import holding
from drspark.lake.store import Lake
from drspark.stages.settle import stage as settle
from tests import nights
from tests.conftest import Run, command, embedded_open_results, embedded_run, run_study
from tests.harms import HARMS, deliveries_asked_for, files_of_kind, follow_advice, harm

STAGES = ["ingest", "shapes", "match", "impacts", "settle"]
# One table of each kind: by who writes it, how, and whether it can be made again.
KINDS_OF_FILE = {
    "readings": ["data", "past data", "last entry", "earlier entry", "checkpoint", "checksum", "hint", "spare"],
    "input_files": ["data", "past data", "last entry", "earlier entry", "spare"],
    "weather": ["data", "last entry", "spare"],
    "meters": ["data", "past data", "last entry", "earlier entry", "checksum"],
    "load_shapes": ["data", "past data", "last entry", "earlier entry"],
    "event_impacts": ["data", "past data", "last entry", "earlier entry"],
    "settlements": ["data", "past data", "last entry", "earlier entry", "checksum"],
    "damaged_readings": ["data", "last entry"],
    "runs": ["data", "last entry", "earlier entry", "spare"],
    "privacy_ledger": ["data", "last entry", "spare"],
}
CASES = [(table, kind, how) for table, kinds in KINDS_OF_FILE.items() for kind in kinds for how in HARMS]
EVERYDAY_CASES = Random(0).sample(CASES, 12)


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    """Twelve nights, whose files have all been moved to the folder `archive`."""
    folder = tmp_path_factory.mktemp("whole")
    run = Run(nights.start(folder, "2024-08-14"), folder / "lake")
    (folder / "archive").mkdir()
    for day in range(14, 26):
        rows = nights.of_day(f"2024-08-{day}")
        nights.send(folder, f"08-{day}", rows.assign(kwh=rows.kwh.mask((day == 15) & (rows.meter_id == "m07"), 9999.0)))
        if day == 18:
            nights.send(folder, "correction", nights.correction(0.1))
        embedded_run(run.study, stages=STAGES if day in (16, 25) else ["ingest"])
        for file in (folder / "readings").iterdir():
            file.rename(folder / "archive" / file.name)
    embedded_run(run.study, stages=["shapes"], force=True)
    release = {"release_id": "r", "published_at": datetime.now(UTC), "epsilon": 1.0, "delta": 0.0}
    with holding(lake := Lake(str(run.lake), Embedded())):
        lake.append(tables.PRIVACY_LEDGER, pa.Table.from_pylist([release], tables.PRIVACY_LEDGER.schema))
    return run


@pytest.fixture
def run(whole, tmp_path):
    shutil.copytree(whole.study.parent, tmp_path, dirs_exist_ok=True)
    return Run(tmp_path / "study.toml", tmp_path / "lake")


@cache
def in_whole_lake(study, name):
    return embedded_open_results(study).to_pandas(name)


def table_files(run, name):
    return {path.relative_to(run.lake): path.read_bytes() for path in (run.lake / name).rglob("*") if path.is_file()}


def assert_same_figures(run, whole):
    """A table whose files are the same, byte for byte, need not be read."""
    results = embedded_open_results(run.study)
    for name in tables.TABLES.keys() - {"runs", "input_files", "deliveries", "ingest_counts"}:
        if table_files(run, name) != table_files(whole, name):
            pd.testing.assert_frame_equal(
                results.to_pandas(name), in_whole_lake(whole.study, name), rtol=1e-9, obj=name
            )
    assert set(in_whole_lake(whole.study, "runs").run_id) <= set(run["runs"].run_id)
    assert set(in_whole_lake(whole.study, "input_files").fingerprint) == set(run["input_files"].fingerprint)


def a_file(run, table, kind):
    return files_of_kind(run.lake, table, kind)[-1]


def readings_of_night(run, day):
    """The data file that holds that day alone."""
    added = pa.table(DeltaTable(run.lake / "readings").get_add_actions(flatten=True)).to_pandas()
    (path,) = added.path[added["min.start"] == pd.Timestamp(day, tz="America/Los_Angeles")]
    return run.lake / "readings" / path


@pytest.mark.parametrize(
    ("table", "kind", "how"),
    [
        case if case in EVERYDAY_CASES else pytest.param(*case, marks=[pytest.mark.slow, pytest.mark.no_java])
        for case in CASES
    ],
)
def test_each_harm_to_each_kind_of_file(run, whole, table, kind, how):
    random = Random(f"{table} {kind} {how}")
    candidates = files_of_kind(run.lake, table, kind)
    if kind == "past data":  # those that a run's audit needs
        states = (json.loads(text)["versions"] for text in run["runs"].state)
        versions = {state[table] for state in states if table in state}
        needed = {uri.rpartition("/")[2] for each in versions for uri in DeltaTable(run.lake / table, each).file_uris()}
        candidates = [file for file in candidates if file.name in needed]
    harm(random.choice(candidates), how, random)

    try:
        read = embedded_open_results(run.study).to_pandas(table)
    except SetupError as error:
        assert f"the table '{table}' is damaged" in str(error)
    else:
        pd.testing.assert_frame_equal(read, in_whole_lake(whole.study, table))

    code, printed, _ = command("verify", run.study)
    if code:
        assert (code, f"The lake is not whole: {table}." in printed) == (1, True), printed
        follow_advice(run, printed, run.study.parent / "archive")
    else:  # only what every reader can do without
        assert (kind in ("checkpoint", "checksum", "hint") and how == "lost") or (kind, how) == ("hint", "changed")
    if table == "readings":  # reading them again leaves the results stale
        embedded_run(run.study, stages=STAGES)
    assert_same_figures(run, whole)


@pytest.mark.parametrize("how", HARMS)
@pytest.mark.parametrize("copy", ["_inventory.json.gz", "_spares/inventory.json.gz"])
def test_each_copy_of_the_inventory_stands_in_for_the_other(run, copy, how):
    harm(run.lake / copy, how, Random(1))
    a_file(run, "readings", "last entry").unlink()
    code, printed, _ = command("verify", run.study)
    assert (code, "not whole: the inventory, readings." in printed) == (1, True)
    assert command("verify", run.study, "--repair")[0] == 0


def test_a_nightly_run_mends_the_log_and_rebuilds_results_that_it_does_not_need(run, whole):
    a_file(run, "runs", "last entry").unlink()
    a_file(run, "readings", "last entry").write_bytes(b"")
    a_file(run, "settlements", "data").unlink()
    shutil.rmtree(run.lake / "matches")
    code, _, errors = command("ingest", run.study)
    assert code == 0 and all(f"'{name}'" in errors for name in ("runs", "readings", "settlements", "matches"))
    assert command("verify", run.study)[0] == 0
    assert_same_figures(run, whole)


def test_only_the_deliveries_that_a_lost_file_held_are_asked_for(run, whole):
    readings_of_night(run, "2024-08-22").unlink()
    counts = run["ingest_counts"].query("outcome == 'used'").rows.sum()
    code, _, errors = command("settle", run.study)
    assert (code, deliveries_asked_for(errors)) == (1, ["08-22.csv"])
    assert json.loads(command("status", run.study, "--json")[1])["stages"]["ingest"] == "damaged"
    shutil.copy(run.study.parent / "archive/08-22.csv", run.study.parent / "readings/resent.csv")
    embedded_run(run.study, stages=STAGES)
    assert_same_figures(run, whole)
    assert run["ingest_counts"].query("outcome == 'used'").rows.sum() == counts


def test_a_file_from_a_backup_is_enough_even_after_a_refused_run(run, whole):
    backup = (file := readings_of_night(run, "2024-08-22")).read_bytes()
    file.write_bytes(b"")
    assert command("run", run.study)[0] == 1
    file.write_bytes(backup)
    assert command("verify", run.study)[0] == 0
    assert_same_figures(run, whole)


@pytest.mark.parametrize("kind", ["data", "past data"])
def test_compact_deletes_nothing_from_a_damaged_lake(run, kind, monkeypatch):
    monkeypatch.setattr(checks, "QUICKLY_READ_BYTES", 0)
    monkeypatch.setattr("drspark.pipeline.compact.delete_unneeded", lambda *_: pytest.fail("Files were deleted"))
    harm(a_file(run, "event_impacts", kind), "changed", Random(0))
    code, _, errors = command("compact", run.study)
    assert (code, "'event_impacts' is damaged" in errors, "Nothing has been deleted" in errors) == (1, True, True)


def test_a_library_that_stumbles_on_a_large_table_does_not_have_the_last_word(run, monkeypatch):
    monkeypatch.setattr(checks, "QUICKLY_READ_BYTES", 0)
    file = a_file(run, "settlements", "data")
    file.write_bytes(file.read_bytes()[:-1] + b"?")
    code, _, errors = command("export", run.study, "settlements", "--out", run.study.with_name("out.csv"))
    assert (code, "'settlements' is damaged" in errors, "has changed since it was written" in errors) == (1, True, True)


def test_an_entry_that_a_power_cut_tore_after_the_last_run_is_set_aside(run, whole):
    last = a_file(run, "readings", "last entry")
    last.with_name(f"{int(last.stem) + 1:020d}.json").write_text('{"commitInfo":')
    run_study(run.study, run.lake, "ingest")
    assert [file.read_text() for file in run.lake.glob("_set_aside/readings/*/*.json")] == ['{"commitInfo":']
    assert_same_figures(run, whole)


def test_a_commit_by_another_program_is_named_and_undone(run, whole):
    DeltaTable(run.lake / "settlements").delete()
    code, printed, _ = command("verify", run.study)
    assert (code, "settlements: no finished run wrote its latest version" in printed) == (1, True)
    follow_advice(run, printed, None)
    assert_same_figures(run, whole)


def test_a_table_that_lost_its_log_and_spares_begins_again_and_old_runs_do_not_read_the_new_one(run, whole):
    shutil.rmtree(run.lake / "_spares/event_impacts")
    a_file(run, "event_impacts", "earlier entry").unlink()
    run_study(run.study, run.lake, "verify", "--repair")
    assert_same_figures(run, whole)
    assert "the run is reproduced" in run_study(run.study, run.lake, "audit").printed
    first = whole["runs"].query("stages != 'ingest'").sort_values("number").run_id.iloc[0]
    code, printed, _ = command("audit", run.study, "--run", first)
    assert (code, "has been set aside" in printed, "1 of " in printed) == (1, True, True)


def test_a_ledger_that_has_lost_a_release_stops_only_publish_until_the_user_accepts_that(run):
    a_file(run, "privacy_ledger", "data").unlink()
    shutil.rmtree(run.lake / "_spares/privacy_ledger")
    run_study(run.study, run.lake, "impacts")
    code, _, errors = command("publish", run.study)
    assert (code, "the table 'privacy_ledger' is damaged" in errors) == (1, True)
    code, _, errors = command("verify", run.study, "--repair")
    assert (code, "no longer count against the privacy budget" in errors) == (0, True)


def test_a_damaged_result_that_the_study_can_no_longer_give_is_dropped(run, monkeypatch):
    def refuse(context):
        context.lake.clear(tables.BASELINES)
        raise InputError("No such rule.")

    monkeypatch.setattr(settle, "settle", refuse)
    a_file(run, "settlements", "data").unlink()
    code, _, errors = command("run", run.study)
    assert (code, "without the results of `settle`" in errors, "No such rule" in errors) == (0, True, True)
    assert "Run `drspark settle` first" in command("export", run.study, "baselines", "--out", run.lake / "b.csv")[2]
    assert command("verify", run.study)[0] == 0


def test_force_says_that_it_drops_archived_readings(run, monkeypatch):
    monkeypatch.setenv("COLUMNS", "300")
    for name in ("run", "ingest"):
        assert "drops the readings of files" in command(name, "--help", engine=None)[1]
    shutil.copy(run.study.parent / "archive/history.csv", run.study.parent / "readings")
    assert "--force drops the readings of 13 files" in command("ingest", run.study, "--force")[2]
