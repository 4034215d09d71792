"""Each customer's page, held against plain arithmetic on its own readings."""

import html
import re

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from drspark.reports.customers.writing import file_name
from tests import small_study
from tests.conftest import Run, command, run_study
from tests.small_study import shedding, shop

EVENTS = {"first": ("2024-08-14 14:00", "2024-08-14 17:00"), "second": ("2024-08-20 14:30", "2024-08-20 16:00")}
SHED_KW = {"Anna": 10, "anna": 20, "../<b>x": 30, "plain-1": 5}
POOL = {f"pool{n}": shop(10 + n) for n in range(20)}
LOADS = {
    name: shedding(shedding(shop(n), *EVENTS["first"], kw), "2024-08-20 14:00", "2024-08-20 16:00", kw)
    for n, (name, kw) in enumerate(SHED_KW.items())
}
RULES = 'settlement.rules = ["caiso_10_in_10"]\n'
BIDS = pd.DataFrame({"resource_id": list(SHED_KW), "event_id": "first", "bid_kw": 8, "price_per_kwh": 0.5})


def pages_of(folder, settings, *options, **inputs):
    study = small_study.write(folder, LOADS | POOL, EVENTS, SHED_KW, settings, **inputs)
    run = run_study(study, folder / "lake", "customers", "--out", folder / "pages", *options)
    pages = [file.read_text() for file in (folder / "pages").iterdir()]
    return run, {html.unescape(re.search("Meter <b>(.*?)</b>", page)[1]): page for page in pages}


def tables_titled(page, title):
    found = re.findall(rf"(?s)<caption>{title}</caption>(.*?)</table>", page)
    return [[[cell.strip() for cell in row.split("<td>")[1:]] for row in table.split("<tr>")[2:]] for table in found]


def by_hand(kwh):
    """The ten working days before the first event, and the ratio of the four to two hours before it."""
    days = pd.bdate_range("2024-07-31", "2024-08-13")
    hourly = pd.DataFrame({day: kwh[f"{day:%F}"].to_numpy() for day in days})
    ratio = kwh["2024-08-14"].to_numpy()[10:13].sum() / hourly.mean(axis=1)[10:13].sum()
    return hourly[14:17].sum(), ratio, ratio * hourly.mean(axis=1)[14:17].to_numpy()


@pytest.fixture(scope="module")
def alone(tmp_path_factory):
    return pages_of(tmp_path_factory.mktemp("alone"), f'{RULES}settlement.resource_by = "meter_id"', bids=BIDS)


def assert_shows_the_rule_as_done_by_hand(page, kwh):
    on_days, ratio, baseline_kwh = by_hand(kwh)
    days, hours = tables_titled(page, "The days used")[0], tables_titled(page, "kWh in each whole hour")[0]
    assert [row[0] for row in days] == [f"{day:%a} {day.day} {day:%b %Y}" for day in on_days.index]
    assert [float(row[2]) for row in days] == approx(on_days.tolist(), abs=1e-3)
    assert f"multiplied by {ratio:.4f}." in page
    assert [float(row[1]) for row in hours] == approx(baseline_kwh, abs=1e-3)
    saved_kwh = baseline_kwh.sum() - kwh["2024-08-14 14:00":"2024-08-14 16:00"].sum()
    assert f"So you saved {saved_kwh:.3f} kWh." in page
    return saved_kwh


def test_a_customer_can_check_its_baseline_and_its_payment_by_hand(alone):
    for name, kwh in LOADS.items():
        saved_kwh = assert_shows_the_rule_as_done_by_hand(alone[1][name], kwh)
        assert f"You earned {0.5 * saved_kwh:.2f}." in alone[1][name]
        assert "Days with an event: 14 Aug 2024." in alone[1][name]


def test_a_page_is_small_and_holds_nothing_of_anyone_else(alone):
    assert set(alone[1]) == set(SHED_KW)
    for name, page in alone[1].items():
        assert [other for other in (*SHED_KW, *POOL) if html.escape(other) in page] == [name]
        assert ("<script" in page, "http:" in page, "<b>x" in page, len(page) < 15_000) == (False, False, False, True)


