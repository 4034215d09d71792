"""A lake whose files are damaged gives the right figures, or names the table and a remedy that works."""

import json
import re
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
from tests.conftest import Run, assert_same_tables, command, embedded_open_results, embedded_run, run_study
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
    "settlements": ["data", "past data", "last entry", "earlier entry"],
    "damaged_readings": ["data", "last entry"],
    "runs": ["data", "last entry", "earlier entry", "spare"],
    "privacy_ledger": ["data", "last entry", "spare"],
}
# A case harms a file of one kind in several tables at once. Damage to these two would hide or mend the others'.
ALONE = ("readings", "runs")
GROUPS = [*((table,) for table in ALONE), tuple(table for table in KINDS_OF_FILE if table not in ALONE)]
CASES = [
    (" ".join(table for table in group if kind in KINDS_OF_FILE[table]), kind, how)
    for group in GROUPS
    for kind in dict.fromkeys(kind for table in group for kind in KINDS_OF_FILE[table])
    for how in HARMS
]
EVERYDAY_CASES = Random(0).sample(CASES, 6)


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


def lose_both_copies(run, day):
    """Of that day's hours, and of some of the tiles that could give them again."""
    readings_of_night(run, day).unlink()
    a_file(run, "work_tiles", "data").unlink()


@pytest.mark.parametrize(
    ("names", "kind", "how"),
    [
        case if case in EVERYDAY_CASES else pytest.param(*case, marks=[pytest.mark.slow, pytest.mark.no_java])
        for case in CASES
    ],
)
def test_each_harm_to_each_kind_of_file(run, whole, names, kind, how):
    for table in names.split():
        random = Random(f"{table} {kind} {how}")
        candidates = files_of_kind(run.lake, table, kind)
        if kind == "past data":  # those that a run's audit needs
            states = (json.loads(text)["versions"] for text in run["runs"].state)
            versions = {state[table] for state in states if table in state}
            uris = (uri for each in versions for uri in DeltaTable(run.lake / table, each).file_uris())
            needed = {uri.rpartition("/")[2] for uri in uris}
            candidates = [file for file in candidates if file.name in needed]
        harm(random.choice(candidates), how, random)

    for table in names.split():
        try:
            read = embedded_open_results(run.study).to_pandas(table)
        except SetupError as error:
            assert f"the table '{table}' is damaged" in str(error)
        else:
            pd.testing.assert_frame_equal(read, in_whole_lake(whole.study, table))

    code, printed, _ = command("verify", run.study)
    if code:
        named = re.search(r"The lake is not whole: ([^.]*)", printed)[1]
        assert (code, set(re.findall(r"\w+", named))) == (1, set(names.split())), printed
        follow_advice(run, printed, run.study.parent / "archive")
    else:  # only what every reader can do without
        assert (kind in ("checkpoint", "checksum", "hint") and how == "lost") or (kind, how) == ("hint", "changed")
    if names == "readings":  # reading them again leaves the results stale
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


@pytest.mark.parametrize("table", ["readings", "work_tiles", "work_meter_summaries"])
def test_the_readings_and_their_tiles_stand_in_for_each_other(run, whole, table):
    a_file(run, table, "data").unlink()
    assert f"not whole: {table}." in command("verify", run.study)[1]
    embedded_run(run.study, stages=STAGES)
    assert command("verify", run.study)[0] == 0
    assert_same_figures(run, whole)


def test_rows_that_wait_for_the_rest_of_their_hour_are_not_given_up_with_damaged_tiles(run):
    rows = nights.of_day("2024-08-26")[:1]
    nights.send(run.study.parent, "quarter", rows.assign(end=rows.start + pd.Timedelta(minutes=15)))
    run_study(run.study, run.lake, "ingest")
    (run.study.parent / "readings/quarter.csv").unlink()
    a_file(run, "work_tiles", "data").unlink()
    code, _, errors = command("ingest", run.study)
    assert (code, "quarter.csv" in deliveries_asked_for(errors)) == (1, True)


def test_only_the_deliveries_that_a_lost_file_held_are_asked_for(run, whole):
    lose_both_copies(run, "2024-08-22")
    code, _, errors = command("settle", run.study)
    assert (code, deliveries_asked_for(errors)) == (1, ["08-22.csv"])
    assert json.loads(command("status", run.study, "--json")[1])["stages"]["ingest"] == "damaged"
    shutil.copy(run.study.parent / "archive/08-22.csv", run.study.parent / "readings/resent.csv")
    embedded_run(run.study, stages=STAGES)
    assert_same_figures(run, whole)
    # The stored hours do not have the rows that the correction replaced.
    used, before = (each["ingest_counts"].query("outcome == 'used'").rows.sum() for each in (run, whole))
    assert used == before - len(nights.correction(0.1))


