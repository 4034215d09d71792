"""Studies that once gave a wrong figure with confidence."""

import pandas as pd
import pytest

from tests.conftest import command, run_study
from tests.small_study import HOURS, TEMP_F, shedding, shop, write

EVENT = ("2024-08-14 14:00", "2024-08-14 17:00")
BOTH = 'impacts.methods = ["flexmeter", "calibrated"]\n'


def codes(rows):
    return set(" ".join(rows.cautions.dropna()).split())


@pytest.fixture(scope="module")
def with_copies(tmp_path_factory):
    """a and b each shed 15 kW. b takes part under two ids."""
    loads = {name: shedding(shop(seed), *EVENT, 15) for seed, name in enumerate("ab")}
    loads |= {"b again": loads["b"], "twin": loads["a"], "scaled": 2.5 * loads["a"], "main": loads["b"] + shop(2)}
    loads |= {f"pool {seed}": shop(seed) for seed in range(3, 19)}
    folder = tmp_path_factory.mktemp("copies")
    return run_study(write(folder, loads, {"e": EVENT}, ["a", "b", "b again"], BOTH), folder / "lake")


def saved_kwh():
    """An open shop's usual 60 kW, less what the three ids read."""
    return sum((60 - shedding(shop(seed), *EVENT, 15)[EVENT[0] :][:3]).sum() for seed in (0, 1, 1))


def test_a_copy_that_lacks_the_response_is_matched(tmp_path):
    loads = {"a": shedding(shop(0), *EVENT, 15), "before the plant": shop(0), "twin": shedding(shop(0), *EVENT, 15)}
    loads |= {f"pool {seed}": shop(seed) for seed in range(3, 9)}
    run = run_study(write(tmp_path, loads, {"e": EVENT}, ["a"]), tmp_path / "lake", "ingest")
    matched = set(run_study(run.study, run.lake, "match")["matches"].comparison_meter_id)
    assert ("before the plant" in matched, "twin" in matched) == (True, False)


def test_copies_stay_out_of_the_pool_and_the_donors(with_copies):
    assert set(with_copies["copies"].meter_id) == {"twin", "scaled", "main", "b again"}
    assert with_copies["matches"].comparison_meter_id.str.startswith("pool").all()
    events = with_copies["event_impacts"]
    assert events.savings_kwh.tolist() == pytest.approx([saved_kwh()] * 2, rel=0.05)
    assert events.notes.str.contains("'b again' is a copy of 'b'").all()


def test_check_and_evaluate_find_them_too(with_copies):
    code, printed, _ = command("check", with_copies.study, "--lake", with_copies.lake)
    assert code == 0
    assert "'scaled' is a scaled copy of 'a'" in printed and "'main' includes 'b'" in printed
    events = run_study(with_copies.study, with_copies.lake, "evaluate")["ex_post_events"].query("group == 'all'")
    assert events.savings_kwh.item() == pytest.approx(saved_kwh() / 3, rel=0.05)
    assert "copied_participants" in codes(events)


def test_evaluate_says_why_it_differs_from_run(tmp_path):
    loads = {name: shedding(shop(seed), *EVENT, 15) for seed, name in enumerate("ab")}
    loads["b"] = loads["b"]["2024-07-25":]  # too few readings for `run`
    study = write(tmp_path, loads, {"e": EVENT})
    run_study(study, tmp_path / "lake")
    printed = " ".join(run_study(study, tmp_path / "lake", "evaluate").printed.split())
    assert "`run` gives the mean hour of all events" in printed
    assert "In 1 of the events, up to 1 more customers have a figure here than in `run`" in printed


def test_an_interval_of_no_width_is_a_caution(planted_run, with_copies):
    assert "no_uncertainty" in codes(planted_run["event_impacts"])
    assert "no_uncertainty" not in codes(with_copies["event_impacts"])


