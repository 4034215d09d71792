"""`drspark run` from raw Parquet to the report, in a new process."""

import os
import sys
import tempfile
from pathlib import Path

from drspark.reports.terminal.console import print_table, say
from scripts.benchmarks import next_night
from scripts.benchmarks.fit import peer_fit_seconds
from scripts.benchmarks.watch import MEMORY_KINDS, Stage, watch

DRSPARK = [sys.executable, "-m", "drspark"]


def simulated(data: Path, meters: int, daily_files: bool) -> Path:
    folder = data / f"{meters}-{'daily' if daily_files else 'by-meter'}"
    if not (folder / "ready").exists():
        size = ["--meters", str(meters), "--participants", str(meters // 20)]
        watch([*DRSPARK, "simulate", str(folder), *size, *["--daily-files"] * daily_files])
        (folder / "ready").touch()
    return folder


def report(data: Path, meters: int, engine: str, daily_files: bool) -> None:
    folder = simulated(data, meters, daily_files)
    with tempfile.TemporaryDirectory(dir=data) as scratch:
        study = next_night.linked_copy(folder, Path(scratch) / "study")
        run, lake = [*DRSPARK, "run", str(study), "--engine", engine], study.parent / "lake"
        # A shared machine's speed drifts, so the peer is timed on both sides of the run.
        before = peer_fit_seconds()
        stages = watch(run)
        after = peer_fit_seconds()
        stored = {table.name: _gigabytes(table) for table in lake.iterdir()}
        if daily_files:
            next_night.report(run, study.parent, sum(stage.seconds for stage in stages))

    peaks = {kind: max(stage.peak_bytes[kind] for stage in stages) for kind in MEMORY_KINDS}
    total = Stage("total", seconds=sum(stage.seconds for stage in stages), peak_bytes=peaks)
    peer, core_seconds = (before + after) / 2, (os.cpu_count() or 1) / meters
    rows = [
        [*stage.cells(), f"{stage.seconds * core_seconds * 1e3:.3f}", f"{peer / (stage.seconds * core_seconds):,.0f}"]
        for stage in [*stages, total]
    ]
    print_table(
        f"{meters:,} meters in {'daily files' if daily_files else 'files by meter'}, on {engine}; peak memory in GB",
        ["Stage", "Seconds", *MEMORY_KINDS, "Core ms a meter", "Meters per OpenDSM fit"],
        rows,
        text_columns=[0],
    )
    say(f"One OpenDSM fit took {before * 1e3:.0f} ms before the run and {after * 1e3:.0f} ms after it.")
    say(
        f"Input: {_gigabytes(folder / 'readings'):.2f} GB. Lake: {sum(stored.values()):.2f} GB, of which readings "
        f"{stored['readings']:.2f} and load shapes {stored['load_shapes']:.2f}."
    )


def _gigabytes(folder: Path) -> float:
    return sum(file.stat().st_size for file in folder.rglob("*") if file.is_file()) / 1e9
