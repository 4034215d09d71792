"""Grouped UDFs over blocks of meters that share a weather station."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from datetime import date
from functools import cached_property

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from drspark.engine.tasks import prefilter_by_meter, task_count, to_arrow
from drspark.lake import tables
from drspark.lake.readings.month_rows import STEP_COLUMNS, SubHourly, lay_out
from drspark.methods.calendar.clock import Clock, positions
from drspark.methods.calendar.events import Event, covered
from drspark.methods.damage.period import Calls
from drspark.methods.damage.readings import find_damage, stays_within
from drspark.methods.towt.eligibility import JudgedFit, fit_and_judge
from drspark.settings.measurement import BASE_STRATA, Eligibility
from drspark.settings.validation import Validation
from drspark.stages.common.damage import CheckedReadings, stretch_rows
from drspark.stages.common.roster import OtherEvents, calls_of
from drspark.stages.common.stage_data import StageData
from drspark.stages.common.tasks.outputs import Output, Outputs, Steps, TaskResults, run_on_groups

# The most meters and readings in a block. Work on one period at a time needs less memory, and gains from more meters.
WHOLE_BLOCK, BLOCK_OF_PERIODS = (1500, 4_000_000), (3000, 12_000_000)
METERS_PER_TASK = 30_000
SEEN_AFTER_HOURS, MOST_HOURS_APART = 3 * 24, 7 * 24
_PACKED = ("meter_id", "start", "encoding", "packed")
_DAMAGE = Output("damage", tables.DAMAGE_FOUND)


@dataclass(frozen=True)
class Block:
    meters: pd.DataFrame  # the roster's rows, in order of id
    hours: range
    raw_kwh: np.ndarray  # (meters, hours), NaN where there is no reading
    temp_f: np.ndarray  # (hours,)
    slots: np.ndarray  # (hours,)
    packed: pa.Table  # the rows that `raw_kwh` was laid out from
    clock: Clock
    calls: Calls
    validation: Validation
    damage: list[pa.RecordBatch] = field(default_factory=list)  # from every check so far

    def during(self, values: np.ndarray, hours: range) -> np.ndarray:
        return values[..., positions(hours, self.hours)]

    def checked(
        self, rows: np.ndarray, hours: range, sampling_start: date | None = None, sound: np.ndarray | None = None
    ) -> CheckedReadings:
        """Check some meters' readings on whole days. They are judged by those alone, so no other can change a result.

        `sound` marks those of the block's meters that need no check.
        """
        kwh, calls = self.during(self.raw_kwh, hours)[rows], self.calls
        due = np.arange(len(rows)) if sound is None else np.flatnonzero(~sound[rows])
        flags = {name: self.during(getattr(calls, name), hours) for name in ("in_event", "forewarned")}
        calls, slots = replace(calls, **flags, of_meter=calls.of_meter[rows[due]]), self.during(self.slots, hours)
        damage = find_damage(kwh if sound is None else kwh[due], slots, calls, self.validation)
        if stretches := [stretch._replace(row=int(due[stretch.row])) for stretch in damage]:
            starts = self.clock.start_of(np.arange(hours.start, hours.stop + 1))
            self.damage.append(stretch_rows(stretches, self.meters.meter_id.to_numpy()[rows], starts, sampling_start))
        return CheckedReadings.without(stretches, kwh, hours)

    @cached_property
    def readings(self) -> CheckedReadings:
        """Of all its meters and hours."""
        return self.checked(np.arange(len(self.meters)), self.hours)

    @property
    def kwh(self) -> np.ndarray:
        return self.readings.kwh

    @cached_property
    def sub_hourly(self) -> SubHourly:
        return SubHourly(self.packed, len(self.meters))

    def fit(self, readings: CheckedReadings, hours: range, blackout: np.ndarray, settings: Eligibility) -> JudgedFit:
        """Fit the meters of `readings` on `hours`. `blackout` is their (meters, hours) blackout."""
        slots, temp_f = self.during(self.slots, hours), self.during(self.temp_f, hours)
        return fit_and_judge(readings.during(hours), blackout, slots, temp_f, settings, readings.hours_in(hours))


class OverlappingChecks:
    """Checks of a block for events in order of time. Those of one week have nearly the same period.

    A meter that was sound in an earlier period is checked again only if it then leaves the range that it had there.
    """

    def __init__(self, block: Block) -> None:
        self._block, self._hours = block, range(0)
        self._sound = np.zeros(len(block.meters), dtype=bool)
        self._range = np.zeros((2, len(block.meters)))

    def checked(self, rows: np.ndarray, hours: range, event: Event, sampling_start: date) -> CheckedReadings:
        block, later = self._block, range(self._hours.stop, hours.stop)
        # The event's own days must have been seen, with a few after them if there are any.
        is_seen = min(event.day_hours.stop + SEEN_AFTER_HOURS, hours.stop) <= self._hours.stop
        if is_seen and hours.start - self._hours.start <= MOST_HOURS_APART:
            sound = self._sound & stays_within(block.during(block.raw_kwh, later), *self._range)
            return block.checked(rows, hours, sampling_start, sound)
        readings, self._hours = block.checked(rows, hours, sampling_start), hours
        self._sound[:] = False
        self._sound[np.delete(rows, [each.row for each in readings.stretches])] = True
        self._range[:, rows] = np.fmin.reduce(readings.kwh, axis=1), np.fmax.reduce(readings.kwh, axis=1)
        return readings


def run_on_blocks(
    data: StageData,
    roster: DataFrame,
    hours: range,
    work: Callable[[Block, Outputs], Steps],
    outputs: Sequence[Output | tables.Table],
    *,
    size: tuple[int, int] = WHOLE_BLOCK,
    is_minority: bool = True,
    sub_hourly_in: range | None = None,
    other: OtherEvents | None = None,
    lists_damage: bool = True,
) -> TaskResults:
    """Run `work` on the meters of `roster`, which should be cheap to read.

    It has the meters' canonical columns and `event_ids`, and with `other` their `other_ids`: no response to those
    events is taken for damage. Without `lists_damage`, what the checks find is left out but not recorded.

    Blocks depend only on ids and counts, never on how the engine partitions the data, and so neither do results.
    """
    lake = data.lake
    rows, blocks = _rows_in_blocks(data, roster, hours, size, is_minority, sub_hourly_in)
    lay_out_block = _BlockLayout(
        hours=hours,
        roster_columns=roster.columns,
        reading_columns=[*_PACKED, *STEP_COLUMNS] if sub_hourly_in else list(_PACKED),
        clock=data.clock,
        temp_f=data.weather(hours),
        slots=data.clock.slots(hours),
        is_stray=~covered([data.reading_hours()], hours),
        events=data.events_by_id(),
        other=other,
        validation=data.validation,
    )

    def run(_: int, batches: Iterator[pa.RecordBatch], out: Outputs) -> Iterator[None]:
        if block := lay_out_block(pa.Table.from_batches(batches)):
            yield from work(block, out) or ()
            for stretches in block.damage if lists_damage else ():
                out.rows(_DAMAGE, stretches)

    tasks = task_count(blocks, METERS_PER_TASK // size[0], lake.cores, least_per_task=1)
    results = run_on_groups(lake, rows, "block", tasks, run, [*outputs, _DAMAGE] if lists_damage else outputs)
    if lists_damage:
        data.damage.append(results.frame(_DAMAGE))
    return results


def _rows_in_blocks(
    data: StageData,
    roster: DataFrame,
    hours: range,
    size: tuple[int, int],
    is_minority: bool,
    sub_hourly_in: range | None,
) -> tuple[DataFrame, int]:
    """Give the roster's rows and their packed readings the number of their `block`. Also returns how many there are."""
    lake, clock = data.lake, data.clock
    census = to_arrow(roster.groupBy("station_id", *BASE_STRATA).count()).to_pandas()
    # Readings are filed under their meter's latest solar status, which may be neither the listed one nor the stage's.
    has_latest_solar = not data.findings_change(data.findings_until)
    filed_by = [name for name in BASE_STRATA if name != "solar" or has_latest_solar]
    kinds = ["station_id", *(name for name in filed_by if name != "solar" or not lake.state.contents.derives_solar)]
    most_meters, most_readings = size
    places, blocks = _places(census, kinds, max(1, min(most_meters, most_readings // len(hours))))
    plan = F.broadcast(lake.frame(places))

    def in_blocks(frame: DataFrame, *kept: str | Column) -> DataFrame:
        place = F.col("_before") + F.pmod(F.xxhash64("meter_id"), "_meters")
        block = F.col("_first") + F.floor(place / F.col("_block_meters"))
        return frame.join(plan, kinds).select(block.alias("block"), *kept)

    readings = lake.read(tables.READINGS).where(touching(clock, hours))
    for column in filed_by:
        readings = readings.where(F.col(column).isin(census[column].unique().tolist()))
    kept: list[str | Column] = ["meter_id", F.unix_seconds("start").alias("start"), "encoding", "packed"]
    if sub_hourly_in:
        kept += [F.when(touching(clock, sub_hourly_in), F.col(name)).alias(name) for name in STEP_COLUMNS]
    readings = in_blocks(readings, *kept)
    if is_minority:
        readings = prefilter_by_meter(readings, roster, census["count"].sum())
    return in_blocks(roster, *roster.columns).unionByName(readings, allowMissingColumns=True), blocks


@dataclass(frozen=True)
class _BlockLayout:
    """Makes a block of a task's rows. Those of the roster have no `start`, and those of readings have one."""

    hours: range
    roster_columns: list[str]
    reading_columns: list[str]
    clock: Clock
    temp_f: dict[str, np.ndarray]  # by station
    slots: np.ndarray
    is_stray: np.ndarray
    events: dict[str, Event]
    other: OtherEvents | None
    validation: Validation

    def __call__(self, rows: pa.Table) -> Block | None:
        listed = rows.select(self.roster_columns).filter(rows["start"].is_null())
        if not listed.num_rows:
            return None
        meters = listed.sort_by("meter_id").to_pandas(maps_as_pydicts="strict")
        row = pc.index_in(rows["meter_id"], pa.array(meters.meter_id, tables.TEXT))
        packed = rows.select(self.reading_columns).append_column("row", row)
        packed = packed.filter(pc.and_(row.is_valid(), rows["start"].is_valid()))
        packed = packed.append_column("first_hour", [self.clock.hour_of(packed["start"].to_numpy())])
        kwh = lay_out(packed, len(meters), self.hours)
        kwh[:, self.is_stray] = np.nan
        temp_f = self.temp_f.get(meters.station_id[0], np.full(len(self.hours), np.nan))
        calls = calls_of(meters, self.hours, self.events, self.other)
        return Block(meters, self.hours, kwh, temp_f, self.slots, packed, self.clock, calls, self.validation)


def _places(census: pd.DataFrame, kinds: list[str], block_meters: int) -> tuple[pa.Table, int]:
    """Place the meters of each kind among their station's blocks, and count the blocks.

    A block's sums and files are by stratum, so there are fewer of them if few blocks hold several strata.
    """
    places = census.groupby(kinds, as_index=False).agg(_meters=("count", "sum"))
    stations = places.groupby("station_id")["_meters"]
    blocks = -(-stations.sum() // block_meters)
    places = places.assign(
        _before=stations.cumsum() - places["_meters"],
        _first=places.station_id.map(blocks.cumsum() - blocks),
        _block_meters=places.station_id.map(-(-stations.sum() // blocks)),
    )
    kind_of = {name: tables.METERS.schema.field(name).type if name in kinds else tables.COUNT for name in places}
    return pa.Table.from_pandas(places, tables.columns(**kind_of), preserve_index=False), int(blocks.sum())


def touching(clock: Clock, hours: range) -> Column:
    start, end = (F.timestamp_seconds(F.lit(int(clock.start_of(hour)))) for hour in (hours.start, hours.stop))
    return (F.col("end") > start) & (F.col("start") < end)
