"""Everyone uses a fixed amount an hour, a tenth more on the event day, and participants halve it in the event."""

import hashlib
import shutil

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import drspark
from drspark.settings.rules import PRESETS
from tests import planted
from tests.conftest import Run, command, embedded_run, run_study, with_settings

HOURS = pd.date_range("2024-06-01", "2024-08-30", freq="h", tz=planted.TIMEZONE, inclusive="left")
DAY = "2024-08-29"
SIZES = {
    "home": 2.0,
    "flat": 2.0,
    "gappy": 0.5,
    "shop": 20.0,
    "quarter": 12.0,
    "c1": 5.0,
    "c2": 7.0,
    "c3": 5.25,
    "c4": 6.75,
}
PARTICIPANTS = list(SIZES)[:5]


def inputs():
    today = HOURS >= DAY
    readings = []
    for meter, size in SIZES.items():
        cut = today & (HOURS.hour >= 16) & (HOURS.hour < 19) & (meter in PARTICIPANTS)
        rows = pd.DataFrame({"meter_id": meter, "start": HOURS, "kwh": size * (1 + today / 10) * (1 - cut / 2)})
        if meter == "quarter":
            # In the event it uses each hour's energy in the first quarter.
            shares = [np.where(cut, n == 0, 0.25) for n in range(4)]
            rows = pd.concat(
                rows.assign(start=HOURS + pd.Timedelta(minutes=15 * n), kwh=rows.kwh * shares[n]) for n in range(4)
            )
        readings.append(rows[HOURS.hour != 17] if meter == "gappy" else rows)
    meters = pd.DataFrame({"meter_id": list(SIZES), "climate_zone": "3", "solar": False, "station_id": "KOAK"})
    return {
        "readings": pd.concat(readings).round({"kwh": 6}),
        "weather": pd.DataFrame(
            {"station_id": "KOAK", "time": HOURS, "temp_f": 70 + 9 * np.sin(np.arange(len(HOURS)) / 3.82)}
        ),
        "meters": meters.assign(
            sector=np.where(meters.meter_id == "shop", "non_residential", "residential"),
            site=np.where(meters.meter_id == "quarter", "B", "A"),
            sub_lap=["north", "north", "north", "north", "south", *["north"] * 4],
        ).rename(columns={"site": "account"}),
        "events": pd.DataFrame({"event_id": ["e"], "start": f"{DAY} 16:00", "end": f"{DAY} 18:30"}),
        "participation": pd.DataFrame({"meter_id": PARTICIPANTS, "event_id": "e"}),
        "other_events": pd.DataFrame(
            [
                ("shop", "outage", "2024-08-27 09:00", "2024-08-27 10:00"),
                ("shop", "BIP", f"{DAY} 18:00", f"{DAY} 19:00"),
                (None, "CPP", "2024-08-23 12:00", "2024-08-23 18:00"),
            ],
            columns=["meter_id", "program", "start", "end"],
        ),
        "bids": pd.DataFrame({"resource_id": ["A", "B"], "event_id": "e", "bid_kw": [12, 2]}),
        "control_group": pd.DataFrame({"meter_id": ["c1", "c2", "c3", "c4"]}),
    }


SETTINGS = """
[settlement]
rules = ["caiso_10_in_10", "bawg_day_matching", "bawg_control_group", "plain"]
resource_by = "account"
real_time = true
define.plain = { based_on = "caiso_10_in_10", adjustment = "none" }
control.min_meters = 4
payments.terms = "sce_dbp"
"""


@pytest.fixture(scope="module")
def settled(tmp_path_factory):
    study = planted.write(tmp_path_factory.mktemp("settle"), **inputs())
    study.write_text(study.read_text().replace('impacts.summarize_by = ["lse"]\n', "") + SETTINGS)
    return run_study(study, study.parent / "lake", "settle")


def of(run, table, rule="caiso_10_in_10", resource="A"):
    rows = run[table].query("rule == @rule and resource_id == @resource")
    return rows.sort_values(
        [name for name in ("hour_start", "interval_start", "part") if name in rows], ignore_index=True
    )


