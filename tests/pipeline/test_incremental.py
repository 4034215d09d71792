"""A season loaded night by night, and then audited."""

import json
import re
import shutil
from dataclasses import dataclass

import pandas as pd
import pyarrow.parquet as pq
import pytest
from deltalake import DeltaTable

from tests import nights, season
from tests.conftest import Run, assert_same_tables, command, embedded_open_results, exported, run_study

WRONG = pd.concat(
    season.between(start, start + ":01").loc[lambda rows, meter=meter: rows.meter_id == meter]
    for meter, start in (("m03", "2024-07-20 17:00"), (season.QUARTERLY, "2024-08-12 16:00"))
)


@dataclass
class Night:
    record: pd.Series  # its row of `runs`
    before: dict  # status
    after: dict


def status(run):
    return json.loads(run_study(run.study, run.lake, "status", "--json").printed)


def last_run(run):
    record = run["runs"].sort_values("number").iloc[-1]
    return record.map(lambda each: json.loads(each) if str(each).startswith("{") else each)


@pytest.fixture(scope="module")
def nightly(tmp_path_factory):
    folder, flawed = tmp_path_factory.mktemp("nightly"), season.READINGS.copy()
    flawed.loc[WRONG.index, "kwh"] += 5
    first = season.between("2024", "2024-08-19", flawed)
    deliveries = [
        ({"a": first}, "2024-08-19", 1),
        ({"b": season.between("2024-08-19", "2024-08-31"), "corrections": WRONG, "a again": first}, "2024-08-31", 2),
        ({"c": season.between("2024-08-31", "2024-09-07"), "a once more": first}, "2024-09-07", 2),
        ({"d": season.between("2024-09-07", "2025")}, "2025", 2),
        ({}, "2025", 2),
    ]
    run, records = Run(folder / "study.toml", folder / "lake"), []
    for files, until, events in deliveries:
        season.deliver(folder, files, until, events)
        before = status(run)
        run.printed = run_study(run.study, run.lake).printed
        records.append(Night(last_run(run), before, status(run)))
    return run, records


def copy_of(run, folder):
    shutil.copytree(run.study.parent, folder, dirs_exist_ok=True)
    return Run(folder / "study.toml", folder / "lake")


def assert_same_readings(found, expected, folder):
    both = (pd.read_parquet(exported(run, "readings", folder / "readings.parquet")) for run in (found, expected))
    pd.testing.assert_frame_equal(*both)


def test_deliveries_with_a_correction_and_a_repeated_file_end_equal_to_one_load(nightly, whole_season, tmp_path):
    run, _ = nightly
    assert_same_tables(run, whole_season, but=["readings", "ingest_counts"])
    assert_same_readings(run, whole_season, tmp_path)
    counts = (
        run["ingest_counts"]
        .query("input == 'readings'")
        .fillna({"reason": ""})
        .groupby(["outcome", "reason"])
        .rows.sum()
    )
    assert counts["noted"].to_dict() == {"corrected_hour": 2, "repeated_file": 2}
    assert counts["read"].sum() == counts["used"].sum() == len(season.READINGS) + 2


def test_only_what_has_changed_is_worked_out_again(nightly):
    records = [night.record for night in nightly[1]]
    assert [list(each.seconds) for each in records[2:]] == [["ingest", "impacts"], ["ingest"], []]
    assert records[3].rows_written["readings"] == len(season.METERS)
    assert set(records[4].versions_written) <= {"input_files", "ingest_counts"}  # the other files were saved again
    # Only the event that was still provisional.
    made_from = [each.state["made_from"]["impacts"] for each in records[1:3]]
    assert [a == b for a, b in zip(*(each.values() for each in made_from), strict=True)] == [True, False]


def test_status_follows_results_from_provisional_to_final(nightly):
    records = nightly[1]
    assert [list(night.after["events"].values()) for night in records[:3]] == [
        ["provisional"],
        ["current", "provisional"],
        ["current", "current"],
    ]
    assert [night.before["stages"]["impacts"] for night in records] == ["not_run", "stale", "stale", "stale", "current"]
    assert (records[3].before["new_readings_files"], records[3].before["inputs"]["meters"]) == (1, "current")


def test_a_changed_setting_makes_only_what_rests_on_it_stale(nightly, tmp_path):
    run = copy_of(nightly[0], tmp_path)
    run.study.write_text(season.STUDY + "matching.small_group_rounds = 2")
    stages = status(run)["stages"]
    assert [stages[name] for name in ("ingest", "shapes", "match", "impacts")] == [
        "current",
        "current",
        "stale",
        "stale",
    ]


