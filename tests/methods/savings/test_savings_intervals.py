from datetime import date

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from drspark.methods.calendar.clock import Clock
from drspark.methods.calendar.days import Days
from drspark.methods.calendar.events import Event
from drspark.methods.savings import intervals, selection, uncertainty
from drspark.methods.savings.group_history import History
from drspark.methods.savings.intervals import DayErrors, interval_columns

SWING, OTHER_SWING = np.tile([1.0, -1], 10), np.tile([1.0, 1, -1, -1], 5)


def total(*cells, persistence=0.0, shared=0.0, bias_kwh=0.0):
    """Each cell is a stratum, a day and errors on 20 other days."""
    stratum, day, values = zip(*cells, strict=True)
    frame = pd.DataFrame({"stratum": stratum, "first_day": day, "persistence": persistence, "shared": shared})
    frame["bias_kwh"] = bias_kwh
    parts = frame.assign(weight=1.0, error_row=range(len(cells)), everything="all")
    return DayErrors(frame, np.array(values)).of_sums(parts, ["everything"])


@pytest.mark.parametrize(
    ("second", "expected"),
    [
        (("a", 0, 4 * SWING), 7),  # another hour that errs the same way
        (("a", 0, -4 * SWING), 1),
        (("a", 0, 4 * OTHER_SWING), 5),
        (("b", 0, 4 * SWING), 7),  # another stratum
        (("b", 0, 4 * OTHER_SWING), 5),
        (("b", 0, np.where(np.arange(20) < 8, np.nan, 4 * SWING)), 7),
        (("a", 30, 4 * SWING), 5),  # another day
    ],
)
def test_errors_add_up_as_they_go_together(second, expected):
    assert total(("a", 0, 3 * SWING), second).se_kwh.item() == approx(expected)


@pytest.mark.parametrize("cells_at_once", [1, 2, 5, 100])
def test_totals_are_whole_however_few_cells_are_added_at_once(cells_at_once, monkeypatch):
    monkeypatch.setattr(intervals, "CELLS_AT_ONCE", cells_at_once)
    names = list("cabacbccd")
    cells = pd.DataFrame({"stratum": "s", "first_day": 0, "persistence": 0, "shared": 0, "bias_kwh": 0.0}, range(9))
    parts = cells.assign(weight=1.0, error_row=range(9), name=names)
    found = DayErrors(cells, np.outer(np.arange(1, 10), SWING)).of_sums(parts, ["name"])
    assert found.se_kwh.to_dict() == approx({"a": 2 + 4, "b": 3 + 6, "c": 1 + 5 + 7 + 8, "d": 9})


def test_events_on_consecutive_days_share_some_error():
    assert total(("a", 0, 3 * SWING), ("a", 1, 4 * SWING), persistence=0.5).se_kwh.item() == approx(
        (9 + 16 + 12) ** 0.5
    )


def test_the_interval_is_students_and_says_whether_it_holds_zero():
    found = total(("a", 0, 10 * SWING))
    assert found.half_width_kwh.item() == approx(17.25, abs=0.01)
    verdicts = [interval_columns(pd.Series([kwh], found.index), found)["differs_from_zero"].item() for kwh in (17, -18)]
    assert verdicts == [False, True]


def test_four_days_give_no_interval():
    assert total(("a", 0, np.where(np.arange(20) < 4, SWING, np.nan))).isna().all(axis=None)


def test_a_bias_adds_up_in_full_over_strata_and_days():
    assert total(("a", 0, 3 * SWING), ("b", 30, 4 * SWING), bias_kwh=6).se_kwh.item() == approx(13)


@pytest.mark.parametrize(("today", "counted"), [(1.2, 1.2), (10, 1.5)])
def test_a_large_adjustment_widens_the_interval_as_far_as_other_days_show_its_slope(today, counted):
    random = np.random.default_rng(0)
    adjustments = random.normal(0, 1, (40_000, 1))
    errors = 0.5 * adjustments + random.normal(0, 1, (40_000, 1))
    found = uncertainty.with_todays_adjustment(errors, adjustments, np.array([today]), slice(0, 1))
    assert uncertainty.spread(found)[0] == approx(np.hypot(0.5 * counted, 1), rel=0.03)


def test_what_events_share_does_not_fade_with_the_days_between_them():
    assert total(("a", 0, 3 * SWING), ("a", 50, 4 * SWING), shared=0.25).se_kwh.item() == approx((9 + 16 + 6) ** 0.5)


def test_the_bias_of_selection_is_a_share_of_the_spread_that_the_day_adds():
    """Meters of 1 kW miss their models by ±0.3 kWh in each hour, and on the event's day by ±0.5."""
    days = Days.between(Clock("UTC"), date(2024, 7, 1), date(2024, 7, 30), [])
    event = Event.on(days.clock, "e", 3600 * (days.hours.start + 24 * 15), 3600 * (days.hours.start + 24 * 15 + 3))
    predicted_kwh, rows, group = np.ones((10, len(days.hours))), np.arange(10), np.zeros(10, int)
    # What all of them share is the comparison group's to correct.
    kwh = 1.2 + np.tile([[1], [-1]], (5, 1)) * np.where(days.day_of_hour == 15, 0.5, 0.3)
    history = History.of_row(History.sums(kwh, predicted_kwh, rows, group))
    squares = selection.squared_misses(kwh, predicted_kwh, rows, group)[0]
    assert selection.bias_per_size(days, event, history, squares) == pytest.approx([0.4 * selection.SELECTION] * 24)


def test_the_compiled_squared_misses_are_those_of_plain_numpy():
    random = np.random.default_rng(0)
    kwh, predicted_kwh = np.where(random.random((2, 8, 50)) < 0.1, np.nan, random.normal(size=(2, 8, 50)))
    predicted_kwh[7] = 0  # a meter of no size adds nothing
    rows, group = np.array([0, 2, 2, 5, 7]), np.array([1, 0, 1, 1, 0])
    of_meters = np.nan_to_num((kwh - predicted_kwh)[:7] ** 2) / np.nanmean(np.abs(predicted_kwh[:7]), axis=1)[:, None]
    expected = np.array([of_meters[2], of_meters[[0, 2, 5]].sum(axis=0)])
    assert selection.squared_misses(kwh, predicted_kwh, rows, group) == approx(expected)
