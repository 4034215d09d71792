"""The report, driven in headless Chromium."""

import base64
import shutil
from contextlib import contextmanager

import pytest
from playwright.sync_api import sync_playwright
from pytest import approx

from tests import planted, small_study
from tests.conftest import run_study, with_settings
from tests.stages.impacts import test_designs

QUIET = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
HOSTILE = "</script><img src=x onerror=alert(1)><b>%{x}"


@contextmanager
def opened(file):
    """Fails on any console error, dialog or request for something other than the file."""
    chromium = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    with sync_playwright() as playwright:
        page, faults = playwright.chromium.launch(executable_path=chromium, args=QUIET).new_page(), []
        page.on("console", lambda message: message.type == "error" and faults.append(message.text))
        page.on("request", lambda request: request.resource_type != "document" and faults.append(request.url))
        for kind in ("pageerror", "dialog"):
            page.on(kind, lambda fault: faults.append(fault))
        page.goto(file.as_uri())
        yield page
    assert faults == []


def plotted(page, figure, trace=0):
    return page.evaluate("([id, at]) => document.getElementById(id).plot.data[at]?.y", [figure, trace])


def test_the_first_screen_has_each_events_savings_and_the_warnings(planted_run):
    text = (planted_run.lake / "report" / "index.html").read_text().partition("<form")[0]
    saved_kw = (
        planted_run["event_impacts"].query("event_id == 'evening' and method == 'flexmeter'").savings_kwh.sum() / 3
    )
    assert f"<td>{saved_kw:.1f}</td>" in text
    assert "are in strata with too few non-participants for FLEXmeter" in text
    exported = base64.b64decode(text.partition("base64,")[2].partition('"')[0]).decode()
    assert "'=Flex alert" in exported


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
    for name in ("settle", "evaluate", "assess", "publish", "report"):
        run_study(run.study, run.lake, name)
    with opened(run.lake / "report" / "index.html") as page:
        assert all(page.locator(f"#{name} .bars").count() for name in ("settle", "evaluate", "assess"))
        assert "misses the metered load" in page.locator("#evaluate .warnings").inner_text()
    with opened(next(run.lake.glob("public/*/index.html"))) as page:
        first = page.locator("#cell-charts").inner_html()
        page.select_option("#cell", index=3)
        assert page.locator("#cell-charts").inner_html() != first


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
        assert "Load added in events that asked for more" in page.inner_text("#summary")
