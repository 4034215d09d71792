"""Measure every method on weekday placebos from 4 to 8 pm, and print Markdown tables."""

import argparse
from functools import partial
from multiprocessing import Pool
from pathlib import Path

import pandas as pd

from drspark.methods.placebo.tournament import HARSH, HARSH_DAYS, PLAIN
from drspark.simulate.extremes import SEASONS
from scripts.accuracy_study import designs, group_sizes, heat_waves, outlook
from scripts.accuracy_study.placebos import DATA_SETS, measured

HEAT_WAVES, GROUP_SIZES = "heat_waves", "group_sizes"
HOLD_OUTS, EVERYDAY, FALSE_ENROLMENTS = "hold_outs", "everyday", "false_enrolments"
PREDICT, TARGET = "predict", "target"


def show(title: str, rows: pd.DataFrame) -> None:
    cells = rows.map(lambda cell: f"{cell:.1f}" if isinstance(cell, float) else str(cell))
    lines = [list(rows.columns), ["---"] * rows.shape[1], *cells.to_numpy().tolist()]
    print(f"\n{title}\n", *(f"| {' | '.join(line)} |" for line in lines), sep="\n", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/accuracy", description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds cambridge/, london/ and campuses/")
    parser.add_argument(
        "--only",
        choices=(*HARSH, PLAIN, HEAT_WAVES, GROUP_SIZES, HOLD_OUTS, EVERYDAY, FALSE_ENROLMENTS, PREDICT, TARGET),
        default=HARSH_DAYS,
    )
    parser.add_argument("--size", type=int, default=17, help="meters in a group")
    parser.add_argument("--draws", type=int, default=180)
    sizes = list(group_sizes.METERS_FOR)
    parser.add_argument("--participants", type=int, nargs="+", choices=sizes, default=sizes, help="for group_sizes")
    parser.add_argument("--season", choices=list(SEASONS), default="heat_wave", help="for group_sizes")
    parser.add_argument("--no-pool", action="store_true", help="for group_sizes: all but one meter take part")
    options = parser.parse_args()
    if options.only == HEAT_WAVES:
        return show("Error of the savings, in percent", heat_waves.measured())
    if options.only == GROUP_SIZES:
        rows = group_sizes.measured(options.participants, options.season, has_pool=not options.no_pool)
        return show("Percent of the saving", rows)
    if options.only == HOLD_OUTS:
        return show("Percent of the saving", designs.hold_outs(options.data))
    if options.only == EVERYDAY:
        return show("Percent of the season's saving in event hours", designs.everyday_programs())
    if options.only == FALSE_ENROLMENTS:
        return show("Percent of the load", designs.false_enrolments(options.data))
    if options.only == PREDICT:
        return show("Percent of the mean saving, and of the events", outlook.predictions(options.data))
    if options.only == TARGET:
        show("The best quarter, in percent", outlook.fleet_rankings())
        return show("The best quarter in false events, in watts a home", outlook.false_rankings(options.data))
    work = partial(measured, data=options.data, scenario=options.only, size=options.size, draws=options.draws)
    with Pool() as pool:
        rows = pd.DataFrame(pool.map(work, DATA_SETS, chunksize=1))
    show(f"{options.only}, groups of {options.size}: percent of the load, and of the intervals", rows)
    for tuned, part in rows.groupby("Tuned on"):
        lead = 100 * (1 - part[["2 h notice", "No notice"]].div(part.FLEXmeter, axis=0).mean())
        print(f"Tuned on, {tuned}: calibrated errs less than FLEXmeter by {lead.round().to_dict()} percent")


if __name__ == "__main__":
    main()
