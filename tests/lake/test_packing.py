import numpy as np
import pytest

from drspark.lake.packing import pack_kwh, unpack_kwh


def test_each_row_takes_the_narrowest_encoding_that_holds_it_exactly():
    rows = [[0.001, np.nan, -32.767], [32.768], [0.0005, np.nan], [-32.768], [3e6]]
    encodings, packed = pack_kwh(np.concatenate(rows), np.array([len(row) for row in rows]))
    assert encodings.to_pylist() == ["int16_wh", "int32_wh", "float64_kwh", "int32_wh", "float64_kwh"]
    assert packed[0].as_py() == b"\x01\x00" + b"\x00\x80" + b"\x01\x80"


@pytest.mark.parametrize("seed", range(5))
def test_any_slice_of_packed_rows_unpacks_to_the_same_bits(seed):
    rng = np.random.default_rng(seed)
    rows = [rng.normal(0, rng.choice([1, 500]), rng.integers(1, 9)).round(rng.choice([3, 7])) for _ in range(40)]
    rows = [np.where(rng.random(len(row)) < 0.2, np.nan, row) for row in rows]
    encodings, packed = pack_kwh(np.concatenate(rows), np.array([len(row) for row in rows]))
    kwh, lengths = unpack_kwh(encodings[7:31], packed[7:31])
    np.testing.assert_array_equal(kwh, np.concatenate(rows[7:31]))
    assert lengths.tolist() == [len(row) for row in rows[7:31]]
