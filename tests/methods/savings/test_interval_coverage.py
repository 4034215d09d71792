"""FLEXmeter's 90% intervals should hold a planted saving in 90% of simulated groups: no fewer, and no more."""

from datetime import date, timedelta

import numpy as np
import pandas as pd
import pytest
from drspark.methods.savings.flexmeter_errors import WHOLE, flexmeter_errors
from drspark.stages.impacts.errors import as_errors
from scipy.stats import binom

from drspark.methods.calendar.clock import Clock, positions
from drspark.methods.calendar.days import Days
from drspark.methods.calendar.events import Event
from drspark.methods.savings import group_impacts
from drspark.methods.savings.group_history import History, left_out_predictions
from drspark.methods.savings.scaling import MEASURED_SUMS, MISSING_SUMS
from drspark.methods.towt.model import fit_towt

CLOCK, EVENT_DAY = Clock("UTC"), date(2024, 7, 24)
DAYS = Days.between(CLOCK, EVENT_DAY - timedelta(45), EVENT_DAY + timedelta(15), [])
START = int(pd.Timestamp("2024-07-24 16:00Z").timestamp())
EVENT = Event.on(CLOCK, "event", START, START + 4 * 3600)
TODAY, DURING = positions(EVENT.day_hours, DAYS.hours), positions(EVENT.hours, DAYS.hours)
SUMMERS, GROUPS_A_SUMMER, PARTICIPANTS, COMPARISON_METERS = 40, 25, 3, 6
GROUPS = SUMMERS * GROUPS_A_SUMMER
# Intervals that are right fall outside these counts once in a thousand seeds. They are about 87% and 93%.
FEWEST, MOST = binom.interval(0.999, GROUPS, 0.9)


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


def history(kwh, predicted):
    return History(**{name: values.sum(axis=0) for name, values in History.addends(kwh, predicted).items()})


def measured(kwh, temp_f):
    """As the impacts stage does: for each group, its errors and the (2, 24) sums of participants and comparison."""
    training = kwh.copy()
    training[..., TODAY] = np.nan
    by_meter = training.reshape(-1, len(DAYS.hours))
    predicted = fit_towt(by_meter, DAYS.slots, temp_f).predict(DAYS.slots, temp_f)
    predicted = left_out_predictions(by_meter, predicted, DAYS.slots).reshape(kwh.shape)
    treated, compared = slice(PARTICIPANTS), slice(PARTICIPANTS, None)
    for read, trained, modelled in zip(kwh, training, predicted, strict=True):
        treatment, comparison = (
            history(trained[treated], modelled[treated]),
            history(read[compared], modelled[compared]),
        )
        sums = [np.stack([read[rows, TODAY], modelled[rows, TODAY]]).sum(axis=1) for rows in (treated, compared)]
        yield flexmeter_errors(DAYS, EVENT, {WHOLE: treatment}, comparison, None), *sums


@pytest.fixture(scope="module")
def impacts():
    """The hourly and the event impacts, with the truth in `true_kwh`. Each simulated group is a stratum."""
    random, results, true_kwh = np.random.default_rng(0), [], []
    for _ in range(SUMMERS):
        temp_f, kwh = simulated_summer(random)
        saved = np.zeros_like(kwh)
        saved[:, :PARTICIPANTS, DURING] = 0.15 * kwh[:, :PARTICIPANTS, DURING]
        results += measured(kwh - saved, temp_f)
        true_kwh.append(saved[..., TODAY].sum(axis=1))
    found, treatment, comparison = zip(*results, strict=True)

    names, whole = [f"{number:04d}" for number in range(GROUPS)], {"group_by": WHOLE, "group": WHOLE}
    hours = pd.MultiIndex.from_product([[EVENT.event_id], names, range(24)], names=group_impacts.HOUR)
    treatment, comparison = (
        pd.DataFrame(np.hstack(sums).T, hours, ["observed_kwh", "counterfactual_kwh"]).assign(meters=n).reset_index()
        for sums, n in ((treatment, PARTICIPANTS), (comparison, COMPARISON_METERS))
    )
    unused = dict.fromkeys(
        ["temp_f_total", "calibration_kwh", "without_weather", "damaged", *MEASURED_SUMS, *MISSING_SUMS], 0.0
    )
    cells = treatment.assign(**whole, **unused, participants=PARTICIPANTS, in_other_event=False)
    comparison = comparison.assign(participants=COMPARISON_METERS, without_weather=0, damaged=0)
    strata = pd.DataFrame({"stratum": names, "sector": "residential", "climate_zone": "1", "solar": False})
    stored = strata.assign(
        **whole,
        event_id=EVENT.event_id,
        persistence=[each.persistence for each in found],
        shared=0,
        errors=[each.errors[WHOLE].T.astype(np.float32).tobytes() for each in found],
        adjustment=[each.adjustment_kwh.tobytes() for each in found],
    )
    errors = as_errors(stored, [EVENT])
    hourly = group_impacts.by_flexmeter(
        group_impacts.hourly_sums(cells, strata, [EVENT], CLOCK, DAYS.hours.stop), comparison, 0.0
    )
    hourly = group_impacts.with_intervals(hourly.assign(provisional=False), errors)
    hourly = hourly.join(pd.Series(np.ravel(true_kwh), hours, name="true_kwh"), group_impacts.HOUR)
    return hourly, group_impacts.event_impacts(hourly, errors).join(hourly.groupby("stratum").true_kwh.sum(), "stratum")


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
    assert FEWEST <= held(impacts[0].query("position == @hour")) <= MOST


def test_the_bounds_reject_intervals_a_fifth_narrower_or_a_quarter_wider(impacts):
    assert held(impacts[1], 0.8) < FEWEST
    assert held(impacts[1], 1.25) > MOST