@pytest.mark.parametrize(("rule", "factor"), [("caiso_10_in_10", 1.1), ("bawg_day_matching", 1.1), ("plain", 1)])
def test_a_resource_with_a_gappy_meter_keeps_its_whole_baseline(settled, rule, factor):
    hours = of(settled, "baselines", rule)
    assert hours.baseline_kwh.to_numpy() == approx([24.5 * factor] * 24, rel=1e-4)
    assert hours.query("is_event_hour").observed_kwh.to_numpy() == approx([24.5 * 0.55] * 3, rel=1e-4)
    result = of(settled, "settlements", rule).iloc[0]
    assert (result.meters, result.savings_kwh) == (4, approx(2.5 * 24.5 * (factor - 0.55), rel=1e-4))
    assert {"scaled_for_gaps", "coarse_data"} <= set(result["flags"].split())


def test_the_workings_name_each_day_and_each_sector_has_its_own(settled):
    workings = of(settled, "baseline_workings").iloc[0]
    assert workings.days.startswith("2024-08-28=0.1 2024-08-27=other_event 2024-08-26=0.1 2024-08-23=other_event ")
    assert (workings.adjustment_hours, workings.raw_adjustment) == ("12:00 13:00 14:00", approx(1.1))
    by_sector = of(settled, "baseline_workings", "bawg_day_matching").set_index("part").days
    assert (by_sector["non_residential"].count("=0.1"), by_sector["residential"].count("=0.2")) == (10, 5)
    assert "2024-08-27=other_event" not in by_sector["residential"]


def test_five_minute_intervals_follow_the_quarter_hours_and_are_floored(settled):
    intervals = of(settled, "five_minute_settlements", resource="B")
    assert len(intervals) == 30
    assert intervals.savings_kwh[:6].tolist() == approx([1.1 - 2.2] * 3 + [1.1] * 3)
    result = of(settled, "settlements", resource="B").iloc[0]
    assert (result.settled_kwh, result.savings_kwh) == approx((21 * 1.1, 12 * 1.1))
    assert result["flags"] is None


def test_payments_stop_at_the_ceiling_and_in_another_programs_hours(settled):
    paid = of(settled, "payments")
    assert paid.payment.tolist() == approx([0.5 * 24.5 * 0.55] * 2 + [0], rel=1e-4)
    assert paid.reason.tolist() == [None, None, "other_program"]
    result = of(settled, "settlements", resource="B").iloc[0]
    assert (result.bid_kwh, result.payment, result.realization_rate) == approx((5, 0.5 * 8, 13.2 / 5))


def test_only_a_control_group_that_passes_is_settled_on(settled):
    checks = settled["control_validation"].set_index("resource_id")
    assert checks.slope.to_dict() == approx({"A": 24.5 / 4 / 6, "B": 2}, rel=1e-4)
    assert checks.reason.to_dict() == {"A": None, "B": "biased imprecise"}
    assert of(settled, "baselines", "bawg_control_group").baseline_kwh[16] == approx(24.5 * 1.1)
    assert of(settled, "baselines", "bawg_control_group", "B").baseline_kwh.isna().all()
    assert "control_group_failed" in settled.printed


def test_explain_shows_what_is_needed_to_redo_the_sum(settled):
    printed = run_study(settled.study, settled.lake, "explain", "--event", "e", "--resource", "A").printed
    lines = [" ".join(line.split()) for line in printed.splitlines()]
    assert any(line.startswith("Tue 2024-08-27 other event 73.50") for line in lines)
    assert any(line.startswith("Wed 2024-08-28 chosen 73.50") and line.endswith(" 0.1000") for line in lines)
    assert "Adjustment: observed 80.8500 / unadjusted 73.5000 gives a ratio of 1.100000; within the limits." in lines
    assert "08-29 16:00 event 26.4000 26.9500 13.4750" in lines  # by the control group
    code, _, errors = command("explain", settled.study, "--event", "e")
    assert (code, "has no resource 'all'. Known: A, B" in errors) == (2, True)


