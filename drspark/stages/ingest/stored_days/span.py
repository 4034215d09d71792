"""Where the data start and end. Stray stamps stay in the lake, but move neither."""

from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.sql import functions as F

from drspark.engine.tasks import map_batches, with_schema
from drspark.inputs.tally import Outcome, Tally
from drspark.lake import tables
from drspark.lake.readings.packing import instants_of
from drspark.methods.calendar.clock import Clock
from drspark.methods.damage.span import trusted_days
from drspark.methods.segments import segment_lengths, segment_starts
from drspark.stages.common.context import Context
from drspark.stages.ingest.stored_days.contents import PACKED, unpacked_rows

STRAY = "stray_stamp"
_FOUND = tables.DAMAGE_OF_INGEST


def note_day_counts(context: Context, gained: dict[int, int], are_all: bool) -> int:
    """Bring the count of each day's stored hours up to date. Returns how many fewer the days that lose some have."""
    contents = context.lake.state.contents
    earlier = Counter({int(day): count for day, count in (contents.hours_by_day or {}).items()})
    counts = Counter() if are_all else earlier.copy()
    counts.update(gained)
    contents.hours_by_day = {str(day): count for day, count in sorted(counts.items()) if count}
    return (earlier - counts).total()


def suspect_strays(context: Context, counts: dict[int, int], event_days: Collection[int], tally: Tally) -> range | None:
    """Returns the hours of the days that are trusted, if any reading lies outside them."""
    tally.observe("readings", STRAY)
    if not (counts and context.study.validation.checks(STRAY)):
        return None
    days, hours = np.array(sorted(counts.items())).T
    trusted = trusted_days(days, hours, event_days)
    if not (is_stray := (days < trusted.start) | (days >= trusted.stop)).any():
        return None
    stray, first, last = (np.datetime64(int(day), "D") for day in (days[is_stray][-1], trusted[0], trusted[-1]))
    remark = f"such as on {stray}, far from the other readings, which run from {first} to {last} (UTC)"
    tally.add("readings", Outcome.SUSPECTED, int(hours[is_stray].sum()), STRAY, remark)
    return range(24 * trusted.start, 24 * trusted.stop)


def note_span(context: Context, event_days: Collection[int], tally: Tally) -> None:
    """Judged afresh each time, since later readings may reach a stray's day."""
    lake, clock, contents = context.lake, context.clock, context.lake.state.contents
    counts = {int(day): count for day, count in (contents.hours_by_day or {}).items()}
    contents.span = contents.whole_span
    if (trusted := suspect_strays(context, counts, event_days, tally)) is None:
        if not lake.has(_FOUND) or contents.has_strays:
            lake.clear(_FOUND)
    else:
        start, end = (F.timestamp_seconds(F.lit(clock.start_of(hour))) for hour in (trusted.start, trusted.stop))
        rows, is_inside = lake.read(tables.READINGS), (F.col("start") >= start) & (F.col("end") <= end)
        work = partial(_stretches, clock=clock, trusted=trusted)
        stretches = lake.checkpoint(map_batches(rows.where(~is_inside).select(*PACKED), work, _FOUND.schema))
        lake.write(_FOUND, stretches.where("left_out"))
        kept = (
            rows.where(is_inside).select("start", "end").union(stretches.where("not left_out").select("start", "end"))
        )
        contents.span = list(kept.agg(F.unix_seconds(F.min("start")), F.unix_seconds(F.max("end"))).collect()[0])
    contents.has_strays = trusted is not None


def _stretches(batches: Iterable[pa.RecordBatch], clock: Clock, trusted: range) -> Iterator[pa.RecordBatch]:
    """Every run of hours in the rows. The strays are `left_out`."""
    for meter_ids, row, hour, _ in unpacked_rows(batches, clock):
        is_late, is_early = hour >= trusted.stop, hour < trusted.start
        firsts = segment_starts(row, hour - np.arange(len(hour)), is_late, is_early)
        start, is_late, is_early = hour[firsts], is_late[firsts], is_early[firsts]
        days = pd.Series(np.where(is_late, start - trusted.stop, trusted.start - 1 - start) // 24 + 1)
        sides = np.where(is_late, " days after the other readings end", " days before the other readings start")
        yield with_schema(
            _FOUND.schema,
            len(firsts),
            meter_id=meter_ids.take(row[firsts]),
            start=instants_of(clock.start_of(start)),
            end=instants_of(clock.start_of(start + segment_lengths(firsts, len(hour)))),
            reason=STRAY,
            left_out=is_late | is_early,
            evidence=(days.map("stamped {:,}".format) + sides).tolist(),
        )
