"""A task's named outputs, and the limits that a stage's declaration puts on it."""

import numpy as np
import pyarrow as pa
import pytest

from drspark.engine.embedded import Embedded
from drspark.engine.tasks import to_arrow
from drspark.lake import tables
from drspark.lake.store import Lake
from drspark.stages.common.tasks import outputs
from drspark.stages.common.tasks.outputs import Carrier, Output, Outputs, run_on_groups, write_table
from drspark.stages.common.tasks.sums import VALUES_PER_ROW, Sums
from drspark.stages.common.tasks.totals import Totals

# They share a column, have one name with two types, and may hold nothing but nulls.
WORDS = Output("words", tables.columns(key=tables.COUNT, value=tables.TEXT))
NUMBERS = Output("numbers", tables.columns(key=tables.COUNT, value=tables.NUMBER))


def test_each_output_gets_its_own_rows_and_no_others(engine, tmp_path):
    words, numbers = WORDS, NUMBERS

    def work(key, batches, out):
        out.rows(words, pa.record_batch([[key, None], [f"w{key}", None]], words.schema))
        if key == 1:
            out.rows(numbers, pa.record_batch([[key], [0.5]], numbers.schema))
        out.rows(tables.GAS_METERS, pa.record_batch({"meter_id": [f"m{key}"]}))

    lake = Lake(str(tmp_path / "lake"), engine)
    with lake.scratch():
        results = run_on_groups(lake, lake.start().range(2), "id", 2, work, [WORDS, NUMBERS, tables.GAS_METERS])
        assert to_arrow(results.frame(WORDS)).sort_by("key")["value"].to_pylist() == ["w0", "w1", None, None]
        assert to_arrow(results.frame(NUMBERS)).to_pylist() == [{"key": 1, "value": 0.5}]
        write_table(tables.GAS_METERS, results)
    assert sorted(lake.collect(tables.GAS_METERS)["meter_id"].to_pylist()) == ["m0", "m1"]


def test_the_sums_of_no_meters_put_nothing_out():
    out = Outputs([loads := Output("loads")])
    out.sums(loads, "event", Sums.of(np.empty(0, object), "", {"kwh": np.empty(0)}))
    assert out.batches == {"loads": []}


@pytest.mark.parametrize("hours", [1, VALUES_PER_ROW - 1, VALUES_PER_ROW, 3 * VALUES_PER_ROW + 7])
def test_sums_of_any_width_travel_in_narrow_rows_and_add_up_in_any_order(hours):
    random = np.random.default_rng(hours)
    kwh, owner = random.integers(0, 99, (6, hours)).astype(float), np.array(list("abaabb"), dtype=object)
    blocks = [
        Sums.of(owner[rows], "", {"meters": np.ones((1, 1)), "kwh": kwh[rows]}).as_rows("loads", "event")
        for rows in (slice(0, 2), slice(2, 3), slice(3, 6))
    ]
    rows = pa.Table.from_batches(blocks)
    assert max(map(len, rows["sums"].to_pylist())) <= 8 * VALUES_PER_ROW

    found = Totals(rows.take(random.permutation(len(rows))).to_batches(3))[Output("loads")]["event"]

    assert (found.owner.tolist(), found["meters"].tolist()) == (["a", "b"], [[3], [3]])
    assert np.array_equal(found["kwh"], [kwh[owner == name].sum(axis=0) for name in "ab"])


def test_work_that_yields_has_its_large_outputs_passed_on_before_it_goes_on(tmp_path, monkeypatch):
    monkeypatch.setattr(outputs, "BYTES_AT_ONCE", 1000)
    steps = []

    def work(out):
        for step in range(3):
            steps.append(step)
            out.rows(NUMBERS, pa.record_batch([[step] * 100, [0.5] * 100], NUMBERS.schema))
            out.rows(WORDS, pa.record_batch([[step], ["small"]], WORDS.schema))
            yield

    carrier = Carrier(Lake(str(tmp_path), Embedded()), [WORDS, NUMBERS])
    assert [(len(steps), len(rows)) for rows in carrier.run(work)] == [(1, 100), (2, 100), (3, 100), (3, 3)]


def test_a_stage_can_neither_read_nor_write_a_table_that_it_has_not_declared(tmp_path):
    lake = Lake(str(tmp_path), Embedded())
    lake.clear(tables.EVENTS, tables.WEATHER)
    with lake.limited_to([tables.EVENTS], []):
        assert lake.collect(tables.EVENTS).num_rows == 0
        with pytest.raises(RuntimeError, match="do not declare"):
            lake.collect(tables.WEATHER)
        with pytest.raises(RuntimeError, match="Only the stage `ingest` may write"):
            lake.clear(tables.DELIVERIES)
