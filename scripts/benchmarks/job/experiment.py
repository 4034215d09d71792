"""A full run by `experiment` beside one by FLEXmeter, on the same meters and events."""

from drspark.reports.terminal.console import say
from drspark.simulate.designs import DESIGNS
from scripts.benchmarks.harness.inputs import Inputs, Request
from scripts.benchmarks.harness.runs import measure, scratch


def inputs_of(request: Request) -> list[Inputs]:
    return [request.inputs(request.sizes[-1], daily_files=False, design=DESIGNS["hold_out"])]


def report(request: Request, sizes: list[Inputs]) -> None:
    seconds = {}
    for method in ("flexmeter", "experiment"):
        with scratch(request.data) as folder:
            run = measure(sizes[0], request.engines[0], folder, impacts={"methods": [method]})
        say(f"\nBy {method}:")
        run.show()
        seconds[method] = run.total.seconds - run.seconds["ingest"]
    say(f"\nAfter ingest, experiment takes {seconds['experiment'] / seconds['flexmeter']:.2f} of FLEXmeter's time.")
