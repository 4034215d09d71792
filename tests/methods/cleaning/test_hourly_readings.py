from collections import defaultdict

import numpy as np
import pytest

from drspark.methods.cleaning.hourly_readings import Readings, ReadingVerdict, to_hours

MIDNIGHT = 19_950 * 86_400


def hours_of(rows, stated=False):
    """Rows are (meter, minute, minutes long, kWh). Returns {(meter, hour): kWh} and {verdict: rows}."""
    meter, minute, length, kwh = (np.array(column) for column in zip(*rows, strict=True))
    seconds = (60 * length * stated).astype(np.int32)
    readings = Readings(meter.astype(np.int32), MIDNIGHT + 60 * minute, seconds, 1.0 * kwh, np.zeros(len(rows), "u1"))
    hours = to_hours(readings, np.full(meter.max() + 1, ReadingVerdict.USED))
    assert hours.rows.sum() + sum(aside.rows for aside in hours.set_aside) == np.isfinite(readings.kwh).sum()
    keys = zip(hours.meter.tolist(), (hours.hour - MIDNIGHT // 3600).tolist(), strict=True)
    return dict(zip(keys, hours.kwh, strict=True)), {aside.verdict: aside.rows for aside in hours.set_aside}


def steady(minutes, hours, first_hour=0, meter=0):
    return [(meter, minute, minutes, 1) for minute in range(60 * first_hour, 60 * (first_hour + hours), minutes)]


@pytest.mark.parametrize("minutes", [5, 10, 15, 20, 30, 60])
def test_intervals_add_up_to_hours(minutes):
    assert hours_of(steady(minutes, 3)) == ({(0, hour): 60 / minutes for hour in range(3)}, {})


def test_each_kind_of_bad_row_is_counted():
    rows = [*steady(15, 4)[:-1], (0, 0, 15, 1), (0, 60, 15, 2), (0, 127, 15, 1)]
    assert hours_of(rows) == (
        {(0, 0): 4, (0, 2): 4},
        {
            ReadingVerdict.IDENTICAL_DUPLICATE: 1,
            ReadingVerdict.CONFLICTING_DUPLICATE: 2,
            ReadingVerdict.OFF_INTERVAL_GRID: 1,
            ReadingVerdict.INCOMPLETE_HOUR: 3 + 3,
        },
    )


def test_daily_readings_are_not_taken_for_hourly_ones():
    assert hours_of(steady(1440, 24 * 9)) == ({}, {ReadingVerdict.UNSUPPORTED_INTERVAL: 9})


def test_stated_intervals_that_overlap_are_rejected():
    rows = [(0, 0, 60, 4), (0, 30, 30, 2), (0, 60, 30, 2), (0, 90, 15, 1), (0, 105, 15, 1)]
    assert hours_of(rows, stated=True) == ({(0, 1): 4}, {ReadingVerdict.OVERLAPPING_INTERVALS: 2})


def test_a_meter_swapped_for_a_finer_one_loses_no_hour():
    found, set_aside = hours_of(steady(60, 250) + steady(15, 200, first_hour=250))
    assert list(found.values()) == [1] * 250 + [4] * 200
    assert set_aside == {}


def test_blank_quarter_hours_do_not_make_a_meter_hourly():
    rows = [(meter, minute, length, np.nan if minute % 60 else 1) for meter, minute, length, _ in steady(15, 24)]
    assert hours_of(rows) == ({}, {ReadingVerdict.INCOMPLETE_HOUR: 24})


@pytest.mark.parametrize("seed", range(10))
def test_shuffled_rows_with_gaps_and_copies_give_the_hours_that_a_plain_loop_does(seed):
    rng = np.random.default_rng(seed)
    rows = []
    for meter, minutes in enumerate(rng.choice([5, 15, 30, 60], 5).tolist()):
        for minute in range(0, 3 * 1440, minutes):
            kwh = int(rng.integers(-50, 900)) / 100
            copies = rng.choice(3, p=[0.02, 0.95, 0.03])
            rows += [(meter, minute, minutes, kwh + (rng.random() < 0.3)) for _ in range(copies)]
    values, parts = defaultdict(set), defaultdict(list)
    for meter, minute, minutes, kwh in rows:
        values[meter, minute, minutes].add(kwh)
    for (meter, minute, minutes), seen in values.items():
        if len(seen) == 1:
            parts[meter, minute // 60, minutes].append(*seen)
    expected = {(meter, hour): sum(kwh) for (meter, hour, minutes), kwh in parts.items() if len(kwh) * minutes == 60}

    found, _ = hours_of([rows[index] for index in rng.permutation(len(rows))], stated=bool(seed % 2))
    assert found == pytest.approx(expected)
