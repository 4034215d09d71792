"""Damage of each kind, through every command. The true saving is planted."""

import io
import subprocess
import sys

import numpy as np
import openpyxl
import pandas as pd
import pytest
from pytest import approx

from drspark.methods.cautions.codes import SENTENCES
from tests import faulty
from tests.conftest import command, run_study, with_settings
from tests.faulty import DAY, EVENT, HOURS, PARTICIPANTS, TRUE_KWH, hours, scaling, setting
from tests.shared_data import shared

METHODS = ["flexmeter", "calibrated"]
# By zone: the check that should find it, the row of the meter, the hours, and the damage.
DAMAGE = {
    name: (reason, row, span, make(row, span, *arguments))
    for name, (reason, make, row, span, *arguments) in {
        "dead day": ("outage", setting, 0, DAY, 0),
        "dead week": ("outage", setting, 1, hours(-100, 170), 0),
        "dead from morning": ("outage", setting, 2, hours(-9, 11), 0),
        "dead in pool": ("outage", setting, PARTICIPANTS + 1, DAY, 0),
        "dead in baseline": ("outage", setting, 0, hours(-170, 60), 0),
        "minus nines": ("sentinel", setting, 0, hours(1, 1), -9999),
        "overflow": ("sentinel", setting, 3, hours(0, 3), 65535),
        "nines in pool": ("sentinel", setting, PARTICIPANTS, hours(2, 1), 9999),
        "nines in baseline": ("sentinel", setting, 0, hours(-47, 1), 9999),
        "zeros caught up": ("catch_up", faulty.catching_up, 0, hours(-21, 23), 0),
        "silence caught up": ("catch_up", faulty.catching_up, 4, hours(-60, 63), np.nan),
        "times ten": ("multiplier", scaling, 0, hours(-39, len(HOURS)), 10),
        "times thousand": ("multiplier", scaling, 5, DAY, 1000),
        "a fortieth": ("multiplier", scaling, 2, hours(-111, len(HOURS)), 1 / 40),
        "faint morning": ("outage", scaling, 3, hours(-7, 10), 0.002),
        "reversed day": ("spike", scaling, 2, DAY, -1),
        "stuck day": ("stuck", faulty.sticking, 1, hours(-12, 30)),
        "register": ("register_total", lambda row, _: faulty.as_register(row, 31_000), 3, hours(-1000, 1300)),
    }.items()
}
RESPONSES = {
    "generator": faulty.responding(0, EVENT, 0),
    "slow restart": faulty.responding(0, hours(-1, 7), 0),
    "battery": faulty.responding(0, EVENT, -4),
}
CAUTIONED = {
    "gap": ("hours_missing", setting(0, hours(1, 3), np.nan)),
    "absent": ("participants_missing", setting(0, DAY, np.nan)),
    "tenth for hours": ("doubtful_readings", scaling(0, hours(-6, 10), 0.1)),
    "late log": ("drop_at_other_hours", faulty.logged_late(3)),
    "early log": ("drop_at_other_hours", faulty.logged_late(-1)),
    "log in next day": ("drop_at_other_hours", faulty.logged_late(10)),
    "all export": ("saving_exceeds_load", setting(slice(PARTICIPANTS), EVENT, -1.5)),
    "filled with zeros": ("all_read_zero", setting(slice(PARTICIPANTS), hours(-1, 6), 0)),
    "other pool": ("poor_match", scaling(slice(PARTICIPANTS, None), slice(None), 4)),
    "zero degrees": ("weather_missing", faulty.weather(EVENT, 0)),
}
BLANK = {
    "no weather": ("no_weather", faulty.weather(DAY, np.nan)),
    "all dead": ("damaged_readings", setting(slice(PARTICIPANTS), DAY, 0)),
    "pool dead": ("damaged_readings", setting(slice(PARTICIPANTS, None), DAY, 0)),
}


