"""Adding up the sums that tasks have put out."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np
import pyarrow as pa
from pyspark.sql import Column
from pyspark.sql import functions as F

from drspark.engine.tasks import map_groups, task_count, to_arrow
from drspark.lake.tables import Table
from drspark.methods.calendar.events import Batch
from drspark.stages.common.tasks.outputs import Output, Outputs, TaskResults, run_on_groups
from drspark.stages.common.tasks.sums import SUMS, Sums

BUCKETS_PER_CORE = 8


class Totals:
    """Rows of SUMS, added up. `totals[OUTPUT]` has the sums of each of that output's keys."""

    def __init__(self, batches: Iterable[pa.RecordBatch]) -> None:
        added: dict[tuple[str, str, str], dict[tuple[str, str], np.ndarray]] = defaultdict(dict)
        for batch in batches:
            columns = (batch[name].to_pylist() for name in SUMS.names)
            for output, key, owner, part, layout, sums in zip(*columns, strict=True):
                of_key = added[output, key, layout]
                of_key[owner, part] = of_key.get((owner, part), 0) + np.frombuffer(sums)
        self.by_output: dict[str, dict[str, Sums]] = defaultdict(dict)
        for (output, key, layout), rows in added.items():
            self.by_output[output][key] = _unpacked(layout, rows)

    def __getitem__(self, output: Output) -> dict[str, Sums]:
        return self.by_output[output.name]


def _unpacked(layout: str, rows: dict[tuple[str, str], np.ndarray]) -> Sums:
    names, widths = zip(*(entry.split("=") for entry in layout.split()), strict=True)
    groups = sorted(rows)
    arrays = np.split(np.array([rows[group] for group in groups]), np.cumsum(list(map(int, widths)))[:-1], axis=1)
    owner, part = np.array(groups, dtype=object).T
    return Sums(owner, part, dict(zip(names, arrays, strict=True)))


def _digest() -> Column:
    """Adding rows in this order makes their total the same to the last bit in every run."""
    return F.xxhash64("sums").alias("digest")


def _bucket(buckets: int) -> Column:
    return F.pmod(F.xxhash64("key", "owner"), F.lit(buckets)).alias("bucket")


def totals_of(results: TaskResults, *sums: Output) -> Totals:
    """Add those outputs up in tasks, and bring them to the driver."""
    cores = results.lake.cores
    rows = results.frame(*sums).select("*", _bucket(BUCKETS_PER_CORE * cores), _digest())
    return Totals(to_arrow(map_groups(rows, "bucket", cores, _added_up, SUMS, ["digest"])).to_batches())


def _added_up(_: int, batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    for output, by_key in Totals(batches).by_output.items():
        for key, sums in by_key.items():
            yield sums.as_rows(output, key)


def run_on_totals(
    results: TaskResults,
    sums: Output,
    buckets: int,
    work: Callable[[dict[str, Sums], Outputs], None],
    outputs: Sequence[Output | Table],
) -> TaskResults:
    """Run `work` on each bucket of keys and owners, with all their parts, where they are too many for the driver."""

    def run(_: int, batches: Iterator[pa.RecordBatch], out: Outputs) -> None:
        work(Totals(batches)[sums], out)

    rows = results.frame(sums).select("*", _bucket(buckets), _digest())
    tasks = task_count(buckets, 4, results.lake.cores, least_per_task=1)
    return run_on_groups(results.lake, rows, "bucket", tasks, run, outputs, ["digest"])


def run_on_strata(
    results: TaskResults,
    sums: Sequence[Output],
    batches: Sequence[Batch],
    strata: int,
    work: Callable[[Totals, Outputs], None],
    output: Output,
) -> pa.Table:
    """Run `work` on the totals of each batch of events and each stratum, and bring what it puts out to the driver.

    The keys of the sums are events' ids, and their owners are strata.
    """

    def run(_: int, rows: Iterator[pa.RecordBatch], out: Outputs) -> None:
        work(Totals(rows), out)

    pairs = [(event_id, number) for number, batch in enumerate(batches) for event_id in batch.event_ids]
    batch_of = F.try_element_at(F.create_map(*(F.lit(value) for pair in pairs for value in pair)), F.col("key"))
    rows = results.frame(*sums).select("*", batch_of.cast("long").alias("batch"), _digest())
    tasks = task_count(len(batches) * strata, 8, results.lake.cores, least_per_task=1)
    keyed = rows.withColumn("task", F.xxhash64("owner", "batch"))
    return to_arrow(run_on_groups(results.lake, keyed, "task", tasks, run, [output], ["digest"]).frame(output))
