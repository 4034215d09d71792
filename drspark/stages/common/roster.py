"""Who takes part in which events, of this program and of others, and whose days are blacked out."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from drspark.engine.tasks import to_arrow
from drspark.errors import InputError
from drspark.lake import tables
from drspark.lake.readings.packing import seconds_of
from drspark.methods.calendar.clock import HOUR_SECONDS, Clock
from drspark.methods.calendar.events import Event, covered
from drspark.methods.damage.period import Calls
from drspark.stages.common.stage_data import StageData

# The driver and every task hold each distinct one.
MOST_OTHER_EVENTS = 250_000
# The donors' own noise flattens the slopes on them, and so biases a harsh day's forecast toward an ordinary one. So a
# stratum takes this many pool meters for each participant, within these limits. More would add little but time.
DONORS_PER_PARTICIPANT, FEWEST_DONORS, MOST_DONORS = 10, 2500, 25_000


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
        includes = np.zeros(len(self.sets), dtype=bool)
        for event_id in event_ids:
            includes[self._sets_with.get(event_id, [])] = True
        return includes[self.of_meter]

    @cached_property
    def _sets_with(self) -> dict[str, list[int]]:
        numbers = defaultdict(list)
        for number, events in enumerate(self.sets):
            for event in events:
                numbers[event.event_id].append(number)
        return numbers

    def event_hours(self, hours: range) -> np.ndarray:
        """(meters, hours), or one row where all have the same events."""
        return self.hours_in_events(np.arange(1 if len(self.sets) == 1 else len(self.of_meter)), hours)

    def event_intervals(self, hours: range, clock: Clock, steps: int) -> np.ndarray:
        """The same, with `steps` columns for each hour."""
        rows, seconds = np.arange(1 if len(self.sets) == 1 else len(self.of_meter)), HOUR_SECONDS // steps

        def touched(event: Event) -> range:
            start, end = event.start + clock.shift_seconds, event.end + clock.shift_seconds
            return range(start // seconds, -(-end // seconds))

        return self._flags(rows, range(steps * hours.start, steps * hours.stop), touched)

    def hours_in_events(self, rows: np.ndarray, hours: range) -> np.ndarray:
        return self._flags(rows, hours, lambda event: event.hours)

    def blackout(self, rows: np.ndarray, hours: range) -> np.ndarray:
        return self._flags(rows, hours, lambda event: event.day_hours)

    def in_phases(self, rows: np.ndarray, hours: range) -> np.ndarray:
        return self._flags(rows, hours, lambda event: event.phase_hours)

    def notified(self, rows: np.ndarray, hours: range) -> np.ndarray:
        return self._flags(rows, hours, lambda event: event.notified_hours)

    def _flags(self, rows: np.ndarray, hours: range, span: Callable[[Event], range]) -> np.ndarray:
        used, which = np.unique(self.of_meter[rows], return_inverse=True)
        return np.array([covered(map(span, self.sets[number]), hours) for number in used])[which]


@dataclass(frozen=True)
class Calendar:
    events: dict[str, Event]
    events_of_stratum: dict[str, tuple[str, ...]]

    def called_in(self, meters: pd.DataFrame) -> EventSets:
        return EventSets.of(meters.event_ids, self.events)

    def blackout_events(self, meters: pd.DataFrame, as_pool: bool = False) -> EventSets:
        """A participant's own events; for a pool meter, or all `as_pool`, those of any participant in its stratum."""
        pairs = zip(meters.event_ids, meters.stratum, strict=True)
        return EventSets.of(
            (self.events_of_stratum[stratum] if as_pool or own is None else own for own, stratum in pairs),
            self.events,
        )


def with_events(data: StageData, meters: DataFrame, pairs: DataFrame | None = None) -> DataFrame:
    """Adds `event_ids`, which is null for the pool. `pairs` stands in for the participation."""
    participation = data.lake.read(tables.PARTICIPATION) if pairs is None else pairs
    events = participation.groupBy("meter_id").agg(F.array_sort(F.collect_list("event_id")).alias("event_ids"))
    return meters.join(events, "meter_id", "left")


