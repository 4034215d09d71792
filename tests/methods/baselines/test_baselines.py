"""Cases to work out by hand. Unless it says otherwise, a day's load is level at its day of the month."""

from datetime import date, datetime
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from drspark.methods.baselines.baseline import baseline
from drspark.methods.baselines.choice import DayVerdict
from drspark.methods.baselines.loads import Loads, gap_scale
from drspark.methods.calendar.clock import Clock
from drspark.methods.calendar.days import Days
from drspark.methods.calendar.events import Event
from drspark.settings.markets.presets import REVIEWED
from drspark.settings.rules import PRESETS, Definition, parts_of

ZONE = "America/Los_Angeles"
CLOCK = Clock(ZONE)
# Those of the markets are tested in test_presets, and those that the 2009 review only names in test_candidates.
DAY_PRESETS = [
    name
    for name, each in PRESETS.items()
    if not (each.holidays or each.residential or "control" in name or name in REVIEWED)
]


def event_at(start, end):
    seconds = (int(datetime.fromisoformat(each).replace(tzinfo=ZoneInfo(ZONE)).timestamp()) for each in (start, end))
    return Event.on(CLOCK, "e", *seconds)


class Case:
    def __init__(self, start="2024-08-29 16:00", end="2024-08-29 19:00", first="2024-05-01"):
        self.event = event_at(start, end)
        self.days = Days.between(CLOCK, date.fromisoformat(first), self.event.last_day, "US")
        times = pd.to_datetime(np.array(self.days.hours) * 3600, unit="s", utc=True).tz_convert(ZONE)
        self.kwh, self.temp_f = (
            pd.Series(1.0 * times.day, times),
            pd.Series(60.0 + times.day + 40 * (times.month != times[-1].month), times),
        )
        self.in_event, self.in_other = (
            pd.Series(np.isin(self.days.hours, self.event.hours), times),
            pd.Series(False, times),
        )

    def under(self, preset=None, control=None, **keys):
        arrays = (each.to_numpy()[None] for each in (self.kwh, self.temp_f, self.in_event, self.in_other))
        rule = parts_of("mine", {"mine": Definition(based_on=preset, **keys)})["all"]
        return baseline(Loads(self.days, *arrays), self.event, rule, control)

    def chosen(self, found):
        choice = found.choices[0]
        return [self.days.date(day).day for day in choice.looked_at[choice.weight[0] > 0]]

    def verdict(self, found, day):
        choice = found.choices[0]
        return DayVerdict(choice.verdict[0, choice.looked_at == self.days.index(date.fromisoformat(day))][0])


def flags(found):
    return {name for name, applies in found.flags.items() if applies.any()}


def mean(*values):
    return sum(values) / len(values)


TEN = mean(28, 27, 26, 23, 22, 21, 20, 19, 16, 15)  # the weekdays before Thursday 29 August 2024
# The unadjusted baseline and the adjusted one, when the event day's load is 29.
WEEKDAY = {
    "caiso_10_in_10": (TEN, TEN * 1.2),
    "bawg_non_residential_day_matching": (TEN, TEN * 1.2),
    "bawg_residential_day_matching": (mean(28, 27, 26, 23, 22), 29),
    "bawg_weather_matching": (mean(28, 27, 26, 23), 29),
    "dbp_10_in_10": (TEN, TEN),
    "dbp_10_in_10_adjusted": (TEN, TEN * 1.2),
    "dbp_1_in_1": (28, 29),
    # It skips the 28th. The 15th and 14th are under 75% of the mean, as is every earlier August day, so July fills in.
    "pjm_high_5_of_10": (mean(31, 30, 27, 26, 23),) * 2,
    "pjm_high_5_of_7": (mean(28, 27, 26, 23, 22),) * 2,
    "pjm_high_4_of_5": (mean(28, 27, 26, 23),) * 2,
    "pjm_mid_6_of_10": (mean(26, 23, 22, 21, 20, 19), 29),
}
FOUR = mean(24, 18, 17, 11)  # the weekend days before Sunday 25 August
WEEKEND = {
    "caiso_10_in_10": (FOUR, FOUR * 1.2),
    "bawg_non_residential_day_matching": (FOUR, FOUR * 1.2),
    "bawg_residential_day_matching": (0.5 * 24 + 0.3 * 18 + 0.2 * 17, 25),
    "bawg_weather_matching": (FOUR, FOUR * 1.4),
    "dbp_1_in_1": (24, 25),
    "pjm_high_5_of_10": (mean(24, 18),) * 2,
    "pjm_high_5_of_7": (mean(24, 18),) * 2,
    "pjm_high_4_of_5": (mean(24, 18, 17),) * 2,
    "pjm_mid_6_of_10": (mean(24, 18, 17), 25),
}


