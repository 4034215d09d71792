"""Compiled loops against plain NumPy, on seeded readings with gaps, zeros, repeats and climbs."""

import numpy as np
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from drspark.lake.readings.month_rows import lay_out
from drspark.lake.readings.packing import pack_kwh
from drspark.methods.damage import catch_ups
from drspark.methods.damage.scan import scan
from drspark.methods.damage.stretches import Runs
from drspark.methods.savings.group_history import History, left_out_predictions, mean_of_rows

pytestmark = [pytest.mark.filterwarnings("ignore::RuntimeWarning"), pytest.mark.parametrize("seed", range(4))]


def readings(seed, meters=60, hours=240):
    random = np.random.default_rng(seed)
    kwh = random.normal(1, 1, (meters, hours)).round(seed % 2)
    for row in kwh:
        start, length = random.integers(hours), random.integers(1, 40)
        part = row[start : start + length]
        part[:] = [np.nan, 0, 7, np.arange(len(part))][random.integers(4)]
        row[random.random(hours) < random.choice([0, 0.02, 1], p=[0.5, 0.45, 0.05])] = np.nan
    return kwh + 5 * (random.random((meters, 1)) < 0.5)


def test_the_scan_finds_extremes_zeros_repeats_and_climbs(seed):
    kwh = readings(seed)
    found, shifts, days = scan(kwh), kwh.reshape(60, -1, 8), kwh.reshape(60, -1, 24)
    low, high = np.nanmin(shifts, axis=2), np.nanmax(shifts, axis=2)
    same = np.diff(kwh) == 0
    rises = ~(np.diff(kwh, prepend=np.nan) < 0).reshape(shifts.shape).any(axis=2) & (high > low)
    expected = [low, high, np.nanmin(days, axis=2), np.nanmax(days, axis=2), (kwh == 0).any(axis=1)]
    expected += [(same[:, 2:] & same[:, 1:-1] & same[:, :-2]).any(axis=1), (rises[:, 1:] & rises[:, :-1]).any(axis=1)]
    for each, plain in zip(found, expected, strict=True):
        assert_array_equal(each, plain)
    assert 0 < found.has_climb.mean() < 1


def test_silences_are_the_runs_of_gaps_and_zeros_that_a_reading_ends(seed):
    kwh, found = readings(seed), np.empty((9999, 3), dtype=np.int64)
    runs = Runs.of(np.isnan(kwh) | (kwh == 0))
    expected = np.c_[runs.row, runs.start, runs.stop][runs.stop < kwh.shape[1]]
    assert_array_equal(found[: catch_ups._find_silences(kwh, found)], expected)


def test_histories_and_left_out_predictions_are_their_formulas(seed):
    kwh, predicted, slots = readings(seed), readings(seed + 10), np.arange(240) % 50
    fitted = np.isfinite(kwh + predicted)
    rows = (1 * fitted @ (slots[:, None] == np.arange(50)))[:, slots]
    expected = np.where(fitted & (rows > 1), predicted - (kwh - predicted) / (rows - 1), predicted)
    assert_allclose(left_out_predictions(kwh, predicted, slots), expected, atol=1e-12)
    assert_allclose(mean_of_rows(kwh), np.nanmean(kwh, axis=1))

    size = np.nan_to_num(np.nanmean(np.abs(predicted), axis=1, keepdims=True))
    addends = [np.where(fitted, kwh, 0), np.where(fitted, predicted, 0), size * fitted, np.nan_to_num(predicted), size]
    members, group = np.r_[0:60, 0:20], np.r_[np.arange(60) % 2, [2] * 20]
    for found, each in zip(History.sums(kwh, predicted, members, group).values(), addends, strict=True):
        assert_allclose(found, [each[members[group == number]].sum(axis=0) for number in range(3)], atol=1e-9)


def test_rows_of_every_encoding_are_laid_out_within_the_hours_asked_for(seed):
    kwh = readings(seed) * np.resize([1, 1000, np.pi], (60, 1))
    encoding, packed = pack_kwh(kwh.ravel(), np.tile([100, 50, 90], 60))
    places = {"row": np.arange(60).repeat(3), "first_hour": np.tile([1000, 1100, 1150], 60)}
    rows = pa.table({"encoding": encoding, "packed": packed, **places})
    assert len(encoding.unique()) == 3
    assert_array_equal(lay_out(rows, 60, range(1120, 1200)), kwh[:, 120:200])
    assert_array_equal(lay_out(rows, 60, range(990, 1250)), np.pad(kwh, ((0, 0), (10, 10)), constant_values=np.nan))
