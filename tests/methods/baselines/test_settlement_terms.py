from datetime import date

import numpy as np
import pytest
from pytest import approx

from drspark.methods.baselines.validation import Group, bias_and_precision, validate
from drspark.methods.calendar.days import Days
from drspark.methods.cleaning.channels import to_net_hours
from drspark.methods.cleaning.hourly_readings import Readings, ReadingVerdict, Trait
from drspark.methods.cleaning.sub_hourly import lay_out_intervals, spread_kwh
from drspark.methods.payments.bids import pay
from drspark.methods.payments.five_minutes import five_minutes
from drspark.settings.settlement import Control, Payments
from tests.methods.baselines.test_baselines import CLOCK, event_at

NAN = np.nan


def laid_out(*rows):
    """Rows of one meter: start in minutes, length in minutes, kWh, and whether it was received."""
    start, minutes, kwh, received = np.array(rows).T
    traits = (received * Trait.RECEIVED).astype(np.uint8)
    readings = Readings(
        np.zeros(len(rows), np.int32), 60 * start.astype(int), 60 * minutes.astype(np.int32), 1.0 * kwh, traits
    )
    hours = to_net_hours(readings, np.array([ReadingVerdict.USED]))
    steps, cells = lay_out_intervals(hours, hours.meter[:1], hours.hour[:1], hours.hour[-1:] + 1)
    return cells.reshape(-1, steps[0])


def test_a_meter_that_changes_interval_keeps_each_reading():
    cells = laid_out((0, 60, 12, 0), (60, 30, 6, 0), (90, 30, 12, 0), *((180 + 15 * n, 15, 3 * n, 0) for n in range(4)))
    np.testing.assert_array_equal(cells, [[12, NAN, NAN, NAN], [6, NAN, 12, NAN], [NAN] * 4, [0, 3, 6, 9]])
    kwh, minutes = spread_kwh(cells[[0, 1, 3]])
    np.testing.assert_allclose(kwh, [[1] * 12, [1] * 6 + [2] * 6, np.repeat([0, 1, 2, 3], 3)])
    assert minutes.tolist() == [60, 30, 15]


def test_channels_are_netted_on_the_coarser_grid():
    cells = laid_out(*((15 * n, 15, n + 1, 0) for n in range(4)), (0, 30, 5, 1), (30, 30, 1, 1))
    assert cells.tolist() == [[1 + 2 - 5, 3 + 4 - 1]]


def test_each_interval_is_floored_and_an_event_may_start_within_one():
    unevenness = np.zeros((1, 24))
    unevenness[0, 10:12] = 3, -3
    found = five_minutes(
        CLOCK,
        event_at("2024-08-29 16:48", "2024-08-29 17:10"),
        np.full((1, 24), 60.0),
        np.full((1, 24), 48.0),
        unevenness,
    )
    assert found.seconds.tolist() == [120, 300, 300, 300, 300]
    assert found.unfloored_kwh[0] == approx([0.4, -2, 4, 1, 1])
    assert found.settled_kwh[0] == approx([0.4, 0, 4, 1, 1])


@pytest.mark.parametrize(("terms", "most"), [("pge_dbp", 150), ("sce_dbp", 200)])
def test_dbp_pays_from_half_the_bid_up_to_its_ceiling(terms, most):
    in_other = np.array([[False] * 5 + [True]])
    paid = pay(
        np.full((1, 6), 100.0), np.ones(6), np.array([[49.9, 50, 120, 500, NAN, 100]]), in_other, Payments(terms=terms)
    )
    np.testing.assert_array_equal(paid.paid_kwh[0], [0, 50, 120, most, NAN, 0])
    assert paid.reason[0].tolist() == ["under_minimum", None, None, None, "not_settled", "other_program"]


def test_a_bid_must_be_large_enough_for_two_hours_running():
    bids, reduced = np.array([[10, 9, 10, 10], [10, NAN, 10, NAN]]), np.full((2, 4), 10.0)
    pge, sce = (pay(bids, np.ones(4), reduced, reduced < 0, Payments(terms=each)) for each in ("pge_dbp", "sce_dbp"))
    assert pge.reason[0].tolist() == ["bid_too_short", "bid_too_small", None, None]
    assert sce.paid_kwh.tolist() == [[10] * 4, [0] * 4]


def test_bias_and_precision_by_arithmetic():
    slope, cvrmse = bias_and_precision(np.array([1.0, 3.0]), np.array([1.0, 2.0]))
    assert (slope, cvrmse) == approx((7 / 5, 0.5**0.5 / 2))


DAYS = Days(CLOCK, date(2024, 4, 1), date(2024, 10, 31))
T = date(2024, 8, 30)


def validated(treated=1.0, controls=150, started=1.0, candidates=~DAYS.is_off, event_day=T, earlier=500, **settings):
    ones, days = np.ones(len(DAYS.hours)), np.ones(len(DAYS))
    groups = Group(treated * ones, 500, 500 * started * days), Group(ones, controls, controls * days)
    return validate(DAYS, *groups, candidates, T, event_day, earlier, Control(**settings))


def test_validation_uses_noon_to_nine_on_days_75_to_31_back():
    back = DAYS.index(T) - DAYS.day_of_hour
    found = validated(np.where((back >= 31) & (back <= 75) & (DAYS.clock_hour >= 12) & (DAYS.clock_hour < 21), 1.04, 9))
    assert (found.first_day, found.last_day, found.days) == (date(2024, 6, 17), date(2024, 7, 30), 32)
    assert (found.slope, found.error_90, found.failures) == (approx(1.04), approx(1.645 * 0.04 / 1.04), [])


def test_the_window_extends_back_to_reach_twenty_days_or_is_the_most_recent():
    extended = validated(candidates=~DAYS.is_off & (DAYS.month != 7))
    assert (extended.first_day, extended.last_day, extended.days) == (date(2024, 6, 3), date(2024, 6, 28), 20)
    recent = validated(window="most_recent")
    assert (recent.first_day, recent.last_day, recent.days) == (date(2024, 8, 2), date(2024, 8, 29), 20)


@pytest.mark.parametrize(
    ("changes", "failures"),
    [
        ({"controls": 149}, ["too_few_members"]),
        ({"treated": 1.05}, []),
        ({"treated": 0.949}, ["biased"]),
        ({"treated": 1 + 0.062 * (-1) ** DAYS.day_of_hour}, ["imprecise"]),
        ({"started": 0.89}, ["population_changed"]),
        ({"candidates": np.arange(len(DAYS)) < 19}, ["too_few_days"]),
        ({"candidates": np.zeros(len(DAYS), dtype=bool)}, ["too_few_days"]),
        ({"event_day": date(2024, 10, 30)}, []),
        ({"event_day": date(2024, 10, 31)}, ["revalidation_overdue"]),
        ({"event_day": date(2024, 10, 1), "earlier": 450}, ["revalidation_overdue"]),
    ],
)
def test_each_check_fails_at_its_limit(changes, failures):
    assert validated(**changes).failures == failures
