"""The report, driven in headless Chromium."""

import codecs
import re
import shutil
from contextlib import contextmanager

import pandas as pd
import pytest
from playwright.sync_api import expect, sync_playwright
from pytest import approx

from drspark.methods.cautions.codes import SENTENCES
from tests import planted, small_study
from tests.conftest import Run, embedded_run, run_study, with_settings
from tests.small_study import shedding, shop
from tests.stages.impacts import test_designs

QUIET = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
RULES = ["caiso_10_in_10", "dbp_10_in_10", "pjm_high_4_of_5"]
HOSTILE = "</script><img src=x onerror=alert(1)><b>%{x}"


def is_fetched(request):
    """A picture that the page has made itself has an address too."""
    return request.resource_type != "document" and not request.url.startswith("blob:")


@contextmanager
def opened(file, width=1280):
    """Fails on any console error, dialog or request for something other than the file."""
    chromium = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    with sync_playwright() as playwright:
        page, faults = playwright.chromium.launch(executable_path=chromium, args=QUIET).new_page(), []
        page.on("console", lambda message: message.type == "error" and faults.append(message.text))
        page.on("request", lambda request: is_fetched(request) and faults.append(request.url))
        for kind in ("pageerror", "dialog"):
            page.on(kind, lambda fault: faults.append(fault))
        page.set_viewport_size({"width": width, "height": 900})
        page.goto(file.as_uri())
        yield page
    assert faults == []


def plotted(page, figure, trace=0):
    return page.evaluate("([id, at]) => document.getElementById(id).plot.data[at]?.y", [figure, trace])


def test_the_first_screen_adds_up_the_method_and_its_stand_in_and_says_so(planted_run):
    text = (planted_run.lake / "report" / "index.html").read_text().partition("<nav")[0]
    kwh = planted_run["event_impacts"].groupby("event_id").savings_kwh.sum()
    assert planted_run["event_impacts"].method.nunique() == 2
    assert all(f"<td>{figure:.1f}</td>" in text for figure in (kwh["evening"], kwh["evening"] / 3, kwh.sum()))
    assert f"<strong>{kwh.sum():.0f} kWh</strong>" in text
    assert "are in strata with too few non-participants for FLEXmeter" in text


@pytest.mark.slow
@pytest.mark.no_java
def test_choosing_an_event_or_a_stratum_changes_the_charts(demo):
    hourly = demo["hourly_impacts"].sort_values("hour_start")
    with opened(demo.lake / "report" / "index.html") as page:
        first = plotted(page, "participants")
        page.select_option("#event", "E4")
        sums = hourly.query("event_id == 'E4'").groupby("hour_start")[["savings_kwh", "meters"]].sum()
        assert plotted(page, "participants") != first
        assert plotted(page, "savings") == approx((sums.savings_kwh / sums.meters).tolist(), abs=1e-3)
        page.select_option("#stratum", label="Residential, zone 12, solar")
        own = hourly.query("event_id == 'E4' and stratum == 'residential/12/solar'")
        assert plotted(page, "comparison") == approx(
            (own.comparison_observed_kwh / own.comparison_meters).tolist(), abs=1e-2
        )
        page.click("a[data-event=E2]")
        assert page.input_value("#event") == "E2"
        assert page.evaluate("[...document.querySelectorAll('figure')].every(each => each.plot.data.length)")


@pytest.mark.slow
@pytest.mark.no_java
def test_every_stratum_of_every_event_can_be_shown_and_names_stay_text(tmp_path):
    frames = planted.inputs()
    frames["meters"] = frames["meters"].replace({"climate_zone": {"3": HOSTILE}})
    renamed = {name: frames[name].replace({"noon": HOSTILE, "Test": HOSTILE}) for name in ("events", "participation")}
    run = run_study(planted.write(tmp_path, **frames | renamed), tmp_path / "lake")
    with opened(run.lake / "report" / "index.html") as page:
        for event in range(3):
            for stratum in range(4):
                page.select_option("#event", index=event)
                page.select_option("#stratum", index=stratum)
        assert page.locator("img, b").count() == 0
        assert page.locator("a[data-event]").first.inner_text().startswith(HOSTILE)
        assert page.locator("#overview .xtick").first.text_content()[:30] == HOSTILE[:30]


