"""Learn from a sample of the participants in one task, and score every meter in the others."""

import pickle
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from drspark.engine.base import Batches
from drspark.engine.tasks import from_arrays, to_arrow, with_schema
from drspark.errors import InputError
from drspark.lake import tables
from drspark.lake.tables import BYTES, TEXT, columns
from drspark.methods.calendar.events import Event, main_direction
from drspark.methods.savings.method import WHOLE
from drspark.methods.targeting.scores import Scorer, by_quarter, out_of_sample
from drspark.stages.common.columns import meter_draw
from drspark.stages.common.stage_data import StageData
from drspark.stages.common.tasks.outputs import Output, Outputs, run_on_groups, run_on_partitions, write_table
from drspark.stages.target import TargetInputs
from drspark.stages.target.meters import MeterLayout, meter_rows
from drspark.stages.target.recruits import write_recruits

# Of each sector's participants, and of its comparison meters. More would change no score that matters.
MOST_LEARNT_FROM = 20_000
_SCORERS = Output("scorers", columns(sector=TEXT, scorer=BYTES))
_TESTS = Output("tests", tables.RANKING_TESTS.schema)


def target(inputs: TargetInputs, data: StageData) -> None:
    lake, events = data.lake, _measured_events(data)
    rows, layout = meter_rows(inputs, data, events)
    learnt = run_on_groups(
        lake, _sample(rows, inputs.seed), "task", 1, _Learn(layout), [_SCORERS, _TESTS], ["meter_id"]
    )
    scorers = {row["sector"]: pickle.loads(row["scorer"]) for row in to_arrow(learnt.frame(_SCORERS)).to_pylist()}
    work = _Score(layout, scorers, _program_doubt(inputs, data, events[0].direction))
    write_table(tables.METER_SCORES, run_on_partitions(lake, rows.drop("comparison"), work, [tables.METER_SCORES]))
    kinds = lake.read(tables.METER_SCORES).groupBy(*tables.SCORE_SUMMARIES.order)
    summaries = to_arrow(kinds.agg(F.count("*").alias("meters"), F.sum("expected_kw").alias("expected_kw")))
    lake.write_together({tables.SCORE_SUMMARIES: summaries, tables.RANKING_TESTS: to_arrow(learnt.frame(_TESTS))})
    write_recruits(inputs.target, data)


def _measured_events(data: StageData) -> list[Event]:
    """List those that have a figure, and are of the program's main direction."""
    has_figure = set(data.lake.collect(tables.EVENT_IMPACTS).to_pandas().dropna(subset="savings_kwh").event_id)
    events = [event for event in data.events() if event.event_id in has_figure]
    if not events:
        raise InputError("No event was measured, so there is nothing to score the meters by. `drspark run` says why.")
    return [event for event in events if event.direction == main_direction(events)]


def _program_doubt(inputs: TargetInputs, data: StageData, direction: str) -> float:
    """Find the standard error of the program's saving, as a share of it. Every meter's score has that error too."""
    rows = data.lake.collect(tables.PROGRAM_SUMMARIES).to_pandas()
    rows = rows[(rows.group_by == WHOLE) & (rows.direction == direction)].dropna(subset="event_savings_se_kwh")
    if inputs.impacts.methods[0] in set(rows.method):
        rows = rows[rows.method == inputs.impacts.methods[0]]
    saved_kwh = abs(rows.event_savings_kwh.sum())
    return float(min(rows.event_savings_se_kwh.sum() / saved_kwh, 1)) if saved_kwh else 0.0


def _sample(rows: DataFrame, seed: int) -> DataFrame:
    is_measured = F.col("delivered").isNotNull()
    rows = rows.where(F.col("event_load_kw").isNotNull() & (is_measured | F.col("comparison").isNotNull()))
    rows = rows.withColumn("is_measured", is_measured)
    counts = rows.groupBy("sector", "is_measured").count()
    drawn = rows.join(F.broadcast(counts), ["sector", "is_measured"]).where(
        meter_draw(seed) * F.col("count") < MOST_LEARNT_FROM
    )
    return drawn.withColumn("task", F.lit(0).cast("long"))


@dataclass(frozen=True)
class _Learn:
    layout: MeterLayout

    def __call__(self, _: int, batches: Iterator[pa.RecordBatch], out: Outputs) -> None:
        rows, layout, tested = pa.Table.from_batches(batches), self.layout, []
        for sector in sorted(rows["sector"].unique().to_pylist()):
            of_sector = rows.filter(pc.field("sector") == sector)
            participants = layout.scored(of_sector.filter(pc.field("is_measured")))
            comparison = layout.scored(of_sector.filter(of_sector["comparison"].is_valid()), "comparison")
            if scorer := Scorer.fit(participants, comparison, layout.trait_names):
                out.rows(_SCORERS, with_schema(_SCORERS.schema, 1, sector=sector, scorer=pickle.dumps(scorer)))
                tested.append(out_of_sample(participants, comparison, layout.trait_names))
        if tested := [each for each in tested if len(each)]:
            quarters = by_quarter(pd.concat(tested, ignore_index=True))
            out.rows(_TESTS, from_arrays(_TESTS.schema, quarters))


@dataclass(frozen=True)
class _Score:
    layout: MeterLayout
    scorers: Mapping[str, Scorer]  # by sector
    program_doubt: float

    def __call__(self, batches: Batches, out: Outputs) -> None:
        for batch in batches:
            rows = pa.Table.from_batches([batch])
            reasons = self._reasons(rows)
            kinds = pd.DataFrame({"sector": rows["sector"].to_numpy(), "reason": reasons})
            for (sector, reason), places in kinds.groupby(["sector", "reason"]).indices.items():
                self._add(rows.take(places), self.scorers.get(sector), reason, out)

    def _reasons(self, rows: pa.Table) -> np.ndarray:
        """Say why each meter can have no score, or give an empty text."""
        causes: Sequence[tuple[str, pa.ChunkedArray]] = (
            ("too_few_readings", rows["event_load_kw"].is_null()),
            ("no_recent_readings", pc.invert(pc.or_(rows["is_still_read"], rows["is_participant"]))),
            ("set_apart", pc.and_(rows["set_apart"].is_valid(), pc.invert(rows["is_participant"]))),
            ("too_few_participants", pc.invert(pc.is_in(rows["sector"], pa.array(list(self.scorers), TEXT)))),
        )
        return np.select([applies.to_numpy() for _, applies in causes], [code for code, _ in causes], "")

    def _add(self, rows: pa.Table, scorer: Scorer | None, reason: str, out: Outputs) -> None:
        scored = self.layout.scored(rows)
        columns = {
            name: rows[name].to_numpy() for name in rows.column_names if name in tables.METER_SCORES.schema.names
        }
        if scorer and not reason:
            columns |= scorer.scores(scored, self.program_doubt)
        else:
            columns |= {
                "events": np.isfinite(scored.kw).sum(axis=1),
                "reason": np.full(len(rows), reason, dtype=object),
            }
        out.rows(tables.METER_SCORES, from_arrays(tables.METER_SCORES.schema, columns))
