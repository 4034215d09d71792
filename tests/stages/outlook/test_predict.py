import shutil

import numpy as np
import pandas as pd
import pytest

from scripts.accuracy_study import outlook
from tests import homes
from tests.conftest import Run, assert_same_tables, command, run_study
from tests.shared_data import shared

SETTINGS = """impacts.summarize_by = ["area"]
settlement.rules = ["caiso_10_in_10", "pjm_cbl", "nyiso_ecbl"]
settlement.capacity = { terms = "pge_cbp", price_per_kw_month = 20 }
"""
NOMINATIONS = pd.DataFrame({"month": ["2024-09"], "nominated_kw": 100})
TOMORROWS_HOURS = homes.in_events(homes.UPCOMING)


def predicted(folder, frames, settings=""):
    return run_study(homes.write(folder, frames, settings), folder / "lake", "predict")


def changed(run, folder, settings=None, without=(), **frames):
    """Copy a study and its lake, and replace some inputs. Returns the arguments of `predict`."""
    shutil.copytree(run.study.parent, folder, dirs_exist_ok=True)
    for name, rows in frames.items():
        rows.to_csv(folder / f"{name}.csv", index=False)
    lines = (folder / "study.toml").read_text().splitlines()
    lines = [line for line in lines if not any(line.startswith(f"inputs.{name}.") for name in without)]
    (folder / "study.toml").write_text("\n".join([*lines, settings or ""]))
    return folder / "study.toml", folder / "lake", "predict"


def row(run, basis="measured", group="all", event_id="next"):
    return run["predictions"].set_index(["event_id", "group", "basis"]).loc[event_id, group, basis]


@pytest.fixture(scope="module")
def batteries(tmp_path_factory):
    return predicted(tmp_path_factory.mktemp("batteries"), homes.inputs() | {"nominations": NOMINATIONS}, SETTINGS)


def test_a_fixed_kw_fleet_is_not_scaled_up_on_a_far_hotter_day(batteries):
    whole = row(batteries)
    assert whole.expected_kw == pytest.approx(40, rel=0.03)
    assert whole.p10_kw < whole.delivered_p10_kw < 40 < whole.delivered_p90_kw < whole.p90_kw < 48
    assert whole.load_kw == pytest.approx(homes.USUAL_KWH[:40, TOMORROWS_HOURS].sum() / 4, rel=0.07)
    assert (whole.participants, whole.past_events, whole.cautions) == (40, 8, "beyond_past_weather")
    assert row(batteries, group="area=north").expected_kw == pytest.approx(20, rel=0.05)
    assert "the response looks like a fixed kW" in batteries.printed
    hours = batteries["hourly_predictions"].query("group == 'all' and basis == 'measured'")
    assert hours.expected_kw.tolist() == pytest.approx([40] * 4, rel=0.05)


def test_a_share_of_load_grows_with_the_load(tmp_path):
    run = predicted(tmp_path, homes.inputs(kw=0, share=0.3))
    assert row(run).expected_kw == pytest.approx(0.3 * homes.USUAL_KWH[:40, TOMORROWS_HOURS].sum() / 4, rel=0.1)
    stated = run_study(*changed(run, tmp_path / "fixed", 'predict.response = "fixed_kw"'))
    assert "looks_like_share" in row(stated).cautions
    assert 'Set predict.response to "share"' in stated.printed


@pytest.fixture(scope="module")
def afterwards(tmp_path_factory):
    """The upcoming event has happened too, and the readings go on."""
    events = pd.concat([homes.EVENTS, homes.UPCOMING])
    frames = homes.inputs(events=events, until=homes.HOURS[-1]) | {"nominations": NOMINATIONS}
    return predicted(tmp_path_factory.mktemp("afterwards"), frames, SETTINGS)


def test_each_rule_is_forecast_as_it_then_settles(batteries, afterwards):
    settled = afterwards["settlements"].query("event_id == 'next'").set_index("rule").savings_kwh / 4
    assert settled["caiso_10_in_10"] < 20  # its adjustment is capped, on a day of half as much load again
    for rule, kw in settled.items():
        assert row(batteries, rule).p10_kw < kw < row(batteries, rule).p90_kw
        assert row(batteries, rule).expected_kw == pytest.approx(kw, abs=15)


def test_no_reading_from_the_events_day_on_changes_a_forecast(batteries, afterwards, tmp_path):
    # One more listed event lays the errors, which are stored in single precision, out in another order.
    pd.testing.assert_frame_equal(afterwards["predictions"], batteries["predictions"], rtol=1e-6)
    frames = homes.inputs(until=homes.HOURS[-1]) | {"nominations": NOMINATIONS}
    readings, weather = frames["readings"], frames["weather"]
    is_later = readings.start >= homes.TOMORROW
    readings.loc[is_later, "kwh"] *= np.random.default_rng(0).uniform(-1, 3, is_later.sum())
    weather.loc[weather.time >= homes.TOMORROW, "temp_f"] -= 15
    frames["meters"] = frames["meters"].assign(solar=None)  # which the later exports would now decide
    garbled = predicted(tmp_path, frames, SETTINGS)
    assert garbled["meters"].solar.any()
    assert_same_tables(garbled, batteries, stages=["predict"])
    assert command("audit", garbled.study)[0] == 0