def test_a_rewritten_file_replaces_what_it_held_and_a_removed_one_stays(nightly, tmp_path):
    run, last_day = copy_of(nightly[0], tmp_path), season.between("2024-09-07", "2025")
    run_study(run.study, run.lake, "ingest")
    (tmp_path / "readings" / "b.csv").unlink()
    season.deliver(tmp_path, {"d": last_day[last_day.meter_id < "m20"]})
    assert "file_no_longer_there" in run_study(run.study, run.lake, "ingest").printed
    found = pd.read_parquet(exported(run, "readings", tmp_path / "readings.parquet"))
    assert found.groupby("meter_id").size()[["m00", "m19", "m20"]].tolist() == [len(season.HOURS)] * 2 + [
        len(season.HOURS) - 24
    ]

    run.study.write_text(season.STUDY + "inputs.readings.zero_is_missing = true")
    code, _, errors = command("ingest", run.study)
    assert (code, "b.csv: all readings must be read again" in errors) == (2, True)


def test_force_reads_everything_again_and_keeps_the_corrections(nightly, whole_season, tmp_path):
    run = copy_of(nightly[0], tmp_path)
    run_study(run.study, run.lake, "ingest", "--force")
    assert last_run(run).rows_written["meters"] == len(season.METERS)
    assert_same_readings(run, whole_season, tmp_path)


def test_meters_that_change_or_are_listed_late_get_their_readings_right(whole_season, tmp_path):
    run = copy_of(whole_season, tmp_path)
    meters = pd.read_csv(tmp_path / "meters.csv")
    meters[:-1].assign(climate_zone=[3] * 28 + [4]).to_csv(tmp_path / "meters.csv", index=False)
    zones = run_study(run.study, run.lake, "ingest")["readings"].groupby("meter_id").climate_zone.first()
    assert (zones["m28"], "m29" in zones) == ("4", False)
    assert run["ingest_counts"].query("reason == 'removed_hour'").rows.tolist() == [len(season.HOURS)]
    (tmp_path / "readings" / "all.csv").unlink()  # its rows wait in the lake
    late = season.between("2024-09-07 22:00", "2025").query("meter_id == 'm29'")
    late.assign(kwh=9).to_csv(tmp_path / "readings" / "late.csv", index=False)
    assert f"unknown_meter, {len(season.HOURS) + 2:,}" in run_study(run.study, run.lake, "ingest").printed
    meters.to_csv(tmp_path / "meters.csv", index=False)
    run_study(run.study, run.lake, "ingest")
    found = pd.read_parquet(exported(run, "readings", tmp_path / "readings.parquet"))
    assert (len(found.query("meter_id == 'm29'")), found.kwh.tolist()[-2:]) == (len(season.HOURS), [9, 9])


def test_a_file_that_is_changed_and_changed_back_makes_the_results_stale_each_time(whole_season, tmp_path):
    run, done = copy_of(whole_season, tmp_path), []
    run_study(run.study, run.lake, "ingest")
    for rows in (season.READINGS.assign(kwh=1.0), season.READINGS):
        season.deliver(tmp_path, {"all": rows})
        for stage in ("ingest", "shapes"):
            run_study(run.study, run.lake, stage)
        done.append(last_run(run).seconds)
    assert [list(each) for each in done] == [["shapes"], ["shapes"]]
    assert_same_tables(run, whole_season, but=["ingest_counts"], stages=["ingest", "shapes"])


def test_a_deleted_table_is_made_again_without_losing_the_readings_of_files_that_are_gone(whole_season, tmp_path):
    run = copy_of(whole_season, tmp_path)
    run_study(run.study, run.lake, "ingest")
    (tmp_path / "readings" / "all.csv").unlink()
    shutil.rmtree(run.lake / "weather")
    assert_same_tables(run_study(run.study, run.lake), whole_season, but=["ingest_counts"])


def test_an_old_run_replays_after_new_data_and_compaction(nightly, whole_season, tmp_path):
    run, first = copy_of(nightly[0], tmp_path), nightly[1][0].record
    run_study(run.study, run.lake, "compact")
    assert_same_tables(run, whole_season, but=["ingest_counts"])
    assert status(run)["stages"]["impacts"] == "current"
    for table in ("readings", "event_impacts", "runs"):
        properties = DeltaTable(run.lake / table).metadata().configuration
        assert properties["delta.enableExpiredLogCleanup"] == "false"
        assert properties["delta.deletedFileRetentionDuration"] == "interval 36500 days"
    assert "the run is reproduced" in run_study(run.study, run.lake, "audit", "--run", first.run_id).printed


