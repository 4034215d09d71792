"""Stages beside each other, taking turns in one warm session."""

import statistics
import tempfile
import time
import tomllib
from contextlib import chdir
from pathlib import Path
from typing import Any

import pandas as pd

import drspark
from drspark.reports.terminal.console import print_table
from scripts.benchmarks.harness.inputs import Inputs, Request

TURNS = 3
TEN_RULES = [
    *["caiso_tariff_10_in_10", "pge_cbp", "pjm_cbl", "nyiso_average_day", "nyiso_ecbl"],
    *["iso_ne", "ercot_mid_8_of_10", "gb_bl01", "aemo_10_of_10", "korea_mid_6_of_10"],
]
Variant = tuple[str, dict[str, Any]]  # a stage, and sections of the study


def settle(request: Request, sizes: list[Inputs]) -> None:
    """At the largest size. Every meter takes part in all five events."""
    folder, meters = sizes[-1].folder, sizes[-1].utility.meters
    ids, events = pd.read_parquet(folder / "meters", columns=["meter_id"]), pd.read_csv(folder / "events.csv")
    ways = {"by zone": {"resource_by": "climate_zone"}, "each meter alone": {"resource_by": "meter_id"}}
    variants = {
        f"{len(rules)} of the rules, {way}": ("settle", {"settlement": {"rules": rules, **keys}})
        for way, keys in ways.items()
        for rules in (TEN_RULES[:1], TEN_RULES)
    }
    _compare(
        f"{meters:,} meters, all in {len(events)} events",
        folder,
        ["ingest"],
        {"shapes": ("shapes", {}), **variants},
        request,
        {"participation": ids.merge(events[["event_id"]], "cross")},
    )


def calibrated(request: Request, sizes: list[Inputs]) -> None:
    """At the largest size."""
    both = {"impacts": {"methods": ["flexmeter", "calibrated"]}}
    _compare(
        f"`impacts` for {sizes[-1].utility.meters:,} meters",
        sizes[-1].folder,
        ["ingest", "shapes", "match"],
        {"FLEXmeter": ("impacts", {}), "with calibrated": ("impacts", both)},
        request,
    )


def _compare(
    title: str,
    folder: Path,
    first: list[str],
    variants: dict[str, Variant],
    request: Request,
    inputs: dict[str, Any] | None = None,
) -> None:
    seconds: dict[str, list[float]] = {name: [] for name in variants}
    with tempfile.TemporaryDirectory(dir=folder.parent.resolve()) as lake, chdir(folder):
        study = tomllib.loads(Path("study.toml").read_text())
        study["spark"] = {"engine": request.engines[0]}
        drspark.run(study, lake=lake, inputs=inputs, stages=first)
        for _ in range(TURNS):
            for name, (stage, sections) in variants.items():
                started = time.monotonic()
                drspark.run(study | sections, lake=lake, inputs=inputs, stages=[stage], force=True)
                seconds[name].append(time.monotonic() - started)
    base = statistics.median(next(iter(seconds.values())))
    rows = [
        [name, ", ".join(f"{each:.1f}" for each in turns), f"{statistics.median(turns) / base:.2f}"]
        for name, turns in seconds.items()
    ]
    print_table(f"{title}, on {request.engines[0]}", ["Stage", "Seconds", "Ratio of medians"], rows, text_columns=[0])
