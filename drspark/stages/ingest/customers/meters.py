"""Meters and sites: read in tasks, since they are as long as the state, then joined and completed."""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from functools import partial

import pandas as pd
import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from drspark.engine.base import arrow_schema
from drspark.engine.tasks import map_batches
from drspark.inputs.layouts import geography
from drspark.inputs.layouts import meters as meters_input
from drspark.inputs.layouts.derive import Lookups, derive
from drspark.inputs.tally import Outcome, Tally
from drspark.lake.tables import METER_COLUMNS
from drspark.stages.common.context import Context
from drspark.stages.ingest.scan import findings, read_in_tasks
from drspark.stages.ingest.sources import Source

DERIVATIONS = (
    "sector:rate_code",
    "solar:install_date",
    "climate_zone:coordinates",
    "climate_zone:zip_code",
    "station_id:coordinates",
    "station_id:zip_code",
    "station_id:only_station",
)
MOST_ZIP_CODES_SHOWN = 5
ONE_ZONE = "all"
# What else would do, for each column that a meter cannot be without.
NEEDED = {
    "sector": "a rate_code column, with inputs.rates",
    "climate_zone": "a Californian latitude and longitude or zip_code",
    "station_id": "latitude and longitude or a zip_code, near a station that has coordinates and enough data",
}


def distinct_meters(
    context: Context,
    sources: Mapping[str, Source],
    lookups: Lookups,
    stations: Collection[str],
    sector_by_size: Callable[[], str],
    tally: Tally,
) -> tuple[DataFrame, int]:
    """A row for each meter, gas meters too, with its extra columns; and how many are electric."""
    name = "meters" if "meters" in sources else "sites"
    meters = _read(context, sources[name], tally)
    if name == "sites":
        # Without a meters file, the readings are the utility's, under its own id for the site.
        link = F.coalesce(*{"said"} & set(meters.columns), "meter_id")
        meters = meters.withColumn("site_id", F.col("meter_id")).withColumn("meter_id", link)
    elif source := sources.get("sites"):
        meters = _with_sites(meters, _read(context, source, tally), source.label, tally)
    if tally.observed(name, "has_strata") == {"False"} and "sites" not in sources:
        meters = meters.withColumns({"sector": F.lit(sector_by_size()), "climate_zone": F.lit(ONE_ZONE)})
        tally.add(name, Outcome.NOTED, 1, "one_zone", "no sector or climate zone is given, so all meters share them")
    if tally.observed(name, "incomplete") or "sites" in sources:
        schema = arrow_schema(meters).append(pa.field("derived", pa.string()))
        meters = context.lake.checkpoint(map_batches(meters, partial(_derive, lookups=lookups, schema=schema), schema))
    else:
        meters = meters.withColumn("derived", F.lit(None).cast("string"))
    if tally.observed(name, "incomplete") or "sites" in sources:
        meters = _in_one_zone_if_none(meters, name, len(stations), tally)

    rejections = {"gas_meter": F.col("gas"), **{f"missing_{column}": F.col(column).isNull() for column in NEEDED}}
    notes = {"station_has_no_weather": ~F.col("station_id").isin(*stations) & F.lit(bool(stations))}
    notes |= {f"derived_{each.replace(':', '_from_')}": F.col("derived").contains(each) for each in DERIVATIONS}
    has_copies = _account(meters, name, sources[name].label, rejections, notes, tally)
    _explain_gaps(name, sources[name].label, stations, tally)
    complete = F.col("sector").isNotNull() & F.col("climate_zone").isNotNull() & F.col("station_id").isNotNull()
    meters = meters.where(F.col("gas") | complete)
    return meters.dropDuplicates(["meter_id"]) if has_copies else meters, tally.rows(name, Outcome.USED)


def _in_one_zone_if_none(meters: DataFrame, name: str, stations: int, tally: Tally) -> DataFrame:
    """Give all meters one climate zone if none has any, unless their places suggest that several were meant."""
    has_places = not {"zip_code", "latitude"}.isdisjoint(meters.columns)
    if (has_places and stations > 1) or not meters.where(F.col("climate_zone").isNotNull()).isEmpty():
        return meters
    tally.add(name, Outcome.NOTED, 1, "one_zone", "no meter has a climate zone, so all are taken to share one")
    return meters.withColumn("climate_zone", F.lit(ONE_ZONE))


def _read(context: Context, source: Source, tally: Tally) -> DataFrame:
    rows = read_in_tasks(context, source, meters_input.clean_meters, meters_input.SCHEMA, tally)
    extras = [F.try_element_at("extras", F.lit(name)).alias(name) for name in sorted(tally.columns[source.layout.name])]
    return rows.select(*METER_COLUMNS, "gas", *extras)


