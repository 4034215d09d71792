"""Amounts to work out by hand."""

from datetime import date
from decimal import Decimal
from fractions import Fraction
from math import nan

import numpy as np
import pytest

from drspark.errors import InputError
from drspark.methods.payments.statements import CalledHour, Offer, in_cents, statements
from drspark.settings.markets.capacity import Capacity
from drspark.settings.study import load_study

JULY, AUGUST, SEPTEMBER = (date(2024, month, 1) for month in (7, 8, 9))


def event(delivered, month=AUGUST, day=1, first=16, **keys):
    starts = (3600 * (24 * (31 * month.month + day) + first + at) for at in range(len(delivered)))
    return [
        CalledHour(f"{month} {day}", start, start, start + 3600, month, first + at, 200.1, 200.1 - kwh, **keys)
        for at, (start, kwh) in enumerate(zip(starts, delivered, strict=True))
    ]


def totals(hours, offers, terms, **keys):
    return [str(each.total()) for each in statements(hours, offers, Capacity(terms=terms, **keys))]


def test_cbp_shares_the_months_price_over_its_hours_by_tier():
    (found,) = statements(event([120, 90, 70, 30, -10]), {AUGUST: Offer(100, 20)}, Capacity(terms="pge_cbp"))
    assert [str(line.amount) for line in found.lines] == ["420.00", "360.00", "200.00", "-120.00", "-240.00"]
    assert found.total() == Decimal("620.00")


@pytest.mark.parametrize(("kwh", "total"), [(0, "-1200.00"), (60, "1000.00"), (75, "1500.00"), (105, "2100.00")])
def test_a_tier_includes_its_lower_bound(kwh, total):
    assert totals(event([kwh]), {AUGUST: Offer(100, 20)}, "pge_cbp") == [total]


def test_a_price_that_does_not_divide_is_still_paid_exactly_and_so_is_a_month_without_events():
    offers = dict.fromkeys([AUGUST, SEPTEMBER], Offer(100, 20))
    assert totals(event([100] * 3), offers, "pge_cbp") == ["2000.00", "2000.00"]
    assert totals(event([120, 60]), offers, "pge_cbp", tiers_on="events", month_without_events="nothing") == [
        "1800.00",
        "0.00",
    ]


def test_lines_add_up_to_the_rounded_total_and_each_is_within_a_cent():
    random = np.random.default_rng(20)
    for _ in range(200):
        amounts = [Fraction(int(each), 7000) for each in random.integers(-(10**6), 10**6, random.integers(1, 9))]
        cents = [Fraction(each) for each in in_cents(amounts)]
        assert abs(sum(cents) - sum(amounts)) <= Fraction(1, 200)
        assert all(abs(a - b) < Fraction(1, 100) for a, b in zip(cents, amounts, strict=True))
    assert [str(in_cents([Fraction(each)])[0]) for each in ("1.005", "-1.005", "0")] == ["1.01", "-1.01", "0.00"]


def test_con_edison_averages_events_and_carries_the_factor_on():
    hours = event([150, 90]) + event([50], day=2)
    # The factors are 1 and 0.5, so 0.75 × 100 kW × $18; and 290 kWh at $1.
    offers = dict.fromkeys([JULY, AUGUST, SEPTEMBER], Offer(100, 18))
    assert totals(hours, offers, "coned_csrp") == ["1800.00", "1640.00", "1350.00"]


def test_elrp_pays_for_energy_in_its_hours_and_never_charges():
    assert totals(event([10, 20, -5], first=15), {}, "elrp") == ["40.00"]
    assert totals(event([20, -5]), {}, "elrp", energy_floor="events") == ["30.00"]
    assert totals([hour for day in range(1, 14) for hour in event([1] * 5, day=day)], {}, "elrp") == ["120.00"]
    assert totals(event([10], date(2024, 11, 1)), {}, "elrp") == ["0.00"]


def test_bip_pays_for_the_potential_and_charges_for_the_excess():
    hours = event([-30], excess_kwh=30) + event([5], day=2)
    assert totals(hours, {AUGUST: Offer(400, 10)}, "pge_bip", price_per_kw_month=10) == ["3820.00"]
    assert totals(event([nan]), {AUGUST: Offer(400, 10)}, "pge_bip", price_per_kw_month=10) == ["1600.00"]


def test_what_was_not_read_is_no_reduction_and_no_hour_is_paid_twice():
    assert totals(event([nan, 100], read_share=0.8), {}, "elrp") == ["160.00"]
    assert totals(event([nan]), {AUGUST: Offer(100, 20)}, "pge_cbp") == totals(
        event([0]), {AUGUST: Offer(100, 20)}, "pge_cbp"
    )
    assert totals(event([10, 10]) + event([10, 10], first=17), {}, "elrp") == ["60.00"]


@pytest.mark.parametrize(
    ("tiers", "message"),
    [
        ([{"below": 0.7}, {"at_least": 0.6}], "tiers 1 and 2 overlap"),
        ([{"below": 0.5}, {"at_least": 0.6}], "leave out the r from 0.5 to 0.6"),
        ([{"at_least": 0}], "leave out the r from -inf to 0"),
    ],
)
def test_faulty_tiers_are_refused(tiers, message):
    with pytest.raises(InputError, match=rf"settlement\.capacity: .*{message}"):
        load_study({"timezone": "UTC", "settlement": {"capacity": {"tiers": tiers}}})
