"""Each participant's measured saving in each event."""

from collections.abc import Iterable

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from drspark.engine.tasks import to_arrow
from drspark.lake import tables
from drspark.methods.prediction.response import elasticity_of
from drspark.stages.common.columns import is_among
from drspark.stages.common.stage_data import StageData


def meter_savings(data: StageData, event_ids: Iterable[str]) -> DataFrame:
    """Select each meter's `saved_kwh` in each of those events that it was measured in, and its `usual_kw`."""
    rows = data.lake.read(tables.METER_IMPACTS).where(is_among("event_id", event_ids))
    saved, usual = F.col("adjusted_savings_kwh").alias("saved_kwh"), F.col("usual_kwh").alias("usual_kw")
    return rows.where(F.col("adjusted_savings_kwh").isNotNull()).select("meter_id", "event_id", saved, usual)


def elasticities(rows: DataFrame, key: list[str], kw: str, usual: str) -> dict[tuple[str, ...], tuple[float, float]]:
    """Find how far the meters' `kw` grows with their `usual` load, for each key, in the sector that saved most."""
    saved, load = F.col(kw), F.col(usual)
    products = {
        "kw": saved,
        "usual": load,
        "kw_kw": saved * saved,
        "kw_usual": saved * load,
        "usual_usual": load * load,
    }
    sums = [F.count("*").alias("meters"), *(F.sum(column).alias(name) for name, column in products.items())]
    found = {}
    for row in sorted(
        to_arrow(rows.groupBy(*key, "sector").agg(*sums)).to_pylist(), key=lambda row: abs(row["kw"] or 0)
    ):
        del row["sector"]
        names = tuple(row.pop(name) for name in key)
        found[names] = elasticity_of(**row)
    return found