def test_no_file_system_confuses_two_pages_or_leaves_the_folder(alone):
    names = [file.name for file in (alone[0].lake.parent / "pages").iterdir()]
    assert (len({name.lower() for name in names}), "plain-1.html" in names) == (4, True)
    assert "The ids of 3 would not be safe" in alone[0].printed
    odd = ["a/b", "a_b", "a\\b", "a:b", "..", ".a", "a.", "NUL", "com1.x", "é", "e\u0301", "-rf", "x" * 300, "x" * 301]
    named = [file_name(each, has_twin=False) for each in odd]
    assert len({name.lower() for name in named}) == len(odd)
    assert all(re.fullmatch(r"\w{1,100}~[0-9a-f]{12}\.html", name, re.ASCII) for name in named if name != "a_b.html")


def test_only_drsparks_own_pages_are_replaced(alone, tmp_path):
    write = ["customers", alone[0].study, "--meter", "plain-1", "--out"]
    assert [command(*write, tmp_path)[0] for _ in range(2)] == [0, 0]
    assert [file.read_text() for file in tmp_path.iterdir()] == [alone[1]["plain-1"]]
    (tmp_path / "plain-1.html").write_text("mine")
    code, _, errors = command(*write, tmp_path)
    assert (code, "is left as it is" in errors, (tmp_path / "plain-1.html").read_text()) == (2, True, "mine")
    assert "keeps its table" in command(*write, alone[0].lake / "meters")[2]
    assert "took part in no event" in command("customers", alone[0].study, "--meter", "pool1", "--out", tmp_path)[2]
    assert "no meter 'x'" in command("customers", alone[0].study, "--meter", "x", "--out", tmp_path)[2]


def test_a_meter_of_a_larger_resource_sees_its_own_baseline_and_not_the_resources_payment(tmp_path):
    run, pages = pages_of(tmp_path, f"{RULES}settlement.per_meter = true", bids=BIDS[:1].assign(resource_id="all"))
    saved_kwh = [assert_shows_the_rule_as_done_by_hand(pages[name], kwh) for name, kwh in LOADS.items()]
    assert sum(saved_kwh) == approx(run["settlements"].set_index("event_id").savings_kwh["first"])
    assert all("for a group of customers as a whole" in page and "earned" not in page for page in pages.values())


@pytest.fixture(scope="module")
def measured(tmp_path_factory):
    return pages_of(tmp_path_factory.mktemp("measured"), "impacts.hours_after = 9")


def test_without_a_rule_of_its_own_a_meter_sees_its_part_of_the_measured_saving(measured):
    run, pages = measured
    saved = {
        name: np.array(tables_titled(pages[name], "kWh in each whole hour")[0])[:, 3].astype(float) for name in pages
    }
    assert [saved[name].mean() for name in SHED_KW] == approx(list(SHED_KW.values()), abs=2.5)
    assert sum(map(sum, saved.values())) == approx(
        run["event_impacts"].set_index("event_id").savings_kwh["first"], abs=0.01
    )
    # From 45 days before to 15 after, less the days that either event's phases touch.
    assert "readings of 58 days: 30 Jun to 13 Aug, 16 Aug to 19 Aug, 22 Aug to 30 Aug 2024" in pages["Anna"]


@pytest.mark.slow
def test_spark_writes_the_same_pages(alone, spark, tmp_path):
    run = Run(alone[0].study, alone[0].lake)
    run_study(run.study, run.lake, "customers", "--out", tmp_path, "--engine", "spark")
    assert sorted(file.read_text() for file in tmp_path.iterdir()) == sorted(alone[1].values())


def test_an_estimate_that_was_far_out_before_the_event_says_so(measured, tmp_path):
    closed = LOADS | {"Anna": shedding(LOADS["Anna"], "2024-08-14 08:00", "2024-08-14 14:00", 9)}
    study = small_study.write(tmp_path, closed | POOL, EVENTS, SHED_KW)
    run_study(study, tmp_path / "lake", "customers", "--out", tmp_path / "pages", "--meter", "Anna")
    (page,) = (file.read_text() for file in (tmp_path / "pages").iterdir())
    assert (page.count("So it may be too high"), "may be too high," in measured[1]["Anna"]) == (1, False)


