"""The compiled loops of cleaning, each against the plain NumPy version."""

import numpy as np
import pytest

from drspark.methods.cleaning import suspicions
from drspark.methods.cleaning.channels import to_net_hours
from drspark.methods.cleaning.hourly_readings import _count_steps_back, meter_time_key, rounded
from drspark.methods.cleaning.intervals import SUPPORTED_SECONDS, _by_stretches, infer_seconds, is_off_grid
from drspark.methods.cleaning.sub_hourly import lay_out_intervals
from drspark.methods.compiled import as_input
from drspark.methods.segments import counts_from_least, offsets_of, run_starts, segment_lengths, segment_starts
from tests.messy import messy_readings

pytestmark = pytest.mark.parametrize("seed", range(3))


def trials(seed, count=60):
    return [np.random.default_rng(seed)] * count


def test_runs_bins_order_grid_and_rounding(seed):
    for rng in trials(seed):
        rows = messy_readings(rng, rng.integers(1, 5))
        rows = rows.take(np.arange(len(rows)) < rng.choice([1, 2, 3, 10_000]))
        is_last = np.diff(rows.meter, append=-1) != 0
        step = np.diff(rows.start, append=0) * ~is_last
        assert run_starts(rows.meter, rows.start).tolist() == segment_starts(rows.meter, step, is_last).tolist()

        hours = rows.start // 3600 - 100
        first, counts = counts_from_least(hours)
        assert first == hours.min()
        np.testing.assert_array_equal(counts, np.bincount(hours - first))

        back = _count_steps_back(as_input(rows.meter, np.int32), as_input(rows.start, np.int64))
        assert back == (np.diff(meter_time_key(rows.meter, rows.start)) < 0).sum()

        seconds = rng.choice(SUPPORTED_SECONDS, len(rows))
        np.testing.assert_array_equal(is_off_grid(rows.start, seconds), rows.start % seconds != 0)
        assert rounded(rows.kwh).tobytes() == np.round(rows.kwh, 9).tobytes()
    nothing = np.empty(0, np.int64)
    assert len(run_starts(nothing, nothing)) == len(is_off_grid(nothing, nothing)) == len(rounded(nothing)) == 0


def plain_signs(kwh):
    size, use, exported = np.abs(kwh).mean(), kwh.clip(0).mean(), -kwh[kwh < 0]
    modest = (exported <= 20 * use + 20) & ~np.isin(exported, suspicions.CODES_KWH)
    longest = segment_lengths(segment_starts(kwh), len(kwh)).max()
    return bool(modest.any() or (use == 0 and len(exported))), longest >= 72, np.abs(kwh).max() > max(50 * size, 30)


def test_signs(seed):
    for rng in trials(seed):
        meters = []
        for _ in range(6):
            values = rng.choice([0, 0.5, 1, 2, 900, -0.1, -9, -99.9, -45, -500], rng.integers(1, 5))
            meters.append(values.repeat(rng.choice([1, 1, 36, 71, 72], len(values))))
        signs = suspicions.meter_signs(np.arange(6).repeat(list(map(len, meters))), np.concatenate(meters))
        assert list(zip(signs.exports, signs.stuck, signs.spike, strict=True)) == list(map(plain_signs, meters))


def test_the_sums_of_two_stretches_give_those_of_both(seed):
    for rng in trials(seed):
        kwh = rng.choice([0, 0.5, -9, -0.25], 4).repeat(rng.choice([1, 2, 40], 4))
        meter, cut = np.zeros(len(kwh), int), rng.integers(1, len(kwh) + 1)
        parts = [suspicions.meter_sums(meter[rows], kwh[rows], 1) for rows in (slice(cut), slice(cut, None))]
        assert suspicions.joined_sums(*parts) == suspicions.meter_sums(meter, kwh, 1)