@pytest.mark.parametrize(
    ("name", "table"), [("run", "event_impacts"), ("settle", "settlements"), ("evaluate", "ex_post_events")]
)
def test_a_day_that_is_unlike_its_type_in_the_calendar_is_a_caution(tmp_path_factory, name, table):
    """The shop closes on England's bank holiday, but the study says that it is in the US."""
    folder = tmp_path_factory.getbasetemp() / "holidays"
    days = {"closed": "2024-08-26", "open": "2024-09-02", "usual": "2024-08-20"}
    events = {event_id: (f"{day} 16:00", f"{day} 17:00") for event_id, day in days.items()}
    settings = 'holidays = "US"\nsettlement.rules = ["caiso_10_in_10"]\n'
    rows = run_study(write(folder, {"a": shop(0, ["2024-08-26"])}, events, None, settings), folder / "lake", name)[
        table
    ]
    assert set(rows.event_id[rows.cautions.str.contains("unlike_day_type", na=False)]) == {"closed", "open"}


@pytest.mark.parametrize(("participants", "pool", "is_cautioned"), [(50, 0, True), (10, 0, False), (50, 200, False)])
def test_a_large_group_without_a_pool_is_cautioned_just_beyond_the_fitted_weather(
    tmp_path, participants, pool, is_cautioned
):
    events = {"hot": ("2024-08-14 14:00", "2024-08-14 17:00"), "mild": ("2024-08-15 08:00", "2024-08-15 10:00")}
    temp_f = pd.Series(TEMP_F, HOURS).round(1)
    temp_f["2024-08-14"] += temp_f.max() + 4 - temp_f["2024-08-14"].max()
    weather = pd.DataFrame({"station_id": "S", "time": HOURS, "temp_f": temp_f})
    loads = {f"m{seed}": shop(seed) for seed in range(participants + pool)}
    settings = 'impacts.methods = ["calibrated"]'
    study = write(tmp_path, loads, events, list(loads)[:participants], settings, weather=weather)
    notes = run_study(study, tmp_path / "lake")["event_impacts"].set_index("event_id").notes.fillna("")
    assert ("by up to 4 °F. No pool shows" in notes["hot"]) == is_cautioned
    assert "°F" not in notes["mild"]


def test_missing_night_temperatures_and_an_event_into_saturday_raise_no_caution(tmp_path):
    weather = pd.DataFrame({"station_id": "S", "time": HOURS, "temp_f": TEMP_F.round(1)})[HOURS.hour >= 9]
    run = run_study(write(tmp_path, {"a": shop(0)}, {"e": EVENT}, weather=weather), tmp_path / "lake")
    assert run["event_impacts"].savings_kwh.notna().all()
    assert "weather_missing" not in codes(run["event_impacts"])

    night = ("2024-08-16 22:00", "2024-08-17 02:00")
    study = write(
        tmp_path, {"a": shedding(shop(0), *night, 10)}, {"e": night, "typo": ("2042-08-16 22:00", "2042-08-16 23:00")}
    )
    assert "events, far_from_readings, 1: 'typo'" in command("check", study)[1]
    study = write(tmp_path, {"a": shedding(shop(0), *night, 10)}, {"e": night})
    assert "drop_at_other_hours" not in codes(run_study(study, tmp_path / "lake", "settle")["settlements"])


@pytest.fixture(scope="module")
def shared_days(tmp_path_factory):
    """Two events share a day, and two more overlap. A stratum with no pool falls back on `calibrated`."""
    events = {
        "morning": ("2024-08-14 09:00", "2024-08-14 11:00"),
        "afternoon": EVENT,
        "first": ("2024-08-20 12:00", "2024-08-20 15:00"),
        "second": ("2024-08-20 14:00", "2024-08-20 17:00"),
    }
    loads = {f"m{seed:02}": (1 + seed % 5) * shop(seed) for seed in range(26)}
    participants = [*list(loads)[:4], "m24", "m25"]
    for meter in participants:
        loads[meter] = shedding(shedding(loads[meter], *EVENT, 9), "2024-08-20 12:00", "2024-08-20 17:00", 9)
    loads["m01"] = loads["m01"].drop(pd.Timestamp("2024-08-14 15:00"))
    meters = pd.DataFrame({"meter_id": list(loads), "sector": "non_residential", "climate_zone": [1] * 24 + [2] * 2})
    folder = tmp_path_factory.mktemp("shared_days")
    return run_study(write(folder, loads, events, participants, meters=meters.assign(solar=False)), folder / "lake")


