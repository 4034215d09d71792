"""The examples in conf/, against the simulator that made their data."""

import io
import shutil
from datetime import date
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from pytest import approx

from drspark.simulate import bidders
from tests.conftest import Run, embedded_run, run_study, with_settings

CONF = Path(__file__).parents[3] / "conf"
BIDDERS = bidders.Bidders.drawn()
HOSTILE = "=HYPERLINK(1)"
# Shares of the true saving. The morning load takes out the daily shocks, which leaves noise of about 1.1% of a
# customer's load in an event. In the noisiest group that is 1.6% of the saving. These are three such standard errors,
# for one event and for six.
EVENT_TOLERANCE, SEASON_TOLERANCE = 0.05, 0.02
# In a heat wave the morning load term overstates the reference load, and so the savings. docs/evaluation.md says so.
MORNING_LOAD_BIAS = 0.05


@pytest.fixture(scope="module")
def evaluated(tmp_path_factory):
    return run_study(CONF / "evaluate.toml", tmp_path_factory.mktemp("evaluation"), "evaluate")


@pytest.fixture(scope="module")
def forecast(evaluated):
    return run_study(CONF / "forecast.toml", evaluated.lake, "forecast")


@pytest.fixture(scope="module")
def regressed(evaluated, tmp_path_factory):
    """One of the regression's keys is enough to choose it."""
    run = with_settings(evaluated, tmp_path_factory.mktemp("regression"), "morning_load = true")
    run.study.write_text(run.study.read_text().replace('method = "calibrated"', ""))
    return run_study(run.study, run.lake, "evaluate")


def beside_truth(evaluated):
    """For three groups, each event's impact with the planted one in `truth`."""
    days, _, saved = bidders.program_year()
    found, groups = evaluated["ex_post_events"].set_index(["group", "event_id"]), {}
    for group, members in (
        ("all", slice(None)),
        ("dual=yes", BIDDERS.is_dual.ravel()),
        ("lca=Greater Fresno", BIDDERS.area.ravel() == 1),
    ):
        truth = {day: saved[members, days.index(date.fromisoformat(day))].sum() / 8 for day in bidders.EVENTS}
        groups[group] = found.loc[group].assign(truth=pd.Series(truth))
    return groups


def test_the_default_finds_the_planted_impacts_within_their_errors_and_nearer_than_the_regression(evaluated, regressed):
    for own, other in zip(*(beside_truth(run).values() for run in (evaluated, regressed)), strict=True):
        errors = own.savings_kwh - own.truth
        assert (errors.abs() < 3 * own.savings_se_kwh).all()
        assert (own.savings_se_kwh < 0.01 * own.reference_kwh).all()  # the shock that all customers share
        assert abs(errors.sum()) < min(SEASON_TOLERANCE * own.truth.sum(), (other.savings_kwh - other.truth).sum())
    assert "misses the metered load" not in evaluated.printed


def test_the_regression_recovers_the_planted_impacts_in_every_event_and_group(regressed):
    for own in beside_truth(regressed).values():
        assert (own.savings_kwh > (1 - EVENT_TOLERANCE) * own.truth).all()
        assert own.savings_kwh.sum() > (1 - SEASON_TOLERANCE) * own.truth.sum()
        # The accuracy that docs/evaluation.md states. The next test has the bound that noise alone would allow.
        assert (own.savings_kwh - own.truth < 0.015 * own.reference_kwh).all()
        assert own.truth.between(own.placebo_low_kwh, own.placebo_high_kwh).mean() >= 5 / 6
    assert "misses the metered load" not in regressed.printed


def test_the_regression_overstates_the_planted_impacts_by_its_known_bias(regressed):
    for own in beside_truth(regressed).values():
        assert (own.savings_kwh < (1 + MORNING_LOAD_BIAS + EVENT_TOLERANCE) * own.truth).all()
        assert own.savings_kwh.sum() / own.truth.sum() - 1 == approx(MORNING_LOAD_BIAS, abs=SEASON_TOLERANCE)


