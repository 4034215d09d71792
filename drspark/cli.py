"""Commands. Each imports what it needs when it runs, so that `--help` does not load Spark."""

import json
import sys
import traceback
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from drspark import __version__
from drspark.errors import InputError, SetupError
from drspark.lake.jvm_log import log_file
from drspark.reports.console import complain, progress, say, warn

if TYPE_CHECKING:
    from drspark.stages.context import Context

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)

StudyFile = Annotated[Path, typer.Argument(metavar="STUDY", help="The study file (TOML).", show_default=False)]
LakePath = Annotated[str | None, typer.Option("--lake", metavar="PATH", help="Use this lake instead of the study's.")]
Force = Annotated[bool, typer.Option("--force", help="Redo the work even if it is current.")]
Seed = Annotated[int, typer.Option(min=0, max=2**31 - 1, help="The same seed gives the same utility.")]
DEMO_METERS, DEMO_PARTICIPANTS = 4000, 400


@app.callback(invoke_without_command=True)
def _drspark(version: Annotated[bool, typer.Option("--version", help="Show the version and exit.")] = False) -> None:
    """Measure demand response from smart-meter data. Start with `drspark demo`."""
    if version:
        say(f"drspark {__version__}")
        raise typer.Exit


@app.command()
def demo(
    out: Annotated[Path, typer.Option(help="Where the simulated files go.")] = Path("drspark-demo"),
    lake: LakePath = None,
    seed: Seed = 0,
) -> None:
    """Simulate a utility, measure its events, and show the estimates beside the truth."""
    from drspark.reports.terminal import show_location, show_truth
    from drspark.simulate.truth import beside_truth

    context = _run(_simulate(out, DEMO_METERS, DEMO_PARTICIPANTS, seed, daily_files=False), lake, force=True)
    show_truth(beside_truth(context.lake, out), context.study, context.lake)
    show_location(context.lake, out / "study.toml", lake)


@app.command()
def init(
    folder: Annotated[Path, typer.Argument(help="The folder that holds the input files.", show_default=False)],
    timezone: Annotated[str, typer.Option(help="The clock that customers live by.")] = "America/Los_Angeles",
) -> None:
    """Write a study file from what a folder holds."""
    from drspark.inputs.survey import write_study
    from drspark.reports.checks import show_survey

    file, survey = write_study(folder, timezone)
    show_survey(file, timezone, survey)


@app.command()
def check(study: StudyFile, lake: LakePath = None) -> None:
    """List everything that is wrong or doubtful in the inputs. The lake's tables are left as they are."""
    from drspark.reports.checks import show_check
    from drspark.stages.check import check

    context = _open(study, lake)
    with progress("check"):
        checked = check(context)
    show_check(checked)
    checked.tally.raise_faults(most_shown=sys.maxsize)


@app.command()
def run(study: StudyFile, lake: LakePath = None, force: Force = False) -> None:
    """Run ingest, shapes, match, impacts and report, and show the savings of each event."""
    from drspark.reports import terminal

    context = _run(study, lake, force)
    terminal.show_rows_read(context.lake)
    terminal.show_groups(context.lake)
    terminal.show_savings(context.study, context.lake)
    terminal.show_location(context.lake, study, lake)


@app.command()
def ingest(study: StudyFile, lake: LakePath = None, force: Force = False) -> None:
    """Read the inputs into the lake, and account for every row."""
    from drspark.reports.terminal import show_rows_read

    show_rows_read(_run(study, lake, force, "ingest").lake)


@app.command()
def shapes(study: StudyFile, lake: LakePath = None, force: Force = False) -> None:
    """Fit each meter's model, judge its eligibility, and store its load shape."""
    _run(study, lake, force, "shapes")


@app.command()
def match(study: StudyFile, lake: LakePath = None, force: Force = False) -> None:
    """Choose the comparison groups, and test how well they match."""
    from drspark.reports.terminal import show_groups

    show_groups(_run(study, lake, force, "match").lake)


