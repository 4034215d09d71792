"""Print Markdown tables of what the checks of readings remove from real meters, what they find, and their speed."""

import argparse
import time
from collections import Counter
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from scripts.checks_study import cautions
from scripts.checks_study.data import Meters, real_sets, simulated
from scripts.checks_study.planting import DAMAGE, RESPONSES, Planter
from scripts.checks_study.trials import trial

Sets = dict[str, list[Meters]]
CHECKS = ("sentinel", "register_total", "outage", "stuck", "multiplier", "catch_up", "spike")
# Damage is left out if this share of its readings are, and noticed if this share are at least doubted.
LEFT_OUT, NOTICED = 0.9, 0.5


def show(title: str, sets: Iterable[str], rows: Iterable[list[str]]) -> None:
    names = list(sets)
    print(f"\n| {title} | {' | '.join(names)} |\n| --- |{' ---: |' * len(names)}")
    for row in rows:
        print(f"| {' | '.join(row)} |", flush=True)


def removed(periods: list[Meters]) -> list[str]:
    """A column of the table: the readings, and the share and the number of stretches that each check leaves out."""
    total, readings, stretches = sum(np.isfinite(each.kwh).sum() for each in periods), Counter[str](), Counter[str]()
    for period in periods:
        for each in period.checked():
            key = each.reason if each.left_out else "doubted"
            readings[key] += np.isfinite(period.kwh[each.row, each.start : each.stop]).sum()
            stretches[key] += 1
    shares = [
        f"{readings[key] / total:.4%} ({stretches[key]})" if stretches[key] else "0" for key in (*CHECKS, "doubted")
    ]
    return [f"{total:,}", *shares]


def verdicts(periods: list[Meters], plant: Planter, is_damage: bool) -> str:
    trials = [trial(period, plant, seed) for seed, period in enumerate(periods)]
    left_out, noticed = np.hstack([each.left_out for each in trials]), np.hstack([each.noticed for each in trials])
    shares = (left_out >= LEFT_OUT, noticed >= NOTICED) if is_damage else (left_out > 0, noticed > 0)
    return " / ".join(f"{100 * each.mean():.{0 if is_damage else 1}f}" for each in shares)


def nanoseconds(periods: list[Meters]) -> str:
    def seconds() -> float:
        start = time.process_time()
        for period in periods:
            period.checked()
        return time.process_time() - start

    return f"{1e9 * min(seconds() for _ in range(5)) / sum(each.kwh.size for each in periods):.0f}"


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/checks", description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds cambridge/, london/, campuses/ and fontana/")
    parser.add_argument("--cautions", action="store_true", help="instead, how often each caution fires on clean events")
    options = parser.parse_args()
    if options.cautions:
        for title, shares in cautions.shares(options.data).items():
            show(title, shares.columns, ([name, *row] for name, row in shares.iterrows()))
        return
    sets: Sets = {
        name: [period for part in parts for period in part.periods()] for name, parts in real_sets(options.data).items()
    }
    labels = ["Readings", *(f"`{name}`" for name in CHECKS), "Doubted, and kept"]
    show("Left out (stretches)", sets, map(list, zip(labels, *map(removed, sets.values()), strict=True)))
    for title, kinds in (("Damage", DAMAGE), ("Real load", RESPONSES)):
        rows = (
            [name, *(verdicts(each, plant, kinds is DAMAGE) for each in sets.values())] for name, plant in kinds.items()
        )
        show(f"{title}: % left out / % at least doubted", sets, rows)
    sets |= {f"Simulated, {days} days": list(simulated().periods(days)) for days in (45, 61)}
    show("CPU time", sets, [["ns a reading", *map(nanoseconds, sets.values())]])


if __name__ == "__main__":
    main()
