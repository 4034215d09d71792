from datetime import date

import pytest

from drspark.reports.plain_words import in_date_ranges, with_advice_apart


@pytest.mark.parametrize(
    ("text", "plain", "advice"),
    [
        ("A cap was reached (see settlements.flags).", "A cap was reached.", ""),
        (
            "It lacks 1.5 kWh. Set impacts.hours_after = 3. Or not.",
            "It lacks 1.5 kWh. Or not.",
            "Set impacts.hours_after = 3.",
        ),
        ("The cause is no load (cvrmse_undefined).", "The cause is no load.", ""),
        ("'meter_impacts. A' is the participants' copy.", "'meter_impacts. A' is the participants' copy.", ""),
        ("Look. `drspark check` says more.", "Look.", "`drspark check` says more."),
    ],
)
def test_sentences_with_inner_names_are_set_apart_and_users_text_is_not(text, plain, advice):
    assert with_advice_apart(text) == (plain, advice)


def test_days_in_a_row_are_named_as_a_range():
    days = [date(2023, 12, 30), date(2023, 12, 31), date(2024, 1, 1), date(2024, 1, 3)]
    assert in_date_ranges(days) == "30 Dec 2023 to 1 Jan 2024, 3 Jan 2024"
    assert in_date_ranges(days[2:]) == "1 Jan, 3 Jan 2024"
