import numpy as np
import pyarrow as pa
import pytest

from drspark.lake.readings import month_rows
from drspark.lake.readings.packing import pack_kwh, seconds_of, unpack_kwh
from drspark.methods.calendar.clock import Clock
from drspark.methods.cleaning.channels import to_net_hours
from drspark.methods.segments import segment_starts
from tests.messy import messy_readings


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


def plainly_packed(kwh):
    wh, missing = np.rint(kwh * 1000), np.isnan(kwh)
    for name, dtype in (("int16_wh", "<i2"), ("int32_wh", "<i4")):
        if (missing | ((wh / 1000 == kwh) & (np.abs(wh) <= np.iinfo(dtype).max))).all():
            return name, np.where(missing, np.iinfo(dtype).min, wh).astype(dtype).tobytes()
    return "float64_kwh", kwh.astype("<f8").tobytes()


@pytest.mark.parametrize("seed", range(3))
def test_the_bytes_are_those_of_the_plain_version(seed):
    rng = np.random.default_rng(seed)
    edges = np.array([np.nan, 0, 32.767, 32.768, 2147483.647, 2147483.648, 0.0005, 1e300, np.inf])
    rows = [rng.normal(0, rng.choice([1, 500]), rng.integers(1, 70)).round(3) for _ in range(300)]
    for row in rows:
        row[rng.integers(len(row))] = rng.choice([-1, 1]) * rng.choice(edges)
    encodings, packed = pack_kwh(np.concatenate(rows), np.array([len(row) for row in rows]))
    assert list(zip(encodings.to_pylist(), packed.to_pylist(), strict=True)) == list(map(plainly_packed, rows))
    np.testing.assert_array_equal(unpack_kwh(encodings, packed.cast(pa.large_binary()))[0], np.concatenate(rows))


def test_no_rows_and_rows_that_do_not_fit():
    assert len(unpack_kwh(*pack_kwh(np.empty(0), np.empty(0, np.int64)))[0]) == 0
    with pytest.raises(ValueError, match="do not add up"):
        pack_kwh(np.ones(3), np.array([2, 2]))
    with pytest.raises(ValueError, match="none of the encodings"):
        unpack_kwh(pa.array(["float64_kwh"]), pa.array([b"0123456789"]))


@pytest.mark.parametrize("seed", range(3))
def test_months_are_those_of_the_plain_version(seed, monkeypatch):
    rng, clock = np.random.default_rng(seed), Clock("Australia/Adelaide")
    hours = to_net_hours(messy_readings(rng, 60), np.zeros(60, int))
    meter, columns = month_rows.month_columns(hours, clock)
    month, wanted = hours.hour.astype("datetime64[h]").astype("datetime64[M]"), []
    for rows in np.split(np.arange(len(month)), segment_starts(hours.meter, month)[1:]):
        kwh = np.full(np.ptp(hours.hour[rows]) + 1, np.nan)
        kwh[hours.hour[rows] - hours.hour[rows[0]]] = hours.kwh[rows]
        wanted.append((hours.meter[rows[0]], clock.start_of(hours.hour[rows[0]]), plainly_packed(kwh)[1]))
    assert list(zip(meter, seconds_of(columns["start"]), columns["packed"].to_pylist(), strict=True)) == wanted

    monkeypatch.setattr(month_rows, "HOURS_AT_ONCE", 300)
    ids = pa.chunked_array([list(map(str, range(60)))])
    stored = pa.table(columns | {"meter_id": ids.take(meter)}).take(rng.permutation(len(meter)))
    parts = list(month_rows.whole_hours(stored, ids, clock))
    assert len(parts) > 1
    for name in ("meter", "hour", "kwh"):
        np.testing.assert_array_equal(np.concatenate([getattr(each, name) for each in parts]), getattr(hours, name))