@pytest.mark.parametrize("preset", DAY_PRESETS)
def test_a_preset_on_a_weekday(preset):
    found = Case().under(preset)
    assert found.unadjusted_kwh[0] == approx([WEEKDAY[preset][0]] * 24)
    assert found.kwh[0] == approx([WEEKDAY[preset][1]] * 24)


@pytest.mark.parametrize("preset", DAY_PRESETS)
def test_a_preset_on_a_weekend(preset):
    found = Case("2024-08-25 16:00", "2024-08-25 19:00").under(preset)
    if preset in WEEKEND:
        assert (found.unadjusted_kwh[0, 17], found.kwh[0, 17]) == approx(WEEKEND[preset])
    else:
        assert found.reason[0] == "no_weekend_rule"
        assert np.isnan(found.kwh).all()


@pytest.mark.parametrize("preset", DAY_PRESETS)
def test_a_holiday_is_settled_on_weekend_days_and_is_no_weekday(preset):
    for day, expected in (("2024-07-04", 3), ("2024-07-05", 10)):
        case = Case(f"{day} 16:00", f"{day} 19:00", first="2024-04-01")
        case.kwh[:] = np.where(case.kwh.index.dayofweek > 4, 3, 10)
        case.kwh["2024-06-19"] = case.kwh["2024-05-27"] = case.kwh["2024-07-04"] = 3
        found = case.under(preset)
        if preset in WEEKEND or expected == 10:
            assert found.kwh[0, 17] == approx(expected)
        else:
            assert found.reason[0] == "no_weekend_rule"


@pytest.mark.parametrize("preset", DAY_PRESETS)
def test_too_few_days_give_no_baseline(preset):
    found = Case(first="2024-08-29" if preset == "dbp_1_in_1" else "2024-08-26").under(preset)
    assert found.reason[0] == "too_few_days"
    assert np.isnan(found.kwh).all()


@pytest.mark.parametrize("preset", WEEKEND)
@pytest.mark.parametrize(
    ("day", "hours"), [("2024-03-10", 23), ("2024-03-16", 24), ("2024-11-03", 25), ("2024-11-09", 24)]
)
def test_clock_hours_line_up_on_and_after_a_clock_change(preset, day, hours):
    case = Case(f"{day} 16:00", f"{day} 19:00", first="2024-01-01")
    case.kwh[:] = 10 + case.kwh.index.hour
    found = case.under(preset)
    assert found.kwh.shape == (1, hours)
    assert found.kwh[0] == approx(case.kwh[day].to_numpy())
    if hours == 24 and preset == "caiso_10_in_10":
        assert case.chosen(found)[0] == int(day[-2:]) - 6


@pytest.mark.parametrize("preset", DAY_PRESETS)
def test_a_late_event_is_adjusted_on_the_hours_of_its_own_day(preset):
    case = Case("2024-08-29 21:00", "2024-08-29 23:00")
    found = case.under(preset)
    assert found.kwh[0, 22] == approx(WEEKDAY[preset][1])
    if preset.startswith("bawg"):
        assert np.flatnonzero(found.adjustment.hours[0]).tolist() == [17, 18]
        assert "adjustment_hours_left_out" in flags(found)


@pytest.mark.parametrize("preset", DAY_PRESETS)
def test_negative_load_is_never_scaled(preset):
    case = Case()
    case.kwh[:] = -2.0
    case.kwh["2024-08-29"] = -3.0
    found = case.under(preset)
    assert found.kwh[0, 17] == approx(-3 if found.adjustment.kind == "additive" else -2)
    assert ("non_positive_ratio" in flags(found)) == (found.adjustment.kind == "ratio")


