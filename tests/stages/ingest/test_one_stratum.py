"""Meters that the study does not describe are what all their readings show, however those were cut into files."""

import pandas as pd

from tests.conftest import Run, command, embedded_run

HOURS = pd.date_range("2024-06-01", periods=960, freq="h")


def deliver(folder, name, hours, kwh, listed=False):
    """Send one file for three meters. Returns each sector and solar status that `meters` or `readings` then has."""
    (folder / "readings").mkdir(exist_ok=True)
    rows = pd.MultiIndex.from_product([["a", "b", "c"], HOURS[hours]], names=["meter_id", "start"]).to_frame()
    rows.assign(kwh=kwh * (1 + rows.start.dt.hour % 3 / 8)).to_csv(folder / "readings" / f"{name}.csv", index=False)
    (folder / "events.csv").write_text("event_id,start,end\nE,2024-06-10 16:00,2024-06-10 18:00\n")
    (folder / "meters.csv").write_text("meter_id\na\nb\nc\n")
    paths = 'inputs.readings.path = "readings"\ninputs.events.path = "events.csv"\n'
    (folder / "study.toml").write_text(f'timezone = "UTC"\n{paths}' + listed * 'inputs.meters.path = "meters.csv"')
    embedded_run(folder / "study.toml", stages=["ingest"])
    run = Run(None, folder / "lake")
    return {(row.sector, row.solar) for table in ("meters", "readings") for row in run[table].itertuples()}


def test_a_small_file_does_not_decide_the_stratum(tmp_path):
    assert deliver(tmp_path, "first", slice(0, 400), 1) == {("residential", False)}
    assert deliver(tmp_path, "one hour in 401", slice(400, 401), -1) == {("residential", False)}
    assert deliver(tmp_path, "five hours in 405", slice(401, 405), -1) == {("residential", True)}
    assert deliver(tmp_path, "corrections", slice(400, 405), 1) == {("residential", False)}


def test_the_sector_follows_from_all_the_readings(tmp_path):
    assert deliver(tmp_path, "a closed day", slice(0, 24), 1) == {("residential", False)}
    assert deliver(tmp_path, "the rest", slice(24, 960), 20) == {("non_residential", False)}
    counts = Run(None, tmp_path / "lake")["ingest_counts"]
    assert counts.query("input == 'readings' and outcome == 'used'").rows.sum() == 3 * 960
    assert counts.query("reason == 'sector_by_size'").example.tolist() == [
        "all meters are taken to be non_residential, by their size"
    ]


def test_listed_meters_keep_the_sector_that_their_first_readings_showed(tmp_path):
    assert deliver(tmp_path, "first", slice(0, 24), 20, listed=True) == {("non_residential", False)}
    assert deliver(tmp_path, "the rest", slice(24, 960), 1, listed=True) == {("non_residential", False)}
    assert "sector_by_size" in command("check", tmp_path / "study.toml")[1]


def test_a_meter_whose_values_are_blanked_in_place_leaves_the_list(tmp_path):
    deliver(tmp_path, "all", slice(0, 48), 1)
    rows = pd.read_csv(file := tmp_path / "readings" / "all.csv")
    rows.assign(kwh=rows.kwh.where(rows.meter_id != "c")).to_csv(file, index=False)
    (study := tmp_path / "study.toml").write_text(f"quality.max_rejected_share = 1.0\n{study.read_text()}")
    embedded_run(study, stages=["ingest"])
    assert sorted(Run(None, tmp_path / "lake")["meters"].meter_id) == ["a", "b"]
