"""Events that ask for more load, beside events that ask for less. One shop moves 10 kW each way."""

import pandas as pd
import pytest

from tests import small_study
from tests.conftest import command, run_study, with_settings
from tests.small_study import shedding, shop

EVENTS = pd.DataFrame(
    [
        ("less", "2024-08-14 14:00", "2024-08-14 16:00", "down"),
        ("more", "2024-08-21 11:00", "2024-08-21 14:00", "Increase"),
    ],
    columns=["event_id", "start", "end", "direction"],
)
TERMS = """
[settlement]
rules = ["caiso_10_in_10"]
payments.price_per_kwh = 2
[settlement.capacity]
method = "performance_factor"
price_per_kwh = 1
price_per_kw_month = 5
"""


def study_of(folder, kwh, settings="", events=EVENTS, **others):
    kwh = shedding(shedding(kwh, *EVENTS.loc[0, ["start", "end"]], 10), *EVENTS.loc[1, ["start", "end"]], -10)
    called = pd.DataFrame({"meter_id": "a", "event_id": events.event_id})
    study = small_study.write(folder, {"a": kwh}, {}, settings=settings, participation=called, **others)
    events.to_csv(folder / "events.csv", index=False)
    return study


def test_an_increase_is_reported_as_one_and_is_averaged_with_no_saving(tmp_path):
    run = run_study(study_of(tmp_path, shop(1)), tmp_path / "lake")
    program = run["program_summaries"].query("group_by == 'all'").set_index("direction")
    assert program.group_mean_event_savings_kw.to_dict() == pytest.approx({"down": 10, "up": -10}, abs=2.5)
    first_hours = run["hour_type_summaries"].query("group_by == 'all' and event_hour == 1").set_index("direction")
    assert first_hours.savings_kwh.to_dict() == pytest.approx({"down": 10, "up": -10}, abs=4)
    added = -run["event_impacts"].query("event_id == 'more'").savings_kwh.item()
    assert f" {added:.1f} " in run.printed.split("Added kWh")[1]
    assert "Apart from those, 1 event asked for more load, and added" in (run.lake / "report/index.html").read_text()

    evaluated = run_study(run.study, run.lake, "evaluate")
    assert evaluated["ex_post_events"].query("group == 'all' and in_average").event_id.tolist() == ["less"]
    mixed = with_settings(run, tmp_path / "mixed", 'evaluate.average_of = ["less", "more"]')
    assert "would cancel out" in " ".join(command("evaluate", mixed.study, "--lake", mixed.lake)[2].split())


@pytest.mark.parametrize(("setting", "kw"), [("", 10), ('evaluate.average_of = ["more"]', -10)])
def test_a_forecast_is_of_one_direction(tmp_path, setting, kw):
    days = [
        (weather, month, hour) for weather in ("1-in-2", "1-in-10") for month in (8, "typical") for hour in range(1, 25)
    ]
    scenarios = pd.DataFrame(days, columns=["weather", "month", "hour_ending"]).assign(station_id="S", temp_f=75)
    settings = f"forecast.windows = [{{ months = [8], hours = [13, 16] }}]\n{setting}"
    run = run_study(study_of(tmp_path, shop(1), settings, scenario_weather=scenarios), tmp_path / "lake", "forecast")
    assert run["ex_ante_impacts"].query("group == 'all' and is_event_hour").savings_kwh.mean() == pytest.approx(
        kw, abs=3
    )


def test_a_simulated_increase_is_found(tmp_path):
    assert command("simulate", tmp_path, "--design", "load_increase", "--meters", 600, "--participants", 100)[0] == 0
    run = run_study(tmp_path / "study.toml", tmp_path / "lake")
    measured = run["meter_impacts"].dropna(subset="adjusted_savings_kwh")[
        ["event_id", "meter_id", "adjusted_savings_kwh"]
    ]
    sums = measured.merge(pd.read_parquet(tmp_path / "truth")).sum(numeric_only=True)
    assert set(run["event_impacts"].direction) == {"up"}
    assert sums.adjusted_savings_kwh == pytest.approx(sums.metered_savings_kwh, rel=0.3)


def test_an_increase_on_another_clock_is_noticed(tmp_path):
    late = EVENTS.assign(start=["2024-08-14 14:00", "2024-08-21 15:00"], end=["2024-08-14 16:00", "2024-08-21 18:00"])
    cautions = run_study(study_of(tmp_path, shop(1), events=late), tmp_path / "lake")["event_impacts"]
    assert cautions.set_index("event_id").cautions.dropna().to_dict() == {"more": "drop_at_other_hours"}


@pytest.mark.parametrize(("direction", "nominated_kw", "delivered_kwh"), [("", 10, 20), ('direction = "up"', 20, 30)])
def test_full_delivery_is_paid_in_either_direction(tmp_path, direction, nominated_kw, delivered_kwh):
    bids = pd.DataFrame({"resource_id": "all", "event_id": EVENTS.event_id, "bid_kw": 10})
    nominations = pd.DataFrame({"resource_id": ["all"], "month": "2024-08", "nominated_kw": nominated_kw})
    flat = 0 * shop(1) + 60 + small_study.HOURS.hour % 2
    run = run_study(
        study_of(tmp_path, flat, TERMS + direction, bids=bids, nominations=nominations), tmp_path / "lake", "settle"
    )
    settled = run["settlements"].set_index("event_id")[["savings_kwh", "settled_kwh", "realization_rate", "payment"]]
    assert settled.loc["less"].tolist() == pytest.approx([20, 20, 1, 40])
    assert settled.loc["more"].tolist() == pytest.approx([-30, -30, 1, 60])
    statement = run["statements"].iloc[0]
    assert (statement.delivered_kwh, statement.performance_factor) == pytest.approx((delivered_kwh, 10 / nominated_kw))
    assert (statement.capacity_payment, statement.energy_payment) == (50, 50)


@pytest.mark.parametrize(
    ("directions", "setting", "complaint"),
    [
        (["down", "sideways"], "", "should be down, for less load, or up"),
        (["", "up"], "", "'less' is blank"),
        (["down", "down"], 'inputs.events.more_load = ["more"]', "is down, but inputs.events.more_load names it"),
        (["", ""], 'inputs.events.more_load = ["mroe"]', "no event has the id or name 'mroe'"),
    ],
)
def test_a_direction_that_is_in_doubt_is_refused(tmp_path, directions, setting, complaint):
    code, _, errors = command("ingest", study_of(tmp_path, shop(1), setting, EVENTS.assign(direction=directions)))
    assert (code, complaint in " ".join(errors.split())) == (2, True), errors


def test_londons_low_prices_are_load_increases_apart_from_its_high_ones(london, tmp_path):
    assert "Load rose in the events named Low" in " ".join(london.printed.split())
    marked = with_settings(london, tmp_path, "")
    marked.study.write_text(marked.study.read_text().replace("[inputs.events]", '[inputs.events]\nmore_load = ["Low"]'))
    marked = run_study(marked.study, marked.lake)
    program = marked["program_summaries"].query("group_by == 'all'").set_index("direction")
    before = london["program_summaries"].query("group_by == 'event_name'").set_index("group").event_savings_kwh
    assert program.event_savings_kwh.to_dict() == pytest.approx({"down": before["High"], "up": before["Low"]})
    assert program.event_savings_high_kwh["up"] < 0 < program.event_savings_kwh["down"]
