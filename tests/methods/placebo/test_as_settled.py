"""`assess` tests the rules as the study settles them, and says how they do at each site."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats

from drspark.methods.placebo import sites
from drspark.methods.placebo.contestants import rules_for
from drspark.methods.placebo.resources import Resources
from drspark.reports.terminal.assessment import headline, untested_sizes
from drspark.settings.assessment import Assess
from drspark.settings.study import load_study
from tests.methods.placebo.test_placebo import DAY, DAYS, HOTTEST, sample, tournament


def study_with(assess=None, **settlement):
    define = {"high_1_of_2": {"days": 2, "keep": 1}}
    return load_study({"timezone": "UTC", "settlement": {"define": define} | settlement, "assess": assess or {}})


def estimates(study, first_kw, second_kw):
    """Two meters' loads are given on the placebo day, a Tuesday, and on the two working days before it."""
    meters = sample()
    for row, levels in ((1, first_kw), (2, second_kw)):
        for day, level in zip((HOTTEST, HOTTEST - 1, HOTTEST - 4), levels, strict=True):
            meters.kwh[row, day == DAY] = level
    event = tournament(meters).event(HOTTEST, range(16, 20))
    resources = Resources.of(meters, [np.array([1, 2])], event, np.zeros(len(DAYS), bool), study)
    rule = {"high_1_of_2": rules_for(study, "residential")["high_1_of_2"]}
    return {name: kwh[0, 17] for name, kwh in resources.by_rules(rule, None)}


@pytest.mark.parametrize(
    ("settlement", "compare", "expected"),
    [
        ({}, False, {"high_1_of_2": 12}),
        ({"per_meter": True}, False, {"high_1_of_2": 19}),
        ({"resource_by": "meter_id"}, False, {"high_1_of_2": 19}),
        ({}, True, {"high_1_of_2": 12, "high_1_of_2 per meter": 19}),
        ({"per_meter": True}, True, {"high_1_of_2": 19, "high_1_of_2 aggregate": 12}),
    ],
)
def test_meters_that_peak_on_different_days_get_more_from_their_own_baselines(settlement, compare, expected):
    study = study_with({"compare_per_meter": compare}, **settlement)
    assert estimates(study, (5, 10, 1), (5, 2, 9)) == approx(expected)


@pytest.mark.parametrize(("floors", "saving_kw"), [(False, (6 - 4) - (5 - 1)), (True, 6 - 5)])
@pytest.mark.parametrize("per_meter", [False, True])
def test_the_error_is_the_saving_that_is_credited_with_exports_floored_or_not(floors, saving_kw, per_meter):
    found = estimates(study_with(floor_exports=floors, per_meter=per_meter), (5, 6, 6), (-1, -4, -4))
    assert found["high_1_of_2"] - (5 - 1) == approx(saving_kw)


def test_candidates_are_tested_only_on_request_or_if_the_study_settles_by_them():
    usual = set(rules_for(study_with(), "residential"))

    def added(**keys):
        return set(rules_for(study_with(**keys), "residential")) - usual

    assert not [name for name in usual if name.startswith(("blp", "bawg_3", "rolling"))]
    assert len(added(assess={"candidates": ["review_2009", "bawg"]})) == 9 + 38
    assert all(name.startswith("bawg_weekend") for name in added(assess={"candidates": ["bawg"], "weekends": "only"}))
    assert added(rules=["blp5"]) == {"blp5"}
    own = {"own": {"named_in": "rule", "options": ["dbp_1_in_1", "blp2"], "uplift": 0.5}}
    assert added(define=own) == {"own: dbp_1_in_1", "own: blp2"}
    assert rules_for(study_with(define=own), "residential")["own: blp2"].weekday.uplift == 0.5


def test_placebo_days_can_be_weekends_alone():
    assert DAYS.is_off[list(tournament(sample(), weekends="only").cases())].all()


def test_by_site_tests_each_meter_on_every_day():
    cases = tournament(sample(), group_sizes=[1], by_site=True).cases()
    first, second = (np.concatenate(sizes[1]).tolist() for sizes in cases.values())
    assert first == second
    assert len(set(first)) == 2


def test_the_sample_grows_for_bawgs_groups_unless_the_study_limits_it():
    assert Assess().most_participants == 200
    assert Assess(group_sizes=[200, 400]).most_participants == 800
    assert Assess(group_sizes=[50_000]).max_meters == 5000
    limited = Assess(group_sizes=[10, 150, 400], max_meters=1000)
    accuracy = pd.DataFrame({"stratum": ["a", "a", "b"], "scenario": "placebo", "group_size": [10, 150, 10]})
    some, none = untested_sizes(accuracy, limited)
    assert some.startswith("Groups of 150 were not tested in 1 of the 2 strata. Too few")
    assert (
        none
        == "Groups of 400 were not tested. The sample has at most 200 to draw from. Set assess.max_meters to 4,000."
    )


def test_the_ranking_is_on_the_days_that_the_study_names():
    shared = {"stratum": "all", "window": "16:00-20:00", "group_size": 10, "days": 15, "rank": 1, "cvrmse_percent": 2}
    accuracy = pd.DataFrame({"scenario": ["placebo", "harsh_days"], "method": ["plain", "harsh"], **shared})
    assert headline(accuracy, Assess()).method.tolist() == ["harsh"]
    assert headline(accuracy, Assess(days="all")).method.tolist() == ["plain"]


def test_a_sites_errors_are_those_of_plain_arithmetic():
    draws = pd.DataFrame(
        {
            "method": ["towt", "towt", "towt", "pge_cbp cap 1.2"],
            "day": [1, 2, 2, 2],  # the third is the second, drawn again
            "hourly_true_kwh": [[10, 20], [10, 0], [10, 0], [10, 0]],
            "hourly_estimate_kwh": [[11, 16], [15, 2], [15, 2], [1, 1]],
        }
    ).assign(stratum="shops", meter_id="m", window="16:00-18:00")
    hours, errors = sites.site_hours(draws), np.array([1, -4, 5, 2])
    assert hours.event_hour.tolist() == [1, 2, 1, 2]
    (site,) = sites.site_scores(hours).itertuples()
    assert (site.days, site.hours, site.median_pe_percent, site.mape_percent) == approx((2, 4, 10, 80 / 3))
    assert (site.nmbe_percent, site.cvrmse_percent) == approx((-10, 10 * np.sqrt(np.mean(errors**2))))

    pooled = sites.hourly_errors(hours).set_index("stratum").loc["all"]
    assert pooled.mean_error_kwh == 1
    assert 1 + pooled.half_width_kwh == approx(stats.ttest_1samp(errors, 0).confidence_interval().high)
    assert 1 + pooled.half_width_by_day_kwh == approx(stats.ttest_1samp([-1.5, 3.5], 0).confidence_interval().high)
