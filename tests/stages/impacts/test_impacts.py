"""The planted study, end to end. tests/planted.py has the arithmetic."""

import numpy as np
import pytest
from scipy import stats

from tests.planted import CUT, EVENT_HOURS, HOMES, PATTERN, SHOCK, SHOPS, true_savings_kwh

HOMES_SIZE, SHOPS_SIZE = 1 + 2 + 3 + 4, 10 + 30
WHOLE = "group_by == 'all' and method == 'flexmeter'"


@pytest.fixture(scope="module")
def events(planted_run):
    return planted_run["event_impacts"].set_index(["event_id", "stratum"])


@pytest.mark.parametrize("event_id", EVENT_HOURS)
def test_the_comparison_group_removes_a_shock_that_the_model_cannot_see(events, event_id):
    for stratum, size in ((HOMES, HOMES_SIZE), (SHOPS, SHOPS_SIZE)):
        found = events.loc[event_id, stratum]
        assert found.savings_kwh == pytest.approx(true_savings_kwh(event_id, size))
        assert found.unadjusted_savings_kwh == pytest.approx(
            found.counterfactual_kwh * (1 - SHOCK * (1 - CUT)), abs=1e-6
        )


def test_an_event_across_midnight_has_every_hour_of_both_days(planted_run):
    hours = planted_run["hourly_impacts"].query("event_id == 'late' and stratum == @HOMES").sort_values("hour_start")
    assert len(hours) == 48
    assert np.flatnonzero(hours.is_event_hour).tolist() == [22, 23, 24]
    np.testing.assert_allclose(hours.savings_kwh[~hours.is_event_hour], 0, atol=1e-6)


def test_a_home_that_was_left_out_is_given_the_mean_savings(events):
    found = events.loc["evening", HOMES]
    assert (found.participants, found.meters) == (5, 4)
    assert found.scaled_savings_kwh == pytest.approx(true_savings_kwh("evening", HOMES_SIZE) * 5 / 4)


def test_a_business_that_was_left_out_is_given_the_groups_share_of_its_own_use(events):
    ordinary = PATTERN["2024-07-16":"2024-08-29"]
    usual_kwh = 20 * ordinary[~ordinary.index.strftime("%m-%d").isin(["08-14", "08-20", "08-21"])].mean()
    expected = true_savings_kwh("evening", SHOPS_SIZE) + 3 * SHOCK * CUT * usual_kwh
    assert events.loc["evening", SHOPS].scaled_savings_kwh == pytest.approx(expected)


def test_a_baseline_period_that_the_data_cut_short_is_provisional(events):
    assert events.provisional.groupby("event_id").all().to_dict() == {"noon": False, "evening": False, "late": True}


def test_bad_meters_are_excluded_with_their_reasons(planted_run):
    reasons = planted_run["load_shapes"].dropna(subset="reason").set_index("meter_id").reason.to_dict()
    assert reasons == {
        "gappy00": "low_coverage",
        "gappy shop00": "low_coverage",
        "silent00": "no_readings",
        "zero00": "cvrmse_undefined",
    }


def test_each_participant_has_its_own_unadjusted_result(planted_run):
    meters = planted_run["meter_impacts"].query("event_id == 'noon'").set_index("meter_id")
    assert meters.counterfactual_kwh["0002"] == pytest.approx(3 * PATTERN[EVENT_HOURS["noon"]].sum())
    np.testing.assert_allclose(meters.hourly_counterfactual_kwh["0002"], 3 * PATTERN["2024-08-14"])
    assert (meters.reason["gappy00"], meters.excluded_in["gappy00"]) == ("low_coverage", "sampling_period")


def test_summaries_split_savings_by_any_meter_column(planted_run):
    rows = planted_run["event_summaries"].query("event_id == 'evening' and group_by == 'lse' and is_event_hour")
    rows = rows[rows.method == "flexmeter"]
    expected = {"small": true_savings_kwh("evening", 1 + 2), "<big>": true_savings_kwh("evening", 3 + 4 + SHOPS_SIZE)}
    assert rows.set_index("group").savings_kwh.to_dict() == pytest.approx(expected)


def test_two_events_on_one_day_count_each_meter_hour_once(planted_run):
    program = planted_run["program_summaries"].query(WHOLE).iloc[0]
    expected = sum(true_savings_kwh(event_id, HOMES_SIZE + SHOPS_SIZE) for event_id in EVENT_HOURS)
    assert program.event_savings_kwh == pytest.approx(expected)
    assert program.total_savings_kwh == pytest.approx(expected)
    hours = planted_run["hour_type_summaries"].query(WHOLE).set_index("hour_type").meter_hours
    assert hours.sum() == 6 * 24 * 3
    assert (hours["event_hour_1"], hours["event_hour_3"], hours["one_hour_away"]) == (6 * 3, 6 * 2, 6 * 6)


def test_match_quality_describes_the_matched_meters(planted_run):
    matched = planted_run["matches"].query("stratum == @HOMES").comparison_meter_id
    at_five_pm = 1 + 17 / 10
    treatment = np.array([1, 2, 3, 4]) * at_five_pm
    comparison = (matched.str[4:].astype(int).to_numpy() + 1) / 8 * at_five_pm
    where = "stratum == @HOMES and day_type == 'weekday' and hour == 17"
    found = planted_run["match_tests"].query(where).iloc[0]
    assert found.t_p_value == pytest.approx(stats.ttest_ind(treatment, comparison, equal_var=False).pvalue)
    assert found.ks_statistic == pytest.approx(stats.ks_2samp(treatment.round(6), comparison.round(6)).statistic)
    means = planted_run["match_shapes"].query(where).set_index(["role", "quartile"]).mean_kwh
    assert means["comparison", "all"] == pytest.approx(comparison.mean())
    assert means["pool", "all"] == pytest.approx(20.5 / 8 * at_five_pm)
    assert means["pool", "1"] == pytest.approx(5.5 / 8 * at_five_pm)
    assert means["treatment", "4"] == pytest.approx(4 * at_five_pm)
