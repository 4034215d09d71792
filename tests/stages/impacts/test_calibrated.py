"""The Cambridge study, with notice the day before one event and two hours before another."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from drspark.methods.placebo.tournament import HARSH
from tests.conftest import Run, embedded_run, run_study, with_settings
from tests.shared_data import shared

TRUE_KWH = pd.Series({"jul23": 2519, "jul24": 2054, "aug27": 1701})
NOTICE = {"jul23": "2019-07-22 15:00", "jul24": None, "aug27": "2019-08-27 14:00"}


def measured(cambridge, folder, stages, gamed=False):
    run = with_settings(cambridge, folder, '[impacts]\nmethods = ["flexmeter", "calibrated"]')
    events, participation = (pd.read_csv(shared("cambridge") / f"{name}.csv") for name in ("events", "participation"))
    readings = pd.read_parquet(shared("cambridge") / "readings.parquet")
    local = pd.to_datetime(readings.start, utc=True).dt.tz_convert("Europe/London")
    readings = readings[(local > "2019-06-01") & (local < "2019-09-20")].copy()
    for event in events.itertuples() if gamed else ():
        span = (local >= (NOTICE[event.event_id] or event.start[:10])) & (local <= f"{event.start[:10]} 23:00")
        readings.loc[
            span & readings.meter_id.isin(participation.meter_id[participation.event_id == event.event_id]), "kwh"
        ] *= 3
    inputs = {"events": events.assign(notified_at=events.event_id.map(NOTICE)), "readings": readings}
    embedded_run(run.study, lake=run.lake, inputs=inputs, stages=stages)
    return Run(run.study, run.lake)


@pytest.fixture(scope="module")
def honest(cambridge, tmp_path_factory):
    return measured(cambridge, tmp_path_factory.mktemp("honest"), ["ingest", "impacts"])


def counterfactuals(run, method):
    hours = run["hourly_impacts"].query("method == @method")
    return hours.set_index(["event_id", "hour_start"]).counterfactual_kwh.sort_index()


def test_changing_readings_after_the_notification_leaves_the_counterfactual_as_it_was(honest, cambridge, tmp_path):
    gamed = measured(cambridge, tmp_path, ["ingest", "shapes", "match", "impacts"], gamed=True)
    pd.testing.assert_series_equal(
        counterfactuals(gamed, "calibrated"), counterfactuals(honest, "calibrated"), rtol=1e-9
    )
    assert counterfactuals(honest, "calibrated").notna().all()
    assert counterfactuals(gamed, "flexmeter").sum() > 1.01 * counterfactuals(honest, "flexmeter").sum()


def test_calibrated_is_nearer_the_planted_savings_and_leaves_flexmeter_alone(honest, cambridge):
    found = honest["event_impacts"].set_index(["method", "event_id"])
    misses = (found.savings_kwh.unstack() - TRUE_KWH).abs()
    assert misses.loc["calibrated"].mean() < misses.loc["flexmeter"].mean()
    assert (misses.loc["calibrated"] < (found.savings_high_kwh - found.savings_kwh)["calibrated"].sort_index()).all()
    alone = cambridge["event_impacts"].set_index("event_id").savings_kwh
    assert found.savings_kwh["flexmeter"].to_dict() == approx(alone.to_dict())


def test_the_intervals_hold_the_planted_savings_and_do_not_reach_zero(honest):
    summaries = honest["event_summaries"].query("group_by == 'all' and is_event_hour")
    for rows in (honest["event_impacts"], summaries):
        rows = rows.query("method == 'calibrated'").set_index("event_id")
        rows = rows.assign(true_kwh=TRUE_KWH)
        assert len(rows) == 3 and rows.true_kwh.between(rows.savings_low_kwh, rows.savings_high_kwh).all()
        assert (rows.savings_low_kwh > 0).all()


def test_the_meters_savings_add_up_to_the_stratums(honest):
    meters = honest["meter_impacts"].dropna(subset="calibrated_savings_kwh")
    whole = honest["event_impacts"].query("method == 'calibrated'").groupby("event_id").savings_kwh.sum()
    assert meters.groupby("event_id").calibrated_savings_kwh.sum().to_dict() == approx(whole.to_dict())
    # Half widths rest on the same errors, so the meters' are together at least the stratum's.
    halves = (meters.calibrated_savings_high_kwh - meters.calibrated_savings_kwh).groupby(meters.event_id).sum()
    stratum = honest["event_impacts"].query("method == 'calibrated'").set_index("event_id").sort_index()
    assert (halves > stratum.savings_high_kwh - stratum.savings_kwh).all()
    hours = meters.groupby("event_id").hourly_calibrated_kwh.apply(lambda each: np.stack(each).sum(axis=0))
    assert np.concatenate(hours.to_list()) == approx(counterfactuals(honest, "calibrated").to_numpy())


def test_an_events_hours_err_together(honest):
    hours = honest["hourly_impacts"].query("is_event_hour").groupby(["method", "event_id"]).savings_se_kwh
    whole = honest["event_impacts"].set_index(["method", "event_id"]).savings_se_kwh.sort_index()
    if_independent = hours.agg(lambda se: (se**2).sum() ** 0.5)
    assert ((whole / if_independent).groupby("method").median() > 1.2).all()
    assert (whole <= hours.sum()).all()
    program = (
        honest["program_summaries"].query("group_by == 'all'").set_index("method").event_savings_se_kwh.sort_index()
    )
    assert ((whole.groupby("method").max() < program) & (program < whole.groupby("method").sum())).all()


def test_assess_ranks_the_methods_and_recommends_one(cambridge, tmp_path):
    settings = "[assess]\nday_count = 2\nharsh_day_count = 5\ndraws = 5\ngroup_sizes = [1, 10]\nevents_per_year = [50]"
    run = with_settings(cambridge, tmp_path, settings)
    printed, accuracy = run_study(run.study, run.lake, "assess").printed, run["accuracy"]
    best = accuracy.query("stratum == 'all' and scenario == 'harsh_days' and group_size == 10").sort_values(
        ["cvrmse_percent", "method"]
    )
    assert f"The most accurate method is {best.dropna(subset='rank').method.iloc[0]}:" in printed
    assert best.method.str.startswith("lbnl_").sum() == 8
    assert set(accuracy.scenario) == {"placebo", "pre_cooling", "rebound", "gaming", "50 events a year", *HARSH}
    assert not {"2019-07-23", "2019-07-24", "2019-08-27"} & set(run["placebo_draws"].day.astype(str))
