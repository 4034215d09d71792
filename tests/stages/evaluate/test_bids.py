"""The DBP evaluation's bid realization, enrolment and bidding, and its summed variances."""

import io

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from drspark.methods.evaluation.bidding import realization
from tests import small_study
from tests.conftest import run_study, with_settings
from tests.small_study import shedding, shop

DAYS = {"A": "2024-08-20", "B": "2024-08-22"}
EVENTS = {name: (f"{day} 14:00", f"{day} 18:00") for name, day in DAYS.items()}
SHED_KW = {"mill": 20, "works": 10, "store": 2}
BIDS = [
    ("mill", "A", *EVENTS["A"], 25),
    ("mill", "B", "2024-08-22 14:00", "2024-08-22 16:00", 40),
    ("works", "A", *EVENTS["A"], 15),
]


@pytest.fixture(scope="module")
def evaluated(tmp_path_factory):
    folder, loads = tmp_path_factory.mktemp("bids"), {name: shop(seed) for seed, name in enumerate(SHED_KW)}
    for span in EVENTS.values():
        loads = {name: shedding(kwh, *span, SHED_KW[name]) for name, kwh in loads.items()}
    meters = pd.DataFrame({"meter_id": list(loads), "naics": [311, 332, 445], "owner": ["works", "mill", "mill"]})
    study = small_study.write(
        folder,
        loads,
        EVENTS,
        settings='settlement.resource_by = "meter_id"\nevaluate.method = "regression"\nevaluate.withhold.others = 2\n'
        'evaluate.withhold.max_share = 0.9\nevaluate.percentiles = "summed_variances"\n',
        meters=meters.assign(sector="non_residential", climate_zone="1", solar=False),
        bids=pd.DataFrame(BIDS, columns=["resource_id", "event_id", "start", "end", "bid_kw"]),
    )
    return run_study(study, folder / "lake", "evaluate")


def test_table_4_2_of_the_paper():
    rows = pd.DataFrame({"bid_kw": [34.7, 42.2, 46.6, 41.2, 0], "delivered_kw": [43.6, 32.9, 31.0, 35.8, 0]})
    assert realization(rows).round().tolist() == approx([126, 78, 67, 87, np.nan], nan_ok=True)


def test_realization_is_everybodys_impact_over_the_mean_bid(evaluated):
    events = evaluated["ex_post_events"].set_index(["group", "event_id"])
    assert events.bid_kw["all"].to_dict() == {"A": 40, "B": 20}
    assert events.bid_realization_percent["all"].to_dict() == approx({"A": 80, "B": 160}, rel=0.1)
    assert events.bid_realization_percent["industry=Retail stores"].isna().all()
    average = evaluated["ex_post_average_event"].set_index("group")
    assert average.bid_realization_percent["all"] == approx(100 * events.savings_kwh["all"].sum() / 60)
    assert average.bid_realization_percent["industry=Manufacturing"] == approx(100, rel=0.1)
    assert "Realization %" in evaluated.printed


def test_enrolment_and_bidding_are_those_of_tables_2_1_and_2_5(evaluated):
    groups = evaluated["ex_post_enrolment"].set_index("group")
    makers, stores = groups.loc["industry=Manufacturing"], groups.loc["industry=Retail stores"]
    assert (makers.participants, makers.bidders, stores.bidders, stores.bid_kw) == (2, 2, 0, 0)
    assert (makers.max_kw, makers.max_percent, makers.max_per_customer_kw) == approx((120, 200 / 3, 60), rel=0.03)
    assert makers.max_kw + stores.max_kw == approx(groups.max_kw["all"])
    assert makers.bid_kw == approx((4 * 25 + 2 * 40) / 6 + 15)
    assert makers.bid_percent == approx(100 * 45 / makers.max_kw)


