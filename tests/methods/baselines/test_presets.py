"""The markets' presets, against worked examples and against plain versions of their rules."""

from datetime import date

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from drspark.errors import InputError
from drspark.methods.baselines.baseline import baseline
from drspark.methods.baselines.loads import Loads
from drspark.methods.baselines.qualification import best_rules, scores
from drspark.methods.calendar.clock import Clock
from drspark.methods.calendar.days import Days
from drspark.methods.calendar.events import Event
from drspark.settings.calendar import holidays_of
from drspark.settings.markets.qualification import Qualification
from drspark.settings.rules import PRESETS, Definition, parts_of
from drspark.settings.study import load_study
from tests.conftest import command
from tests.methods.baselines.plain_rules import Site

ZONE = "America/New_York"
CLOCK = Clock(ZONE)
MINUTES = {"iso_ne": 15, "ercot_mid_8_of_10": 15, "gb_bl01": 30}
BY_DAYS = [
    *MINUTES,
    *["caiso_tariff_10_in_10", "pge_cbp", "pjm_cbl", "nyiso_average_day", "nyiso_ecbl", "aemo_10_of_10"],
    *["korea_mid_6_of_10", "korea_high_4_of_5"],
]


def event_of(start, end):
    return Event.on(CLOCK, "e", int(start.timestamp()), int(end.timestamp()))


def baselines(kwh, events, preset, **keys):
    """For each of the last of `events`, in its intervals. `kwh` is a series over whole days."""
    days = Days.between(CLOCK, kwh.index[0].date(), kwh.index[-1].date(), "US")
    in_event = np.any([(kwh.index >= start) & (kwh.index < end) for start, end in events], axis=0)
    hourly, rule = (
        np.zeros((1, len(days.hours))),
        parts_of("mine", {"mine": Definition(based_on=preset, **keys)})["all"],
    )
    found = {}
    for span in events:
        event = event_of(*span)
        earlier = [event_of(*each) for each in sorted(events) if each[0].date() < event.first_day]
        loads = Loads(days, kwh.to_numpy()[None], hourly, in_event[None], hourly > 0, earlier_events=earlier)
        result = baseline(loads, event, rule)
        found[span] = result.within(result.interval_kwh, loads.intervals_of(event))[0]
    return found


def example(preset, loads, before, event_days=(), last="2024-08-29", like="B", minutes=60, totals=None, **keys):
    """`loads` are those of like days at 16:00, latest first. `before` is the other load: today's, and theirs."""
    dates = pd.date_range(end=last, periods=len(loads) + 1, freq=like, tz=ZONE)[::-1]
    kwh = pd.Series(
        float(before[1]), pd.date_range(dates[-1], dates[0] + pd.Timedelta(days=1), freq=f"{minutes}min")[:-1]
    )
    kwh[last:], step, width = before[0], pd.Timedelta(minutes=minutes), np.size(loads[0])
    starts = dates + pd.Timedelta(hours=16)
    for at, (start, load) in enumerate(zip(starts[1:], loads, strict=True)):
        kwh[start : start + (width - 1) * step] = load
        if totals:
            kwh[start - 15 * pd.Timedelta(hours=1)] += totals[at] - kwh[str(start.date())].sum()
    events = [(starts[at], starts[at] + width * step) for at in (0, *(1 + each for each in event_days))]
    return list(baselines(kwh, events, preset, **keys)[events[0]])


def test_caiso_tops_up_only_to_five_days():
    loads, event_days = [100, 110, 90, 105, 95, 80, 70, 60, 50, 40], range(5, 10)
    assert example("caiso_tariff_10_in_10", loads, (65, 50), event_days) == approx([120], rel=1e-12)
    assert example("caiso_10_in_10", loads, (65, 50), event_days) == approx([96], rel=1e-12)
    loads.remove(95)
    assert example("caiso_tariff_10_in_10", loads, (50, 50), range(4, 9)) == approx([97], rel=1e-12)


def test_pjm_replaces_a_low_day():
    assert example("pjm_cbl", [100, 20, 120, 110, 90, 130], (100, 70)) == approx([145], rel=1e-12)


def test_nyiso_skips_the_day_before_and_a_day_far_under_the_peak():
    loads = [150, 100, 30, 120, 90, 110, 80, 130, 70, 105, 95, 140]
    assert example("nyiso_average_day", loads, (66, 60)) == approx([133.1], rel=1e-12)


def test_iso_ne_floors_each_interval():
    assert example("iso_ne", [(10, 30)] * 10, (5, 20)) == approx([0, 15], rel=1e-12)


def test_ercot_ranks_by_the_whole_day():
    loads = [100, 104, 96, 110, 90, 102, 98, 120, 80, 100]
    totals = [{110: 3000, 80: 1000}.get(load, 2000) for load in loads]
    assert example("ercot_mid_8_of_10", loads, (64, 50), totals=totals) == approx([129.6], rel=1e-12)


def test_bl01_takes_the_middle_two_of_four_days_off():
    kwh = pd.Series(0.5, pd.date_range("2024-08-04", "2024-08-18 23:30", freq="30min", tz=ZONE))
    for day, total, load in (("17", 40, 1.0), ("11", 55, 0.8), ("10", 48, 1.4), ("04", 70, 2.0)):
        kwh[f"2024-08-{day} 16:00"] = load
        kwh[f"2024-08-{day} 01:00"] += total - kwh[f"2024-08-{day}"].sum()
    kwh["2024-08-18 12:00":"2024-08-18 14:30"] += [0.2, 0.1, 0.3, 0, -0.1, 0.1]
    event = tuple(kwh["2024-08-18 16:00":"2024-08-18 16:30"].index)
    assert list(baselines(kwh, [event], "gb_bl01")[event]) == approx([1.2], rel=1e-12)


