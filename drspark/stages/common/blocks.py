"""Grouped UDFs over blocks of meters that share a weather station."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from math import ceil

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from drspark.engine.tasks import map_groups, narrowed, task_count
from drspark.lake import tables
from drspark.lake.month_rows import STEP_COLUMNS, lay_out
from drspark.methods.calendar.clock import Clock, positions
from drspark.methods.calendar.events import Event, covered
from drspark.methods.segments import offsets_of
from drspark.methods.towt.eligibility import JudgedFit, fit_and_judge
from drspark.settings.measurement import BASE_STRATA, Eligibility
from drspark.stages.common.context import Context

BLOCK_METERS = 1500
MAX_BLOCK_READINGS = 4_000_000
BLOCKS_PER_TASK = 20
_PACKED = ("meter_id", "start", "encoding", "packed")


@dataclass(frozen=True)
class Block:
    meters: pd.DataFrame  # the roster's rows, in order of id
    hours: range
    kwh: np.ndarray  # (meters, hours), NaN where there is no reading
    temp_f: np.ndarray  # (hours,)
    slots: np.ndarray  # (hours,)
    packed: pa.Table  # the rows that `kwh` was laid out from

    def during(self, values: np.ndarray, hours: range) -> np.ndarray:
        return values[..., positions(hours, self.hours)]

    def fit(self, rows: np.ndarray, hours: range, blackout: np.ndarray, settings: Eligibility) -> JudgedFit:
        """Fit some of the meters on `hours`. `blackout` is their (rows, hours) blackout."""
        kwh = self.during(self.kwh, hours)
        return fit_and_judge(
            kwh if len(rows) == len(kwh) else kwh[rows],
            blackout,
            self.during(self.slots, hours),
            self.during(self.temp_f, hours),
            settings,
        )


@dataclass(frozen=True)
class EventSets:
    """A list of events for each meter. Few lists are distinct, so work is done once a list."""

    sets: list[list[Event]]
    of_meter: np.ndarray

    @classmethod
    def of(cls, event_ids: Iterable[Sequence[str] | None], events: Mapping[str, Event]) -> "EventSets":
        numbers: dict[tuple[str, ...], int] = {}
        of_meter = [numbers.setdefault(() if ids is None else tuple(ids), len(numbers)) for ids in event_ids]
        return cls([[events[event_id] for event_id in ids] for ids in numbers], np.array(of_meter))

    def include_any(self, event_ids: Iterable[str]) -> np.ndarray:
        wanted = set(event_ids)
        return np.array([any(event.event_id in wanted for event in events) for events in self.sets])[self.of_meter]

    def event_hours(self, hours: range) -> np.ndarray:
        """(meters, hours), or one row where all have the same events."""
        return self._flags(
            np.arange(1 if len(self.sets) == 1 else len(self.of_meter)), hours, lambda event: event.hours
        )

    def blackout(self, rows: np.ndarray, hours: range) -> np.ndarray:
        return self._flags(rows, hours, lambda event: event.day_hours)

    def notified(self, rows: np.ndarray, hours: range) -> np.ndarray:
        return self._flags(rows, hours, lambda event: event.notified_hours)

    def _flags(self, rows: np.ndarray, hours: range, span: Callable[[Event], range]) -> np.ndarray:
        used, which = np.unique(self.of_meter[rows], return_inverse=True)
        return np.array([covered(map(span, self.sets[number]), hours) for number in used])[which]


def map_blocks(
    context: Context,
    roster: DataFrame,
    hours: range,
    work: Callable[[Block], Iterable[pa.RecordBatch]],
    schema: pa.Schema,
    *,
    is_minority: bool = True,
    sub_hourly_in: range | None = None,
) -> DataFrame:
    """Run `work` on the meters of `roster`, which has the meters' canonical columns and should be cheap to read.

    Blocks depend only on ids and counts, never on how the engine partitions the data, and so neither do results.
    """
    lake, clock = context.lake, context.clock
    census = roster.groupBy("station_id", *BASE_STRATA).count().toArrow().to_pandas()
    block_meters = max(1, min(BLOCK_METERS, MAX_BLOCK_READINGS // len(hours)))
    stations = census.groupby("station_id")["count"].sum()
    blocks = np.array([ceil(count / block_meters) for count in stations], dtype=np.int64)
    station_ids = pa.array(list(stations.index), tables.TEXT)
    plan = lake.frame(pa.table({"station_id": station_ids, "blocks": blocks, "first": offsets_of(blocks)[:-1]}))

    def in_blocks(frame: DataFrame, *kept: str | Column) -> DataFrame:
        block = (F.col("first") + F.pmod(F.xxhash64("meter_id"), "blocks")).alias("block")
        return frame.join(F.broadcast(plan), "station_id").select(block, *kept)

    readings = lake.read(tables.READINGS).where(touching(clock, hours))
    for column in BASE_STRATA:
        readings = readings.where(F.col(column).isin(census[column].unique().tolist()))
    if is_minority:
        readings = narrowed(readings, roster, stations.sum())
    kept: list[str | Column] = ["meter_id", F.unix_seconds("start").alias("start"), "encoding", "packed"]
    if sub_hourly_in:
        kept += [F.when(touching(clock, sub_hourly_in), F.col(name)).alias(name) for name in STEP_COLUMNS]
    of_meters, of_readings = roster.columns, [*_PACKED, *(STEP_COLUMNS if sub_hourly_in else ())]
    temperatures, slots = context.weather(hours), clock.slots(hours)

    def run(_: int, batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        rows = pa.Table.from_batches(batches)
        listed = rows.select(of_meters).filter(rows["start"].is_null())
        if listed.num_rows:
            meters = listed.sort_by("meter_id").to_pandas(maps_as_pydicts="strict")
            temp_f = temperatures.get(meters.station_id[0], np.full(len(hours), np.nan))
            row = pc.index_in(rows["meter_id"], pa.array(meters.meter_id, tables.TEXT))
            packed = rows.select(of_readings).append_column("row", row)
            packed = packed.filter(pc.and_(row.is_valid(), rows["start"].is_valid()))
            packed = packed.append_column("first_hour", [clock.hour_of(packed["start"].to_numpy())])
            yield from work(Block(meters, hours, lay_out(packed, len(meters), hours), temp_f, slots, packed))

    both = in_blocks(roster, *of_meters).unionByName(in_blocks(readings, *kept), allowMissingColumns=True)
    tasks = task_count(blocks.sum(), BLOCKS_PER_TASK, lake.cores, least_per_task=1)
    return map_groups(both, "block", tasks, run, schema)


def touching(clock: Clock, hours: range) -> Column:
    start, end = (F.timestamp_seconds(F.lit(int(clock.start_of(hour)))) for hour in (hours.start, hours.stop))
    return (F.col("end") > start) & (F.col("start") < end)
