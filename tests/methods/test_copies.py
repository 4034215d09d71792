"""Copies are planted among simulated and real meters, which must not be taken for copies themselves."""

from datetime import date

import numpy as np
import pytest

from drspark.methods.copies import suspects as search
from drspark.methods.copies.verdicts import repeats_another, verdicts, worth_fitting
from drspark.simulate.extremes import HOT_SUMMER
from scripts.accuracy_study.data import campus, london, simulated_homes
from tests.shared_data import shared

SPAN = slice(0, search.HOURS)


@pytest.fixture(scope="module")
def homes():
    return simulated_homes(0, HOT_SUMMER, count=300)


def found(sample, kwh, participants):
    own, other = search.suspects(search.sketch(kwh), np.arange(len(kwh)) < participants, np.zeros(len(kwh))).T
    if not len(own):
        return {}
    kinds = verdicts(kwh[own], kwh[other], sample.days.slots[SPAN], sample.temp_f[0, SPAN]).kind
    return {(a, b): kind for a, b, kind in zip(own, other, kinds, strict=True) if kind}


def test_each_kind_of_copy_is_found_and_named(homes):
    kwh = homes.kwh[:, SPAN].copy()
    kwh[100], kwh[101], kwh[102] = kwh[0], (0.37 * kwh[1]).round(3), kwh[2] + kwh[102]
    kwh[3] += kwh[103]
    kwh[104, -300:] = kwh[4, -300:]  # a meter that got its second id late
    kwh[100, 50:200] = np.nan
    expected = {(0, 100): "copy", (1, 101): "scaled_copy", (2, 102): "includes", (3, 103): "part", (4, 104): "copy"}
    assert found(homes, kwh, 20) == expected


def test_a_copy_of_any_of_many_participants_is_found_by_its_hash(homes):
    kwh = homes.kwh[:, SPAN].copy()
    assert search.SEARCHED_PARTICIPANTS < 150
    kwh[150:] = (40 * kwh[:150]).round(1)
    assert found(homes, kwh, 150) == {(row, row + 150): "scaled_copy" for row in range(150)}


def test_solar_homes_under_the_same_clouds_are_no_copies():
    solar = simulated_homes(1, HOT_SUMMER, solar=True, count=200)
    assert found(solar, solar.kwh[:, SPAN], 60) == {}


def test_an_empty_house_with_solar_panels_is_no_part_of_its_neighbour_but_a_lived_in_one_is_of_its_main_meter(homes):
    random, slots, temp_f = np.random.default_rng(0), homes.days.slots[SPAN], homes.temp_f[0, SPAN]
    generation = 3 * np.sin((slots % 24 - 6) * np.pi / 12).clip(0) * random.uniform(0.3, 1, len(slots))
    empty, lived_in, other = (random.gamma(4, kw / 4, (20, len(slots))) for kw in (0.02, 1, 1))
    neighbour = lived_in - generation
    assert verdicts(empty - generation, neighbour, slots, temp_f).kind.isna().all()
    assert (verdicts(neighbour, neighbour + other, slots, temp_f).kind == "includes").all()


def test_loads_that_weather_and_routine_explain_in_full_are_no_copies(homes):
    slots, temp_f = homes.days.slots, homes.temp_f[0]
    kwh = np.array([[1], [1], [3]]) * (1 + slots % 24 / 10 + np.maximum(temp_f - 65, 0) / 20)
    assert not repeats_another(kwh, slots, temp_f, np.arange(3) < 1).any()


def test_a_profile_that_many_meters_share_is_no_copy(homes):
    kwh = np.arange(1, 9)[:, None] * homes.kwh[0]
    assert not repeats_another(kwh, homes.days.slots, homes.temp_f[0], np.arange(8) < 2).any()
    assert repeats_another(kwh[:3], homes.days.slots, homes.temp_f[0], np.arange(3) < 1).tolist() == [False, True, True]


def test_real_homes_have_none_and_a_real_campus_has_its_twin():
    data = shared("london").parent
    assert london(data, date(2013, 1, 1), date(2013, 6, 30)).without_copies().is_pool.all()
    buildings = campus(data, "new_york")
    first, second = np.nonzero(np.triu(np.corrcoef(np.nan_to_num(buildings.kwh)) > 0.9999, 1))
    assert len(first) and not buildings.without_copies().is_pool[[*first, *second]].any()


@pytest.mark.parametrize("hours", [0, 25, 26, 400, search.HOURS, search.HOURS + 31])
def test_the_compiled_sketch_is_that_of_plain_numpy(hours):
    random = np.random.default_rng(hours)
    kwh = np.where(random.random((9, hours)) < 0.05, np.nan, random.normal(size=(9, hours)).round(1))
    rises = np.diff(kwh[:, -search.HOURS :])
    surprises = rises[:, 24:] - rises[:, :-24]
    signs = np.pad(surprises > 1e-6, ((0, 0), (search.SKETCH_BITS - surprises.shape[1], 0)))

    sketches = search.sketch(kwh)

    assert np.array_equal(np.unpackbits(sketches.bits, axis=1), signs)
    assert sketches.restlessness_kwh == pytest.approx(np.nansum(np.abs(surprises[:, ::7]), axis=1))


def test_the_compiled_correlations_of_sketches_are_numpys():
    random = np.random.default_rng(0)
    signs = random.random((12, search.SKETCH_BITS)) < random.uniform(0.05, 0.95, (12, 1))
    bits = np.packbits(signs, axis=1)
    assert search.correlations(bits[:3], bits) == pytest.approx(np.corrcoef(signs)[:3], abs=1e-6)
    assert not search.correlations(bits[:3], np.repeat(np.uint8([[0], [255]]), bits.shape[1], axis=1)).any()


def test_ruling_pairs_out_before_fitting_changes_no_verdict(homes, monkeypatch):
    random, count = np.random.default_rng(0), len(homes.kwh)
    own, neighbour = homes.kwh[:, SPAN], homes.kwh[random.permutation(count), SPAN]
    # From clear copies and sums, through the limits, to strangers.
    noisy = own * random.choice([1, 2.5], (count, 1)) + random.normal(size=own.shape) * random.uniform(
        0, 0.1, (count, 1)
    )
    spoilt_sum = (own + 0.3 * neighbour) * (random.random(own.shape) > random.uniform(0, 0.02, (count, 1)))
    own, other = np.vstack([own, own, spoilt_sum, own]), np.vstack([noisy, spoilt_sum, own, neighbour])
    other[random.random(other.shape) < 0.03] = np.nan
    temp_f = np.where(random.random(search.HOURS) < 0.1, np.nan, homes.temp_f[0, SPAN])
    given = own, other, homes.days.slots[SPAN], temp_f

    ruled_out = ~worth_fitting(own, other, np.isfinite(own + other + temp_f))
    kinds = verdicts(*given).kind
    monkeypatch.setattr("drspark.methods.copies.verdicts.worth_fitting", lambda own, *_: np.ones(len(own), bool))

    assert kinds.equals(verdicts(*given).kind)
    assert (set(kinds.dropna()), ruled_out.mean() > 0.3) == ({"copy", "scaled_copy", "includes", "part"}, True)