def test_a_nearly_noiseless_saving_is_recovered_in_every_hour(tmp_path):
    """Loads are linear in the temperature, plus a shock for each customer and day, so the model can fit them."""
    random, hour = np.random.default_rng(0), np.arange(24)
    days, ids = pd.date_range("2024-05-01", "2024-09-30"), [f"M{number:02d}" for number in range(20)]
    event_days = pd.to_datetime(["2024-07-10", "2024-08-05", "2024-08-17"])  # a Wednesday, a Monday and a Saturday
    level_f = np.where(days.isin(event_days), 94, random.uniform(80, 92, len(days)))
    temp_f = level_f[:, None] + 8 * np.cos(2 * np.pi * (hour - 15) / 24)
    is_off = (days.weekday >= 5) | days.isin(pd.to_datetime(["2024-05-27", "2024-06-19", "2024-07-04", "2024-09-02"]))
    occupied = ((hour >= 8) & (hour < 19)) * np.where(is_off, 0.1, 0.5)[:, None]
    size_kw, cooling = random.uniform(50, 150, (20, 1, 1)), random.uniform(0.005, 0.02, (20, 1, 1))
    kwh = size_kw * (1 + occupied + cooling * (temp_f - 65) + random.normal(0, 0.03, (20, len(days), 1)))
    cut = np.zeros(24)
    cut[14:19] = 0.2, 0.16, 0.12, 0.1, -0.1  # four event hours, then a rebound
    saved = kwh * cut * days.isin(event_days)[:, None] * random.uniform(0.8, 1.2, (20, len(days), 1))
    read = (kwh - saved) * random.normal(1, 1e-4, kwh.shape)

    stamps, event_ids = pd.date_range(days[0], periods=temp_f.size, freq="h", tz="UTC"), event_days.strftime("%F")
    readings = pd.DataFrame(
        {"kwh": read.ravel()}, pd.MultiIndex.from_product([ids, stamps], names=["meter_id", "start"])
    )
    inputs = {
        "readings": readings.reset_index(),
        "weather": pd.DataFrame({"station_id": "S", "time": stamps, "temp_f": temp_f.ravel()}),
        "meters": pd.DataFrame(
            {"meter_id": ids, "sector": "non_residential", "climate_zone": "1", "solar": False, "station_id": "S"}
        ),
        "events": pd.DataFrame({"event_id": event_ids, "start": event_ids + " 14:00", "end": event_ids + " 18:00"}),
        "participation": pd.DataFrame({"meter_id": ids, **dict.fromkeys(event_ids, True)}),
    }
    embedded_run(
        {"timezone": "UTC", "evaluate": {"method": "regression"}}, lake=tmp_path, inputs=inputs, stages=["evaluate"]
    )

    run, true_kwh = Run(None, tmp_path), saved[:, days.isin(event_days)].sum(axis=0)
    hours = run["ex_post_impacts"].query("group == 'all'").pivot(index="event_id", columns="hour_ending").savings_kwh
    # Noise of 0.01% in 20 meters is about 0.03% of the smallest hourly saving. Hours without one get the same bound.
    assert hours.to_numpy() == approx(true_kwh, abs=0.002 * true_kwh[:, 17].min())
    events = run["ex_post_events"].query("group == 'all'").sort_values("event_id")
    assert events.savings_kwh.to_numpy() == approx(true_kwh[:, 14:18].mean(axis=1), rel=0.001)