def test_the_backtest_stands_beside_the_mean_of_the_last_three(batteries):
    tested = batteries["prediction_backtests"].query("group == 'all' and basis == 'measured'").set_index("event_id")
    measured_kw = batteries["event_impacts"].set_index("event_id").scaled_savings_kwh.sort_index() / 4
    assert tested.actual_kw.to_dict() == pytest.approx(measured_kw[1:].to_dict())
    assert tested.last_three_kw.to_dict() == pytest.approx(measured_kw.rolling(3, 1).mean().shift()[1:].to_dict())
    assert "Backtest" in batteries.printed


def test_a_nomination_far_over_the_credit_is_expected_to_pay_a_penalty(batteries):
    paid = batteries["nomination_payments"].query("basis == 'pjm_cbl'").set_index("nomination")
    credit_kw = row(batteries, "pjm_cbl").expected_kw
    # Between 0 and 0.6 of the nomination, the factor is that share less 0.6.
    assert paid.expected_payment["yours"] == pytest.approx(100 * 20 * (credit_kw / 100 - 0.6), abs=15)
    assert paid.nominated_kw["expected"] == pytest.approx(credit_kw, abs=0.001)
    assert set(paid.group) == {"all"}


def test_a_response_may_be_stated_and_the_weathers_error_widens_the_band(batteries, tmp_path):
    run = run_study(*changed(batteries, tmp_path / "a", "predict.share_of_load = 0.25"))
    assert row(run).expected_kw == pytest.approx(0.25 * row(batteries).load_kw)
    assert row(run).cautions == "stated_response"
    unsure = run_study(*changed(run, tmp_path / "b", "predict.weather_error_f = 8"))
    assert row(unsure).expected_kw == pytest.approx(row(run).expected_kw)
    assert row(unsure).p10_kw < row(run).p10_kw - 1


def test_before_any_event_it_says_what_it_assumed(tmp_path):
    frames = homes.inputs(kw=0) | {"participation": pd.DataFrame({"meter_id": homes.IDS[:30], "event_id": "next"})}
    del frames["events"]
    run = predicted(tmp_path, frames)
    assert row(run).expected_kw == pytest.approx(0.1 * row(run).load_kw)
    assert abs(row(run).p10_kw) < 0.1 * row(run).expected_kw
    assert "only assumes 10% of the load" in run.printed
    assert row(run_study(*changed(run, tmp_path / "stated", "predict.kw_per_meter = 1.5"))).expected_kw == 45
    assert command("check", run.study)[0] == command("report", run.study)[0] == command("status", run.study)[0] == 0


def test_each_event_is_forecast_for_its_own_participants_hours_and_direction(tmp_path):
    frames = homes.inputs(kw=[2] * 10 + [0.5] * 30)
    frames["upcoming"] = pd.DataFrame(
        [
            ("next", "2024-09-04 16:00", 4, "down"),
            ("best", "2024-09-04 16:00", 4, "down"),
            ("grown", "2024-09-04 16:30", 1, "down"),
            ("morning", "2024-09-04 07:00", 2, "down"),
            ("fill", "2024-09-04 12:00", 2, "up"),
        ],
        columns=["event_id", "start", "duration", "direction"],
    )
    listed = [
        pd.DataFrame({"meter_id": homes.IDS[:count], "event_id": name}) for name, count in (("best", 10), ("grown", 80))
    ]
    frames["participation"] = pd.concat([frames["participation"], *listed])
    run = predicted(tmp_path, frames, 'predict.response = "fixed_kw"')
    expected_kw = {name: row(run, event_id=name).expected_kw for name in ("next", "best", "grown")}
    assert expected_kw == pytest.approx({"next": 35, "best": 20, "grown": 70}, rel=0.08)
    assert "other_participants" in row(run, event_id="grown").cautions
    assert row(run, event_id="grown").p10_kw < 55
    assert "new_time_of_day" in row(run, event_id="morning").cautions
    assert row(run, event_id="fill").expected_kw < 0
    assert row(run, event_id="fill").cautions == "assumed_response"
    assert set(run["participation"].meter_id) == set(homes.PARTICIPANTS)


