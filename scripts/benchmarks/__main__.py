"""Time drspark beside OpenDSM 1.2.7 on simulated meters. Run it when the machine is otherwise idle."""

import argparse
import sys
import time
import traceback
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from drspark.reports.terminal.console import say
from drspark.settings.spark import ENGINES
from scripts.benchmarks import fit, groupings, matching, regression, stage_costs
from scripts.benchmarks.harness.inputs import SCHEDULES, Inputs, Request
from scripts.benchmarks.harness.runs import CORES, warm_up
from scripts.benchmarks.harness.watch import MEMORY_NOTE
from scripts.benchmarks.job import cluster, customers, engines, experiment, formats, full_run, night, outlook, skew

LEAST_METERS = 100
EMBEDDED, SPARK = ((each,) for each in ENGINES)


@dataclass(frozen=True)
class Part:
    about: str
    report: Callable[[Request, list[Inputs]], None]
    inputs: Callable[[Request], list[Inputs]] = lambda request: []
    # The defaults. One that is empty is an option that the part does not take.
    sizes: tuple[int, ...] = ()
    engines: tuple[str, ...] = ()
    schedule: str = ""


BY_METER, DAILY = full_run.by_meter_inputs, full_run.daily_inputs
PARTS = {
    "season": Part(
        "daily files, beside floors and OpenDSM", full_run.beside_peer, DAILY, (10_000, 60_000), ENGINES, "season"
    ),
    "run": Part("the same from files by meter", full_run.beside_peer, BY_METER, (200_000,), SPARK, "65-days"),
    "formats": Part(
        "ingest of 15-minute data and of CSV", formats.report, formats.inputs_of, (20_000,), EMBEDDED, "65-days"
    ),
    "growth": Part(
        "against meters and days", full_run.growth, full_run.growth_inputs, (10_000, 60_000, 200_000), EMBEDDED
    ),
    "lopsided": Part(
        "80% of the meters in one stratum", skew.lopsided, skew.lopsided_inputs, (400_000,), SPARK, "65-days"
    ),
    "emergency": Part("most meters in one event", skew.emergency, skew.emergency_inputs, (1_200_000,), SPARK),
    "night": Part("one more day after a full run", night.report, night.inputs_of, (60_000,), EMBEDDED, "season"),
    "cluster": Part(
        "one worker and two, and a projection", cluster.report, cluster.inputs_of, (10_000, 60_000), (), "season"
    ),
    "engines": Part("a full run on each engine", engines.report, BY_METER, (100, 20_000, 200_000), (), "65-days"),
    "validation": Part("with and without it", engines.validation, BY_METER, (200_000,), EMBEDDED, "65-days"),
    "fit": Part("one TOWT fit", lambda *_: fit.report()),
    "regression": Part("one ex post regression", lambda *_: regression.report()),
    "matching": Part("one stratum's search", matching.report, matching.inputs_of, (200_000,)),
    "groupings": Part("stratified and clustered groups", groupings.report, sizes=(1_000_000,), engines=ENGINES),
    "settle": Part("one rule and ten, beside shapes", stage_costs.settle, BY_METER, (100_000,), EMBEDDED),
    "calibrated": Part("beside FLEXmeter alone", stage_costs.calibrated, BY_METER, (100_000,), EMBEDDED),
    "outlook": Part("predict, target and value, beside run", outlook.report, BY_METER, (200_000,), ENGINES, "65-days"),
    "customers": Part("a page for each meter", customers.report, customers.inputs_of, (100_000,), EMBEDDED, "65-days"),
    "experiment": Part(
        "a hold-out, beside FLEXmeter", experiment.report, experiment.inputs_of, (200_000,), EMBEDDED, "65-days"
    ),
}


def _options() -> argparse.Namespace:
    listed = (
        f"  {name:<11}{part.about}; {' '.join([*map(str, part.sizes), *part.engines, part.schedule])}".rstrip("; ")
        for name, part in PARTS.items()
    )
    parser = argparse.ArgumentParser(
        prog="scripts/benchmark",
        description=__doc__,
        epilog="parts, with their defaults for the options that they take:\n" + "\n".join(listed),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument(
        "--only", nargs="+", choices=PARTS, default=PARTS, metavar="PART", help="run these, in this order"
    )
    parser.add_argument("--meters", nargs="+", type=int, help="the utility's sizes; 5%% take part")
    parser.add_argument("--engine", nargs="+", choices=ENGINES)
    parser.add_argument("--schedule", choices=SCHEDULES, help="65 days with 5 events, or May to October with 20")
    parser.add_argument("--participants", type=int, help="for emergency; by default five meters in six")
    parser.add_argument(
        "--data",
        type=Path,
        default=Path("benchmark-data"),
        help="where simulated inputs are kept between runs; allow 25 GB a million meters for 65 days",
    )
    parser.add_argument(
        "--homes",
        nargs="+",
        type=Path,
        default=[],
        metavar="FILE",
        help="mix the values of the files of readings from these real ones: Parquet with meter_id, start and kwh",
    )
    parser.add_argument("--prepare", action="store_true", help="only simulate the inputs that the parts need")
    parser.add_argument(
        "--beside", nargs=2, metavar=("COMMIT", "STUDY"), help="only time this study here and at an earlier commit"
    )
    options = parser.parse_args()
    if options.meters and min(options.meters) < LEAST_METERS:
        parser.error(f"--meters should be at least {LEAST_METERS}")
    if options.participants is not None and not 0 < options.participants < min(
        options.meters or PARTS["emergency"].sizes
    ):
        parser.error("--participants should be above 0 and below --meters")
    return options


def _run(part: Part, options: argparse.Namespace) -> None:
    request = Request(
        options.data.resolve(),
        tuple(sorted(set(options.meters or part.sizes))),
        tuple(options.engine or part.engines),
        SCHEDULES[(options.schedule or part.schedule) if part.schedule else "65-days"],
        options.participants,
        tuple(file.resolve() for file in options.homes),
    )
    needed = part.inputs(request)
    for inputs in needed:
        inputs.prepare()
    for each in dict.fromkeys(inputs.format for inputs in needed):
        warm_up(request.data, each)
    if not options.prepare:
        part.report(request, needed)


def main() -> None:
    options, failed = _options(), []
    options.data.mkdir(parents=True, exist_ok=True)
    if options.beside:
        engines.beside_commit(options.data.resolve(), Path(options.beside[1]), options.beside[0])
        return
    say(f"Simulated data, {CORES} cores. {MEMORY_NOTE}")
    for name in options.only:
        say(f"\n== {name} ==")
        started = time.monotonic()
        try:
            _run(PARTS[name], options)
        except Exception:  # the later parts are still worth their time
            traceback.print_exc()
            failed.append(name)
        say(f"\n{name} took {time.monotonic() - started:.0f} s.")
    if failed:
        sys.exit(f"These parts failed: {', '.join(failed)}.")


if __name__ == "__main__":
    main()