@pytest.mark.parametrize("method", ["flexmeter", "calibrated"])
def test_every_table_adds_up_to_the_programs_total(shared_days, method):
    def rows(table):
        return shared_days[table].query(f"method == '{method}'")

    program = rows("program_summaries").query("group_by == 'all'").iloc[0]
    in_events, in_all = pytest.approx(program.event_savings_kwh), pytest.approx(program.total_savings_kwh)
    assert rows("event_impacts").counted_savings_kwh.sum() == in_events
    for table in ("hourly_impacts", "hourly_totals"):
        assert rows(table).counted_savings_kwh.sum() == in_all
        assert rows(table).drop_duplicates("hour_start").savings_kwh.sum() == in_all
    for table in ("event_summaries", "hour_type_summaries"):
        for _, groups in rows(table).groupby("group_by"):
            assert groups.savings_kwh.sum() == in_all
    summaries = rows("event_summaries").query("group_by == 'all'")
    assert summaries[summaries.is_event_hour].savings_kwh.sum() == in_events
    assert summaries.meter_hours.sum() == {"flexmeter": 4 * 48 - 1, "calibrated": 2 * 48}[method]
    for _, groups in rows("program_summaries").groupby("group_by"):
        assert groups.total_savings_kwh.sum() == in_all
    assert program.group_mean_event_savings_kw == pytest.approx(program.event_savings_kwh / 10)


def test_the_meters_add_up_to_the_headline(shared_days, demo):
    for run in (shared_days, demo):
        key = ["event_id", "stratum"]
        of_meters = run["meter_impacts"].groupby(key).adjusted_savings_kwh.sum(min_count=1)
        pd.testing.assert_series_equal(
            of_meters, run["event_impacts"].set_index(key).savings_kwh.sort_index(), check_names=False
        )


@pytest.mark.parametrize("terms", ["elrp", "pge_cbp"])
def test_overlapping_events_pay_what_one_event_over_those_hours_pays(tmp_path, terms):
    quarters = pd.date_range("2024-07-20", "2024-09-02", freq="15min")
    kwh = pd.Series(50.0 + (quarters.minute == 15) / 100, quarters)
    kwh["2024-08-14 16:00":"2024-08-14 18:45"] -= [25, 25, 25, 25, 5, 10, 40, 45, 20, 20, 20, 20]
    settings = f'settlement.rules = ["dbp_10_in_10"]\nsettlement.capacity.terms = "{terms}"\n'
    nominations = pd.DataFrame({"month": ["2024-08"], "nominated_kw": 100, "price_per_kw_month": 20})
    others = {"nominations": nominations} if terms == "pge_cbp" else {}
    one = {"one": ("2024-08-14 16:00", "2024-08-14 19:00")}
    two = {"a": ("2024-08-14 16:00", "2024-08-14 17:30"), "b": ("2024-08-14 17:15", "2024-08-14 19:00")}
    for events in (one, two):
        study = write(tmp_path, {"m": kwh}, events, None, settings, "America/Los_Angeles", **others)
        month = run_study(study, tmp_path / "lake", "statement")["statements"].iloc[0]
        assert (month.event_hours, month.delivered_kwh) == (3, pytest.approx(280))
        # CBP's hours deliver 100%, 100% and 80% of the nomination.
        assert float(month.total) == pytest.approx({"elrp": 2 * 280, "pge_cbp": 2000 * 2.8 / 3}[terms], abs=0.01)


def test_a_meter_with_no_site_does_not_join_a_site_that_has_its_name(tmp_path):
    meters = pd.DataFrame(
        {"meter_id": ["1", "2", "3"], "site_id": ["2", None, None], "sector": "non_residential", "climate_zone": "1"}
    )
    study = write(tmp_path, {name: shop(int(name)) for name in meters.meter_id}, {"e": EVENT}, meters=meters)
    sites = run_study(study, tmp_path / "lake", "qualify")["qualifications"]
    assert set(zip(sites.site_id, sites.meters, strict=True)) == {("2", 1), ("2 (meter)", 1), ("3", 1)}