def test_the_average_leaves_out_the_partial_dispatch_and_the_weekend(evaluated):
    events = evaluated["ex_post_events"].query("group == 'all'").set_index("event_id")
    assert set(events.index[~events.in_average]) == {"2024-07-23", "2024-09-07"}
    average, full = evaluated["ex_post_average_event"].set_index("group").loc["all"], events[events.in_average]
    assert (average.savings_kwh, average.savings_per_customer_kwh) == approx(
        (full.savings_kwh.mean(), full.savings_kwh.mean() / 80)
    )
    assert np.sqrt((full.savings_se_kwh**2).sum()) / 4 < average.savings_se_kwh < full.savings_se_kwh.mean()


def test_groups_add_up_and_percentiles_follow_the_groups_own_errors(evaluated):
    hour = evaluated["ex_post_impacts"].query("event_id == '2024-08-06' and hour_ending == 15")
    by_column = hour.groupby("group_by").savings_kwh.sum()
    assert set(by_column.index) == {"all", "industry", "lca", "size", "dual", "auto_dr"}
    assert by_column.to_numpy() == approx(by_column["all"])
    assert hour.p90_savings_kwh.to_numpy() == approx(hour.savings_kwh + 1.2815516 * hour.savings_se_kwh)
    # Student's t with at least eight days lies between these.
    assert ((hour.placebo_high_kwh - hour.savings_kwh) / hour.savings_se_kwh).between(1.645, 1.86).all()


def test_the_search_takes_the_best_of_those_that_need_no_humidity(regressed):
    tried = regressed["weather_specifications"].query("day_type == 'weekday'").set_index("specification")
    assert sorted(tried.index[tried.reason == "no_humidity"]) == [1, 2, 7, 8, 13, 14]
    assert tried.index[tried.chosen].tolist() == [tried.mape_percent.idxmin()]
    assert "lacks humidity" in regressed.printed
    assert not {*bidders.EVENTS, *bidders.BIP_DAYS} & set(tried.test_days[3].split())


def sheets(run, name, **options):
    return openpyxl.load_workbook(io.BytesIO((run.lake / "workbooks" / f"{name}.xlsx").read_bytes()), **options)


def test_the_workbook_opens_on_the_average_event_and_withholds_small_groups(evaluated):
    table = {row[0]: row for row in sheets(evaluated, "ex_post", data_only=True)["Table"].values}
    assert not any("withholds every figure" in str(first_cell) for first_cell in table)
    hour = evaluated["ex_post_average_hours"].query("group == 'all' and hour_ending == 15").iloc[0]
    assert table[15][1:6] == approx(
        (
            hour.reference_kwh,
            hour.observed_kwh,
            hour.savings_kwh,
            hour.temp_f,
            hour.p10_savings_kwh,
        )
    )
    for name, is_public in (("ex_post", True), ("ex_post_internal", False)):
        for sheet in pd.read_excel(
            evaluated.lake / "workbooks" / f"{name}.xlsx", ["Data", "Events", "Average event"]
        ).values():
            schools = sheet[sheet.Group == "industry=Schools"].filter(regex="kW|kwh|ustomers")  # there are 13
            assert len(schools)
            assert schools.isna().all(axis=None) == is_public


def test_the_forecast_from_derived_weather_grows_with_enrolment_and_heat(forecast):
    rows = forecast["ex_ante_impacts"].query("group == 'all' and day == 'monthly_peak' and hour_ending == 17")
    rows = rows.set_index(["level", "weather", "year", "month"]).sort_index()
    assert (len(rows), rows.savings_kwh.notna().all()) == (2 * 2 * 2 * 12, True)
    assert rows.customers["program", "1-in-2", :, 8].tolist() == approx([88, 96])
    assert rows.reference_kwh["program", "1-in-10", 2025, 8] > rows.reference_kwh["program", "1-in-2", 2025, 8]
    assert sheets(forecast, "ex_ante", read_only=True).sheetnames[0] == "Table"