@pytest.fixture(scope="module")
def overlapping(tmp_path_factory):
    """Two events share 15:00 to 16:00. One shop sheds 10 kW in all three hours, one exports, and one is never read."""
    folder = tmp_path_factory.mktemp("overlapping")
    events = {"a": ("2024-08-14 14:00", "2024-08-14 16:00"), "b": ("2024-08-14 15:00", "2024-08-14 17:00")}
    loads = {"shop": shedding(shop(1), *EVENTS["first"], 10), "exporter": shop(2) - 100, "late": shop(3)["2024-08-10":]}
    settings = 'settlement.rules = ["caiso_10_in_10", "nyiso_ecbl"]\nsettlement.resource_by = "meter_id"\n'
    run = run_study(small_study.write(folder, loads | POOL, events, list(loads), settings), folder / "lake")
    return run_study(run.study, run.lake, "customers", "--out", folder / "pages"), folder / "pages"


def test_an_hour_that_two_events_share_counts_once(overlapping):
    run, pages = overlapping
    text = " ".join(html.unescape(re.sub("<[^>]+>", " ", (pages / "shop.html").read_text())).split())
    totals = {name: float(kwh) for kwh, name in re.findall(r"([\d.]+) kWh saved in 2 events, by (rule c|the p)", text)}
    hours = run["baselines"].query("resource_id == 'shop' and rule == 'caiso_10_in_10' and is_event_hour")
    hours = hours.sort_values("event_id").drop_duplicates("hour_start")
    assert totals["rule c"] == approx((hours.baseline_kwh - hours.observed_kwh).sum(), abs=0.006)
    estimate = next(run["meter_impacts"].query("meter_id == 'shop'").itertuples())
    saved_kwh = estimate.hourly_adjusted_counterfactual_kwh - estimate.hourly_observed_kwh
    assert totals["the p"] == approx(saved_kwh[14:17].sum(), abs=0.006)
    assert "With them, the total" not in (run.lake / "report/index.html").read_text()


def test_a_page_claims_no_ratio_that_was_not_measured_and_no_weights_in_a_median(overlapping):
    page = (overlapping[1] / "exporter.html").read_text()
    assert "times the baseline" not in page
    assert "It could not be adjusted" in page
    assert [row[1].endswith("%") for row in (table[0] for table in tables_titled(page, "The days used"))] == [
        True,
        False,
    ] * 2


def test_a_shared_resources_statement_is_nobodys_own_even_if_one_meter_alone_was_called(tmp_path):
    meters = pd.DataFrame({"meter_id": ["called", "idle", "sole"], "zone": ["north", "north", "south"]})
    settings = 'settlement.resource_by = "zone"\nsettlement.capacity = { terms = "pge_cbp", price_per_kw_month = 20 }\n'
    study = small_study.write(
        tmp_path,
        dict.fromkeys(meters.meter_id, LOADS["anna"]),
        EVENTS,
        ["called", "sole"],
        settings,
        meters=meters.assign(sector="non_residential", climate_zone="1", solar=False),
        nominations=pd.DataFrame({"resource_id": ["north", "south"], "month": "2024-08", "nominated_kw": 15}),
    )
    run = run_study(study, tmp_path / "lake", "customers", "--out", tmp_path / "pages")
    called, sole = ((tmp_path / f"pages/{name}.html").read_text() for name in ("called", "sole"))
    assert ("What you earned" in called, "for a group of customers as a whole" in called) == (False, True)
    (total,) = run["statements"].query("resource_id == 'south'").total
    assert re.search(rf"{total}(<[^>]+>|\s)*earned in 1 monthly statement", sole)


def test_a_participant_that_is_withheld_as_a_control_gets_no_page(tmp_path):
    run, pages = pages_of(
        tmp_path, 'settlement.control = { source = "random", share = 0.5 }\nsettlement.rules = ["bawg_control_group"]'
    )
    withheld = set(run["control_meters"].meter_id)
    assert withheld
    assert set(pages) == set(SHED_KW) - withheld
