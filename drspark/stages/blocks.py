"""Grouped pandas UDFs over blocks of meters that share a weather station."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from math import ceil

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from drspark.lake import tables
from drspark.lake.packing import unpack_kwh
from drspark.lake.store import spark_schema
from drspark.methods.clock import Clock, positions
from drspark.methods.eligibility import JudgedFit, fit_and_judge
from drspark.methods.periods import Event, blackout
from drspark.methods.segments import offsets_of
from drspark.stages.context import Context
from drspark.stages.tasks import narrowed, task_count, use_one_thread
from drspark.study import BASE_STRATA, Eligibility

BLOCK_METERS = 1500
MAX_BLOCK_READINGS = 4_000_000
BLOCKS_PER_TASK = 20


@dataclass(frozen=True)
class Block:
    meters: pd.DataFrame  # the roster's rows, in order of id
    hours: range
    kwh: np.ndarray  # (meters, hours), NaN where there is no reading
    temp_f: np.ndarray  # (hours,)
    slots: np.ndarray  # (hours,)

    def during(self, values: np.ndarray, hours: range) -> np.ndarray:
        return values[..., positions(hours, self.hours)]

    def fit(self, rows: np.ndarray, hours: range, dark: np.ndarray, settings: Eligibility) -> JudgedFit:
        """Fit some of the meters on `hours`. `dark` is their (rows, hours) blackout."""
        kwh = self.during(self.kwh, hours)
        return fit_and_judge(
            kwh if len(rows) == len(kwh) else kwh[rows],
            dark,
            self.during(self.slots, hours),
            self.during(self.temp_f, hours),
            min_coverage=settings.min_coverage,
            max_cvrmse=settings.max_cvrmse,
            absolute_mean=settings.cvrmse_mean == "absolute",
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

    def blackout(self, rows: np.ndarray, hours: range) -> np.ndarray:
        used, which = np.unique(self.of_meter[rows], return_inverse=True)
        return np.array([blackout(self.sets[number], hours) for number in used])[which]


def map_blocks(
    context: Context,
    roster: DataFrame,
    hours: range,
    work: Callable[[Block], Iterable[pd.DataFrame]],
    schema: pa.Schema,
    *,
    is_minority: bool = False,
) -> DataFrame:
    """Run `work` on the meters of `roster`, which has the meters table's canonical columns and should be cheap to read.

    Blocks depend only on ids and counts, never on how Spark partitions the data, and so neither do results.
    """
    lake, clock = context.lake, context.clock
    census = roster.groupBy("station_id", *BASE_STRATA).count().toArrow().to_pandas()
    block_meters = max(1, min(BLOCK_METERS, MAX_BLOCK_READINGS // len(hours)))
    stations = census.groupby("station_id")["count"].sum()
    blocks = np.array([ceil(count / block_meters) for count in stations], dtype=np.int64)
    plan = lake.frame(
        pa.table({"station_id": list(stations.index), "blocks": blocks, "first": offsets_of(blocks)[:-1]})
    )
    tasks = task_count(blocks.sum(), BLOCKS_PER_TASK, lake.cores, least_per_task=1)

    def in_blocks(frame: DataFrame, *kept: str) -> DataFrame:
        block = F.col("first") + F.pmod(F.xxhash64("meter_id"), "blocks")
        return (
            frame.join(F.broadcast(plan), "station_id").select(block.alias("block"), *kept).repartition(tasks, "block")
        )

    start, end = (F.timestamp_seconds(F.lit(clock.start_of(hour))) for hour in (hours.start, hours.stop))
    readings = lake.read(tables.READINGS).where((F.col("end") > start) & (F.col("start") < end))
    for column in BASE_STRATA:
        readings = readings.where(F.col(column).isin(census[column].unique().tolist()))
    if is_minority:
        readings = narrowed(readings, roster, stations.sum())
    readings = readings.withColumn("start", F.unix_seconds("start"))

    temperatures, slots = context.temperatures(hours), clock.slots(hours)

    def run(meters: pd.DataFrame, packed: pd.DataFrame) -> pd.DataFrame:
        use_one_thread()
        results = []
        if len(meters):
            meters = meters.sort_values("meter_id", ignore_index=True)
            temp_f = temperatures.get(meters.station_id[0], np.full(len(hours), np.nan))
            results = list(work(Block(meters, hours, _lay_out(packed, meters.meter_id, hours, clock), temp_f, slots)))
        return pd.concat(results)[schema.names] if results else schema.empty_table().to_pandas()

    meters = in_blocks(roster, *roster.columns).groupBy("block")
    packed = in_blocks(readings, "meter_id", "start", "encoding", "packed").groupBy("block")
    return meters.cogroup(packed).applyInPandas(run, spark_schema(schema))


def _lay_out(packed: pd.DataFrame, meter_ids: pd.Series, hours: range, clock: Clock) -> np.ndarray:
    matrix = np.full((len(meter_ids), len(hours)), np.nan)
    if len(packed):
        kwh, lengths = unpack_kwh(pa.array(packed.encoding, pa.string()), pa.array(packed.packed, pa.binary()))
        column = clock.hour_of(packed.start.to_numpy()) - hours.start
        first, stop = np.maximum(column, 0), np.minimum(column + lengths, len(hours))
        source = offsets_of(lengths)[:-1] + first - column
        rows = pd.Index(meter_ids).get_indexer(packed.meter_id)
        for row, a, b, at in zip(rows.tolist(), first.tolist(), stop.tolist(), source.tolist(), strict=True):
            if row >= 0:
                matrix[row, a:b] = kwh[at : at + b - a]
    return matrix
