"""Checksums and repair where only Spark reaches the lake."""

import zlib
from datetime import UTC, datetime

import pandas as pd
import pyarrow as pa
import pytest

from drspark.engine.apache import ApacheSpark
from drspark.engine.files import HadoopFiles
from drspark.lake import tables, upkeep
from drspark.lake.integrity.checksums import checksums_on_spark
from drspark.lake.repair import mend
from drspark.lake.runs import seal
from drspark.lake.store import Lake
from drspark.settings.spark import Spark

pytestmark = pytest.mark.slow


def test_spark_gives_the_checksums_that_the_driver_would(spark, tmp_path):
    contents = {"t/a.parquet": b"1", "t/p=1/a.parquet": b"22", "t/p=Bay Área%2F[3]/a.parquet": b"333"}
    for path, content in contents.items():
        (file := tmp_path / "a lake" / path).parent.mkdir(parents=True, exist_ok=True)
        file.write_bytes(content)
    found = checksums_on_spark(str(tmp_path / "a lake"), ApacheSpark(Spark(), spark), list(contents))
    assert found == {path: zlib.crc32(content) for path, content in contents.items()}


def test_through_hadoop_a_table_is_put_back_and_a_journal_is_made_again(spark, tmp_path):
    lake = Lake(tmp_path.as_uri(), ApacheSpark(Spark(), spark))
    lake.files = HadoopFiles(lake.path, spark)
    for meter_id in "ab":
        lake.write(tables.CONTROL_GROUP, pd.DataFrame({"meter_id": [meter_id]}))
        release = {"release_id": meter_id, "published_at": datetime.now(UTC)}
        lake.append(tables.PRIVACY_LEDGER, pa.Table.from_pylist([release], tables.PRIVACY_LEDGER.schema))
    upkeep.restore(lake, tables.CONTROL_GROUP, 0)
    assert lake.collect(tables.CONTROL_GROUP)["meter_id"].to_pylist() == ["a"]

    seal(lake)
    for file in ("privacy_ledger/_delta_log/00000000000000000001.json", "_spares/privacy_ledger"):
        lake.files.delete(file)
    lake.forget()
    mend(lake, is_thorough=True, accepts_loss=False)
    assert sorted(lake.collect(tables.PRIVACY_LEDGER)["release_id"].to_pylist()) == ["a", "b"]
