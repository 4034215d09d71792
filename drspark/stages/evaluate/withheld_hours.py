"""The hours in which a group's ex post figures must not be published."""

import json

import pandas as pd
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from drspark.engine.tasks import to_arrow
from drspark.inputs.layouts.meters import RESIDENTIAL
from drspark.methods.calendar.clock import HOUR_SECONDS
from drspark.methods.evaluation.groups import ALL, group_name
from drspark.methods.evaluation.withholding import COUNTS, withheld
from drspark.settings.evaluation import Withhold


def withheld_hours(customers: DataFrame, rule: Withhold) -> set[tuple[str, str, int]]:
    """List them by event, group and Unix time. Each is judged by those measured in it, in all events that show it."""
    hours = customers.where(F.col("reason").isNull()).select(
        "*", F.posexplode("hourly_reference_kwh").alias("position", "reference")
    )
    is_measured = (F.col("reference") + F.get("hourly_observed_kwh", "position")).isNotNull()
    start, is_home = F.unix_seconds("first_hour") + HOUR_SECONDS * F.col("position"), F.col("sector") == RESIDENTIAL
    atoms = (
        hours.where(is_measured)
        .groupBy(start.alias("start"), "meter_id", "groups", "sector", "mean_kw")
        .agg(F.to_json(F.array_sort(F.collect_list("event_id"))).alias("events"))
        .groupBy("start", "groups", "events")
        .agg(
            F.count_if(is_home).alias("residential"),
            F.count_if(~is_home).alias("others"),
            F.sum(F.col("mean_kw").cast("decimal(28, 6)")).cast("double").alias("load_kw"),
            F.max(F.when(~is_home, F.round("mean_kw", 6)).otherwise(0)).alias("largest_other_kw"),
        )
    )
    found: set[tuple[str, str, int]] = set()
    judged: dict[tuple, set[tuple[str, str]]] = {}
    for hour, of_hour in to_arrow(atoms).to_pandas().sort_values(["groups", "events"]).groupby("start"):
        if (key := tuple(of_hour[["groups", "events", *COUNTS]].itertuples(index=False))) not in judged:
            judged[key] = _withheld(of_hour, rule)
        found |= {(*pair, hour) for pair in judged[key]}
    return found


def _withheld(atoms: pd.DataFrame, rule: Withhold) -> set[tuple[str, str]]:
    traits, events, groups = pd.DataFrame(map(json.loads, atoms.groups)), atoms.events.map(json.loads), {}
    for event_id in events.explode().unique():
        groups[event_id, ALL, ALL] = called = events.map(lambda ids, event_id=event_id: event_id in ids).to_numpy()
        for column, values in traits.items():
            for each in values[called].unique():
                groups[event_id, column, group_name(column, each)] = called & (values == each).to_numpy()
    return {(event_id, group) for event_id, _, group in withheld(atoms, groups, rule)}