@pytest.fixture(scope="module")
def next_year(forecast, tmp_path_factory):
    """With the same readings, given scenario weather, an area with a hostile name, and the example as its past."""
    temp_f = {"1-in-2": 78, "1-in-10": 86}
    scenario = pd.DataFrame(
        [
            (
                station,
                weather,
                month,
                hour + 1,
                (level if month != 1 else 94 - level / 2) + 10 * np.sin(hour / 3.82 - 2.3),
            )
            for station in ("KLVK", "KFAT")
            for weather, level in temp_f.items()
            for month in (1, 8, "typical")
            for hour in range(24)
        ],
        columns=["station_id", "weather", "month", "hour_ending", "temp_f"],
    ).astype({"month": str})
    past = shutil.copytree(forecast.lake, tmp_path_factory.mktemp("past") / "lake")
    meters = pd.read_csv(CONF / "example/meters.csv").replace("Greater Bay", HOSTILE)
    inputs = {
        name: {"path": str(next(CONF.glob(f"example/{name}.*")))}
        for name in ("readings", "weather", "participation", "other_events")
    }
    events = pd.read_csv(CONF / "example/events.csv")
    windows = [{"months": [8], "hours": [13, 18]}, {"months": [1], "hours": [16, 21]}]
    study = {
        "name": HOSTILE,
        "timezone": "America/Los_Angeles",
        "inputs": inputs,
        "evaluate": {"method": "regression"},
        "forecast": {"past_lakes": [str(past)], "windows": windows},
    }
    lake = tmp_path_factory.mktemp("next")
    embedded_run(
        study, lake=lake, inputs={"meters": meters, "events": events, "scenario_weather": scenario}, stages=["forecast"]
    )
    return Run(None, lake), scenario


def forecast_and_truth(next_year, weather, month, level):
    """A peak day's 24 rows, the simulator's load in them, and its saving over the event hours."""
    run, scenario = next_year
    temp_f = (
        scenario[(scenario.weather == weather) & (scenario.month == str(month))].temp_f.to_numpy().reshape(2, 1, 24)
    )
    usual = (BIDDERS.usual_kwh(temp_f, np.array([False])) * (~BIDDERS.is_dual | (level == "program")))[:, 0]
    found = run["ex_ante_impacts"].query(
        "group == 'all' and day == 'monthly_peak' and weather == @weather and month == @month and level == @level"
    )
    found, window = found.sort_values("hour_ending"), slice(13, 18) if month == 8 else slice(16, 21)
    return found, usual.sum(axis=0), (usual * BIDDERS.cut[:, 0])[:, window].sum()


@pytest.mark.parametrize(("weather", "month"), [("1-in-2", 8), ("1-in-10", 8), ("1-in-10", 1)])
@pytest.mark.parametrize("level", ["program", "portfolio"])
def test_the_forecast_matches_the_simulator_under_the_scenario_weather(next_year, weather, month, level):
    found, usual_kwh, true_kwh = forecast_and_truth(next_year, weather, month, level)
    assert found.reference_kwh.to_numpy() == approx(usual_kwh, rel=0.03)
    in_event = found.is_event_hour.to_numpy()
    assert found.savings_kwh[in_event].sum() == approx(true_kwh, abs=0.015 * usual_kwh[in_event].sum())


@pytest.mark.parametrize(
    ("weather", "month", "level"),
    [
        ("1-in-2", 8, "program"),
        ("1-in-10", 1, "program"),
        ("1-in-2", 8, "portfolio"),
        ("1-in-10", 8, "portfolio"),
        ("1-in-10", 1, "portfolio"),
    ],
)
def test_the_forecast_saving_is_within_a_twentieth_of_the_simulators(next_year, weather, month, level):
    found, _, true_kwh = forecast_and_truth(next_year, weather, month, level)
    # The reference load may be 3% off, and the share saved in past events has a standard error of about 1% of itself.
    assert found.savings_kwh[found.is_event_hour].sum() == approx(true_kwh, rel=0.05)


