"""A final result changes only when its own data do."""

import json

import numpy as np
import pandas as pd
import pytest

from tests import season
from tests.conftest import assert_same_tables, run_study

# The first event's baseline period ends on 27 August, and the second's on 5 September.
FIRST_EVENT = "event_id == 'first'"


def deliver(folder, files):
    study = season.deliver(folder, files)
    meters = pd.read_csv(folder / "meters.csv").drop(columns="solar")
    meters.to_csv(folder / "meters.csv", index=False)
    study.write_text(study.read_text() + 'quality.set_apart = ["stuck", "spike", "outsized"]')
    return study


@pytest.fixture(scope="module")
def before_and_after(tmp_path_factory):
    """On 30 August m00 starts to export, m02 has a spike, m03 sticks, and m04 grows until it is outsized."""
    folder, late = tmp_path_factory.mktemp("final"), season.between("2024-08-29", "2025").copy()
    is_odd, hour = late.start >= "2024-08-30", late.start.dt.hour
    for meter, rows, kwh in (("m00", hour == 12, -2), ("m02", late.start == "2024-08-30 03:00", 900), ("m03", True, 1)):
        late["kwh"] = np.where((late.meter_id == meter) & is_odd & rows, kwh, late.kwh)
    late["kwh"] *= np.where((late.meter_id == "m04") & is_odd, 3000, 1)
    early = season.between("2024", "2024-08-29")
    run = run_study(deliver(folder, {"early": early}), folder / "lake")
    before = {name: run[name] for name in ("event_impacts", "meter_impacts")}
    at_once = tmp_path_factory.mktemp("at_once")
    return (
        before,
        run_study(deliver(folder, {"late": late}), run.lake),
        run_study(deliver(at_once, {"early": early, "late": late}), at_once / "lake"),
    )


@pytest.mark.parametrize(("table", "key"), [("event_impacts", ["method", "stratum"]), ("meter_impacts", ["meter_id"])])
def test_later_readings_leave_a_final_result_alone_however_they_arrive(before_and_after, table, key):
    before, *runs = before_and_after
    for run in runs:
        both = (each[table].query(FIRST_EVENT).sort_values(key, ignore_index=True) for each in (run, before))
        pd.testing.assert_frame_equal(*both, check_dtype=False)


def test_they_do_count_for_the_event_whose_period_they_are_in(before_and_after):
    for run in before_and_after[1:]:
        second = run["meter_impacts"].query(f"not {FIRST_EVENT}").set_index("meter_id")
        assert second.stratum["m00"] == "residential/3/solar"
        assert second.reason[["m02", "m03", "m04"]].tolist() == ["spike", "stuck", "outsized"]
        assert run["meters"].query("solar").meter_id.tolist() == ["m00"]


def test_the_final_result_is_not_even_worked_out_again_and_the_run_replays(before_and_after):
    run = before_and_after[1]
    first, second = (json.loads(each)["made_from"]["impacts"] for each in run["runs"].sort_values("number").state)
    assert [first[start] == second[start] for start in sorted(first)] == [True, False]
    run_study(run.study, run.lake, "audit")


@pytest.mark.parametrize("settings", ["", 'settlement.resource_by = "meter_id"'])
def test_settle_redoes_only_the_events_that_changed(settings, tmp_path):
    def settled(folder, files, events):
        study = season.deliver(folder, files, events=events)
        study.write_text(study.read_text() + settings)
        return run_study(study, folder / "lake", "settle")

    early, late = season.between("2024", "2024-08-15"), season.between("2024-08-15", "2025").copy()
    late.loc[(late.meter_id == "m02") & (late.start == "2024-08-19 03:00"), "kwh"] = -9999
    first = settled(tmp_path / "nightly", {"early": early}, events=1)["settlements"]
    nightly = settled(tmp_path / "nightly", {"late": late}, events=2)
    assert json.loads(nightly["runs"].sort_values("number").rows_written.iloc[-1])["settlements"] == len(first)
    at_once = settled(tmp_path / "at once", {"early": early, "late": late}, events=2)
    assert_same_tables(nightly, at_once, but=["runs"], stages=["settle", "run"])
    assert len(nightly["settlements"]) == 2 * len(first)

    removed = settled(tmp_path / "nightly", {}, events=1)
    assert (len(removed["settlements"]), len(removed["settlement_totals"]), len(removed["damaged_readings"])) == (
        len(first),
        1,
        0,
    )
