"""A method's errors, from the stored deviations of its meters. The driver gets only sums over them."""

import json
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from scipy.sparse import csr_array

from drspark.engine.base import Batches
from drspark.engine.tasks import map_batches, map_groups, task_count, to_arrow, with_schema
from drspark.lake import tables
from drspark.lake.readings.packing import flat_values
from drspark.lake.store import Lake
from drspark.lake.tables import BYTES, columns
from drspark.methods.contrast.errors import UnitDeviations, UnitErrors, parts_of_variance
from drspark.methods.contrast.method import contrast_named
from drspark.methods.savings.group_impacts import HOUR
from drspark.methods.savings.intervals import CELL
from drspark.methods.savings.method import WHOLE
from drspark.methods.segments import offsets_of, ranges

METER_HOURS_PER_BUCKET = 500_000
_ARRAYS = {"data": np.float64, "indices": np.int32, "indptr": np.int32}
# The two sparse matrices of a bucket's UnitDeviations.
_BUCKETS = columns(**{f"{matrix}_{array}": BYTES for matrix in ("own", "comparison") for array in _ARRAYS})
_SUM = columns(values=BYTES)


def contrast_errors(name: str, lake: Lake, cells: pd.DataFrame, compared: pd.DataFrame) -> UnitErrors:
    """`cells` are the participants', and `compared` the comparison meters' sums, of that method in all events."""
    method = contrast_named(name)
    meter_hours = cells.meters.sum() + compared.meters.sum()
    cells = cells.groupby(CELL, as_index=False)[method.share_by].sum().rename(columns={method.share_by: "size"})
    whole = cells[cells.group_by == WHOLE].reset_index()[[*HOUR, "index", "size"]]
    cells = cells.merge(whole.set_axis([*HOUR, "whole_row", "whole_size"], axis=1), "left", HOUR)
    cells = cells.merge(compared[[*HOUR, "shared_variance", "bias_variance"]], "left", HOUR)
    cells = cells.assign(**parts_of_variance((cells["size"] / cells.whole_size).fillna(0), cells))

    firsts = cells[cells.position == 0]
    first_rows = dict(zip(firsts[CELL[:-1]].itertuples(index=False, name=None), firsts.index.tolist(), strict=True))
    buckets = 1 + int(meter_hours) // METER_HOURS_PER_BUCKET
    rows = lake.read(tables.DEVIATIONS).where(F.col("method") == name)
    rows = rows.withColumn("bucket", F.pmod(F.xxhash64("unit"), F.lit(buckets)))
    tasks = task_count(buckets, 16, lake.cores, least_per_task=1)
    laid_out = lake.checkpoint(map_groups(rows, "bucket", tasks, _LayOut(first_rows, len(cells)), _BUCKETS))
    return UnitErrors(cells, partial(_add_over_units, laid_out, len(cells)))


@dataclass(frozen=True)
class _LayOut:
    first_rows: dict[tuple[str, ...], int]  # the cell of the first hour of each event, stratum and group
    cells: int

    def __call__(self, _: int, batches: Iterator[pa.RecordBatch]) -> list[pa.RecordBatch]:
        rows = pa.Table.from_batches(batches)
        (kwh, hours), meters = flat_values(rows["kwh"], np.float64), rows.drop_columns("kwh").to_pandas()
        meters = meters.assign(unit=pd.factorize(meters.unit, sort=True)[0], start=offsets_of(hours)[:-1], hours=hours)
        key = ["event_id", "stratum", "groups", "treated"]
        kinds = meters[key].drop_duplicates()
        kinds["first_row"] = [self._first_rows(*kind) for kind in kinds.itertuples(index=False)]
        placed = meters.merge(kinds.explode("first_row").dropna(), on=key).astype({"first_row": np.int64})
        packed: dict[str, bytes] = {}
        for matrix, part in (("own", placed[placed.treated]), ("comparison", placed[~placed.treated])):
            unit, start, first_row, length = (part[name].to_numpy() for name in ("unit", "start", "first_row", "hours"))
            entries = kwh[ranges(start, length)], (unit.repeat(length), ranges(first_row, length))
            sparse = csr_array(entries, (meters.unit.max() + 1, self.cells))
            packed |= {
                f"{matrix}_{name}": getattr(sparse, name).astype(kind).tobytes() for name, kind in _ARRAYS.items()
            }
        return [with_schema(_BUCKETS, 1, **packed)]

    def _first_rows(self, event_id: str, stratum: str, groups: str, is_treated: bool) -> list[int]:
        keys = ((event_id, stratum, *group) for group in (json.loads(groups) if is_treated else [(WHOLE, WHOLE)]))
        return [self.first_rows[key] for key in keys if key in self.first_rows]


def _add_over_units(
    laid_out: DataFrame, cells: int, work: Callable[[UnitDeviations], np.ndarray]
) -> np.ndarray | float:
    def run(batches: Batches) -> Iterator[pa.RecordBatch]:
        buckets = (batch.slice(row, 1).to_pylist()[0] for batch in batches for row in range(len(batch)))
        total = sum(
            work(UnitDeviations(_matrix(each, "own", cells), _matrix(each, "comparison", cells))) for each in buckets
        )
        if isinstance(total, np.ndarray):
            yield with_schema(_SUM, 1, values=total.astype(np.float64).tobytes())

    return sum(np.frombuffer(each) for each in sorted(to_arrow(map_batches(laid_out, run, _SUM))["values"].to_pylist()))


def _matrix(bucket: dict[str, bytes], matrix: str, cells: int) -> csr_array:
    data, indices, indptr = (np.frombuffer(bucket[f"{matrix}_{name}"], kind) for name, kind in _ARRAYS.items())
    return csr_array((data, indices, indptr), (len(indptr) - 1, cells))
