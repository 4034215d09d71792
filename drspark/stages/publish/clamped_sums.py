"""What a release is made from: counts and clamped sums of meters, before any noise."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.sql import DataFrame, Window
from pyspark.sql import functions as F

from drspark.engine.tasks import to_arrow
from drspark.errors import InputError, suggestion
from drspark.lake import tables
from drspark.lake.readings.packing import WH_PER_KWH
from drspark.methods.calendar.clock import overlap
from drspark.methods.calendar.events import Event
from drspark.methods.privacy.mechanisms import BOUNDS_WH
from drspark.stages.common.context import Context

ROLES = (tables.TREATMENT, tables.COMPARISON)
Bounds = dict[str, tuple[int, int]]


@dataclass(frozen=True)
class Population:
    """A meter is in one role, and in one group: that of the first event in which it was measured."""

    events: list[Event]
    hours: dict[str, range]  # those released, for each event
    groups: pd.DataFrame  # by name: sector, may_export
    values: DataFrame  # a row for each event, meter and hour: group, role, position, observed, expected (Wh)


def population(context: Context) -> Population:
    lake, settings = context.lake, context.study.publish
    by_id = {event.event_id: event for event in context.catalog.with_phases_of(context.study.impacts).events()}
    for event_id in set(settings.events) - set(by_id):
        raise InputError(f"publish.events: there is no event '{event_id}'.{suggestion(event_id, by_id)}")
    events = [event for event in by_id.values() if event.event_id in settings.events or not settings.events]
    around = settings.hours_around
    hours = {
        each.event_id: overlap(range(each.hours.start - around, each.hours.stop + around), each.day_hours)
        for each in events
    }

    strata = lake.collect(tables.EVENT_IMPACTS).to_pandas().query("method == 'flexmeter' and savings_kwh.notna()")
    strata = strata[strata.event_id.isin(list(hours))]
    parts = {
        "climate_zone": "zone " + strata.climate_zone,
        "solar": strata.solar.map({True: "solar", False: "no solar"}),
    }
    names = (
        strata.sector.str.cat([each for name, each in parts.items() if name in settings.by] or None, sep=", ")
        if settings.by and len(strata)
        else strata.sector
    )
    placed = strata[["event_id", "stratum"]].assign(
        group=names,
        place=strata.event_id.map({event_id: place for place, event_id in enumerate(hours)}),
        first=[hours[each].start - by_id[each].day_hours.start for each in strata.event_id],
        hours=[len(hours[each]) for each in strata.event_id],
    )
    if placed.empty:
        raise InputError("There is nothing to publish: FLEXmeter has no saving for these events (see impacts.methods).")
    lake.start()
    treated, compared = (
        lake.read(table).select(*tables.COMPARISON_METERS.schema.names).withColumn("role", F.lit(role))
        for table, role in zip((tables.METER_IMPACTS, tables.COMPARISON_METERS), ROLES, strict=True)
    )
    meters = treated.unionByName(compared).where(F.col("reason").isNull())
    meters = meters.join(
        F.broadcast(lake.frame(pa.Table.from_pandas(placed, preserve_index=False))), ["event_id", "stratum"]
    )
    # A meter's solar status may change between events. In two groups it would cost twice the privacy.
    first_group = F.first("group").over(Window.partitionBy("meter_id").orderBy("place"))
    hourly = meters.withColumn("group", first_group).withColumn(
        "position", F.explode(F.sequence(F.lit(0), F.col("hours") - 1))
    )
    at = (F.col("first") + F.col("position")).cast("int")
    values = hourly.select(
        "event_id",
        "meter_id",
        "group",
        "role",
        "position",
        (F.get("hourly_observed_kwh", at) * WH_PER_KWH).alias("observed"),
        (F.get("hourly_counterfactual_kwh", at) * WH_PER_KWH).alias("expected"),
    ).dropna()
    groups = strata.assign(group=names).groupby("group").agg(sector=("sector", "first"), may_export=("solar", "any"))
    groups["may_export"] |= "solar" not in settings.by  # or else it would tell whether anyone has solar
    return Population(events, hours, groups, values)


def are_the_same(a: Population, b: Population) -> bool:
    """To a thousandth of a Wh, since sums may have been added in another order."""
    if a.hours != b.hours or not a.groups.equals(b.groups):
        return False
    signed = a.values.withColumn("sign", F.lit(1)).union(b.values.withColumn("sign", F.lit(-1)))
    apart = (F.abs(F.sum(F.col("sign") * each)) for each in (F.lit(1), F.col("observed"), F.col("expected")))
    gaps = signed.groupBy("event_id", "meter_id", "group", "role", "position").agg(F.greatest(*apart).alias("gap"))
    return gaps.where(F.col("gap") > 1e-3).isEmpty()


def meter_counts(values: DataFrame) -> pd.DataFrame:
    """By group and event, with a column for each role."""
    counts = to_arrow(
        values.groupBy("group", "event_id", "role").agg(F.count_distinct("meter_id").alias("meters"))
    ).to_pandas()
    return (
        counts.set_index(["group", "event_id", "role"])
        .meters.unstack()
        .reindex(columns=list(ROLES))
        .fillna(0)
        .astype(np.int64)
    )


def size_histograms(values: DataFrame) -> dict[str, np.ndarray]:
    """For each group, how many meters need each of BOUNDS_WH to hold all their values."""
    largest = values.groupBy("group", "meter_id").agg(
        F.max(F.greatest(F.abs("observed"), F.abs("expected"))).alias("wh")
    )
    needed = F.size(F.filter(F.lit(BOUNDS_WH[:-1].tolist()), lambda bound: bound < F.col("wh"))).alias("bin")
    counts = to_arrow(largest.groupBy("group", needed).count()).to_pandas()
    return {
        group: np.bincount(rows.bin, rows["count"], len(BOUNDS_WH)).astype(np.int64)
        for group, rows in counts.groupby("group")
    }


def clamped_sums(values: DataFrame, bounds: Bounds) -> pd.DataFrame:
    """Whole watt-hours, by group, event and position, with columns for each of observed and expected and each role."""
    low, high = (
        F.try_element_at(
            F.create_map(*(F.lit(each) for group, pair in bounds.items() for each in (group, pair[end]))),
            F.col("group"),
        )
        for end in (0, 1)
    )
    sums = values.where(F.col("group").isin(*bounds)).groupBy("group", "event_id", "position", "role")
    clamped = (
        F.sum(F.bround(F.greatest(low, F.least(high, F.col(name)))).cast("long")).alias(name)
        for name in ("observed", "expected")
    )
    found = (
        to_arrow(sums.agg(*clamped))
        .to_pandas()
        .set_index(["group", "event_id", "position", "role"])
        .unstack(fill_value=0)
    )
    return found.reindex(columns=[(name, role) for role in ROLES for name in ("observed", "expected")], fill_value=0)