def plain_intervals(hours, meter, start, end):
    keys, parts = meter_time_key(hours.meter, hours.hour), []
    for rows, sign in hours.channels:
        wanted = meter_time_key(rows.meter, rows.start // 3600)
        at = np.searchsorted(keys, wanted).clip(max=len(keys) - 1)
        kept = keys[at] == wanted
        parts.append((at[kept], rows.start[kept] % 3600, rows.seconds[kept], sign * rows.kwh[kept]))
    hour, offset, seconds, kwh = map(np.concatenate, zip(*parts, strict=True))
    length = np.zeros(len(keys), seconds.dtype)
    np.maximum.at(length, hour, seconds)
    length[hour[length[hour] % seconds > 0]] = 3600
    stretch = np.searchsorted(meter_time_key(meter, start), keys, side="right") - 1
    step = np.gcd.reduceat(length, segment_starts(stretch))
    steps = 3600 // step.astype(np.int64)
    offsets = offsets_of((end - start) * steps * (steps > 1))
    first_cell = offsets[stretch] + (hours.hour - start[stretch]) * steps[stretch]
    cell = first_cell[hour] + offset // length[hour] * (length // step[stretch])[hour]
    finer = (steps > 1)[stretch][hour]
    laid_out = np.bincount(cell[finer], kwh[finer], offsets[-1]).astype(np.float64).round(9)
    laid_out[np.bincount(cell[finer], minlength=offsets[-1]) == 0] = np.nan
    return steps, laid_out


def test_intervals_are_laid_out(seed):
    for rng in trials(seed):
        hours = to_net_hours(messy_readings(rng, 3), np.zeros(3, int))
        if not len(hours.kwh):
            continue
        # As they come from the lake, a channel's rows are in no order.
        shuffled = tuple((rows.take(rng.permutation(len(rows))), sign) for rows, sign in hours.channels)
        hours = type(hours)(**vars(hours) | {"channels": shuffled}) if rng.random() < 0.5 else hours
        firsts = segment_starts(hours.meter, hours.hour // 50)
        lasts = np.r_[firsts[1:], len(hours.kwh)] - 1
        stretches = hours.meter[firsts], hours.hour[firsts], hours.hour[lasts] + 1
        for found, wanted in zip(lay_out_intervals(hours, *stretches), plain_intervals(hours, *stretches), strict=True):
            np.testing.assert_array_equal(found, wanted)


def test_only_a_crowd_of_other_steps_needs_a_look_stretch_by_stretch(seed):
    for rng in trials(seed):
        step = rng.choice([900, 1800, 3600, 4500], 12).repeat(rng.choice([1, 3, 5, 6, 7, 200], 12))
        meter, stamp = np.zeros(len(step) + 1, np.int32), 86_400 + 900 * rng.integers(96) + offsets_of(step)
        votes = [(step == each).sum() for each in SUPPORTED_SECONDS]
        if max(votes) and 4 * max(votes) >= (step == 4500).sum():
            usual = SUPPORTED_SECONDS[[np.argmax(votes)]]
            np.testing.assert_array_equal(infer_seconds(meter, stamp), _by_stretches(meter, stamp, usual, False))


def test_the_sums_of_a_matrix_pass_over_its_gaps(seed):
    for rng in trials(seed):
        kwh = rng.choice([0, 0.5, -9, -0.25, np.nan], (3, 6)).repeat(rng.choice([1, 2, 40], 6), axis=1)
        kwh[:, -1] = 0.5
        sums = suspicions.matrix_sums(kwh)
        for meter, own in enumerate(row[np.isfinite(row)] for row in kwh):
            runs = segment_lengths(segment_starts(own), len(own))
            expected = {"hours": len(own), "size_kwh": np.abs(own).sum(), "negatives": (own < 0).sum()}
            expected |= {"first_kwh": own[0], "first_run": runs[0], "last_run": runs[-1], "longest_run": runs.max()}
            assert {name: sums[name][meter] for name in expected} == expected
