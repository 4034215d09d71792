"""Measure every method on weekday placebos from 4 to 8 pm, with groups of 17, and print Markdown tables."""

import argparse
from collections.abc import Iterator
from dataclasses import replace
from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd

from drspark.methods.placebo.metrics import ALL, scores
from drspark.methods.placebo.sample import Sample
from drspark.methods.placebo.tournament import PLAIN, Tournament, with_notice
from drspark.settings.study import load_study
from scripts.accuracy_study.data import real, solar_homes

# The months of the real data, and the seeds of the simulated.
HALVES = {"tuning": (range(1, 7), range(4)), "reporting": (range(7, 13), range(10, 16))}
NO_POOL = "calibrated, no pool"
SHOWN = [with_notice(2), "calibrated", NO_POOL, "flexmeter", "towt", "caiso_10_in_10"]


def draws_of(samples: list[Sample], sector: str, months: list[int], days: str, count: int) -> pd.DataFrame:
    settings = {"days": days, "months": months, "group_sizes": [17], "events_per_year": []}
    study = load_study({"timezone": samples[0].days.clock.timezone, "assess": settings})

    def rows() -> Iterator[pd.DataFrame]:
        for number, sample in enumerate(samples):
            for has_pool in (True, False):
                meters = replace(sample, is_pool=sample.is_pool & has_pool)
                for found in Tournament(
                    meters, sector, study, [range(16, 20)], np.empty(0, int), -(-count // len(samples))
                ).play():
                    found = found if has_pool else found[found.method == "calibrated"].assign(method=NO_POOL)
                    yield found[found.scenario == PLAIN].assign(stratum="", day=found.day.astype(str) + f" {number}")

    return pd.concat(rows(), ignore_index=True)


def show(name: str, accuracy: pd.DataFrame) -> None:
    accuracy = accuracy[accuracy.stratum == ALL].set_index("method").sort_values("cvrmse_percent")
    rival = next(method for method in accuracy.dropna(subset="rank").index if not method.startswith("calibrated"))
    print(
        f"\n{name}: {accuracy.draws.max()} draws on {accuracy.days.max()} days, "
        f"{len(accuracy) - 1} methods and variants\n"
    )
    print("| Method | Draws | CV(RMSE) | MPE | p of bias | Covered |\n| --- | ---: | ---: | ---: | ---: | ---: |")
    for row in accuracy[accuracy.index.isin([*SHOWN, rival])].itertuples():
        covered = "" if np.isnan(row.coverage_percent) else f"{row.coverage_percent:.0f}%"
        print(
            f"| `{row.Index}` | {row.draws} | {row.cvrmse_percent:.2f}% | {row.mpe_percent:+.2f}% | "
            f"{row.bias_p_value:.2f} | {covered} |",
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/accuracy", description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds cambridge/ and london/")
    parser.add_argument("--half", choices=HALVES, default="reporting")
    parser.add_argument("--days", choices=("all", "hottest", "coldest"), default="all")
    parser.add_argument("--draws", type=int, default=600)
    options = parser.parse_args()
    months, seeds = HALVES[options.half]
    for name, samples, sector, allowed in (
        (
            "Cambridge",
            [real(options.data / "cambridge", date(2019, 1, 1), date(2019, 12, 31))],
            "non_residential",
            months,
        ),
        ("London", [real(options.data / "london", date(2012, 10, 1), date(2014, 2, 27))], "residential", months),
        ("Simulated solar homes", [solar_homes(seed) for seed in seeds], "residential", range(0)),
    ):
        show(name, scores(draws_of(samples, sector, list(allowed), options.days, options.draws)))


if __name__ == "__main__":
    main()
