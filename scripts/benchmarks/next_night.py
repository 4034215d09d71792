"""What follows a full run: a run with nothing new, and one with one more day. Each is a new process."""

import shutil
from pathlib import Path

import pandas as pd
import pyarrow.compute as pc
import pyarrow.parquet as pq

from drspark.reports.terminal.console import print_table
from scripts.benchmarks.watch import watch

DAY = pd.Timedelta(days=1)


def linked_copy(folder: Path, copy: Path) -> Path:
    """So that a day can be added. Returns the study file."""
    shutil.copytree(folder, copy, copy_function=lambda file, link: Path(link).symlink_to(Path(file).resolve()))
    return copy / "study.toml"


def report(run: list[str], folder: Path, full_seconds: float) -> None:
    def seconds(command: list[str]) -> float:
        return sum(stage.seconds for stage in watch(command))

    timed = {"Nothing new": seconds(run)}
    _add_a_day(folder)
    timed["One more day of readings and weather"] = seconds(run)
    rows = [[name, f"{each:.1f}", f"{each / full_seconds:.3f}"] for name, each in timed.items()]
    print_table("After the full run", ["Run", "Seconds", "Share of the full run"], rows, text_columns=[0])


def _add_a_day(folder: Path) -> None:
    """The last day again."""
    rows = pq.read_table(max((folder / "readings").iterdir()))
    pq.write_table(rows.set_column(1, "start", pc.add(rows["start"], DAY)), folder / "readings" / "next.parquet")
    weather = pd.read_csv(folder / "weather.csv", parse_dates=["time"])
    last = weather[weather.time > weather.time.max() - DAY]
    (folder / "weather.csv").unlink()
    pd.concat([weather, last.assign(time=last.time + DAY)]).to_csv(folder / "weather.csv", index=False)