def test_an_rrmse_of_a_quarter_fails_in_pjm_and_passes_in_korea():
    def scored(market, estimates=(130, 90, 100, 80)):
        return scores(
            np.array([estimates], float),
            np.array([[100, 120, 80, 100.0]]),
            np.array([30]),
            Qualification().test_of(market),
        )

    assert scored("pjm").rrmse[0] == approx(650**0.5 / 100)
    assert (scored("pjm").reason[0], scored("korea").reason[0]) == ("rrmse_over_limit", None)
    at_limit, biased = scored("pjm", (120, 100, 100, 80)), scored("aemo", (105, 125, 85, 105))
    assert (at_limit.reason[0], biased.reason[0]) == ("rrmse_over_limit", "bias_over_limit")
    assert list(best_rules({"biased": biased, "noisy": scored("aemo", (110, 110, 90, 90))})) == ["noisy"]


@pytest.mark.parametrize("preset", BY_DAYS)
def test_a_preset_agrees_with_its_plain_version_on_random_data(preset):
    outcomes = []
    for seed, minutes in enumerate([60, 60, MINUTES.get(preset, 60)]):
        random, step = np.random.default_rng([20, seed, BY_DAYS.index(preset)]), pd.Timedelta(minutes=minutes)
        times = pd.date_range("2024-10-01", "2025-03-21", freq=step, tz=ZONE, inclusive="left")
        day = pd.factorize(times.date)[0]
        level = np.where(random.random(day[-1] + 1) < 0.12, 0.1, random.uniform(0.6, 1.4, day[-1] + 1))
        kwh = pd.Series(level[day] * random.uniform(4, 10, len(times)) - 1, times)
        kwh[random.random(len(times)) < minutes / 60 * (0.004, 0.03, 0.004)[seed]] = np.nan
        # A spell of events, those around holidays and clock changes, and some anywhere.
        days = {*range(70, 90), 4, 9, 33, 34, 40, 58, 92, 159, 160, 166, *random.choice(day[-1], 12)}
        starts = [
            times[day == each][random.choice([1, 2, 6, 12, 16]) * 60 // minutes + (minutes < 60)] for each in days
        ]
        starts += [times[day == each][21 * 60 // minutes] for each in (40, 75, 160)]
        events = [(start, start + step * int(random.integers(1, 3))) for start in starts]
        site = Site(kwh.items(), events, step, preset)
        for span, found in baselines(kwh, events, preset).items():
            expected = site.baseline(*span)
            outcomes.append(expected is None)
            np.testing.assert_allclose(
                found, list(expected.values()) if expected else np.nan, atol=1e-9, err_msg=str(span)
            )
    assert np.mean(outcomes) < 0.6


def test_each_interval_may_rank_the_days_for_itself():
    loads = [(1, 9), (5, 5), (9, 2)]
    keys = {"days": 3, "keep": 2, "adjustment": "none"}
    assert example(None, loads, (1, 1), rank_by="interval", **keys) == approx([7, 7])
    assert example(None, loads, (1, 1), **keys) == approx([5, 5.5])


def test_an_adjustment_may_be_on_the_minutes_just_before_the_event():
    kwh = pd.Series(1.0, pd.date_range("2024-08-01", "2024-08-29 23:55", freq="5min", tz=ZONE))
    kwh["2024-08-29 15:55":"2024-08-29 16:05"] = [2, 3, 7]
    event = tuple(kwh["2024-08-29 16:20":"2024-08-29 16:25"].index)
    assert list(baselines(kwh, [event], "iso_ne", minutes_before=[25, 10])[event]) == approx([4])


def test_with_one_day_type_a_weekend_gets_the_weekday_rule():
    loads = list(range(10, 110, 10))
    assert example("aemo_10_of_10", loads, (1, 1), last="2024-08-25", like="D", day_types=1) == approx([55])


def test_nerc_has_six_holidays_and_moves_only_those_on_a_sunday():
    days = ["01-01", "05-31", "07-04", "07-05", "09-06", "11-25", "12-25"]
    assert holidays_of("NERC", [2021]) == {date.fromisoformat(f"2021-{day}") for day in days}


@pytest.mark.parametrize(("named", "expected"), [({}, "NERC"), ({"holidays": "US"}, None)])
def test_a_preset_brings_its_calendar_unless_the_study_names_one(named, expected):
    rules = {"rules": ["pjm_cbl", "pjm_high_4_of_5", "mine"], "define": {"mine": {"holidays": "KR"}}}
    parts = load_study({"timezone": ZONE, "settlement": rules, **named}).settlement.parts()
    assert [each["all"].weekday.holidays for each in parts.values()] == [expected, None, "KR"]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"top_up_to": 11}, "top_up_to is more"),
        ({"minutes_before": [25, 10]}, "multiple of interval_minutes"),
        ({"weekend": {"interval_minutes": 15}}, "its own interval_minutes on weekends"),
    ],
)
def test_a_rule_that_cannot_work_is_refused_by_name(keys, message):
    with pytest.raises(InputError, match=f"the rule 'mine'.*{message}"):
        load_study({"timezone": ZONE, "settlement": {"define": {"mine": keys}}})


def test_rules_describes_every_preset_with_its_source():
    code, printed, _ = command("rules", engine=None)
    assert code == 0
    assert set(PRESETS) <= set(printed.splitlines())
    assert printed.count("  Source ") == len(PRESETS)
    assert "If there are too few, the highest event days make up 5." in " ".join(
        command("rules", "caiso_tariff_10_in_10", engine=None)[1].split()
    )
    assert "Did you mean 'pjm_cbl'" in command("rules", "pjm_cb", engine=None)[2]
