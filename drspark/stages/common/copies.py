"""Finding the meters that repeat a participant's load in each sampling period. `methods/copies` says how."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from drspark.engine.tasks import map_groups, task_count, to_arrow, with_schema
from drspark.lake import tables
from drspark.lake.readings.month_rows import lay_out
from drspark.lake.readings.packing import binary_rows, flat_values
from drspark.lake.store import Lake
from drspark.lake.tables import BYTES, COUNT, FLAG, NUMBER, TEXT, columns
from drspark.methods.calendar.clock import Clock, positions
from drspark.methods.calendar.events import Batch, Event, covered
from drspark.methods.copies.responses import lacks_response
from drspark.methods.copies.suspects import HOURS, Sketches, sketch, suspects
from drspark.methods.copies.verdicts import PART, SCALED_COPY, verdicts, without_shared_profiles
from drspark.stages.common.catalog import Catalog
from drspark.stages.common.tasks.blocks import touching
from drspark.stages.common.tasks.outputs import Output

POOL_METERS_PER_SHARD, METERS_AT_ONCE = 200_000, 1500
LEAST_PLAIN_HOURS = 14 * 24
# `period` is a place among the batches.
SKETCHES = Output(
    "sketches",
    columns(period=COUNT, meter_id=TEXT, stratum=TEXT, station_id=TEXT, treated=FLAG, bits=BYTES, restlessness=NUMBER),
)
_PAIRS = columns(period=COUNT, participant_id=TEXT, station_id=TEXT, meter_id=TEXT, role=TEXT, kind=TEXT, ratio=NUMBER)
_PairWork = Callable[[pd.DataFrame, np.ndarray, np.ndarray], pd.DataFrame]
_Work = Callable[[int, pd.DataFrame, np.ndarray], Iterator[pa.RecordBatch]]


def sketch_rows(period: int, meters: pd.DataFrame, kwh: np.ndarray) -> pa.RecordBatch:
    """Make rows of SKETCHES, from those meters' readings in a sampling period. The pool's `event_ids` are null."""
    sketches = sketch(kwh)
    return with_schema(
        SKETCHES.schema,
        len(kwh),
        period=period,
        **{name: meters[name] for name in ("meter_id", "stratum", "station_id")},
        treated=meters.event_ids.notna(),
        bits=binary_rows(sketches.bits.ravel(), np.full(len(kwh), sketches.bits.shape[1])),
        restlessness=sketches.restlessness_kwh,
    )


@dataclass(frozen=True)
class CopySearch:
    lake: Lake
    clock: Clock
    batches: Sequence[Batch]
    events: Sequence[Event]
    readings: DataFrame  # as in the table of that name
    temp_f: Mapping[str, np.ndarray]  # by station, over `hours_of(batches)`
    meter_count: int

    @classmethod
    def in_lake(cls, data: Catalog, batches: Sequence[Batch]) -> "CopySearch":
        lake = data.lake
        readings, temp_f = lake.read(tables.READINGS), data.weather(hours_of(batches))
        return cls(lake, data.clock, batches, data.events(), readings, temp_f, lake.state.contents.meter_count)

    def among(self, roster: DataFrame) -> pd.DataFrame:
        """Find the rows of COPIES for meters that have no sketches yet. They need the columns of `sketch_rows`."""
        buckets = 1 + self.meter_count * len(hours_of(self.batches)) // (METERS_AT_ONCE * HOURS)
        meters = roster.select("meter_id", "stratum", "station_id", "event_ids")
        meters = meters.withColumn("bucket", F.pmod(F.xxhash64("meter_id"), F.lit(buckets)))
        work = partial(_sketch, self.batches)
        return self.from_sketches(self._on_readings(meters, buckets, hours_of(self.batches), work, SKETCHES.schema))

    def from_sketches(self, sketches: DataFrame) -> pd.DataFrame:
        """Find the rows of COPIES. Only the pairs that look alike have their readings read again."""
        pairs = self._suspects(sketches)
        if len(pairs):
            work = _JudgePairs(self.batches, self.events, self.clock, self.temp_f)
            pairs = self._on_pairs(pairs, hours_of(self.batches), work, _PAIRS)
        pairs = without_shared_profiles(pairs, ["period", "participant_id"])
        # Two participants may each have found the other.
        ids = np.sort(pairs[["participant_id", "meter_id"]].to_numpy(), axis=1)
        pairs = pairs.assign(low=ids[:, 0], high=ids[:, 1]).sort_values(["period", "participant_id", "meter_id"])
        pairs = pairs.drop_duplicates(["period", "low", "high"])
        starts = [self.batches[period].sampling_start for period in pairs.period]
        return pairs.assign(sampling_start=pd.Series(starts, pairs.index, object))[tables.COPIES.schema.names]

    def with_the_response(self, copies: pd.DataFrame) -> pd.DataFrame:
        """Keep the pool's rows of COPIES, but for those whose batch's events show that they lack the response."""
        starts = [batch.sampling_start for batch in self.batches]
        copies = copies[(copies.role == tables.POOL) & copies.sampling_start.isin(starts)]
        if copies.empty:
            return copies
        events = [[event for event in self.events if event.event_id in batch.event_ids] for batch in self.batches]
        hours = range(hours_of(self.batches).start, max(event.day_hours.stop for each in events for event in each))
        work = partial(_with_the_response, dict(zip(self.batches, events, strict=True)), hours)
        return self._on_pairs(copies, hours, work, tables.COPIES.schema)

    def _on_pairs(self, pairs: pd.DataFrame, hours: range, work: _PairWork, schema: pa.Schema) -> pd.DataFrame:
        """Run `work` on some pairs at a time, with the (pairs, hours) readings of the participants and the others."""
        pairs = pairs.assign(bucket=np.arange(len(pairs)) // METERS_AT_ONCE)
        ids = pd.concat([pairs[["bucket", "meter_id"]], pairs[["bucket"]].assign(meter_id=pairs.participant_id)])
        meters = self.lake.frame(pa.Table.from_pandas(ids.drop_duplicates(), preserve_index=False))
        of_bucket = partial(_pairs_of_bucket, pairs, work, schema)
        return to_arrow(self._on_readings(meters, pairs.bucket.max() + 1, hours, of_bucket, schema)).to_pandas()

    def _suspects(self, sketches: DataFrame) -> pd.DataFrame:
        """Search each shard of the pool beside all the participants."""
        shards = 1 + self.meter_count // POOL_METERS_PER_SHARD
        own_shard = F.array(F.pmod(F.xxhash64("meter_id"), F.lit(shards)).cast("int"))
        shard = F.explode(F.when(F.col("treated"), F.lit(list(range(shards)))).otherwise(own_shard))
        rows = sketches.withColumn("shard", shard).withColumn("task", F.col("period") * shards + F.col("shard"))
        tasks = task_count(shards * len(self.batches), 4, self.lake.cores, least_per_task=1)
        pairs = to_arrow(map_groups(rows, "task", tasks, _find_suspects, _PAIRS, ["meter_id"])).to_pandas()
        return pairs.drop_duplicates().sort_values(["participant_id", "meter_id", "period"], ignore_index=True)

    def _on_readings(self, meters: DataFrame, buckets: int, hours: range, work: _Work, schema: pa.Schema) -> DataFrame:
        """Run `work` on each `bucket` of the meters, with their other columns and their (meters, hours) readings."""
        packed = self.readings.where(touching(self.clock, hours))
        packed = packed.select("meter_id", F.unix_seconds("start").alias("start"), "encoding", "packed")
        tasks = task_count(buckets, 20, self.lake.cores, least_per_task=1)
        lay_out_bucket = partial(_lay_out_bucket, meters.columns, self.clock, hours, work)
        return map_groups(meters.join(packed, "meter_id"), "bucket", tasks, lay_out_bucket, schema)


def hours_of(batches: Sequence[Batch]) -> range:
    return range(batches[0].sampling_hours.start, batches[-1].sampling_hours.stop)


def _lay_out_bucket(
    described: list[str], clock: Clock, hours: range, work: _Work, bucket: int, batches: Iterator[pa.RecordBatch]
) -> Iterator[pa.RecordBatch]:
    rows = pa.Table.from_batches(batches)
    meters = rows.select(described).to_pandas().drop_duplicates("meter_id").reset_index(drop=True)
    rows = rows.append_column("row", pc.index_in(rows["meter_id"], pa.array(meters.meter_id, TEXT)))
    rows = rows.append_column("first_hour", [clock.hour_of(rows["start"].to_numpy())])
    return work(bucket, meters, lay_out(rows, len(meters), hours))


def _sketch(batches: Sequence[Batch], _: int, meters: pd.DataFrame, kwh: np.ndarray) -> Iterator[pa.RecordBatch]:
    for period, batch in enumerate(batches):
        yield sketch_rows(period, meters, kwh[:, positions(batch.sampling_hours, hours_of(batches))])


def _find_suspects(_: int, batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    rows = pa.Table.from_batches(batches)
    bits, treated = flat_values(rows["bits"], np.uint8)[0].reshape(len(rows), -1), rows["treated"].to_numpy()
    stratum = rows["stratum"].combine_chunks().dictionary_encode().indices.to_numpy()
    own, other = suspects(Sketches(bits, rows["restlessness"].to_numpy()), treated, stratum).T
    yield with_schema(
        _PAIRS,
        len(own),
        period=rows["period"].take(own),
        participant_id=rows["meter_id"].take(own),
        station_id=rows["station_id"].take(own),
        meter_id=rows["meter_id"].take(other),
        role=np.where(treated[other], tables.TREATMENT, tables.POOL),
    )


def _pairs_of_bucket(
    pairs: pd.DataFrame, work: _PairWork, schema: pa.Schema, bucket: int, meters: pd.DataFrame, kwh: np.ndarray
) -> Iterator[pa.RecordBatch]:
    pairs, ids = pairs[pairs.bucket == bucket].reset_index(drop=True), pd.Index(meters.meter_id)
    own_kwh, other_kwh = (kwh[ids.get_indexer(pairs[name])] for name in ("participant_id", "meter_id"))
    yield pa.RecordBatch.from_pandas(work(pairs, own_kwh, other_kwh), schema, preserve_index=False)


@dataclass(frozen=True)
class _JudgePairs:
    batches: Sequence[Batch]
    events: Sequence[Event]
    clock: Clock
    temp_f: Mapping[str, np.ndarray]

    def __call__(self, pairs: pd.DataFrame, own_kwh: np.ndarray, other_kwh: np.ndarray) -> pd.DataFrame:
        kind, ratio = np.full(len(pairs), None), np.full(len(pairs), np.nan)
        for (period, station), rows in pairs.groupby(["period", "station_id"]).indices.items():
            hours = self.batches[period].sampling_hours[-HOURS:]
            span = positions(hours, hours_of(self.batches))
            # What participants do once they are notified must not decide whom they are compared with.
            is_notified = covered((event.notified_hours for event in self.events), hours)
            is_unseen = is_notified & (np.sum(~is_notified) >= LEAST_PLAIN_HOURS)
            temp_f = self.temp_f[station][span] if station in self.temp_f else np.full(len(hours), np.nan)
            own = np.where(is_unseen, np.nan, own_kwh[rows, span])
            judged = verdicts(own, other_kwh[rows, span], self.clock.slots(hours), temp_f)
            kind[rows], ratio[rows] = judged.kind, judged.ratio
        return pairs.assign(kind=kind, ratio=ratio)


def _with_the_response(
    events: Mapping[Batch, list[Event]], hours: range, pairs: pd.DataFrame, own_kwh: np.ndarray, other_kwh: np.ndarray
) -> pd.DataFrame:
    is_harmless = np.zeros(len(pairs), dtype=bool)
    for batch, of_batch in events.items():
        # Only its own sampling period may count, whichever other batches are worked out with it.
        span = slice(batch.sampling_hours.start - hours.start, None)
        for row, pair in pairs[(pairs.sampling_start == batch.sampling_start) & (pairs.kind != PART)].iterrows():
            share_kwh = own_kwh[row, span] * (pair.ratio if pair.kind == SCALED_COPY else 1)
            is_harmless[row] = lacks_response(share_kwh, other_kwh[row, span], hours[span], of_batch)
    return pairs[~is_harmless]


def stored_copies(lake: Lake) -> pd.DataFrame:
    """Read what `shapes` found. An earlier release's did not look."""
    rows = lake.collect(tables.COPIES) if lake.has(tables.COPIES) else tables.COPIES.schema.empty_table()
    return rows.to_pandas()


def in_pool(lake: Lake, copies: pd.DataFrame) -> DataFrame | None:
    """Select the `sampling_start` and `meter_id` of the pool meters among rows of COPIES, or None if there are none."""
    key = ["sampling_start", "meter_id"]
    rows = copies[copies.role == tables.POOL][key].drop_duplicates()
    if rows.empty:
        return None
    schema = pa.schema(map(tables.COPIES.schema.field, key))
    return F.broadcast(lake.frame(pa.Table.from_pandas(rows, schema, preserve_index=False)))
