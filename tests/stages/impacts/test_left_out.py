"""What becomes of participants that FLEXmeter cannot use: outliers, and those with too short a history."""

import numpy as np
from pytest import approx

from tests import small_study
from tests.conftest import run_study
from tests.small_study import shedding, shop

EVENT = ("2024-08-20 14:00", "2024-08-20 18:00")
SHOPS = {f"m{seed}": shop(seed) for seed in range(12)}


def test_an_outlier_has_a_result_of_its_own_and_is_in_no_total(tmp_path):
    loads = SHOPS | {
        "m0": shedding(SHOPS["m0"], *EVENT, 10),
        "works": 1000 * shedding(shop(99, closed_on=["2024-08-26"]), *EVENT, 20),
    }
    loads["stuck"] = SHOPS["m1"].where(SHOPS["m1"].index < "2024-06-25", 33)
    settings = 'quality.set_apart = ["outsized", "stuck"]\n'
    run = run_study(
        small_study.write(tmp_path, loads, {"E": EVENT}, ["m0", "works", "stuck"], settings), tmp_path / "lake"
    )
    stuck, works = run["set_apart_impacts"].sort_values("meter_id").itertuples()
    assert (stuck.reason, np.isnan(stuck.savings_kwh)) == ("constant_readings", True)
    assert (works.meter_id, works.flag, works.measured_event_hours) == ("works", "outsized", 4)
    assert works.savings_low_kwh < 80_000 < works.savings_high_kwh
    assert works.savings_high_kwh - works.savings_kwh == approx(1.645 * 1500 * 2, rel=0.5)  # from the planted noise
    assert run["event_impacts"].savings_kwh.sum() == approx(40, abs=12)
    assert "Participants that are set apart" in run.printed

    run.study.write_text(run.study.read_text().replace(settings, ""))
    assert run_study(run.study, run.lake)["set_apart_impacts"].empty


def test_fifteen_days_of_history_measure_nobody_until_the_advice_is_followed(tmp_path):
    loads = {name: kwh["2024-08-05":] for name, kwh in (SHOPS | {"m0": shedding(SHOPS["m0"], *EVENT, 10)}).items()}
    run = run_study(small_study.write(tmp_path, loads, {"E": EVENT}, ["m0"]), tmp_path / "lake")
    printed = " ".join(run.printed.split())
    assert "needs readings on about 39 of the 45 days before the event" in printed
    assert "set matching.sampling_days and impacts.days_before to 15" in printed

    run.study.write_text(run.study.read_text() + "matching.sampling_days = 15\nimpacts.days_before = 15\n")
    assert run_study(run.study, run.lake)["event_impacts"].savings_kwh.tolist() == approx([40], abs=12)
