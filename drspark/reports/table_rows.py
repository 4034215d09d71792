"""A table's rows as users get them: in order, unpacked, and narrowed to some meters or events."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import or_

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import Column
from pyspark.sql import functions as F

from drspark.engine.base import arrow_schema
from drspark.errors import InputError, suggestion
from drspark.lake import tables
from drspark.lake.readings.packing import as_lists, instants_of, seconds_of, unpack_kwh
from drspark.lake.store import Lake
from drspark.methods.calendar.clock import HOUR_SECONDS, Clock
from drspark.methods.calendar.events import Event
from drspark.methods.segments import ranges
from drspark.stages.common.context import Context
from drspark.stages.common.tasks.blocks import touching

PACKED_ROWS_AT_ONCE = 1000
HOURLY_READINGS = tables.columns(meter_id=tables.TEXT, start=tables.INSTANT, kwh=tables.NUMBER)
_OF_METERS = ("meter_id", "participant_id", "treatment_meter_id", "comparison_meter_id")
_ARRAY = "hourly_"
Rows = tuple[pa.Schema, Iterator[pa.RecordBatch]]


@dataclass(frozen=True)
class WantedRows:
    meter_ids: Sequence[str] = ()  # none means all
    event_ids: Sequence[str] = ()
    hourly: bool = False  # whether each hour of an array gets a row of its own


def rows_in_order(context: Context, table: tables.Table, wanted: WantedRows) -> Rows:
    frame, events = context.lake.read(table), _events_named(context, wanted.event_ids)
    if wanted.meter_ids:
        frame = frame.where(_is_of_meters(context, table, wanted.meter_ids))
    if events:
        frame = frame.where(_is_of_events(context, table, events))
    schema, batches = arrow_schema(frame), context.lake.engine.in_order(frame, table.order)
    if table is tables.READINGS:
        hours = unpacked(batches)
        return HOURLY_READINGS, _on_days_of(events, context.clock, hours) if events else hours
    if table is tables.LOAD_SHAPES:
        at = schema.get_field_index("shape_kwh")
        schema = schema.set(at, pa.field("shape_kwh", tables.NUMBERS))
        batches = (batch.set_column(at, "shape_kwh", as_lists(batch[at])) for batch in batches)
    return _by_hour(context, table, schema, batches) if wanted.hourly else (schema, batches)


def require_meters(lake: Lake, meter_ids: Sequence[str]) -> None:
    """Refuse an id that the lake does not know, which would otherwise pass for a meter without results."""
    listed = lake.read(tables.METERS).where(F.col("meter_id").isin(*meter_ids)).select("meter_id")
    for meter_id in sorted(set(meter_ids) - {row[0] for row in listed.collect()}):
        raise InputError(f"There is no meter {meter_id!r}. The table `meters` lists them.")


def _events_named(context: Context, event_ids: Sequence[str]) -> list[Event]:
    if not event_ids:
        return []
    catalog = context.catalog.with_phases_of(context.study.impacts)
    known = {event.event_id: event for event in (*catalog.upcoming_events(), *catalog.events())}
    for event_id in (each for each in event_ids if each not in known):
        raise InputError(f"There is no event {event_id!r}.{suggestion(event_id, known)} The table `events` lists them.")
    return [known[event_id] for event_id in event_ids]


def _is_of_meters(context: Context, table: tables.Table, meter_ids: Sequence[str]) -> Column:
    names, settlement = [name for name in _OF_METERS if name in table.schema.names], context.study.settlement
    if settlement.each_meter_alone and "resource_id" in table.schema.names:
        names.append("resource_id")
    elif settlement.sums_meters_baselines and table is tables.BASELINE_WORKINGS:
        names.append("part")
    if not names:
        raise InputError(
            f"The table '{table.name}' has no rows for single meters, so it cannot be narrowed to one. "
            "meter_impacts has each meter's savings."
        )
    require_meters(context.lake, meter_ids)
    return reduce(or_, (F.col(name).isin(*meter_ids) for name in names))


def _is_of_events(context: Context, table: tables.Table, events: list[Event]) -> Column:
    """Pick the rows of those events, or else of their sampling periods, or else of their days."""
    names, event_ids, clock = table.schema.names, [event.event_id for event in events], context.clock
    if "event_id" in names:
        return F.col("event_id").isin(*event_ids)
    if "sampling_start" in names:
        starts = [batch.sampling_start for batch in context.batches() if set(batch.event_ids) & set(event_ids)]
        return F.col("sampling_start").isin(*starts) if starts else F.lit(False)
    if "start" in names and "end" in names:
        return reduce(or_, (touching(clock, event.day_hours) for event in events))
    if "hour_start" in names:
        return F.unix_seconds("hour_start").isin(*_starts_of_days(events, clock).tolist())
    raise InputError(f"The table '{table.name}' has no rows for single events, so it cannot be narrowed to one.")


def _starts_of_days(events: list[Event], clock: Clock) -> np.ndarray:
    return np.asarray(clock.start_of(np.unique(np.concatenate([event.day_hours for event in events]))))


def _on_days_of(events: list[Event], clock: Clock, hours: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    starts = _starts_of_days(events, clock)
    return (batch.filter(np.isin(seconds_of(batch["start"]), starts)) for batch in hours)


def _in_small_batches(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    for batch in batches:
        for first in range(0, batch.num_rows, PACKED_ROWS_AT_ONCE):
            yield batch.slice(first, PACKED_ROWS_AT_ONCE)


def unpacked(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    """Give each hour that has a reading a row, in the columns of the readings input."""
    for packed in _in_small_batches(batches):
        kwh, lengths = unpack_kwh(packed["encoding"], packed["packed"])
        row = np.repeat(np.arange(len(lengths)), lengths)
        start = seconds_of(packed["start"])[row] + ranges(0 * lengths, lengths) * HOUR_SECONDS
        hours = pa.record_batch([packed["meter_id"].take(row), instants_of(start), kwh], HOURLY_READINGS)
        yield hours.filter(np.isfinite(kwh))


def _arrays_of(table: tables.Table) -> list[str]:
    if table is tables.LOAD_SHAPES:
        return ["shape_kwh"]
    return [field.name for field in table.schema if field.name.startswith(_ARRAY) and field.type == tables.NUMBERS]


def _by_hour(context: Context, table: tables.Table, schema: pa.Schema, batches: Iterator[pa.RecordBatch]) -> Rows:
    """Give each hour of the arrays a row. It repeats only the labels, since repeated totals would be added up."""
    if not (arrays := _arrays_of(table)):
        if "hour_start" in schema.names:
            return schema, batches
        others = ", ".join(name for name, other in tables.TABLES.items() if _arrays_of(other))
        raise InputError(f"The table '{table.name}' has no hourly arrays to unpack. These have: {others}.")
    labels = [name for name in schema.names if name in (*table.order, "stratum", "role", "resource_id", "reason")]
    events, clock = context.catalog.events(), context.clock

    def unpack(rows: pa.RecordBatch) -> pa.RecordBatch:
        sizes = [pc.list_value_length(rows[name]).fill_null(0).to_numpy().astype(np.int64) for name in arrays]
        lengths = np.max(sizes, axis=0)
        row, hour = np.repeat(np.arange(len(rows)), lengths), ranges(0 * lengths, lengths)
        columns = {name: rows[name].take(row) for name in labels}
        if table is tables.LOAD_SHAPES:
            columns |= {"hour_of_week": hour, "day_of_week": hour // 24 + 1, "hour": hour % 24}
        else:
            start = seconds_of(rows["first_hour"].take(row)) + hour * HOUR_SECONDS
            is_event_hour = _is_event_hour(columns["event_id"], clock.hour_of(start), events)
            columns |= {"hour_start": instants_of(start), "is_event_hour": is_event_hour}
        for name, size in zip(arrays, sizes, strict=True):
            places = pa.array((size.cumsum() - size)[row] + hour, mask=hour >= size[row])
            kwh = rows[name].flatten().take(places).to_numpy(zero_copy_only=False)
            columns[name.removeprefix(_ARRAY)] = pa.array(kwh, tables.NUMBER, from_pandas=True)
        return pa.record_batch(columns)

    return unpack(pa.RecordBatch.from_pylist([], schema)).schema, map(unpack, _in_small_batches(batches))


def _is_event_hour(event_ids: pa.Array, hour: np.ndarray, events: list[Event]) -> pa.Array:
    """It is null for an event that has left the study since the table was written."""
    place = pc.index_in(event_ids, pa.array([event.event_id for event in events], tables.TEXT))
    first = pa.array([event.hours.start for event in events], tables.COUNT).take(place)
    stop = pa.array([event.hours.stop for event in events], tables.COUNT).take(place)
    return pc.and_(pc.less_equal(first, hour), pc.less(hour, stop))
