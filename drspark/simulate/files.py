"""A simulated utility as ordinary input files, written by tasks into a folder that they all can reach."""

import re
from collections.abc import Iterable, Iterator
from datetime import timedelta
from functools import partial
from math import ceil
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from drspark.engine.base import Engine
from drspark.engine.tasks import map_groups, with_schema
from drspark.errors import InputError
from drspark.inputs.formats.files import is_hidden
from drspark.lake.readings.packing import flat_values
from drspark.lake.tables import BYTES, COUNT, INSTANT, NUMBER, TEXT, columns
from drspark.simulate.summer import CLOCK, STATIONS
from drspark.simulate.utility import NO_READING, Utility

MAX_BLOCKS_IN_FILE = 40
ROW_GROUP_READINGS = 1 << 20
FOLDERS = ("readings", "meters", "participation", "truth")
MARK = "# Simulated data, written by drspark."
STUDY = f"""{MARK} The true savings are in truth/.
name = "Simulated utility"
timezone = "{CLOCK.timezone}"
lake = "lake"

[inputs]
readings.path = "readings"
weather.path = "weather.csv"
meters.path = "meters"
"""
_SIMULATED_FILE = re.compile(r"(part-\d{5}|\d{4}-\d\d-\d\d)\.parquet")
_READINGS = columns(meter_id=pa.dictionary(pa.int32(), TEXT), start=INSTANT, kwh=NUMBER)
_DAY_OF_BLOCK = columns(day=COUNT, block=COUNT, wh=BYTES)


def write_utility(utility: Utility, folder: Path, engine: Engine, *, daily_files: bool = False) -> Path:
    """Returns the study file. An earlier simulation in `folder` is replaced; nothing else is."""
    study = _prepare(folder, _study_text(utility))
    _write_weather_and_events(utility, folder)
    files = max(min(4, utility.blocks), ceil(utility.blocks / MAX_BLOCKS_IN_FILE))
    work = partial(_write_part, utility=utility, files=files, folder=folder.resolve(), daily_files=daily_files)
    rows = engine.map_tasks(files, work, _DAY_OF_BLOCK)
    if daily_files:
        write_day = partial(_write_day, utility=utility, folder=folder.resolve())
        rows = map_groups(rows, "day", utility.schedule.days, write_day, _DAY_OF_BLOCK, order=["block"])
    rows.collect()
    return study


def _starts(utility: Utility) -> np.ndarray:
    return CLOCK.start_of(np.array(utility.schedule.hours))


def _study_text(utility: Utility) -> str:
    design, spans = utility.design, list(utility.events.values())
    inputs = ['events.path = "events.csv"', 'participation.path = "participation"']
    impacts = ['summarize_by = ["building"]']
    if design.days:
        inputs = [
            "",
            "[[inputs.events.schedule]]",
            f"first_day = {utility.day(spans[0].start // 24)}",
            f"last_day = {utility.day(spans[-1].start // 24)}",
            f'days = "{design.days}"',
            f'start = "{spans[0].start % 24:02d}:00"',
            f'end = "{spans[0].stop % 24:02d}:00"',
        ]
        impacts.append('methods = ["before_after"]')
    impacts += [
        f"hours_{name} = {hours}" for name, hours in zip(("before", "after"), design.phases, strict=True) if hours
    ]
    return STUDY + "\n".join([*inputs, "", "[impacts]", *impacts, ""])


def _prepare(folder: Path, study_text: str) -> Path:
    study = folder / "study.toml"
    try:
        is_ours = study.is_file() and study.read_bytes().startswith(MARK.encode())
        if folder.exists() and any(folder.iterdir()) and not is_ours:
            raise InputError(f"{folder}: this folder holds other files. Choose a new or empty one.")
        earlier = [file for name in FOLDERS for file in (folder / name).glob("*") if not is_hidden(file.name)]
        for file in earlier:
            if not _SIMULATED_FILE.fullmatch(file.name):
                raise InputError(f"{file}: the earlier simulation did not write this. Choose a new or empty folder.")
        for file in earlier:
            file.unlink()
        for name in FOLDERS:
            (folder / name).mkdir(parents=True, exist_ok=True)
        study.write_text(study_text)
    except OSError as error:
        raise InputError(f"{folder}: cannot be written: {error.strerror}.") from None
    return study