@pytest.fixture(scope="module")
def zones():
    random, zones = np.random.default_rng(0), {}
    changes = {name: each[-1] for name, each in (DAMAGE | CAUTIONED | BLANK).items()} | RESPONSES
    for name, change in changes.items():
        zones[name] = faulty.zone(random)
        change(zones[name])
    zones["long dead"] = faulty.zone(random)
    zones["long dead"].kwh[:2] = 0
    return zones | {"clean": faulty.zone(random), "heat wave": faulty.zone(random, event_day_hotter_f=20)}


@pytest.fixture(scope="module")
def damaged(zones, tmp_path_factory):
    study = faulty.write(tmp_path_factory.mktemp("damaged"), zones)
    settled, evaluated = (run_study(study, study.parent / "lake", name).printed for name in ("settle", "evaluate"))
    run = run_study(study, study.parent / "lake")
    run.printed = {"run": run.printed, "settle": settled, "evaluate": evaluated}
    return run


@pytest.fixture(scope="module")
def impacts(damaged):
    return damaged["event_impacts"].set_index(["method", "event_id"])


@pytest.mark.parametrize("name", DAMAGE)
def test_a_damaged_stretch_is_listed_and_the_scaled_saving_is_right(name, damaged, impacts):
    reason, row, span, _ = DAMAGE[name]
    (found,) = damaged["damaged_readings"].query("meter_id.str.startswith(@name)").itertuples()
    assert (found.meter_id, found.reason, found.left_out) == (f"{name} {row}", reason, True)
    start, end = (each.tz_convert(faulty.TIMEZONE).tz_localize(None) for each in (found.start, found.end))
    assert start <= HOURS[span][0] and end > HOURS[span][-1]
    assert reason == "register_total" or (start, end) == (HOURS[span][0], HOURS[span][-1] + pd.Timedelta(hours=1))
    for method in METHODS:
        result = impacts.loc[method, name]
        assert result.scaled_savings_kwh == approx(TRUE_KWH, rel=0.1)
        if row < PARTICIPANTS and "baseline" not in name:
            assert "damage_left_out" in result.cautions
            assert result.meter_hours < PARTICIPANTS * faulty.LENGTH
            half_widths = (result[f"{each}_high_kwh"] - result[f"{each}_kwh"] for each in ("scaled_savings", "savings"))
            assert next(half_widths) > next(half_widths)


@pytest.mark.parametrize("name", DAMAGE)
def test_settle_and_evaluate_leave_it_out_too(name, damaged):
    settled = damaged["settlements"].set_index("event_id").loc[name]
    clean = damaged["settlements"].set_index("event_id").loc["clean"]
    # A tariff rule knows nothing of the weather, so it is held to the load that was planted, within its own error.
    assert settled.reason == "damaged_readings" or settled.savings_kwh == approx(TRUE_KWH, rel=0.35)
    assert clean.savings_kwh == approx(TRUE_KWH, rel=0.35)
    evaluated = damaged["ex_post_events"].set_index(["event_id", "group"]).loc[name, "all"]
    assert evaluated.savings_per_customer_kwh == approx(faulty.SAVED_KW, rel=0.15)
    if DAMAGE[name][1] < PARTICIPANTS and "baseline" not in name:
        assert "damage_left_out" in settled.cautions and "damage_left_out" in evaluated.cautions


def test_a_dead_meter_that_is_settled_alone_is_paid_nothing(damaged, tmp_path):
    run = with_settings(damaged, tmp_path, 'settlement.resource_by = "meter_id"')
    rows = run_study(run.study, run.lake, "settle")["settlements"].set_index("resource_id")
    assert (rows.reason["dead day 0"], pd.isna(rows.settled_kwh["dead day 0"])) == ("damaged_readings", True)
    assert rows.reason[["dead day 1", "generator 0"]].isna().all()


