"""Releases from a simulated utility."""

import re
import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from pyspark.sql import functions as F
from pytest import approx

from drspark.engine.embedded import Embedded
from drspark.methods.privacy.noised_savings import SUMS
from drspark.pipeline.run import open_study
from drspark.pipeline.stage_list import RESULTS
from drspark.settings.study import load_study
from drspark.stages import impacts
from drspark.stages.publish.clamped_sums import clamped_sums, population
from tests.conftest import Run, command, run_study, with_settings

HOMES = "residential, no solar"
SETTINGS = "[publish]\nbounds_kwh.residential = [-30, 30]\nhours_around = 24\nbudget_epsilon = 3"


@pytest.fixture(scope="module")
def published(demo, tmp_path_factory):
    run = with_settings(demo, tmp_path_factory.mktemp("published"), SETTINGS)
    out = run.study.parent / "release"
    run.printed = run_study(run.study, run.lake, "publish", "--out", out).printed
    return run, out


def test_the_released_sums_stray_from_the_true_ones_by_the_stated_noise(published):
    run, out = published
    hours = pd.read_csv(out / "hours.csv").query("group == @HOMES")
    hours = hours.assign(hour_start=pd.to_datetime(hours.hour_start, utc=True)).set_index(["event_id", "hour_start"])
    true = (
        run["hourly_impacts"]
        .query("sector == 'residential' and not solar")
        .groupby(["event_id", "hour_start"])[list(SUMS)]
        .sum()
    )
    noise = (hours[list(SUMS)] - true).to_numpy()
    # 480 draws that cannot be seeded: the limit is six standard errors.
    assert noise.size == 5 * 24 * 4
    assert noise.std() == approx(hours.sums_noise_kwh.iloc[0] / 1.96, rel=0.2)
    assert len(np.unique(noise.round(3))) > 0.98 * noise.size
    expected = hours.counterfactual_kwh * hours.comparison_observed_kwh / hours.comparison_counterfactual_kwh
    assert hours.savings_kwh.to_numpy() == approx((expected - hours.observed_kwh).to_numpy())


def test_one_extreme_meter_moves_the_noiseless_sums_by_no_more_than_the_stated_sensitivity(published):
    run, out = published
    values = population(open_study(load_study(run.study, run.lake), Embedded())).values.where(F.col("group") == HOMES)
    busiest = values.groupBy("meter_id").count().orderBy(F.desc("count")).first()
    is_it, bounds = F.col("meter_id") == busiest.meter_id, {HOMES: (-30_000, 30_000)}
    extreme = values.withColumns(
        {name: F.when(is_it, size).otherwise(F.col(name)) for name, size in (("observed", 1e15), ("expected", -1e15))}
    )
    moved = (clamped_sums(extreme, bounds) - clamped_sums(values.where(~is_it), bounds)).to_numpy() / 1000
    stated = pd.read_csv(out / "groups.csv").set_index("group").sensitivity_kwh[HOMES]
    assert np.linalg.norm(moved) == approx(stated) == 30 * np.sqrt(2 * 5 * 24)


def test_small_groups_and_meter_ids_stay_out(published):
    run, out = published
    measured = run["event_impacts"].dropna(subset="savings_kwh").groupby(["event_id", "sector", "solar"]).meters.sum()
    enough = measured[
        measured >= measured.index.get_level_values("sector").map({"residential": 100, "non_residential": 50})
    ]
    assert 0 < len(enough) < len(measured)
    assert len(pd.read_csv(out / "events.csv").query("group != 'all'")) == len(enough)
    words = set(re.findall(r"[\w-]+", "".join(file.read_text() for file in out.iterdir())))
    assert words.isdisjoint(run["meters"].meter_id)


def test_the_same_request_costs_nothing_and_one_over_the_budget_is_refused(published, tmp_path):
    run, out = published
    assert "published before" in run_study(run.study, run.lake, "publish", "--out", tmp_path / "again").printed
    assert all(file.read_bytes() == (tmp_path / "again" / file.name).read_bytes() for file in out.iterdir())
    other = run.study.with_name("other.toml")
    other.write_text(run.study.read_text() + '\nevents = ["E1"]')
    code, _, errors = command("publish", other)
    assert (code, "2 of publish.budget_epsilon = 3 is spent" in errors) == (2, True)
    assert run["privacy_ledger"][["epsilon", "delta"]].to_numpy().tolist() == [[2, 1e-6]]


def test_a_new_revision_costs_nothing_unless_it_changes_the_results(published, tmp_path, monkeypatch):
    run = Run(published[0].study, shutil.copytree(published[0].lake, tmp_path / "lake"))
    monkeypatch.setitem(RESULTS, "impacts", replace(impacts.STAGE, revision=impacts.STAGE.revision + 1))
    assert "published before" in run_study(run.study, run.lake, "publish").printed
    assert "impacts" in run["runs"].sort_values("number").seconds.iloc[-1]
    other = run.study.with_name("shorter.toml")
    other.write_text(run.study.read_text().replace("[publish]", "[eligibility]\nmax_cvrmse = 0.9\n[publish]"))
    code, _, errors = command("publish", other, "--lake", run.lake)
    assert (code, "is spent" in errors) == (2, True)


def test_the_dry_runs_epsilon_keeps_the_noise_at_five_percent(demo, tmp_path):
    run = with_settings(demo, tmp_path, '[publish]\nevents = ["E3"]\nhours_around = 0\nbudget_epsilon = 1e6')
    epsilon = re.search(r"ε = ([\d,.]+) keeps", run_study(run.study, run.lake, "publish", "--dry-run").printed)[1]
    assert not (run.lake / "privacy_ledger").exists()
    run.study.write_text(run.study.read_text() + f"\nepsilon = {epsilon.replace(',', '')}")
    run_study(run.study, run.lake, "publish", "--out", tmp_path / "out")
    whole = pd.read_csv(tmp_path / "out" / "events.csv").set_index("group").loc["all"]
    assert 0.025 < whole.savings_noise_kwh / whole.savings_kwh < 0.065
