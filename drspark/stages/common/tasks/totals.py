"""Adding up the sums that tasks have put out."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import lru_cache

import numpy as np
import pyarrow as pa
from pyspark.sql import Column
from pyspark.sql import functions as F

from drspark.engine.tasks import map_groups, task_count, to_arrow
from drspark.lake.readings.packing import flat_values
from drspark.lake.tables import Table
from drspark.methods.segments import offsets_of
from drspark.stages.common.tasks.outputs import Output, Outputs, TaskResults, run_on_groups
from drspark.stages.common.tasks.sums import SUMS, Sums

BUCKETS_PER_CORE = 8


class Totals:
    """Rows of SUMS, added up. `totals[OUTPUT]` has the sums of each of that output's keys."""

    def __init__(self, batches: Iterable[pa.RecordBatch]) -> None:
        added: dict[tuple[str, str, str], dict[tuple[str, str], np.ndarray]] = defaultdict(dict)
        for batch in filter(len, batches):
            labels = zip(*(batch[name].to_pylist() for name in SUMS.names[:-1]), strict=True)
            values, lengths = flat_values(batch["sums"], np.float64)
            for label, stretch in zip(labels, np.split(values, offsets_of(lengths)[1:-1]), strict=True):
                output, key, owner, part, layout, first = label
                of_key = added[output, key, layout]
                if (owner, part) not in of_key:
                    of_key[owner, part] = np.zeros(sum(_widths(layout).values()))
                of_key[owner, part][first : first + len(stretch)] += stretch
        self.by_output: dict[str, dict[str, Sums]] = defaultdict(dict)
        for output, key, layout in list(added):
            self.by_output[output][key] = _unpacked(layout, added.pop((output, key, layout)))

    def __getitem__(self, output: Output) -> dict[str, Sums]:
        return self.by_output[output.name]


@lru_cache(maxsize=64)
def _widths(layout: str) -> dict[str, int]:
    return {name: int(width) for name, width in (entry.split("=") for entry in layout.split())}


def _unpacked(layout: str, rows: dict[tuple[str, str], np.ndarray]) -> Sums:
    widths, groups = _widths(layout), sorted(rows)
    arrays = np.split(np.array([rows[group] for group in groups]), np.cumsum(list(widths.values()))[:-1], axis=1)
    owner, part = np.array(groups, dtype=object).T
    return Sums(owner, part, dict(zip(widths, arrays, strict=True)))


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
    together: Sequence[Sequence[str]],
    strata: int,
    work: Callable[[Totals, Outputs], None],
    output: Output,
) -> pa.Table:
    """Run `work` on the totals of each stratum and each set of events, and bring what it puts out to the driver.

    The keys of the sums are events' ids, and their owners are strata. `together` has each set's ids. A task holds all
    the sums of a set at once, so sets should be as small as the work allows.
    """

    def run(_: int, rows: Iterator[pa.RecordBatch], out: Outputs) -> None:
        work(Totals(rows), out)

    pairs = [(event_id, number) for number, event_ids in enumerate(together) for event_id in event_ids]
    set_of = F.try_element_at(F.create_map(*(F.lit(value) for pair in pairs for value in pair)), F.col("key"))
    rows = results.frame(*sums).select("*", set_of.cast("long").alias("set"), _digest())
    tasks = task_count(len(together) * strata, 8, results.lake.cores, least_per_task=1)
    keyed = rows.withColumn("task", F.xxhash64("owner", "set"))
    return to_arrow(run_on_groups(results.lake, keyed, "task", tasks, run, [output], ["digest"]).frame(output))
