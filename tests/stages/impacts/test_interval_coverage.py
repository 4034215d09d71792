"""FLEXmeter's 90% intervals should hold a planted saving in 90% of simulated groups: no fewer, and no more.

Each group is a stratum of one study, and each summer is a weather station.
"""

from datetime import date, timedelta

import numpy as np
import pandas as pd
import pytest
from scipy.stats import binom

from drspark.methods.calendar.clock import Clock, positions
from drspark.methods.calendar.days import Days
from drspark.methods.calendar.events import Event
from tests.conftest import Run, embedded_run

pytestmark = [pytest.mark.slow, pytest.mark.no_java]

CLOCK, EVENT_DAY = Clock("UTC"), date(2024, 7, 24)
DAYS = Days.between(CLOCK, EVENT_DAY - timedelta(45), EVENT_DAY + timedelta(15), [])
START = int(pd.Timestamp("2024-07-24 16:00Z").timestamp())
EVENT = Event.on(CLOCK, "event", START, START + 4 * 3600)
TODAY, DURING = positions(EVENT.day_hours, DAYS.hours), positions(EVENT.hours, DAYS.hours)
SUMMERS, GROUPS_A_SUMMER, PARTICIPANTS, COMPARISON_METERS = 40, 25, 3, 6
GROUPS = SUMMERS * GROUPS_A_SUMMER
# Intervals that are right fall outside these counts once in a thousand seeds. They are about 87% and 93%.
FEWEST, MOST = binom.interval(0.999, GROUPS, 0.9)
HOURS = pd.to_datetime(CLOCK.start_of(np.array(DAYS.hours)), unit="s", utc=True)


def simulated_summer(random):
    """°F as (hours,), and the load without the event as (groups, meters, hours). Participants come first."""
    shape, day, hour = (GROUPS_A_SUMMER, PARTICIPANTS + COMPARISON_METERS), DAYS.day_of_hour, DAYS.clock_hour
    temp_f = 76 + random.normal(0, 5, len(DAYS))[day] + 10 * np.cos(2 * np.pi * (hour - 15) / 24)
    occupied = ((hour >= 8) & (hour < 21)) * np.where(DAYS.is_off[day], 0.3, 0.6)
    cooling = random.uniform(0.01, 0.03, (*shape, 1)) * (temp_f - 65).clip(0)
    usual_kwh = random.lognormal(1, 0.3, (*shape, 1)) * (1 + occupied + cooling)
    # Each day's shock moves participants by 5%, and the comparison group by 60% of that and 2% of its own.
    shock, unshared = random.normal(0, 1, (2, GROUPS_A_SUMMER, 1, len(DAYS)))
    is_participant = (np.arange(shape[1]) < PARTICIPANTS)[:, None]
    of_group = np.where(is_participant, 0.05 * shock, 0.03 * shock + 0.02 * unshared)
    by_day = of_group + random.normal(0, 0.03, (*shape, len(DAYS)))
    return temp_f, usual_kwh * (1 + by_day[..., day] + random.normal(0, 0.08, usual_kwh.shape))


@pytest.fixture(scope="module")
def impacts(tmp_path_factory):
    """The hourly and the event impacts, with the truth in `true_kwh`."""
    random = np.random.default_rng(0)
    temp_f, kwh = (np.stack(arrays) for arrays in zip(*(simulated_summer(random) for _ in range(SUMMERS)), strict=True))
    kwh = kwh.reshape(GROUPS, PARTICIPANTS + COMPARISON_METERS, -1)
    saved = np.zeros_like(kwh)
    saved[:, :PARTICIPANTS, DURING] = 0.15 * kwh[:, :PARTICIPANTS, DURING]

    group, place = np.divmod(np.arange(kwh[..., 0].size), kwh.shape[1])
    meters = pd.DataFrame(
        {"meter_id": [f"{each:05d}" for each in range(len(group))], "climate_zone": group.astype(str)}
    )
    meters = meters.assign(station_id=(group // GROUPS_A_SUMMER).astype(str), sector="residential", solar=False)
    ids, stations = pd.Categorical(meters.meter_id), np.arange(SUMMERS).astype(str)
    seconds = HOURS.tz_localize(None).to_numpy()
    inputs = {
        "readings": pd.DataFrame(
            {"meter_id": ids.repeat(len(HOURS)), "start": np.tile(seconds, len(ids)), "kwh": (kwh - saved).ravel()}
        ),
        "weather": pd.DataFrame(
            {"station_id": stations.repeat(len(HOURS)), "time": np.tile(seconds, SUMMERS), "temp_f": temp_f.ravel()}
        ),
        "meters": meters,
        "events": pd.DataFrame({"event_id": ["event"], "start": HOURS[DURING.start], "end": HOURS[DURING.stop]}),
        "participation": meters[place < PARTICIPANTS][["meter_id"]].assign(event_id="event"),
    }
    study = {
        "timezone": "UTC",
        "holidays": [],
        "matching": {"min_pool_ratio": 2, "small_group_rounds": 2},
        "impacts": {"methods": ["flexmeter"]},
    }
    run = Run(None, tmp_path_factory.mktemp("coverage"))
    embedded_run(study, lake=run.lake, inputs=inputs, stages=["ingest", "impacts"])

    hourly, events, true_kwh = run["hourly_impacts"], run["event_impacts"], saved[..., TODAY].sum(axis=1)
    assert set(events.comparison_meters) == {COMPARISON_METERS}
    return (
        hourly.assign(true_kwh=true_kwh[hourly.climate_zone.astype(int), hourly.hour_start.dt.hour]),
        events.assign(true_kwh=true_kwh[events.climate_zone.astype(int)].sum(axis=1)),
    )


def held(rows, stretch=1.0):
    """How many intervals hold the truth, once they are `stretch` times as wide."""
    low, high = (
        rows.savings_kwh + stretch * (end - rows.savings_kwh) for end in (rows.savings_low_kwh, rows.savings_high_kwh)
    )
    assert low.count() == high.count() == GROUPS
    return rows.true_kwh.between(low, high).sum()


def test_nine_in_ten_intervals_hold_an_events_true_saving(impacts):
    assert FEWEST <= held(impacts[1]) <= MOST


@pytest.mark.parametrize("hour", [3, 17], ids=["night", "event_hour"])
def test_nine_in_ten_intervals_hold_an_hours_true_saving(impacts, hour):
    assert FEWEST <= held(impacts[0][impacts[0].hour_start.dt.hour == hour]) <= MOST


def test_the_bounds_reject_intervals_a_fifth_narrower_or_a_quarter_wider(impacts):
    assert held(impacts[1], 0.8) < FEWEST
    assert held(impacts[1], 1.25) > MOST
