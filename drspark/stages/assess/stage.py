"""The placebo tournament, on a sample of each stratum that one task can hold."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain
from math import ceil

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.sql import DataFrame, Window
from pyspark.sql import functions as F

from drspark.engine.tasks import map_groups, task_count, to_arrow, with_schema
from drspark.errors import InputError
from drspark.lake import tables
from drspark.lake.readings.packing import binary_rows, matrix_of
from drspark.lake.tables import BYTES, FLAG, NUMBER, NUMBERS, TEXT, columns
from drspark.methods.calendar.clock import positions
from drspark.methods.calendar.days import Days
from drspark.methods.calendar.events import Event
from drspark.methods.experiment.design import hold_out_sizes
from drspark.methods.placebo import sites
from drspark.methods.placebo.metrics import scores
from drspark.methods.placebo.sample import Sample
from drspark.methods.placebo.tournament import Tournament
from drspark.stages.assess import AssessInputs
from drspark.stages.common.roster import EventSets, OtherEvents, with_events, with_other_events
from drspark.stages.common.stage_data import StageData
from drspark.stages.common.tasks.blocks import Block, run_on_blocks
from drspark.stages.common.tasks.outputs import Output, Outputs

DRAWS_WORTH_PROCESSES = 150
_IDS = pa.list_(TEXT)
_DESCRIBED = columns(
    meter_id=TEXT, stratum=TEXT, sector=TEXT, solar=FLAG, station_id=TEXT, event_ids=_IDS, other_ids=_IDS
)
_SAMPLED = Output("sampled", _DESCRIBED.append(pa.field("kwh", BYTES)))
# The draws of one meter on the plain placebo days also have its id and its hours.
_OF_SITES = columns(meter_id=TEXT, hourly_true_kwh=NUMBERS, hourly_estimate_kwh=NUMBERS)
_TESTS = pa.unify_schemas([tables.PLACEBO_DRAWS.schema, _OF_SITES])
_SPREADS = columns(stratum=TEXT, variance=NUMBER, load_kw=NUMBER)


def assess(inputs: AssessInputs, data: StageData) -> None:
    lake, days = data.lake, data.reading_days()
    meters, other = with_other_events(data, with_events(data, data.meters().where(F.col("set_apart").isNull())))
    roster, draws, participants = _sample(inputs, data, lake.checkpoint(meters))
    sampled = run_on_blocks(data, roster, days.hours, _with_readings, [_SAMPLED], other=other).frame(_SAMPLED)
    shares = ceil(2 * lake.cores / len(draws))
    plan = [(stratum, n * shares + share) for n, stratum in enumerate(draws) for share in range(shares)]
    copies = sampled.join(F.broadcast(lake.start().createDataFrame(plan, ["stratum", "task"])), "stratum")
    if inputs.has_references:
        copies = _with_references(data, copies)
    else:
        copies = copies.withColumn("references", F.lit(None).cast("array<string>"))
    weather = [data.weather(days.hours, name) for name in ("temp_f", "irradiance_w_m2")]
    play = _Play(inputs, days, data.events_by_id(), other, weather, draws, shares)
    tasks = task_count(len(plan), 4, lake.cores, least_per_task=1)
    is_long = sum(draws.values()) * len(inputs.assess.group_sizes) >= DRAWS_WORTH_PROCESSES
    tests = to_arrow(map_groups(copies, "task", tasks, play, _TESTS, ["meter_id"], in_processes=is_long))
    if not tests.num_rows:
        raise InputError(
            f"No placebo test could be drawn. A day needs {inputs.history_days} "
            f"days of readings before it, no event, and at least {min(inputs.assess.group_sizes)} of the "
            f"{inputs.assess.population} in the sample of one stratum. See [assess], and its max_meters."
        )
    tests = tests.sort_by([(name, "ascending") for name in tables.PLACEBO_DRAWS.order])
    _write_sites(data, tests.filter(tests["meter_id"].is_valid()).to_pandas())
    tests = tests.drop_columns(_OF_SITES.names)
    lake.write(tables.PLACEBO_DRAWS, tests)
    lake.write(tables.ACCURACY, scores(tests.to_pandas(), inputs.assess.saving_share))
    once = copies.where(F.col("task") % shares == 0)
    spreads = to_arrow(map_groups(once, "task", tasks, play.spread, _SPREADS, ["meter_id"])).to_pandas()
    lake.write(tables.HOLD_OUT_SIZES, _hold_out_sizes(inputs, spreads.sort_values("stratum"), participants))


def _write_sites(data: StageData, draws: pd.DataFrame) -> None:
    hours = sites.site_hours(draws)
    data.lake.write_together(
        {
            tables.SITE_HOURS: hours,
            tables.SITE_ACCURACY: sites.site_scores(hours),
            tables.HOURLY_ERRORS: sites.hourly_errors(hours),
        }
    )


def _hold_out_sizes(inputs: AssessInputs, spreads: pd.DataFrame, participants: pd.Series) -> pd.DataFrame:
    """Size an experiment that holds out the same share of each stratum."""
    if not (spreads.load_kw > 0).any():
        return pd.DataFrame()
    variance, load_kw = np.average(spreads[["variance", "load_kw"]], axis=0, weights=participants[spreads.stratum])
    enrolled = inputs.assess.enrolled or int(participants.sum())
    return hold_out_sizes(enrolled, np.sqrt(variance), load_kw, inputs.assess.saving_share)


def _with_references(data: StageData, sampled: DataFrame) -> DataFrame:
    """Add the reference loads of `evaluate`."""
    results = data.lake.read(tables.EX_POST_CUSTOMERS).where(F.col("reason").isNull())
    references = F.collect_list(F.struct("event_id", "hourly_reference_kwh")).alias("references")
    return sampled.join(results.groupBy("meter_id").agg(references), "meter_id", "left")


def _sample(inputs: AssessInputs, data: StageData, meters: DataFrame) -> tuple[DataFrame, dict[str, int], pd.Series]:
    """A seeded sample of each stratum, each stratum's share of the draws, and its number of participants."""
    settings, takes_part = inputs.assess, F.col("event_ids").isNotNull()
    counts = meters.groupBy("stratum").agg(
        F.count_if(takes_part).alias("participants"), F.count_if(~takes_part).alias("pool")
    )
    sizes = to_arrow(counts).to_pandas().set_index("stratum").sort_index().query("participants > 0")
    population = {"participants": sizes.participants, "non_participants": sizes.pool, "all": sizes.sum(axis=1)}[
        settings.population
    ]
    draws = np.ceil(settings.draws * sizes.participants / sizes.participants.sum()).astype(int)[population > 0]
    if draws.empty:
        raise InputError(f"assess.population is '{settings.population}', but no stratum with participants has any.")
    limit = F.when(takes_part, settings.most_participants).otherwise(settings.max_meters - settings.most_participants)
    order = Window.partitionBy("stratum", takes_part).orderBy(F.xxhash64(F.lit(inputs.seed), "meter_id"))
    sample = meters.where(F.col("stratum").isin(*draws.index)).withColumn("place", F.row_number().over(order))
    return (
        data.lake.checkpoint(sample.where(F.col("place") <= limit).drop("place")),
        draws.to_dict(),
        sizes.participants,
    )


