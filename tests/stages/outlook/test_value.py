"""Loads without noise, so that every value follows by plain arithmetic."""

import numpy as np
import pandas as pd
import pytest

from tests import homes
from tests.conftest import command, run_study, with_settings

HOURS = pd.date_range("2024-09-01", "2024-11-25", freq="h", tz=homes.TIMEZONE, inclusive="left")
EVENTS = pd.DataFrame(
    [
        ("evening", "2024-10-22 16:00", "2024-10-22 19:00", "down"),
        ("clock change", "2024-11-03 00:00", "2024-11-03 03:00", "down"),
        ("noon", "2024-11-07 11:00", "2024-11-07 13:00", "up"),
    ],
    columns=["event_id", "start", "end", "direction"],
)
PRICE = pd.Series(np.random.default_rng(0).uniform(20, 400, len(HOURS)).round(2), HOURS)
PRICE[PRICE.index.hour.isin([1, 11, 12])] *= -0.2
KG = pd.Series(np.random.default_rng(1).uniform(0, 600, len(HOURS)).round(), HOURS)
SETTINGS = "impacts = { hours_before = 1, hours_after = 2 }\n"


def planted_kwh(event):
    """What each of the four participants saves in each hour, in the event and over its phases."""
    start, end = (HOURS.get_loc(pd.Timestamp(each, tz=homes.TIMEZONE)) for each in (event.start, event.end))
    during = pd.Series(0.0, HOURS)
    during.iloc[start:end] = 1 if event.direction == "down" else -1
    net = during.copy()
    net.iloc[[start - 1, end, end + 1]] = -during.iloc[start] * np.array([0.2, 0.5, 0.25])
    return during, net


PLANTED = {event.event_id: planted_kwh(event) for event in EVENTS.itertuples()}


def inputs(noise_kw=0):
    saved_kwh, random = sum(net for _, net in PLANTED.values()), np.random.default_rng(2)
    ids = [f"m{number:02d}" for number in range(24)]
    loads = (
        (2 + number / 8) * (1 + HOURS.hour / 10) - saved_kwh * (number < 4) + random.normal(0, noise_kw, len(HOURS))
        for number in range(24)
    )
    temp_f = 70 + 12 * np.sin(np.arange(len(HOURS)) / 3.82) + np.random.default_rng(0).normal(0, 4, len(HOURS))
    described = {"sector": "residential", "climate_zone": "3", "solar": False, "node": ["A", "B", "B", "B"] * 6}
    return {
        "readings": pd.concat(
            pd.DataFrame({"meter_id": name, "start": HOURS, "kwh": kwh}) for name, kwh in zip(ids, loads, strict=True)
        ),
        "weather": pd.DataFrame({"station_id": "S", "time": HOURS, "temp_f": temp_f.round(1)}),
        "meters": pd.DataFrame({"meter_id": ids, **described}),
        "events": EVENTS,
        "participation": pd.DataFrame({"meter_id": ids[:4]}).merge(EVENTS[["event_id"]], "cross"),
        "prices": PRICE.rename("price_per_mwh").rename_axis("start").reset_index(),
        "emissions": KG.rename("kg_per_mwh").rename_axis("start").reset_index(),
    }


def worth(rates, phase=1):
    return {event_id: 4 * (kwh[phase] * rates).sum() / 1000 for event_id, kwh in PLANTED.items()}


@pytest.fixture(scope="module")
def valued(tmp_path_factory):
    folder = tmp_path_factory.mktemp("valued")
    return run_study(homes.write(folder, inputs(), SETTINGS), folder / "lake", "value")


def with_prices(valued, folder, prices, settings=""):
    run = with_settings(valued, folder, settings)
    prices.to_csv(folder / "prices.csv", index=False)
    run.study.write_text(run.study.read_text().replace(f"{valued.study.parent}/prices", "prices"))
    return run.study, run.lake, "value"


def test_value_is_each_hours_saving_times_its_price_across_a_clock_change_and_below_zero(valued):
    assert PLANTED["clock change"][0].sum() == 4
    assert worth(PRICE, 0)["noon"] > 0  # for using more while the price was negative
    events = valued["event_values"].set_index("event_id")
    assert events.value.to_dict() == pytest.approx(worth(PRICE), abs=1e-6)
    assert events.event_hours_value.to_dict() == pytest.approx(worth(PRICE, 0), abs=1e-6)
    assert events.co2_kg.to_dict() == pytest.approx(worth(KG), abs=1e-6)
    assert valued["season_values"].value[0] == pytest.approx(sum(worth(PRICE).values()), abs=1e-6)