def test_a_control_group_is_adjusted_around_the_event_and_capped():
    case = Case()
    assert case.under("bawg_control_group", np.full((1, 24), 25.0)).kwh[0] == approx([29] * 24)
    assert case.under("bawg_control_group", np.full((1, 24), 10.0)).kwh[0] == approx([14] * 24)
    assert case.under("bawg_control_group", np.full((1, 24), 10.0), adjustment="none").kwh[0] == approx([10] * 24)


def test_bawg_table_2_4():
    case = Case("2024-08-29 15:00", "2024-08-29 18:00")
    hour, today = case.kwh.index.hour, case.kwh.index >= "2024-08-29"
    # The table prints rounded inputs (1.32 / 0.83 is not its 1.58), so these are values that round to them.
    observed, usual = (
        np.select([hour < 13, hour < 20], [1.317, 1.99], 2.284),
        np.select([hour < 13, hour < 20], [0.833, 1.512], 1.536),
    )
    case.kwh[:] = np.where(today, observed, usual)
    ratio = {"adjustment": "ratio", "hours_before": [4, 3]}
    results = [case.under(), case.under(**ratio), case.under(**ratio, hours_after=[2, 3])]
    assert [round(each.adjustment.capped[0], 2) for each in results[1:]] == [1.58, 1.52]
    assert [round(each.kwh[0, 16], 2) for each in results] == [1.51, 2.39, 2.30]
    assert np.flatnonzero(results[2].adjustment.hours[0]).tolist() == [11, 12, 20, 21]


@pytest.mark.parametrize(
    ("keys", "usual", "ratio"),
    [
        ({"days": 5, "keep": 3, "weights": [0.5, 0.3, 0.2], "weight_by": "recency"}, 1.49, 1.18),
        ({"days": "all", "select": "nearest", "keep": 3}, 1.64, 1.07),
    ],
    ids=["C", "D"],
)
def test_bawg_appendix(keys, usual, ratio):
    case = Case("2015-09-10 16:00", "2015-09-10 19:00", first="2015-06-15")
    window = np.isin(case.kwh.index.hour + 1, [13, 14, 22, 23])
    case.kwh[:] = np.where(window, np.where(case.kwh.index >= "2015-09-10", 1.76, usual), 3)
    found = case.under("bawg_weather_matching", **{"select": "highest", **keys})
    assert round(found.adjustment.capped[0], 2) == ratio
    assert found.kwh[0, 3] == approx(3 * 1.76 / usual)
    case.kwh["2015-09-10"] *= 0.1
    assert round(case.under("bawg_weather_matching", **{"select": "highest", **keys}).adjustment.capped[0], 2) == 0.71


def test_event_days_outages_and_incomplete_days_are_passed_over():
    case = Case()
    case.in_event["2024-08-28 03:00"] = case.in_other["2024-08-27 23:00"] = True
    case.kwh["2024-08-26 00:00"] = np.nan
    found = case.under(days=2)
    assert case.chosen(found) == [23, 22]
    verdicts = [case.verdict(found, f"2024-08-{day}").name for day in (28, 27, 26, 25, 21)]
    assert verdicts == ["EVENT_DAY", "OTHER_EVENT", "INCOMPLETE", "OTHER_DAY_TYPE", "NOT_REACHED"]


def test_ten_in_ten_is_topped_up_with_the_highest_event_days():
    case = Case(first="2024-08-13")
    for day in (28, 22, 20, 14):
        case.in_event[f"2024-08-{day} 16:00"] = True
    found = case.under("caiso_10_in_10")
    assert case.chosen(found) == [28, 27, 26, 23, 22, 21, 19, 16, 15, 13]
    assert "event_days_used" in flags(found)


def test_adjustment_hours_in_another_event_are_left_out():
    case = Case()
    case.kwh["2024-08-29 12:00"], case.in_event["2024-08-29 12:00"] = 1, True
    assert case.under("dbp_1_in_1").kwh[0, 17] == approx(29)


