"""Each participant's measured saving in each event."""

from collections.abc import Iterable

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from drspark.lake import tables
from drspark.stages.common.columns import is_among
from drspark.stages.common.stage_data import StageData


def meter_savings(data: StageData, event_ids: Iterable[str]) -> DataFrame:
    """Select each meter's `saved_kwh` in each of those events that it was measured in, and its `usual_kw`."""
    rows = data.lake.read(tables.METER_IMPACTS).where(is_among("event_id", event_ids))
    saved, usual = F.col("adjusted_savings_kwh").alias("saved_kwh"), F.col("usual_kwh").alias("usual_kw")
    return rows.where(F.col("adjusted_savings_kwh").isNotNull()).select("meter_id", "event_id", saved, usual)


def elasticity_sums(kw: Column, usual: Column) -> list[Column]:
    """List the aggregates that `elasticity_of` takes, under the names of its arguments."""
    products = {"kw": kw, "usual": usual, "kw_kw": kw * kw, "kw_usual": kw * usual, "usual_usual": usual * usual}
    return [F.count("*").alias("meters"), *(F.sum(column).alias(name) for name, column in products.items())]
