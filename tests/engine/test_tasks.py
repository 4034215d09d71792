import contextlib
import gc
import socket
import subprocess
import sys

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from deltalake import write_deltalake
from pyspark.errors import PythonException
from pyspark.sql import functions as F

from drspark import SetupError
from drspark.engine import sail, spill, tasks
from drspark.engine.embedded import Embedded
from drspark.engine.grouping import groups_of_sorted, numbers_hashed_to, round_robin_key
from drspark.engine.process.port import close_port

SEEN = pa.schema({"key": pa.int64(), "places": pa.list_(pa.int64())})


@pytest.mark.parametrize("large_row_bytes", [tasks.LARGE_ROW_BYTES, 1])
def test_each_group_comes_once_whole_and_in_order(engine, large_row_bytes, monkeypatch):
    monkeypatch.setattr(tasks, "LARGE_ROW_BYTES", large_row_bytes)
    monkeypatch.setattr(spill, "HELD_BYTES", 50_000)
    places = np.random.default_rng(0).permutation(20_000)
    frame = engine.frame(pa.table({"key": places % 7 - 3, "place": places})).repartition(5)

    def seen(key, batches):
        yield pa.record_batch([[key], [pa.Table.from_batches(batches)["place"].to_pylist()]], SEEN)

    found = tasks.map_groups(frame, "key", 3, seen, SEEN, ["place"]).collect()
    assert sorted(map(tuple, found)) == [(key - 3, list(range(key, 20_000, 7))) for key in range(7)]


def test_no_rows_make_no_groups(engine):
    assert tasks.map_groups(engine.frame(SEEN.empty_table()), "key", 2, lambda *_: 1 / 0, SEEN).count() == 0


def test_a_large_table_streams_out_in_order(engine):
    keys = np.random.default_rng(0).permutation(300_000)
    batches = engine.in_order(engine.frame(pa.table({"key": keys})).repartition(3), ["key"])
    assert pa.Table.from_batches(batches)["key"].to_pylist() == list(range(300_000))


def test_missing_values_of_pandas_become_nulls():
    schema = pa.schema({"kwh": pa.list_(pa.float64()), "mean": pa.float64(), "reason": pa.string()})
    rows = tasks.from_arrays(schema, pd.DataFrame({"kwh": [[1.0, np.nan]], "mean": [np.nan]}))
    assert rows.to_pylist() == [{"kwh": [1.0, None], "mean": None, "reason": None}]


def test_spilled_rows_last_as_long_as_the_frame_that_needs_them():
    def spilled():
        gc.collect()
        return list(sail.server().folder.path.glob("tmp*/*"))

    rows, before = Embedded().start().range(10).select(F.col("id").alias("key")), spilled()
    grouped = tasks.map_groups(rows, "key", 1, lambda key, _: [pa.record_batch([[key], [[]]], SEEN)], SEEN).where(
        "true"
    )
    assert (len(spilled()) > len(before), grouped.count(), grouped.count()) == (True, 10, 10)
    del grouped
    assert spilled() == before


def test_a_dead_processs_temporary_files_are_deleted_and_a_live_ones_are_not(tmp_path, monkeypatch):
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    (dead := tmp_path / "drspark-engine-dead").mkdir()
    (dead / "lock").touch()
    (dead / "in-use").touch()
    live, later = spill.WorkFolder(), spill.WorkFolder()
    assert set(tmp_path.iterdir()) == {live.path, later.path}


def test_the_embedded_server_is_on_loopback_and_takes_no_second_connection():
    session = Embedded().start()
    host, _, port = session.client._builder.endpoint.rpartition(":")
    assert host == "127.0.0.1"
    with pytest.raises(ConnectionRefusedError):
        socket.create_connection((host, int(port)))
    assert session.range(3).count() == 3


def test_a_client_that_got_in_before_the_port_was_closed_is_noticed():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        port = listener.getsockname()[1]
        connect = f"import socket; socket.create_connection(('127.0.0.1', {port})).recv(1)"
        with (
            subprocess.Popen([sys.executable, "-c", connect]),
            listener.accept()[0],
            pytest.raises(SetupError, match="Another program connected"),
        ):
            close_port(port)


@pytest.mark.slow
@pytest.mark.parametrize("tasks", [1, 7, 64])
def test_spark_deals_consecutive_keys_to_its_tasks_in_turn(spark, tasks):
    dealt = spark.range(200).repartition(tasks, round_robin_key("id", numbers_hashed_to(spark, tasks)))
    assert all(task == key % tasks for key, task in dealt.select("id", F.spark_partition_id()).collect())


def test_sorted_rows_are_grouped_across_batches_and_unsorted_ones_are_refused():
    def groups(*batches):
        found = groups_of_sorted((pa.record_batch({"key": pa.array(each, pa.int64())}) for each in batches), "key")
        return [each["key"].to_pylist() for each in found]

    assert groups([1, 1, 2], [], [2], [2, 5]) == [[1, 1], [2, 2, 2], [5]]
    with pytest.raises(RuntimeError, match="sorted by key"):
        groups([1, 2], [1])


def test_a_file_of_one_meter_is_hashed_and_a_panic_never_passes_for_the_end_of_the_rows(tmp_path):
    for ids in (["a", "a", "a"], ["b", "c"]):
        write_deltalake(tmp_path, pa.table({"meter_id": ids}), mode="append")
    engine = Embedded()
    rows = engine.start().read.format("delta").load(str(tmp_path))
    found = engine.to_arrow(rows.select(engine.hashed("meter_id").alias("hash")))
    assert found["hash"].to_pylist().count(-8582455328737087284) == 3  # Spark's hash of "a"
    # Without `hashed`, Sail 0.7 panics. A later release may give all the rows.
    with contextlib.suppress(PythonException):
        passed = engine.map_batches(rows.select(F.xxhash64("meter_id").alias("hash")), iter, found.schema)
        assert len(engine.to_arrow(passed)) == 5
