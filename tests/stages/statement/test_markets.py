"""Two sites use 40 kW, unevenly within each hour, and cut back in two events. The figures are by hand."""

import re
import shutil
from decimal import Decimal

import numpy as np
import openpyxl
import pandas as pd
import pytest
from pytest import approx

from tests import planted
from tests.conftest import command, run_study, with_settings
from tests.shared_data import ROOT

TIMES = pd.date_range("2024-06-01", "2024-09-02", freq="15min", tz=planted.TIMEZONE, inclusive="left")
QUARTERS = np.tile([4.0, 8.0, 12.0, 16.0], len(TIMES) // 4)
EVENTS = {"first": ("2024-08-20 16:00", "2024-08-20 18:00"), "second": ("2024-08-21 16:30", "2024-08-21 17:00")}
SETTINGS = """
[settlement]
rules = ["pge_cbp", "ercot_mid_8_of_10", "nyiso_ecbl", "gb_bl01", "firm_service_level"]
resource_by = "account"
"""
CBP = """[settlement.capacity]
terms = "pge_cbp"
price_per_kw_month = 20
"""


def inputs():
    called = np.any([(start <= TIMES) & (end > TIMES) for start, end in EVENTS.values()], axis=0)
    noise = 1 + 1e-7 * np.random.default_rng(0).integers(-9, 9, len(TIMES))  # or the meters would seem stuck
    kwh = pd.Series(QUARTERS * (1 - called / 2) * noise, TIMES)
    erratic = kwh * np.random.default_rng(1).uniform(0.3, 1.7, len(TIMES) // 4).repeat(4)
    series = {
        "fine": kwh,
        "hourly": kwh.resample("h").sum(),
        "small": kwh.drop(kwh["2024-08-20 17:00":"2024-08-20 17:45"].index) / 10,
    }
    series |= {"large": 0.9 * kwh, "prospect": erratic.resample("h").sum()}
    meters = {"meter_id": list(series), "account": ["A", "B", "C", "C", "D"], "firm_kw": [25, 25, 2.5, 22.5, None]}
    return {
        "readings": pd.concat(
            pd.DataFrame({"meter_id": name, "start": each.index, "kwh": each}) for name, each in series.items()
        ),
        "weather": pd.DataFrame(
            {"station_id": "KOAK", "time": TIMES[::4], "temp_f": 70 + 9 * np.sin(np.arange(len(TIMES) // 4) / 3.82)}
        ),
        "meters": pd.DataFrame(meters).assign(site_id=meters["account"], station_id="KOAK"),
        "events": pd.DataFrame([(name, *span) for name, span in EVENTS.items()], columns=["event_id", "start", "end"]),
        "participation": pd.DataFrame(
            [(each, name) for each in list(series)[:4] for name in EVENTS], columns=["meter_id", "event_id"]
        ),
    }


def study_in(folder, settings, **more):
    study = planted.write(folder, **inputs(), **more)
    study.write_text(study.read_text().replace('impacts.summarize_by = ["lse"]\n', "") + settings)
    return study


@pytest.fixture(scope="module")
def settled(tmp_path_factory):
    nominations = pd.DataFrame(
        {"Resource": ["A", "A", "C"], "Month": ["Aug 2024", "2024-09", "2024-08-01"], "Nomination (kW)": 20}
    )
    study = study_in(tmp_path_factory.mktemp("markets"), SETTINGS + CBP, nominations=nominations)
    return run_study(study, study.parent / "lake", "settle")


def changed(run, folder, *replacements):
    run = with_settings(run, folder, "")
    text = run.study.read_text()
    for old, new in replacements:
        text = re.sub(old, new, text)
    run.study.write_text(text)
    return run


@pytest.mark.parametrize(
    ("rule", "resource", "baseline_kwh", "observed_kwh"),
    [
        ("ercot_mid_8_of_10", "A", 28, 14),
        ("gb_bl01", "A", 28, 14),
        ("pge_cbp", "A", 20, 14),
        ("ercot_mid_8_of_10", "B", 20, 13),
        ("firm_service_level", "A", 12.5, 14),
    ],
)
def test_a_half_hour_event_is_settled_in_the_rules_intervals_where_the_readings_allow(
    settled, rule, resource, baseline_kwh, observed_kwh
):
    row = settled["settlements"].query("rule == @rule and resource_id == @resource and event_id == 'second'").iloc[0]
    assert (row.baseline_kwh, row.observed_kwh) == approx((baseline_kwh, observed_kwh), rel=1e-5)
    assert ("coarser_intervals" in (row["flags"] or "")) == (resource == "B")


@pytest.mark.parametrize("alone", ['resource_by = "meter_id"', 'resource_by = "account"\nper_meter = true'])
def test_meters_that_are_settled_alone_get_the_same(settled, tmp_path, alone):
    run = changed(
        settled,
        tmp_path,
        ('resource_by = "account"', alone),
        (r"(?s)\[settlement.capacity.*", ""),
        (".*nominations.*", ""),
    )
    run_study(run.study, run.lake, "settle")
    for table in ("settlements", "five_minute_settlements")[: 1 + ("per_meter" in alone)]:
        found, expected = (
            each[table].replace({"resource_id": {"fine": "A", "hourly": "B"}}).query("resource_id in ('A', 'B')")
            for each in (run, settled)
        )
        key = [name for name in ("rule", "event_id", "resource_id", "interval_start") if name in found]
        np.testing.assert_allclose(
            *(each.sort_values(key)[["baseline_kwh", "settled_kwh"]] for each in (found, expected)), atol=1e-6
        )
    assert run["statements"].empty


def test_a_statement_pays_by_tier_and_not_for_the_meter_that_was_not_read(settled):
    statements = settled["statements"].query("rule == 'ercot_mid_8_of_10'").sort_values(["resource_id", "month"])
    # $400 over 2.5 hours. A delivers its 20 kW in two, and 28 kW in the half. C lacks a tenth of its load in one.
    expected = [("A", 404, "final"), ("A", 400, "provisional"), ("B", 0, "final"), ("C", 388, "incomplete")]
    assert [(row.resource_id, round(row.total), row.status) for row in statements.itertuples()] == expected
    assert "no_nomination" in statements.notes.iloc[2]
    lines = settled["statement_lines"]
    added = lines.groupby(["rule", "resource_id", "month"]).amount.sum()
    assert added.to_dict() == settled["statements"].set_index(["rule", "resource_id", "month"]).total.to_dict()
    assert (lines.quantity * lines.price * lines.factor - lines.amount.astype(float)).abs().max() < 0.01
    sheet = openpyxl.load_workbook(settled.lake / "workbooks" / "statements.xlsx")["Lines"]
    header, *rows = sheet.values
    assert sum(row[header.index("Amount")] for row in rows) == approx(float(lines.amount.sum()))
    times = [(row[header.index("Hour start")], row[header.index("UTC offset (hours)")]) for row in rows]
    instants = {pd.Timestamp(time, tz="UTC") - pd.Timedelta(hours=offset) for time, offset in times if time}
    assert instants == set(lines.hour_start.dropna())
    assert command("audit", settled.study)[0] == 0


def test_a_firm_service_level_is_paid_for_its_potential_and_charged_for_its_excess(settled, tmp_path):
    run = changed(settled, tmp_path, ('terms = "pge_cbp"', 'terms = "pge_bip"'), (".*nominations.*", ""))
    row = (
        run_study(run.study, run.lake, "statement")["statements"]
        .query("resource_id == 'A'")
        .sort_values("month")
        .iloc[2]
    )
    # 15 kW over the level, at $20. Its last quarter-hours use 8 kWh where 6.25 is allowed, three times, at $6.
    assert (row.capacity_payment, row.excess_charge) == (Decimal("300.00"), Decimal("-31.50"))


def test_explain_shows_the_new_steps(settled):
    printed = command("explain", settled.study, "--event", "second", "--resource", "A")[1]
    assert re.search(
        r"Tue 2024-08-20 +chosen +40\.0000 +40\.0000 +0\.1000", printed
    )  # 20 kWh, and two hours' added back
    assert re.search(r"08-21 16:45 +event +16\.0000 +16\.0000 +8\.0000", printed)
    assert "Whole-day kWh" in printed


@pytest.mark.parametrize(
    ("replacement", "message"),
    [
        (
            (r"rules = .*", 'rules = ["x"]\ndefine.x.interval_minutes = 15'),
            "settlement.define.x.interval_minutes is 15.*resource 'B'",
        ),
        (
            ('resource_by = "account"', ""),
            r"nominations\.\w+: a nomination is for an unknown resource.*'A', month=2024-08",
        ),
        (("price_per_kw_month = 20", ""), "has no price_per_kw_month"),
        ((".*nominations.*", ""), r"needs \[inputs.nominations\]"),
        (("resource_by", 'firm_level_by = "account"\nresource_by'), "column 'account' should give .* Meter 'fine'"),
    ],
)
def test_bad_input_names_the_place(settled, tmp_path, replacement, message):
    code, _, errors = command("settle", changed(settled, tmp_path, replacement).study)
    assert code == 2
    assert re.search(message, errors)


def test_every_site_is_tested_whether_or_not_it_has_enrolled(settled, tmp_path):
    run = changed(settled, tmp_path, (r"rules = .*", 'rules = ["pjm_cbl", "korea_mid_6_of_10", "gb_bl01"]'))
    found = (
        run_study(run.study, run.lake, "qualify")["qualifications"]
        .set_index(["market", "site_id", "rule"])
        .sort_index()
    )
    assert found.passed.groupby("site_id").mean().to_dict() == {"A": 1, "B": 1, "C": 1, "D": 0}
    assert (found.is_best.groupby(["market", "site_id"]).sum() == 1).all()
    assert found.loc["pjm", "C", "pjm_cbl"][["meters", "days", "hours", "mean_kw"]].tolist() == approx(
        [2, 58, 348, 40], rel=1e-5
    )
    assert found.loc["korea", "D", "korea_mid_6_of_10"].days == 44  # 15 August is a holiday there
    # Hourly loads that are uniform from 0.3 to 1.7 of their mean have a deviation of 40%, to which the rule's own adds.
    assert found.loc["pjm", "D"].rrmse_percent.between(40, 60).all()


def test_the_example_prints_what_its_page_shows(tmp_path, engine):
    shutil.copytree(ROOT / "conf", tmp_path / "conf")
    named = "spark" if engine.is_spark else "embedded"
    for page, name in (("statements", "statement"), ("qualification", "qualify")):
        code, printed, errors = command(name, tmp_path / "conf" / "cbp.toml", engine=named)
        assert code == 0, errors
        shown = re.search(r"(?ms)^```text\n(.*?)^```", (ROOT / "docs" / f"{page}.md").read_text())[1].splitlines()
        printed_words = [line.split() for line in printed.splitlines()]
        assert [line for line in shown if line.strip("─. ") and line.split() not in printed_words] == []


def test_sites_can_be_tested_before_there_is_any_event(settled, tmp_path):
    run = changed(settled, tmp_path, (r".*(events|participation|nominations)\.path.*", ""))
    found = run_study(run.study, tmp_path / "new", "qualify")["qualifications"]
    assert set(found.site_id[found.passed.astype(bool)]) == {"A", "B", "C"}
    code, _, errors = command("settle", run.study, "--lake", tmp_path / "new")
    assert (code, "events" in errors) == (2, True)


def test_taking_the_terms_out_drops_the_statements_with_a_warning_and_still_settles(settled, tmp_path):
    run = with_settings(settled, tmp_path, "")
    run.study.write_text(run.study.read_text().replace(CBP, ""))
    code, _, errors = command("settle", run.study, "--lake", run.lake)
    assert (code, "has nominations, but no longer a section [settlement.capacity]" in errors) == (0, True)
    assert (len(run["statements"]), len(run["settlements"])) == (0, len(settled["settlements"]))