@pytest.mark.slow
@pytest.mark.no_java
def test_londons_161_events_fit(london):
    with opened(london.lake / "report" / "index.html") as page:
        page.select_option("#event", index=160)
        assert len(plotted(page, "overview", 1)) == page.locator("#event option").count() == 161
        assert page.locator("#summary").bounding_box()["height"] < 1100


@pytest.mark.slow
@pytest.mark.no_java
def test_other_results_and_the_public_page_are_drawn(demo, tmp_path):
    assess = "[assess]\nday_count = 1\ndraws = 1\ngroup_sizes = [5]\nevents_per_year = []\nmax_meters = 60"
    run = with_settings(demo, tmp_path, f'{assess}\n[evaluate]\nmethod = "regression"')
    for name in ("settle", "evaluate", "assess", "publish", "predict", "target", "forecast", "qualify", "report"):
        run_study(run.study, run.lake, name)
    run_study(run.study, run.lake, "customers", "--out", tmp_path / "pages")
    with opened(run.lake / "report" / "index.html") as page:
        assert all(page.locator(f"#{name} .bars").count() for name in ("settle", "evaluate", "assess"))
        assert "misses the metered load" in page.locator("#evaluate .warnings").inner_text()
        text = page.inner_text("body")
        assert "CV(RMSE) is the typical error" in text
        assert [sentence for sentence in SENTENCES.values() if text.count(sentence.partition(" (see")[0]) > 1] == []
        # Only the names of rules and methods, which users write in their studies, and of a paper's variables.
        names = set(run["accuracy"].method.str.split().str[0]) | {"Los_Angeles"}
        names |= set(re.findall(r"\w+", " ".join(run["weather_specifications"].variables)))
        assert set(re.findall(r"\w+_\w+|[a-z]{4,}\.[a-z]+|\w+/\d+/\w+", text)) - names == set()
        page.evaluate(MEASURE_WHEN_PRINTED)
        page.pdf()
        assert page.evaluate("[printed.spill, printed.tooWide]") == [[], 0]
    with opened(next((tmp_path / "pages").iterdir()), width=390) as page:
        assert (page.locator("svg").count(), page.evaluate("document.documentElement.scrollWidth")) == (5, 390)
    with opened(next(run.lake.glob("public/*/index.html"))) as page:
        first = page.locator("#cell-charts").inner_html()
        page.select_option("#cell", index=3)
        assert page.locator("#cell-charts").inner_html() != first


@pytest.mark.slow
@pytest.mark.no_java
def test_an_experiment_with_phases_and_both_directions_is_drawn(tmp_path):
    loads, assigned = test_designs.rotating_hold_out()
    settings = f'{test_designs.PHASES}inputs.events.more_load = ["E2"]'
    study = small_study.write(tmp_path, loads, test_designs.EVENTS, settings=settings, participation=assigned)
    with opened(run_study(study, tmp_path / "lake").lake / "report" / "index.html") as page:
        for event_id, hours in (("E1", 24), ("E2", 24), ("E3", 48)):
            page.select_option("#event", event_id)
            assert len(plotted(page, "comparison")) == hours
        page.select_option("#event", "E1")
        # Twenty of the 24 add 2 kW before the event, and 3 kW after it.
        two_before, one_before, _, _, one_after, two_after, _ = plotted(page, "types", trace=1)
        assert [(two_before + one_before) / 2, (one_after + two_after) / 2] == approx([-5 / 3, -2.5], abs=0.8)
        assert (page.locator("#phases").is_visible(), page.locator("#match").is_visible()) == (True, False)
        assert "1 event asked for more load" in page.inner_text("#summary")
        assert "Load added in events that asked for more" in page.inner_text("#events")