def test_more_other_events_than_the_driver_can_hold_are_refused(settled, tmp_path, monkeypatch):
    monkeypatch.setattr("drspark.stages.common.roster.MOST_OTHER_EVENTS", 2)
    outages = pd.DataFrame({"date": ["2024-08-01", "2024-08-02", "2024-08-03"]})
    with pytest.raises(drspark.InputError, match="more than 2 different combinations"):
        embedded_run(settled.study, lake=tmp_path, inputs={"other_events": outages}, stages=["settle"])


def test_bids_and_outages_that_fit_nothing_are_refused(settled, tmp_path):
    bids = pd.DataFrame({"resource_id": "A", "event_id": ["e", "e", "typo"], "bid_kw": [1, 2, 3]})
    outages = pd.DataFrame({"meter_id": ["nobody"], "date": "2024-08-01"})
    with pytest.raises(drspark.InputError) as error:
        embedded_run(settled.study, lake=tmp_path, inputs={"bids": bids, "other_events": outages}, stages=["settle"])
    for complaint in ("event_id='typo'", "different bids for one hour", "meter_id='nobody'"):
        assert complaint in str(error.value)


def resettled(settled, tmp_path, **settlement):
    lake = shutil.copytree(settled.lake, tmp_path / "lake")
    inputs = {
        name: {"path": str(settled.study.parent / f"{name}.csv")}
        for name in ("readings", "weather", "meters", "events", "participation")
    }
    embedded_run(
        {"timezone": planted.TIMEZONE, "inputs": inputs, "settlement": settlement},
        lake=lake,
        stages=["ingest", "settle"],
    )
    return Run(settled.study, lake)


def test_each_meter_alone(settled, tmp_path):
    run = resettled(settled, tmp_path, resource_by="meter_id")
    results = run["settlements"].set_index("resource_id")
    assert of(run, "baselines", resource="shop").baseline_kwh.tolist() == approx([22] * 24)
    assert command("audit", run.study, "--lake", run.lake)[0] == 0
    assert results.savings_kwh[["home", "shop"]].tolist() == approx([2.5 * 0.55 * 2, 2.5 * 0.55 * 20])
    assert results.reason.dropna().to_dict() == {"gappy": "too_few_days"}


def test_meters_baselines_summed_afterwards_without_those_withheld_at_random(settled, tmp_path):
    withheld = {
        meter for meter in PARTICIPANTS if int(hashlib.sha256(f"0:{meter}".encode()).hexdigest()[:8], 16) < 0.25 * 2**32
    }
    assert 0 < len(withheld) < 4
    control = {"source": "random", "share": 0.25}
    run = resettled(settled, tmp_path, rules=["caiso_10_in_10", "bawg_control_group"], per_meter=True, control=control)
    assert set(run["control_meters"].meter_id) == withheld
    assert set(of(run, "baseline_workings", resource="all").part) == set(PARTICIPANTS) - withheld
    size = sum(SIZES[meter] for meter in PARTICIPANTS if meter not in withheld)
    assert of(run, "baselines", resource="all").baseline_kwh[16] == approx(1.1 * size, rel=1e-3)


@pytest.mark.parametrize(
    ("name", "events"), [("cambridge", 3), pytest.param("london", 161, marks=[pytest.mark.slow, pytest.mark.no_java])]
)
def test_every_preset_runs_on_real_data_or_says_why_not(name, events, request, tmp_path):
    rules = [each for each in PRESETS if each != "firm_service_level"]
    if name == "london":  # with these, each of its events would lay out a year, or short intervals
        rules = [each for each in rules if each not in ("nyiso_ecbl", "iso_ne", "ercot_mid_8_of_10", "gb_bl01")]
    run = with_settings(request.getfixturevalue(name), tmp_path, f"[settlement]\nrules = {rules}")
    printed, results = run_study(run.study, run.lake, "settle").printed, run["settlements"]
    assert len(results) == events * len(rules)
    assert (results.savings_kwh.isna() == results.reason.notna()).all()
    settled_share = results.groupby("rule").savings_kwh.count() / events
    assert settled_share.pop("bawg_control_group") == settled_share.pop("caiso_tariff_control_group") == 0
    # It trains only on days of over 60 °F, which most of a London year lacks.
    assert settled_share.pop("blp7") > (0 if name == "london" else 0.5)
    assert (settled_share > 0.5).all()
    assert "failed as too_few_members" in printed