def with_donors(data: StageData, meters: DataFrame, seed: int) -> tuple[DataFrame, int]:
    """Select participants and donors, with the size of their stratum's `pool`. Also counts the strata."""
    takes_part, in_pool = F.col("event_ids").isNotNull(), F.col("event_ids").isNull() & F.col("set_apart").isNull()
    counts = meters.groupBy("stratum").agg(F.count_if(in_pool).alias("pool"), F.count_if(takes_part).alias("called"))
    pools = to_arrow(counts.where("called > 0"))
    wanted = F.least(F.greatest(DONORS_PER_PARTICIPANT * F.col("called"), F.lit(FEWEST_DONORS)), F.lit(MOST_DONORS))
    drawn = F.pmod(F.xxhash64(F.lit(seed), "meter_id"), F.greatest("pool", F.lit(1))) < wanted
    roster = meters.join(F.broadcast(data.lake.frame(pools)), "stratum").where(takes_part | (in_pool & drawn))
    return data.lake.checkpoint(roster), len(pools)


def calendar_of(data: StageData, roster: DataFrame) -> Calendar:
    """`roster` must hold every participant."""
    events = F.array_sort(F.collect_set("event_id"))
    strata = roster.select("stratum", F.explode("event_ids").alias("event_id")).groupBy("stratum").agg(events)
    by_id = data.events_by_id()
    return Calendar(by_id, {stratum: tuple(event_ids) for stratum, event_ids in strata.collect()})


@dataclass(frozen=True)
class OtherEvents:
    events: dict[str, Event]  # each is named after its program
    of_everyone: list[str]

    def of(self, meters: pd.DataFrame) -> EventSets:
        return EventSets.of(
            ([*self.of_everyone, *(() if of_meter is None else of_meter)] for of_meter in meters.other_ids), self.events
        )


def calls_of(meters: pd.DataFrame, hours: range, events: Mapping[str, Event], other: OtherEvents | None) -> Calls:
    """When each meter was asked to respond, by this program or by another."""
    own = EventSets.of(meters.event_ids, events)
    others = other.of(meters) if other and other.events else EventSets([[]], np.zeros(len(meters), dtype=np.int64))
    pairs, of_meter = np.unique(own.of_meter * len(others.sets) + others.of_meter, return_inverse=True)
    sets = [own.sets[pair // len(others.sets)] + others.sets[pair % len(others.sets)] for pair in pairs]
    notices = [[range(each.notified_hour, each.hours.start) for each in called if each.notified_at] for called in sets]
    in_event = np.array([covered((each.phase_hours for each in called), hours) for called in sets])
    return Calls(in_event, np.array([covered(spans, hours) for spans in notices]), of_meter)


def with_other_events(data: StageData, meters: DataFrame) -> tuple[DataFrame, OtherEvents]:
    """Adds `other_ids`."""
    if not data.has_input("other_events"):
        return meters.withColumn("other_ids", F.lit(None).cast("array<string>")), OtherEvents({}, [])
    listed, key = data.lake.read(tables.OTHER_EVENTS), ["start", "end", "program"]
    kinds = listed.groupBy(*key).agg(F.bool_or(F.col("meter_id").isNull()).alias("everyone")).orderBy(*key)
    distinct = to_arrow(kinds.limit(MOST_OTHER_EVENTS + 1))
    if distinct.num_rows > MOST_OTHER_EVENTS:
        raise InputError(
            f"inputs.other_events has more than {MOST_OTHER_EVENTS:,} different combinations of start, end and "
            "program. Round each start down and each end up to the hour, which is all that drspark uses of them, "
            "and leave out those from outside the study's period."
        )
    ids = np.arange(distinct.num_rows).astype(str).tolist()
    spans = zip(
        ids, *(seconds_of(distinct[name]).tolist() for name in key[:2]), distinct["program"].to_pylist(), strict=True
    )
    events = {span[0]: Event.on(data.clock, *span) for span in spans}
    named = data.lake.frame(distinct.select(key).append_column("other_id", pa.array(ids, tables.TEXT)))
    of_meter = (
        listed.join(F.broadcast(named), key)
        .groupBy("meter_id")
        .agg(F.array_sort(F.collect_set("other_id")).alias("other_ids"))
    )
    everyone = [other_id for other_id, applies in zip(ids, distinct["everyone"].to_pylist(), strict=True) if applies]
    return meters.join(of_meter, "meter_id", "left"), OtherEvents(events, everyone)
