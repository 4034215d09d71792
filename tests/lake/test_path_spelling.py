"""Spark, Sail and delta-rs take turns on a table whose folders have awkward names."""

import pandas as pd
import pytest
from deltalake import DeltaTable

from drspark.engine.apache import ApacheSpark
from drspark.engine.embedded import Embedded
from drspark.lake import tables, upkeep
from drspark.lake.old_files import delete_unneeded
from drspark.lake.store import Lake, typed
from drspark.settings.spark import Spark

ZONES = sorted(["3", "Zone 3", "Québec", "a/b", "a%20b", "a+b(c),d&e;f@g!", "a=b:c'd\"#?[]*<>|"])
pytestmark = pytest.mark.slow


def test_every_reader_sees_the_same_rows_whoever_added_and_removed_the_files(spark, tmp_path):
    on_spark, embedded = Lake(str(tmp_path), ApacheSpark(Spark(), spark)), Lake(str(tmp_path), Embedded())
    embedded.state, table = on_spark.state, tables.READINGS

    def frame(lake, meter_id):
        given = {"meter_id": meter_id, "sector": "residential", "climate_zone": ZONES, "solar": False}
        return lake.frame(typed(table, pd.DataFrame(dict.fromkeys(table.schema.names) | given)))

    def assert_holds(*meter_ids):
        seen = [lake.read(table).toArrow() for lake in (on_spark, embedded)]
        for rows in (*seen, DeltaTable(tmp_path / table.name).to_pyarrow_table(engine="datafusion")):
            pairs = zip(rows["meter_id"].to_pylist(), rows["climate_zone"].to_pylist(), strict=True)
            assert sorted(pairs) == [(meter_id, zone) for meter_id in meter_ids for zone in ZONES]

    on_spark.write(table, frame(on_spark, "a"))
    DeltaTable(tmp_path / table.name).alter.set_table_properties({"delta.checkpointInterval": "2"})
    embedded.append(table, frame(embedded, "b"))
    assert list((tmp_path / table.name).glob("_delta_log/*checkpoint*.parquet"))
    assert_holds("a", "b")
    upkeep.merge_small_files(embedded, table)
    assert_holds("a", "b")
    upkeep.restore(embedded, table, 0)
    assert_holds("a")
    embedded.write(table, frame(embedded, "c"))
    assert_holds("c")
    on_spark.append(table, frame(on_spark, "d"))
    embedded.delete(table, frame(embedded, "d").select("meter_id").distinct(), "true")
    delete_unneeded(embedded.files, table, embedded.state.versions[table.name])
    assert_holds("c")