def _with_readings(block: Block, out: Outputs) -> None:
    kwh = binary_rows(block.kwh.ravel(), np.full(len(block.kwh), block.kwh.shape[1]))
    described = {name: block.meters[name] for name in _DESCRIBED.names}
    out.rows(_SAMPLED, with_schema(_SAMPLED.schema, len(block.kwh), **described, kwh=kwh))


@dataclass(frozen=True)
class _Play:
    inputs: AssessInputs
    days: Days
    events: dict[str, Event]
    other: OtherEvents
    weather: list[dict[str, np.ndarray]]
    draws: dict[str, int]
    shares: int

    def __call__(self, task: int, batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        tournament, meters = self._tournament(batches)
        stratum, share = meters.stratum[0], task % self.shares
        for found in chain(tournament.play(share, self.shares), self._on_real_events(tournament, meters, share)):
            if "site" in found:
                found["meter_id"] = meters.meter_id.to_numpy()[found.pop("site")]
            yield with_schema(_TESTS, len(found), **dict(found.items()), stratum=stratum)

    def spread(self, _: int, batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        tournament, meters = self._tournament(batches)
        if found := tournament.spread_among_meters():
            yield with_schema(_SPREADS, 1, stratum=meters.stratum[0], variance=found[0], load_kw=found[1])

    def _tournament(self, batches: Iterator[pa.RecordBatch]) -> tuple[Tournament, pd.DataFrame]:
        rows = pa.Table.from_batches(batches)
        meters = rows.drop_columns("kwh").to_pandas()
        sample = self._sample(meters, matrix_of(rows["kwh"])).without_copies()
        real_days, draws = np.flatnonzero(self.days.touched(self.events.values())), self.draws[meters.stratum[0]]
        return Tournament(sample, meters.sector[0], self.inputs, self._windows(), real_days, draws), meters

    def _on_real_events(self, tournament: Tournament, meters: pd.DataFrame, share: int) -> Iterator[pd.DataFrame]:
        references = meters.references.explode().dropna()
        for event in list(self.events.values())[share :: self.shares]:
            of_event = references[np.array([each["event_id"] == event.event_id for each in references], dtype=bool)]
            if len(of_event) and event.last_day <= self.days.last:
                kwh = np.array([each["hourly_reference_kwh"] for each in of_event], dtype=np.float64)
                yield tournament.on_real_event(
                    event, of_event.index.to_numpy(), kwh[:, positions(event.hours, event.day_hours)]
                )

    def _sample(self, meters: pd.DataFrame, kwh: np.ndarray) -> Sample:
        hours, is_pool = self.days.hours, meters.event_ids.isna().to_numpy()
        station, names = pd.factorize(meters.station_id)
        temp_f, irradiance = (
            np.array([each.get(name, np.full(len(hours), np.nan)) for name in names]) for each in self.weather
        )
        in_event, in_other = (
            np.broadcast_to(sets.event_hours(hours), kwh.shape)
            for sets in (EventSets.of(meters.event_ids, self.events), self.other.of(meters))
        )
        is_drawn = {"participants": ~is_pool, "non_participants": is_pool, "all": is_pool | True}[
            self.inputs.assess.population
        ]
        return Sample(
            self.days, kwh, station, temp_f, irradiance, in_event, in_other, is_drawn, is_pool, bool(meters.solar[0])
        )

    def _windows(self) -> list[range]:
        """By default, the most usual hours of the study's events."""
        if self.inputs.assess.windows:
            return list(dict.fromkeys(range(*window) for window in self.inputs.assess.windows))
        starts = ((self.days.clock.local(event.start).hour, len(event.hours)) for event in self.events.values())
        return [Counter(range(first, min(first + length, 24)) for first, length in starts).most_common(1)[0][0]]
