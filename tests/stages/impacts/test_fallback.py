"""What a study that names no methods gets from `calibrated`: a stand-in for FLEXmeter, and a check of it."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from tests import planted
from tests.conftest import Run, embedded_run, run_study

HOMES = ["0000", "0001", "0002", "0003"]
POOL = [f"pool{number:02d}" for number in range(40)]
USUAL_KWH = planted.PATTERN[planted.EVENT_HOURS["evening"]].sum()  # of a meter of size 1


def only(meter_ids):
    frames = planted.inputs()
    names = ("meters", "readings", "participation")
    return frames | {name: frames[name][frames[name].meter_id.isin(meter_ids)] for name in names}


def scaled(frames, days, factor, meter_ids=None):
    readings = frames["readings"]
    rows = readings.start.dt.strftime("%m-%d").isin(days) & readings.meter_id.isin(meter_ids or readings.meter_id)
    return frames | {"readings": readings.assign(kwh=readings.kwh * np.where(rows, factor, 1))}


def page(run):
    return " ".join((run.lake / "report" / "index.html").read_text().split())


@pytest.mark.parametrize("pool", [[], ["pool07", "pool15"]])
def test_with_no_pool_or_too_small_a_one_calibrated_stands_in_and_says_so(pool, tmp_path):
    """There is no planted shock here, since nothing would reveal it."""
    frames = scaled(only(HOMES + pool), ["08-14", "08-20", "08-21"], 1 / planted.SHOCK)
    run = run_study(planted.write(tmp_path, **frames), tmp_path / "lake")
    assert "calibrated method was used in place of FLEXmeter" in run.printed
    assert "calibrated method was used in place of FLEXmeter" in page(run)
    found = run["event_impacts"].set_index("event_id")
    assert set(found.method) == {"calibrated"}
    assert found.savings_kwh["evening"] == approx(10 * planted.CUT * USUAL_KWH, rel=1e-3)
    meters = run["meter_impacts"].query("event_id == 'evening'").sort_values("meter_id")
    assert meters.calibrated_counterfactual_kwh.to_numpy() == approx(np.arange(1, 5) * USUAL_KWH, rel=1e-3)
    by_lse = run["event_summaries"].query("event_id == 'evening' and group_by == 'lse'").set_index("group")
    assert by_lse.counterfactual_kwh.to_dict() == approx({"small": 3 * USUAL_KWH, "<big>": 7 * USUAL_KWH}, rel=1e-3)


def test_a_study_that_names_flexmeter_gets_a_reason_and_no_stand_in(tmp_path):
    study = {"timezone": planted.TIMEZONE, "impacts": {"methods": ["flexmeter"]}}
    embedded_run(study, lake=tmp_path, inputs=only(HOMES))
    found = Run(None, tmp_path)["event_impacts"]
    assert set(zip(found.method, found.reason, strict=True)) == {("flexmeter", "no_comparison_group")}
    assert found.savings_kwh.isna().all() and found.unadjusted_savings_kwh.notna().all()


def test_only_the_stratum_without_a_pool_falls_back(planted_run):
    methods = planted_run["event_impacts"].groupby("stratum").method.agg(set).to_dict()
    alone = "residential/14/non_solar"
    assert methods == {planted.HOMES: {"flexmeter"}, planted.SHOPS: {"flexmeter"}, alone: {"calibrated"}}
    assert "so the calibrated method measured them" in planted_run.printed


def test_the_headline_says_when_the_methods_disagree(planted_run, tmp_path):
    """The participants use more in the days around 14 August. FLEXmeter's models do not drift."""
    assert "disagrees" not in planted_run.printed
    frames = scaled(only(HOMES + POOL), ["08-14", "08-20", "08-21"], 1 / planted.SHOCK)
    rows = frames["readings"]
    rows["kwh"] *= 1 + 0.5 * np.exp(-((rows.start.dt.dayofyear - 227) ** 2) / 16) * rows.meter_id.isin(HOMES)
    rows["kwh"] *= np.random.default_rng(0).normal(1, 0.06, len(rows))
    run = run_study(planted.write(tmp_path, **frames), tmp_path / "lake")
    assert "disagrees with FLEXmeter beyond their 90% intervals" in run.printed
    assert "disagrees with FLEXmeter beyond their 90% intervals" in page(run)
    assert set(run["event_impacts"].method) == {"flexmeter"}
    assert "methods_disagree" in run["event_impacts"].set_index("event_id").cautions["evening"]


def test_sitting_out_days_of_a_spell_is_cautioned_and_a_setting_mends_it(tmp_path):
    """Everyone uses a quarter more on 7 and 14 August, but only one other home is called on the 7th."""
    frames = scaled(only(HOMES + POOL), ["08-07"], planted.SHOCK)
    frames["events"] = pd.concat([planted.EVENTS[1:2], planted.EVENTS[1:2].assign(event_id="first")])
    frames["events"].iloc[1, 2:] = "2024-08-07 16:00", "2024-08-07 19:00"
    called = {"meter_id": [*HOMES, "pool39"], "event_id": ["evening"] * 4 + ["first"]}
    frames["participation"], readings = pd.DataFrame(called), frames["readings"]
    frames["readings"] = readings[~readings.start.dt.strftime("%m-%d").isin(["08-20", "08-21"])]
    found = {}
    for blackout in ("own_events", "stratum_events"):
        embedded_run({"timezone": planted.TIMEZONE, "impacts": {"blackout": blackout}}, lake=tmp_path, inputs=frames)
        found[blackout] = Run(None, tmp_path)["event_impacts"].set_index("event_id").loc["evening"]
    true_kwh = planted.true_savings_kwh("evening", 10)
    assert "sat_out_days" in found["own_events"].cautions
    assert found["own_events"].savings_kwh > 1.1 * true_kwh
    assert found["stratum_events"].savings_kwh == approx(true_kwh)
    assert "sat_out_days" not in str(found["stratum_events"].cautions)
