"""`drspark run` on each engine, without validation, and beside an earlier commit, in new processes on new lakes."""

import os
import statistics
import subprocess
import tempfile
from pathlib import Path

from drspark.reports.terminal.console import print_table
from drspark.settings.spark import ENGINES
from scripts.benchmarks.full_run import DRSPARK, simulated
from scripts.benchmarks.watch import watch

TURNS = 3


def report(data: Path, sizes: list[int]) -> None:
    rows = []
    for meters in sizes:
        study = simulated(data, meters, daily_files=False) / "study.toml"
        (embedded, embedded_gb), (spark, spark_gb) = (_run(study, data, "--engine", each) for each in ENGINES)
        figures = (embedded, embedded_gb, spark, spark_gb, spark / embedded)
        rows.append([f"{meters:,}", *(f"{each:.1f}" for each in figures)])
    headers = ["Meters", "Embedded, s", "Peak GB", "Spark, s", "Peak GB", "Spark's time over embedded"]
    print_table("A full run on each engine", headers, rows, text_columns=[0])


def beside_commit(data: Path, study: Path, commit: str) -> None:
    """With each one's defaults, taking turns."""
    with tempfile.TemporaryDirectory(dir=data) as earlier:
        archive = subprocess.run(["git", "archive", commit, "drspark"], capture_output=True, check=True).stdout
        subprocess.run(["tar", "-x", "-C", earlier], input=archive, check=True)
        turns = [[_run(study, data, code=code)[0] for code in (earlier, os.curdir)] for _ in range(TURNS)]
    then, now = zip(*turns, strict=True)
    rows = [
        [name, ", ".join(f"{each:.1f}" for each in times), f"{statistics.median(then) / statistics.median(times):.1f}"]
        for name, times in ((commit, then), ("This checkout", now))
    ]
    print_table(str(study), ["Code", "Seconds", "Times faster, by medians"], rows, text_columns=[0])


def validation(data: Path, meters: int) -> None:
    """On the embedded engine, with and without the checks, taking turns."""
    study = simulated(data, meters, daily_files=False) / "study.toml"
    unchecked = study.with_name("unchecked.toml")
    unchecked.write_text(f"{study.read_text()}\n[validation]\nenabled = false\n")
    turns = [[_run(each, data)[0] for each in (unchecked, study)] for _ in range(TURNS)]
    without, checked = zip(*turns, strict=True)
    rows = [
        [
            name,
            ", ".join(f"{each:.1f}" for each in times),
            f"{statistics.median(times) / statistics.median(without):.2f}",
        ]
        for name, times in (("Off", without), ("On", checked))
    ]
    print_table(
        f"A full run of {meters:,} meters", ["Validation", "Seconds", "Ratio of medians"], rows, text_columns=[0]
    )


def _run(study: Path, data: Path, *options: str, code: str = os.curdir) -> tuple[float, float]:
    """Seconds, and the peak memory of all processes in GB."""
    with tempfile.TemporaryDirectory(dir=data.resolve()) as lake:
        stages = watch([*DRSPARK, "run", str(study.resolve()), "--lake", lake, *options], os.path.abspath(code))
    return sum(stage.seconds for stage in stages), max(stage.peak_bytes["All"] for stage in stages) / 1e9