def _with_sites(meters: DataFrame, sites: DataFrame, label: str, tally: Tally) -> DataFrame:
    """A meter's own value wins over its site's."""
    if _account(sites, "sites", label, {}, {}, tally):
        sites = sites.dropDuplicates(["meter_id"])
    if "site_id" not in meters.columns:
        tally.fault(
            "meters", "no_site_id", f"{label}: the meters have no column 'site_id' to link them to these sites."
        )
        return meters
    joined = meters.alias("meter").join(sites.alias("site"), F.col("meter.site_id") == F.col("site.meter_id"), "left")
    sides = {"meter": meters.columns, "site": [name for name in sites.columns if name not in ("meter_id", "gas")]}
    names = dict.fromkeys(sides["meter"] + sides["site"])
    return joined.select(
        *(F.coalesce(*(f"{side}.{name}" for side, has in sides.items() if name in has)).alias(name) for name in names)
    )


def _derive(batches: Iterable[pa.RecordBatch], lookups: Lookups, schema: pa.Schema) -> Iterator[pa.RecordBatch]:
    for batch in batches:
        yield pa.RecordBatch.from_pandas(derive(batch.to_pandas(), lookups), schema, preserve_index=False)


def _account(
    rows: DataFrame, name: str, label: str, rejections: dict[str, Column], notes: dict[str, Column], tally: Tally
) -> bool:
    """Count each row as used, merged or rejected for the first reason that applies. Returns whether any id repeats."""
    attributes = F.xxhash64(*(F.coalesce(F.col(column).cast("string"), F.lit("")) for column in rows.columns))
    tests = (F.max(test).alias(reason) for reason, test in (rejections | notes).items())
    by_id = rows.groupBy("meter_id").agg(
        F.count("*").alias("copies"), (F.min(attributes) != F.max(attributes)).alias("conflicting_duplicate"), *tests
    )
    copies, kept, weights = F.col("copies"), F.lit(True), {}
    for reason in ("conflicting_duplicate", *rejections):
        weights[reason], kept = F.when(kept & F.col(reason), copies), kept & ~F.col(reason)
    weights |= {reason: F.when(kept & F.col(reason), 1) for reason in notes}
    weights |= {"used": F.when(kept, 1), "identical_duplicate": F.when(kept & (copies > 1), copies - 1)}
    found = findings(by_id, F.col("meter_id"), weights | {"repeated": F.when(copies > 1, 1)})

    tally.add(name, Outcome.USED, found.pop("used").rows)
    repeated = found.pop("repeated").rows
    for reason, (count, example) in found.items():
        shown = f"id={example!r}"
        if count and reason in ("missing_station_id", "missing_climate_zone") and "zip_code" in rows.columns:
            shown += _zip_codes(rows, example, reason.removeprefix("missing_"))
        outcome = Outcome.NOTED if reason in notes else Outcome.REJECTED
        tally.add(name, Outcome.MERGED if reason == "identical_duplicate" else outcome, count, reason, shown)
    count, example = found["conflicting_duplicate"]
    column = "site_id" if name == "sites" else "meter_id"
    message = f"{label}: column '{column}' lists an id twice, with different values. For example: {example!r}."
    tally.fault(name, "conflicting_duplicate", message, count)
    return bool(repeated)


def _zip_codes(meters: DataFrame, example: str, column: str) -> str:
    """Why the example's ZIP code did not fill `column`, and the other codes that did not."""
    unfilled = meters.where(F.col(column).isNull() & F.col("zip_code").isNotNull() & ~F.col("gas"))
    by_code = unfilled.groupBy("zip_code").agg(F.max(F.col("meter_id") == example).alias("is_example"))
    codes = by_code.orderBy(F.desc("is_example"), "zip_code").take(MOST_ZIP_CODES_SHOWN + 1)
    if not codes:
        return ""
    code, others = codes[0].zip_code, [row.zip_code for row in codes[1:MOST_ZIP_CODES_SHOWN]]
    if not geography.is_installed():
        cause = "cannot be looked up"
    elif geography.zip_codes(pd.Series([code])).latitude.isna().all():
        cause = "is not in the census's list of ZIP code areas"
    elif column == "station_id":
        cause = "has no station with enough weather within inputs.weather.max_station_km"
    else:
        cause = "has no Californian climate zone"
    more = ", ..." if len(codes) > MOST_ZIP_CODES_SHOWN else ""
    also = f" (nor is {column} found for {', '.join(others)}{more})" if others else ""
    return f"; ZIP code {code} {cause}{also}"


def _explain_gaps(name: str, label: str, stations: Collection[str], tally: Tally) -> None:
    used = tally.rows(name, Outcome.USED)
    for column, other_way in NEEDED.items():
        count, example = tally.found(name, Outcome.REJECTED, f"missing_{column}")
        advice = "" if column == "sector" or geography.is_installed() else f"; {geography.INSTALL_ADVICE}"
        message = (
            f"{label}: column '{column}' is missing or blank. Give it, or {other_way}{advice}. For example: {example}."
        )
        tally.fault(name, f"missing_{column}", message, count * (count > used))
    count, example = tally.found(name, Outcome.NOTED, "station_has_no_weather")
    if count >= used > 0:
        message = (
            f"{label}: column 'station_id' names no station that the weather has. For example: {example}; "
            f"the weather has {min(stations)!r}."
        )
        tally.fault(name, "no_station_has_weather", message)
