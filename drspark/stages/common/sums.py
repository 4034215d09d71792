"""Named arrays that add up over meters: summed in each block, shuffled as bytes, and summed again."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from scipy.sparse import csr_array

from drspark.engine.tasks import map_groups, task_count, to_arrow, with_schema
from drspark.lake.packing import binary_rows
from drspark.lake.tables import BYTES, TEXT, columns
from drspark.stages.common.context import Context

# Rows with the same `event_id` have the same layout, as in "kwh=24 meters=1".
SUMS = columns(event_id=TEXT, resource_id=TEXT, part=TEXT, layout=TEXT, sums=BYTES)
Arrays = dict[str, np.ndarray]


@dataclass(frozen=True)
class Sums:
    """Each array is (groups, width)."""

    resource_id: np.ndarray
    part: np.ndarray
    arrays: Arrays

    @classmethod
    def of(
        cls,
        resource_id: np.ndarray,
        part: np.ndarray | str,
        arrays: Mapping[str, np.ndarray],
        rows: np.ndarray | None = None,
    ) -> "Sums":
        """`arrays` have a row for each meter, or one that all share. With `rows`, a meter may be in several groups."""
        group, resource_id, part = numbered(resource_id, part)
        rows = np.arange(len(group)) if rows is None else rows
        shape = len(resource_id), max(rows.max() + 1, *map(len, arrays.values()))
        members = csr_array((np.ones(len(group)), (group, rows)), shape)

        def added(values: np.ndarray) -> np.ndarray:
            values = values.reshape(len(values), -1)
            return values * np.bincount(group)[:, None].astype(float) if len(values) == 1 else members @ values

        return cls(resource_id, part, {name: added(values) for name, values in arrays.items()})

    def __getitem__(self, name: str) -> np.ndarray:
        return self.arrays[name]

    def where(self, rows: np.ndarray) -> "Sums":
        return Sums(self.resource_id[rows], self.part[rows], {name: each[rows] for name, each in self.arrays.items()})

    def as_rows(self, event_id: str, schema: pa.Schema = SUMS) -> pa.RecordBatch:
        matrix = np.hstack(list(self.arrays.values()), dtype=np.float64)
        return with_schema(
            schema,
            len(matrix),
            event_id=event_id,
            resource_id=self.resource_id,
            part=self.part,
            layout=" ".join(f"{name}={each.shape[1]}" for name, each in self.arrays.items()),
            sums=binary_rows(matrix.ravel(), np.full(len(matrix), matrix.shape[1])),
        )


def numbered(resource_id: np.ndarray, part: np.ndarray | str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The number of each pair's group, and each group's resource and part, in order."""
    (resource, resources), (of_part, parts) = (
        pd.factorize(np.asarray(each, dtype=object), sort=True, use_na_sentinel=False)
        for each in (resource_id, np.broadcast_to(np.asarray(part, dtype=object), len(resource_id)))
    )
    pairs, group = np.unique(resource * len(parts) + of_part, return_inverse=True)
    return group, resources[pairs // len(parts)], parts[pairs % len(parts)]


def added_up(batches: Iterable[pa.RecordBatch]) -> dict[str, Sums]:
    """Rows of SUMS, by event."""
    totals: dict[tuple[str, str], dict[tuple[str, str], np.ndarray]] = {}
    for batch in batches:
        for event_id, resource_id, part, layout, sums in zip(
            *(batch[name].to_pylist() for name in SUMS.names), strict=True
        ):
            of_event = totals.setdefault((event_id, layout), {})
            of_event[resource_id, part] = of_event.get((resource_id, part), 0) + np.frombuffer(sums)
    found = {}
    for (event_id, layout), rows in totals.items():
        keys, (names, widths) = sorted(rows), zip(*(each.split("=") for each in layout.split()), strict=True)
        arrays = np.split(np.array([rows[key] for key in keys]), np.cumsum(list(map(int, widths)))[:-1], axis=1)
        resource_id, part = np.array(keys, dtype=object).T
        found[event_id] = Sums(resource_id, part, dict(zip(names, arrays, strict=True)))
    return found


def in_buckets(rows: DataFrame, buckets: int) -> DataFrame:
    """Adds `bucket`. Sorting a bucket by ORDER as well makes its sums the same to the last bit in every run."""
    bucket = F.pmod(F.xxhash64("event_id", "resource_id"), F.lit(buckets))
    return rows.select(*SUMS.names, bucket.alias("bucket"), F.xxhash64("sums").alias(*ORDER))


ORDER = ("digest",)


def totals_of(context: Context, rows: DataFrame) -> dict[str, Sums]:
    """Rows of SUMS, added up in tasks and brought to the driver."""
    cores = context.lake.cores
    return added_up(to_arrow(map_groups(in_buckets(rows, 8 * cores), "bucket", cores, _add, SUMS, ORDER)).to_batches())


def _add(bucket: int, batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    return (sums.as_rows(event_id) for event_id, sums in added_up(batches).items())


def by_stratum_and_batch(
    context: Context,
    rows: DataFrame,
    names: Sequence[Sequence[str]],
    strata: int,
    work: Callable[[int, Iterator[pa.RecordBatch]], Iterator[pa.RecordBatch]],
    schema: pa.Schema,
) -> DataFrame:
    """Run `work` on a batch's number, and on the rows of SUMS for one stratum whose `event_id` is among its `names`."""
    numbers = F.create_map(
        *(F.lit(each) for number, listed in enumerate(names) for name in listed for each in (name, number))
    )
    keyed = rows.select(
        *SUMS.names,
        F.try_element_at(numbers, F.col("event_id")).cast("long").alias("batch"),
        F.xxhash64("sums").alias(*ORDER),
    )

    def run(_: int, batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        first = next(filter(len, batches))
        return work(first["batch"][0].as_py(), chain([first], batches))

    tasks = task_count(len(names) * strata, 8, context.lake.cores, least_per_task=1)
    return map_groups(keyed.withColumn("task", F.xxhash64("resource_id", "batch")), "task", tasks, run, schema, ORDER)
