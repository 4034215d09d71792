"""Who will be called in each upcoming event, and how they compare with those who were called before."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from drspark.engine.tasks import to_arrow
from drspark.errors import InputError
from drspark.inputs.columns.layout import plain_name
from drspark.inputs.layouts.meters import RESIDENTIAL
from drspark.inputs.layouts.participation import TREATED
from drspark.lake import tables
from drspark.methods.calendar.events import Event
from drspark.methods.evaluation.groups import ALL
from drspark.methods.experiment import EXPERIMENT
from drspark.methods.prediction.turnover import Turnover
from drspark.stages.common.columns import is_among, meter_value
from drspark.stages.common.fingerprints import row_sum
from drspark.stages.common.measured.meter_savings import meter_savings
from drspark.stages.common.resources import firm_level
from drspark.stages.common.roster import OtherEvents, with_events, with_other_events
from drspark.stages.common.stage_data import StageData
from drspark.stages.predict import PredictInputs

# An earlier event is of the same fleet if the smaller of the two has this share of its meters in the other.
SAME_FLEET = 0.5


@dataclass(frozen=True)
class Roster:
    """A **cohort** is the set of meters that one or more events call. It is named by its fingerprint."""

    meters: DataFrame  # with their `groups`, the `cohorts` that they are in, and the `event_ids` of past events
    other: OtherEvents
    cohort_of: dict[str, str]  # by event, past or upcoming

    def in_cohort(self, event: Event) -> Column:
        return F.array_contains("cohorts", self.cohort_of[event.event_id])

    def is_unchanged(self, event: Event, earlier: Sequence[Event]) -> bool:
        return all(self.cohort_of[each.event_id] == self.cohort_of[event.event_id] for each in earlier)


def roster_of(inputs: PredictInputs, data: StageData, past: Sequence[Event], upcoming: Sequence[Event]) -> Roster:
    lake = data.lake
    called = lake.read(tables.PARTICIPATION)
    if inputs.impacts.methods[0] == EXPERIMENT:  # which measures all who were assigned, whatever they then did
        treated = lake.read(tables.ASSIGNMENTS).where(F.col("assignment") == TREATED)
        called = called.unionByName(treated.select("meter_id", "event_id")).distinct()
    pairs = called.where(is_among("event_id", (event.event_id for event in past)))
    pairs = lake.checkpoint(pairs.unionByName(_upcoming_pairs(data, upcoming, called)).distinct())
    cohort_of = {row[0]: row[1] for row in pairs.groupBy("event_id").agg(row_sum("meter_id")).collect()}
    one_event_each = {cohort: event_id for event_id, cohort in sorted(cohort_of.items())}
    named = lake.frame(pa.table({"cohort": list(one_event_each), "event_id": list(one_event_each.values())}))
    cohorts = (
        pairs.join(F.broadcast(named), "event_id").groupBy("meter_id").agg(F.collect_list("cohort").alias("cohorts"))
    )

    columns = dict.fromkeys(map(plain_name, inputs.impacts.summarize_by))
    groups = F.array(F.lit(ALL), *(F.concat(F.lit(f"{name}="), meter_value(name)) for name in columns))
    others = [groups.alias("groups")]
    if inputs.settlement.has_firm_level:
        others.append(firm_level(inputs.settlement).alias("firm_kw"))
    meters, other = with_other_events(data, with_events(data, data.meters(*others), called).join(cohorts, "meter_id"))
    return Roster(lake.checkpoint(meters), other, cohort_of)


def _upcoming_pairs(data: StageData, upcoming: Sequence[Event], past_pairs: DataFrame) -> DataFrame:
    """An event whose participants are not listed has those of the latest event before it that had any."""
    lake, called = data.lake, data.lake.state.contents.participants
    pairs = lake.read(tables.UPCOMING_PARTICIPATION).where(is_among("event_id", (each.event_id for each in upcoming)))
    # One that has happened has the same participants as when it was to come, whoever then took part.
    pairs = pairs.unionByName(past_pairs.where(is_among("event_id", (each.event_id for each in upcoming))))
    listed = {row[0] for row in pairs.select("event_id").distinct().collect()}
    copied = []
    for event in (event for event in upcoming if event.event_id not in listed):
        earlier = [each for each in data.events() if each.start < event.start and each.event_id in called]
        if not earlier:
            raise InputError(
                f"{data.labels['participation']}: nobody is listed for the upcoming event {event.event_id!r}, and "
                "there is no earlier event to take the participants from. List them under that id."
            )
        copied.append({"event_id": earlier[-1].event_id, "upcoming_id": event.event_id})
    if not copied:
        return pairs
    latest = past_pairs.join(F.broadcast(lake.frame(pa.Table.from_pylist(copied))), "event_id")
    return pairs.unionByName(latest.select("meter_id", F.col("upcoming_id").alias("event_id")))


def of_the_same_fleet(roster: Roster, event: Event, earlier: Sequence[Event]) -> list[Event]:
    """Keep the earlier events that called much the same meters, or all of them if none did."""
    own = roster.cohort_of[event.event_id]
    if roster.is_unchanged(event, earlier):
        return list(earlier)
    rows = roster.meters.select(F.explode("cohorts").alias("cohort"), roster.in_cohort(event).alias("is_called"))
    counts = {row[0]: row[1:] for row in rows.groupBy("cohort").agg(F.count("*"), F.count_if("is_called")).collect()}
    alike = {cohort for cohort, (size, shared) in counts.items() if shared >= SAME_FLEET * min(size, counts[own][0])}
    return [each for each in earlier if roster.cohort_of[each.event_id] in alike] or list(earlier)


def turnover_by_group(
    data: StageData, roster: Roster, event: Event, earlier: Sequence[Event]
) -> dict[str, dict[str, Turnover]]:
    """In each group and sector, compare what an event's participants saved in earlier events with what all did."""
    was_called = F.arrays_overlap("event_ids", F.array(*(F.lit(each.event_id) for each in earlier)))
    savings = meter_savings(data, (each.event_id for each in earlier))
    savings = savings.withColumn("usual_kw", F.coalesce(F.abs("usual_kw"), F.lit(0.0)))
    # Against the others in the same event, since some events are longer or hotter.
    means = savings.groupBy("event_id").agg(F.sum("saved_kwh").alias("event_kwh"), F.count("*").alias("event_meters"))
    of_meters = (
        savings.join(F.broadcast(means), "event_id")
        .groupBy("meter_id")
        .agg(
            F.sum("saved_kwh").alias("saved"),
            F.sum(F.col("event_kwh") / F.col("event_meters")).alias("average"),
            F.avg("usual_kw").alias("usual_kw"),
        )
    )
    meters = roster.meters.join(of_meters, "meter_id", "left").withColumn("group", F.explode("groups"))
    by_size = F.when(F.col("sector") == RESIDENTIAL, F.lit(1.0)).otherwise(F.col("usual_kw")) * F.col("average")
    addends = {
        "meters": F.lit(1.0),
        "newcomers": (~F.coalesce(was_called, F.lit(False))).cast("double"),
        "measured": F.col("saved").isNotNull().cast("double"),
        "usual_kw": F.col("usual_kw"),
        "saved": F.col("saved"),
        "saved_squares": F.col("saved") * F.col("saved"),
        "by_size": by_size,
        "by_load": F.col("usual_kw") * F.col("average"),
    }
    sums = meters.groupBy("group", "sector", roster.in_cohort(event).alias("is_called"))
    rows = to_arrow(sums.agg(*(F.sum(column).alias(name) for name, column in addends.items()))).to_pandas().fillna(0)
    turnovers: dict[str, dict[str, Turnover]] = defaultdict(dict)
    for (group, sector), part in rows.groupby(["group", "sector"]):
        called, everyone = (each[list(addends)].sum().to_dict() for each in (part[part.is_called], part))
        turnovers[group][sector] = Turnover(called, everyone)
    return turnovers