def test_assess_is_not_thrown_by_a_sentinel(tmp_path):
    zone = faulty.zone(np.random.default_rng(1))
    zone.kwh[:, 24 * 45 + 16 : 24 * 54 : 72] = 9999
    settings = "[assess]\ngroup_sizes = [3]\ndraws = 10\nwindows = [[15, 19]]"
    study = faulty.write(tmp_path, {"nines": zone}, settings)
    run = run_study(study, tmp_path / "lake", "assess")
    assert run["accuracy"].query("method == 'flexmeter'").cvrmse_percent.max() < 10
    assert set(run["damaged_readings"].reason) == {"sentinel"}


@pytest.mark.parametrize("name", RESPONSES)
def test_a_response_is_kept(name, zones, damaged, impacts):
    assert damaged["damaged_readings"].query("meter_id.str.startswith(@name) and left_out").empty
    for method in METHODS:
        result = impacts.loc[method, name]
        assert (result.meters, result.savings_kwh) == (PARTICIPANTS, approx(zones[name].true_kwh, rel=0.06))
    assert ("one_meter_dominates" in (impacts.cautions["flexmeter", name] or "")) == (name == "battery")


@pytest.mark.parametrize(("name", "code"), [*((name, each[0]) for name, each in CAUTIONED.items())])
def test_a_doubtful_figure_carries_its_caution(name, code, impacts):
    result = impacts.loc["flexmeter", name]
    assert code in result.cautions.split()
    assert SENTENCES[code] in result.notes


def test_cautions_give_their_evidence_and_a_clean_figure_has_none(damaged, impacts):
    notes = impacts.notes["flexmeter"]
    assert "fell 3 hours earlier" in notes["late log"] and "fell 1 hour later" in notes["early log"]
    assert "fell 10 hours earlier" in notes["log in next day"]
    assert "lacks 3 of their 24 hours" in notes["gap"] and "'battery 0' accounts for" in notes["battery"]
    assert impacts.cautions[:, "heat wave"].tolist() == ["weather_outside_fit"] * 2
    assert impacts.cautions[:, "clean"].isna().all()
    assert "doubtful_readings" in impacts.cautions["calibrated", "long dead"]
    for table in ("settlements", "ex_post_events"):
        cautions = damaged[table].drop_duplicates("event_id").set_index("event_id").cautions
        assert pd.isna(cautions["clean"]) and "drop_at_other_hours" in cautions["late log"]
        assert "doubtful_readings" in cautions["long dead"] and "all_read_zero" in cautions["filled with zeros"]


@pytest.mark.parametrize("name", BLANK)
def test_a_null_figure_names_its_cause(name, impacts):
    result = impacts.loc["flexmeter", name]
    assert (pd.isna(result.savings_kwh), result.reason) == (True, BLANK[name][0])
    assert name != "no weather" or "The station 'no weather' lacks temperatures." in result.notes


def test_the_terminal_the_report_and_the_workbook_say_so(damaged, impacts):
    page = (damaged.lake / "report/index.html").read_text()
    book = openpyxl.load_workbook(io.BytesIO((damaged.lake / "workbooks/ex_post_internal.xlsx").read_bytes()))
    cells = " ".join(str(cell) for row in book["Events"].values if row[0] == "late log" for cell in row)
    for text in (*damaged.printed.values(), page, cells):
        assert SENTENCES["drop_at_other_hours"] in text
    assert "It fell 3 hours earlier." in page
    (line,) = [each for each in damaged.printed["run"].splitlines() if each.startswith("gap ")][:1]
    assert f"scaled for gaps: {impacts.scaled_savings_kwh['flexmeter', 'gap']:.1f} ±" in line


