"""Simulated inputs, which are kept between runs, and what the command line asks of a part."""

import gzip
import json
import multiprocessing
import os
import tomllib
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from pyarrow import csv

from drspark.engine.embedded import Embedded
from drspark.reports.terminal.console import say
from drspark.simulate.files import ROW_GROUP_READINGS, write_utility
from drspark.simulate.summer import HEAT_WAVE, SEASON, Schedule
from drspark.simulate.utility import Utility
from drspark.stages.common.fingerprints import digest
from scripts.benchmarks.harness.real_homes import Mixture, stretches_of

SCHEDULES = {"65-days": HEAT_WAVE, "season": SEASON}
HOURLY, QUARTER_HOURLY, GZIPPED_CSV = FORMATS = ("hourly Parquet", "15-minute Parquet", "gzipped CSV")
METERS_A_PARTICIPANT = 20
# Otherwise glibc returns each large array's pages to the kernel, which makes simulating a fifth slower.
_KEEP_PAGES = {"MALLOC_MMAP_THRESHOLD_": str(32 << 20), "MALLOC_TRIM_THRESHOLD_": str(128 << 20)}


@dataclass(frozen=True)
class Inputs:
    data: Path
    utility: Utility
    daily_files: bool = True
    format: str = HOURLY
    homes: tuple[Path, ...] = ()  # files of real readings, to mix the values from

    def __str__(self) -> str:
        files = f"daily files of {self.format}" if self.daily_files else "files by meter"
        mixed = " mixed from real homes" if self.homes else ""
        return f"{self.utility.meters:,} meters{mixed} over {self.utility.schedule.days} days, in {files}"

    @property
    def folder(self) -> Path:
        utility = self.utility
        parts = [f"{utility.meters}-meters", f"{utility.participants}-participants", f"{utility.schedule.days}-days"]
        parts += [f"{100 * utility.one_stratum:.0f}-in-one"] * bool(utility.one_stratum)
        parts += ["hold-out"] * utility.design.has_hold_out
        return self.data / "-".join([*parts, "daily" if self.daily_files else "by-meter"])

    @property
    def readings(self) -> Path:
        name = "readings" if self.format == HOURLY else self.format.lower().replace(" ", "-")
        if self.homes:
            name += "-mixed-" + digest(*map(str, self.homes))[:8]
        return self.folder / name

    def files(self) -> list[Path]:
        return sorted(self.readings.iterdir())

    def prepare(self) -> None:
        ready = self.readings.with_suffix(".ready")
        if ready.exists():
            return
        make = _simulate
        if self.format != HOURLY:
            replace(self, format=HOURLY).prepare()
            make = _convert
        elif self.homes:
            replace(self, homes=()).prepare()
            make = _mix
        say(f"Simulating {self}.")
        # In a process of its own, so that this one holds no engine and little memory while it times others.
        with (
            patch.dict(os.environ, _KEEP_PAGES),
            ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as child,
        ):
            child.submit(make, self).result()
        ready.touch()

    def write_study(self, folder: Path, **sections: dict[str, Any]) -> Path:
        """The simulation's study, with its lake in `folder`. `sections` add to its own, or replace their keys."""
        self.prepare()
        study = tomllib.loads((self.folder / "study.toml").read_text())
        study["inputs"] = {name: {"path": str(self.folder / each["path"])} for name, each in study["inputs"].items()}
        study["inputs"]["readings"]["path"] = str(self.readings)
        study |= {name: study.get(name, {}) | keys for name, keys in sections.items()}
        (folder / "study.toml").write_text("".join(f"{key} = {_as_toml(value)}\n" for key, value in study.items()))
        return folder / "study.toml"


@dataclass(frozen=True)
class Request:
    """The options, with one part's defaults filled in."""

    data: Path
    sizes: tuple[int, ...]  # numbers of meters, ascending
    engines: tuple[str, ...]
    schedule: Schedule
    participants: int | None = None
    homes: tuple[Path, ...] = ()

    def inputs(self, meters: int, daily_files: bool = True, **changes: Any) -> Inputs:
        utility = Utility(meters, meters // METERS_A_PARTICIPANT, schedule=self.schedule)
        return Inputs(self.data, replace(utility, **changes), daily_files, homes=self.homes)


def _as_toml(value: object) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{_as_toml(key)} = {_as_toml(each)}" for key, each in value.items()) + " }"
    return json.dumps(value, ensure_ascii=False)


def _simulate(inputs: Inputs) -> None:
    engine = Embedded()
    with engine.working():
        write_utility(inputs.utility, inputs.folder, engine, daily_files=inputs.daily_files)


def _mix(inputs: Inputs) -> None:
    inputs.readings.mkdir(exist_ok=True)
    schedule, meters = inputs.utility.schedule, pq.read_table(inputs.folder / "meters").sort_by("meter_id")
    mixture = Mixture(stretches_of(inputs.homes, schedule), meters["solar"].to_numpy(), schedule)
    with ThreadPoolExecutor(os.cpu_count()) as threads:
        list(threads.map(partial(mixture.write, folder=inputs.readings), replace(inputs, homes=()).files()))


def _convert(inputs: Inputs) -> None:
    inputs.readings.mkdir(exist_ok=True)
    write = partial(_write_csv if inputs.format == GZIPPED_CSV else _write_quarter_hours, folder=inputs.readings)
    with ThreadPoolExecutor(os.cpu_count()) as threads:
        list(threads.map(write, replace(inputs, format=HOURLY).files()))


def _write_csv(hourly: Path, folder: Path) -> None:
    with gzip.open(folder / f"{hourly.stem}.csv.gz", "wb", compresslevel=6) as file:  # the gzip command's level
        file.write(b"meter_id,start,kwh\n")
        for rows in pq.ParquetFile(hourly).iter_batches(ROW_GROUP_READINGS):
            # Formatting a time is slow, and a file has few.
            starts = rows["start"].dictionary_encode()
            text = pc.strftime(starts.dictionary.cast(pa.timestamp("s")), "%Y-%m-%dT%H:%M:%SZ")
            rows = rows.set_column(1, "start", text.take(starts.indices))
            csv.write_csv(rows, file, csv.WriteOptions(include_header=False, quoting_style="none"))


def _write_quarter_hours(hourly: Path, folder: Path) -> None:
    """Each hour is cut unevenly into whole watt-hours, which add up to it."""
    source, random = pq.ParquetFile(hourly, read_dictionary=["meter_id"]), np.random.default_rng(0)
    with pq.ParquetWriter(folder / hourly.name, source.schema_arrow, store_schema=False) as writer:
        for rows in source.iter_batches(ROW_GROUP_READINGS // 4):
            cuts = np.arange(5) / 4 + random.uniform(-0.1, 0.1, (len(rows), 5)) * [0, 1, 1, 1, 0]
            wh = np.diff(np.rint(1000 * rows["kwh"].to_numpy()[:, None] * cuts))
            starts = rows["start"].to_numpy()[:, None] + np.timedelta64(15, "m") * np.arange(4)
            ids = rows["meter_id"].take(np.arange(wh.size) // 4)
            writer.write_batch(pa.record_batch([ids, starts.ravel(), wh.ravel() / 1000], source.schema_arrow))
