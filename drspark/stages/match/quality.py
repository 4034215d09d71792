"""How alike the treatment group, the pool and the comparison group were in the sampling period."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from drspark.engine.tasks import map_groups, prefilter_by_meter, to_arrow, with_schema
from drspark.lake import tables
from drspark.lake.readings.packing import flat_values, matrix_of
from drspark.lake.tables import BYTES, COMPARISON, COUNT, DAY, POOL, TEXT, TREATMENT, columns
from drspark.methods.matching.quality import DAY_TYPES, daily_shapes, equivalence_tests
from drspark.stages.common.columns import union
from drspark.stages.common.stage_data import StageData
from drspark.stages.common.tasks.outputs import Output, Outputs, run_on_partitions

GROUP_KEY = ["sampling_start", "stratum"]
_DAY_TYPE, _HOUR = np.repeat(DAY_TYPES, 24), np.tile(np.arange(24), 2)
_SHAPE_KEY = [*GROUP_KEY, "role", "quartile"]
_TOTALS = Output(
    "totals", columns(sampling_start=DAY, stratum=TEXT, role=TEXT, quartile=COUNT, meters=COUNT, total_kwh=BYTES)
)
# Some treatment or comparison meters' own daily shapes.
_SHAPES = Output("shapes", columns(sampling_start=DAY, stratum=TEXT, role=TEXT, daily_kwh=BYTES))


def match_quality(data: StageData) -> None:
    lake = data.lake
    eligible = _with_quartile(data, data.read_due(tables.LOAD_SHAPES).where(F.col("reason").isNull()))
    treatment, pool = (eligible.where(F.col("role") == role) for role in (TREATMENT, POOL))
    # A comparison meter is shown in the quartile of the participant that it stands for.
    matches = data.read_due(tables.MATCHES)
    matched = matches.join(
        treatment.select("sampling_start", F.col("meter_id").alias("treatment_meter_id"), "quartile"),
        ["sampling_start", "treatment_meter_id"],
    )
    matched = matched.select("sampling_start", F.col("comparison_meter_id").alias("meter_id"), "quartile")
    count = sum(lake.collect(tables.MATCH_GROUPS)["comparison_meters"].to_pylist())
    chosen = matches.select(F.col("comparison_meter_id").alias("meter_id"))
    comparison = prefilter_by_meter(pool.drop("quartile"), chosen, count)
    comparison = matched.join(comparison, ["sampling_start", "meter_id"]).withColumn("role", F.lit(COMPARISON))

    shapes = union([eligible, comparison]).drop("meter_id")
    results = run_on_partitions(lake, shapes, _sum_shapes, [_TOTALS, _SHAPES])
    sums = to_arrow(results.frame(_TOTALS))
    keyed = results.frame(_SHAPES).withColumn("group", F.xxhash64(*GROUP_KEY))
    tests = to_arrow(map_groups(keyed, "group", lake.cores, _test_group, tables.MATCH_TESTS.schema))
    lake.write_together({tables.MATCH_SHAPES: _mean_shapes(sums), tables.MATCH_TESTS: tests}, data.kept_periods)


def _with_quartile(data: StageData, shapes: DataFrame) -> DataFrame:
    """Quartiles of mean usage, within each group and role."""
    # In tenths of a watt the exact percentile needs little memory, and unlike a sketch ignores the order of rows.
    usage = F.bround(F.col("mean_kwh") * 1e4)
    cuts = to_arrow(shapes.groupBy(*GROUP_KEY, "role").agg(F.percentile(usage, [0.25, 0.5, 0.75]).alias("cuts")))
    quartile = sum(((usage > F.col("cuts")[number]).cast("long") for number in range(3)), F.lit(1))
    joined = F.broadcast(data.lake.frame(cuts)).join(shapes, [*GROUP_KEY, "role"])
    return joined.select(*GROUP_KEY, "role", "meter_id", quartile.alias("quartile"), "shape_kwh")


def _sum_shapes(batches: Iterable[pa.RecordBatch], out: Outputs) -> None:
    meters: Counter[tuple] = Counter()
    totals: defaultdict[tuple, np.ndarray] = defaultdict(lambda: np.zeros(len(_HOUR)))
    own_shapes = defaultdict(list)
    for batch in filter(len, batches):
        daily = daily_shapes(matrix_of(batch["shape_kwh"]))
        numbered = pa.table(batch.select(_SHAPE_KEY)).append_column("row", [np.arange(len(batch))])
        groups = numbered.group_by(_SHAPE_KEY, use_threads=False).aggregate([("row", "list")])
        for labels, rows in zip(groups.select(_SHAPE_KEY).to_pylist(), groups["row_list"], strict=True):
            key, shapes = tuple(labels.values()), daily[rows.values.to_numpy()]
            meters[key] += len(shapes)
            totals[key] += shapes.sum(axis=0)
            if labels["role"] != POOL:
                own_shapes[key].append(shapes)
    for key, total in totals.items():
        labels = dict(zip(_SHAPE_KEY, key, strict=True))
        out.rows(_TOTALS, with_schema(_TOTALS.schema, 1, **labels, meters=meters[key], total_kwh=total.tobytes()))
        if key in own_shapes:
            out.rows(_SHAPES, with_schema(_SHAPES.schema, 1, **labels, daily_kwh=np.vstack(own_shapes[key]).tobytes()))


def _mean_shapes(sums: pa.Table) -> pd.DataFrame | pa.Table:
    if not sums.num_rows:
        return tables.MATCH_SHAPES.schema.empty_table()
    totals = sums.drop_columns("total_kwh").to_pandas().join(pd.DataFrame(matrix_of(sums["total_kwh"])))
    with_all = pd.concat([totals.assign(quartile=totals.quartile.astype(str)), totals.assign(quartile="all")])
    totals = with_all.groupby(_SHAPE_KEY).sum()
    meters = totals.pop("meters")
    rows = meters.repeat(len(_HOUR)).reset_index()
    mean_kwh = totals.div(meters, axis=0).to_numpy().ravel()
    return rows.assign(day_type=np.tile(_DAY_TYPE, len(meters)), hour=np.tile(_HOUR, len(meters)), mean_kwh=mean_kwh)


def _test_group(_: int, batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    rows = pa.Table.from_batches(batches)
    values, lengths = flat_values(rows["daily_kwh"], np.float64)
    shapes, is_treated = (
        values.reshape(-1, len(_HOUR)),
        (rows["role"].to_numpy() == TREATMENT).repeat(lengths // len(_HOUR)),
    )
    if not is_treated.all():
        tests = equivalence_tests(shapes[is_treated], shapes[~is_treated])
        results = {name: pa.array(values, mask=~np.isfinite(values)) for name, values in tests.items()}
        key = {name: rows[name][0].as_py() for name in GROUP_KEY}
        yield with_schema(tables.MATCH_TESTS.schema, len(_HOUR), **key, day_type=_DAY_TYPE, hour=_HOUR, **results)
