"""Each grouping, from the study's setting to the savings."""

import pandas as pd
import pytest

from tests.conftest import command, run_study, with_settings
from tests.shared_data import shared

ZONE = "Europe/London"
DAYS = ["2013-06-11", "2013-07-09", "2013-09-10", "2013-10-15"]


@pytest.fixture(scope="module")
def homes(tmp_path_factory):
    """Real homes that were outside the price trial, of which 36 are given a saving of 30% from 4 to 8 pm."""
    data, folder = shared("london"), tmp_path_factory.mktemp("homes")
    rows = pd.read_parquet(data / "readings.parquet").drop_duplicates(["meter_id", "start"])
    rows = rows[
        ~rows.meter_id.isin(pd.read_csv(data / "participation.csv").meter_id)
        & rows.start.between("2013-04-20", "2013-11-05")
    ]
    rows = rows.assign(start=rows.start.dt.tz_localize("UTC") - pd.Timedelta(minutes=30))
    chosen, local = sorted(set(rows.meter_id))[::5][:36], rows.start.dt.tz_convert(ZONE)
    day = local.dt.tz_localize(None).dt.normalize()
    saving = (
        0.3 * rows.kwh * (rows.meter_id.isin(chosen) & day.isin(pd.to_datetime(DAYS)) & local.dt.hour.between(16, 19))
    )
    rows.assign(kwh=rows.kwh - saving).to_parquet(folder / "readings.parquet", index=False)
    pd.DataFrame(
        [(each, f"{each} 16:00", f"{each} 20:00") for each in DAYS], columns=["event_id", "start", "end"]
    ).to_csv(folder / "events.csv", index=False)
    pd.MultiIndex.from_product([chosen, DAYS], names=["meter_id", "event_id"]).to_frame().to_csv(
        folder / "called.csv", index=False
    )
    (folder / "weather.parquet").write_bytes((data / "weather.parquet").read_bytes())
    paths = {
        "readings": "readings.parquet",
        "weather": "weather.parquet",
        "events": "events.csv",
        "participation": "called.csv",
    }
    inputs = "".join(f'inputs.{name}.path = "{path}"\n' for name, path in paths.items())
    (folder / "study.toml").write_text(f'timezone = "{ZONE}"\ninputs.weather.timezone = "UTC"\n{inputs}')
    truth = saving.groupby([day.dt.strftime("%Y-%m-%d").rename("event_id"), rows.meter_id]).sum()
    return run_study(folder / "study.toml", folder / "lake"), truth


@pytest.mark.parametrize("grouping", ["nearest", "stratified", "clustered"])
def test_each_grouping_finds_a_saving_planted_in_londons_homes(homes, grouping, tmp_path):
    run = with_settings(homes[0], tmp_path, f'matching.method = "{grouping}"')
    run = run_study(run.study, run.lake)
    measured = run["meter_impacts"].query("reason.isna()").set_index(["event_id", "meter_id"]).index
    whole = run["program_summaries"].query("group_by == 'all' and method == 'flexmeter'").iloc[0]
    assert whole.event_savings_low_kwh < homes[1][measured].sum() < whole.event_savings_high_kwh
    assert whole.event_savings_low_kwh > 0
    groups, matches = run["match_groups"], run["matches"]
    assert set(groups.grouping) == set(run["event_impacts"].grouping) == {grouping}
    assert list(groups.sort_values("sampling_start").comparison_meters) == list(
        matches.groupby("sampling_start").comparison_meter_id.nunique()
    )
    assert len(run["match_tests"]) == 48 * len(DAYS)
    if grouping != "nearest":
        assert f"They are {grouping}, with" in run.printed
        assert "use fewer" in run.printed
        assert command("audit", run.study)[0] == 0


@pytest.mark.parametrize("grouping", ["stratified", "clustered"])
def test_a_pool_larger_than_a_task_holds_is_drawn_from_as_a_whole_on_either_engine(homes, grouping, engine, tmp_path):
    run = with_settings(homes[0], tmp_path, f'matching = {{ method = "{grouping}", shard_meters = 40 }}')
    expected = run_study(run.study, run.lake, "match")["matches"]
    assert (expected.groupby("sampling_start").size() > 40).any()
    found = run_study(run.study, run.lake, "match", "--force", "--engine", "spark" if engine.is_spark else "embedded")[
        "matches"
    ]
    key = ["sampling_start", "comparison_meter_id"]
    pd.testing.assert_frame_equal(*(each.sort_values(key, ignore_index=True) for each in (found, expected)))