@pytest.fixture(scope="module")
def priced(tmp_path_factory):
    """Both methods, and three rules with bids."""
    folder, days = tmp_path_factory.mktemp("priced"), pd.bdate_range("2024-08-05", periods=7)
    events = {f"E{n}": (f"{day:%F} 14:00", f"{day:%F} 17:00") for n, day in enumerate(days, 1)}
    loads = {f"shop{n}": shop(n) for n in range(24)}
    for kw, span in enumerate(events.values(), 10):
        loads |= {name: shedding(loads[name], *span, kw) for name in list(loads)[:4]}
    settings = f'impacts.methods = ["flexmeter", "calibrated"]\nsettlement.rules = {RULES}'
    bids = pd.DataFrame({"resource_id": "all", "event_id": list(events), "bid_kw": 40, "price_per_kwh": 0.5})
    prices = pd.DataFrame({"start": small_study.HOURS, "price_per_mwh": 200})
    study = small_study.write(folder, loads, events, list(loads)[:4], settings, bids=bids, prices=prices)
    rows = pd.read_csv(folder / "events.csv").assign(name="=Flex ± alert")
    rows.to_csv(folder / "events.csv", index=False)
    embedded_run(study, stages=["value", "report"])
    return Run(study, folder / "lake")


def shown(page):
    """The pickers, and whether the heading, the sentence and the charts are all of that event."""
    choice = [page.input_value(f"#{name}") for name in ("event", "stratum", "method")]
    texts = [page.inner_text(each) for each in ("#story", "#participants figcaption", "#weekday figcaption")]
    return choice, page.inner_text("#chosen").startswith(f"Event {choice[0]},") and all(
        each.startswith(choice[0]) for each in texts
    )


@pytest.mark.slow
@pytest.mark.no_java
def test_links_and_the_back_button_lead_to_the_charts_that_the_pickers_name(priced, tmp_path):
    report, group = priced.lake / "report" / "index.html", "Non-residential, zone 1"
    (elsewhere := tmp_path / "elsewhere.html").write_text("<p>Another page")
    third = priced["event_impacts"].query("event_id == 'E3' and method == 'calibrated'").iloc[0]
    with opened(report) as page:
        for name, value in (("event", "E3"), ("stratum", group), ("method", "calibrated")):
            page.select_option(f"#{name}", value)
        address, bars = page.url, plotted(page, "savings")
        assert (
            f"saved {third.savings_kwh:.1f} kWh in its hours (90% interval: {third.savings_low_kwh:.1f} to"
            in page.inner_text("#story")
        )
        for leave in (lambda: None, lambda: page.click("nav a[href='#left-out']")):
            leave()
            page.goto(elsewhere.as_uri())
            page.go_back()
            assert (shown(page), plotted(page, "savings")) == ((["E3", group, "calibrated"], True), bars)
        page.click("#summary a[data-event=E5]")
        assert shown(page) == (["E5", "All participants", "flexmeter"], True)
        page.go_back()
        assert shown(page) == (["E3", group, "calibrated"], True)
        page.goto(elsewhere.as_uri())
        page.goto(address)
        assert (shown(page), plotted(page, "savings")) == ((["E3", group, "calibrated"], True), bars)
        assert 0 <= page.locator("#chosen").bounding_box()["y"] < 200
        page.goto(f"{report.as_uri()}#event=E99")
        expect(page.locator("#unknown")).to_contain_text("no event “E99”")


