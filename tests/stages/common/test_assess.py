"""`assess` from the study file to its tables."""

from pytest import approx

from tests import small_study
from tests.conftest import run_study
from tests.small_study import shop

SETTINGS = """[assess]
days = "hottest"
day_count = 3
draws = 6
group_sizes = [1, 3, 50]
harsh_day_count = 0
events_per_year = []
caps = []
by_site = true
compare_per_meter = true
candidates = ["review_2009"]
"""


def test_sites_have_their_own_hours_and_a_size_that_was_not_tested_is_named(tmp_path):
    loads = {f"m{seed}": shop(seed) for seed in range(16)}
    event = {"E": ("2024-08-20 14:00", "2024-08-20 18:00")}
    study = small_study.write(tmp_path, loads, event, list(loads)[:4], SETTINGS)
    run = run_study(study, tmp_path / "lake", "assess")

    hours = run["site_hours"].query("method == 'blp1'")
    assert len(hours) == 2 * 3 * 4
    for row in hours.itertuples():
        assert row.true_kwh == approx(loads[row.meter_id][f"{row.day} {13 + row.event_hour}:00"])
    sites = run["site_accuracy"].query("method == 'towt'")
    assert sites.days.tolist() == [3, 3]
    assert sites.cvrmse_percent.mean() == approx(100 * 1.5 / 60, rel=0.4)  # the planted noise
    printed = " ".join(run.printed.split())
    assert "Groups of 50 were not tested." in printed
    assert "summed load, and on each meter's own" in printed
    assert "one meter's TOWT model is off by" in printed