def test_an_event_over_midnight_has_a_baseline_for_each_day():
    found = Case("2024-08-23 22:30", "2024-08-24 01:00").under(days=1)
    assert found.kwh[0].tolist() == [22] * 24 + [18] * 24


def test_highest_means_in_the_event_hours_and_ties_go_to_the_recent_day():
    case = Case()
    case.kwh[:] = 1.0
    case.kwh["2024-08-20 03:00"], case.kwh["2024-08-16 17:00"] = 100, 2
    assert case.chosen(case.under(keep=2)) == [28, 16]
    case.temp_f[:] = 70.0
    assert case.chosen(case.under("bawg_weather_matching")) == [28, 27, 26, 23]


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({"days": 3, "weights": [3, 2, 1], "weight_by": "recency"}, (3 * 28 + 2 * 27 + 26) / 6),
        ({"days": 5, "combine": "median"}, 26),
        ({"days": 4, "combine": "median"}, 26.5),
        ({"days": 5, "keep": 3, "uplift": 0.05}, 27 * 1.05),
        ({"days": 3, "day_types": 5}, mean(28, 27, 22)),
        ({"days": 2, "skip_days": 2}, mean(26, 23)),
        ({"days": 3, "smoothing": 0.1}, 0.9 * (0.9 * 26 + 0.1 * 27) + 0.1 * 28),
        ({"days": 10, "lookback_days": 3, "min_days": 2}, 27),
        ({"days": 1, "adjustment": "additive", "limits": [0.99, 1.01]}, 28.28),
        # Load is the temperature less 60, and the event day is at 89.
        ({"combine": "regression"}, 29),
        ({"adjustment": "weather"}, 29),
        ({"days": "all", "lookback_days": 20, "min_mean_temp_f": 86}, 27),
        *(({"days": 8, "select": "nearest", "keep": 2, "match_on": on}, 27.5) for on in ("mean_temp", "cdd", "cdh")),
        # Six weekdays are over 80, so each bin has two.
        *(({"select": "same_bin", "match_on": on}, 27.5) for on in ("max_temp", "cdd", "cdh")),
        ({"select": "same_bin", "bin_above_f": 95}, TEN),
    ],
)
def test_a_variant(keys, expected):
    assert Case().under(**keys).kwh[0, 17] == approx(expected)


def test_meter_before_and_after():
    case = Case()
    case.kwh["2024-08-29 15:00"], case.kwh["2024-08-29 19:00"] = 10, 14
    assert case.under(method="meter_before").kwh[0, 16:19].tolist() == [10, 10, 10]
    assert case.under(method="meter_before_after").kwh[0, 16:19].tolist() == [11, 12, 13]
    case.kwh["2024-08-29 15:00"] = np.nan
    assert case.under(method="meter_before").reason[0] == "no_adjacent_hour"


@pytest.mark.parametrize("preset", DAY_PRESETS)
def test_many_resources_at_once_get_what_each_gets_alone(preset):
    case, random = Case(), np.random.default_rng(1)
    shape = (12, len(case.kwh))
    kwh = np.where(random.random(shape) < 0.02, np.nan, random.lognormal(size=shape))
    loads = Loads(
        case.days, kwh, random.normal(75, 9, shape), random.random(shape) < 0.02, random.random(shape) < 0.005
    )
    rule = parts_of(preset, {})["all"]
    alone = [baseline(loads.take(np.array([row])), case.event, rule).kwh[0] for row in range(12)]
    np.testing.assert_allclose(baseline(loads, case.event, rule).kwh, alone)
    assert np.isfinite(alone).any()


def test_missing_meters_are_scaled_for_by_size_up_to_the_stated_share():
    scale = gap_scale(np.array([[10.0, 9, 8, 7.9]]), np.array([10.0]), np.array([4]), np.array([4]), 0.2)
    np.testing.assert_allclose(scale[0], [1, 10 / 9, 10 / 8, np.nan])
    never_read = gap_scale(np.array([[9.0]]), np.array([9.0]), np.array([9]), np.array([10]), 0.2)
    assert never_read[0, 0] == approx(10 / 9)
