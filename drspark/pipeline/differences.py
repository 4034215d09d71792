"""Whether two lakes hold the same rows of a table. Sums may be added in another order, so numbers may differ a hair."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import functions as F

from drspark.engine.tasks import map_groups, to_arrow
from drspark.lake import tables
from drspark.lake.store import Lake

RELATIVE, ABSOLUTE = 1e-6, 1e-8
BUCKETS_PER_CORE = 16
_FOUND = tables.columns(rows=tables.COUNT, example=tables.TEXT)


def differences(table: tables.Table, stored: Lake, expected: Lake) -> str | None:
    """In the columns that `stored` has, which an earlier release may have written."""
    whole, had = table, stored.read_as_stored(table).columns
    schema = pa.schema(each for each in table.schema if each.name in had)
    table = replace(table, schema=schema, order=tuple(name for name in table.order if name in had))
    if table.is_large:
        sides = [lake.read(whole).select(*table.schema.names) for lake in (stored, expected)]
        # Most rows are the same to the last bit, and need no closer look.
        hashed = F.xxhash64(*(F.struct(F.col(name).isNull(), name) for name in table.schema.names)).alias("whole")
        signed = [side.select(hashed, F.lit(sign).alias("sign")) for side, sign in zip(sides, (1, -1), strict=True)]
        unmatched = signed[0].union(signed[1]).groupBy("whole").agg(F.sum("sign").alias("sign")).where("sign != 0")
        bucket = F.pmod(F.xxhash64(*_key(table)), F.lit(BUCKETS_PER_CORE * stored.cores)).alias("bucket")
        ours, theirs = (
            side.select("*", hashed, bucket, F.lit(is_stored).alias("is_stored")).join(unmatched, "whole", "left_semi")
            for side, is_stored in zip(sides, (True, False), strict=True)
        )
        compare = partial(_compare_bucket, table=table)
        found = to_arrow(map_groups(ours.unionByName(theirs), "bucket", stored.cores, compare, _FOUND))
    else:
        found = _compare(table, stored.collect(whole), expected.collect(whole))
    if not (count := sum(found["rows"].to_pylist())):
        return None
    return f"{count:,} rows differ. For example, {min(filter(None, found['example'].to_pylist()))}"


def _key(table: tables.Table) -> list[str]:
    return [name for name in table.order if table.schema.field(name).type != tables.NUMBER]


def _compare_bucket(_: int, batches: Iterator[pa.RecordBatch], table: tables.Table) -> list[pa.RecordBatch]:
    rows = pa.Table.from_batches(batches)
    return _compare(table, rows.filter(rows["is_stored"]), rows.filter(pc.invert(rows["is_stored"]))).to_batches()


def _compare(table: tables.Table, stored: pa.Table, expected: pa.Table) -> pa.Table:
    key = _key(table)
    ours, theirs = (
        each.select(table.schema.names).cast(table.schema).to_pandas().sort_values(list(table.order))
        for each in (stored, expected)
    )
    ours, theirs = (each.assign(copy=each.groupby(key, dropna=False).cumcount()) for each in (ours, theirs))
    both = ours.merge(theirs, "outer", [*key, "copy"], suffixes=("", " expected"), indicator="side")
    faults = both.side.astype(str).map({"left_only": "should not be there", "right_only": "is missing"}).astype(object)
    for field in table.schema:
        if field.name not in key:
            a, b = both[field.name], both[f"{field.name} expected"]
            for row in np.flatnonzero(faults.isna() & ~_same(a, b, field)):
                faults.iloc[row] = f"has {field.name} {str(a.iloc[row])[:60]}, and not {str(b.iloc[row])[:60]}"
    examples = [
        f"{', '.join(f'{name}={both[name][row]}' for name in key)} {fault}"
        for row, fault in faults.dropna()[:1].items()
    ]
    return pa.table([[faults.count()], [min(examples, default=None)]], _FOUND)


def _same(a: pd.Series, b: pd.Series, field: pa.Field) -> np.ndarray:
    # A percentage is a share of a load, so it is held to a millionth of that load, as the load itself is. An error near
    # 0% has no six digits of its own: they differ from one make of processor to the next.
    absolute = 100 * RELATIVE if field.name.endswith("_percent") else ABSOLUTE
    close = partial(np.isclose, rtol=RELATIVE, atol=absolute, equal_nan=True)
    if field.type == tables.NUMBER:
        return np.asarray(close(a.to_numpy(float), b.to_numpy(float)))
    neither, both = (a.isna() & b.isna()).to_numpy(), (a.notna() & b.notna()).to_numpy()
    same = neither.copy()
    if field.type == tables.NUMBERS or field.name == "shape_kwh":
        numbers = np.frombuffer if field.type == tables.BYTES else np.asarray
        same[both] = [
            len(x) == len(y) and close(numbers(x), numbers(y)).all() for x, y in zip(a[both], b[both], strict=True)
        ]
    else:
        same[both] = a[both].to_numpy() == b[both].to_numpy()
    return same
