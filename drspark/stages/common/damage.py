"""Validation as the stages use it: a period's readings without their damage, and the record of what was found."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import date

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from drspark.engine.tasks import from_arrays, map_groups, to_arrow, with_schema
from drspark.lake import tables
from drspark.lake.readings.packing import instants_of
from drspark.lake.store import Kept, Lake
from drspark.methods.baselines.loads import mean_size_kw
from drspark.methods.calendar.clock import HOUR_SECONDS, positions
from drspark.methods.calendar.events import Event
from drspark.methods.damage.stretches import Stretch
from drspark.stages.common.columns import union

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


def stretch_rows(
    stretches: list[Stretch], meter_id: np.ndarray, hour_starts: np.ndarray, sampling_start: date | None
) -> pa.RecordBatch:
    """Turn stretches into rows. `hour_starts` has the seconds at which each checked hour starts, and the last ends."""
    row, start, stop, *verdicts = zip(*stretches, strict=True)
    return with_schema(
        tables.DAMAGE_FOUND,
        len(stretches),
        meter_id=meter_id[list(row)],
        start=instants_of(hour_starts[list(start)]),
        end=instants_of(hour_starts[list(stop)]),
        sampling_start=sampling_start,
        **dict(zip(Stretch._fields[3:], verdicts, strict=True)),
    )


def write_damage(lake: Lake, stage: str, found: list[DataFrame], kept: Kept) -> None:
    """Write the stretches that a stage's tasks have found, if it is one that checks readings."""
    if stage not in tables.DAMAGE_FOUND_BY:
        if found:
            raise RuntimeError(f'The stage checks readings, so its tables must include damage_found_by("{stage}")')
    elif not found or (rows := union(found)).isEmpty():
        lake.write(tables.DAMAGE_FOUND_BY[stage], pd.DataFrame(), kept=kept)
    else:
        lake.write(tables.DAMAGE_FOUND_BY[stage], rows.distinct(), kept=kept)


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
