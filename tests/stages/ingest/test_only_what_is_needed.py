"""A study is asked only for what its commands use."""

import json

import pandas as pd
import pytest

import drspark
from drspark.inputs.survey import write_study
from tests import small_study
from tests.conftest import command, run_study
from tests.inputs.test_openadr import event_3

EVENTS = {"E": ("2024-08-14 14:00", "2024-08-14 16:00")}
LOADS = {"a": small_study.shedding(small_study.shop(1), *EVENTS["E"], 20), "b": small_study.shop(2)}


def without(study, *names):
    lines = study.read_text().splitlines(keepends=True)
    study.write_text("".join(line for line in lines if not line.startswith(tuple(f"inputs.{each}." for each in names))))
    return study


@pytest.mark.parametrize("absent", [["weather"], ["weather", "meters"]])
def test_a_day_matching_rule_settles_without_weather_and_nothing_else_runs(tmp_path, absent):
    study = small_study.write(tmp_path, LOADS, EVENTS, ["a"], 'settlement.rules = ["caiso_10_in_10"]\n')
    expected = run_study(study, tmp_path / "with weather", "settle")["settlements"].savings_kwh.item()
    run = run_study(without(study, *absent), tmp_path / "lake", "settle")
    assert run["settlements"].savings_kwh.item() == expected == pytest.approx(40, abs=6)
    for name in ("check", "status", "audit"):
        assert command(name, study)[0] == 0
    for stages in (None, ["evaluate"], ["impacts"]):
        with pytest.raises(drspark.InputError, match="has no weather"):
            drspark.run(study, engine="embedded", **{"stages": stages} if stages else {})
    study.write_text(study.read_text().replace("caiso_10_in_10", "bawg_weather_matching"))
    with pytest.raises(drspark.InputError, match="has no weather"):
        drspark.run(study, engine="embedded", stages=["settle"])


@pytest.mark.parametrize("place", [{}, {"latitude": 40.7, "longitude": -74.0}])
def test_a_campus_needs_no_climate_zone(tmp_path, place):
    meters = pd.DataFrame({"meter_id": list(LOADS), "sector": "commercial", **place})
    run = run_study(small_study.write(tmp_path, LOADS, EVENTS, meters=meters), tmp_path / "lake", "ingest")
    assert run["meters"].climate_zone.tolist() == ["all", "all"]


def test_meter_ids_in_the_events_say_who_took_part(tmp_path):
    small_study.write(tmp_path, LOADS, EVENTS).unlink()
    (tmp_path / "participation.csv").unlink()

    def pairs(*rows):
        (tmp_path / "events.csv").write_text("\n".join(["meter_id,start,end", *rows]))
        study = tmp_path / "study.toml" if (tmp_path / "study.toml").exists() else write_study(tmp_path, "UTC")[0]
        assert "every meter" not in study.read_text()
        run = run_study(study, tmp_path / "lake", "ingest")
        assert "identical_duplicate" not in set(run["ingest_counts"].reason)
        return sorted(run["participation"].meter_id + " " + run["participation"].event_id.str[8:10])

    first, second = "2024-08-14 14:00,2024-08-14 16:00", "2024-08-21 14:00,2024-08-21 16:00"
    assert pairs(f"a,{first}", f"b,{first}", f"a,{second}") == ["a 14", "a 21", "b 14"]
    assert pairs(f"a,{first}", f"b,{second}") == ["a 14", "b 21"]


def test_participation_may_list_an_event_that_was_cancelled(tmp_path):
    study = small_study.write(tmp_path, LOADS, EVENTS | {"C": EVENTS["E"]}, ["a"])
    (tmp_path / "events.csv").write_text(json.dumps([event_3(), event_3("C", duration="PT0S")]))
    run = run_study(study, tmp_path / "lake", "ingest")
    assert (run["participation"].event_id.tolist(), run["events"].notified_at.dt.hour.tolist()) == (["E"], [10])


def test_an_export_file_joins_its_home_and_a_mistyped_name_is_refused(tmp_path):
    study = without(small_study.write(tmp_path, LOADS, EVENTS), "readings", "meters", "participation")
    for name, kwh in (("home", LOADS["a"]), ("home (1)", LOADS["b"] / 4)):
        kwh.rename_axis("start").rename("kwh").to_csv(tmp_path / f"{name}.csv")
    text = study.read_text() + 'inputs.readings.path = "home*.csv"\ninputs.readings.exports = { "NAME" = "home" }\n'
    study.write_text(text.replace("NAME", "home(1).csv"))
    with pytest.raises(drspark.InputError, match=r"Did you mean 'home \(1\).csv'"):
        drspark.run(study, engine="embedded", stages=["ingest"])
    study.write_text(text.replace("NAME", "home (1).csv"))
    found = drspark.run(study, engine="embedded", stages=["ingest"]).to_pandas("readings")
    assert (set(found.meter_id), found.kwh.sum()) == ({"home"}, pytest.approx((LOADS["a"] - LOADS["b"] / 4).sum()))


def test_one_minute_readings_settle_an_event_to_the_five_minutes(tmp_path):
    minutes = pd.date_range("2024-07-25", "2024-08-16", freq="min", inclusive="left")
    kw = pd.Series(60.0 + minutes.minute % 7 + minutes.hour, minutes)
    kw["2024-08-14 14:10":"2024-08-14 14:39"] -= 12
    study = small_study.write(tmp_path, {"a": kw / 60}, {"E": ("2024-08-14 14:10", "2024-08-14 14:40")})
    # The baseline is half of the hour's, and those thirty minutes usually draw a little more than that.
    usual_excess_kwh = (sum(minute % 7 for minute in range(10, 40)) - sum(minute % 7 for minute in range(60)) / 2) / 60
    settled = run_study(study, tmp_path / "lake", "settle")["settlements"]
    assert settled.savings_kwh.item() == pytest.approx(6 - usual_excess_kwh)
