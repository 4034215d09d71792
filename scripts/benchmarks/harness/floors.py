"""The least that each stage could cost: the time of one core to decode its input, plus its arithmetic."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from random import Random

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.dataset as ds
import pyarrow.parquet as pq
from deltalake import DeltaTable
from pyarrow import csv
from threadpoolctl import threadpool_limits

from drspark.lake import tables
from drspark.lake.readings.packing import matrix_of, unpack_kwh
from drspark.methods.damage.period import Calls
from drspark.methods.damage.readings import find_damage
from drspark.methods.matching.search import MatchPlan, match_shapes
from drspark.methods.towt.model import fit_towt
from drspark.reports.terminal.console import print_table, say
from drspark.settings.measurement import Impacts, Matching
from drspark.settings.validation import Validation
from drspark.simulate.summer import CLOCK, HEAT_WAVE
from drspark.simulate.utility import Utility
from scripts.benchmarks.harness.inputs import GZIPPED_CSV, Inputs
from scripts.benchmarks.harness.runs import CORES, Measured
from scripts.benchmarks.sample import Sample, samples
from scripts.benchmarks.timing import median_seconds

DECODING_SECONDS = 1.5
SAMPLE_METERS = 4000
# Batches that stay in the processor's cache decode fastest.
INPUT_ROWS, LAKE_ROWS = 1 << 16, 1 << 10
MATCHING, IMPACTS = Matching(), Impacts()
NOTE = """\
Decoding is timed on a sample of the files, and scaled by bytes. It counts each reading once, and only on the days and
for the meters that the stage needs. Arithmetic is validation and a fit for each load shape; the search in all strata of
one sampling period, times the periods; and a fit for each participant and match in each event."""


@dataclass(frozen=True)
class Floor:
    """Seconds of one core, for all meters."""

    decoding: float
    arithmetic: float = 0

    @property
    def seconds(self) -> float:
        return self.decoding + self.arithmetic


def ingest_floor(inputs: Inputs) -> Floor:
    return Floor(_decoding_seconds(inputs.files(), _read_csv if inputs.format == GZIPPED_CSV else _read_parquet))


def floors_of(inputs: Inputs, lake: Path) -> dict[str, Floor]:
    """Of a run with the default settings, from the lake that it left."""
    schedule = inputs.utility.schedule
    groups: pd.DataFrame = _table(lake, tables.MATCH_GROUPS).to_table().to_pandas()
    periods = sorted(groups.sampling_start.unique())
    firsts, event_days = (
        [(each - schedule.first_day).days for each in periods],
        [each[0] for each in schedule.event_times],
    )
    compared = _table(lake, tables.MATCHES).to_table(["comparison_meter_id"])["comparison_meter_id"]
    measured_share = (inputs.utility.participants + len(compared.unique())) / inputs.utility.meters
    shapes = (groups.participants + groups.pool_meters).sum()
    event_fits = (groups.participants + groups.comparison_meters).sum() * len(event_days) / len(periods)

    def share_of_days(days: list[int], before: int, after: int) -> float:
        needed = np.add.outer(days, np.arange(-before, after + 1))
        return float(np.isin(np.arange(schedule.days), needed).mean())

    with threadpool_limits(1):
        readings = _decoding_seconds(_table(lake, tables.READINGS).files, _read_readings)
        found = {
            "ingest": ingest_floor(inputs),
            "shapes": Floor(
                readings * share_of_days(firsts, 0, MATCHING.sampling_days - 1),
                shapes * _seconds_a_meter(_check_and_shape, MATCHING.sampling_days),
            ),
            "match": Floor(
                _decoding_seconds(_table(lake, tables.LOAD_SHAPES).files, _read_shapes),
                len(periods) * _search_seconds(lake, groups[groups.sampling_start == periods[len(periods) // 2]]),
            ),
            "impacts": Floor(
                readings * share_of_days(event_days, IMPACTS.days_before, IMPACTS.days_after) * measured_share,
                event_fits * _seconds_a_meter(_fit_and_predict, IMPACTS.days_before + 1 + IMPACTS.days_after),
            ),
        }
    decoding, arithmetic = (sum(getattr(each, part) for each in found.values()) for part in ("decoding", "arithmetic"))
    return found | {"total": Floor(decoding, arithmetic)}


def show_floors(run: Measured, floors: dict[str, Floor]) -> None:
    rows = []
    for name, floor in floors.items():
        spent = run.seconds[name] * CORES
        figures = (spent, floor.decoding, floor.arithmetic, floor.seconds)
        rows.append([name, *(f"{each / run.meters * 1e3:.3f}" for each in figures), f"{spent / floor.seconds:.1f}"])
    headers = ["Stage", "Spent", "Decoding", "Arithmetic", "Floor", "Spent over floor"]
    print_table(f"That run beside its floors, in core ms a meter; spent is seconds × {CORES} cores", headers, rows, [0])
    say(NOTE)


def _table(lake: Path, table: tables.Table) -> ds.FileSystemDataset:
    """Its files without Delta in between."""
    delta = DeltaTable(lake / table.name)
    partitions = pa.schema(table.schema.field(name) for name in table.partitions if name not in table.codes)
    return ds.dataset(delta.file_uris(), partitioning=ds.partitioning(partitions, flavor="hive"))


def _decoding_seconds(files: Sequence[Path | str], decode: Callable[[str], None]) -> float:
    spent, sizes, read = 0.0, [Path(file).stat().st_size for file in files], 0
    decode(str(files[sizes.index(min(sizes))]))  # loads compiled loops
    for number in Random(0).sample(range(len(files)), len(files)):
        # The time of all threads, since PyArrow reads and unzips in its own. It leaves out waiting for the disk.
        started = time.process_time()
        decode(str(files[number]))
        spent, read = spent + time.process_time() - started, read + sizes[number]
        if spent > DECODING_SECONDS:
            break
    return spent * sum(sizes) / read


def _read_parquet(file: str) -> None:
    for _ in pq.ParquetFile(file, read_dictionary=["meter_id"]).iter_batches(INPUT_ROWS, use_threads=False):
        pass


def _read_csv(file: str) -> None:
    types = {"meter_id": pa.dictionary(pa.int32(), pa.string()), "start": pa.timestamp("s", "UTC"), "kwh": pa.float64()}
    for _ in csv.open_csv(file, csv.ReadOptions(use_threads=False), None, csv.ConvertOptions(column_types=types)):
        pass


def _read_readings(file: str) -> None:
    columns = ["meter_id", "start", "encoding", "packed"]
    for rows in pq.ParquetFile(file).iter_batches(LAKE_ROWS, columns=columns, use_threads=False):
        unpack_kwh(rows["encoding"].cast(pa.string()), rows["packed"].cast(pa.binary()))


def _read_shapes(file: str) -> None:
    for rows in pq.ParquetFile(file).iter_batches(LAKE_ROWS, columns=["meter_id", "shape_kwh"], use_threads=False):
        if len(shapes := rows["shape_kwh"].drop_null()):
            matrix_of(shapes.cast(pa.binary()))


def _search_seconds(lake: Path, groups: pd.DataFrame) -> float:
    """Whole groups of one sampling period, because a search's cost is not in step with its size."""
    spent, shapes = 0.0, _table(lake, tables.LOAD_SHAPES)
    in_period = pc.field("sampling_start").cast(pa.date32()) == groups.sampling_start.iloc[0]
    rows = shapes.to_table(["stratum", "role", "shape_kwh"], in_period & pc.field("reason").is_null())
    warmed = set()
    for group in groups[groups.rounds > 0].sort_values("eligible_pool_meters").itertuples():
        members = rows.filter(pc.field("stratum") == group.stratum)
        treatment, pool = (
            matrix_of(members.filter(pc.field("role") == role)["shape_kwh"].cast(pa.large_binary()))
            for role in (tables.TREATMENT, tables.POOL)
        )
        plan = MatchPlan(group.rounds, group.search == "approximate", MATCHING.probes, 0, MATCHING.min_recall)
        if group.search not in warmed:  # loads FAISS and compiled loops
            match_shapes(treatment[: min(10, group.matched_participants)], pool[:1000], plan)
            warmed.add(group.search)
        started = time.process_time()
        match_shapes(treatment[: group.matched_participants], pool, plan)
        spent += time.process_time() - started
    return spent


@cache
def _samples(days: int) -> list[Sample]:
    """Of all strata, at the two stations with the most meters."""
    utility = Utility(SAMPLE_METERS, SAMPLE_METERS // 20)
    return sorted(samples(utility, range(utility.blocks), days), key=lambda each: len(each.kwh))[-2:]


def _seconds_a_meter(work: Callable[[Sample, np.ndarray], None], days: int) -> float:
    slots = CLOCK.slots(HEAT_WAVE.hours[: 24 * days])
    seconds = sum(median_seconds(partial(work, sample, slots)) for sample in _samples(days))
    return seconds / sum(len(sample.kwh) for sample in _samples(days))


def _check_and_shape(sample: Sample, slots: np.ndarray) -> None:
    find_damage(sample.kwh, slots, Calls.none(*sample.kwh.shape), Validation())
    sample.shapes()


def _fit_and_predict(sample: Sample, slots: np.ndarray) -> None:
    fit_towt(sample.kwh, slots, sample.temp_f).predict(slots, sample.temp_f)