@app.command()
def impacts(study: StudyFile, lake: LakePath = None, force: Force = False) -> None:
    """Work out the savings in every hour of every event day."""
    from drspark.reports.terminal import show_savings

    context = _run(study, lake, force, "impacts")
    show_savings(context.study, context.lake)


@app.command()
def report(study: StudyFile, lake: LakePath = None) -> None:
    """Write the HTML report of the last finished run."""
    say(f"The report is {_run(study, lake, False, 'report').lake.path}/report/index.html")


@app.command()
def settle(study: StudyFile, lake: LakePath = None, force: Force = False) -> None:
    """Work out settlement baselines, five-minute results and payments."""
    from drspark.reports.settlement import show_settlements

    context = _run(study, lake, force, "settle")
    show_settlements(context.study, context.lake)


@app.command()
def explain(
    study: StudyFile,
    event: Annotated[str, typer.Option(metavar="ID", show_default=False)],
    resource: Annotated[str, typer.Option(metavar="ID", help="A value of settlement.resource_by.")] = "all",
    rule: Annotated[str | None, typer.Option(metavar="NAME", help="By default, each of the study's.")] = None,
    meter: Annotated[str | None, typer.Option(metavar="ID", help="One meter, under settlement.per_meter.")] = None,
    lake: LakePath = None,
) -> None:
    """Show how one resource's baseline came about in one event, step by step."""
    from drspark.reports.explanation import show_explanation
    from drspark.stages.explain import explanation
    from drspark.stages.status import stale_stages

    context = _open(study, lake)
    if rule is not None and rule not in (rules := context.study.settlement.rules):
        raise InputError(f"{study}: settlement.rules has no '{rule}'. It has: {', '.join(rules)}.")
    if "settle" in stale_stages(context):
        raise InputError(f"{study}: the data or the settings have changed since `drspark settle`. Run it again first.")
    show_explanation(context.study, explanation(context, event, resource, meter), rule)


@app.command()
def assess(study: StudyFile, lake: LakePath = None, force: Force = False) -> None:
    """Rank the methods by their errors on placebo days, where the true load is known."""
    from drspark.lake.tables import ACCURACY
    from drspark.reports.assessment import show_assessment

    show_assessment(_run(study, lake, force, "assess").lake.collect(ACCURACY).to_pandas())


@app.command()
def evaluate(study: StudyFile, lake: LakePath = None, force: Force = False) -> None:
    """Estimate ex post load impacts by regression, and write the Protocol tables."""
    from drspark.reports.evaluation import show_ex_post

    context = _run(study, lake, force, "evaluate")
    show_ex_post(context.study, context.lake)


@app.command()
def forecast(study: StudyFile, lake: LakePath = None, force: Force = False) -> None:
    """Forecast ex ante load impacts in 1-in-2 and 1-in-10 weather, and write the Protocol tables."""
    from drspark.reports.evaluation import show_ex_ante

    show_ex_ante(_run(study, lake, force, "forecast").lake)


@app.command()
def publish(
    study: StudyFile,
    lake: LakePath = None,
    out: Annotated[Path | None, typer.Option(metavar="FOLDER", help="Put a copy of the release here.")] = None,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Spend nothing; say which epsilon keeps noise under 5%.")
    ] = False,
) -> None:
    """Write tables and a report with differential privacy, which may be made public."""
    from drspark.reports import public
    from drspark.stages import publish

    context = _run(study, lake, False, "impacts", "publish")
    with progress("publish"):
        found = publish.dry_run(context) if dry_run else publish.publish(context)
    if isinstance(found, publish.Release):
        folder = public.write_release(context.study, context.lake, found, out)
        public.show_release(context.study, found, folder, publish.spent(context))
    else:
        public.show_dry_run(context.study, found, publish.spent(context))


@app.command()
def status(
    study: StudyFile,
    lake: LakePath = None,
    as_json: Annotated[bool, typer.Option("--json", help="For a program to read.")] = False,
) -> None:
    """Show which results are current, stale or provisional."""
    from drspark.reports.operations import show_status
    from drspark.stages.status import status

    found = status(_open(study, lake))
    print(json.dumps(vars(found), indent=2)) if as_json else show_status(found)