def test_a_file_from_a_backup_is_enough_even_after_a_refused_run(run, whole):
    backup = (file := readings_of_night(run, "2024-08-22")).read_bytes()
    of_tiles = (tiles := a_file(run, "work_tiles", "data")).read_bytes()
    lose_both_copies(run, "2024-08-22")
    assert command("run", run.study)[0] == 1
    file.write_bytes(backup)
    tiles.write_bytes(of_tiles)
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
    assert command("verify", run.study, "--repair")[0] == 1
    code, _, errors = command("verify", run.study, "--repair", "--accept-loss")
    assert (code, "no longer count against the privacy budget" in errors) == (0, True)


def test_a_damaged_result_that_the_study_can_no_longer_give_is_dropped(run, monkeypatch):
    def refuse(inputs, data):
        data.lake.clear(tables.BASELINES)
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
    assert re.search("drops the readings of files .* 13 in all", command("ingest", run.study, "--force")[2])


def test_a_delivery_that_is_gone_for_good_costs_only_its_own_days_and_can_come_in_another_form(run, whole):
    lose_both_copies(run, "2024-08-22")
    assert command("verify", run.study, "--repair")[0] == 1
    code, _, errors = command("verify", run.study, "--repair", "--accept-loss")
    assert (code, deliveries_asked_for(errors)) == (0, ["08-22.csv"])
    left = embedded_open_results(run.study).to_pandas("readings")
    assert len(left) == len(in_whole_lake(whole.study, "readings")) - 24 * len(nights.METERS)
    assert json.loads(command("status", run.study, "--json")[1])["stages"]["impacts"] == "stale"
    nights.of_day("2024-08-22").to_parquet(run.study.parent / "readings/export.parquet")
    embedded_run(run.study, stages=STAGES)
    assert_same_tables(run, whole, but=["readings", "ingest_counts"], stages=STAGES)


def test_a_correction_whose_file_has_been_overwritten_is_asked_for_too(run):
    first = nights.correction(7.0, "2024-08-22 17:00")
    for rows in (first, nights.correction(8.0, "2024-08-24 17:00")):
        nights.send(run.study.parent, "corrections", rows)
        run_study(run.study, run.lake, "ingest")
    expected = embedded_open_results(run.study).to_pandas("readings")
    assert {7.0, 8.0} <= set(expected.kwh)
    for file in (*files_of_kind(run.lake, "readings", "data"), a_file(run, "work_tiles", "data")):
        file.unlink()
    shutil.copytree(run.study.parent / "archive", run.study.parent / "readings", dirs_exist_ok=True)
    code, _, errors = command("ingest", run.study)
    assert (code, deliveries_asked_for(errors), "before it was replaced" in errors) == (1, ["corrections.csv"], True)
    nights.send(run.study.parent, "as it was", first)
    for _ in range(2):
        run_study(run.study, run.lake, "ingest")
        pd.testing.assert_frame_equal(embedded_open_results(run.study).to_pandas("readings"), expected)


@pytest.mark.parametrize("with_spares", [False, True])
def test_records_from_an_older_backup_do_not_undo_a_delivery(run, whole, with_spares):
    nights.send(run.study.parent, "08-26", nights.of_day("2024-08-26"))
    run_study(run.study, run.lake, "ingest")
    (run.study.parent / "readings/08-26.csv").unlink()
    shutil.rmtree(run.lake / "runs")
    shutil.copytree(whole.lake / "runs", run.lake / "runs")
    for name in ["_inventory.json.gz", "_spares/inventory.json.gz"][: 1 + with_spares]:
        shutil.copy(whole.lake / name, run.lake / name)
    code, _, errors = command("settle", run.study)
    if with_spares:
        assert (code, deliveries_asked_for(errors)) == (1, ["08-26.csv"])
    else:
        assert (code, embedded_open_results(run.study).to_pandas("readings").start.max().day) == (0, 26)


def test_the_spares_serve_even_when_the_inventory_is_lost(run, whole):
    for copy in run.lake.rglob("*inventory.json.gz"):
        copy.unlink()
    a_file(run, "readings", "last entry").write_bytes(b"")
    assert "not whole: the inventory, readings." in command("verify", run.study)[1]
    run_study(run.study, run.lake, "verify", "--repair")
    assert_same_figures(run, whole)


def test_a_study_that_names_another_folder_says_which_readings_it_drops(tmp_path):
    study = nights.start(tmp_path, "2024-08-14")
    run_study(study, tmp_path / "lake", "ingest")
    (tmp_path / "other").mkdir()
    nights.of_day("2024-08-12").to_csv(tmp_path / "other/a.csv", index=False)
    study.write_text(study.read_text().replace('"readings"', '"other"'))
    assert re.search("drops the readings of files .*history.csv", command("ingest", study)[2])


def test_a_lake_that_has_lost_every_record_of_its_runs_starts_afresh_only_when_told_to(run):
    for name in ("runs", "_spares"):
        shutil.rmtree(run.lake / name)
    nights.send(run.study.parent, "08-26", nights.of_day("2024-08-26"))
    assert command("ingest", run.study)[0] == 1
    code, _, errors = command("verify", run.study, "--accept-loss")
    assert (code, len(deliveries_asked_for(errors))) == (0, 14)
    assert len(run_study(run.study, run.lake, "ingest")["readings"]) == len(nights.METERS)
