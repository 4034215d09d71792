"""Validation as the stages use it: a period's readings without their damage, and the record of what was found."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from datetime import date

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from drspark.engine.tasks import from_arrays, map_groups, to_arrow, with_schema
from drspark.lake import tables
from drspark.lake.store import Kept, Lake
from drspark.methods.baselines.loads import mean_size_kw
from drspark.methods.calendar.clock import HOUR_SECONDS, positions
from drspark.methods.calendar.events import Event
from drspark.methods.damage.stretches import Stretch
from drspark.stages.common.columns import union

FOUND = tables.DAMAGE_FOUND_BY["impacts"].schema
# Beside a stage's own columns, those of FOUND have this before their names.
PREFIX = "damage_"
BUCKETS_PER_CORE = 4
_WHOSE = ["meter_id", "left_out"]


@dataclass(frozen=True)
class CheckedReadings:
    """Some meters' readings in a period, with NaN in place of those that are damaged."""

    hours: range
    kwh: np.ndarray  # (meters, hours)
    stretches: list[Stretch]

    @classmethod
    def without(cls, stretches: list[Stretch], kwh: np.ndarray, hours: range) -> "CheckedReadings":
        """Changes `kwh`."""
        for each in (each for each in stretches if each.left_out):
            kwh[each.row, each.start : each.stop] = np.nan
        return cls(hours, kwh, stretches)

    def during(self, hours: range) -> np.ndarray:
        return self.kwh[:, positions(hours, self.hours)]

    def hours_in(self, hours: range, left_out: bool = True) -> np.ndarray:
        """(meters,): how many of those hours were left out, or else were doubted."""
        span, counts = positions(hours, self.hours), np.zeros(len(self.kwh))
        for each in (each for each in self.stretches if each.left_out == left_out):
            counts[each.row] += max(0, min(each.stop, span.stop) - max(each.start, span.start))
        return counts

    def bearing_on(self, hours: range, left_out: bool = True) -> np.ndarray:
        """(meters,): 1 for damage, or else a doubt, in those hours; otherwise its share of the period."""
        return np.maximum(self.hours_in(hours, left_out) > 0, self.hours_in(self.hours, left_out) / len(self.hours))

    def signs(self, event: Event) -> dict[str, np.ndarray]:
        """What cautions need of each meter. A doubt counts its load in event hours, or its usual load if more."""
        doubted_kwh, always_zero = self.bearing_on(event.day_hours, left_out=False), np.zeros(len(self.kwh))
        if len(rows := np.flatnonzero(doubted_kwh)):
            usual, then = (mean_size_kw(each[rows])[:, 0] for each in (self.kwh, self.during(event.hours)))
            doubted_kwh[rows] *= np.maximum(usual, then) * len(event.hours)
            always_zero[rows] = usual == 0
        return {"damaged": self.bearing_on(event.day_hours), "doubted_kwh": doubted_kwh, "always_zero": always_zero}

    @property
    def has_no_sure_size(self) -> np.ndarray:
        """(meters,): a multiplier holds for more hours than are left, so either level may be the true one."""
        scaled = replace(self, stretches=[each for each in self.stretches if each.reason == "multiplier"])
        hours = scaled.hours_in(self.hours)
        rows = np.flatnonzero(hours)
        hours[rows] -= np.isfinite(self.kwh[rows]).sum(axis=1)
        return hours > 0


@dataclass
class DamageLog:
    """Gathers the stretches that a stage's tasks find. Needs an open scratch."""

    lake: Lake
    stage: str
    found: list[DataFrame] = field(default_factory=list)

    def split(self, rows: DataFrame, names: list[str]) -> DataFrame:
        """Takes the stretches out of tasks' rows, and returns the others with the columns in `names`."""
        rows, is_stretch = self.lake.checkpoint(rows), F.col(f"{PREFIX}reason").isNotNull()
        self.found.append(rows.where(is_stretch).select(*(F.col(PREFIX + name).alias(name) for name in FOUND.names)))
        return rows.where(~is_stretch).select(*names)

    def write(self, kept: Kept | None = None) -> None:
        rows = union(self.found) if self.found else None
        table = tables.DAMAGE_FOUND_BY[self.stage]
        self.lake.write(table, pd.DataFrame() if rows is None or rows.isEmpty() else rows.distinct(), kept=kept)