def test_capacity_losses_costs_and_payments_give_the_benefit_cost_ratio(valued, tmp_path):
    settings = """value = { line_loss_share = 0.2, capacity_price_per_kw_year = 70, administration_cost = 100 }
settlement = { rules = ["plain"], define.plain = { days = 3 }, capacity = { method = "energy", price_per_kwh = 2 } }"""
    run = with_settings(valued, tmp_path, settings)
    run = run_study(run.study, run.lake, "value")
    season, credited = run["season_values"].iloc[0], run["credited_savings"].set_index("event_id")
    assert season.capacity_value == pytest.approx(4 * 70 / 0.8)
    assert credited.credited_kwh["evening"] == pytest.approx(credited.measured_kwh["evening"]) == 12
    assert season.incentive_cost == float(run["statements"].total.sum()) > 50
    benefit = (sum(worth(PRICE).values()) + 4 * 70) / 0.8
    assert season.benefit_cost_ratio == pytest.approx(benefit / (100 + season.incentive_cost))


def test_each_location_has_its_own_prices(valued, tmp_path):
    prices = pd.concat(
        [inputs()["prices"].assign(location="A"), inputs()["prices"].assign(location="B", price_per_mwh=7)]
    )
    study, lake, name = with_prices(valued, tmp_path, prices)
    code, _, errors = command(name, study)
    assert code == 2
    assert "value.location_by" in errors
    study.write_text(study.read_text() + 'value.location_by = "node"')
    found = run_study(study, lake, name)["event_values"].set_index("event_id").value
    assert found.to_dict() == pytest.approx(worth((PRICE + 3 * 7) / 4), abs=1e-6)


def test_a_missing_price_is_never_zero(valued, tmp_path):
    prices = inputs()["prices"][HOURS != "2024-10-22 19:00"]
    run = run_study(*with_prices(valued, tmp_path, prices, "value.incentive_cost = 5"))
    events, season = run["event_values"].set_index("event_id"), run["season_values"].iloc[0]
    assert np.isnan(events.value["evening"])
    assert events.reason.dropna().to_dict() == {"evening": "no_price"}
    assert events.event_hours_value["evening"] == pytest.approx(worth(PRICE, 0)["evening"])
    assert season.value == pytest.approx(worth(PRICE)["noon"] + worth(PRICE)["clock change"], abs=1e-6)
    assert (season.events_left_out, np.isnan(season.benefit_cost_ratio)) == (1, True)
    assert "evening: The prices lack all or part of 1 of its hours, the first from 2024-10-22 19:00" in run.printed


def test_prices_of_other_days_are_refused(valued, tmp_path):
    study, _, name = with_prices(valued, tmp_path, inputs()["prices"][:100])
    code, _, errors = command(name, study)
    assert code == 2
    assert "prices.csv: no hour of any event is in this series" in errors


@pytest.mark.parametrize("method", ["flexmeter", "experiment"])
def test_at_one_price_the_interval_is_that_of_the_saving(method, tmp_path):
    frames = inputs(noise_kw=0.2)
    frames["prices"]["price_per_mwh"] = -500
    if method == "experiment":
        frames["participation"] = frames["meters"][["meter_id"]].assign(assignment=["treated"] * 4 + ["control"] * 20)
    run = run_study(homes.write(tmp_path, frames, SETTINGS), tmp_path / "lake", "value")
    net = run["event_phases"].query("phase == 'net' and method == @method").set_index("event_id")
    events = run["event_values"].set_index("event_id")
    assert (net.savings_high_kwh > net.savings_kwh + 0.5).all()
    assert events.value_low.to_dict() == pytest.approx((-0.5 * net.savings_high_kwh).to_dict(), rel=1e-5)


def test_a_stratum_without_a_figure_is_said_to_be_left_out_and_is_scaled_for(tmp_path):
    frames = inputs()
    frames["meters"].loc[3, "climate_zone"] = "14"
    settings = SETTINGS.replace("{", '{ methods = ["flexmeter"],') + 'settlement.rules = ["pjm_cbl"]'
    run = run_study(homes.write(tmp_path, frames, settings), tmp_path / "lake", "value")
    evening = run["event_values"].set_index("event_id").loc["evening"]
    assert (evening.value, evening.scaled_value) == pytest.approx(worth(PRICE)["evening"] * np.array([0.75, 1]))
    assert run["credited_savings"].set_index("event_id").measured_kwh["evening"] == pytest.approx(12)
    assert "The values are of the 75% of the participants who were measured" in run.printed


def test_the_prices_of_another_place_are_not_used_unasked(valued, tmp_path):
    study, lake, name = with_prices(
        valued, tmp_path, inputs()["prices"].assign(location="Z"), 'value.location_by = "node"\n'
    )
    assert "no row has the location 'A'" in command(name, study)[2]
    study.write_text(study.read_text() + 'inputs.prices.location = "Z"')
    assert run_study(study, lake, name)["season_values"].value[0] == pytest.approx(sum(worth(PRICE).values()), abs=1e-6)
