import pyarrow as pa

from drspark.stages.common.tasks import bundles


def test_ids_are_spread_evenly_and_keep_their_order_in_a_bucket(monkeypatch):
    def plain_hash(text):
        bits = 0xCBF29CE484222325
        for byte in text.encode():
            bits = (bits ^ byte) * 0x100000001B3 % 2**64
        return ((bits ^ bits >> 32) * 0x9E3779B97F4A7C15 % 2**64 >> 32) * 10 >> 32

    monkeypatch.setattr(bundles, "BYTES_AT_ONCE", 30_000)
    ids = ["", "Año", *(f"{number:010}" for number in range(10_000))]
    rows = pa.record_batch({"meter_id": ["cut off", *ids]})[1:]
    made = pa.Table.from_batches(
        bundles.to_bundles([rows[:0], rows], lambda each: bundles.bucket_of_ids(each["meter_id"], 10))
    )
    assert made["bucket"].to_pylist() == list(range(10))
    for bucket in range(10):
        found = bundles.from_bundles(made["rows"][bucket : bucket + 1], rows.schema)["meter_id"].to_pylist()
        assert found == [each for each in ids if plain_hash(each) == bucket]
        assert 900 < len(found) < 1100