def stretch_rows(
    stretches: list[Stretch], meter_id: np.ndarray, hour_starts: np.ndarray, sampling_start: date | None
) -> list[tuple]:
    """Rows of FOUND. `hour_starts` has the seconds at which each checked hour starts, and the last one ends."""
    return [
        (meter_id[row], int(hour_starts[start]) * 10**6, int(hour_starts[stop]) * 10**6, *verdict, sampling_start)
        for row, start, stop, *verdict in stretches
    ]


def found_batch(schema: pa.Schema, rows: list[tuple]) -> pa.RecordBatch:
    """Rows from `stretch_rows`, in the columns that start with PREFIX."""
    names = ("meter_id", "start", "end", *Stretch._fields[3:], "sampling_start")
    columns = zip(names, zip(*rows, strict=True), strict=True)
    return with_schema(schema, len(rows), **{PREFIX + name: values for name, values in columns})


def list_damage(lake: Lake) -> None:
    """Writes `damaged_readings`. Stages check periods that overlap, so each may have found a part of one stretch."""
    if not (parts := [lake.read(table) for table in tables.DAMAGE_FOUND_BY.values() if lake.has(table)]):
        return
    found = union(each.select(*tables.DAMAGED_READINGS.schema.names) for each in parts)
    if found.isEmpty():
        lake.clear(tables.DAMAGED_READINGS, tables.DAMAGE_COUNTS)
        return
    keyed = found.withColumn("bucket", F.pmod(lake.engine.hashed("meter_id"), F.lit(BUCKETS_PER_CORE * lake.cores)))
    lake.write(
        tables.DAMAGED_READINGS, map_groups(keyed, "bucket", lake.cores, _joined, tables.DAMAGED_READINGS.schema)
    )
    hours = F.ceil((F.unix_seconds("end") - F.unix_seconds("start")) / HOUR_SECONDS)
    longest = (
        F.max_by(name, F.struct("hours", "meter_id", "start")).alias(name) for name in ("meter_id", "start", "evidence")
    )
    by_check = lake.read(tables.DAMAGED_READINGS).withColumn("hours", hours).groupBy("reason", "left_out")
    counts = by_check.agg(F.count_distinct("meter_id").alias("meters"), F.sum("hours").alias("hours"), *longest)
    lake.write(tables.DAMAGE_COUNTS, to_arrow(counts))


def _joined(_: int, batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    """Of parts that overlap, the longest gives the evidence."""
    key = [*_WHOSE, "reason"]
    rows = pa.Table.from_batches(batches).to_pandas().sort_values([*key, "start"])
    reached = rows.assign(end=rows.groupby(key).end.cummax()).groupby(key).end.shift()
    rows = rows.assign(stretch=(~(rows.start <= reached)).cumsum(), length=rows.end - rows.start)
    longest_first = rows.sort_values(["length", "evidence"], ascending=False).groupby("stretch")
    joined = longest_first.agg(dict.fromkeys([*key, "evidence"], "first") | {"start": "min", "end": "max"})
    # A period that ends within a stretch may name another cause for its part, such as an outage before a catch-up.
    joined = joined.sort_values(
        ["meter_id", "left_out", "start", "end", "reason"], ascending=[True, True, True, False, True]
    )
    reached = joined.assign(end=joined.groupby(_WHOSE).end.cummax()).groupby(_WHOSE).end.shift()
    yield from_arrays(tables.DAMAGED_READINGS.schema, joined[~(joined.end <= reached)])
