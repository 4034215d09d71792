from datetime import date

import pytest

from drspark.settings.calendar import holidays_of
from drspark.settings.study import load_study


@pytest.mark.parametrize(
    ("timezone", "holiday", "workday"),
    [
        ("Europe/London", date(2024, 8, 26), date(2024, 9, 2)),
        ("GB", date(2024, 8, 26), date(2024, 7, 4)),
        ("Europe/Amsterdam", date(2023, 4, 27), date(2023, 7, 21)),  # not Belgium's, whose clock it shares
        ("Australia/Melbourne", date(2024, 11, 5), date(2024, 10, 7)),
        ("Asia/Seoul", date(2024, 10, 9), date(2024, 11, 28)),
        ("America/Toronto", date(2024, 7, 1), date(2024, 7, 4)),
        ("US/Pacific", date(2024, 7, 4), date(2024, 7, 1)),
        ("EST", date(2024, 7, 4), date(2024, 11, 5)),  # not Panama's
    ],
)
def test_a_study_has_the_holidays_of_its_time_zone(timezone, holiday, workday):
    days = holidays_of(load_study({"timezone": timezone}).holidays, [2023, 2024])
    assert holiday in days and workday not in days


def test_it_says_what_it_took_unless_it_was_told_or_is_in_the_us():
    assert "GB-ENG" in load_study({"timezone": "Europe/London"}).holidays_remark
    assert "UTC names no country" in load_study({"timezone": "UTC"}).holidays_remark
    assert load_study({"timezone": "America/Chicago"}).holidays_remark is None
    named = load_study({"timezone": "Europe/London", "holidays": []})
    assert (named.holidays, named.holidays_remark) == ([], None)


def test_a_calendar_that_was_only_taken_does_not_overrule_a_presets():
    study = load_study({"timezone": "Europe/London", "settlement": {"rules": ["caiso_tariff_10_in_10"]}})
    assert {rule.weekday.holidays for rule in study.settlement.every_rule} == {"NERC"}


def test_australia_has_the_substitute_days_that_every_state_keeps():
    days = holidays_of("AU", [2022, 2025])
    assert {date(2025, 1, 27), date(2022, 12, 27)} <= days
    assert date(2025, 11, 4) not in days
