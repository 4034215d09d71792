"""Every version of a table can be read, however many checkpoints have been written since."""

import pyarrow as pa
import pytest
from deltalake import DeltaTable, write_deltalake

from drspark import SetupError
from drspark.engine.embedded import Embedded
from drspark.lake.delta.reader import read_delta
from tests import s3

FEEDERS = ["plain", "Bay Área/3 (a+b)", "a%20b", None]
VERSIONS = 12


@pytest.fixture(scope="module")
def bucket():
    with s3.server() as endpoint:
        yield s3.Bucket(endpoint)


def rows_of(version):
    return [(number, FEEDERS[number % len(FEEDERS)]) for number in range(version + 1)]


def write_with_sail(path, **options):
    for row in rows_of(VERSIONS - 1):
        frame = Embedded().frame(pa.table({"n": [row[0]], "feeder": pa.array([row[1]], pa.string())}))
        frame.write.format("delta").options(**options).partitionBy("feeder").mode("append").save(str(path))


def read(location, version):
    return sorted(map(tuple, read_delta(Embedded(), str(location), version).select("n", "feeder").collect()))


@pytest.mark.parametrize("options", [{}, {"delta.columnMapping.mode": "name"}])
def test_on_a_disk_and_in_a_bucket(options, bucket, tmp_path):
    write_with_sail(tmp_path, **options)
    assert (tmp_path / "_delta_log/_last_checkpoint").exists()
    bucket.upload(tmp_path, tmp_path.name)
    for location in (tmp_path, f"{bucket.url}/{tmp_path.name}"):
        assert [read(location, version) for version in (0, 5, 9, 10, 11)] == list(map(rows_of, (0, 5, 9, 10, 11)))


def test_a_deleted_row_does_not_come_back(bucket, tmp_path):
    write_deltalake(
        tmp_path, pa.table({"n": [0, 1], "feeder": ["a", "b"]}), configuration={"delta.enableDeletionVectors": "true"}
    )
    for _ in range(2):
        write_deltalake(tmp_path, pa.table({"n": [2], "feeder": ["c"]}), mode="append")
    Embedded().start().sql(f"DELETE FROM delta.`{tmp_path}` WHERE n = 0").collect()
    assert "deletionVector" in (tmp_path / f"_delta_log/{3:020d}.json").read_text()
    write_deltalake(tmp_path, pa.table({"n": [3], "feeder": ["d"]}), mode="append")
    DeltaTable(tmp_path).create_checkpoint()
    assert read(tmp_path, 3) == [(1, "b"), (2, "c"), (2, "c")]
    bucket.upload(tmp_path, "vectors")
    with pytest.raises(SetupError, match="only --engine spark can read such a version"):
        read(f"{bucket.url}/vectors", 3)
