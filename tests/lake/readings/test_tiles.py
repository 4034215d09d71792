"""Whatever rows go into tiles come out again, however the tiles are cut."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from drspark.engine.base import one_batch
from drspark.lake.readings.tiles import TileRows, stored_tile, to_tiles
from drspark.methods.cleaning.hourly_readings import Readings, Trait
from drspark.stages.ingest.readings.arrivals import TileCutter, _recut
from tests.messy import messy_readings

IDS = pa.array([f"meter {number}" for number in range(9)])
NO_IDS = pa.array([], pa.string())


def described(meter_ids, rows):
    frame = pd.DataFrame(vars(rows)).assign(meter=meter_ids.take(rows.meter))
    return frame.sort_values(["meter", "start", "seconds", "traits"], kind="stable", ignore_index=True)


def through_tiles(rows, buckets):
    cut = pa.Table.from_batches([TileCutter(buckets).cut(tile) for tile in to_tiles(IDS, rows)]).combine_chunks()
    again = [TileCutter(buckets + 2).cut(stored_tile(cut.to_batches()[0], row)) for row in range(len(cut))]
    tiles = pa.Table.from_batches(again).combine_chunks().to_batches()[0]
    found = TileRows(tiles, NO_IDS)
    return found.meter_ids, found.rows_of(np.arange(len(found.meter_ids)), np.ones(len(tiles), dtype=bool))[0]


@pytest.mark.parametrize("seed", range(30))
def test_rows_come_back_exactly_and_repeats_keep_their_order(seed):
    random = np.random.default_rng(seed)
    rows = messy_readings(random, len(IDS) - 1)
    if seed % 2:
        rows = rows.take(random.permutation(len(rows)))
    pd.testing.assert_frame_equal(described(*through_tiles(rows, 1 + seed % 4)), described(IDS, rows), check_exact=True)


def daily_file():
    meter, hour = np.divmod(np.arange(len(IDS) * 24), 24)
    zeros = np.zeros(len(meter), np.int32)
    return Readings(meter.astype(np.int32), 3600 * (480_000 + hour), zeros, hour / 8, zeros.astype(np.uint8))


def test_a_daily_file_in_any_order_takes_two_bytes_a_reading_and_a_stray_row_lies_beside_it():
    rows = daily_file()
    rows = Readings.joined([rows, replace(rows, start=rows.start + 7).take([5])])
    (tile,) = to_tiles(IDS, rows.take(np.random.default_rng(0).permutation(len(rows))))
    assert (tile.matrix.shape, len(tile.odd)) == ((9, 24), 1)
    assert (tile.matrix == np.arange(24) / 8).all()
    assert len(TileCutter(1).cut(tile)["packed"][0].as_py()) == 2 * len(rows)


def test_a_large_meter_and_one_with_fractions_of_a_watt_hour_widen_only_their_own_readings():
    rows = daily_file()
    rows.kwh[[0, 24]] = 500.0, 1 / 3
    (tile,) = to_tiles(IDS, rows)
    assert len(TileCutter(1).cut(tile)["packed"][0].as_py()) == 24 * (4 + 8 + 7 * 2)
    assert described(*through_tiles(rows, 2)).equals(described(IDS, rows))


def test_a_meter_that_runs_backwards_among_others_still_does():
    rows = daily_file()
    rows.traits[rows.start == rows.start[1]] = Trait.REPEATED_HOUR
    order = np.r_[23:-1:-1, 24 : len(rows)]
    assert through_tiles(rows.take(order), 1)[1].start.tolist() == rows.start[order].tolist()


@pytest.mark.parametrize("shift", [-(2**32), 2**32])
def test_a_stamp_that_does_not_fit_is_refused(shift):
    with pytest.raises(ValueError, match="out of range"):
        list(to_tiles(IDS, replace(daily_file(), start=daily_file().start + shift)))


@pytest.mark.parametrize("seed", range(10))
def test_a_cut_of_some_meters_has_just_their_rows(seed):
    random = np.random.default_rng(seed)
    rows = messy_readings(random, len(IDS) - 1)
    stored = [TileCutter(2).cut(tile, is_retraction=False) for tile in to_tiles(IDS, rows)]
    wanted = random.choice(np.unique(rows.meter), 3, replace=False)
    found = TileRows(one_batch(pa.Table.from_batches(_recut(each, 3, IDS.take(wanted)) for each in stored)), NO_IDS)
    again = found.rows_of(np.arange(3), np.ones(100, dtype=bool))[0]
    assert described(found.meter_ids, again).equals(described(IDS, rows.take(np.isin(rows.meter, wanted))))
