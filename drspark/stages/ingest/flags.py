"""What the readings show about each meter, added to its row: solar status, and flags for odd behaviour."""

import numpy as np
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from drspark.inputs.layouts.meters import NON_RESIDENTIAL, RESIDENTIAL
from drspark.inputs.tally import Outcome, Tally
from drspark.lake import tables
from drspark.methods.cleaning.suspicions import outsized_above_kwh
from drspark.stages.common.context import Context
from drspark.stages.ingest.scan import findings

OUTLIER_FLAGS = ("stuck", "spike", "outsized")
FLAGS = (*OUTLIER_FLAGS, "exports_without_solar")
FROM_READINGS = "solar:readings"
# The reasons under which findings are counted.
REASONS = (*FLAGS, "derived_solar_from_readings")


def without_findings(context: Context) -> DataFrame:
    """The meters as they were listed, from the lake."""
    meters, is_derived = context.lake.read(tables.METERS), F.col("derived").contains(FROM_READINGS)
    changes = {
        "solar": F.when(is_derived, None).otherwise(F.col("solar")),
        "derived": F.nullif(F.trim(F.replace("derived", F.lit(FROM_READINGS))), F.lit("")),
        "set_apart": F.when(~F.col("set_apart").isin(*FLAGS), F.col("set_apart")),
        "gas": F.lit(False),
    }
    meters = meters.withColumns(changes).drop("flags")
    if not context.lake.state.contents["has_gas"]:
        return meters
    return meters.unionByName(
        context.lake.read(tables.GAS_METERS).withColumn("gas", F.lit(True)), allowMissingColumns=True
    )


def with_findings(context: Context, meters: DataFrame, readings: DataFrame, tally: Tally) -> DataFrame:
    """The rows of the meters table."""
    limits = [
        part
        for sector in (RESIDENTIAL, NON_RESIDENTIAL)
        for part in (F.lit(sector), F.lit(outsized_above_kwh(np.array(tally.sums.get(f"sizes {sector}", [0])))))
    ]
    outsized = F.col("size_kwh") > F.element_at(F.create_map(*limits), F.col("sector"))
    notable = readings.where(F.col("stuck") | F.col("spike") | outsized | F.col("unstated_exports")).select(
        "meter_id",
        "stuck",
        "spike",
        outsized.alias("outsized"),
        (F.col("unstated_exports") & ~F.col("solar")).alias("exports_without_solar"),
        (F.col("unstated_exports") & F.col("solar")).alias("found_solar"),
    )
    chosen = context.study.quality.set_apart
    found = findings(notable, F.col("meter_id"), {name: F.when(F.col(name), 1) for name in (*FLAGS, "found_solar")})
    for name, (count, example) in found.items():
        handling = "set apart" if name in chosen else "kept; see quality.set_apart" if name in OUTLIER_FLAGS else "kept"
        if name == "found_solar":
            tally.add("meters", Outcome.NOTED, count, "derived_solar_from_readings", f"id={example!r}")
        else:
            tally.add("meters", Outcome.SUSPECTED, count, name, f"id={example!r} ({handling})")

    # Packed into one column, since a user's column could have any of these names.
    signs = notable.select("meter_id", F.struct(*FLAGS, "found_solar").alias("_signs"))
    if any(count for count, _ in found.values()):
        meters = meters.join(signs, "meter_id", "left")
    else:
        meters = meters.withColumn("_signs", F.lit(None).cast(signs.schema["_signs"].dataType))
    codes = {name: F.when(F.col(f"_signs.{name}"), name) for name in FLAGS}
    from_readings = F.when(F.col("solar").isNull(), FROM_READINGS)
    changes = {
        "solar": F.coalesce("solar", "_signs.found_solar", F.lit(False)),
        "derived": F.nullif(F.concat_ws(" ", "derived", from_readings), F.lit("")),
        "flags": F.nullif(F.concat_ws(" ", *codes.values()), F.lit("")),
        "set_apart": F.coalesce("set_apart", *(codes[name] for name in chosen)),
    }
    return meters.where(~F.col("gas")).withColumns(changes).drop("_signs", "gas")
