"""Readings on their way from a file to their bucket, with no engine."""

from dataclasses import replace

import numpy as np
import pyarrow as pa
import pytest

from drspark.engine.base import one_batch
from drspark.inputs.layouts.readings import NamedReadings
from drspark.lake.readings.register_rows import register_rows, stored_reads
from drspark.methods.cleaning.channels import to_net_hours
from drspark.methods.cleaning.hourly_readings import Known
from drspark.stages.common.tasks import bundles
from drspark.stages.ingest.fragments import FRAGMENT, pack_fragments, plain_hours, unpack_fragments
from tests.messy import messy_readings

IDS = pa.array(["a", "b", "c"])


def in_fragments(rng, rows):
    """Cut at random, as files are. Returns the arguments of `unpack_fragments`."""
    file = rng.integers(3, size=len(rows))
    file = file[np.lexsort((file, rows.meter))]
    packed = [each for number in range(3) for each in pack_fragments([NamedReadings(IDS, rows.take(file == number))])]
    fragments = one_batch(pa.Table.from_batches(packed))
    meter = np.searchsorted(IDS.to_pylist(), fragments["meter_id"].to_pylist())
    order = np.argsort(meter, kind="stable")
    return fragments, order, meter[order]


def assert_same(found, wanted, names):
    for name in names:
        np.testing.assert_array_equal(getattr(found, name), getattr(wanted, name), strict=True)


@pytest.mark.parametrize("seed", range(3))
def test_readings_come_back_from_fragments_and_from_register_rows(seed):
    for rng in [np.random.default_rng(seed)] * 40:
        rows = messy_readings(rng, 3, faults=2)
        assert_same(
            unpack_fragments(*in_fragments(rng, rows), 1800), replace(rows, start=rows.start + 1800), vars(rows)
        )
        assert_same(stored_reads(register_rows(IDS, rows)), rows, vars(rows))


@pytest.mark.parametrize("seed", range(4))
def test_plain_hours_are_those_of_the_general_way(seed):
    taken = []
    for rng in [np.random.default_rng(seed)] * 200:
        rows, shift = messy_readings(rng, 3, faults=0.3, intervals=[3600]), int(rng.choice([0, 1800]))
        chosen = in_fragments(rng, replace(rows, start=rows.start - shift * (rng.random() < 0.9)))
        known = Known(np.full(3, 3600, np.int32)) if rng.random() < 0.3 else None
        taken.append(hours := plain_hours(*chosen, shift, bool(known)))
        if hours:
            general = to_net_hours(unpack_fragments(*chosen, shift), np.zeros(3, int), known)
            assert general.set_aside == []
            assert all(each.seconds.min(initial=3600) == 3600 for each, _ in general.channels)
            for name in ("meter", "hour", "kwh", "rows"):
                np.testing.assert_array_equal(getattr(hours, name), getattr(general, name))
    assert 20 < sum(map(bool, taken)) < 180


def test_a_step_back_is_not_taken_for_whole_hours_ahead():
    rows = messy_readings(np.random.default_rng(0), 3, faults=0, intervals=[3600]).take(np.array([0, 0]))
    rows = replace(rows, start=rows.start - [0, 2**32 % 3600], seconds=np.full(2, 3600, np.int32))
    assert plain_hours(next(pack_fragments([NamedReadings(IDS, rows)])), np.array([0]), np.array([0]), 0, True) is None


def test_what_does_not_fit_is_refused():
    rows = messy_readings(np.random.default_rng(0), 3)
    for shift in (-(2**32), 2**32):
        with pytest.raises(ValueError, match="out of range"):
            list(pack_fragments([NamedReadings(IDS, replace(rows, start=rows.start + shift))]))
    fragments, *chosen = in_fragments(np.random.default_rng(0), rows)
    doubled = pa.array([each * 2 for each in fragments["runs"].to_pylist()])
    wrong = pa.record_batch([*fragments.columns[:2], doubled, fragments["packed"]], FRAGMENT)
    assert plain_hours(wrong, *chosen, 0, True) is None
    with pytest.raises(ValueError, match="do not add up"):
        unpack_fragments(wrong, *chosen, 0)


def test_ids_are_spread_evenly_and_keep_their_order_in_a_bucket(monkeypatch):
    def plain_hash(text):
        bits = 0xCBF29CE484222325
        for byte in text.encode():
            bits = (bits ^ byte) * 0x100000001B3 % 2**64
        return ((bits ^ bits >> 32) * 0x9E3779B97F4A7C15 % 2**64 >> 32) * 10 >> 32

    monkeypatch.setattr(bundles, "BYTES_AT_ONCE", 30_000)
    ids = ["", "Año", *(f"{number:010}" for number in range(10_000))]
    rows = pa.record_batch({"meter_id": ["cut off", *ids]})[1:]
    made = pa.Table.from_batches(bundles.to_bundles([rows[:0], rows], lambda each: bundles.hash_of_id(each, 10)))
    assert made["bucket"].to_pylist() == list(range(10))
    for bucket in range(10):
        found = bundles.from_bundles(made["rows"][bucket : bucket + 1], rows.schema)["meter_id"].to_pylist()
        assert found == [each for each in ids if plain_hash(each) == bucket]
        assert 900 < len(found) < 1100
