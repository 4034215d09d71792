"""Time drspark beside OpenDSM 1.2.7 on simulated meters. Run it when the machine is otherwise idle."""

import argparse
import os
from pathlib import Path

from drspark.reports.terminal.console import say
from drspark.settings.spark import ENGINES
from scripts.benchmarks import engines, fit, full_run, matching, regression, stage_costs

PARTS = ("engines", "validation", "fit", "run", "daily", "matching", "settle", "calibrated", "regression")


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/benchmark", description=__doc__)
    parser.add_argument("--meters", type=int, default=200_000, help="the utility's size; 5%% take part")
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS, help="run only these parts")
    parser.add_argument(
        "--data",
        type=Path,
        default=Path("benchmark-data"),
        help="where simulated inputs are kept between runs; allow 25 GB a million meters",
    )
    parser.add_argument("--engine", choices=ENGINES, default="spark", help="for the parts run and daily")
    parser.add_argument(
        "--beside", nargs=2, metavar=("COMMIT", "STUDY"), help="only time this study here and at an earlier commit"
    )
    options = parser.parse_args()
    if options.meters < 2000:
        parser.error("--meters should be at least 2000")
    options.data.mkdir(parents=True, exist_ok=True)
    if options.beside:
        engines.beside_commit(options.data, Path(options.beside[1]), options.beside[0])
        return
    say(f"Simulated data, {os.cpu_count()} cores.")
    if "engines" in options.only:
        engines.report(options.data, [100, options.meters // 10, options.meters])
    if "validation" in options.only:
        engines.validation(options.data, options.meters)
    if "fit" in options.only:
        fit.report()
    if "regression" in options.only:
        regression.report()
    for part in ("run", "daily"):
        if part in options.only:
            full_run.report(options.data, options.meters, options.engine, daily_files=part == "daily")
    if "matching" in options.only:
        matching.report(options.data, options.meters)
    if "settle" in options.only:
        stage_costs.settle(options.data, options.meters // 2)
    if "calibrated" in options.only:
        stage_costs.calibrated(options.data, options.meters // 2)


if __name__ == "__main__":
    main()