def test_tampering_is_detected_and_the_next_run_undoes_a_foreign_commit(nightly, whole_season, tmp_path):
    run = copy_of(nightly[0], tmp_path)
    DeltaTable(run.lake / "event_impacts").update(
        {"savings_kwh": "savings_kwh * 1.001"}, predicate="event_id = 'first'"
    )
    file = max(DeltaTable(run.lake / "meter_impacts").file_uris())
    rows = pq.read_table(file)
    at = rows.schema.get_field_index("observed_kwh")
    pq.write_table(rows.set_column(at, "observed_kwh", [rows[at].to_numpy() + 0.01]), file)
    _resize_in_log(run.lake / "meter_impacts", file)
    assert re.search("meter_impacts +it is damaged", command("audit", run.study)[1])
    for copy in run.lake.rglob("*inventory.json.gz"):  # with which the forger hides that
        copy.unlink()

    code, printed, _ = command("audit", run.study)

    findings = {line.split()[0]: line for line in printed.splitlines() if line.strip()}
    assert (code, "2 of " in printed) == (1, True), printed
    assert "no finished run wrote its latest version" in findings["event_impacts"]
    assert "has observed_kwh" in findings["meter_impacts"]
    assert "event_impacts" in command("run", run.study)[2]
    assert_same_tables(run, whole_season, but=["readings", "ingest_counts", "meter_impacts"])


def _resize_in_log(table, file):
    """As a careful forger would, so that the file still opens."""
    file = table / file.rpartition("/")[2]
    for checksum in table.rglob(".*.crc"):
        checksum.unlink()
    for commit in table.glob("_delta_log/*.json"):
        actions = [json.loads(line) for line in commit.read_text().splitlines()]
        for action in actions:
            if action.get("add", {}).get("path") == file.name:
                action["add"]["size"] = file.stat().st_size
        commit.write_text("\n".join(map(json.dumps, actions)))


def test_a_later_delivery_with_gas_and_unknown_meters_and_an_odd_zone_gives_the_same_lake(tmp_path):
    hourly = season.READINGS[season.READINGS.meter_id != season.QUARTERLY]
    study = season.deliver(tmp_path, {"a": season.between("2024", "2024-09-07", hourly)})
    meters = pd.read_csv(tmp_path / "meters.csv").assign(
        climate_zone="3/B %20:é", meter_type=["gas"] + ["electric"] * 29
    )
    meters.to_csv(tmp_path / "meters.csv", index=False)
    run = run_study(study, tmp_path / "lake", "ingest")
    pd.concat([season.between("2024-09-07", "2025", hourly), hourly[-1:].assign(meter_id="new")]).to_csv(
        tmp_path / "readings" / "b.csv", index=False
    )
    run_study(study, run.lake, "ingest")
    once = run_study(study, tmp_path / "once", "ingest")
    assert_same_readings(run, once, tmp_path)
    counts = (
        each["ingest_counts"].fillna("").groupby(["input", "outcome", "reason"]).rows.sum() for each in (run, once)
    )
    pd.testing.assert_series_equal(*counts)
    assert embedded_open_results(study).table("readings").select("climate_zone").distinct().collect()[0][:] == (
        "3/B %20:é",
    )


def test_events_that_are_removed_or_still_to_come_or_have_no_participants(whole_season, tmp_path):
    run = copy_of(whole_season, tmp_path)
    season.deliver(tmp_path, {}, events=1)
    with (tmp_path / "events.csv").open("a") as events, (tmp_path / "participation.csv").open("a") as participation:
        events.write("nobody,2024-08-30 16:00,2\nnext month,2024-10-05 23:00,2\n")
        participation.write("m00,next month\n")
    results = run_study(run.study, run.lake)["event_impacts"].set_index(["event_id", "method"]).sort_index()
    assert results.savings_kwh["first"].notna().all()
    assert results.reason["next month"].notna().all()
    assert "no participants" in run_study(run.study, run.lake).printed
    for name in ("settle", "evaluate", "report"):
        run_study(run.study, run.lake, name)

    season.deliver(tmp_path, {}, events=1)
    assert set(run_study(run.study, run.lake)["hourly_impacts"].event_id) == {"first"}
    assert last_run(run).rows_written["load_shapes"] == 0
    assert command("explain", run.study, "--event", "first")[0] == 2


@pytest.mark.parametrize("earlier", ["2024-08-12", "2024-08-02"])  # a correction, and a day before all that is stored
def test_a_night_that_also_brings_an_earlier_day_hides_none_of_the_days_between(earlier, tmp_path):
    run = Run(nights.start(tmp_path, "2024-08-14"), tmp_path / "lake")
    nights.send(tmp_path, "history", season.between("2024-08-05", "2024-08-14", nights.READINGS))
    run_study(run.study, run.lake, "ingest")
    for days in (["2024-08-14"], ["2024-08-15"], ["2024-08-16", earlier]):
        for day in days:
            nights.send(tmp_path, day, nights.of_day(day))
        run_study(run.study, run.lake, "ingest")
    rows = run["readings"].sort_values(["meter_id", "start"])
    assert not (rows.start < rows.groupby("meter_id").end.shift()).any()
    run_study(run.study, run.lake, "compact")
    days = 12 + (earlier < "2024-08-05")
    assert len(embedded_open_results(run.study).to_pandas("readings")) == days * 24 * len(nights.METERS)