def _write_weather_and_events(utility: Utility, folder: Path) -> None:
    local = pd.to_datetime(_starts(utility), unit="s", utc=True).tz_convert(CLOCK.timezone).strftime("%Y-%m-%d %H:%M")
    weather = {"station_id": np.repeat(STATIONS, len(local)), "time": np.tile(local, len(STATIONS))}
    pd.DataFrame(weather).assign(temp_f=utility.reported_f.ravel()).dropna().to_csv(folder / "weather.csv", index=False)
    events = [(event_id, local[hours.start], local[hours.stop]) for event_id, hours in utility.events.items()]
    rows = pd.DataFrame(events, columns=["event_id", "start", "end"])
    if utility.design.direction:
        rows["direction"] = utility.design.direction
    rows.to_csv(folder / "events.csv", index=False)


def _write_part(part: int, utility: Utility, files: int, folder: Path, daily_files: bool) -> Iterator[pa.RecordBatch]:
    """For daily files, the readings are passed on instead of written."""
    name = f"part-{part:05d}.parquet"
    numbers = range(utility.blocks * part // files, utility.blocks * (part + 1) // files)
    blocks = [utility.block(number) for number in numbers]
    truth = pa.concat_tables(block.truth for block in blocks)
    pq.write_table(pa.concat_tables(block.meters for block in blocks), folder / "meters" / name)
    pq.write_table(pa.concat_tables(block.participation for block in blocks), folder / "participation" / name)
    pq.write_table(truth, folder / "truth" / name)
    if not daily_files:
        _write_readings(
            folder / "readings" / name,
            ((each.meters["meter_id"].chunk(0), each.wh) for each in blocks),
            _starts(utility),
        )
        return
    for number, block in zip(numbers, blocks, strict=True):
        days = [wh.tobytes() for wh in np.hsplit(block.wh, utility.schedule.days)]
        yield with_schema(_DAY_OF_BLOCK, len(days), day=np.arange(len(days)), block=number, wh=days)


def _write_day(day: int, batches: Iterator[pa.RecordBatch], utility: Utility, folder: Path) -> list[pa.RecordBatch]:
    parts = (
        (
            pa.concat_arrays([utility.meter_ids(block) for block in batch["block"].to_pylist()]),
            flat_values(batch["wh"], np.int32)[0].reshape(-1, 24),
        )
        for batch in batches
    )
    _write_readings(
        folder / "readings" / f"{utility.schedule.first_day + timedelta(day)}.parquet",
        parts,
        _starts(utility)[24 * day : 24 * day + 24],
    )
    return []


def _write_readings(path: Path, parts: Iterable[tuple[pa.Array, np.ndarray]], starts: np.ndarray) -> None:
    """One row a reading, with Parquet's usual encodings. A part is some ids and their (meters, hours) watt-hours."""
    with pq.ParquetWriter(path, _READINGS, store_schema=False) as writer:
        for ids, wh in parts:
            step = ROW_GROUP_READINGS // len(starts)
            for first in range(0, len(ids), step):
                present = wh[first : first + step] != NO_READING
                meter = np.repeat(np.arange(len(present), dtype=np.int32), present.sum(axis=1))
                start = pa.array(np.broadcast_to(starts * 10**6, present.shape)[present], INSTANT)
                meter_id = pa.DictionaryArray.from_arrays(meter, ids[first : first + step])
                writer.write_batch(
                    pa.record_batch([meter_id, start, wh[first : first + step][present] / 1000], _READINGS)
                )
