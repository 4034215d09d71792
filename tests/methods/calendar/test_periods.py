from datetime import date, datetime
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from drspark.methods.calendar.clock import Clock
from drspark.methods.calendar.events import Event, baseline_period, batches_of, hour_types
from drspark.methods.cleaning.weather import hourly_means

CLOCK = Clock("America/Los_Angeles")


def event(start, end, clock=CLOCK):
    seconds = (
        int(datetime.fromisoformat(at).replace(tzinfo=ZoneInfo(clock.timezone)).timestamp()) for at in (start, end)
    )
    return Event.on(clock, start, *seconds)


@pytest.mark.parametrize(
    ("day", "clock_hours"),
    [(date(2024, 3, 10), [0, 1, *range(3, 24)]), (date(2024, 11, 3), [0, 1, *range(1, 24)])],
)
def test_the_days_of_clock_changes_have_23_and_25_hours(day, clock_hours):
    assert CLOCK.slots(CLOCK.hours_of_days(day, day)).tolist() == [6 * 24 + hour for hour in clock_hours]


@pytest.mark.parametrize("clock", [CLOCK, Clock("Australia/Adelaide")])
def test_an_hour_that_an_event_touches_is_an_event_hour(clock):
    types = hour_types(event("2024-08-14 16:30", "2024-08-14 18:00", clock))
    around = ["further", "two_hours_away", "one_hour_away"]
    assert types[13:21] == [*around, "event_hour_1", "event_hour_2", *reversed(around)]


def test_an_event_that_ends_at_midnight_has_one_day():
    assert len(event("2024-08-14 20:00", "2024-08-15 00:00").day_hours) == 24


def test_a_batch_covers_seven_days_and_samples_the_45_before():
    events = [event(f"2024-08-{day} 16:00", f"2024-08-{day} 18:00") for day in (21, 14, 20)]
    batches = batches_of(events, CLOCK, 45, 7)
    assert [(batch.sampling_start, len(batch.event_ids)) for batch in batches] == [
        (date(2024, 6, 30), 2),
        (date(2024, 7, 7), 1),
    ]
    assert len(batches[0].sampling_hours) == 45 * 24


def test_a_baseline_period_ends_with_the_data():
    one = event("2024-08-14 16:00", "2024-08-14 18:00")
    whole, cut = (baseline_period(one, CLOCK, 45, 15, one.day_hours.stop + 24 * days) for days in (15, 2))
    assert (len(whole.hours), whole.provisional) == (61 * 24, False)
    assert (len(cut.hours), cut.provisional) == (48 * 24, True)


def test_weather_is_averaged_within_hours_and_bridged_over_six_but_not_seven():
    means, bridged = hourly_means(np.array([0, 0, 7, 15]), np.array([59.0, 61, 67, 80]), range(16), 6)
    np.testing.assert_allclose(means, [*range(60, 68), *[np.nan] * 7, 80])
    assert np.flatnonzero(bridged).tolist() == [1, 2, 3, 4, 5, 6]