@app.command()
def audit(
    study: StudyFile,
    run: Annotated[str | None, typer.Option(metavar="ID", help="By default, the last one with results.")] = None,
    lake: LakePath = None,
) -> None:
    """Work out a past run again from the stored table versions. Exits with 1 if anything differs."""
    from drspark.reports.operations import show_audit
    from drspark.stages.audit import audit

    show_audit(found := audit(_open(study, lake), run, progress))
    if any(found.findings.values()):
        raise typer.Exit(1)


@app.command()
def compact(study: StudyFile, lake: LakePath = None) -> None:
    """Merge small files, and delete those that no run of the last three years needs."""
    from drspark.stages.compact import compact

    context = _open(study, lake)
    with progress("compact"):
        compact(context)


@app.command()
def export(
    study: StudyFile,
    table: Annotated[str, typer.Argument(metavar="TABLE", help="Such as event_impacts.", show_default=False)],
    out: Annotated[Path, typer.Option(metavar="FILE", help="A .csv, .parquet or .xlsx file.", show_default=False)],
    lake: LakePath = None,
) -> None:
    """Write a table of the lake to one file."""
    from drspark.lake.tables import table_named
    from drspark.reports.export import export_table

    context = _open(study, lake)
    with progress("export"):
        rows = export_table(context.study, context.lake, table_named(table), out)
    say(f"Wrote {rows:,} rows to {out}")


@app.command()
def simulate(
    folder: Annotated[Path, typer.Argument(help="A new or empty folder.", show_default=False)],
    meters: Annotated[int, typer.Option(min=20)] = DEMO_METERS,
    participants: Annotated[int | None, typer.Option(min=1, help="By default, a tenth of the meters.")] = None,
    seed: Seed = 0,
    daily_files: Annotated[bool, typer.Option("--daily-files", help="One file a day, not files by meter.")] = False,
) -> None:
    """Write the input files, the study file and the true savings of a made-up California utility."""
    study = _simulate(folder, meters, participants or meters // 10, seed, daily_files)
    say(f"Simulated {meters:,} meters. The study file is {study}")


def _simulate(folder: Path, meters: int, participants: int, seed: int, daily_files: bool) -> Path:
    from drspark.simulate.files import write_utility
    from drspark.simulate.utility import Utility

    with progress("simulate"):
        return write_utility(Utility(meters, participants, seed), folder, daily_files=daily_files)


def _open(study: Path, lake: str | None, force: bool = False) -> "Context":
    from drspark.study import load_study

    settings = load_study(study, lake)
    from drspark.stages.pipeline import open_study

    return open_study(settings, force=force)


def _run(study: Path, lake: str | None, force: bool, *stages: str) -> "Context":
    context = _open(study, lake, force)
    from drspark.stages.pipeline import RUN, run_stages

    if restored := run_stages(context, stages or RUN, progress).restored:
        warn(f"These tables had been changed since the last finished run, and were put back: {', '.join(restored)}.")
    return context


def main(arguments: list[str] | None = None) -> None:
    """Exits with 0 on success, 2 for a fault in the user's input or settings, and 1 for anything else."""
    keep_log = False
    try:
        app(arguments, prog_name="drspark")
    except InputError as error:
        complain(str(error))
        sys.exit(2)
    except SetupError as error:
        keep_log = True
        complain(str(error))
        sys.exit(1)
    except Exception as error:
        keep_log = True
        with log_file().open("a", encoding="utf-8") as log:
            traceback.print_exc(file=log)
        complain(f"{_gist(error)}\nThe details are in {log_file()}")
        sys.exit(1)
    finally:
        if not keep_log:
            log_file().unlink(missing_ok=True)


def _gist(error: Exception) -> str:
    """Spark's errors carry whole Java and Python stack traces."""
    lines = [line.strip() for line in str(error).splitlines() if line.strip() and not line.startswith(("\t", "    "))]
    causes = [line for line in lines if "Error:" in line or "Exception:" in line]
    return f"{type(error).__name__}: {(causes[-1] if causes else ' '.join(lines[:2]))[:500]}"
