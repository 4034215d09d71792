"""A page for every meter, beside the `settle` whose results the pages show."""

from drspark.reports.terminal.console import print_table, say
from scripts.benchmarks.harness.inputs import Inputs, Request
from scripts.benchmarks.harness.runs import DRSPARK, bytes_in, measure, scratch
from scripts.benchmarks.harness.watch import HEADERS, total_of, watch


def inputs_of(request: Request) -> list[Inputs]:
    return [request.inputs(meters, daily_files=False, participants=meters - 1) for meters in request.sizes]


def report(request: Request, sizes: list[Inputs]) -> None:
    for engine in request.engines:
        with scratch(request.data) as folder:
            settled = measure(sizes[-1], engine, folder, "settle", settlement={"resource_by": "meter_id"}).total
            options = ["--out", str(folder / "pages"), "--engine", engine]
            written = total_of(watch([*DRSPARK, "customers", str(folder / "study.toml"), *options]))
            count, size = len(list((folder / "pages").iterdir())), bytes_in(folder / "pages")
        rows = [[name, *total.cells()[1:]] for name, total in (("ingest and settle", settled), ("customers", written))]
        print_table(f"{sizes[-1]}, on {engine}", ["Command", *HEADERS[1:]], rows, text_columns=[0])
        say(f"{count:,} pages of {size / count / 1000:.0f} kB each.")