def test_with_a_check_off_its_damage_counts_since_the_lake_has_the_raw_values(tmp_path):
    zone = faulty.zone(np.random.default_rng(2))
    lost_kwh = zone.kwh[0, EVENT].sum()
    zone.kwh[0, DAY] = 0
    study = faulty.write(tmp_path, {"dead": zone})
    assert run_study(study, tmp_path / "lake")["event_impacts"].meters.tolist() == [PARTICIPANTS - 1] * 2
    study.write_text(study.read_text() + "validation.outage = false")
    run = run_study(study, tmp_path / "lake")
    assert run["event_impacts"].savings_kwh.tolist() == approx([TRUE_KWH + lost_kwh] * 2, rel=0.06)
    assert run["damaged_readings"].empty


def random_damage(random):
    row, first = random.integers(PARTICIPANTS + 2), int(random.choice([-400, -100, -30, -8, 0]) + random.integers(4))
    span = hours(first, int(np.exp(random.uniform(0, 6))) + random.choice([0, -first]).clip(0) + 1)
    return random.choice(
        [
            setting(row, span, random.choice([0, np.nan])),
            setting(row, hours(first, random.integers(1, 4)), random.choice([-9999, 999, 32767, 65535, 4e9, 270])),
            scaling(row, slice(span.start, random.choice([span.stop, None])), random.choice([1e-3, 0.1, 4, 10, 1000])),
            faulty.catching_up(
                row, slice(span.start - 5, faulty.START + random.integers(1, 5)), random.choice([0, np.nan])
            ),
            faulty.sticking(row, span),
            faulty.as_register(row, random.uniform(0, 1e5)),
            faulty.weather(span, random.choice([0, 999, np.nan, 71.3])),
            faulty.logged_late(random.choice([-8, -3, -2, 1, 2, 3, 7])),
        ]
    )


def test_under_random_damage_each_result_is_near_the_truth_or_null_with_a_reason_or_cautioned(tmp_path):
    random, zones = np.random.default_rng(0), {}
    for number in range(36):
        zones[f"z{number}"] = zone = faulty.zone(random)
        for _ in range(random.integers(1, 3)):
            random_damage(random)(zone)
    results = run_study(faulty.write(tmp_path, zones), tmp_path / "lake")["event_impacts"]
    is_near = (results.savings_kwh / TRUE_KWH - 1).abs() < 0.12
    is_explained = results.savings_kwh.isna() & results.reason.notna() & results.notes.notna()
    assert results[~(is_near | is_explained | results.cautions.notna())].event_id.tolist() == []
    # Neither a blank nor a caution on everything would do.
    assert ((results.scaled_savings_kwh / TRUE_KWH - 1).abs() < 0.12).mean() > 0.6
    assert results.cautions.isna().mean() > 0.1


@pytest.mark.slow
@pytest.mark.no_java
def test_the_example_studies_have_their_right_outcomes(tmp_path):
    subprocess.run([sys.executable, shared("../damage/make.py"), tmp_path], check=True)
    for name, words in (("register_reads", "inputs.readings.cumulative"), ("pst_in_summer", "17:00")):
        code, _, errors = command("run", tmp_path / name / "study.toml")
        assert (code, words in errors) == (2, True)
    study = tmp_path / "register_reads/study.toml"
    study.write_text(study.read_text().replace('"readings.csv"', '"readings.csv"\ncumulative = true'))
    folders = [each for each in tmp_path.iterdir() if each.name != "pst_in_summer"]
    runs = {each.name: run_study(each / "study.toml", each / "lake") for each in folders}
    results = pd.concat({name: run["event_impacts"] for name, run in runs.items()}).droplevel(1)
    others = ["no_weather_on_event_day", "event_on_the_wrong_clock", "backup_generator"]
    assert results.scaled_savings_kwh.drop(others).to_numpy() == approx([8.0] * 10, abs=0.3)
    assert results.savings_kwh["backup_generator"] == approx(14.3, abs=0.1)
    assert results.provisional["stray_future_reading"]
    assert "The station 's' lacks" in runs["no_weather_on_event_day"].printed
    assert "It fell 3 hours earlier" in runs["event_on_the_wrong_clock"].printed
    assert "10 times" in runs["multiplier_change"]["damaged_readings"].evidence[0]
