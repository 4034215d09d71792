import numpy as np
import pyarrow as pa

from drspark.engine import spill


def test_each_key_gets_all_its_rows_whatever_their_size(tmp_path):
    random, batches = np.random.default_rng(0), []
    for size in (8, 64 << 10) * 3:
        batches.append(
            pa.record_batch({"key": random.integers(4, size=9), "rows": [random.bytes(size) for _ in range(9)]})
        )
    (files,) = spill.write_by_key([batches[0][:0], *batches], "key", str(tmp_path))
    given = pa.Table.from_batches(batches).to_pylist()
    assert sorted(files["key"].to_pylist()) == [0, 1, 2, 3]
    for file in files.to_pylist():
        found = spill.read_group([file["path"]])["rows"].to_pylist()
        assert sorted(found) == sorted(row["rows"] for row in given if row["key"] == file["key"])
