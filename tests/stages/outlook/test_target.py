import numpy as np
import pandas as pd
import pytest

from drspark.simulate.extremes import HOT_SUMMER
from scripts.accuracy_study import outlook
from scripts.accuracy_study.fleets import simulated_fleet
from tests import homes
from tests.conftest import Run, assert_same_tables, command, run_study, with_settings
from tests.shared_data import shared

# The northern homes shed 1 kW and the southern 0.4, but the last eight do nothing.
TRUE_KW = np.array([1, 0.4] * 16 + [0] * 8)
FORECAST = "forecast = { typical_month = 8, windows = [{ months = [8], hours = [16, 20] }]"


@pytest.fixture(scope="module")
def scored(tmp_path_factory):
    frames, folder = homes.inputs(kw=TRUE_KW), tmp_path_factory.mktemp("scored")
    scenarios = pd.MultiIndex.from_product(
        [["S"], ["1-in-2", "1-in-10"], ["8", "typical"], range(1, 25)],
        names=["station_id", "weather", "month", "hour_ending"],
    )
    frames["scenario_weather"] = scenarios.to_frame(index=False).assign(temp_f=101)
    frames["meters"]["removed"] = ["yes", "no", *[None] * 198]
    frames["meters"].loc[199, "sector"] = "non_residential"
    frames["readings"] = frames["readings"].query("meter_id != 'h198'")
    frames["prices"] = pd.DataFrame({"start": homes.HOURS, "price_per_mwh": 100})
    return run_study(homes.write(folder, frames), folder / "lake", "target")


def test_each_participant_gets_its_own_kw_and_verdict(scored):
    scores = scored["meter_scores"].set_index("meter_id").loc[homes.PARTICIPANTS]
    assert scores.expected_kw.tolist() == pytest.approx(TRUE_KW, abs=0.1)
    assert np.mean((scores.expected_low_kw < TRUE_KW) & (scores.expected_high_kw > TRUE_KW)) >= 0.8
    assert set(scores.verdict[:32]) == {"responds"}
    assert (scores.verdict[32:] == "non_performer").sum() >= 7
    assert scores.response_rate[:32].mean() > 0.95
    assert scores.response_rate[32:].mean() < 0.25
    assert set(scores.events) == {8}
    assert scores[["trend_kw", "next_day_kw"]].abs().max(axis=None) < 0.1


def test_other_meters_are_scored_by_like_participants_or_say_why_not(scored):
    scores = scored["meter_scores"].set_index("meter_id").loc[homes.IDS[40:]]
    assert scores.reason.dropna().to_dict() == {"h198": "too_few_readings", "h199": "too_few_participants"}
    assert scores.expected_kw[:158:2].mean() == pytest.approx(0.8, abs=0.1)
    assert scores.expected_kw[1:158:2].mean() == pytest.approx(0.32, abs=0.1)
    assert not scores.events.any()
    assert "Volunteers differ" in scored.printed


def test_the_ranking_is_tested_on_later_events(scored):
    tested = scored["ranking_tests"].query("test == 'later_events'").sort_values("quarter")
    assert tested.delivered_kw.tolist() == pytest.approx(np.sort(TRUE_KW)[::-1].reshape(4, 10).mean(axis=1), abs=0.04)


def test_the_list_is_the_shortest_that_is_likely_to_reach_the_goal(scored, tmp_path):
    run = with_settings(scored, tmp_path, "target.goal_kw = 20")
    run = run_study(run.study, run.lake, "target")
    recruits = run["recruits"].sort_values("rank")
    assert recruits.chance.iloc[-2] < 0.9 <= recruits.chance.iloc[-1]
    assert recruits.total_kw.tolist() == pytest.approx(recruits.expected_kw.cumsum())
    assert set(recruits.meter_id) <= set(homes.IDS[40::2])
    assert "chance of reaching 20.0 kW is 9" in run.printed


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ("goal_kw = 500", "Lower target.goal_kw"),
        ("goal_kw = 20, customers = 5", "Raise target.customers"),
    ],
)
def test_a_goal_that_cannot_be_reached_is_said_to_be(scored, tmp_path, keys, words):
    run = with_settings(scored, tmp_path, f"target = {{ {keys} }}")
    printed = run_study(run.study, run.lake, "target").printed
    assert "The goal cannot be reached" in printed
    assert words in printed


def august(scored, folder, keys=""):
    run = with_settings(scored, folder, f"{FORECAST}{keys} }}")
    run = run_study(run.study, run.lake, "forecast")
    rows = run["ex_ante_impacts"].query("level == 'program' and group == 'all' and is_event_hour")
    return rows.savings_kwh.mean(), rows.participants.max(), run