@pytest.mark.slow
@pytest.mark.no_java
def test_credits_and_payments_stand_beside_the_measured_saving_and_all_can_be_saved(priced):
    totals = priced["settlement_totals"].groupby("rule")[["savings_kwh", "payment"]].sum()
    by_method = priced["event_impacts"].groupby("method").savings_kwh.sum()
    with opened(priced.lake / "report" / "index.html") as page:
        first = page.inner_text("#summary")
        assert f"credit from {totals.savings_kwh.min():,.0f} kWh ({totals.savings_kwh.idxmin()})" in first
        assert f"all participants is {by_method['flexmeter']:,.0f} kWh" in first
        assert f"payment is {totals.payment.min():,.2f} to {totals.payment.max():,.2f}" in first
        assert f"“calibrated” finds {by_method['calibrated']:,.0f} ±" in first
        assert f"What was it worth?\n{0.2 * by_method['flexmeter']:,.0f}\n" in first

        assert page.get_by_text("Download as CSV").count() == page.locator("table").count()
        assert page.get_by_text("Save as image").count() == page.locator("figure").count()
        with page.expect_download() as table:
            page.click("#summary >> text=Download as CSV")
        rows = pd.read_csv(table.value.path())
        assert table.value.path().read_bytes().startswith(codecs.BOM_UTF8)
        assert list(rows) == page.locator("#summary th").all_inner_texts()
        assert (rows.Event[0], rows["Saved kWh"].iloc[-1]) == ("E1 (=Flex ± alert)", round(by_method["flexmeter"], 1))
        with page.expect_download() as picture:
            page.click("#savings >> text=Save as image")
        assert picture.value.suggested_filename.startswith("E1_FLEXmeter_Hourly_saving")
        assert picture.value.path().read_bytes().startswith(b"\x89PNG")

        each_event = page.locator("#settle .listing").last
        assert each_event.locator("tbody tr:visible").count() == 12
        each_event.get_by_text("Show all 21 rows").click()
        assert each_event.locator("tbody tr:visible").count() == 21


@pytest.mark.slow
@pytest.mark.no_java
def test_a_phone_shows_every_events_saving_and_says_where_a_table_goes_on(priced):
    with opened(priced.lake / "report" / "index.html", width=390) as page:
        assert page.evaluate("document.documentElement.scrollWidth") == 390
        savings = [cell.bounding_box() for cell in page.locator("#summary tbody td:nth-child(5)").all()]
        assert [0 < box["x"] + box["width"] <= 390 for box in savings] == [True] * 7
        assert page.locator("#events .listing").first.get_by_text("Scroll sideways").is_visible()


MEASURE_WHEN_PRINTED = """addEventListener("beforeprint", () => {
  const box = (element) => element.getBoundingClientRect(), page = box(document.body);
  const figures = [...document.querySelectorAll("figure:not([hidden])")];
  const fontSize = (element) => parseFloat(getComputedStyle(element).fontSize);
  window.printed = {
    spill: figures.filter((each) => box(each.querySelector("svg")).width > box(each).width + 1).map((each) => each.id),
    tooWide: [...document.querySelectorAll("table")].filter((each) => box(each).right > page.right + 1).length,
    width: page.width,
    firstScreen: box(document.getElementById("summary")).bottom - page.top,
    pixels: Math.min(...[...document.querySelectorAll("p.totals, td")].map(fontSize)),
    rows: [...document.querySelectorAll("#settle tbody tr")].filter((each) => each.offsetHeight).length,
  };
})"""


@pytest.mark.slow
@pytest.mark.no_java
@pytest.mark.parametrize("width", [390, 900, 950, 1600])
def test_from_any_window_the_first_screen_prints_as_one_page_and_no_chart_covers_another(priced, width):
    with opened(priced.lake / "report" / "index.html", width) as page:
        on_screen = page.locator("#savings svg").first.bounding_box()["width"]
        page.evaluate(MEASURE_WHEN_PRINTED)
        page.pdf(format="Letter")
        printed = page.evaluate("printed")
        assert (printed["spill"], printed["tooWide"], printed["rows"]) == ([], 0, 3 + 21)
        # At 96 pixels an inch, inside margins of 12 mm: A4's width, Letter's height, and 9 points.
        assert (printed["width"] <= 703, printed["firstScreen"] <= 965, printed["pixels"] >= 12) == (True, True, True)
        assert page.locator("#savings svg").first.bounding_box()["width"] == on_screen
