"""Each participant's stored results, gathered into its row. A page shows these, and works no saving out again."""

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from drspark.lake import tables
from drspark.settings.study import Study
from drspark.stages.common.resources import resource_meters, resource_of
from drspark.stages.common.stage_data import StageData

_RESULT = ["rule", "event_id", "resource_id"]
_ENERGIES = ["baseline_kwh", "observed_kwh", "savings_kwh"]


def with_records(study: Study, data: StageData, roster: DataFrame, stages: list[str]) -> DataFrame:
    """Add a list for each kind of result that those stages give: estimates, settled, paid_hours and statements."""
    lake, records = data.lake, {}
    if "impacts" in stages:
        records["estimates"] = lake.read(tables.METER_IMPACTS).select(
            "meter_id",
            "event_id",
            F.col("adjusted_by").alias("method"),
            F.coalesce("calibrated_reason", "reason").alias("reason"),
            F.col("adjusted_savings_kwh").alias("savings_kwh"),
            F.col("calibrated_savings_high_kwh").alias("high_kwh"),
            F.col("hourly_adjusted_counterfactual_kwh").alias("hourly_baseline_kwh"),
            "hourly_observed_kwh",
        )
    if "settle" in stages:
        meters, counts = resource_meters(data, study.settlement, study.seed)[0], F.col("event_ids").isNotNull()
        if study.settlement.has_firm_level:  # which is paid for whether or not it is called
            counts |= F.col("firm_kw").isNotNull()
        alone = _resources_of_one_meter(meters.where(counts))
        alone = lake.checkpoint(alone.join(roster.select("meter_id"), "meter_id"))
        records["settled"] = _settled(study, data, alone)
        if data.has_input("bids"):
            hours = lake.read(tables.PAYMENTS).withColumn("hour_start", F.unix_seconds("hour_start"))
            records["paid_hours"] = hours.join(alone, "resource_id").drop("resource_id")
        if study.settlement.capacity:
            # A resource is paid for its capacity as a whole, even while only one of its meters has been called.
            sole = _resources_of_one_meter(data.meters(resource_of(study.settlement.resource_by)))
            records["statements"] = lake.read(tables.STATEMENTS).join(sole, "resource_id").drop("resource_id")
    for name, rows in records.items():
        fields = F.struct(*(column for column in rows.columns if column != "meter_id"))
        roster = roster.join(rows.groupBy("meter_id").agg(F.collect_list(fields).alias(name)), "meter_id", "left")
    return roster


def _resources_of_one_meter(meters: DataFrame) -> DataFrame:
    """Only these resources' loads and payments are one customer's own."""
    members = meters.groupBy("resource_id").agg(F.count("*").alias("meters"), F.min("meter_id").alias("meter_id"))
    return members.where("meters = 1").drop("meters")


def _settled(study: Study, data: StageData, alone: DataFrame) -> DataFrame:
    """Give a row for each rule, event and meter that has a baseline of its own."""
    lake = data.lake
    hour = F.struct(F.unix_seconds("hour_start").alias("start"), "baseline_kwh", "observed_kwh")
    by_result = lake.read(tables.BASELINES).join(alone, "resource_id").groupBy(*_RESULT, "meter_id")
    hours = by_result.agg(F.array_sort(F.collect_list(hour)).alias("hours"))
    arrays = (
        F.transform("hours", lambda hour: hour["baseline_kwh"]).alias("hourly_baseline_kwh"),
        F.transform("hours", lambda hour: hour["observed_kwh"]).alias("hourly_observed_kwh"),
    )
    results = lake.read(tables.SETTLEMENTS).select(*_RESULT, *_ENERGIES, "settled_kwh", "payment", "reason")
    results = hours.select(*_RESULT, "meter_id", *arrays).join(results, _RESULT)

    workings = lake.read(tables.BASELINE_WORKINGS).withColumnRenamed("reason", "why_no_baseline")
    if study.settlement.sums_meters_baselines:
        summed = lake.read(tables.METER_BASELINES).join(alone.select("meter_id"), "meter_id", "left_anti")
        lacking = {"settled_kwh": "double", "payment": "double", "reason": "string"}
        summed = summed.withColumns({name: F.lit(None).cast(kind) for name, kind in lacking.items()})
        results = results.unionByName(summed.select(*results.columns))
        return results.join(workings.withColumnRenamed("part", "meter_id"), [*_RESULT, "meter_id"], "left").drop(
            "resource_id"
        )
    return results.join(workings.drop("part"), _RESULT, "left").drop("resource_id")
