"""What the readings show about each meter, added to its row: solar status, and flags for odd behaviour."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from drspark.engine.tasks import prefilter_by_meter, to_arrow, with_schema
from drspark.inputs.layouts.meters import NON_RESIDENTIAL, RESIDENTIAL
from drspark.inputs.tally import Outcome, Tally
from drspark.lake import tables
from drspark.lake.readings.month_rows import whole_hours
from drspark.methods.calendar.clock import Clock
from drspark.methods.cleaning.suspicions import SIZE_BINS, meter_signs, outsized_above_kwh, size_bins
from drspark.stages.common.columns import FINDINGS, null_if
from drspark.stages.common.context import Context
from drspark.stages.common.fingerprints import digest, row_sum
from drspark.stages.ingest.scan import findings
from drspark.stages.ingest.store import by_meter

OUTLIER_FLAGS = ("stuck", "spike", "outsized")
FLAGS = (*OUTLIER_FLAGS, "exports_without_solar")
FROM_READINGS = "solar:readings"
# The reasons under which findings are counted.
REASONS = (*FLAGS, "derived_solar_from_readings")
_EARLIER_SIGNS = tables.columns(
    until=tables.COUNT,
    meter_id=tables.TEXT,
    size_kwh=tables.NUMBER,
    size_bin=tables.COUNT,
    **dict.fromkeys(("exports", "stuck", "spike"), tables.FLAG),
)


def without_findings(context: Context) -> DataFrame:
    """The meters as they were listed, from the lake."""
    meters, is_derived = context.lake.read(tables.METERS), F.col("derived").contains(FROM_READINGS)
    changes = {
        "solar": F.when(is_derived, None).otherwise(F.col("solar")),
        "derived": null_if(F.trim(F.replace("derived", F.lit(FROM_READINGS))), ""),
        "set_apart": F.when(~F.col("set_apart").isin(*FLAGS), F.col("set_apart")),
        "gas": F.lit(False),
    }
    meters = meters.withColumns(changes).drop("flags")
    if not context.lake.state.contents.has_gas:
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
        "derived": null_if(F.concat_ws(" ", "derived", from_readings), ""),
        "flags": null_if(F.concat_ws(" ", *codes.values()), ""),
        "set_apart": F.coalesce("set_apart", *(codes[name] for name in chosen)),
    }
    return meters.where(~F.col("gas")).withColumns(changes).drop("_signs", "gas")


def note_earlier_findings(context: Context, cutoffs: set[int]) -> None:
    """Writes EARLIER_FINDINGS: where the readings before each of those hours show otherwise than all of them do."""
    lake, contents, chosen = context.lake, context.lake.state.contents, context.study.quality.set_apart
    wanted = sorted(
        each for each in cutoffs if each < context.catalog.reading_hours().stop and (chosen or contents.derives_solar)
    )
    made_from = digest(wanted, chosen, [lake.state.versions[each.name] for each in (tables.METERS, tables.DELIVERIES)])
    if not wanted:
        contents.earlier_findings = {}
    elif contents.earlier_findings.get("made_from") != made_from or not lake.has(tables.EARLIER_FINDINGS):
        lake.start()
        with lake.scratch():
            changed = lake.checkpoint(_changed_findings(context, wanted))
            lake.write(tables.EARLIER_FINDINGS, changed)
            sums = (
                row_sum("meter_id", *(prefix + name for name in FINDINGS)).alias(f"{prefix}sum")
                for prefix in ("", "latest_")
            )
            changes = {
                str(until): int(then) - int(now) for until, then, now in changed.groupBy("until").agg(*sums).collect()
            }
        contents.earlier_findings = {**dict(sorted(changes.items())), "made_from": made_from}


def _changed_findings(context: Context, cutoffs: list[int]) -> DataFrame:
    lake, chosen = context.lake, context.study.quality.set_apart
    meters = lake.read(tables.METERS).select(
        "meter_id",
        "sector",
        *(F.col(name).alias(f"latest_{name}") for name in FINDINGS),
        F.coalesce(F.col("derived").contains(FROM_READINGS), F.lit(False)).alias("is_derived"),
    )
    rows = lake.read(tables.READINGS)
    if not chosen:  # a meter that has never exported had not exported earlier either
        meters, rows = meters.where(F.col("is_derived") & F.col("latest_solar")), rows.where("solar")
    rows = rows.select("meter_id", "start", "encoding", "packed")
    rows = rows if chosen else prefilter_by_meter(rows, meters, meters.count())
    work = partial(_earlier_signs, clock=context.clock, cutoffs=cutoffs)
    signs = lake.checkpoint(by_meter(context, rows, work, _EARLIER_SIGNS))
    found = meters.withColumn("until", F.explode(F.lit(cutoffs).cast("array<long>"))).join(
        signs, ["meter_id", "until"], "left"
    )
    if "outsized" in chosen:
        found = found.join(F.broadcast(_size_limits(context, found)), ["until", "sector"], "left")
        found = found.withColumn("outsized", F.col("size_kwh") > F.col("limit_kwh"))
    listed = F.when(~F.col("latest_set_apart").isin(*FLAGS), F.col("latest_set_apart"))
    found = found.withColumns(
        {
            "solar": F.when(F.col("is_derived"), F.coalesce("exports", F.lit(False))).otherwise(F.col("latest_solar")),
            "set_apart": F.coalesce(listed, *(F.when(F.col(name), name) for name in chosen)),
        }
    )
    return found.where(
        (F.col("solar") != F.col("latest_solar")) | ~F.col("set_apart").eqNullSafe(F.col("latest_set_apart"))
    )


def _earlier_signs(rows: pa.Table, clock: Clock, cutoffs: list[int]) -> Iterator[pa.RecordBatch]:
    meter_ids = pa.chunked_array([rows["meter_id"].unique()])
    for hours, until in ((hours, until) for hours in whole_hours(rows, meter_ids, clock) for until in cutoffs):
        if (before := hours.hour < until).any():
            signs = meter_signs(hours.meter[before], hours.kwh[before])
            found = {"meter_id": meter_ids.take(signs.meter), "size_bin": size_bins(signs.size_kwh), "until": until}
            yield with_schema(_EARLIER_SIGNS, len(signs.meter), **vars(signs), **found)


def _size_limits(context: Context, signs: DataFrame) -> DataFrame:
    counts = to_arrow(signs.where(F.col("size_bin") >= 0).groupBy("until", "sector", "size_bin").count()).to_pandas()
    limits = [
        {
            "until": until,
            "sector": sector,
            "limit_kwh": outsized_above_kwh(np.bincount(rows.size_bin, rows["count"], SIZE_BINS)),
        }
        for (until, sector), rows in counts.groupby(["until", "sector"])
    ]
    schema = tables.columns(until=tables.COUNT, sector=tables.TEXT, limit_kwh=tables.NUMBER)
    return context.lake.frame(pa.Table.from_pylist(limits, schema))