FORECAST = homes.inputs()["weather_forecast"]


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (
            {"weather_forecast": FORECAST[:18]},
            "does not cover the upcoming event 'next'. The station 'S' has no temperature at 2024-09-04 18:00",
        ),
        ({"weather_forecast": FORECAST.assign(station_id="T")}, "there is no forecast for the station 'S'"),
        ({"without": ["weather_forecast"]}, "add [inputs.weather_forecast]"),
        ({"without": ["upcoming"]}, "add [inputs.upcoming]"),
        ({"upcoming": homes.UPCOMING.assign(event_id="08-27")}, "Give the upcoming event an id of its own"),
        (
            {"upcoming": homes.UPCOMING.assign(meter_id="nobody")},
            "upcoming.csv: column 'meter_id' has an id that is absent",
        ),
        ({"upcoming": homes.UPCOMING.assign(start="soon")}, "upcoming.csv: column 'start' is not a time"),
    ],
)
def test_what_cannot_be_forecast_is_refused(batteries, tmp_path, change, words):
    study, lake, name = changed(batteries, tmp_path, **change)
    code, _, errors = command(name, study)
    assert code == 2
    assert words in errors
    assert_same_tables(Run(study, lake), batteries, stages=["predict"])


def test_a_forecast_needs_only_the_events_hours_and_no_station(batteries, tmp_path):
    forecast = FORECAST[16:20].drop(columns="station_id").assign(temp_f=100)
    run = run_study(*changed(batteries, tmp_path, weather_forecast=forecast))
    assert row(run).load_kw == pytest.approx(row(batteries).load_kw, rel=0.06)


@pytest.mark.slow
@pytest.mark.no_java
def test_on_londons_high_events_it_beats_the_last_three_and_its_band_holds():
    """The saving there is half its own standard error, so not even hindsight is a quarter better."""
    figures = outlook.backtest_figures(outlook.london_backtests(shared("london").parent)).set_index("Basis")
    assert figures["Less by"]["measured"] > 10
    assert figures["Band held"].between(72, 90).all()


@pytest.mark.slow
@pytest.mark.no_java
def test_on_a_simulated_mix_with_fatigue_it_errs_a_quarter_less_than_the_last_three():
    assert (outlook.backtest_figures(outlook.fleet_backtests("mixed", 1, 1500, 500))["Less by"] > 25).all()


def test_a_business_that_joins_homes_is_not_taken_to_shed_its_whole_load(tmp_path):
    frames = homes.inputs()
    frames["meters"].loc[199, "sector"] = "non_residential"
    frames["readings"].loc[frames["readings"].meter_id == "h199", "kwh"] *= 200
    frames["upcoming"] = homes.UPCOMING.merge(pd.DataFrame({"meter_id": [*homes.PARTICIPANTS, "h199"]}), "cross")
    whole = row(predicted(tmp_path, frames))
    assert whole.expected_kw == pytest.approx(40 + 0.1 * 200 * homes.USUAL_KWH[199, TOMORROWS_HOURS].mean(), rel=0.1)
    assert whole.p10_kw < 60
    assert "other_participants" in whole.cautions


def test_those_who_did_not_take_part_in_an_experiment_are_not_taken_off_twice(tmp_path):
    frames = homes.inputs()
    groups = {"assignment": ["treated"] * 60 + ["control"] * 140, "participated": [True] * 40 + [False] * 160}
    frames["participation"] = pd.DataFrame({"meter_id": homes.IDS, **groups}).merge(homes.EVENTS[["event_id"]], "cross")
    whole = row(predicted(tmp_path, frames))
    assert (whole.participants, whole.expected_kw) == (60, pytest.approx(40, rel=0.08))


def test_a_rule_that_ignores_exports_credits_no_more_than_its_baseline(tmp_path):
    frames = homes.inputs(kw=9, events=pd.concat([homes.EVENTS, homes.UPCOMING]), until=homes.HOURS[-1])
    run = predicted(tmp_path, frames, "settlement.floor_exports = true")
    settled = run["settlements"].set_index("event_id").loc["next"]
    assert settled.observed_kwh == 0
    assert row(run, "caiso_10_in_10").expected_kw == pytest.approx(settled.baseline_kwh / 4, rel=0.05)


def test_events_that_share_a_clock_hour_share_its_saving_and_a_name_keeps_its_direction(tmp_path):
    halves = pd.concat([homes.EVENTS.assign(duration=1.5), homes.EVENTS.assign(duration=2.5)], ignore_index=True)
    halves.loc[8:, "start"] = halves.start.str.replace("16:00", "17:30")
    halves = halves.assign(event_id=halves.start, name="High")
    halves.loc[16] = {"event_id": "night", "start": "2024-08-30 02:00", "duration": 1, "name": "Low"}
    frames = homes.inputs() | {"events": halves, "upcoming": pd.concat([homes.UPCOMING.assign(name="High")] * 2)}
    frames["upcoming"] = frames["upcoming"].assign(event_id=["next", "fill"], name=["High", "Low"])
    frames["participation"] = pd.DataFrame({"meter_id": homes.PARTICIPANTS}).merge(halves[["event_id"]], "cross")
    run = predicted(tmp_path, frames, 'inputs.events.more_load = ["Low"]')
    assert row(run).expected_kw == pytest.approx(40, rel=0.05)
    assert run["upcoming_events"].set_index("event_id").direction["fill"] == "up"
    scores = run_study(run.study, run.lake, "target")["meter_scores"].query("is_participant")
    assert scores.expected_kw.mean() == pytest.approx(1, rel=0.03)