def test_the_forecast_saving_in_the_hottest_weather_has_the_known_bias(next_year):
    found, _, true_kwh = forecast_and_truth(next_year, "1-in-10", 8, "program")
    overstated = found.savings_kwh[found.is_event_hour].sum() / true_kwh - 1
    assert overstated == approx(MORNING_LOAD_BIAS, abs=SEASON_TOLERANCE)


def test_an_earlier_lake_gives_the_comparisons_of_section_7(next_year, forecast):
    rows = next_year[0]["ex_ante_comparisons"].sort_values("position")
    assert rows.comparison.value_counts(sort=False).tolist() == [2, 4, 2]
    assert rows.savings_kwh.iloc[0] == approx(forecast["ex_post_average_event"].set_index("group").savings_kwh["all"])
    assert rows.customers[rows.result.str.contains("ex ante, program")].tolist() == approx([88, 80, 80])


def test_users_text_stays_text_in_the_workbooks(next_year):
    for name in ("ex_post", "ex_ante_internal"):
        cells = [
            cell for sheet in sheets(next_year[0], name) for row in sheet for cell in row if HOSTILE in str(cell.value)
        ]
        assert {cell.data_type for cell in cells} == {"s"}


def test_an_hour_that_only_one_customer_was_read_in_is_withheld(evaluated, tmp_path):
    readings = pd.read_parquet(CONF / "example/readings.parquet").astype({"start": "datetime64[us, UTC]"})
    readings = readings[(readings.start != pd.Timestamp("2024-08-06 22:00-07:00")) | (readings.meter_id == "B000")]
    embedded_run(CONF / "evaluate.toml", lake=tmp_path, inputs={"readings": readings}, stages=["evaluate"])
    hours = Run(None, tmp_path)["ex_post_impacts"].query("event_id == '2024-08-06' and group == 'all'")
    assert hours.hour_ending[hours.withheld].tolist() == [23]


def test_the_default_is_right_in_a_heat_wave_and_the_regression_is_warned_of(demo, tmp_path):
    truth_kwh = pd.read_parquet(demo.study.parent / "truth").groupby("event_id").savings_kwh.sum()

    def error_shares(settings):
        run = with_settings(demo, tmp_path / str(len(settings)), settings)
        run = run_study(run.study, run.lake, "evaluate")
        events = run["ex_post_events"].query("group == 'all'").set_index("event_id")
        return run, events.savings_kwh * events.event_hours / truth_kwh - 1

    _, errors = error_shares("")
    assert errors.abs().max() < 0.25
    assert abs(errors @ truth_kwh) < 0.1 * truth_kwh.sum()

    run, errors = error_shares('[evaluate]\nmethod = "regression"')
    (warning,) = (line for line in run.printed.splitlines() if "misses the metered load" in line)
    assert {name for name in errors.index if f"{name} +" in warning} == set(errors.index[errors > 0.5])
    notes = openpyxl.load_workbook(run.lake / "workbooks" / "ex_post.xlsx")["Notes"]
    assert warning.removeprefix("Warning: ") in [cell.value for cell in notes["A"]]

    run, without = error_shares("[evaluate]\nmorning_load = false")
    assert not run["ex_post_customers"].has_morning_load.any()
    assert without.abs().mean() < errors.abs().mean() / 2


