"""The rules that the 2009 review and BAWG tested. A day's load is level at its day of the month."""

import re
import tomllib
from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from drspark.errors import InputError
from drspark.methods.baselines.validation import drawn_for
from drspark.settings.markets.candidates import BAWG_WEEKDAY, BAWG_WEEKEND
from drspark.settings.study import load_study
from tests.methods.baselines.test_baselines import TEN, Case, event_at, mean

# The working days from 1 May up to Thursday 29 August 2024.
WORKDAYS = pd.bdate_range("2024-05-01", "2024-08-28").drop(["2024-05-27", "2024-06-19", "2024-07-04"])
SUNDAY = ("2024-08-25 16:00", "2024-08-25 19:00")


def running_average(days):
    level = days[0].day
    for day in days[1:]:
        level = 0.9 * level + 0.1 * day.day
    return level


@pytest.mark.parametrize(
    ("preset", "unadjusted"),
    [
        ("blp1", TEN),
        ("blp2", running_average(WORKDAYS[-20:])),
        ("blp3", 27),
        ("blp3n", 27),
        ("blp4", mean(28, 27, 26, 23, 22)),
        ("rolling_baseline", running_average(WORKDAYS[WORKDAYS >= "2024-05-31"])),
    ],
)
def test_the_reviews_averages_are_adjusted_on_the_two_hours_before(preset, unadjusted):
    case = Case()
    case.kwh["2024-08-29 14:00":"2024-08-29 15:00"] = 60
    found = case.under(preset)
    assert found.unadjusted_kwh[0, 17] == approx(unadjusted)
    assert found.kwh[0, 17] == approx(unadjusted if preset == "blp3n" else 60)
    assert Case(*SUNDAY).under(preset).reason[0] == "no_weekend_rule"


@pytest.mark.parametrize("preset", ["blp5", "blp6", "blp7"])
def test_the_reviews_regressions_are_lines_through_their_own_days(preset):
    case, days = Case(), pd.date_range("2024-05-01", "2024-08-29")
    temp_f = pd.Series(np.random.default_rng(0).uniform(45, 95, len(days)), days)
    kwh = 5 + np.maximum(temp_f - 65, 0) ** 1.5
    case.temp_f[:], case.kwh[:] = temp_f.repeat(24).to_numpy(), kwh.repeat(24).to_numpy()
    used = {"blp5": WORKDAYS, "blp6": WORKDAYS[-10:], "blp7": WORKDAYS[temp_f[WORKDAYS] >= 60]}[preset]
    line = np.polyfit(temp_f[used], kwh[used], 1)
    assert case.under(preset).unadjusted_kwh[0, 17] == approx(np.polyval(line, temp_f.iloc[-1]))


def test_a_study_that_had_a_rule_with_the_name_of_a_later_preset_keeps_it():
    rules = {"rules": ["blp1"], "define": {"blp1": {"days": 3, "holidays": "GB-ENG"}}}
    rule = (
        load_study({"timezone": "UTC", "holidays": [], "settlement": rules}).settlement.parts()["blp1"]["all"].weekday
    )
    assert (rule.days, rule.adjustment, rule.holidays) == (3, "none", "GB-ENG")


def test_bawg_tested_19_weekday_rules_and_32_weekend_rules_each_with_two_adjustments():
    assert (len(BAWG_WEEKDAY), len(BAWG_WEEKEND)) == (2 * 19, 2 * (15 + 2 + 3 * 5))
    for names, case in ((BAWG_WEEKDAY, Case()), (BAWG_WEEKEND, Case(*SUNDAY))):
        assert all(np.isfinite(case.under(name).kwh).all() for name in names)


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("bawg_3_of_3_weighted", 0.5 * 28 + 0.3 * 27 + 0.2 * 26),
        ("bawg_3_of_5_plus_5_percent", 27 * 1.05),
        ("bawg_10_of_20", TEN),
        ("bawg_nearest_5_max_temp", mean(28, 27, 26, 23, 22)),
        ("bawg_weekend_1_of_1", 24),
        ("bawg_weekend_2_of_4", mean(24, 18)),
    ],
)
def test_a_candidate_is_adjusted_before_the_event_or_around_it(name, expected):
    case = Case(*SUNDAY) if "weekend" in name else Case()
    day = str(case.event.first_day)
    case.kwh[f"{day} 12:00" : f"{day} 13:00"], case.kwh[f"{day} 21:00" : f"{day} 22:00"] = 24, 30
    before, around = (case.under(f"{name}_{hours}") for hours in ("before", "around"))
    assert before.unadjusted_kwh[0, 17] == approx(expected)
    assert (before.kwh[0, 17], around.kwh[0, 17]) == approx((24, 27))


def documented(name):
    text = (Path(__file__).parents[3] / "docs" / "papers.md").read_text()
    (block,) = (each for each in re.findall(r"```toml\n(.*?)```", text, re.DOTALL) if f"define.{name}]" in each)
    keys = tomllib.loads(block)["settlement"]["define"][name]
    return keys.pop("based_on"), keys


def test_the_documented_weekend_settings_do_what_bawg_says():
    case = Case(*SUNDAY)
    case.kwh["2024-08-17"], case.kwh["2024-08-25"] = 40, 100
    preset, keys = documented("weekend_by_recency")
    assert case.under(preset).unadjusted_kwh[0, 17] == approx(0.5 * 40 + 0.3 * 24 + 0.2 * 18)
    assert case.under(preset, **keys).unadjusted_kwh[0, 17] == approx(0.5 * 24 + 0.3 * 18 + 0.2 * 40)
    preset, keys = documented("weekend_capped_at_40")
    assert [case.under(preset, **each).adjustment.capped[0] for each in ({}, keys)] == [2, 1.4]

    case = Case(*SUNDAY)
    case.temp_f["2024-06-30"] = case.temp_f["2024-06-29"] = 85  # 56 and 57 days back, and as warm as the event's day
    preset, keys = documented("weekend_56_days")
    assert case.chosen(case.under(preset)) == [24, 18, 30, 29]
    assert case.chosen(case.under(preset, **keys)) == [24, 18, 17, 30]


def test_a_matched_group_lasts_for_its_month_and_for_its_validation():
    days = ["07-03", "07-31", "08-01", "08-20", "09-02"]
    events = [event_at(f"2024-{day} 16:00", f"2024-{day} 19:00") for day in days]

    def drawn(validated_on):
        return [f"{event.first_day:%m-%d}" for event in drawn_for(events, validated_on)]

    assert drawn([event.first_day for event in events]) == ["07-03", "07-03", "08-01", "08-01", "09-02"]
    assert drawn([date(2024, 7, 1)] * 3 + [date(2024, 8, 15)] * 2) == ["07-03"] * 4 + ["09-02"]


@pytest.mark.parametrize(
    ("define", "complaint"),
    [
        ({"own": {"named_in": "rule"}}, "both named_in and options"),
        ({"own": {"named_in": "rule", "options": ["bawg_day_matching"]}}, "differs between meters"),
        ({"own": {"named_in": "rule", "options": ["blp1", "bawg_control_group"]}}, "for only some meters"),
        ({name: {"named_in": name, "options": ["blp1"]} for name in "ab"}, "the same named_in"),
        (
            {"a": {"named_in": "rule", "options": ["blp1"]}, "b": {"residential": "a", "non_residential": "blp1"}},
            "a rule with options",
        ),
    ],
)
def test_options_that_cannot_work_are_refused(define, complaint):
    with pytest.raises(InputError, match=complaint):
        load_study({"timezone": "UTC", "settlement": {"define": define}})