def test_forecast_takes_a_fixed_kw_on_request_and_cautions_without_it(scored, tmp_path):
    kw, _, run = august(scored, tmp_path / "share")
    assert kw > 1.25 * TRUE_KW.sum()
    assert 'Set forecast.response to "fixed_kw"' in run.printed
    kw, _, run = august(run_study(scored.study, run.lake, "evaluate"), tmp_path / "fixed", ', response = "fixed_kw"')
    assert kw == pytest.approx(TRUE_KW.sum(), rel=0.05)
    assert run["ex_ante_impacts"].cautions.isna().all()


def test_forecast_leaves_out_non_performers_as_found_or_as_listed(scored, tmp_path):
    kw, participants, run = august(
        scored, tmp_path / "found", ', response = "fixed_kw", leave_out_non_performers = true'
    )
    assert participants == 40 - (scored["meter_scores"].verdict == "non_performer").sum()
    listed = ', response = "fixed_kw", leave_out_non_performers = "removed"'
    less_one_kw, participants, _ = august(Run(scored.study, run.lake), tmp_path / "listed", listed)
    assert (less_one_kw, participants) == (pytest.approx(kw - 1, abs=0.3), 39)


EVERYTHING = """impacts.summarize_by = ["area"]
target.goal_kw = 20
value = { capacity_price_per_kw_year = 50, administration_cost = 100 }
settlement = { rules = ["pjm_cbl"], resource_by = "area", capacity = { price_per_kw_month = 20 } }
inputs.nominations.path = "nominations.csv"
"""
STAGES = ["predict", "target", "value"]


def with_everything(scored, folder, engine="embedded", by=command):
    """The upcoming event has fewer participants than the past ones."""
    run = with_settings(scored, folder, EVERYTHING)
    pd.DataFrame({"resource_id": ["north"], "month": "2024-09", "nominated_kw": 9}).to_csv(folder / "nominations.csv")
    homes.UPCOMING.merge(pd.DataFrame({"meter_id": homes.IDS[:30]}), "cross").to_csv(
        folder / "upcoming.csv", index=False
    )
    run.study.write_text(run.study.read_text().replace(f"{scored.study.parent}/upcoming", "upcoming"))
    run_study(run.study, run.lake)
    for stage in STAGES:
        run_study(run.study, run.lake, stage, "--engine", engine, by=by)
    return run


@pytest.fixture(scope="module")
def everything(scored, tmp_path_factory):
    return with_everything(scored, tmp_path_factory.mktemp("everything"))


def test_the_report_has_a_section_for_each_of_the_three(everything):
    assert set(everything["nomination_payments"].group) == {"area=north", "area=south"}
    assert command("report", everything.study)[0] == 0
    page = (everything.lake / "report" / "index.html").read_text()
    assert all(f'<section id="{stage}">' in page for stage in STAGES)
    assert "have changed since" not in page


@pytest.mark.slow
def test_spark_gives_the_same_forecasts_scores_and_values(scored, everything, spark, tmp_path):
    assert_same_tables(with_everything(scored, tmp_path, "spark"), everything, stages=STAGES)


@pytest.mark.slow
@pytest.mark.no_java
def test_the_best_quarter_of_a_simulated_fleet_delivers_what_it_was_promised():
    fleet = simulated_fleet("thermostats", 1, 1500, 500, HOT_SUMMER)
    (scores,) = outlook.tables_of("target", {"timezone": homes.TIMEZONE}, fleet.inputs, "meter_scores")
    quarters = outlook.top_quarters(scores, fleet.true_kw.mean(axis=1))
    assert quarters.true_kw.tolist() == pytest.approx(quarters.promised_kw.tolist(), rel=0.15)
    assert (quarters.true_kw > 1.5 * quarters.everyone_kw).all()


@pytest.mark.slow
@pytest.mark.no_java
def test_homes_that_never_heard_of_their_events_are_promised_next_to_nothing():
    (watts,) = outlook.false_rankings(shared("london").parent, [0]).to_dict("records")
    assert watts["Unshrunk"] > 30
    assert max(watts["Participants"], watts["Recruits"]) < 0.02 * watts["Load"]


def test_a_trait_excuses_no_non_performer_and_nobody_is_recruited_who_is_gone_or_enrolled(tmp_path):
    frames = homes.inputs(kw=[1] * 30 + [0] * 10)
    frames["meters"]["device"] = ["new"] * 30 + ["old"] * 10 + ["new"] * 160
    frames["meters"]["enrolled_on"] = np.where(frames["meters"].meter_id == "h197", "2024-09-01", "")
    readings = frames["readings"].query("meter_id != 'h198' or start.dt.month < 8").copy()
    readings.loc[readings.meter_id == "h199", "kwh"] /= 50
    study = homes.write(tmp_path, frames | {"readings": readings}, "target.customers = 200")
    run = run_study(study, tmp_path / "lake", "target")
    scores = run["meter_scores"].set_index("meter_id")
    assert set(scores.verdict[homes.IDS[30:40]]) == {"non_performer"}
    assert scores.reason.dropna().to_dict() == {"h198": "no_recent_readings", "h199": "unlike_participants"}
    assert set(run["recruits"].meter_id) == set(homes.IDS[40:197])
