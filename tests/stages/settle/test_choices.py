"""Customers who choose their own rule, and a matched control group that is fixed for the month."""

import pandas as pd
import pytest
from pytest import approx

from tests import small_study
from tests.conftest import command, run_study, with_settings
from tests.small_study import HOURS, shedding, shop

EVENT = ("2024-08-20 14:00", "2024-08-20 18:00")
CHOSEN = {"a": "dbp_10_in_10_adjusted", "b": "dbp_10_in_10", "c": None}
RULE = """settlement.rules = ["own"]
settlement.define.own = { named_in = "Baseline rule", options = ["dbp_10_in_10", "dbp_10_in_10_adjusted"] }
"""


def write(folder, chosen):
    """A meter uses 100 kW, but 110 on the event's day and 80 in the event. So it saves 30 if adjusted, or else 20."""
    kwh = shedding(pd.Series(100.0 + 10 * (HOURS.normalize() == "2024-08-20"), HOURS), *EVENT, 30)
    meters = pd.DataFrame({"meter_id": list(chosen), "Baseline rule": list(chosen.values())})
    meters = meters.assign(sector="non_residential", climate_zone="1", solar=False)
    settings = RULE + "validation.stuck = false\n"
    return small_study.write(folder, dict.fromkeys(chosen, kwh), {"E": EVENT}, settings=settings, meters=meters)


@pytest.fixture(scope="module")
def chosen(tmp_path_factory):
    folder = tmp_path_factory.mktemp("chosen")
    return run_study(write(folder, CHOSEN), folder / "lake", "settle")


def test_those_who_share_a_rule_are_settled_together_and_added_up(chosen):
    assert chosen["settlements"].savings_kwh.tolist() == approx([4 * (30 + 20 + 20)])
    assert sorted(chosen["baseline_workings"].part) == ["rule=dbp_10_in_10", "rule=dbp_10_in_10_adjusted"]
    explained = run_study(chosen.study, chosen.lake, "explain", "--event", "E").printed
    assert "--- rule=dbp_10_in_10_adjusted ---" in explained


@pytest.mark.parametrize(
    ("setting", "table", "key"),
    [("per_meter = true", "meter_baselines", "meter_id"), ('resource_by = "meter_id"', "settlements", "resource_id")],
)
def test_each_meter_is_settled_by_its_own_rule_and_told_so(chosen, tmp_path, setting, table, key):
    run = with_settings(chosen, tmp_path, f"settlement.{setting}")
    run_study(run.study, run.lake, "settle")
    assert run[table].set_index(key).savings_kwh.to_dict() == approx({"a": 120, "b": 80, "c": 80})
    run_study(run.study, run.lake, "customers", "--out", tmp_path / "pages")
    is_unadjusted = ["There is no adjustment." in (tmp_path / f"pages/{name}.html").read_text() for name in CHOSEN]
    assert is_unadjusted == [False, True, True]


def test_each_option_is_qualified_for(chosen, tmp_path):
    run = with_settings(chosen, tmp_path, "")
    rules = run_study(run.study, run.lake, "qualify")["qualifications"].rule
    assert set(rules) == {"own: dbp_10_in_10", "own: dbp_10_in_10_adjusted"}


def test_a_rule_that_is_no_option_is_refused(tmp_path):
    code, _, errors = command("settle", write(tmp_path, CHOSEN | {"c": "adjusted"}), "--lake", tmp_path / "lake")
    assert code != 0
    assert "meters.csv: column 'Baseline rule' gives meter 'c' the rule 'adjusted', which is not among" in errors


def test_a_matched_control_group_stays_the_same_for_the_month(tmp_path):
    days = {"A": "2024-08-06", "B": "2024-08-29", "C": "2024-09-17"}
    study = small_study.write(
        tmp_path,
        {f"m{seed}": shop(seed) for seed in range(40)},
        {name: (f"{day} 14:00", f"{day} 18:00") for name, day in days.items()},
        participants=["m0", "m1"],
        settings='settlement.rules = ["bawg_control_group"]\n',
    )
    run = run_study(study, tmp_path / "lake", "settle")
    weekly = run["matches"].groupby("sampling_start").comparison_meter_id.agg(set).tolist()
    assert weekly[0] != weekly[1] != weekly[2]
    assert run["control_meters"].groupby("event_id").meter_id.agg(set).tolist() == [weekly[0], weekly[0], weekly[2]]
    matched_on = run["control_validation"].sort_values("event_id").matched_on.astype(str)
    assert matched_on.tolist() == [days["A"], days["A"], days["C"]]