@pytest.mark.parametrize("name", ["cambridge", pytest.param("london", marks=[pytest.mark.slow, pytest.mark.no_java])])
def test_evaluate_runs_on_real_data(name, request, tmp_path):
    settings = "[assess]\nday_count = 2\nharsh_day_count = 1\ndraws = 2\ngroup_sizes = [1]\nevents_per_year = []"
    run = with_settings(request.getfixturevalue(name), tmp_path, settings)
    events = (
        run_study(run.study, run.lake, "evaluate")["ex_post_events"]
        .query("group == 'all'")
        .merge(run["events"])
        .set_index("event_id")
    )
    assert events.savings_kwh.notna().all()
    if name == "london":
        by_price = events.groupby("name").savings_percent.mean()
        assert by_price["Low"] < 0 < by_price["High"]
        return
    planted_kw = pd.Series({"jul23": 2519 / 3, "jul24": 2054 / 4, "aug27": 1701 / 2})
    assert planted_kw[events.index].between(events.placebo_low_kwh, events.placebo_high_kwh).all()
    # Buildings share errors, which the sum of their variances would leave out.
    own = run["ex_post_customers"].query("event_id == 'jul23' and reason.isna()").hourly_savings_se_kwh
    hours = run["ex_post_impacts"].query("event_id == 'jul23' and group == 'all'").sort_values("hour_start")
    assert not np.allclose(hours.savings_se_kwh, np.sqrt((np.stack(own) ** 2).sum(axis=0)), rtol=0.1)
    real = run_study(run.study, run.lake, "assess")["placebo_draws"].query(
        "scenario == 'real_events' and method == 'dbp_10_in_10'"
    )
    assert real.true_kwh.sum() == approx((events.reference_kwh * events.event_hours).sum())


def test_the_windows_are_those_of_each_forecast_year_and_the_workbook_slices_the_day(forecast, tmp_path):
    run = Run(tmp_path / "study.toml", shutil.copytree(forecast.lake, tmp_path / "lake"))
    text = forecast.study.read_text().replace('= "example/', f'= "{forecast.study.parent}/example/')
    run.study.write_text(text.partition("windows = ")[0])
    rows = run_study(run.study, run.lake, "forecast")["ex_ante_impacts"]
    rows = rows.query("level == 'portfolio' and weather == '1-in-2' and day == 'monthly_peak' and group == 'all'")
    starts = rows[rows.is_event_hour].groupby(["year", "month"]).hour_ending.min() - 1
    assert list(starts[2025]) == [16, 16, 17, 17, 17, 16, 16, 16, 16, 16, 16, 16]
    assert list(starts[2026]) == [17, 17, 17, 17, 17, 16, 16, 16, 16, 16, 17, 17]
    shares = (rows.savings_kwh / rows.reference_kwh).groupby(rows.is_event_hour)
    assert shares.min()[True] > 2 * shares.max()[False]
    sheet = list(openpyxl.load_workbook(run.lake / "workbooks" / "ex_ante_internal.xlsx")["Slice of day"].values)
    expected = rows.query("year == 2026").sort_values(["month", "hour_ending"]).savings_kwh / 1000
    assert (sheet[16][0], sheet[17][0]) == ("2026, hour ending", "January")
    np.testing.assert_allclose(np.ravel([row[1:] for row in sheet[17:29]]), expected)


@pytest.mark.parametrize("percentiles", ["summed_variances", None])
def test_only_with_summed_variances_do_correlated_areas_add_up_as_independent(
    forecast, percentiles, tmp_path, monkeypatch
):
    monkeypatch.setattr("drspark.stages.forecast.stage._impact_correlation", lambda roster: 0.5)
    run = Run(tmp_path / "study.toml", shutil.copytree(forecast.lake, tmp_path / "lake"))
    text = forecast.study.read_text().replace('= "example/', f'= "{forecast.study.parent}/example/')
    if percentiles:
        text = text.replace("[evaluate]", f'[evaluate]\npercentiles = "{percentiles}"')
    run.study.write_text(text.replace("typical_month = 8", "typical_month = 7"))

    rows = run_study(run.study, run.lake, "forecast")["ex_ante_impacts"].query("level == 'program' and is_event_hour")

    variance = rows.set_index(["group", "weather", "year", "month", "day", "hour_ending"]).savings_se_kwh ** 2
    whole_over_areas = variance["all"] / (variance["lca=Greater Bay"] + variance["lca=Greater Fresno"])
    if percentiles:
        assert np.allclose(whole_over_areas, 1)
    else:
        assert (whole_over_areas > 1.5).all()