def test_the_public_workbook_has_no_bids_and_no_demand_of_a_withheld_group(evaluated):
    public, internal = (
        pd.read_excel(io.BytesIO((evaluated.lake / f"workbooks/{name}.xlsx").read_bytes()), None)
        for name in ("ex_post", "ex_post_internal")
    )
    assert set(internal) - set(public) == {"Bids", "Test days, weekday"}
    assert "Bidders" in set(internal["Enrolment"]) - set(public["Enrolment"])
    maximum = public["Enrolment"].set_index("Group")["Coincident maximum (kW)"]
    assert maximum.notna()[["all", "industry=Manufacturing", "industry=Retail stores"]].tolist() == [True, False, False]


def test_a_bidder_in_several_industries_leaves_their_bids_blank(evaluated, tmp_path):
    run = with_settings(evaluated, tmp_path, "")
    run.study.write_text(run.study.read_text().replace('resource_by = "meter_id"', 'resource_by = "owner"'))
    run = run_study(run.study, run.lake, "evaluate")
    for table in ("ex_post_average_event", "ex_post_enrolment"):
        has_bids = run[table].groupby("group_by").bid_kw.count()
        assert has_bids.to_dict() == {"all": 1, "industry": 0, "size": 1}


def test_the_papers_percentiles_add_up_the_customers_variances(evaluated):
    customers = evaluated["ex_post_customers"]
    variance = {
        name: (np.stack(rows) ** 2).sum(axis=0) for name, rows in customers.groupby("event_id").hourly_savings_se_kwh
    }
    hours = evaluated["ex_post_impacts"].query("group == 'all' and event_id == 'A'").sort_values("hour_start")
    assert hours.savings_se_kwh.to_numpy() == approx(np.sqrt(variance["A"]))
    assert hours.savings_se_kwh.mean() == approx(1.5 * np.sqrt(3), rel=0.25)  # the planted noise
    assert (hours.p90_savings_kwh - hours.savings_kwh).to_numpy() == approx(1.28155 * np.sqrt(variance["A"]), rel=1e-5)
    average = evaluated["ex_post_average_event"].set_index("group").savings_se_kwh["all"]
    assert average == approx(np.sqrt(variance["A"][14:18].sum() + variance["B"][14:18].sum()) / 8)
    assert "too narrow" in evaluated.printed


def test_each_specification_has_its_loads_on_the_test_days(evaluated):
    tried = evaluated["weather_specifications"].dropna(subset="mape_percent")
    loads = evaluated["specification_loads"]
    assert set(loads.specification) == set(tried.specification)
    test_days = pd.to_datetime(tried.test_days.iloc[0].split())
    average = sum(map(shop, range(3))) / 3
    average = average[average.index.normalize().isin(test_days)]
    planted = np.where((np.arange(24) >= 8) & (np.arange(24) < 18), 60, 20)
    for _, of_one in loads.sort_values("hour_ending").groupby("specification"):
        assert of_one.observed_kwh.to_numpy() == approx(average.groupby(average.index.hour).mean().to_numpy())
        assert of_one.predicted_kwh.to_numpy() == approx(planted, abs=0.7)


def test_a_bid_from_nobody_leaves_its_event_blank_and_no_share_reveals_a_withheld_total(evaluated, tmp_path):
    run = with_settings(evaluated, tmp_path, "")
    (tmp_path / "bids.csv").write_text("resource_id,event_id,bid_kw\nmill,A,25\ntypo,A,100\nmill,B,40\n")
    text = run.study.read_text().replace(f"{evaluated.study.parent}/bids.csv", "bids.csv")
    run.study.write_text(text.replace("others = 2", "others = 4"))
    run = run_study(run.study, run.lake, "evaluate")
    assert run["ex_post_events"].query("group == 'all'").sort_values("event_id").bid_kw.tolist() == approx(
        [np.nan, 40], nan_ok=True
    )
    assert run["ex_post_average_event"].bid_kw.isna().all()
    assert run["ex_post_enrolment"].bidders.isna().all()
    assert "A: There is no bid realization" in run.printed
    assert pd.read_excel(run.lake / "workbooks/ex_post.xlsx", "Enrolment")["Share of the maximum (%)"].isna().all()
